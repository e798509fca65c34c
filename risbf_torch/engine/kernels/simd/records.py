"""The records of `layout` as numba types. In a kernel a record is two pointers: to its table and to its memory."""

import functools
import hashlib
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import lower_getattr_generic, lower_setattr_generic, models, register_model

from risbf_torch.engine.kernels.simd.arrays import ArrayType
from risbf_torch.engine.kernels.simd.extending import call_shared, define
from risbf_torch.engine.kernels.simd.layout import Field, Outline
from risbf_torch.engine.kernels.simd.machines import BYTE, WORD, Machine, Registers
from risbf_torch.engine.kernels.simd.vectors import real_of

_LIST_WORDS = 3


class RecordType(types.Type):
    def __init__(self, outline: Outline, machine: Machine) -> None:
        self.machine, self.words = machine, 0
        self.fields: dict[str, tuple[Any, int]] = {}  # each one's outline, and its place in the table
        for name, field in zip(outline.names or (), outline.fields, strict=True):
            if field is not None:
                self.fields[name] = field, self.words
                self.words += 1 + 2 * field.axes if isinstance(field, Field) else type_of(field, machine).words
        super().__init__(f"{outline.label}_{hashlib.sha256(repr((outline, machine)).encode()).hexdigest()[:12]}")


class ListType(types.Type):
    def __init__(self, record: RecordType) -> None:
        self.record = record
        self.words = _LIST_WORDS + record.words
        super().__init__(f"list of {record}")


@functools.cache
def type_of(outline: Outline | Field, machine: Machine) -> Any:
    if isinstance(outline, Field):
        dtype = from_dtype(np.dtype(str(outline.dtype).removeprefix("torch.")))
        return ArrayType(machine, dtype, outline.axes) if outline.role in ("tensor", "planes") else dtype
    return ListType(type_of(outline.fields[0], machine)) if outline.names is None else RecordType(outline, machine)


_POINTERS = ir.LiteralStructType([WORD.as_pointer(), BYTE.as_pointer()])

for _kind in (RecordType, ListType):
    register_model(_kind)(lambda manager, kind: models.PrimitiveModel(manager, kind, _POINTERS))


def _word(builder: Any, machine: Machine, table: Any, place: int) -> Any:
    word = builder.load(builder.gep(table, [WORD(place)]))
    if isinstance(machine, Registers):  # a GPU's kernel fills its tables itself
        word.set_metadata("invariant.load", builder.module.add_metadata([]))
    return word


def _item(context: Any, builder: Any, signature: Any, arguments: Sequence[Any]) -> Any:
    table, memory = cgutils.unpack_tuple(builder, arguments[0], 2)
    offset, size = (_word(builder, signature.return_type.machine, table, place) for place in (0, 2))
    start = builder.gep(memory, [builder.add(offset, builder.mul(arguments[1], size))])
    return cgutils.make_anonymous_struct(builder, [builder.gep(table, [WORD(_LIST_WORDS)]), start])


def _length(context: Any, builder: Any, signature: Any, arguments: Sequence[Any]) -> Any:
    return _word(builder, signature.args[0].record.machine, builder.extract_value(arguments[0], 0), 1)


define(operator.getitem, lambda records, _: records.record, _item, [(ListType, types.Integer)])
define(len, lambda _: types.intp, _length, [(ListType,)])


@infer_getattr
class _Fields(AttributeTemplate):
    key = RecordType

    def generic_resolve(self, record: RecordType, name: str) -> Any:
        return type_of(record.fields[name][0], record.machine) if name in record.fields else None


def _read_array(context: Any, builder: Any, field: Field, machine: Machine, arguments: Sequence[Any]) -> Any:
    record, place = arguments
    kind = type_of(field, machine)
    table, memory = cgutils.unpack_tuple(builder, record, 2)
    table = builder.gep(table, [place])
    start, *words = (_word(builder, machine, table, index) for index in range(1 + 2 * field.axes))
    shape, strides = words[: field.axes], words[field.axes :]
    item = WORD(context.get_abi_sizeof(context.get_data_type(real_of(kind.dtype))))
    if field.role == "tensor":
        return cgutils.make_anonymous_struct(builder, [machine.pointer(builder, start), item, *shape, *strides])
    row = strides[-1]
    strides[-1] = item
    if field.axes > 1:
        strides[-2] = builder.mul(row, WORD(1 + kind.is_complex))  # as in the table, but LLVM can see how it comes
    return cgutils.make_anonymous_struct(builder, [builder.gep(memory, [start]), row, *shape, *strides])


def _variable(context: Any, builder: Any, record: RecordType, value: Any, name: str) -> Any:
    field, place = record.fields[name]
    table, memory = cgutils.unpack_tuple(builder, value, 2)
    address = builder.gep(memory, [_word(builder, record.machine, table, place)])
    return builder.bitcast(address, context.get_value_type(type_of(field, record.machine)).as_pointer())


@lower_getattr_generic(RecordType)
def _field(context: Any, builder: Any, record: RecordType, value: Any, name: str) -> Any:
    field, place = record.fields[name]
    result = context.get_value_type(type_of(field, record.machine))
    if isinstance(field, Outline):
        return builder.insert_value(value, builder.gep(builder.extract_value(value, 0), [WORD(place)]), 0)
    if field.role == "constant":
        return builder.bitcast(_word(builder, record.machine, builder.extract_value(value, 0), place), result)
    if field.role == "variable":
        return builder.load(_variable(context, builder, record, value, name))
    return call_shared(context, builder, _read_array, (field, record.machine), result, value, WORD(place))


@lower_setattr_generic(RecordType)
def _set_variable(context: Any, builder: Any, signature: Any, arguments: Sequence[Any], name: str) -> None:
    record, given = signature.args
    field, _ = record.fields[name]
    if getattr(field, "role", None) != "variable":
        raise TypeError(f"{name} is set in a kernel, so it must be a `variable`")
    value = context.cast(builder, arguments[1], given, type_of(field, record.machine))
    record.machine.sync(builder)
    builder.store(value, _variable(context, builder, record, arguments[0], name))
    record.machine.sync(builder)
