"""What one accelerated step hands to the next, and how good that is."""

from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.problem import BUDGET, Aim, Goal, Point, Problem
from risbf_torch.engine.settings import TINY, UNSERVED
from risbf_torch.engine.steps.algebra import times
from risbf_torch.engine.steps.balance import Margins, log_margins, sum_rate
from risbf_torch.engine.steps.beams import Beams
from risbf_torch.engine.steps.power import group_powers
from risbf_torch.engine.steps.sharing import Band, band_of
from risbf_torch.engine.steps.view import View
from risbf_torch.model.metrics import squared


class Memory(NamedTuple):
    """With its `Point`, all that an `Iterate` is rebuilt from, on any back end.

    The last two are for those who look at it.
    """

    rows: Tensor
    mix: Tensor
    inverse_load: Tensor
    sensitivity: Tensor
    inverse_power: Tensor
    last_turn: Tensor
    last_move: Tensor
    signal: Tensor
    interference_plus_noise: Tensor


class Iterate(NamedTuple):
    setting: Tensor  # of the surface
    view: View
    multipliers: Tensor  # [batch, users]: y
    inverse_power: Tensor  # [batch]: one over the working power, or over its cost where there are prices
    beams: Beams
    margins: Margins
    last_turn: Tensor  # [batch, elements]: t, and last that of any combiners
    last_move: Tensor  # [batch, groups, users]: d

    @property
    def precoder(self) -> Tensor:
        """At a cost of 1."""
        return self.view.precoder(self.beams.precoder)

    def assessed(self, problem: Problem, aim: Aim, keeps_limits: bool = True) -> tuple[Tensor, Tensor]:
        """See `assess`. Unless it `keeps_limits`, the weighted budget stands for them."""
        beams, view = self.beams, self.view
        if view.shaping is None:
            powers = (beams.mix.conj() * beams.received).real.sum(-1)[:, None]
        else:
            powers = view.powers(problem, self.precoder)
        judged = problem if keeps_limits else problem._replace(model=problem.model._replace(limits=None))
        return assess(judged, powers, beams.received, self.inverse_power, aim, view.idle(problem))

    def point(self) -> Point:
        precoder = self.precoder * self.inverse_power.rsqrt()[..., None, None]
        return Point(self.setting, precoder, self.multipliers, None, self.view.prices, self.view.combiners)

    def memory(self) -> Memory:
        beams = self.beams
        fitted = self.view.rows, beams.mix, beams.inverse_load, beams.sensitivity
        return Memory(
            *fitted,
            self.inverse_power,
            self.last_turn,
            self.last_move,
            self.margins.signal,
            self.margins.interference_plus_noise,
        )


def assess(
    problem: Problem, powers: Tensor, received: Tensor, inverse_power: Tensor, aim: Aim, idle: Tensor | float = 0.0
) -> tuple[Tensor, Tensor]:
    """Each channel's objective, which is an infinite power where none meets the targets; and its band's score.

    The sources send the `powers` `[batch, sources, groups]` of the beams that are `received`, and `idle` besides.
    Under a budget those are scaled into any limits.
    """
    limits = problem.model.limits
    band = Band() if problem.base_weight is None else band_of(aim.band, problem.base_weight)
    if aim.goal != Goal.POWER:
        inverse_power = torch.full_like(inverse_power, 1 / BUDGET)
        if limits is not None:
            sent = BUDGET * powers.sum(-1) + idle
            inverse_power = inverse_power * limits.fullest(sent).maximum(sent.sum(-1) / BUDGET)
        margins = log_margins(problem, received, inverse_power)
        level = (
            sum_rate(problem, margins.signal / margins.interference_plus_noise)
            if aim.goal == Goal.RATE
            else margins.value.amin(-1)
        )
        return level if aim.goal == Goal.RATE else level.exp(), band.mean(level)
    factors, serves = group_powers(squared(received.mT), problem.own, problem.target)
    sent = times(powers, factors) + idle
    power, level = sent.sum(-1), log_margins(problem, received, inverse_power).value.amin(-1)
    if limits is not None:
        fullest = limits.fullest(sent)
        level, serves = torch.where(serves, -fullest.log(), level), serves & (fullest <= 1)
    counts = ~serves if problem.base_weight is None else ~serves & (problem.base_weight > 0)
    short = band.repeated(band.total(torch.where(counts, level - UNSERVED, 0)))
    return torch.where(serves, power, torch.inf), short - (band.mean(torch.where(serves, power, 0)) + TINY).log()
