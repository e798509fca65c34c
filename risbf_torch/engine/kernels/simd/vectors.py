"""A vector as a numba type. A complex vector is two: the real parts and the imaginary parts."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import lower_getattr_generic, models, register_model

from risbf_torch.engine.kernels.simd.extending import builtin, define
from risbf_torch.engine.kernels.simd.machines import Machine
from risbf_torch.engine.kernels.simd.values import Value

_COMPLEX = {types.float32: types.complex64, types.float64: types.complex128}


def real_of(dtype: Any) -> Any:
    return getattr(dtype, "underlying_float", dtype)


def item_of(dtype: Any) -> Any:
    """The LLVM type of a real or imaginary part."""
    return ir.FloatType() if real_of(dtype).bitwidth == 32 else ir.DoubleType()


class VectorType(types.Type):
    def __init__(self, machine: Machine, precision: Any, is_complex: bool) -> None:
        self.machine = machine
        self.precision = real_of(precision)
        self.is_complex = is_complex
        self.dtype = _COMPLEX[self.precision] if is_complex else self.precision
        self.register = machine.register(item_of(precision))
        super().__init__(f"vector({self.dtype}, {machine})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        super().__init__(manager, kind, ir.ArrayType(kind.register, 1 + kind.is_complex))


def value_of(context: Any, builder: Any, kind: Any, value: Any, like: VectorType | None = None) -> Value:
    """A numba value. With `like`, a number is spread over a vector of that precision."""
    if isinstance(kind, VectorType | types.Complex):
        found = Value(builder, *cgutils.unpack_tuple(builder, value, len(value.type.elements)))
    else:
        real = kind if isinstance(kind, types.Float) else types.float64
        found = Value(builder, context.cast(builder, value, kind, real))
    return found if like is None or isinstance(kind, VectorType) else found.spread(like.register)


def packed(value: Value, kind: Any) -> Any:
    """The numba value of that type."""
    if isinstance(kind, VectorType):
        return cgutils.pack_array(value.builder, value.parts)
    return cgutils.make_anonymous_struct(value.builder, value.parts) if len(value.parts) == 2 else value.parts[0]


def arithmetic(function: Any, emit: Callable[..., Value], patterns: Sequence[Any], is_complex: Any = any) -> Any:
    """A function that works lane by lane. `is_complex` tells the result's kind from those of the arguments."""

    def result(*kinds: Any) -> Any:
        vectors = {(kind.machine, kind.precision) for kind in kinds if isinstance(kind, VectorType)}
        found = is_complex(isinstance(getattr(kind, "dtype", kind), types.Complex) for kind in kinds)
        if not vectors:
            return kinds[0] if found else real_of(kinds[0])
        return VectorType(*vectors.pop(), found) if len(vectors) == 1 else None

    def lowered(context: Any, builder: Any, signature: Any, arguments: Sequence[Any]) -> Any:
        like = signature.return_type if isinstance(signature.return_type, VectorType) else None
        values = (value_of(context, builder, *given, like) for given in zip(signature.args, arguments, strict=True))
        return packed(emit(*values), signature.return_type)

    return define(function, result, lowered, patterns)


_ONE = [(VectorType,)]
REAL = [*_ONE, (types.Float,)]
_ANY = [*REAL, (types.Complex,)]
_TWO = [(VectorType, VectorType), (VectorType, types.Number), (types.Number, VectorType)]

for _name in ("add", "sub", "mul", "truediv"):
    for _function in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        arithmetic(_function, getattr(operator, _name), _TWO)
arithmetic(operator.neg, operator.neg, _ONE)

conj = arithmetic(builtin("conj"), Value.conj, _ANY)
squared = arithmetic(builtin("squared"), Value.squared, _ANY, lambda _: False)
sqrt = arithmetic(builtin("sqrt"), Value.sqrt, REAL)
maximum = arithmetic(builtin("maximum"), Value.maximum, _TWO)
pair = arithmetic(builtin("pair"), lambda a, b: Value(a.builder, *a.parts, *b.parts), _TWO, lambda _: True)
"""The complex vector with these real and imaginary parts."""
fma = arithmetic(builtin("fma"), Value.fma, [(*two, VectorType) for two in _TWO])
"""`a · b + c`."""
where = arithmetic(builtin("where"), Value.where, [(VectorType, *two) for two in _TWO])
"""`where(mask, a, b)` is `a` in the lanes where `mask` is above zero, and `b` in the others."""


def _total(context: Any, builder: Any, signature: Any, arguments: Sequence[Any]) -> Any:
    (kind,) = signature.args
    sums = value_of(context, builder, kind, *arguments).each(lambda part: kind.machine.total(builder, part))
    return packed(sums, signature.return_type)


total = define(builtin("total"), lambda kind: kind.dtype, _total, _ONE)
"""The sum of the lanes."""


@infer_getattr
class _Parts(AttributeTemplate):
    key = VectorType

    def generic_resolve(self, kind: VectorType, name: str) -> Any:
        exists = name == "real" or (name == "imag" and kind.is_complex)
        return VectorType(kind.machine, kind.precision, False) if exists else None


@lower_getattr_generic(VectorType)
def _part(context: Any, builder: Any, kind: VectorType, value: Any, name: str) -> Any:
    return packed(getattr(value_of(context, builder, kind, value), name), kind)
