"""Named state for the kernels.

A record is a named tuple, or any object with attributes, that holds tensors, `planes`, numbers and other records. It
is packed into a table of addresses and sizes, and a kernel gets one pointer to that table.
"""

from __future__ import annotations

import functools
import hashlib
import math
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
from risbf_torch.engine.kernels.cpu.simd.vectors import VECTOR_BITS, builtin, define, real_of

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


class _Planes(NamedTuple):
    shape: tuple[int, ...]
    dtype: torch.dtype


def planes(*shape: int, dtype: torch.dtype | type[complex] = torch.float64) -> Array:
    """Room for an array in a workspace; `complex` is double precision.

    Each row is padded to whole vectors. A complex row is a row of real parts and then a row of imaginary parts.
    """
    return _Planes(shape, dtype if isinstance(dtype, torch.dtype) else torch.cdouble)


def padded(length: int, dtype: torch.dtype = torch.float32) -> int:
    """The next whole number of vectors."""
    count = VECTOR_BITS // 8 // dtype.to_real().itemsize
    return -(-length // count) * count


class RecordType(types.Type):
    """A pointer to a table, in which each field has a fixed place."""

    def __init__(self, label: str, fields: tuple[tuple[str, Any, bool], ...]) -> None:
        self.fields, self.words = {}, 0
        for name, kind, is_planes in fields:
            self.fields[name] = kind, self.words, is_planes
            self.words += getattr(kind, "words", 1)
        super().__init__(f"{label}_{hashlib.sha256(repr(fields).encode()).hexdigest()[:10]}")


_record_type = functools.cache(RecordType)
_NUMBERS = {bool: types.int64, int: types.int64, float: types.float64}


@functools.cache
def _array_type(dtype: torch.dtype, ndim: int) -> ArrayType:
    return ArrayType(from_dtype(np.dtype(str(dtype).removeprefix("torch."))), ndim)


class Packed:
    """A record's table. It is the argument of a kernel, and keeps alive what the table points to."""

    def __init__(self, kind: RecordType, table: np.ndarray, held: object) -> None:
        self._numba_type_, self.address, self._held = kind, table.ctypes.data, (table, held)


class _Layout:
    """A record's type and table. The addresses of its `planes` count from the start of an arena of `size` bytes."""

    def __init__(self, record: Any) -> None:
        self.words: list[int] = []
        self.in_arena: list[int] = []
        self.tensors: list[torch.Tensor] = []
        self.size = 0
        self.kind = self._add(record)
        self.table = np.array(self.words, np.int64)

    def _add(self, value: Any) -> Any:
        if isinstance(value, torch.Tensor):
            self.tensors.append(tensor := value.resolve_conj().resolve_neg())
            item = tensor.element_size()
            self.words += [tensor.data_ptr(), item // 2, *tensor.shape, *[item * n for n in tensor.stride()]]
            return _array_type(tensor.dtype, tensor.ndim)
        if isinstance(value, _Planes):
            return self._add_planes(*value)
        if type(value) in _NUMBERS:
            self.words += struct.unpack("q", struct.pack("d", value)) if type(value) is float else [value]
            return _NUMBERS[type(value)]
        fields = value._asdict() if isinstance(value, tuple) else vars(value)
        kinds = tuple((name, self._add(x), isinstance(x, _Planes)) for name, x in fields.items() if x is not None)
        return _record_type(type(value).__name__, kinds)

    def _add_planes(self, shape: tuple[int, ...], dtype: torch.dtype) -> ArrayType:
        item = dtype.to_real().itemsize
        row = padded(shape[-1]) * item
        row += _LINE * (row % 512 == 0)  # rows a power of two apart would evict each other from the cache
        strides = [row * (1 + dtype.is_complex) * math.prod(shape[axis:-1]) for axis in range(len(shape))]
        self.in_arena.append(len(self.words))
        self.words += [self.size, row, *shape, *strides[1:], item]
        self.size += -(-strides[0] // _LINE) * _LINE
        return _array_type(dtype, len(shape))


def pack(record: Any) -> Packed:
    """A record of tensors and numbers."""
    layout = _Layout(record)
    return Packed(layout.kind, layout.table, layout.tensors)


@functools.lru_cache(64)
def _workspace_layout(make: Callable[[Sizes], Any], sizes: Sizes) -> _Layout:
    return _Layout(make(sizes))


def workspace(make: Callable[[Sizes], Any], sizes: Sizes) -> Packed:
    """The record `make(sizes)`, in one new block of memory. A kernel must `clear` it before each instance."""
    layout = _workspace_layout(make, sizes)
    arena, table = np.empty(layout.size + _LINE, np.uint8), np.append([0, layout.size], layout.table)
    table[0] = -(-arena.ctypes.data // _LINE) * _LINE
    table[2:][layout.in_arena] += table[0]
    return Packed(layout.kind, table[2:], arena)


def _clear(context: Any, builder: Any, signature: Any, arguments: Sequence[Any]) -> Any:
    start, size = (builder.load(builder.gep(arguments[0], [WORD(place)])) for place in (-2, -1))
    cgutils.memset(builder, builder.inttoptr(start, cgutils.voidptr_t), size, 0)
    return context.get_dummy_value()


clear = define(builtin("clear"), lambda _: types.none, _clear, [(RecordType,)])
"""Zero a whole workspace's arrays, so that nothing of one instance, such as NaN in the padding, reaches the next."""

register_model(RecordType)(lambda manager, kind: models.PrimitiveModel(manager, kind, WORD.as_pointer()))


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
    if isinstance(kind, RecordType):
        return start
    if not isinstance(kind, ArrayType):
        return builder.bitcast(builder.load(start), context.get_value_type(kind))
    shape = ir.FunctionType(context.get_value_type(kind), [start.type])
    reader = cgutils.get_or_insert_function(builder.module, shape, context.mangler(f"read{is_planes}", [kind]))
    if not reader.blocks:  # a call is less for Python to emit than its body, and LLVM inlines it
        reader.linkage, inner = "linkonce_odr", ir.IRBuilder(reader.append_basic_block())
        reader.attributes.add("alwaysinline")
        words = [inner.load(inner.gep(reader.args[0], [WORD(word)])) for word in range(kind.words)]
        for word in words:
            word.set_metadata("invariant.load", builder.module.add_metadata([]))
        if is_planes:
            words[-1] = WORD(real_of(kind.dtype).bitwidth // 8)
        inner.ret(cgutils.make_anonymous_struct(inner, [inner.inttoptr(words[0], cgutils.voidptr_t), *words[1:]]))
    return builder.call(reader, [start])


@lower_setattr_generic(RecordType)
def _set_number(context: Any, builder: Any, signature: Any, arguments: Sequence[Any], name: str) -> None:
    kind, place, _ = signature.args[0].fields[name]
    value = context.cast(builder, arguments[1], signature.args[1], kind)
    builder.store(builder.bitcast(value, WORD), builder.gep(arguments[0], [WORD(place)]))
