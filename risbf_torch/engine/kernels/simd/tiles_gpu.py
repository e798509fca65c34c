"""Matrix products on a GPU. Each lane has columns of the result to itself, so no sum crosses between threads.

A tile's shape is chosen by code that folds away once LLVM knows which sizes are constants. Every tile is emitted at its
largest, with each row and vector under a condition that is then known.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from risbf_torch.engine.kernels.simd.arrays import View, smaller
from risbf_torch.engine.kernels.simd.machines import WORD, intrinsic
from risbf_torch.engine.kernels.simd.values import Sum, Value
from risbf_torch.engine.kernels.simd.vectors import real_of

_TALLEST, _WIDEST = 6, 4
"""The most rows and vectors of a tile."""

_USUAL_ROWS = 4
"""Of a tile, where a matrix's height is no constant."""

_SUMS = 12
"""A tile's rows times its vectors, at most."""

_LOAD_BITS = 128


def _if_constant(builder: Any, size: Any, chosen: Any, other: Any) -> Any:
    return builder.select(intrinsic(builder, "is.constant.i64", ir.IntType(1), size), chosen, other)


def _pieces(builder: Any, size: Any, piece: Any) -> Any:
    """`size / piece`, rounded up."""
    return builder.udiv(builder.add(size, builder.sub(piece, WORD(1))), piece)


def _tile_height(builder: Any, rows: Any) -> Any:
    """As even a split of the rows as there is."""
    some = builder.select(builder.icmp_signed(">", rows, WORD(0)), rows, WORD(1))
    return _if_constant(
        builder, rows, _pieces(builder, some, _pieces(builder, some, WORD(_TALLEST))), WORD(_USUAL_ROWS)
    )


def _first(builder: Any, count: Any, most: int) -> Iterator[int]:
    """The numbers under `most`. The code emitted for each runs only if it is under `count` too."""
    for index in range(most):
        with builder.if_then(builder.icmp_signed("<", WORD(index), count)):
            yield index


@contextlib.contextmanager
def _row_tiles(builder: Any, rows: Any, height: Any) -> Iterator[list[Any]]:
    """A loop over tiles of rows. The last tile repeats the last row where it overhangs."""
    last = builder.sub(rows, WORD(1))
    is_even = _if_constant(
        builder, rows, builder.icmp_signed("==", builder.urem(rows, height), WORD(0)), cgutils.false_bit
    )
    with cgutils.for_range_slice(builder, WORD(0), rows, height) as (first, _):
        wanted = [builder.add(first, WORD(i)) for i in range(1, _TALLEST)]
        yield [first, *(builder.select(is_even, row, smaller(builder, row, last)) for row in wanted)]


def _combine(out: View, weights: View, rows: View, scale: Value | None, at: Any, width: Any, widest: int) -> None:
    """All the rows of `width` vectors from `at` on."""
    builder, register, is_complex = out.builder, rows.item, out.kind.is_complex
    height = _tile_height(builder, out.size(0))
    tall, wide = functools.partial(_first, builder, height, _TALLEST), functools.partial(_first, builder, width, widest)
    columns = [builder.add(at, WORD(j * out.kind.lanes)) for j in range(widest)]
    with _row_tiles(builder, out.size(0), height) as tile:
        sums = [[Sum(builder, register, is_complex) for _ in columns] for _ in tile]
        factors = [Sum(builder, register, weights.kind.is_complex) for _ in tile]
        with cgutils.for_range(builder, rows.size(0)) as loop:
            for i in tall():
                factors[i].set(weights.load(weights.offset(tile[i], loop.index), register))
            for j in wide():
                value = rows.load(rows.vector(rows.offset(loop.index), columns[j]), register)
                for i in tall():
                    sums[i][j].add(factors[i].value(), value)
        for j in wide():
            addresses = [out.vector(out.offset(row), columns[j]) for row in tile]
            if scale is not None:  # all loads come first, since a row may be repeated
                for i in tall():
                    sums[i][j].set(scale.converted(register).fma(sums[i][j].value(), out.load(addresses[i], register)))
            for i in tall():
                out.store(sums[i][j].value(), addresses[i])


def product(out: View, weights: View, rows: View, scale: Value | None = None) -> None:
    """Wide tiles as far as they go, and then single vectors."""
    builder, lanes = out.builder, WORD(out.kind.lanes)
    vectors = _pieces(builder, out.size(1), lanes)
    width = smaller(builder, WORD(_WIDEST), builder.udiv(WORD(_SUMS), _tile_height(builder, out.size(0))))
    width = _if_constant(builder, vectors, smaller(builder, width, vectors), width)
    stride = builder.mul(width, lanes)
    wide_end = builder.mul(builder.udiv(vectors, width), stride)
    with cgutils.for_range_slice(builder, WORD(0), wide_end, stride) as (at, _):
        _combine(out, weights, rows, scale, at, width, _WIDEST)
    with cgutils.for_range_slice(builder, wide_end, out.size(1), lanes) as (at, _):
        _combine(out, weights, rows, scale, at, WORD(1), 1)


def dot_rows(out: View, left: View, right: View, is_gram: bool = False) -> None:
    """A lane runs along its own row of `right`, several entries a load. Lanes past the last row repeat it."""
    builder, machine = out.builder, out.kind.machine
    entries = _LOAD_BITS // max(real_of(view.kind.dtype).bitwidth for view in (left, right))
    loaded, height = ir.VectorType(left.item, entries), _tile_height(builder, left.size(0))
    tall = functools.partial(_first, builder, height, _TALLEST)
    with cgutils.for_range_slice(builder, WORD(0), right.size(0), WORD(left.kind.lanes)) as (first, _):
        column = smaller(builder, machine.own_lane(builder, first), builder.sub(right.size(0), WORD(1)))
        with _row_tiles(builder, left.size(0), height) as tile:
            is_needed = cgutils.true_bit
            if is_gram and not out.kind.is_complex:
                is_needed = builder.icmp_signed("<", tile[0], builder.add(first, WORD(left.kind.lanes)))
            with builder.if_then(is_needed):
                sums = [Sum(builder, left.item, out.kind.is_complex) for _ in tile]
                with cgutils.for_range_slice(builder, WORD(0), left.size(1), WORD(entries)) as (at, _):
                    own = right.load(right.along(right.offset(column), at), loaded)
                    own = own.conj() if is_gram else own  # and then the sums: fewer signs to change than in `common`
                    for i in tall():
                        common = left.load(left.along(left.offset(tile[i]), at), loaded)
                        for k in range(entries):
                            sums[i].add(own.lane(k), common.lane(k))
                for i in tall():
                    out.store(sums[i].value().conj() if is_gram else sums[i].value(), out.offset(tile[i], column))


def gram_matrix(out: View, rows: View) -> None:
    dot_rows(out, rows, rows, is_gram=True)
