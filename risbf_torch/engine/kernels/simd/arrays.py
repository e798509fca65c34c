"""Array views as a numba type: indexing by numbers, by slices and by vectors of lanes."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import lower_builtin, lower_getattr_generic, models, register_model

from risbf_torch.engine.kernels.simd.extending import builtin, define
from risbf_torch.engine.kernels.simd.machines import WORD, Machine, Threads
from risbf_torch.engine.kernels.simd.values import Value, widened
from risbf_torch.engine.kernels.simd.vectors import VectorType, item_of, packed, real_of, value_of

Array: TypeAlias = Any
"""In a kernel, a view with `shape`, `len` and indexing. A matrix also has `T`; `H`, its conjugate transpose, for
reading; and `parts`, the real matrix with two rows for each complex one."""


class ArrayType(types.Type):
    def __init__(self, machine: Machine, dtype: Any, ndim: int, conjugate: bool = False) -> None:
        self.machine, self.dtype, self.ndim = machine, dtype, ndim
        self.is_complex = isinstance(dtype, types.Complex)
        self.conjugate = conjugate and self.is_complex
        super().__init__(f"view({dtype}, {ndim}{', conjugate' * self.conjugate}, {machine})")

    @property
    def words(self) -> int:
        """The address, the distance to the imaginary part, the shape and the strides. Distances are in bytes."""
        return 2 + 2 * self.ndim

    @property
    def lanes(self) -> int:
        return self.machine.lanes(item_of(self.dtype))


class LanesType(types.Type):
    """The index of a vector's first lane. What is read through it is converted to `precision`."""

    def __init__(self, machine: Machine, precision: Any) -> None:
        self.machine, self.precision = machine, precision
        super().__init__(f"lanes({precision}, {machine})")


class _LanesIterator(types.SimpleIteratorType):
    def __init__(self, lanes: LanesType) -> None:
        super().__init__(f"iterator of {lanes}", lanes)


register_model(ArrayType)(
    lambda manager, kind: models.PrimitiveModel(
        manager, kind, ir.LiteralStructType([cgutils.voidptr_t, *[WORD] * (kind.words - 1)])
    )
)
register_model(LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, WORD))
register_model(_LanesIterator)(
    lambda manager, kind: models.PrimitiveModel(manager, kind, ir.LiteralStructType([WORD.as_pointer(), WORD]))
)


class View:
    """Emits the addressing of an array."""

    def __init__(self, context: Any, builder: Any, kind: ArrayType, value: Any) -> None:
        self.context, self.builder, self.kind = context, builder, kind
        self.value = value
        self.item = context.get_data_type(real_of(kind.dtype))

    def word(self, index: int) -> Any:
        return self.builder.extract_value(self.value, index)

    def size(self, axis: int) -> Any:
        return self.word(2 + axis)

    def stride(self, axis: int) -> Any:
        return self.word(2 + self.kind.ndim + axis)

    def pack(self, address: Any, shape: Sequence[Any], strides: Sequence[Any]) -> Any:
        return cgutils.make_anonymous_struct(self.builder, [address, self.word(1), *shape, *strides])

    def offset(self, *index: Any) -> Any:
        """The address of an entry, or of a row if the last index is left out."""
        address = self.word(0)
        for axis, position in enumerate(index):
            address = self.builder.gep(address, [self.builder.mul(position, self.stride(axis))])
        return address

    def _pointers(self, address: Any, kind: Any) -> Iterator[Any]:
        yield self.builder.bitcast(address, kind.as_pointer())
        if self.kind.is_complex:
            yield self.builder.bitcast(self.builder.gep(address, [self.word(1)]), kind.as_pointer())

    def along(self, row: Any, position: Any) -> Any:
        """The address of an entry in a row of `planes`, whose entries are neighbours."""
        entries = self.builder.bitcast(row, self.item.as_pointer())
        return self.builder.bitcast(self.builder.gep(entries, [position]), row.type)

    def vector(self, row: Any, first: Any) -> Any:
        """The address of this thread's part of the vector that begins at `first` in such a row."""
        return self.along(row, self.kind.machine.own_lane(self.builder, first))

    def load(self, address: Any, register: Any = None) -> Value:
        """The entry at `address`; or as many from there on as fill `register`, in its precision."""
        pointers = self._pointers(address, widened(self.item, register))
        alignment = self.kind.machine.alignment
        value = Value(self.builder, *(self.builder.load(pointer, align=alignment) for pointer in pointers))
        value = value.conj() if self.kind.conjugate else value
        return value if register is None else value.converted(register)

    def store(self, value: Value, address: Any) -> None:
        kind = widened(self.item, value.parts[0].type)
        parts = *value.converted(kind).parts, ir.Constant(kind, None)
        for part, pointer in zip(parts, self._pointers(address, kind), strict=False):
            self.builder.store(part, pointer, align=self.kind.machine.alignment)


def _index_kinds(index: Any) -> list[Any]:
    return [types.unliteral(kind) for kind in (index if isinstance(index, types.BaseTuple) else [index])]


def _indexed(array: ArrayType, index: Any) -> Any:
    kinds = _index_kinds(index)
    if len(kinds) == array.ndim and isinstance(kinds[-1], LanesType):
        return VectorType(array.machine, kinds[-1].precision, array.is_complex)
    if len(kinds) > array.ndim or not all(
        isinstance(kind, types.Integer) or kind == types.slice2_type for kind in kinds
    ):
        return None
    left = array.ndim - sum(isinstance(kind, types.Integer) for kind in kinds)
    return ArrayType(array.machine, array.dtype, left, array.conjugate) if left else array.dtype


def _locate(view: View, index: Any, value: Any) -> tuple[Any, list[Any], list[Any]]:
    """The address, and the shape and strides that are left."""
    builder = view.builder
    kinds = _index_kinds(index)
    values = cgutils.unpack_tuple(builder, value, len(kinds)) if isinstance(index, types.BaseTuple) else [value]
    starts = []
    lane = None
    shape = []
    strides = []
    for axis, (kind, given) in enumerate(zip(kinds, values, strict=True)):
        if isinstance(kind, LanesType):
            lane = given
        elif isinstance(kind, types.Integer):
            starts.append(view.context.cast(builder, given, kind, types.intp))
        else:
            start, stop = (builder.extract_value(given, part) for part in (0, 1))
            starts.append(start)
            shape.append(builder.sub(smaller(builder, stop, view.size(axis)), start))
            strides.append(view.stride(axis))
    rest = range(len(kinds), view.kind.ndim)
    address = view.offset(*starts) if lane is None else view.vector(view.offset(*starts), lane)
    return address, [*shape, *map(view.size, rest)], [*strides, *map(view.stride, rest)]


def smaller(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.icmp_signed("<", first, second), first, second)


def _get(context: Any, builder: Any, signature: Any, arguments: Sequence[Any]) -> Any:
    view = View(context, builder, signature.args[0], arguments[0])
    result = signature.return_type
    address, shape, strides = _locate(view, signature.args[1], arguments[1])
    if isinstance(result, ArrayType):
        return view.pack(address, shape, strides)
    value = packed(view.load(address, result.register if isinstance(result, VectorType) else None), result)
    return builder.trunc(value, ir.IntType(1)) if result == types.boolean else value


def _settable(array: ArrayType, index: Any, value: Any) -> Any:
    fits = array.is_complex or not isinstance(getattr(value, "dtype", value), types.Complex)
    is_entry = isinstance(_indexed(array, index), VectorType | types.Number | types.Boolean)
    return types.none if fits and is_entry and not array.conjugate else None


def _set(context: Any, builder: Any, signature: Any, arguments: Sequence[Any]) -> Any:
    array, index, kind = signature.args
    view = View(context, builder, array, arguments[0])
    entry = _indexed(array, index)
    address, _, _ = _locate(view, index, arguments[1])
    if isinstance(entry, VectorType):  # the loop over the lanes has the syncs
        view.store(value_of(context, builder, kind, arguments[2], entry), address)
        return context.get_dummy_value()
    if isinstance(real_of(entry), types.Float):
        value = value_of(context, builder, kind, arguments[2])
    else:
        whole = context.cast(builder, arguments[2], kind, entry)
        value = Value(builder, context.get_value_as_data(builder, entry, whole))
    array.machine.sync(builder)
    view.store(value, address)
    array.machine.sync(builder)
    return context.get_dummy_value()


_INDICES = (types.Integer, types.SliceType, types.BaseTuple, LanesType)
define(operator.getitem, _indexed, _get, [(ArrayType, index) for index in _INDICES])
define(operator.setitem, _settable, _set, [(ArrayType, index, types.Type) for index in _INDICES])
define(len, lambda _: types.intp, lambda context, builder, _, given: builder.extract_value(given[0], 2), [(ArrayType,)])


def _attribute_type(kind: ArrayType, name: str) -> Any:
    matrices = {
        "T": kind,
        "H": ArrayType(kind.machine, kind.dtype, 2, not kind.conjugate),
        "parts": ArrayType(kind.machine, real_of(kind.dtype), 2),
    }
    return types.UniTuple(types.intp, kind.ndim) if name == "shape" else matrices.get(name) if kind.ndim == 2 else None


@infer_getattr
class _Attributes(AttributeTemplate):
    key = ArrayType

    def generic_resolve(self, kind: ArrayType, name: str) -> Any:
        return _attribute_type(kind, name)


@lower_getattr_generic(ArrayType)
def _attribute(context: Any, builder: Any, kind: ArrayType, value: Any, name: str) -> Any:
    view = View(context, builder, kind, value)
    shape = [view.size(axis) for axis in range(kind.ndim)]
    if name == "shape":
        return cgutils.pack_array(builder, shape)
    if name == "parts":
        return view.pack(view.word(0), [builder.shl(shape[0], WORD(1)), shape[1]], [view.word(1), view.stride(1)])
    return view.pack(view.word(0), shape[::-1], [view.stride(1), view.stride(0)])


def _lanes(context: Any, builder: Any, signature: Any, arguments: Sequence[Any]) -> Any:
    (array,) = signature.args
    array.machine.sync(builder)
    position = cgutils.alloca_once_value(builder, WORD(0))
    length = builder.extract_value(arguments[0], 1 + array.ndim)
    return cgutils.make_anonymous_struct(builder, [position, length])


lanes = define(
    builtin("lanes"),
    lambda array: _LanesIterator(LanesType(array.machine, real_of(array.dtype))),
    _lanes,
    [(ArrayType,)],
)
"""The vectors along the last axis of `planes`, as indices. The last one reaches into the padding. Run it to its end."""

lower_builtin("getiter", _LanesIterator)(lambda context, builder, signature, arguments: arguments[0])


@lower_builtin("iternext", _LanesIterator)
@iternext_impl(RefType.UNTRACKED)
def _next_lanes(context: Any, builder: Any, signature: Any, arguments: Sequence[Any], result: Any) -> None:
    kind = signature.args[0].yield_type
    position, length = cgutils.unpack_tuple(builder, arguments[0], 2)
    at = builder.load(position)
    result.set_valid(builder.icmp_signed("<", at, length))
    result.yield_(at)
    builder.store(builder.add(at, WORD(kind.machine.lanes(item_of(kind.precision)))), position)
    with builder.if_then(builder.icmp_signed(">=", at, length)):
        kind.machine.sync(builder)


lane_count = define(
    builtin("lane_count"),
    lambda _: types.intp,
    lambda context, builder, signature, _: WORD(signature.args[0].lanes),
    [(ArrayType,)],
)
"""The lanes of a vector in an array's precision."""


def _gather(context: Any, builder: Any, signature: Any, arguments: Sequence[Any]) -> Any:
    view = View(context, builder, signature.args[0], arguments[0])
    result = signature.return_type
    address = view.offset(result.machine.own_lane(builder, arguments[1]))
    if isinstance(result.machine, Threads):
        return packed(view.load(address, result.register), result)
    count = result.register.count
    whole = ir.VectorType(view.item, 2 * count)
    found = cgutils.alloca_once(builder, whole)
    entry_bytes = WORD(2 * context.get_abi_sizeof(view.item))
    with builder.if_else(builder.icmp_signed("==", view.stride(0), entry_bytes)) as (contiguous, strided):
        with contiguous:
            builder.store(builder.load(builder.bitcast(address, whole.as_pointer()), align=1), found)
        with strided:
            builder.store(_entry_by_entry(view, address, count), found)
    entries = Value(builder, builder.load(found))
    parts = (entries.shuffled(entries, list(range(part, 2 * count, 2))).parts[0] for part in (0, 1))
    return packed(Value(builder, *parts).converted(result.register), result)


def _entry_by_entry(view: View, address: Any, count: int) -> Any:
    """A vector of `count` complex entries, each with its two parts side by side."""
    builder = view.builder
    entry = ir.VectorType(view.item, 2)
    pieces = []
    for _ in range(count):
        pieces.append(Value(builder, builder.load(builder.bitcast(address, entry.as_pointer()), align=1)))
        address = builder.gep(address, [view.stride(0)])
    while len(pieces) > 1:
        width = 4 * count // len(pieces)
        pieces = [a.shuffled(b, list(range(width))) for a, b in zip(pieces[::2], pieces[1::2], strict=True)]
    return pieces[0].parts[0]


gather = define(
    builtin("gather"), lambda _, at: VectorType(at.machine, at.precision, True), _gather, [(ArrayType, LanesType)]
)
"""`row[at]` for a complex tensor, which has any stride and no padding."""

zero = define(
    builtin("zero"),
    lambda array: VectorType(array.machine, array.dtype, array.is_complex),
    lambda context, builder, signature, _: context.get_constant_null(signature.return_type),
    [(ArrayType,)],
)
"""A vector of zeros of an array's dtype, to start a sum with."""
