"""A solved set as a `Dataset`."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch.utils.data import Dataset, default_collate
from torch.utils.data._utils.collate import default_collate_fn_map

from risbf_torch.io.sets.folder import SetFolder
from risbf_torch.io.sets.records import from_records
from risbf_torch.io.variables import damage_reported
from risbf_torch.model.channels import Channels
from risbf_torch.model.solution import Solution
from risbf_torch.model.surface import Surface
from risbf_torch.support.files import FileError
from risbf_torch.support.memory import require_memory
from risbf_torch.surfaces.records import from_record

_SMALL = 2**26
"""Bytes for which it is not worth asking the system whether they are free."""


class Solved(NamedTuple):
    """Channels and their solution."""

    channels: Channels
    solution: Solution


class SolvedSet(Dataset[Solved]):
    """The folder that `risbf solve --output FOLDER/` wrote, as a map-style `Dataset` of `(Channels, Solution)`.

    It reads only what you ask for. An index gives one instance, or one band if the set was solved in bands. A slice or
    a list of indices gives a batch, and so does a plain `DataLoader`.

    Args:
        folder: the set.
        partial: take the parts that are finished, where a run was stopped or is still going. Otherwise that raises.

    Attributes:
        settings: the flags that made the set, by name.
    """

    def __init__(self, folder: str | Path, *, partial: bool = False) -> None:
        self._folder = stored = SetFolder.read(Path(folder))
        self._parts = [part for part in stored.parts if stored.file(part).exists()]
        if len(self._parts) < (1 if partial else len(stored.parts)):
            raise FileError(
                f"{folder}: only {len(self._parts)} of its {len(stored.parts)} parts are finished. Run its command "
                "again to carry on, or read those parts with SolvedSet(folder, partial=True)"
            )
        self._count = sum(len(stored.span(part)) for part in self._parts)
        self._dtype = stored.layout(self._parts[0]).dtype
        self._offsets: dict[int, int] = {}
        self.settings = stored.settings

    @property
    def surface(self) -> Surface | None:
        """The surface that the set was solved for, or `None` for the ideal one."""
        return from_record(self._folder.surface)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Solved:
        if isinstance(index, slice):
            return self._read(range(len(self))[index])
        if np.ndim(index) > 0:
            return self._read(index)
        channels, solution = self._read([index])
        return Solved(channels[0], solution[0])

    def __getitems__(self, indices: Sequence[int]) -> "_Batch":
        return _Batch(self._read(indices))

    def __repr__(self) -> str:
        return f"SolvedSet({str(self._folder.path)!r}, {len(self):,} in {len(self._parts)} parts)"

    @property
    def _batch(self) -> tuple[int, ...]:
        return len(self), *self._dtype["power"].shape

    def _read(self, indices: Sequence[int]) -> Solved:
        """Neighbours in a part are read in one go."""
        if (size := len(indices) * self._dtype.itemsize) > _SMALL:
            require_memory(2 * size, f"reading {len(indices):,} instances of {self._folder.path}")
        places = np.asarray(indices)
        if places.ndim != 1 or places.dtype.kind not in "iu" or not len(places):
            raise IndexError(f"index: expected a whole number, or a slice or a list of at least one; got {indices!r}")
        if places.max() >= len(self) or places.min() < -len(self):
            raise IndexError(f"index: expected it within the set's {len(self)} instances")
        numbers, rows = np.divmod(places % len(self), self._folder.part_size)
        ends = np.flatnonzero((np.diff(numbers) != 0) | (np.diff(rows) != 1)) + 1
        records = np.empty(len(places), self._dtype)
        for first, stop in itertools.pairwise([0, *ends, len(places)]):
            self._read_into(records[first:stop], self._parts[numbers[first]], int(rows[first]))
        return Solved(*from_records(records, self._folder.groups, self._folder.streams))

    def _read_into(self, records: np.ndarray, part: int, row: int) -> None:
        path = self._folder.file(part)
        if part not in self._offsets:
            dtype, offset = self._folder.layout(part)
            if dtype != self._dtype:
                raise FileError(f"{path}: its records differ from those of the set's first part")
            self._offsets[part] = offset
        with damage_reported(path), path.open("rb") as file:
            file.seek(self._offsets[part] + row * self._dtype.itemsize)
            if file.readinto(records.view(np.uint8).data) != records.nbytes:
                raise FileError(f"{path}: truncated")


class _Batch(Sequence[Solved]):
    """A batch as the sequence of its instances, which any `collate_fn` can take. The default one takes it whole."""

    def __init__(self, whole: Solved) -> None:
        self.whole = whole

    def __len__(self) -> int:
        return len(self.whole.solution)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[place] for place in range(len(self))[index]]
        return Solved(self.whole.channels[index], self.whole.solution[index])


def _collate(items: Sequence[Solved], **_: Any) -> Solved:
    if isinstance(items, _Batch):
        return items.whole
    return Solved(*(default_collate(list(column)) for column in zip(*items, strict=True)))


default_collate_fn_map[Solved] = _collate
