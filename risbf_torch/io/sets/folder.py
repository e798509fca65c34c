"""The files of a solved set: `set.json`, which says what it is, and a `.npy` of records for each part."""

import dataclasses
import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from risbf_torch.io.formats.numpy_files import read_header
from risbf_torch.io.native import CONVENTION
from risbf_torch.io.variables import cause_of, damage_reported
from risbf_torch.support.files import FileError, check_version, read_small, write_atomically

FORMAT, VERSION = "risbf-set", 1

MANIFEST = "set.json"


def is_set(path: str | Path) -> bool:
    return Path(path, MANIFEST).is_file()


class Layout(NamedTuple):
    """Where a part's records lie in its file."""

    dtype: np.dtype
    offset: int


@dataclasses.dataclass(frozen=True)
class SetFolder:
    """A folder of `count` records. Part n has `part_size` of them from `n · part_size` on, or the rest."""

    path: Path
    count: int
    part_size: int
    groups: list[int]
    streams: int | None  # of users with several antennas
    surface: dict[str, Any]
    settings: dict[str, Any]  # all else that the records depend on

    @staticmethod
    def read(path: Path) -> "SetFolder":
        if not is_set(path):
            raise FileError(
                f"{path}: {f'holds no {MANIFEST}, so it is no solved set' if path.is_dir() else 'no such folder'}"
            )
        file = path / MANIFEST
        with damage_reported(file):
            record = json.loads(read_small(file))
            if record["format"] != FORMAT:
                raise FileError(f"{file}: not written by risbf_torch")
            check_version(file, record["version"], VERSION)
            folder = SetFolder(path, *(record[field.name] for field in dataclasses.fields(SetFolder)[1:]))
        if not all(type(size) is int and size > 0 for size in (folder.count, folder.part_size)):
            raise FileError(f"{file}: damaged: count and part_size must be positive whole numbers")
        return folder

    def begun(self) -> "SetFolder":
        """Make the folder, or return the one that is there if it has these settings. Its parts may differ in size."""
        if self.path.is_file():
            raise FileError(f"{self.path}: a file, not a folder; choose another --output")
        self.path.mkdir(parents=True, exist_ok=True)
        has_parts = any(self.path.glob("part-*.npy"))  # asked first, since another process may be beginning too
        if not is_set(self.path):
            if has_parts:
                raise FileError(f"{self.path}: holds parts but no {MANIFEST}; choose another --output")
            record = {"format": FORMAT, "version": VERSION, "convention": CONVENTION} | self._record()
            with write_atomically(self.path / MANIFEST) as temporary:
                temporary.write_text(json.dumps(_as_json(record), indent=1) + "\n", encoding="utf-8")
        found = SetFolder.read(self.path)
        theirs, ours = (_as_json(x._record() | x.settings) for x in (found, self))
        for name in dict.fromkeys([*self.settings, *found.settings, "count", "groups", "streams", "surface"]):
            if theirs.get(name) != ours.get(name):
                raise FileError(
                    f"{self.path}: holds a set with another {name.replace('_', '-')} ({_shown(theirs.get(name))}, not "
                    f"{_shown(ours.get(name))}); choose another --output"
                )
        return found

    def _record(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "path"}

    @property
    def parts(self) -> range:
        return range(-(-self.count // self.part_size))

    def span(self, part: int) -> range:
        """The records of a part."""
        return range(self.count)[part * self.part_size : (part + 1) * self.part_size]

    def file(self, part: int) -> Path:
        return self.path / f"part-{part:06d}.npy"

    def layout(self, part: int) -> Layout:
        """Raises unless the part's file is whole."""
        path = self.file(part)
        with damage_reported(path), path.open("rb") as file:
            shape, dtype = read_header(file)
            layout = Layout(dtype, file.tell())
        count = len(self.span(part))
        if shape != (count,) or not dtype.names or dtype.hasobject:
            raise FileError(f"{path}: not a part of this set")
        if path.stat().st_size != layout.offset + count * dtype.itemsize:
            raise FileError(f"{path}: truncated. The command that made the set solves this part again")
        return layout

    def is_finished(self, part: int) -> bool:
        try:
            self.layout(part)
        except FileError:
            return False
        return True

    def write(self, part: int, records: np.ndarray) -> None:
        """A part's file is whole or absent. What a killed run has left of it is removed."""
        path = self.file(part)
        prefix = f".{path.stem}-"
        for stale in self.path.glob(f"{prefix}*"):
            stale.unlink(missing_ok=True)
        try:
            with write_atomically(path, prefix) as temporary, temporary.open("wb") as file:
                np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(records))
                file.write(records.view(np.uint8).data)
        except OSError as error:
            raise FileError(
                f"{path}: cannot be written ({error.strerror or cause_of(error)}). The finished parts are kept, and "
                "the same command carries on from them"
            ) from None


def _as_json(record: dict[str, Any]) -> dict[str, Any]:
    """The record as a file gives it back. JSON has no infinity, so that becomes text."""
    return json.loads(json.dumps(record), parse_constant=str)


def _shown(value: Any) -> str:
    return "none" if value is None else json.dumps(value)
