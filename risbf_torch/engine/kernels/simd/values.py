"""Emitting the arithmetic of real and complex values."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from risbf_torch.engine.kernels.simd.machines import INT, intrinsic

_FAST = ("contract", "nsz")


def widened(item: Any, like: Any) -> Any:
    """The LLVM type of `item`s with as many lanes as the type `like`, which may be a scalar's."""
    return ir.VectorType(item, like.count) if isinstance(like, ir.VectorType) else item


class Value:
    """A real value has one part and a complex one two. The parts are LLVM's vectors or scalars."""

    def __init__(self, builder: Any, *parts: Any) -> None:
        self.builder, self.parts = builder, parts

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
        mask = ir.Constant(ir.VectorType(INT, len(lanes)), lanes)
        return self.each(lambda a, b: self.builder.shuffle_vector(a, b, mask), other)

    def lane(self, index: int) -> Value:
        return self.each(lambda part: self.builder.extract_element(part, INT(index)))

    def spread(self, register: Any) -> Value:
        """A scalar in every lane of a register."""
        if not isinstance(register, ir.VectorType):
            return self.converted(register)

        def fill(part: Any) -> Any:
            single = self.builder.insert_element(ir.Constant(register, None), part, INT(0))
            return self.builder.shuffle_vector(single, single, ir.VectorType(INT, register.count)(None))

        return self.converted(register.element).each(fill)

    def call(self, name: str, *arguments: Any) -> Any:
        """An LLVM intrinsic whose arguments and result have one type."""
        kind = arguments[0].type
        is_vector = isinstance(kind, ir.VectorType)
        suffix = f"v{kind.count}{kind.element.intrinsic_name}" if is_vector else kind.intrinsic_name
        return intrinsic(self.builder, f"{name}.{suffix}", kind, *arguments, fastmath=_FAST)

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
                factor = self.builder.fneg(left) if i and j else left
                at = i ^ j
                if at in sums:
                    sums[at] = self.call("fmuladd", factor, right, sums[at])
                else:
                    sums[at] = self.builder.fmul(factor, right, flags=_FAST)
        return Value(self.builder, *(sums[at] for at in sorted(sums)))

    def squared(self) -> Value:
        return self.real * self.real if len(self.parts) == 1 else self.real.fma(self.real, self.imag * self.imag)

    def sqrt(self) -> Value:
        return self.each(lambda part: self.call("sqrt", part))

    def maximum(self, other: Value) -> Value:
        """NaN in `self` stays."""
        return self.each(lambda a, b: self.builder.select(self.builder.fcmp_ordered("<", a, b), b, a), other)

    def where(self, chosen: Value, other: Value) -> Value:
        """`chosen` where this real value is above zero, and `other` elsewhere."""
        (mask,) = self.parts
        holds = self.builder.fcmp_ordered(">", mask, ir.Constant(mask.type, None))
        return chosen.each(lambda a, b: self.builder.select(holds, a, b), other)


class Sum:
    """A running sum of products."""

    def __init__(self, builder: Any, register: Any, is_complex: bool) -> None:
        self.builder = builder
        self.slots = [cgutils.alloca_once_value(builder, ir.Constant(register, None)) for _ in range(1 + is_complex)]

    def value(self) -> Value:
        return Value(self.builder, *map(self.builder.load, self.slots))

    def set(self, value: Value) -> None:
        for part, slot in zip(value.parts, self.slots, strict=True):
            self.builder.store(part, slot)

    def add(self, left: Value, right: Value) -> None:
        self.set(left.fma(right, self.value()))
