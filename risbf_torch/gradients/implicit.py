"""How a joint solver's beamformers move with its inputs: the implicit function theorem on the KKT conditions.

The unknowns are the turn θ of the phases, and for each channel the unit-power beams w, what the users receive z, the
multipliers q of `z = H w`, the multipliers y, each pool's level t and the budget's multiplier μ. The Lagrangian is

    U(t) + Σ y_u (f_u(z) - t) - μ (‖w‖² - budget) + q·(H(θ) w - z)

With z as an unknown its Hessian is diagonal in θ, and so it is inverted at a cost that is linear in the surface.
"""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from risbf_torch.engine.problem import Aim, Problem
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.algebra import identity, times
from risbf_torch.engine.steps.balance import Margins, log_margins, pools_of
from risbf_torch.engine.steps.sharing import Band, weigh_channels
from risbf_torch.engine.steps.surface import as_rows, real_blocks
from risbf_torch.gradients.bordered import Bordered, solve_bordered
from risbf_torch.gradients.envelope import Movement, UnitAnswer
from risbf_torch.objectives.base import Objective
from risbf_torch.support.batches import detached

SWITCHED_OFF = 1e-6
"""A user with less of the multipliers is inactive, and in the sum rate a group with less keeps its beam."""


class _Point(NamedTuple):
    """The answer as constants, and what follows from it."""

    problem: Problem
    reflection: Tensor
    beams: Tensor  # w
    channel: Tensor  # H
    received: Tensor  # z, as [batch, groups, users]
    margins: Margins


class _DualPoint(NamedTuple):
    """The answer's multipliers, weighted by each channel's ω."""

    multipliers: Tensor  # y
    members: Tensor  # [batch, users, pools]
    price: Tensor  # μ
    scale: Tensor  # the factor on U
    slope: Tensor  # q, as [batch, groups, users]


def implicitly(answer: UnitAnswer, objective: Objective, band_size: int) -> Movement:
    """Move the beamformers so that the KKT conditions keep holding. Where those are singular, it is not sound."""
    point = _constant(answer)
    known, band = _dual_point(point, answer.multipliers, Aim(objective.goal, band_size))
    moving = _moving(point.problem, known, objective)
    local = _local_hessian(point, known, objective) * moving[:, None] * moving[..., None] + torch.diag_embed(1 - moving)
    border, bend = _surface_hessian(point, known)
    bend = band.total(bend)
    bend = torch.where(bend.abs() > 1e-12 * bend.abs().amax(-1, keepdim=True), bend, -1.0)
    # With no direct path, turning all elements alike changes nothing either.
    is_loose = band.total((point.problem.direct != 0).flatten(1).any(1) & moving.any(-1)) == 0
    tie = is_loose * (bend.abs().mean(-1) / bend.shape[-1]).sqrt()
    residual, pull = _conditions(answer, point.received, known, objective)
    system = Bordered(
        local=local,
        border=border * moving[..., None],
        bend=bend,
        tie=tie[:, None].expand_as(bend),
        residual=(residual - residual.detach()) * moving,
        pull=band.total(pull - pull.detach()),
    )
    turn, change, is_regular = solve_bordered(system, band)

    count, antennas, groups = answer.beams.shape
    parts = change[:, : 2 * antennas * groups].reshape(count, groups, antennas, 2)
    move = torch.view_as_complex(parts.contiguous()).mT
    turned = answer._replace(reflection=answer.reflection * (1 + 1j * band.repeated(turn)))
    moved = turned._replace(beams=answer.beams + move, sound=answer.sound & band.repeated(is_regular))
    return Movement(moved, turned.change(objective))


def _constant(answer: UnitAnswer) -> _Point:
    problem = detached(answer.problem)
    reflection = answer.reflection.detach()
    channel = problem.effective(reflection)
    received = (channel @ answer.beams).mT
    margins = log_margins(problem, received, torch.ones_like(answer.budget))
    return _Point(problem, reflection, answer.beams, channel, received, margins)


def _dual_point(point: _Point, multipliers: Tensor, aim: Aim) -> tuple[_DualPoint, Band]:
    margins = point.margins
    pools = pools_of(point.problem, aim.goal, margins)
    sensitivity = (multipliers * margins.noise_share).sum(-1)
    band = weigh_channels(point.problem, aim, torch.ones_like(sensitivity), sensitivity, pools)
    multipliers = band.weighted(torch.where(multipliers > SWITCHED_OFF, multipliers, 0))
    known = _DualPoint(
        multipliers=multipliers,
        members=pools.members,
        price=(multipliers * margins.noise_share).sum(-1),
        scale=band.weighted(1 / pools.gain),
        slope=2 * margins.slope * multipliers[:, None],
    )
    return known, band


def _conditions(answer: UnitAnswer, received: Tensor, known: _DualPoint, objective: Objective) -> tuple[Tensor, Tensor]:
    """The terms of the Lagrangian's gradient that depend on the inputs: in (w, z, q, y, t, μ), and in θ."""
    problem = answer.problem
    channel = problem.effective(answer.reflection)
    margins = log_margins(problem, received, torch.ones_like(answer.budget))
    by_level = (
        known.scale[:, None] * objective.level_slopes(problem, margins.signal / margins.interference_plus_noise)[0]
    )
    by_multiplier = (
        torch.zeros_like(problem.target) if objective.by_group else -problem.target.log()
    )  # else they are in U
    by_beams = _as_reals(known.slope @ channel.conj())
    by_received = _as_reals(torch.zeros_like(received))
    by_slope = _as_reals((channel @ answer.beams).mT)
    residual = torch.cat([by_beams, by_received, by_slope, by_multiplier, by_level, answer.budget[:, None]], -1)
    by_element = (known.slope.conj()[..., None] * problem.through(answer.beams)).sum((1, 2))
    return residual, -(by_element * answer.reflection).imag


def _as_reals(values: Tensor) -> Tensor:
    return as_rows(values[..., None])[..., 0]


def _sizes(problem: Problem, known: _DualPoint) -> list[int]:
    """How many real unknowns there are in w, z, q, y, t and μ."""
    users, groups = problem.own.shape[1:]
    antennas = problem.direct.shape[-1]
    return [2 * groups * antennas, 2 * groups * users, 2 * groups * users, users, known.members.shape[-1], 1]


def _local_hessian(point: _Point, known: _DualPoint, objective: Objective) -> Tensor:
    """The Hessian's block in a channel's own unknowns."""
    problem, margins, beams = point.problem, point.margins, point.beams
    own = problem.own.mT
    multipliers = known.multipliers[:, None]
    ends = list(itertools.accumulate(_sizes(problem, known), initial=0))
    w, z, q, y, t, mu = itertools.starmap(slice, itertools.pairwise(ends))
    local = multipliers.new_zeros(len(multipliers), ends[-1], ends[-1])

    def put(rows: slice, columns: slice, block: Tensor) -> None:
        local[:, rows, columns] = block
        local[:, columns, rows] = block.mT

    by_signal = as_rows(torch.diag_embed(2 * margins.slope * own))
    by_interference = as_rows(torch.diag_embed(2 * margins.slope * ~own))
    inverse = torch.where(own, 1 / margins.signal[:, None], -1 / margins.interference_plus_noise[:, None])
    spread = torch.diag_embed((2 * inverse * multipliers).flatten(1).repeat_interleave(2, 1))
    put(z, z, spread - by_signal * multipliers @ by_signal.mT + by_interference * multipliers @ by_interference.mT)
    put(z, y, by_signal + by_interference)
    put(z, q, -identity(spread).expand_as(spread))
    put(q, w, real_blocks(point.channel, own.shape[1]))
    put(y, t, -known.members)
    put(w, mu, -2 * as_rows(beams.mT[..., None]))
    # A beam's phase is free, and a penalty on turning it fixes it.
    directions = beams / (beams.norm(dim=1, keepdim=True) + TINY)
    turned = as_rows(torch.diag_embed(1j * directions).permute(0, 2, 1, 3))
    put(w, w, -2 * known.price[:, None, None] * (identity(turned.mT) + turned @ turned.mT))
    _, curvature = objective.level_slopes(problem, margins.signal / margins.interference_plus_noise)
    put(t, t, torch.diag_embed(known.scale[:, None] * curvature))
    return local


def _moving(problem: Problem, known: _DualPoint, objective: Objective) -> Tensor:
    """1 for each of a channel's own unknowns that may move, and 0 for the others."""
    beam_size, received_size, slope_size, *_ = _sizes(problem, known)
    is_served = times(problem.own.mT, known.multipliers) > 0
    is_on = is_served if objective.by_group else is_served.any(-1, keepdim=True) & problem.own.any(1)
    counts = known.multipliers.sum(-1, keepdim=True).sign()
    has_budget = objective.has_budget
    beams = is_on.double().repeat_interleave(beam_size // is_on.shape[1], 1)
    streams = counts.expand(-1, received_size + slope_size)
    levels = has_budget * times(known.members.mT, known.multipliers).sign()
    return torch.cat([beams, streams, known.multipliers.sign(), levels, has_budget * counts], -1)


def _surface_hessian(point: _Point, known: _DualPoint) -> tuple[Tensor, Tensor]:
    """The border between a channel's own unknowns and θ, and the diagonal in θ."""
    problem = point.problem
    _, received_size, _, *last_sizes = _sizes(problem, known)
    turning = 1j * point.reflection[:, None, None]
    slope = known.slope.conj()[..., None]
    response = problem.through(point.beams) * turning
    by_feed = (slope * problem.outgoing[:, None]).unflatten(2, (problem.incoming.shape[1], -1)).sum(3)
    crossed = torch.einsum("bgvm,bvmn->bgnm", by_feed * turning, problem.incoming)
    with_beams = as_rows(crossed.conj().resolve_conj())
    with_rest = pad(as_rows(response), (0, 0, received_size, sum(last_sizes)))  # only q's rows are not zero
    return torch.cat([with_beams, with_rest], 1), -(slope * response).sum((1, 2)).imag
