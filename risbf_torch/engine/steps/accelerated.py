"""The accelerated step: a Gauss-Newton move of phases, combiners and beams that raises the weakest users alike.

Equations (A1) to (A23) are in `docs/algorithms.md`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.problem import BUDGET, Aim, Goal, Point, Problem, Slopes
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps import beams as beam_side
from risbf_torch.engine.steps.algebra import diagonal, inverse_root, times
from risbf_torch.engine.steps.balance import Pools, balance_users, log_margins, pools_of
from risbf_torch.engine.steps.combiners import element_count
from risbf_torch.engine.steps.iterate import Iterate, Memory
from risbf_torch.engine.steps.metric import ForAllBeams, is_lean
from risbf_torch.engine.steps.prices import Gap, price_gap
from risbf_torch.engine.steps.row import Row
from risbf_torch.engine.steps.sharing import Band, balance_band, weigh_channels
from risbf_torch.engine.steps.turning import turned, turning_of
from risbf_torch.engine.steps.view import LEAST_ROOM, view_at, view_of
from risbf_torch.model.metrics import total_power
from risbf_torch.support.batches import keep

LEAST_INVERSE_POWER = 1e-8
"""One over the largest working power that QoS tries: 70 dB above what the users would need one by one."""

LEAST_NOISE_SHARE = 1e-4
"""Once noise is this small a share of what limits the users, more power gains nothing and only ruins the algebra."""

FIRST_SNR = 1e7
"""Under a budget, the weakest user's SNR in the first iterate is at most this. The first step then raises the power,
unless interference limits the users."""


class Weighting(NamedTuple):
    """How the users and the channels count in one step."""

    goal: Goal
    pools: Pools
    band: Band
    unmet: Tensor  # [batch]: the log margin that the power has yet to correct


def takes_lean_step(problem: Problem, aim: Aim) -> bool:
    users, groups = problem.own.shape[-2:]
    feeds, _, antennas = problem.incoming.shape[-3:]
    return is_lean(users, groups, antennas, feeds, aim.band) and not problem.model.calls_surface


def first_iterate(problem: Problem, start: Point, aim: Aim, row: Row, before: Tensor | None = None) -> Iterate:
    """From the start's precoder where it has one, and from regularised zero forcing elsewhere.

    `before` is what the users received of that precoder on an earlier channel. The beams then keep those nulls.
    """
    goal, view = aim.goal, view_at(problem, aim.goal, start)
    channel = view.channel
    gram = channel @ channel.mH
    users = problem.present.sum(-1)
    weakest = torch.where(problem.present, diagonal(gram), torch.inf).amin(-1)
    inverse_power = torch.full_like(weakest, 1 / BUDGET)
    wanted = problem.target.sqrt() * (1 if start.user_phases is None else start.user_phases)
    received = (problem.own * wanted[..., None]).to(gram.dtype)
    ridge = users * inverse_power + 1e-5 * weakest
    if goal != Goal.POWER:
        inverse_power = inverse_power.maximum(weakest / FIRST_SNR)
    if start.precoder is not None:
        given = view.beams(start.precoder)
        power = total_power(given)
        received = keep(power > 0, channel @ given, received)
        ridge = keep(power > 0, 1e-10 * diagonal(gram).sum(-1) / users + TINY, ridge)
        inverse_power = 1 / keep(power > 0, power, BUDGET) if goal == Goal.POWER else inverse_power
    root = inverse_root(gram, ridge[..., None] + 1e-15 * diagonal(gram))
    mix, received, scale = beam_side.unit_power(gram, (root.mH @ (root @ received)).mT)
    if before is not None:
        received = torch.where(problem.own.mT, received, before.mT * scale)
    pools = pools_of(problem, goal, log_margins(problem, received, inverse_power))
    multipliers = pools.filled(problem.present.double() if start.multipliers is None else start.multipliers)
    lean = takes_lean_step(problem, aim)
    beams = beam_side.fit_beams(problem, channel, mix, received, multipliers, inverse_power, pools.members, row, lean)
    margins = log_margins(problem, beams.received, inverse_power)
    still = start.reflection.real.new_zeros(len(inverse_power), start.reflection.shape[-1] + element_count(problem))
    return Iterate(start.reflection, view, multipliers, inverse_power, beams, margins, still, torch.zeros_like(mix))


def resumed_iterate(problem: Problem, end: Point, memory: Memory, aim: Aim) -> Iterate:
    """The iterate at which an earlier loop ended."""
    rows, mix, inverse_load, sensitivity, inverse_power, last_turn, last_move, *_ = memory
    assert end.multipliers is not None
    view = view_of(problem, aim.goal, end.reflection, rows, end.combiners, end.prices)
    channel = view.channel
    gram = channel @ channel.mH
    received = mix @ gram.mT
    metric = beam_side.metric_of(problem, gram, inverse_load, takes_lean_step(problem, aim))
    beams = beam_side.Beams(channel, gram, mix, received, sensitivity, inverse_load, metric)
    return Iterate(
        end.reflection,
        view,
        end.multipliers,
        inverse_power,
        beams,
        log_margins(problem, received, inverse_power),
        last_turn,
        last_move,
    )


def steer(problem: Problem, now: Iterate, aim: Aim) -> tuple[Iterate, Weighting]:
    """(A4): set the working power to the budget, or take a bounded Newton step toward the power that meets the targets.

    It is held back where interference alone limits the users. Then (A13) and (A14) weigh users and channels.
    """
    level = (now.multipliers * now.margins.value).sum(-1)
    sensitivity = (now.multipliers * now.margins.noise_share).sum(-1)
    least = now.inverse_power * LEAST_NOISE_SHARE / sensitivity
    if aim.goal == Goal.POWER:
        wanted = now.inverse_power * (1.5 * (level / (1.5 * sensitivity)).tanh()).exp()
        least = least.clamp_min(LEAST_INVERSE_POWER)
        inverse_power = torch.maximum(wanted, least)
        left = level.abs() * (wanted > least)
    else:
        inverse_power = least.clamp_min(1 / BUDGET)
        left = torch.zeros_like(level)
    margins = log_margins(problem, now.beams.received, inverse_power)
    pools = pools_of(problem, aim.goal, margins)
    multipliers = pools.filled(now.multipliers) if aim.goal == Goal.RATE else now.multipliers
    band = weigh_channels(problem, aim, 1 / inverse_power, (multipliers * margins.noise_share).sum(-1), pools)
    return now._replace(multipliers=multipliers, inverse_power=inverse_power, margins=margins), Weighting(
        aim.goal, pools, band, left
    )


def advance(problem: Problem, now: Iterate, weighting: Weighting, row: Row, free: Tensor) -> tuple[Iterate, Tensor]:
    """The next iterate, and the gain in the smallest log margin that the model predicts.

    Only the elements where `free` `[batch, elements]` is 1 turn.
    """
    beams, margins, (goal, pools, band, _) = now.beams, now.margins, weighting
    sources = beam_side.margin_sources(beams, margins)
    overlap = sources.overlap(beams.metric)
    carried_move, by_momentum = beam_side.beam_momentum(beams, margins, now.last_move, row)
    model = turning_of(problem, now, free, sources, overlap, band, row)

    coupling = beam_side.beam_coupling(beams, margins, overlap, row) + model.coupling[..., :-1]
    value = margins.value + by_momentum + model.coupling[..., -1]
    if band.size == 1:
        multipliers = balance_users(value, coupling, now.multipliers, row.rho, pools)
        by_others = torch.zeros_like(value)
    else:
        multipliers, by_others = balance_band(
            value, coupling, model.shared.solved[..., :-1], now.multipliers, row.rho, pools, band
        )
    predicted = margins.value + (times(coupling, multipliers) + by_others) / 2
    gain = band.mean((multipliers * predicted).sum(-1) - pools.floor(margins.value))

    turn, turn_received = model.turn(multipliers, band)
    setting, view = turned(problem, goal, now, turn)
    mix, received, move = beam_side.move_beams(beams, margins, multipliers, carried_move, turn_received, row)
    inverse_power = now.inverse_power
    if view.drawn is not None and goal == Goal.POWER:  # the beams make room for the surface's own noise
        inverse_power = inverse_power / (
            1 - inverse_power * (view.idle_cost(problem) - now.view.idle_cost(problem))
        ).clamp_min(LEAST_ROOM)
    moved = Iterate(
        setting, view, multipliers, inverse_power, beams._replace(mix=mix, received=received), margins, turn, move
    )
    return _fitted(problem, moved, pools, row), gain


def gap_at(problem: Problem, now: Iterate, goal: Goal, headroom: float) -> Gap:
    """How far the prices are off. The least power stays a `headroom` inside its limits."""
    assert now.view.prices is not None
    cost = 1 / now.inverse_power[:, None] if goal == Goal.POWER else BUDGET
    powers = now.view.powers(problem, now.precoder).sum(-1) * cost + now.view.idle(problem)
    return price_gap(problem.model, goal, now.view.prices, powers, headroom)


def repriced(problem: Problem, now: Iterate, weighting: Weighting, gap: Gap, step: Tensor, row: Row) -> Iterate:
    """The iterate once each price has closed this share of its gap."""
    assert now.view.prices is not None
    prices = gap.closed(now.view.prices, step)
    view = view_of(problem, weighting.goal, now.setting, now.view.rows, now.view.combiners, prices)
    return _fitted(problem, now._replace(view=view), weighting.pools, row)


def _fitted(problem: Problem, now: Iterate, pools: Pools, row: Row) -> Iterate:
    """(A12): fit the beams to a view that has changed, so that the users receive what they should."""
    mix, received, lean = now.beams.mix, now.beams.received, isinstance(now.beams.metric, ForAllBeams)
    beams = beam_side.fit_beams(
        problem, now.view.channel, mix, received, now.multipliers, now.inverse_power, pools.members, row, lean
    )
    return now._replace(beams=beams, margins=log_margins(problem, beams.received, now.inverse_power))


def slopes_at(problem: Problem, now: Iterate, aim: Aim) -> Slopes:
    """The level's slopes as the beams follow, `P a y` of (A5), times what the score gains as the level rises."""
    beams, margins = now.beams, now.margins
    pools = pools_of(problem, aim.goal, margins)
    multipliers = pools.filled(now.multipliers)
    sensitivity = (multipliers * margins.noise_share).sum(-1)
    per_level = pools.gain / math.log(2) if aim.goal == Goal.RATE else torch.ones_like(sensitivity)
    if aim.goal == Goal.POWER:
        per_level = torch.where(now.assessed(problem, aim)[0] < torch.inf, 1 / sensitivity, per_level)
    slope = beam_side.margin_sources(beams, margins).slope(beams.metric, multipliers)
    size = now.inverse_power.rsqrt()[..., None, None]
    return Slopes(beams.received.mT * size, slope.mT * (per_level[..., None, None] / size), per_level * sensitivity)
