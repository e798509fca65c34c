"""A vector register as a numba type. A complex vector is two: the real parts and the imaginary parts."""

from __future__ import annotations

import operator
import os
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr, infer_global
from numba.extending import lower_builtin, lower_getattr_generic, models, register_model

VECTOR_BITS = int(
    os.environ.get("RISBF_VECTOR_BITS") or (512 if "+avx512f" in codegen.get_host_cpu_features() else 256)
)
"""Any width runs on any processor, since LLVM splits what does not fit."""
if VECTOR_BITS not in (256, 512):
    raise ValueError(f"RISBF_VECTOR_BITS: expected 256 or 512, got {VECTOR_BITS}")

_FAST = ("contract", "nsz")
_COMPLEX = {types.float32: types.complex64, types.float64: types.complex128}


def real_of(dtype: Any) -> Any:
    return getattr(dtype, "underlying_float", dtype)


def lane_count(dtype: Any) -> int:
    """The lanes of a vector. There are at least eight, so that a row of a few users is one vector."""
    return max(8, VECTOR_BITS // real_of(dtype).bitwidth)


def register_of(dtype: Any, count: int | None = None) -> Any:
    item = ir.FloatType() if real_of(dtype).bitwidth == 32 else ir.DoubleType()
    return ir.VectorType(item, count or lane_count(dtype))


class VectorType(types.Type):
    def __init__(self, precision: Any, is_complex: bool) -> None:
        self.precision, self.is_complex = real_of(precision), is_complex
        self.dtype = _COMPLEX[self.precision] if is_complex else self.precision
        super().__init__(f"vector({self.dtype})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        super().__init__(manager, kind, ir.ArrayType(register_of(kind.precision), 1 + kind.is_complex))


class Value:
    """Emits the arithmetic of a real or complex value, whose parts are vectors or scalars."""

    def __init__(self, builder: Any, *parts: Any) -> None:
        self.builder, self.parts = builder, parts

    @staticmethod
    def of(context: Any, builder: Any, kind: Any, value: Any, like: VectorType | None = None) -> Value:
        """A numba value. With `like`, a number is spread over a vector of that precision."""
        if isinstance(kind, VectorType | types.Complex):
            found = Value(builder, *cgutils.unpack_tuple(builder, value, len(value.type.elements)))
        else:
            found = Value(
                builder, context.cast(builder, value, kind, kind if isinstance(kind, types.Float) else types.float64)
            )
        return found if like is None or isinstance(kind, VectorType) else found.spread(register_of(like.precision))

    def packed(self, kind: Any) -> Any:
        if isinstance(kind, VectorType):
            return cgutils.pack_array(self.builder, self.parts)
        return cgutils.make_anonymous_struct(self.builder, self.parts) if len(self.parts) == 2 else self.parts[0]

    def each(self, change: Callable[..., Any], *others: Value) -> Value:
        return Value(self.builder, *map(change, self.parts, *(other.parts for other in others)))

    def converted(self, to: Any) -> Value:
        """In the precision of the LLVM type `to`."""
        if self.parts[0].type == to:
            return self
        wider = getattr(to, "element", to) == ir.DoubleType()
        return self.each(lambda part: (self.builder.fpext if wider else self.builder.fptrunc)(part, to))

    def shuffled(self, other: Value, lanes: Sequence[int]) -> Value:
        """These lanes of the two vectors laid end to end."""
        mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
        return self.each(lambda a, b: self.builder.shuffle_vector(a, b, mask), other)

    def spread(self, register: Any) -> Value:
        def fill(part: Any) -> Any:
            single = self.builder.insert_element(ir.Constant(register, None), part, ir.IntType(32)(0))
            return self.builder.shuffle_vector(single, single, ir.VectorType(ir.IntType(32), register.count)(None))

        return self.converted(register.element).each(fill)

    def call(self, name: str, *arguments: Any) -> Any:
        """An LLVM intrinsic, whose last argument gives its type."""
        kind = arguments[-1].type
        suffix = (
            f"v{kind.count}{kind.element.intrinsic_name}" if isinstance(kind, ir.VectorType) else kind.intrinsic_name
        )
        shape = ir.FunctionType(arguments[0].type, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, shape, f"llvm.{name}.{suffix}")
        return self.builder.call(function, arguments, fastmath=("reassoc", *_FAST))

    @property
    def real(self) -> Value:
        return Value(self.builder, self.parts[0])

    @property
    def imag(self) -> Value:
        return Value(self.builder, self.parts[1])

    def conj(self) -> Value:
        return Value(self.builder, self.parts[0], *map(self.builder.fneg, self.parts[1:]))

    def __neg__(self) -> Value:
        return self.each(self.builder.fneg)

    def __add__(self, other: Value) -> Value:
        sums = self.each(lambda a, b: self.builder.fadd(a, b, flags=_FAST), other).parts
        return Value(self.builder, *sums, *self.parts[len(sums) :], *other.parts[len(sums) :])

    def __sub__(self, other: Value) -> Value:
        return self + -other

    def __mul__(self, other: Value) -> Value:
        return self.fma(other, Value(self.builder))

    def __truediv__(self, other: Value) -> Value:
        (divisor,) = other.parts
        return self.each(lambda part: self.builder.fdiv(part, divisor))

    def fma(self, other: Value, start: Value) -> Value:
        """`self · other + start`."""
        sums = dict(enumerate(start.parts))
        for i, left in enumerate(self.parts):
            for j, right in enumerate(other.parts):
                factor, at = self.builder.fneg(left) if i and j else left, i ^ j
                if at in sums:
                    sums[at] = self.call("fmuladd", factor, right, sums[at])
                else:
                    sums[at] = self.builder.fmul(factor, right, flags=_FAST)
        return Value(self.builder, *(sums[at] for at in sorted(sums)))

    def squared(self) -> Value:
        return self.real * self.real if len(self.parts) == 1 else self.real.fma(self.real, self.imag * self.imag)

    def total(self) -> Value:
        return self.each(lambda part: self.call("vector.reduce.fadd", part.type.element(-0.0), part))

    def maximum(self, other: Value) -> Value:
        """NaN in `self` stays."""
        return self.each(lambda a, b: self.builder.select(self.builder.fcmp_ordered("<", a, b), b, a), other)


def define(function: Any, result: Callable[..., Any], emit: Callable[..., Any], patterns: Sequence[Any]) -> Any:
    """Teach numba `function`: its `result` type for given types or `None`, and how to `emit` it for each pattern."""

    class Typing(AbstractTemplate):
        key = staticmethod(function)

        def generic(self, kinds: Sequence[Any], _: Any) -> Any:
            kinds = [types.unliteral(kind) for kind in kinds]
            known = any(len(p) == len(kinds) and all(map(isinstance, kinds, p)) for p in patterns)
            return found(*kinds) if known and (found := result(*kinds)) is not None else None

    infer_global(function, types.Function(Typing))
    for pattern in patterns:
        lower_builtin(function, *pattern)(emit)
    return function


def builtin(name: str) -> Any:
    """A name that has a meaning only inside a kernel."""

    def function(*_: Any) -> Any:
        raise NotImplementedError(f"{name} exists only in compiled code")

    function.__name__ = function.__qualname__ = name
    return function


def _arithmetic(function: Any, emit: Callable[..., Value], patterns: Sequence[Any], is_complex: Any = any) -> Any:
    def result(*kinds: Any) -> Any:
        precisions = {kind.precision for kind in kinds if isinstance(kind, VectorType)}
        found = is_complex(isinstance(getattr(kind, "dtype", kind), types.Complex) for kind in kinds)
        if not precisions:
            return kinds[0] if found else real_of(kinds[0])
        return VectorType(precisions.pop(), found) if len(precisions) == 1 else None

    def lowered(context: Any, builder: Any, signature: Any, arguments: Sequence[Any]) -> Any:
        like = signature.return_type if isinstance(signature.return_type, VectorType) else None
        values = (Value.of(context, builder, *given, like) for given in zip(signature.args, arguments, strict=True))
        return emit(*values).packed(signature.return_type)

    return define(function, result, lowered, patterns)


_ONE = [(VectorType,)]
_ANY = [*_ONE, (types.Float,), (types.Complex,)]
_TWO = [(VectorType, VectorType), (VectorType, types.Number), (types.Number, VectorType)]

for _name in ("add", "sub", "mul", "truediv"):
    for _function in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        _arithmetic(_function, getattr(operator, _name), _TWO)
_arithmetic(operator.neg, operator.neg, _ONE)

conj = _arithmetic(builtin("conj"), Value.conj, _ANY)
squared = _arithmetic(builtin("squared"), Value.squared, _ANY, lambda _: False)
sqrt = _arithmetic(builtin("sqrt"), lambda x: x.each(lambda part: x.call("sqrt", part)), _ANY[:2])
maximum = _arithmetic(builtin("maximum"), Value.maximum, _TWO)
pair = _arithmetic(builtin("pair"), lambda a, b: Value(a.builder, *a.parts, *b.parts), _TWO, lambda _: True)
"""The complex vector with these real and imaginary parts."""
fma = _arithmetic(builtin("fma"), Value.fma, [(*two, VectorType) for two in _TWO])
"""`a · b + c`."""


def _total(context: Any, builder: Any, signature: Any, arguments: Sequence[Any]) -> Any:
    return Value.of(context, builder, *signature.args, *arguments).total().packed(signature.return_type)


total = define(builtin("total"), lambda kind: kind.dtype, _total, _ONE)
"""The sum of the lanes."""


@infer_getattr
class _Parts(AttributeTemplate):
    key = VectorType

    def generic_resolve(self, kind: VectorType, name: str) -> Any:
        return VectorType(kind.precision, False) if name == "real" or (name == "imag" and kind.is_complex) else None


@lower_getattr_generic(VectorType)
def _part(context: Any, builder: Any, kind: VectorType, value: Any, name: str) -> Any:
    return getattr(Value.of(context, builder, kind, value), name).packed(kind)
