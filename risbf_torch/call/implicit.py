"""How a joint solver's beamformers move with its inputs: the implicit function theorem on the KKT conditions.

The unknowns are the turn θ of the phases, and for each channel the unit-power beams w, what the users hear z, the
multipliers q of `z = H w`, the shares y, each pool's level t and the budget's multiplier μ. The Lagrangian is

    U(t) + Σ y_u (f_u(z) - t) - μ (‖w‖² - budget) + q·(H(θ) w - z)

With z as an unknown its Hessian is diagonal in θ, and so it is inverted at a cost that is linear in the surface.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from risbf_torch.call.gradients import Answer, Movement
from risbf_torch.engine.batches import each, finite, keep
from risbf_torch.engine.problem import Aim, Goal, Problem
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.algebra import identity, solve, times
from risbf_torch.engine.steps.balance import Margins, group_levels, log_margins, pools_of
from risbf_torch.engine.steps.sharing import Band, weigh_channels
from risbf_torch.engine.steps.surface import as_rows, real_blocks

SWITCHED_OFF = 1e-6
"""A user with less of the shares is inactive, and in the sum rate a group with less keeps its beam."""

DEGENERATE = 1e9
"""The condition number, after scaling, from which the KKT system counts as singular."""


class _Multipliers(NamedTuple):
    """Weighted by each channel's ω."""

    shares: Tensor  # y
    members: Tensor  # [batch, users, pools]
    price: Tensor  # μ
    scale: Tensor  # the factor on U
    slope: Tensor  # q, as [batch, groups, users]


def implicitly(answer: Answer, aim: Aim) -> Movement:
    """The beamformers gain zeros that have their derivatives. Where the KKT system cannot be solved, it is unsound."""
    problem, budget, reflection, beams, shares, _ = answer
    fixed = each(Tensor.detach, problem)
    surface = reflection.detach()
    channel = fixed.effective(surface)
    heard = (channel @ beams).mT
    margins = log_margins(fixed, heard, torch.ones_like(budget))
    known, band = _multipliers(fixed, margins, shares, aim)
    local, border, bend, moving = _hessian(fixed, surface, channel, beams, heard, margins, known, aim)
    residual, pull = _conditions(problem, reflection, beams, heard, known, budget, aim)
    residual = (residual - residual.detach()) * moving
    pull = band.total(pull - pull.detach())
    bend = band.total(bend)
    bend = torch.where(bend.abs() > 1e-12 * bend.abs().amax(-1, keepdim=True), bend, -1.0)
    # With no direct path, turning all elements alike changes nothing either.
    loose = band.total((fixed.direct != 0).flatten(1).any(1) & moving.any(-1)) == 0
    tie = (loose * (bend.abs().mean(-1) / bend.shape[-1]).sqrt())[:, None].expand_as(bend)
    turn, change, regular = (_by_channel if aim.band == 1 else _by_surface)(
        local, border, bend, tie, residual, pull, band
    )
    moved = torch.view_as_complex(
        change[:, : 2 * beams[0].numel()].reshape(len(beams), beams.shape[-1], -1, 2).contiguous()
    )
    turned = answer._replace(reflection=reflection * (1 + 1j * band.repeated(turn)))
    sound = answer.sound & band.repeated(regular)
    return Movement(turned._replace(beams=beams + moved.mT, sound=sound), turned.change(aim.goal))


def _multipliers(problem: Problem, margins: Margins, shares: Tensor, aim: Aim) -> tuple[_Multipliers, Band]:
    pools = pools_of(problem, aim.goal, margins)
    sensitivity = (shares * margins.noise_share).sum(-1)
    band = weigh_channels(problem, aim, torch.ones_like(sensitivity), sensitivity, pools)
    shares = band.weighted(torch.where(shares > SWITCHED_OFF, shares, 0))
    price = (shares * margins.noise_share).sum(-1)
    slope = 2 * margins.slope * shares[:, None]
    return _Multipliers(shares, pools.members, price, band.weighted(1 / pools.gain), slope), band


def _conditions(
    problem: Problem, reflection: Tensor, beams: Tensor, heard: Tensor, known: _Multipliers, budget: Tensor, aim: Aim
) -> tuple[Tensor, Tensor]:
    """The terms of the Lagrangian's gradient that depend on the inputs: in (w, z, q, y, t, μ), and in θ."""
    channel = problem.effective(reflection)
    by_level = torch.zeros_like(known.members[:, 0])
    by_share = -problem.target.log()
    if aim.goal == Goal.RATE:  # the weights are in U, and not in the margins
        margins = log_margins(problem, heard, torch.ones_like(budget))
        weight, sinr = group_levels(problem, margins.signal / margins.rest)
        by_share = torch.zeros_like(by_share)
        by_level = known.scale[:, None] * weight * sinr / (1 + sinr)
    parts = known.slope @ channel.conj(), torch.zeros_like(heard), (channel @ beams).mT
    residual = torch.cat([*(as_rows(x[..., None])[..., 0] for x in parts), by_share, by_level, budget[:, None]], -1)
    return residual, -((known.slope.conj()[..., None] * problem.through(beams)).sum((1, 2)) * reflection).imag


def _hessian(
    problem: Problem,
    reflection: Tensor,
    channel: Tensor,
    beams: Tensor,
    heard: Tensor,
    margins: Margins,
    known: _Multipliers,
    aim: Aim,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Its block in a channel's own unknowns; their border with θ; its diagonal in θ; and which of them may move."""
    groups, users = heard.shape[1:]
    antennas = beams.shape[1]
    shares = known.shares
    members = known.members
    sizes = [2 * groups * antennas, 2 * groups * users, 2 * groups * users, users, members.shape[-1], 1]
    w, z, q, y, t, mu = (slice(sum(sizes[:index]), sum(sizes[: index + 1])) for index in range(6))
    local = shares.new_zeros(len(shares), sum(sizes), sum(sizes))

    def put(rows: slice, columns: slice, block: Tensor) -> None:
        local[:, rows, columns], local[:, columns, rows] = block, block.mT

    by_signal, by_rest = (as_rows(torch.diag_embed(2 * margins.slope * x)) for x in (problem.own.mT, ~problem.own.mT))
    level = torch.where(problem.own.mT, 1 / margins.signal[:, None], -1 / margins.rest[:, None])
    spread = torch.diag_embed((2 * level * shares[:, None]).flatten(1).repeat_interleave(2, 1))
    put(z, z, spread - by_signal * shares[:, None] @ by_signal.mT + by_rest * shares[:, None] @ by_rest.mT)
    put(z, y, by_signal + by_rest)
    put(z, q, -identity(spread).expand_as(spread))
    put(q, w, real_blocks(channel, groups))
    put(y, t, -members)
    put(w, mu, -2 * as_rows(beams.mT[..., None]))
    # A beam's phase is free, and a penalty on turning it fixes it.
    turned = as_rows(torch.diag_embed(1j * beams / (beams.norm(dim=1, keepdim=True) + TINY)).permute(0, 2, 1, 3))
    put(w, w, -2 * known.price[:, None, None] * (identity(turned.mT) + turned @ turned.mT))
    if aim.goal == Goal.RATE:
        weight, sinr = group_levels(problem, margins.signal / margins.rest)
        put(t, t, torch.diag_embed(known.scale[:, None] * weight * sinr / (1 + sinr) ** 2))

    served = times(problem.own.mT, shares) > 0
    budgeted = aim.goal != Goal.POWER
    is_on = (served if aim.goal == Goal.RATE else served.any(-1, keepdim=True) & problem.own.any(1)).double()
    pooled = times(members.mT, shares).sign()
    counted = shares.sum(-1, keepdim=True).sign()
    streams = counted.expand(-1, 4 * groups * users)
    moving = torch.cat(
        [is_on.repeat_interleave(2 * antennas, 1), streams, shares.sign(), budgeted * pooled, budgeted * counted], -1
    )
    local = local * moving[:, None] * moving[..., None] + torch.diag_embed(1 - moving)

    response = problem.through(beams) * (1j * reflection[:, None, None])
    weights = (known.slope.conj()[..., None] * problem.outgoing[:, None]).unflatten(2, (problem.incoming.shape[1], -1))
    crossed = torch.einsum("bgvm,bvmn->bgnm", weights.sum(3) * (1j * reflection[:, None, None]), problem.incoming)
    border = torch.cat(
        [as_rows(crossed.conj().resolve_conj()), pad(as_rows(response), (0, 0, sizes[1], sum(sizes[3:])))], 1
    )
    bend = -(known.slope.conj()[..., None] * response).sum((1, 2)).imag
    return local, border * moving[..., None], bend, moving


def _by_channel(
    local: Tensor, border: Tensor, bend: Tensor, tie: Tensor, residual: Tensor, pull: Tensor, _: Band
) -> tuple[Tensor, Tensor, Tensor]:
    """Eliminate θ, whose block is diagonal. `tie` is one more unknown's border."""
    border = torch.cat([border, tie[:, None]], 1)
    local = pad(local, (0, 1, 0, 1))
    local[:, -1, -1] = 1
    inverse, sound = _inverse(local - border / bend[:, None] @ border.mT)
    follow = keep(sound, border / bend[:, None], 0)
    change = (inverse @ (follow @ pull[..., None] - pad(residual, (0, 1))[..., None])).mT
    return -pull * keep(sound, 1 / bend, 0) - (change @ follow)[:, 0], change[:, 0], sound


def _by_surface(
    local: Tensor, border: Tensor, bend: Tensor, tie: Tensor, residual: Tensor, pull: Tensor, band: Band
) -> tuple[Tensor, Tensor, Tensor]:
    """Eliminate each channel's own unknowns, which is linear in the channels of a band."""
    inverse, regular = _inverse(local)
    follow = keep(regular, inverse @ border, 0)
    stacked, followed = (x.unflatten(0, (-1, band.size)).flatten(1, 2) for x in (border, follow))
    reduced, sound = _inverse(torch.diag_embed(bend) - tie[:, None] * tie[..., None] - stacked.mT @ followed)
    sound = sound & (band.total(~regular) == 0)
    turn = keep(sound, reduced, 0) @ (band.total(follow.mT @ residual[..., None]) - pull[..., None])
    return turn[..., 0], -(inverse @ residual[..., None] + follow @ band.repeated(turn))[..., 0], sound


def _inverse(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Of symmetric matrices, scaled to rows of like size; zero where one is degenerate."""
    scale = torch.ones_like(matrix[:, 0])
    for _ in range(6):
        scale = scale * ((matrix * scale[:, None]).abs().amax(-1) * scale + TINY).rsqrt()
    outer = scale[:, None] * scale[..., None]
    inverse = solve(matrix * outer, identity(matrix).expand_as(matrix))
    sound = finite(inverse) & (inverse.abs().amax((1, 2)) < DEGENERATE)
    return keep(sound, inverse * outer, 0), sound
