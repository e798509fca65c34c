"""The logarithm and the exponential in double precision, from arithmetic alone: a GPU has no library to call."""

import math
import struct
from collections.abc import Sequence
from typing import Any

from llvmlite import ir

from risbf_torch.engine.kernels.simd.extending import builtin
from risbf_torch.engine.kernels.simd.frontend import helper
from risbf_torch.engine.kernels.simd.machines import INT, WORD
from risbf_torch.engine.kernels.simd.values import Value, widened
from risbf_torch.engine.kernels.simd.vectors import REAL, arithmetic

_FRACTION_BITS, _BIAS = 52, 1023
_ROOT_HALF = struct.unpack("q", struct.pack("d", 0.5**0.5))[0]

_LOG_2_HEAD = 0.693145751953125
_LOG_2_TAIL = 1.42860682030941723212e-6
"""Together log 2. The head is so short that its whole multiples are exact."""

_LARGEST_EXPONENT = 708.0


def _filled(kind: Any, number: float) -> Any:
    return ir.Constant(kind, [number] * kind.count if isinstance(kind, ir.VectorType) else number)


def _number(like: Value, number: float) -> Value:
    return Value(like.builder, _filled(like.parts[0].type, number))


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """With the constant term first."""
    found = _number(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        found = found.fma(x, _number(x, coefficient))
    return found


def _log(x: Value) -> Value:
    """With `x = 2^k m` and m near 1, `log m = 2 atanh((m - 1) / (m + 1))`. A subnormal x gives about -709."""
    builder, (given,) = x.builder, x.parts
    real = given.type
    whole = widened(WORD, given.type)
    bits = builder.bitcast(given, whole)
    shift = _filled(whole, _FRACTION_BITS)
    exponent = builder.ashr(builder.sub(bits, _filled(whole, _ROOT_HALF)), shift)
    m = Value(builder, builder.bitcast(builder.sub(bits, builder.shl(exponent, shift)), real))
    k = Value(builder, builder.sitofp(builder.trunc(exponent, widened(INT, real)), real))
    ratio = (m - _number(x, 1.0)) / (m + _number(x, 1.0))
    series = ratio * _polynomial(ratio * ratio, [2 / n for n in range(1, 23, 2)])
    (found,) = k.fma(_number(x, math.log(2)), series).parts
    found = builder.select(builder.fcmp_ordered("<", given, _filled(real, math.inf)), found, given)
    is_zero = builder.fcmp_ordered("==", given, _filled(real, 0.0))
    undefined = builder.select(is_zero, _filled(real, -math.inf), _filled(real, math.nan))
    return x.where(Value(builder, found), Value(builder, undefined))


def _exp(x: Value) -> Value:
    """`2^k exp(x - k log 2)`, with x held within ±708."""
    builder, real = x.builder, x.parts[0].type
    least = _number(x, -_LARGEST_EXPONENT)
    x = -(-x.maximum(least)).maximum(least)
    biased = x.fma(_number(x, 1 / math.log(2)), _number(x, _BIAS + 0.5))
    exponent = builder.fptosi(biased.where(biased, _number(x, 0.0)).parts[0], widened(INT, real))  # NaN has no integer
    k = Value(builder, builder.sitofp(exponent, real)) - _number(x, _BIAS)
    rest = k.fma(_number(x, -_LOG_2_TAIL), k.fma(_number(x, -_LOG_2_HEAD), x))
    whole = widened(WORD, real)
    power = builder.bitcast(builder.shl(builder.zext(exponent, whole), _filled(whole, _FRACTION_BITS)), real)
    return _polynomial(rest, [1 / math.factorial(n) for n in range(14)]) * Value(builder, power)


log = arithmetic(builtin("log"), _log, REAL)
exp = arithmetic(builtin("exp"), _exp, REAL)


@helper
def log1p(x: float) -> float:
    """The quotient makes up for the rounding of `1 + x`."""
    whole = 1 + x
    return x if whole == 1 or whole == math.inf else log(whole) * (x / (whole - 1))


@helper
def tanh(x: float) -> float:
    """To an absolute, and not a relative, error of 1e-16."""
    return 1 - 2 / (exp(2 * x) + 1)
