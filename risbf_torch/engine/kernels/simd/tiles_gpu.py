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
    tiles = _pieces(builder, some, WORD(_TALLEST))
    return _if_constant(builder, rows, _pieces(builder, some, tiles), WORD(_USUAL_ROWS))


def _first(builder: Any, count: Any, most: int) -> Iterator[int]:
    """The numbers under `most`. The code emitted for each runs only if it is under `count` too."""
    for index in range(most):
        with builder.if_then(builder.icmp_signed("<", WORD(index), count)):
            yield index


@contextlib.contextmanager
def _row_tiles(builder: Any, rows: Any, height: Any) -> Iterator[list[Any]]:
    """A loop over tiles of rows. The last tile repeats the last row where it overhangs."""
    last = builder.sub(rows, WORD(1))
    divides = builder.icmp_signed("==", builder.urem(rows, height), WORD(0))
    is_even = _if_constant(builder, rows, divides, cgutils.false_bit)
    with cgutils.for_range_slice(builder, WORD(0), rows, height) as (first, _):
        wanted = [builder.add(first, WORD(i)) for i in range(1, _TALLEST)]
        yield [first, *(builder.select(is_even, row, smaller(builder, row, last)) for row in wanted)]


def _combine(out: View, weights: View, rows: View, scale: Value | None, at: Any, width: Any, widest: int) -> None:
    """All the rows of `width` vectors from `at` on."""
    builder, register, is_complex = out.builder, rows.item, out.kind.is_complex
    height = _tile_height(builder, out.size(0))
    tall = functools.partial(_first, builder, height, _TALLEST)
    wide = functools.partial(_first, builder, width, widest)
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
    builder = out.builder
    lanes = WORD(out.kind.lanes)
    vectors = _pieces(builder, out.size(1), lanes)
    width = smaller(builder, WORD(_WIDEST), builder.udiv(WORD(_SUMS), _tile_height(builder, out.size(0))))
    width = _if_constant(builder, vectors, smaller(builder, width, vectors), width)
    stride = builder.mul(width, lanes)
    wide_end = builder.mul(builder.udiv(vectors, width), stride)
    with cgutils.for_range_slice(builder, WORD(0), wide_end, stride) as (at, _):
        _combine(out, weights, rows, scale, at, width, _WIDEST)
    with cgutils.for_range_slice(builder, wide_end, out.size(1), lanes) as (at, _):
        _combine(out, weights, rows, scale, at, WORD(1), 1)


def _dot_tile(out: View, left: View, right: View, tile: list[Any], height: Any, column: Any, is_gram: bool) -> None:
    """A lane runs along the row `column` of `right`, several entries a load.

    A Gram matrix is found conjugated, which changes fewer signs in the loop.
    """
    builder = out.builder
    entries = _LOAD_BITS // max(real_of(view.kind.dtype).bitwidth for view in (left, right))
    loaded = ir.VectorType(left.item, entries)
    sums = [Sum(builder, left.item, out.kind.is_complex) for _ in tile]
    with cgutils.for_range_slice(builder, WORD(0), left.size(1), WORD(entries)) as (at, _):
        own = right.load(right.along(right.offset(column), at), loaded)
        own = own.conj() if is_gram else own
        for i in _first(builder, height, _TALLEST):
            common = left.load(left.along(left.offset(tile[i]), at), loaded)
            for k in range(entries):
                sums[i].add(own.lane(k), common.lane(k))
    for i in _first(builder, height, _TALLEST):
        found = sums[i].value()
        out.store(found.conj() if is_gram else found, out.offset(tile[i], column))


def dot_rows(out: View, left: View, right: View, is_gram: bool = False) -> None:
    """Lanes past the last row of `right` repeat it. Of a real Gram matrix, tiles below the diagonal are left out."""
    builder = out.builder
    lanes = WORD(left.kind.lanes)
    height = _tile_height(builder, left.size(0))
    last = builder.sub(right.size(0), WORD(1))
    is_triangle = is_gram and not out.kind.is_complex
    with cgutils.for_range_slice(builder, WORD(0), right.size(0), lanes) as (first, _):
        column = smaller(builder, out.kind.machine.own_lane(builder, first), last)
        with _row_tiles(builder, left.size(0), height) as tile:
            reaches_diagonal = builder.icmp_signed("<", tile[0], builder.add(first, lanes))
            with builder.if_then(reaches_diagonal if is_triangle else cgutils.true_bit):
                _dot_tile(out, left, right, tile, height, column, is_gram)


def gram_matrix(out: View, rows: View) -> None:
    dot_rows(out, rows, rows, is_gram=True)
