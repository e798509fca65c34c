"""The accelerated step: a Gauss-Newton move of phases and beams that raises all the weakest users alike.

Equations (A1) to (A18) are in `docs/algorithms.md`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.batches import keep
from risbf_torch.engine.problem import BUDGET, Aim, Goal, Point, Problem, Slopes
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps import beams as beam_side
from risbf_torch.engine.steps import surface
from risbf_torch.engine.steps.algebra import diagonal, inverse_root, times
from risbf_torch.engine.steps.balance import Margins, Pools, balance_users, log_margins, pools_of, sum_rate
from risbf_torch.engine.steps.lean_surface import LeanTurnModel, lean_turn_model
from risbf_torch.engine.steps.metric import ForAllBeams, is_lean
from risbf_torch.engine.steps.power import group_powers
from risbf_torch.engine.steps.row import Row
from risbf_torch.engine.steps.sharing import Band, balance_band, band_of, weigh_channels
from risbf_torch.model.metrics import squared, total_power

LEAST_NOISE = 1e-8
"""One over the largest working power that QoS tries: 70 dB above what the users would need one by one."""

LEAST_NOISE_SHARE = 1e-4
"""Once noise is this small a share of what limits the users, more power gains nothing and only ruins the algebra."""

FIRST_SNR = 1e7
"""Under a budget, the weakest user's SNR in the first iterate is at most this. The first step then raises the power,
unless interference limits the users."""

UNSERVED = 1e3
"""Taken from a score for each channel that no power makes feasible, so that it ranks below all that are."""


class Memory(NamedTuple):
    """With its reflection and its shares, all that an `Iterate` is rebuilt from, on any back end.

    The last two are for those who look at it.
    """

    channel: Tensor
    mix: Tensor
    inverse_load: Tensor
    sensitivity: Tensor
    noise: Tensor
    last_turn: Tensor
    last_move: Tensor
    signal: Tensor
    rest: Tensor


class Iterate(NamedTuple):
    """All that one step hands to the next."""

    reflection: Tensor  # [batch, elements]
    shares: Tensor  # [batch, users]: y
    noise: Tensor  # [batch]: one over the working power
    beams: beam_side.Beams
    margins: Margins
    last_turn: Tensor  # [batch, elements]: t
    last_move: Tensor  # [batch, groups, users]: d

    def assessed(self, problem: Problem, aim: Aim) -> tuple[Tensor, Tensor]:
        beams = self.beams
        return assess(problem, (beams.mix.conj() * beams.heard).real.sum(-1), beams.heard, self.noise, aim)

    def point(self) -> Point:
        return Point(self.reflection, self.beams.precoder * self.noise.rsqrt()[..., None, None], self.shares)

    def memory(self) -> Memory:
        beams = self.beams
        fitted = beams.channel, beams.mix, beams.inverse_load, beams.sensitivity
        return Memory(*fitted, self.noise, self.last_turn, self.last_move, self.margins.signal, self.margins.rest)


class Weighting(NamedTuple):
    """How the users and the channels count in one step."""

    pools: Pools
    band: Band
    unmet: Tensor  # [batch]: the log margin that the power has yet to correct


def takes_lean_step(problem: Problem, aim: Aim) -> bool:
    users, groups = problem.own.shape[-2:]
    feeds, _, antennas = problem.incoming.shape[-3:]
    return is_lean(users, groups, antennas, feeds, aim.band)


def first_iterate(problem: Problem, start: Point, aim: Aim, row: Row, before: Tensor | None = None) -> Iterate:
    """From the start's precoder where it has one, and from regularised zero forcing elsewhere.

    `before` is what the users heard of that precoder on an earlier channel. The beams then keep those nulls.
    """
    goal, channel = aim.goal, problem.effective(start.reflection)
    gram = channel @ channel.mH
    users = problem.present.sum(-1)
    weakest = torch.where(problem.present, diagonal(gram), torch.inf).amin(-1)
    noise = torch.full_like(weakest, 1 / BUDGET)
    wanted = problem.target.sqrt() * (1 if start.user_phases is None else start.user_phases)
    heard = (problem.own * wanted[..., None]).to(gram.dtype)
    ridge = users * noise + 1e-5 * weakest
    if goal != Goal.POWER:
        noise = noise.maximum(weakest / FIRST_SNR)
    if start.precoder is not None:
        power = total_power(start.precoder)
        heard = keep(power > 0, channel @ start.precoder, heard)
        ridge = keep(power > 0, 1e-10 * diagonal(gram).sum(-1) / users + TINY, ridge)
        noise = 1 / keep(power > 0, power, BUDGET) if goal == Goal.POWER else noise
    root = inverse_root(gram, ridge[..., None] + 1e-15 * diagonal(gram))
    mix, heard, scale = beam_side.unit_power(gram, (root.mH @ (root @ heard)).mT)
    if before is not None:
        heard = torch.where(problem.own.mT, heard, before.mT * scale)
    pools = pools_of(problem, goal, log_margins(problem, heard, noise))
    shares = pools.filled(problem.present.double() if start.shares is None else start.shares)
    lean = takes_lean_step(problem, aim)
    beams = beam_side.fit_beams(problem, channel, mix, heard, shares, noise, pools.members, row, lean)
    margins = log_margins(problem, beams.heard, noise)
    still = torch.zeros_like(start.reflection.real)
    return Iterate(start.reflection, shares, noise, beams, margins, still, torch.zeros_like(mix))


def resumed_iterate(problem: Problem, end: Point, memory: Memory, aim: Aim) -> Iterate:
    """The iterate at which an earlier loop ended."""
    channel, mix, inverse_load, sensitivity, noise, last_turn, last_move, *_ = memory
    assert end.shares is not None
    gram = channel @ channel.mH
    heard = mix @ gram.mT
    metric = beam_side.metric_of(problem, gram, inverse_load, takes_lean_step(problem, aim))
    beams = beam_side.Beams(channel, gram, mix, heard, sensitivity, inverse_load, metric)
    return Iterate(end.reflection, end.shares, noise, beams, log_margins(problem, heard, noise), last_turn, last_move)


def steer(problem: Problem, now: Iterate, aim: Aim) -> tuple[Iterate, Weighting]:
    """(A4): set the working power to the budget, or take a bounded Newton step toward the power that meets the targets.

    It is held back where interference alone limits the users. Then (A13) and (A14) weigh users and channels.
    """
    level = (now.shares * now.margins.value).sum(-1)
    sensitivity = (now.shares * now.margins.noise_share).sum(-1)
    least = now.noise * LEAST_NOISE_SHARE / sensitivity
    if aim.goal == Goal.POWER:
        wanted = now.noise * (1.5 * (level / (1.5 * sensitivity)).tanh()).exp()
        least = least.clamp_min(LEAST_NOISE)
        noise = torch.maximum(wanted, least)
        left = level.abs() * (wanted > least)
    else:
        noise = least.clamp_min(1 / BUDGET)
        left = torch.zeros_like(level)
    margins = log_margins(problem, now.beams.heard, noise)
    pools = pools_of(problem, aim.goal, margins)
    shares = pools.filled(now.shares) if aim.goal == Goal.RATE else now.shares
    band = weigh_channels(problem, aim, 1 / noise, (shares * margins.noise_share).sum(-1), pools)
    return now._replace(shares=shares, noise=noise, margins=margins), Weighting(pools, band, left)


def advance(problem: Problem, now: Iterate, weighting: Weighting, row: Row, free: Tensor) -> tuple[Iterate, Tensor]:
    """The next iterate, and the gain in the smallest log margin that the model predicts.

    Only the elements where `free` `[batch, elements]` is 1 turn.
    """
    beams, margins, (pools, band, _) = now.beams, now.margins, weighting
    sources = beam_side.margin_sources(beams, margins)
    overlap = sources.overlap(beams.metric)
    carried_move, by_momentum = beam_side.beam_momentum(beams, margins, now.last_move, row)

    phases = surface.Phases(now.reflection, now.last_turn, free, now.shares)
    lean = isinstance(beams.metric, ForAllBeams)
    model: LeanTurnModel | surface.TurnModel
    if lean:
        model = lean_turn_model(problem, phases, beams, sources, row)
    else:
        model = surface.turn_model(problem, phases, beams, sources, overlap, band, row)

    coupling = beam_side.beam_coupling(beams, margins, overlap, row) + model.coupling[..., :-1]
    value = margins.value + by_momentum + model.coupling[..., -1]
    if band.size == 1:
        shares = balance_users(value, coupling, now.shares, row.rho, pools)
        by_others = torch.zeros_like(value)
    else:
        shares, by_others = balance_band(value, coupling, model.solved[..., :-1], now.shares, row.rho, pools, band)
    predicted = margins.value + (times(coupling, shares) + by_others) / 2
    gain = band.mean((shares * predicted).sum(-1) - pools.floor(margins.value))

    turn, turn_heard = model.turn(shares, band)
    reflection = surface.rotate(now.reflection, turn)
    mix, heard, move = beam_side.move_beams(beams, margins, shares, carried_move, turn_heard, row)
    channel = beams.channel + problem.reflected(reflection - now.reflection)  # so rounding shrinks with the step
    beams = beam_side.fit_beams(problem, channel, mix, heard, shares, now.noise, pools.members, row, lean)
    return Iterate(reflection, shares, now.noise, beams, log_margins(problem, beams.heard, now.noise), turn, move), gain


def slopes_at(problem: Problem, now: Iterate, aim: Aim) -> Slopes:
    """The level's slopes as the beams follow, `P a y` of (A5), times what the score gains as the level rises."""
    beams, margins = now.beams, now.margins
    pools = pools_of(problem, aim.goal, margins)
    shares = pools.filled(now.shares)
    sensitivity = (shares * margins.noise_share).sum(-1)
    per_level = pools.gain / math.log(2) if aim.goal == Goal.RATE else torch.ones_like(sensitivity)
    if aim.goal == Goal.POWER:
        per_level = torch.where(now.assessed(problem, aim)[0] < torch.inf, 1 / sensitivity, per_level)
    slope = beam_side.margin_sources(beams, margins).slope(beams.metric, shares)
    size = now.noise.rsqrt()[..., None, None]
    return Slopes(beams.heard.mT * size, slope.mT * (per_level[..., None, None] / size), per_level * sensitivity)


def assess(problem: Problem, by_beam: Tensor, heard: Tensor, noise: Tensor, aim: Aim) -> tuple[Tensor, Tensor]:
    """Each channel's objective, which is an infinite power where none meets the targets; and its band's score.

    `by_beam` is each beam's power. They sum to 1.
    """
    band = Band() if problem.base_weight is None else band_of(aim.band, problem.base_weight)
    if aim.goal != Goal.POWER:
        margins = log_margins(problem, heard, torch.full_like(noise, 1 / BUDGET))
        level = sum_rate(problem, margins.signal / margins.rest) if aim.goal == Goal.RATE else margins.value.amin(-1)
        return level if aim.goal == Goal.RATE else level.exp(), band.mean(level)
    powers, serves = group_powers(squared(heard.mT), problem.own, problem.target)
    power = (powers * by_beam).sum(-1)
    counts = ~serves if problem.base_weight is None else ~serves & (problem.base_weight > 0)
    short = band.repeated(
        band.total(torch.where(counts, log_margins(problem, heard, noise).value.amin(-1) - UNSERVED, 0))
    )
    return torch.where(serves, power, torch.inf), short - (band.mean(torch.where(serves, power, 0)) + TINY).log()
