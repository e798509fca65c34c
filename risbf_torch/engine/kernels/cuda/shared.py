"""Triton functions of the paper's step, and of complex arrays.

A complex array is a pair of real ones; user-sized ones are float64.
Python floats become float32 in a real launch, so whatever needs more digits arrives in a tensor.
"""

import triton
import triton.language as tl
from triton.language import tensor as Block

from risbf_torch.engine import settings
from risbf_torch.engine.steps import psa

TIE_BREAK, TINY = tl.constexpr(psa.TIE_BREAK), tl.constexpr(settings.TINY)


@triton.jit
def load_complex(pointer: Block, index: Block, mask: Block) -> tuple[Block, Block]:
    return tl.load(pointer + 2 * index, mask, other=0.0), tl.load(pointer + 2 * index + 1, mask, other=0.0)


@triton.jit
def store_complex(pointer: Block, index: Block, real: Block, imag: Block, mask: Block) -> None:
    tl.store(pointer + 2 * index, real, mask)
    tl.store(pointer + 2 * index + 1, imag, mask)


@triton.jit
def multiply(a: Block, b: Block, c: Block, d: Block) -> tuple[Block, Block]:
    """`(a + jb)(c + jd)`."""
    return a * c - b * d, a * d + b * c


@triton.jit
def row_of(matrix: Block, chosen: Block) -> Block:
    """The row of `matrix` at which the vector `chosen` is true."""
    return tl.sum(tl.where(chosen[:, None], matrix, 0.0), 0)


@triton.jit
def load_users(
    own: Block, target: Block, b: Block, u: Block, g: Block, users: Block, groups: Block
) -> tuple[Block, Block]:
    """Instance b's membership `[users, groups]` and targets."""
    present = (u < users)[:, None] & (g < groups)[None, :]
    member = tl.load(own + (b * users + u[:, None]) * groups + g[None, :], present, other=0) != 0
    return member, tl.load(target + b * users + u, u < users, other=1.0)


@triton.jit
def is_present(own: Block) -> Block:
    return tl.sum(own.to(tl.int32), 1) > 0


@triton.jit
def weakest_user(
    real: Block, imag: Block, own: Block, target: Block, u: Block, users: Block
) -> tuple[Block, Block, Block, Block]:
    """From `heard` `[users, groups]`: the smallest margin, a mask of its user, and its gradient `[groups]`."""
    gain = real * real + imag * imag
    rest = tl.sum(tl.where(own, 0.0, gain), 1) + 1
    margins = tl.sum(tl.where(own, gain, 0.0), 1) / (rest * target)
    ranked = tl.where(is_present(own), margins, float("inf"))
    chosen = u == tl.argmin(ranked * (1 + u.to(tl.float64) * TIE_BREAK / users), 0)
    factor = tl.where(own, 1 / target[:, None], -margins[:, None]) / rest[:, None]
    return tl.min(ranked, 0), chosen, row_of(real * factor, chosen), row_of(imag * factor, chosen)


@triton.jit
def reflection_step(
    real: Block,
    imag: Block,
    pull_real: Block,
    pull_imag: Block,
    alpha: Block,
    rho: Block,
    elements: Block,
    relative: Block,
) -> tuple[Block, Block]:
    """Step along `conj(pull)` and the penalty's gradient, then project onto the disc."""
    size = tl.sqrt(tl.sum(pull_real * pull_real + pull_imag * pull_imag, 0).to(tl.float64) / elements + TINY)
    growth = (1 + alpha * rho / tl.where(relative != 0, 1, elements)).to(real.dtype)
    length = tl.where(relative != 0, alpha / size, alpha).to(real.dtype)
    real, imag = growth * real + length * pull_real, growth * imag - length * pull_imag
    scale = 1 / tl.sqrt(tl.maximum(real * real + imag * imag, 1.0))
    return real * scale, imag * scale


@triton.jit
def relaxed_objective(margin: Block, real: Block, imag: Block, rho: Block, elements: Block) -> Block:
    return margin + rho * tl.sum(real * real + imag * imag, 0).to(tl.float64) / elements


@triton.jit
def record_point(curve: Block, b: Block, length: Block, step: Block, margin: Block, value: Block) -> None:
    """`length` is 0 when no curve is wanted."""
    tl.store(curve + 2 * (b * length + step), margin, step < length)
    tl.store(curve + 2 * (b * length + step) + 1, value, step < length)
