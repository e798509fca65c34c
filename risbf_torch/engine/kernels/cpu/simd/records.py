"""Named state for the kernels.

A record is a named tuple, or any object with attributes, that holds tensors, `planes`, numbers, other records and
lists of like records. It is packed into a table of addresses and sizes, and a kernel gets one pointer to that table.
"""

from __future__ import annotations

import array
import functools
import hashlib
import math
import operator
import struct
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, lower_getattr_generic, lower_setattr_generic, models, register_model, unbox

from risbf_torch.engine.kernels.cpu.simd.arrays import WORD, Array, ArrayType
from risbf_torch.engine.kernels.cpu.simd.vectors import builtin, define, lane_count, real_of

_LINE = 64
"""The bytes of a cache line, on which every array begins."""


class Sizes(NamedTuple):
    """What a workspace depends on."""

    users: int
    groups: int
    antennas: int
    elements: int
    feeds: int  # the matrices in `Problem.incoming`
    dtype: torch.dtype  # of the surface-sized arrays
    band: int = 1  # the channels under one surface


class _Planes(NamedTuple):
    shape: tuple[int, ...]
    dtype: torch.dtype
    loaded: bool


def planes(*shape: int, dtype: torch.dtype | type[complex] = torch.float64, loaded: bool = False) -> Array:
    """Room for an array in a workspace; `complex` is double precision.

    Each row is padded to whole vectors. A complex row is a row of real parts and then a row of imaginary parts.
    An array that each instance has `loaded` in full, and that is only read after that, is not cleared.
    """
    return _Planes(shape, dtype if isinstance(dtype, torch.dtype) else torch.cdouble, loaded)


def padded(length: int) -> int:
    """The next whole number of vectors, in either precision."""
    return -(-length // lane_count(types.float32)) * lane_count(types.float32)


class RecordType(types.Type):
    """A pointer to a table, in which each field has a fixed place."""

    def __init__(self, label: str, fields: tuple[tuple[str, Any, bool], ...]) -> None:
        self.fields, self.words = {}, 0
        for name, kind, is_planes in fields:
            self.fields[name] = kind, self.words, is_planes
            self.words += getattr(kind, "words", 1)
        super().__init__(f"{label}_{hashlib.sha256(repr(fields).encode()).hexdigest()[:10]}")


class ListType(types.Type):
    """A pointer to two words: how far away its records lie, one after the other, and how many there are."""

    words = 2

    def __init__(self, record: RecordType) -> None:
        self.record = record
        super().__init__(f"list of {record}")


_NUMBERS = {bool: types.int64, int: types.int64, float: types.float64}


@functools.cache
def _numba_type(outline: Any) -> Any:
    """An outline is a number's class; `(dtype, axes, is planes)`; or `(a record's class, names, their outlines)`.

    A list's is `(list, its records' outline, None)`.
    """
    if outline in _NUMBERS:
        return _NUMBERS[outline]
    if outline[0] is list:
        return ListType(_numba_type(outline[1]))
    if isinstance(outline[0], torch.dtype):
        return ArrayType(from_dtype(np.dtype(str(outline[0]).removeprefix("torch."))), outline[1])
    fields = [(name, x) for name, x in zip(*outline[1:], strict=True) if x is not None]
    return RecordType(
        outline[0].__name__, tuple((name, _numba_type(x), x not in _NUMBERS and x[2] is True) for name, x in fields)
    )


class Packed:
    """A record's table. It is the argument of a kernel, and keeps alive what the table points to."""

    def __init__(self, kind: RecordType, address: int, held: object) -> None:
        self._numba_type_, self.address, self._held = kind, address, held


class _Layout:
    """A record's type and table. The addresses of its `planes` count from a point with `size` bytes after it.

    The loaded ones lie in the bytes `before` that point.
    """

    def __init__(self, record: Any) -> None:
        self.words = array.array("q")
        self.in_arena: list[int] = []
        self.resolved: list[torch.Tensor] = []
        self.size = self.before = 0
        self.lists: list[tuple[int, list[Any]]] = []
        self.outline = self._add(record)
        self.kind = _numba_type(self.outline)
        for place, records in self.lists:  # they come last, so that no field's place depends on a list's length
            self.words[place] = len(self.words) - place
            for item in records:
                self._add(item)

    def _add(self, value: Any) -> Any:
        if isinstance(value, torch.Tensor):
            if value.is_conj() or value.is_neg():
                self.resolved.append(value := value.resolve_conj().resolve_neg())
            item, strides = value.element_size(), value.stride()
            self.words.extend([value.data_ptr(), item // 2, *value.shape, *[item * n for n in strides]])
            return value.dtype, len(strides), False
        if value is None:
            return None
        if type(value) in _NUMBERS:
            self.words.frombytes(struct.pack("d" if type(value) is float else "q", value))
            return type(value)
        if isinstance(value, list):
            self.lists.append((len(self.words), value))
            self.words.extend([0, len(value)])
            return list, _Layout(value[0]).outline, None
        if isinstance(value, _Planes):
            return self._add_planes(*value)
        if hasattr(value, "_fields"):
            return type(value), value._fields, tuple(map(self._add, value))
        return type(value), tuple(vars(value)), tuple(map(self._add, vars(value).values()))

    def _add_planes(self, shape: tuple[int, ...], dtype: torch.dtype, loaded: bool) -> Any:
        item = dtype.to_real().itemsize
        row = padded(shape[-1]) * item
        row += _LINE * (row % 512 == 0)  # rows a power of two apart would evict each other from the cache
        strides = [row * (1 + dtype.is_complex) * math.prod(shape[axis:-1]) for axis in range(len(shape))]
        size = -(-strides[0] // _LINE) * _LINE
        self.in_arena.append(len(self.words))
        self.words.extend([-self.before - size if loaded else self.size, row, *shape, *strides[1:], item])
        self.before, self.size = self.before + size * loaded, self.size + size * (not loaded)
        return dtype, len(shape), True


def pack(record: Any) -> Packed:
    """A record of tensors and numbers. Fields that are `None` are left out."""
    layout = _Layout(record)
    return Packed(layout.kind, layout.words.buffer_info()[0], (layout, record))


@functools.lru_cache(32)
def _blank(make: Callable[[Sizes], Any], sizes: Sizes) -> tuple[_Layout, np.ndarray, np.ndarray]:
    """A workspace's layout; its table, after two words for `clear`; and 1 at the words that are addresses."""
    layout = _Layout(make(sizes))
    table = np.array([0, layout.size, *layout.words])
    return layout, table, np.isin(np.arange(len(table)) - 2, [-2, *layout.in_arena]).astype(np.int64)


def workspace(make: Callable[[Sizes], Any], sizes: Sizes) -> Packed:
    """The record `make(sizes)`, in one new block of memory. A kernel must `clear` it before each instance."""
    layout, table, is_address = _blank(make, sizes)
    words = len(table)
    arena = np.zeros(words + (layout.before + layout.size + _LINE) // 8, np.int64)
    start = arena.__array_interface__["data"][0]
    arena[:words] = table + is_address * (-(-(start + 8 * words) // _LINE) * _LINE + layout.before)
    return Packed(layout.kind, start + 16, arena)


def _clear(context: Any, builder: Any, signature: Any, arguments: Sequence[Any]) -> Any:
    start, size = (builder.load(builder.gep(arguments[0], [WORD(place)])) for place in (-2, -1))
    cgutils.memset(builder, builder.inttoptr(start, cgutils.voidptr_t), size, 0)
    return context.get_dummy_value()


clear = define(builtin("clear"), lambda _: types.none, _clear, [(RecordType,)])
"""Zero a whole workspace's arrays, so that nothing of one instance, such as NaN in the padding, reaches the next."""

for _kind in (RecordType, ListType):
    register_model(_kind)(lambda manager, kind: models.PrimitiveModel(manager, kind, WORD.as_pointer()))


def _item(context: Any, builder: Any, signature: Any, arguments: Sequence[Any]) -> Any:
    skipped = builder.mul(arguments[1], WORD(signature.return_type.words))
    return builder.gep(arguments[0], [builder.add(_constant(builder, arguments[0], 0), skipped)])


def _constant(builder: Any, table: Any, place: int) -> Any:
    word = builder.load(builder.gep(table, [WORD(place)]))
    word.set_metadata("invariant.load", builder.module.add_metadata([]))
    return word


define(operator.getitem, lambda records, _: records.record, _item, [(ListType, types.Integer)])
define(len, lambda _: types.intp, lambda _, builder, __, given: _constant(builder, given[0], 1), [(ListType,)])


@unbox(RecordType)
def _unbox(_: RecordType, packed: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(packed, "address")
    pointer = c.builder.bitcast(c.pyapi.long_as_voidptr(address), WORD.as_pointer())
    c.pyapi.decref(address)
    return NativeValue(pointer)


@infer_getattr
class _Fields(AttributeTemplate):
    key = RecordType

    def generic_resolve(self, record: RecordType, name: str) -> Any:
        return record.fields[name][0] if name in record.fields else None


@lower_getattr_generic(RecordType)
def _field(context: Any, builder: Any, record: RecordType, table: Any, name: str) -> Any:
    kind, place, is_planes = record.fields[name]
    start = builder.gep(table, [WORD(place)])
    if isinstance(kind, RecordType | ListType):
        return start
    if not isinstance(kind, ArrayType):
        return builder.bitcast(builder.load(start), context.get_value_type(kind))
    shape = ir.FunctionType(context.get_value_type(kind), [start.type])
    reader = cgutils.get_or_insert_function(builder.module, shape, context.mangler(f"read{is_planes}", [kind]))
    if not reader.blocks:  # a call is less for Python to emit than its body, and LLVM inlines it
        reader.linkage, inner = "linkonce_odr", ir.IRBuilder(reader.append_basic_block())
        reader.attributes.add("alwaysinline")
        words = [_constant(inner, reader.args[0], word) for word in range(kind.words)]
        if is_planes:
            words[-1] = WORD(real_of(kind.dtype).bitwidth // 8)
        inner.ret(cgutils.make_anonymous_struct(inner, [inner.inttoptr(words[0], cgutils.voidptr_t), *words[1:]]))
    return builder.call(reader, [start])


@lower_setattr_generic(RecordType)
def _set_number(context: Any, builder: Any, signature: Any, arguments: Sequence[Any], name: str) -> None:
    kind, place, _ = signature.args[0].fields[name]
    value = context.cast(builder, arguments[1], signature.args[1], kind)
    builder.store(builder.bitcast(value, WORD), builder.gep(arguments[0], [WORD(place)]))
