"""Matrix products on `planes`, in tiles whose sums stay in registers.

At these sizes a BLAS call costs as much as the product. A tile that overhangs its matrix repeats the last row or
vector, so there is no code for edges.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from risbf_torch.engine.kernels.cpu.simd.arrays import WORD, ArrayType, View, smaller
from risbf_torch.engine.kernels.cpu.simd.vectors import VECTOR_BITS, Value, builtin, define, real_of, register_of


class _Sum:
    """A running sum of products."""

    def __init__(self, builder: Any, register: Any, is_complex: bool) -> None:
        self.builder = builder
        self.slots = [cgutils.alloca_once_value(builder, ir.Constant(register, None)) for _ in range(1 + is_complex)]

    def value(self) -> Value:
        return Value(self.builder, *map(self.builder.load, self.slots))

    def add(self, left: Value, right: Value) -> None:
        for part, slot in zip(left.fma(right, self.value()).parts, self.slots, strict=True):
            self.builder.store(part, slot)


def _register(view: View) -> Any:
    return register_of(view.kind.dtype, VECTOR_BITS // real_of(view.kind.dtype).bitwidth)


def _totals(values: Sequence[Value]) -> list[Value]:
    """`Value.total` of each. Vectors are folded into each other, so that they share their shuffles."""
    builder, parts = values[0].builder, [part for value in values for part in value.parts]
    count = parts[0].type.count
    group, totals = count * 128 // VECTOR_BITS, []  # shuffles are cheap within 128 bits
    for first in range(0, len(parts), group):
        folded, width = [Value(builder, parts[min(first + i, len(parts) - 1)]) for i in range(group)], 1
        while len(folded) > 1:
            lanes = [i + (count - width) * (i // width % 2) for i in range(count)]
            pairs = zip(folded[::2], folded[1::2], strict=True)
            folded = [a.shuffled(b, lanes) + a.shuffled(b, [i + width for i in lanes]) for a, b in pairs]
            width = 2 * width
        pieces = [folded[0].shuffled(folded[0], list(range(start, start + group))) for start in range(0, count, group)]
        (sums,) = sum(pieces[1:], pieces[0]).parts
        totals += [builder.extract_element(sums, WORD(i)) for i in range(group)]
    size = len(values[0].parts)
    return [Value(builder, *totals[first : first + size]) for first in range(0, len(parts), size)]


@contextlib.contextmanager
def _tiles(builder: Any, stop: Any, count: int, step: int = 1) -> Iterator[list[Any]]:
    """A loop that takes `count` positions at a time, `step` apart."""
    last = builder.and_(builder.sub(stop, WORD(1)), WORD(-step))
    with cgutils.for_range_slice(builder, WORD(0), stop, WORD(count * step)) as (first, _):
        yield [first, *(smaller(builder, builder.add(first, WORD(i * step)), last) for i in range(1, count))]


def _combine(out: View, weights: View, rows: View, tile: tuple[int, int], scale: Value | None) -> None:
    builder, register = out.builder, _register(rows)
    with (
        _tiles(builder, out.size(1), tile[1], register.count) as lanes,
        _tiles(builder, out.size(0), tile[0]) as tall,
    ):
        sums = {(i, at): _Sum(builder, register, out.kind.is_complex) for i in tall for at in lanes}
        with _tiles(builder, rows.size(0), 1) as (k,):
            values = {at: rows.load(rows.offset(k), at, register) for at in lanes}
            for i in tall:
                weight = weights.load(weights.offset(i, k)).spread(register)
                for at in lanes:
                    sums[i, at].add(weight, values[at])
        results = {place: found.value() for place, found in sums.items()}
        if scale is not None:
            factor = scale.spread(register)
            results = {(i, at): factor.fma(x, out.load(out.offset(i), at, register)) for (i, at), x in results.items()}
        for (i, at), result in results.items():
            out.store(result, out.offset(i), at)


def _product(out: View, weights: View, rows: View, scale: Value | None = None) -> None:
    with out.builder.if_else(out.builder.icmp_signed("==", out.size(0), WORD(1))) as (one, many):
        with one:
            _combine(out, weights, rows, (1, 4), scale)
        with many:
            _combine(out, weights, rows, (2, 2) if out.kind.is_complex else (4, 2), scale)


def _dots(out: View, left: View, right: View, tile: tuple[int, int], upper: bool = False) -> None:
    builder, register = out.builder, _register(left)
    with (
        _tiles(builder, right.size(0), tile[1]) as wide,
        _tiles(builder, builder.add(wide[-1], WORD(1)) if upper else left.size(0), tile[0]) as tall,
    ):
        sums = {(i, j): _Sum(builder, register, out.kind.is_complex) for i in tall for j in wide}
        lefts, rights = {i: left.offset(i) for i in tall}, {j: right.offset(j) for j in wide}
        with _tiles(builder, left.size(1), 1, register.count) as (at,):
            values = {j: right.load(rights[j], at, register) for j in wide}
            for i in tall:
                value = left.load(lefts[i], at, register)
                for j in wide:
                    sums[i, j].add(value.conj() if upper else value, values[j])
        for (i, j), result in zip(sums, _totals([found.value() for found in sums.values()]), strict=True):
            out.store(result, out.offset(i, j))
            if upper and out.kind.is_complex:
                out.store(result.conj(), out.offset(j, i))


def _dot_rows(out: View, left: View, right: View) -> None:
    with out.builder.if_else(out.builder.icmp_signed("==", left.size(0), WORD(1))) as (one, many):
        with one:
            _dots(out, left, right, (1, 4) if out.kind.is_complex else (1, 8))
        with many:
            _dots(out, left, right, (2, 2))


def _gram(out: View, rows: View) -> None:
    _dots(out, rows, rows, (2, 2) if out.kind.is_complex else (3, 3), upper=True)


def _routine(name: str, emit: Callable[..., None], *pattern: Any) -> Any:
    """A builtin that is one function in each module, however often it is called there."""

    def lowered(context: Any, builder: Any, signature: Any, arguments: Sequence[Any]) -> Any:
        shape = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(builder.module, shape, context.mangler(name, signature.args))
        if not function.blocks:
            function.linkage, inner = "linkonce_odr", ir.IRBuilder(function.append_basic_block())
            function.attributes.add("noinline")
            wrap = [View if isinstance(kind, ArrayType) else Value.of for kind in signature.args]
            emit(
                *(
                    make(context, inner, *given)
                    for make, *given in zip(wrap, signature.args, function.args, strict=True)
                )
            )
            inner.ret_void()
        builder.call(function, arguments)
        return context.get_dummy_value()

    def result(*kinds: Any) -> Any:
        return types.none if all(kind.ndim == 2 for kind in kinds if isinstance(kind, ArrayType)) else None

    return define(builtin(name), result, lowered, [pattern])


product = _routine("product", _product, ArrayType, ArrayType, ArrayType)
"""`product(out, weights, rows)` is `out = weights @ rows`, in the precision of `rows`. `weights` may be any view."""
add_product = _routine("add_product", _product, ArrayType, ArrayType, ArrayType, types.Float)
"""`add_product(out, weights, rows, scale)` is `out += scale · weights @ rows`."""
dot_rows = _routine("dot_rows", _dot_rows, ArrayType, ArrayType, ArrayType)
"""`dot_rows(out, left, right)` is `out = left @ right.T`, in the precision of `left`. `out` may be any view."""
gram_matrix = _routine("gram_matrix", _gram, ArrayType, ArrayType)
"""`gram_matrix(out, rows)` is `out = conj(rows) @ rows.T`. Of a real one, only the upper triangle is set."""
