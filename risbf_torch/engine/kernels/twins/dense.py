"""Dense algebra on planes: the twin of `steps.algebra`.

A Hermitian matrix is held transposed, so that `product(out, vectors, matrix)` applies it to each row of `vectors`.
"""

import torch

from risbf_torch.engine.kernels.simd import (
    ALIGNED,
    Array,
    add_product,
    aligned,
    conj,
    fma,
    gather,
    helper,
    lane_count,
    lanes,
    planes,
    product,
    sqrt,
    total,
    zero,
)

_BLOCK = 4
"""Rows that `cholesky` brings up to date in one product."""


class System:
    """`matrix` `[size, size]` and `right` `[size, columns]`, side by side in `both`."""

    def __init__(self, size: int, columns: int, dtype: torch.dtype = torch.float64) -> None:
        self.split = aligned(size)
        self.both = planes(size, self.split + columns, dtype=dtype)


@helper
def matrix_of(system: System) -> Array:
    return system.both[:, : len(system.both)]


@helper
def right_of(system: System) -> Array:
    return system.both[:, system.split :]


@helper
def copy(out: Array, source: Array) -> None:
    """Entry by entry, so either matrix may be a tensor or a transpose."""
    for i in range(len(source)):
        for j in range(source.shape[1]):
            out[i, j] = source[i, j]


@helper
def load(out: Array, source: Array) -> None:
    """`copy` from a complex tensor, by vectors. It goes down the rows first, so a transpose stays in the cache."""
    whole = source.shape[1] & -lane_count(out)
    for at in lanes(out[:, :whole]):
        for i in range(len(source)):
            out[i, at] = gather(source[i], at)
    for j in range(whole, source.shape[1]):
        for i in range(len(source)):
            out[i, j] = source[i, j]


@helper
def scale_rows(out: Array, rows: Array, factor: float) -> None:
    for i in range(len(rows)):
        for at in lanes(rows):
            out[i, at] = rows[i, at] * factor


@helper
def conjugate(rows: Array) -> None:
    for i in range(len(rows)):
        for at in lanes(rows):
            rows[i, at] = conj(rows[i, at])


@helper
def inner(left: Array, right: Array) -> float:
    """The sum of the products of two real matrices' entries."""
    found = zero(left)
    for i in range(len(left)):
        for at in lanes(left):
            found = fma(left[i, at], right[i, at], found)
    return total(found)


@helper
def weighted_sum(weights: Array, values: Array) -> float:
    found = 0.0
    for u in range(len(values)):
        found += weights[u] * values[u]
    return found


@helper
def smallest(values: Array) -> float:
    """NaN if any is."""
    least = values[0]
    for u in range(len(values)):
        least = values[u] if values[u] < least or values[u] != values[u] else least
    return least


@helper
def _factor_four(block: Array, a: Array) -> None:
    """Eliminate within four rows in one pass, from the factors `m` of their diagonal block `a`."""
    d0 = 1 / abs(a[0, 0].real)
    m1 = conj(a[0, 1]) * d0
    m2 = conj(a[0, 2]) * d0
    m3 = conj(a[0, 3]) * d0
    d1 = 1 / abs((a[1, 1] - m1 * a[0, 1]).real)
    a12 = a[1, 2] - m1 * a[0, 2]
    a13 = a[1, 3] - m1 * a[0, 3]
    m21, m31 = conj(a12) * d1, conj(a13) * d1
    d2 = 1 / abs((a[2, 2] - m2 * a[0, 2] - m21 * a12).real)
    a23 = a[2, 3] - m2 * a[0, 3] - m21 * a13
    m32 = conj(a23) * d2
    d3 = 1 / abs((a[3, 3] - m3 * a[0, 3] - m31 * a13 - m32 * a23).real)
    for at in lanes(block):
        r0 = block[0, at]
        r1 = fma(r0, -m1, block[1, at])
        r2 = fma(r1, -m21, fma(r0, -m2, block[2, at]))
        r3 = fma(r2, -m32, fma(r1, -m31, fma(r0, -m3, block[3, at])))
        block[0, at] = r0 * sqrt(d0)
        block[1, at] = r1 * sqrt(d1)
        block[2, at] = r2 * sqrt(d2)
        block[3, at] = r3 * sqrt(d3)


@helper
def cholesky(both: Array) -> None:
    """`[A B]` becomes `[Lᴴ L⁻¹B]`, where `L Lᴴ = A`. What lies below the diagonal means nothing, before or after."""
    for top in range(0, len(both), _BLOCK):
        left = top & -ALIGNED
        block = both[top : top + _BLOCK, left:]
        if top:
            add_product(block, both[:top, top : top + len(block)].H, both[:top, left:], -1.0)
        if len(block) == _BLOCK:
            _factor_four(block, block[:, top - left :])
            continue
        for i in range(len(block)):
            inverse = 1 / abs(block[i, top - left + i].real)
            for j in range(i + 1, len(block)):
                factor = conj(block[i, top - left + j])
                for at in lanes(block):
                    block[j, at] = fma(block[i, at] * factor, -inverse, block[j, at])
            scale = sqrt(inverse)
            for at in lanes(block):
                block[i, at] *= scale


@helper
def forward_substitute(both: Array, right: Array) -> None:
    """`right` becomes `L⁻¹ right`, after the `cholesky` of a real system."""
    for top in range(0, len(right), _BLOCK):
        block = right[top : top + _BLOCK]
        add_product(block, both[:top, top : top + len(block)].T, right[:top], -1.0)
        for i in range(top, top + len(block)):
            for at in lanes(right):
                found = right[i, at]
                for k in range(top, i):
                    found = fma(right[k, at], -both[k, i], found)
                right[i, at] = found * (1 / both[i, i])


@helper
def back_substitute(both: Array, vector: Array) -> None:
    """`vector` becomes `L⁻ᵀ vector`, after the `cholesky` of a real system."""
    for back in range(0, len(both), 2):
        i = len(both) - 1 - back
        last = vector[i] * (1 / both[i, i])
        vector[i] = last
        if i:
            before = (vector[i - 1] - both[i - 1, i] * last) * (1 / both[i - 1, i - 1])
            vector[i - 1] = before
            for k in range(i - 1):
                vector[k] = vector[k] - both[k, i] * last - both[k, i - 1] * before


@helper
def invert(inverse: Array, root: Array, gram: Array, inverse_load: Array) -> None:
    """`inverse = (diag(inverse_load) + gram)⁻¹ = Vᴴ V`. `root` is a `System`'s array, and V ends as its right side."""
    users = len(gram)
    right = root[:, root.shape[1] - users :]
    for u in range(users):
        for at in lanes(gram):
            root[u, at], right[u, at] = gram[u, at], 0.0
        root[u, u], right[u, u] = gram[u, u].real + inverse_load[u], 1.0
    cholesky(root)
    product(inverse, right.H, right)
