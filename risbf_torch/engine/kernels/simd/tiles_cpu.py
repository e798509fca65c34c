"""Matrix products on a CPU. A tile that overhangs its matrix repeats the last row or vector, so edges need no code."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from risbf_torch.engine.kernels.simd.arrays import View, smaller
from risbf_torch.engine.kernels.simd.machines import WORD, Registers
from risbf_torch.engine.kernels.simd.values import Sum, Value
from risbf_torch.engine.kernels.simd.vectors import real_of


def _bits(view: View) -> int:
    assert isinstance(view.kind.machine, Registers)
    return view.kind.machine.bits


def _has_room(view: View) -> bool:
    """Whether the processor has 32 registers, as those with 512 bits do, and not 16."""
    return _bits(view) == 512


def _register(view: View) -> Any:
    """The processor's own register, which may have fewer lanes than a vector of the language."""
    return ir.VectorType(view.item, _bits(view) // real_of(view.kind.dtype).bitwidth)


def _totals(values: Sequence[Value], bits: int) -> list[Value]:
    """The sum of each one's lanes. Vectors are folded into each other, so that they share their shuffles."""
    builder = values[0].builder
    parts = [part for value in values for part in value.parts]
    count = parts[0].type.count
    group, totals = count * 128 // bits, []  # shuffles are cheap within 128 bits
    for first in range(0, len(parts), group):
        folded = [Value(builder, parts[min(first + i, len(parts) - 1)]) for i in range(group)]
        width = 1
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
    builder = out.builder
    register = _register(rows)
    with (
        _tiles(builder, out.size(1), tile[1], register.count) as lanes,
        _tiles(builder, out.size(0), tile[0]) as tall,
    ):
        sums = {(i, at): Sum(builder, register, out.kind.is_complex) for i in tall for at in lanes}
        with _tiles(builder, rows.size(0), 1) as (k,):
            values = {at: rows.load(rows.along(rows.offset(k), at), register) for at in lanes}
            for i in tall:
                weight = weights.load(weights.offset(i, k)).spread(register)
                for at in lanes:
                    sums[i, at].add(weight, values[at])
        results = {place: found.value() for place, found in sums.items()}
        addresses = {(i, at): out.along(out.offset(i), at) for i, at in sums}
        if scale is not None:
            factor = scale.spread(register)
            results = {place: factor.fma(x, out.load(addresses[place], register)) for place, x in results.items()}
        for place, result in results.items():
            out.store(result, addresses[place])


def product(out: View, weights: View, rows: View, scale: Value | None = None) -> None:
    with out.builder.if_else(out.builder.icmp_signed("==", out.size(0), WORD(1))) as (one, many):
        with one:
            _combine(out, weights, rows, (1, 4), scale)
        with many:
            if not (out.kind.is_complex and _has_room(rows)):
                _combine(out, weights, rows, (2, 2) if out.kind.is_complex else (4, 2), scale)
                return
            with out.builder.if_else(out.builder.icmp_signed("<", out.size(0), WORD(8))) as (short, tall):
                with short:
                    _combine(out, weights, rows, (2, 2), scale)
                with tall:
                    _combine(out, weights, rows, (4, 2), scale)


def _dots(out: View, left: View, right: View, tile: tuple[int, int], upper: bool = False) -> None:
    builder = out.builder
    register = _register(left)
    with (
        _tiles(builder, right.size(0), tile[1]) as wide,
        _tiles(builder, builder.add(wide[-1], WORD(1)) if upper else left.size(0), tile[0]) as tall,
    ):
        sums = {(i, j): Sum(builder, register, out.kind.is_complex) for i in tall for j in wide}
        lefts, rights = {i: left.offset(i) for i in tall}, {j: right.offset(j) for j in wide}
        with _tiles(builder, left.size(1), 1, register.count) as (at,):
            values = {j: right.load(right.along(rights[j], at), register) for j in wide}
            for i in tall:
                value = left.load(left.along(lefts[i], at), register)
                for j in wide:
                    sums[i, j].add(value.conj() if upper else value, values[j])
        totals = _totals([found.value() for found in sums.values()], _bits(left))
        for (i, j), result in zip(sums, totals, strict=True):
            out.store(result, out.offset(i, j))
            if upper and out.kind.is_complex:
                out.store(result.conj(), out.offset(j, i))


def dot_rows(out: View, left: View, right: View) -> None:
    with out.builder.if_else(out.builder.icmp_signed("==", left.size(0), WORD(1))) as (one, many):
        with one:
            _dots(out, left, right, (1, 4) if out.kind.is_complex else (1, 8))
        with many:
            _dots(out, left, right, (2, 4) if _has_room(left) else (2, 2))


def gram_matrix(out: View, rows: View) -> None:
    _dots(out, rows, rows, (2, 2) if out.kind.is_complex else (4, 4) if _has_room(rows) else (3, 3), upper=True)
