"""The user-sized part of the accelerated step in Triton: the twin of `steps.balance` and `steps.beams`.

All is real. Row `2 (g · users + u)` and the next are the two parts of what user u hears of beam g, so Γ and P are
block-diagonal matrices over the rows. `layout` is (a mask `[users, rows]` of each user's rows, a mask of the rows of
users' own beams, a mask of the users who are present, their targets, the number of rows).
"""

import triton
import triton.language as tl
from triton.language import tensor as Block

from risbf_torch.engine import problem
from risbf_torch.engine.kernels.cuda.algebra import as_diagonal, diagonal, solve, times
from risbf_torch.engine.kernels.cuda.shared import TINY
from risbf_torch.engine.steps import accelerated, algebra, balance, row

BUDGET, ABSENT = tl.constexpr(problem.BUDGET), tl.constexpr(balance.ABSENT)
LEAST_VALUE, LOAD_RIDGE = tl.constexpr(row.LEAST_VALUE), tl.constexpr(algebra.LOAD_RIDGE)
LEAST_NOISE, LEAST_NOISE_SHARE = tl.constexpr(accelerated.LEAST_NOISE), tl.constexpr(accelerated.LEAST_NOISE_SHARE)
ACTIVE_SET_ROUNDS = tl.constexpr(balance.ACTIVE_SET_ROUNDS)


@triton.jit
def by_user(rows: Block, layout: tl.tuple) -> Block:
    """The sum over each user's rows."""
    return tl.sum(tl.where(layout[0], rows[None, :], 0.0), 1)


@triton.jit
def by_row(values: Block, layout: tl.tuple) -> Block:
    """Each row's user's value, and 1 in the padding."""
    found = tl.sum(tl.where(layout[0], values[:, None], 0.0), 0)
    return tl.where(tl.arange(0, found.shape[0]) < layout[4], found, 1.0)


@triton.jit
def log_margins(heard: Block, noise: Block, layout: tl.tuple) -> tuple[Block, Block, Block]:
    """The margins, the noise shares, and for each row the signal or the rest that it is a part of."""
    _, own, present, target, _ = layout
    signal = by_user(tl.where(own, heard * heard, 0.0), layout) + TINY
    rest = by_user(tl.where(own, 0.0, heard * heard), layout) + noise
    value = tl.where(present, tl.log(signal / (rest * target)), ABSENT)
    return value, tl.where(present, noise / rest, 0.0), tl.where(own, by_row(signal, layout), by_row(rest, layout))


@triton.jit
def unit_power(gram: Block, mix: Block) -> tuple[Block, Block, Block]:
    heard = times(gram, mix)
    scale = 1 / tl.sqrt(tl.abs(tl.sum(mix * heard, 0)) + TINY)
    return mix * scale, heard * scale, scale


@triton.jit
def fit_beams(
    gram: Block, mix: Block, heard: Block, shares: Block, noise: Block, stiffness: Block, floor: Block, layout: tl.tuple
) -> tuple[Block, Block, Block, Block, Block]:
    """The mix, what is heard, ν, `1 / λ` and P."""
    _, own, present, _, rows = layout
    _, noise_share, level = log_margins(heard, noise, layout)
    floor = tl.maximum(floor, LEAST_VALUE)
    shares = tl.where(present, (shares + floor / tl.sum(present.to(tl.float64), 0)) / (1 + floor), 1.0)
    sensitivity = tl.sum(shares * noise_share, 0)
    level = tl.where(own, level / tl.maximum(stiffness, LEAST_VALUE), level)
    inverse_load = level * sensitivity / by_row(shares, layout) + LOAD_RIDGE * diagonal(gram)
    identity = as_diagonal(tl.full(mix.shape, 1.0, tl.float64))
    inverse, mix = solve(gram + as_diagonal(inverse_load), identity, inverse_load * mix + heard, rows)
    mix, heard, _ = unit_power(gram, mix)
    return mix, heard, sensitivity, inverse_load, inverse


@triton.jit
def steer_power(heard: Block, shares: Block, noise: Block, layout: tl.tuple, least_power: Block) -> tuple[Block, Block]:
    """The new noise, and the log margin that is left to correct."""
    value, noise_share, _ = log_margins(heard, noise, layout)
    level, sensitivity = tl.sum(shares * value, 0), tl.sum(shares * noise_share, 0)
    least = tl.maximum(noise * LEAST_NOISE_SHARE / sensitivity, LEAST_NOISE)
    tanh = 1 - 2 / (tl.exp(tl.minimum(2 * level / (1.5 * sensitivity), 80.0)) + 1)
    wanted = tl.where(least_power, noise * tl.exp(1.5 * tanh), 1 / BUDGET)
    return tl.maximum(wanted, least), tl.where(least_power & (wanted > least), tl.abs(level), 0.0)


@triton.jit
def balance_users(value: Block, coupling: Block, before: Block, rho: Block, present: Block, users: Block) -> Block:
    ridge = rho * tl.abs(diagonal(coupling)) + 1e-9
    matrix, offset = coupling + as_diagonal(ridge), value - ridge * before
    shares, active, rounds = before, before > 0, users * 0
    while rounds < ACTIVE_SET_ROUNDS:
        ones = active.to(tl.float64)
        system = matrix * ones[:, None] * ones[None, :] + as_diagonal(1 - ones)
        rises, fall = solve(system, ones[:, None], offset * ones, users)
        rise = tl.sum(rises, 1)
        level = (1 + tl.sum(fall, 0)) / tl.sum(rise, 0)
        shares = level * rise - fall
        stays = tl.where(active, shares > 0, (offset + times(matrix, shares) < level) & present)
        rounds = tl.where(tl.sum((stays != active).to(tl.int32), 0) > 0, rounds + 1, ACTIVE_SET_ROUNDS)
        active = stays
    shares = tl.where(shares < 0, 0.0, shares)
    return shares / tl.sum(shares, 0)
