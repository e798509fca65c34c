"""The accelerated step's passes over the surface in Triton, a block of elements at a time, in the channels' precision.

Row i of a channel is its user's, times `-j` for an imaginary part, so that what it hears is `Re(row · beam)`.
`links` is (incoming, outgoing, each row's user, its part, a mask of the rows, feeds, elements, antennas). Passes hand
arrays to each other through memory, so each ends with a barrier.
"""

import triton
import triton.language as tl
from triton.language import tensor as Block

from risbf_torch.engine.kernels.cuda.algebra import dot, times
from risbf_torch.engine.kernels.cuda.shared import load_complex, multiply, store_complex
from risbf_torch.engine.steps import surface

FLAT = tl.constexpr(surface.FLAT)
WIDTH = tl.constexpr(16)
"""The elements in a block."""


@triton.jit
def load_rows(pointer: Block, columns: Block, count: Block, links: tl.tuple) -> tuple[Block, Block]:
    """Some columns of an array `[users, count]`, for every row."""
    _, _, user, part, is_row, _, _, _ = links
    real, imag = load_complex(
        pointer, user[:, None] * count + columns[None, :], is_row[:, None] & (columns < count)[None, :]
    )
    return tl.where(part[:, None], imag, real), tl.where(part[:, None], -real, imag)


@triton.jit
def _feed_product(
    real: Block, imag: Block, m: Block, n: Block, links: tl.tuple, LIGHT: tl.constexpr
) -> tuple[Block, Block]:
    """Each row times block m of its feed: `[rows, n] @ incoming[m]ᵀ` to `LIGHT` it, or `[rows, m] @ incoming[m]`."""
    incoming, _, user, _, _, feeds, elements, antennas = links
    if LIGHT:
        cell, inside = m[None, :] * antennas + n[:, None], (m < elements)[None, :] & (n < antennas)[:, None]
    else:
        cell, inside = m[:, None] * antennas + n[None, :], (m < elements)[:, None] & (n < antennas)[None, :]
    sum_re = tl.zeros((real.shape[0], cell.shape[1]), real.dtype)
    sum_im = tl.zeros((real.shape[0], cell.shape[1]), real.dtype)
    feed = feeds * 0
    while feed < feeds:
        b_re, b_im = load_complex(incoming + 2 * feed.to(tl.int64) * elements * antennas, cell, inside)
        listens = (user % feeds == feed)[:, None]
        a_re, a_im = tl.where(listens, real, 0.0), tl.where(listens, imag, 0.0)
        sum_re, sum_im = sum_re + dot(a_re, b_re) - dot(a_im, b_im), sum_im + dot(a_re, b_im) + dot(a_im, b_re)
        feed += 1
    return sum_re, sum_im


@triton.jit
def reflected(after: Block, before: Block, n: Block, links: tl.tuple, CHANGE: tl.constexpr) -> tuple[Block, Block]:
    """The paths by way of the surface under the reflection `after`; or their `CHANGE` from under `before`."""
    _, outgoing, user, _, _, _, elements, _ = links
    sum_re = tl.zeros((user.shape[0], n.shape[0]), outgoing.dtype.element_ty)
    sum_im, first = sum_re, elements * 0
    while first < elements:
        m = first + tl.arange(0, WIDTH)
        r_re, r_im = load_complex(after, m, m < elements)
        if CHANGE:
            old_re, old_im = load_complex(before, m, m < elements)
            r_re, r_im = r_re - old_re, r_im - old_im
        a_re, a_im = load_rows(outgoing, m, elements, links)
        a_re, a_im = multiply(a_re, a_im, r_re[None, :], r_im[None, :])
        real, imag = _feed_product(a_re, a_im, m, n, links, False)
        sum_re, sum_im, first = sum_re + real, sum_im + imag, first + WIDTH
    return sum_re.to(tl.float64), sum_im.to(tl.float64)


@triton.jit
def respond(
    response: Block,
    strength: Block,
    reflection: Block,
    w_re: Block,
    w_im: Block,
    slope: Block,
    n: Block,
    links: tl.tuple,
) -> Block:
    """(A8): store ∂z / ∂t and each element's `|p|²`, for the beam w of each row. Returns the mean of the latter."""
    _, outgoing, user, _, is_row, _, elements, _ = links
    real: tl.constexpr = outgoing.dtype.element_ty
    i = tl.arange(0, user.shape[0])
    w_re = w_re.to(real)
    w_im = w_im.to(real)
    slope = slope.to(real)
    sums = tl.zeros((WIDTH,), real)
    first = elements * 0
    while first < elements:
        m = first + tl.arange(0, WIDTH)
        lit_re, lit_im = _feed_product(w_re, w_im, m, n, links, True)
        r_re, r_im = load_complex(reflection, m, m < elements)
        a_re, a_im = load_rows(outgoing, m, elements, links)
        a_re, a_im = multiply(a_re, a_im, -r_im[None, :], r_re[None, :])
        e_re, e_im = multiply(a_re, a_im, lit_re, lit_im)
        pull_re, pull_im = tl.sum(e_re * slope[:, None], 0), tl.sum(e_im * slope[:, None], 0)
        size = pull_re * pull_re + pull_im * pull_im
        tl.store(response + i[:, None] * elements + m[None, :], e_re, is_row[:, None] & (m < elements)[None, :])
        tl.store(strength + m, size, m < elements)
        sums, first = sums + size, first + WIDTH
    tl.debug_barrier()
    return tl.sum(sums, 0).to(tl.float64) / elements


@triton.jit
def _scaled(model: tl.tuple, m: Block, links: tl.tuple) -> tuple[Block, Block, Block]:
    """A block of the response in τ, of the scale, and of the momentum τ₀."""
    response, strength, free, last_turn, floor, length, momentum = model
    _, _, user, _, is_row, _, elements, _ = links
    real: tl.constexpr = response.dtype.element_ty
    inside, i = m < elements, tl.arange(0, user.shape[0])
    inverse = tl.sqrt(
        tl.sqrt(tl.load(strength + m, inside, other=1.0) + (floor + FLAT).to(real)) * (2 / length).to(real)
    )
    scale = tl.load(free + m, inside, other=0.0) / inverse
    rows = tl.load(response + i[:, None] * elements + m[None, :], is_row[:, None] & inside[None, :], other=0.0)
    return rows * scale[None, :], scale, tl.load(last_turn + m, inside, other=0.0) * inverse * momentum.to(real)


@triton.jit
def response_gram(model: tl.tuple, links: tl.tuple) -> tuple[Block, Block]:
    """`R Rᵀ` and `R τ₀`."""
    _, outgoing, user, _, _, _, elements, _ = links
    gram = tl.zeros((user.shape[0], user.shape[0]), outgoing.dtype.element_ty)
    heard, first = tl.zeros((user.shape[0],), outgoing.dtype.element_ty), elements * 0
    while first < elements:
        rows, _scale, carried = _scaled(model, first + tl.arange(0, WIDTH), links)
        gram, heard, first = gram + dot(rows, tl.trans(rows)), heard + times(rows, carried), first + WIDTH
    return gram.to(tl.float64), heard.to(tl.float64)


@triton.jit
def turn_surface(
    after: Block, turn: Block, before: Block, coefficients: Block, model: tl.tuple, links: tl.tuple
) -> Block:
    """Store the turn for `τ = τ₀ + Rᵀ coefficients`, and the reflection after it. Returns `R τ`."""
    _, outgoing, _, _, _, _, elements, _ = links
    coefficients = coefficients.to(outgoing.dtype.element_ty)
    heard, first = tl.zeros_like(coefficients), elements * 0
    while first < elements:
        m = first + tl.arange(0, WIDTH)
        rows, scale, carried = _scaled(model, m, links)
        scaled_turn = carried + tl.sum(rows * coefficients[:, None], 0)
        angle = scaled_turn * scale
        half = angle * angle * 0.25
        r_re, r_im = load_complex(before, m, m < elements)
        r_re, r_im = multiply(r_re, r_im, (1 - half) / (1 + half), angle / (1 + half))
        store_complex(after, m, r_re, r_im, m < elements)
        tl.store(turn + m, angle, m < elements)
        heard, first = heard + times(rows, scaled_turn), first + WIDTH
    tl.debug_barrier()
    return heard.to(tl.float64)


@triton.jit
def copy_reflection(out: Block, source: Block, elements: Block) -> None:
    first = elements * 0
    while first < elements:
        m = first + tl.arange(0, WIDTH)
        real, imag = load_complex(source, m, m < elements)
        store_complex(out, m, real, imag, m < elements)
        first += WIDTH
    tl.debug_barrier()
