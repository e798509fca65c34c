"""Octave's default format: for each variable some lines `# key: value`, and then its numbers as text."""

import functools
import math
import re
from pathlib import Path

import numpy as np
import scipy.sparse

from risbf_torch.io.formats.contents import Cells, Leaf, Node, Struct, isolated, skipped, struct_array, text
from risbf_torch.io.formats.octave_types import array_kind, range_leaf
from risbf_torch.support.memory import require_memory

_VARIABLE = re.compile(rb"^[#%] name: (.*)\n[#%] type: (?:global )?(.*)\n", re.MULTILINE)
_SETTING = re.compile(rb"[#%] (?!name:)([^:\n]*)(?:: *(.*))?\n")
_COMMENT = re.compile(rb"\n[#%]")
_LENGTH = re.compile(rb"^[#%] length: (\d+)\n", re.MULTILINE)
_NO_PUNCTUATION = bytes.maketrans(b"(,)", b"   ")


def is_octave_text(head: bytes) -> bool:
    return bool(re.search(rb"[#%] name: .*\n[#%] type: ", head)) or b"# Created by Octave" in head[:32]


def contents(path: Path) -> Struct:
    require_memory(6 * path.stat().st_size, f"reading {path}")
    data = path.read_text("utf-8-sig", "surrogateescape").encode(errors="surrogateescape")  # lengths count bytes
    if not data.endswith(b"\n"):
        raise ValueError("it ends in the middle of a line")
    reader = _Reader(data)
    found = {}
    while _VARIABLE.search(data, reader.place):
        name, node = reader.variable()
        found[name] = node
    return found


class _Reader:
    """Goes through the text once, and leaves the numbers until they are asked for."""

    def __init__(self, data: bytes) -> None:
        self.data = data
        self.place = 0

    def variable(self) -> tuple[str, Node]:
        found = _VARIABLE.search(self.data, self.place)
        if found is None:
            raise ValueError("it ends in the middle of a cell array or a struct")
        self.place = found.end()
        name, type_name = (part.decode(errors="replace").strip() for part in found.groups())
        return name, self._value(type_name)

    def _value(self, type_name: str) -> Node:
        if type_name.endswith("string"):
            return self._string()
        if type_name == "cell":
            shape, _ = self._shape()
            return Cells([self.variable()[1] for _ in range(math.prod(shape))], shape)
        if type_name in ("scalar struct", "struct"):
            self._shape()
            fields = dict(self.variable() for _ in range(self._length()))
            cells = {name: field for name, field in fields.items() if isinstance(field, Cells)}
            return struct_array(cells) if type_name == "struct" else fields
        kind = array_kind(type_name)
        if kind is None and not type_name.endswith("range"):
            return self._other(type_name)
        shape, is_by_rows = self._shape()
        numbers = self._numbers()
        if kind is None:
            return isolated(lambda: range_leaf(*_parsed(numbers)[:3].tolist()))
        return Leaf(shape, kind, functools.partial(_array, numbers, type_name, shape, is_by_rows))

    def _settings(self) -> dict[bytes, bytes]:
        """The lines `# key: value` that come next."""
        settings = {}
        while line := _SETTING.match(self.data, self.place):
            settings[line[1]] = line[2]
            self.place = line.end()
            if line[1] == b"elements":  # a length follows, and then any bytes at all
                break
        return settings

    def _shape(self) -> tuple[tuple[int, ...], bool]:
        """And whether the values go row by row, and not with the first index fastest."""
        settings = self._settings()
        if b"ndims" in settings:
            return self._sizes(), False
        return (int(settings.get(b"rows", 1)), int(settings.get(b"columns", 1))), True

    def _sizes(self) -> tuple[int, ...]:
        start = self.place
        self.place = self.data.index(b"\n", self.place) + 1
        return tuple(map(int, self.data[start : self.place].split()))

    def _length(self) -> int:
        found = _LENGTH.search(self.data, self.place)
        if found is None:
            raise ValueError("it ends where a length should stand")
        self.place = found.end()
        return int(found[1])

    def _numbers(self) -> memoryview:
        end = _COMMENT.search(self.data, self.place - 1)
        start = self.place
        self.place = len(self.data) if end is None else end.start() + 1
        return memoryview(self.data)[start : self.place]

    def _string(self) -> Leaf:
        """Pass over a string by its length, since it may hold lines that look like ours."""
        settings = self._settings()
        if b"ndims" in settings:
            characters = math.prod(self._sizes())
            self.place += characters
        for _ in range(int(settings.get(b"elements", 0))):
            characters = self._length()
            self.place += characters
        return text()

    def _other(self, type_name: str) -> Leaf:
        """Pass over an object or a function, with any variables of its own, which are not the file's."""
        following = _VARIABLE.search(self.data, self.place)
        if following and _LENGTH.search(self.data, self.place, following.start()):
            for _ in range(self._length()):
                self.variable()
        return skipped(f"an Octave {type_name}")


def _parsed(numbers: memoryview) -> np.ndarray:
    words = bytes(numbers).translate(_NO_PUNCTUATION).replace(b"NA", b"NaN").split()
    return np.fromiter(map(float, words), float, len(words))


def _array(numbers: memoryview, type_name: str, shape: tuple[int, ...], is_by_rows: bool) -> np.ndarray:
    parts = 2 if "complex" in type_name else 1
    indices = 2 if type_name.startswith("sparse") else 0
    table = _parsed(numbers).reshape(-1, indices + parts)
    values = np.ascontiguousarray(table[:, indices:]).view(complex if parts == 2 else float)[:, 0]
    if "float" in type_name:
        values = values.astype(np.complex64 if parts == 2 else np.float32)
    if indices:
        rows, columns = table[:, :indices].T.astype(int) - 1
        return scipy.sparse.coo_array((values, (rows, columns)), shape).toarray()
    is_diagonal = "diagonal" in type_name
    expected = min(shape) if is_diagonal else math.prod(shape)
    if len(values) != expected:
        raise ValueError(f"a matrix of {expected} values has {len(values)}")
    if not is_diagonal:
        return values.reshape(shape, order="C" if is_by_rows else "F")
    matrix = np.zeros(shape, values.dtype)
    np.fill_diagonal(matrix, values)
    return matrix
