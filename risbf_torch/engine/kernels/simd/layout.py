"""Named state for the kernels, as tables of numbers.

A record is a named tuple, or any object with attributes. A call's record holds tensors, numbers and other records. A
workspace's holds `planes`, `variable`s, numbers, other records and lists of one record repeated. Either is laid out as
a table of 64-bit words, and an outline says what the words mean.
"""

from __future__ import annotations

import array
import functools
import math
import struct
from typing import Any, NamedTuple

import torch

ALIGNED = 8
"""The lanes of a vector in double precision, on every machine."""

LINE = 64
"""The bytes of a cache line, on which every array begins."""

_BLOCK = 128
"""A workspace is a whole number of these bytes, which a GPU clears at once."""


class ModelSizes(NamedTuple):
    """What a model adds to a workspace. Each is 0 where it does not apply."""

    rows: int = 0  # the antennas of all users, if each has several
    user_antennas: int = 0
    sites: int = 0  # at least 1 under any limits
    harmonics: int = 0  # the coefficients of a surface's series


class Sizes(NamedTuple):
    """What a workspace depends on."""

    users: int
    groups: int
    antennas: int
    elements: int
    feeds: int  # the matrices in `Problem.incoming`
    dtype: torch.dtype  # of the surface-sized arrays
    band: int = 1  # the channels under one surface
    model: ModelSizes = ModelSizes()

    @property
    def combiner_elements(self) -> int:
        """The last so many of the `elements` stand for the users' combiners."""
        return 2 * self.users * self.model.user_antennas


class Varying(int):
    """A size that a GPU kernel is not compiled for, but takes as a parameter. So is whatever is computed from it,
    and every float.
    """

    formula: str

    def __new__(cls, value: int, formula: str) -> Varying:
        self = super().__new__(cls, value)
        self.formula = formula
        return self


def _carry_formula(operation: str) -> None:
    def method(self: Varying, *others: Any) -> Any:
        value = getattr(int, operation)(self, *others)
        if value is NotImplemented:
            return value
        operands = " ".join(getattr(operand, "formula", str(operand)) for operand in (self, *others))
        return Varying(value, f"({operation} {operands})")

    setattr(Varying, operation, method)


for _operation in ("add", "radd", "sub", "rsub", "mul", "rmul", "floordiv", "mod", "neg"):
    _carry_formula(f"__{_operation}__")


class Field(NamedTuple):
    """The outline of what is not a record."""

    role: str  # "tensor", "planes", "variable" or "constant"
    dtype: torch.dtype
    axes: int = 0


class Outline(NamedTuple):
    """A record's class and the outlines of its fields. A list's has no names, and the one outline of its items."""

    label: str
    names: tuple[str, ...] | None
    fields: tuple[Outline | Field | None, ...]


_NUMBERS = {bool: torch.int64, int: torch.int64, Varying: torch.int64, float: torch.float64}
_CONSTANTS = {kind: Field("constant", dtype) for kind, dtype in _NUMBERS.items()}


@functools.lru_cache(1024)  # a call has dozens of tensors, and the next call the same ones
def _tensor_layout(dtype: torch.dtype, shape: torch.Size, strides: tuple[int, ...]) -> tuple[array.array[int], Field]:
    """A tensor's words after its address, and its outline."""
    return array.array("q", [*shape, *(dtype.itemsize * n for n in strides)]), Field("tensor", dtype, len(shape))


class _Room(NamedTuple):
    shape: tuple[int, ...]  # empty for a variable
    dtype: torch.dtype


class _Repeated(NamedTuple):
    record: Any
    times: int


def planes(*shape: int, dtype: torch.dtype | type[complex] = torch.float64) -> Any:
    """Room for an array in a workspace, which begins as zeros; `complex` is double precision.

    Each row is padded to whole vectors. A complex row is a row of real parts and then a row of imaginary parts.
    """
    return _Room(shape, dtype if isinstance(dtype, torch.dtype) else torch.cdouble)


def variable(kind: type[int] | type[float] = float) -> Any:
    """Room for a number in a workspace, which begins as zero. A plain number there is a constant."""
    return _Room((), _NUMBERS[kind])


def repeated(record: Any, times: int) -> Any:
    """A list of that many records like this one."""
    return _Repeated(record, times)


def aligned(length: int, unit: int = ALIGNED) -> int:
    """The next multiple of `unit`."""
    return -(-length // unit) * unit


def _word(number: float) -> int:
    return struct.unpack("q", struct.pack("d", number))[0] if isinstance(number, float) else number


def _outline(record: Any, add: Any) -> Outline:
    if hasattr(record, "_fields"):
        return Outline(type(record).__name__, record._fields, tuple(map(add, record)))
    return Outline(type(record).__name__, tuple(vars(record)), tuple(map(add, vars(record).values())))


class CallTable:
    """A call's record. It keeps alive what its words point to, and leaves out fields that are `None`.

    A tensor's words are its address, its shape and its strides in bytes. A part that never changes may be given as its
    own table, which is quicker.
    """

    def __init__(self, record: Any) -> None:
        self.words = array.array("q")
        self._tensors: list[torch.Tensor] = []
        self.outline = _outline(record, self._add)

    def _add(self, value: Any) -> Outline | Field | None:
        if isinstance(value, torch.Tensor):
            if value.is_conj() or value.is_neg():
                value = value.resolve_conj().resolve_neg()
            self._tensors.append(value)
            words, field = _tensor_layout(value.dtype, value.shape, value.stride())
            self.words.append(value.data_ptr())
            self.words += words
            return field
        if type(value) is CallTable:
            self.words += value.words
            self._tensors += value._tensors
            return value.outline
        if type(value) in _CONSTANTS:
            self.words.append(_word(value))
            return _CONSTANTS[type(value)]
        return None if value is None else _outline(value, self._add)


class WorkTable:
    """A workspace's record, whose rows are padded to a multiple of `lanes`.

    A variable's word is its offset; an array's words are its offset, its shape and its strides; a list's are its
    offset, its length and its items' size, before the words of one item. Offsets are bytes from the start of the
    workspace, or of the list's item. So all workspaces of a size share one table.
    """

    def __init__(self, record: Any, lanes: int) -> None:
        self.words: list[int] = []
        self._lanes = lanes
        self._rooms: list[tuple[int, int]] = []  # the word that is to hold an offset, and the bytes needed there
        self.outline = _outline(record, self._add)
        self.size = 0
        # What has a fixed size comes first, so that its offsets are fixed too; and variables before that.
        for place, size in sorted(self._rooms, key=lambda room: (isinstance(room[1], Varying), room[1] != 8)):
            self.words[place] = self.size if size == 8 else aligned(self.size, LINE)
            self.size = self.words[place] + size
        self.size = aligned(self.size, _BLOCK)

    def _add(self, value: Any) -> Outline | Field:
        if type(value) in _CONSTANTS:
            self.words.append(Varying(_word(value), repr(value)) if isinstance(value, float) else value)
            return _CONSTANTS[type(value)]
        if isinstance(value, _Repeated):
            one = WorkTable(value.record, self._lanes)
            self._reserve(one.size * value.times, value.times, one.size, *one.words)
            return Outline("list", None, (one.outline,))
        if not isinstance(value, _Room):
            return _outline(value, self._add)
        if not value.shape:
            self._reserve(8)
            return Field("variable", value.dtype)
        shape, item = value.shape, value.dtype.to_real().itemsize
        row = aligned(shape[-1], self._lanes) * item
        row += LINE * (row % 512 == 0)  # rows a power of two apart would evict each other from the cache
        size, *strides = (row * (1 + value.dtype.is_complex) * math.prod(shape[axis:-1]) for axis in range(len(shape)))
        self._reserve(size, *shape, *strides, row)  # the last stride is known, so its word holds a row's bytes
        return Field("planes", value.dtype, len(shape))

    def _reserve(self, size: int, *words: int) -> None:
        self._rooms.append((len(self.words), size))
        self.words += [0, *words]
