"""One budget for a band's sum rate, by iterative water-filling (Yu, Rhee, Boyd and Cioffi, 2004).

A round solves at some powers, and then shares them anew.
"""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.problem import Job
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.algebra import times
from risbf_torch.engine.steps.control import StepControl
from risbf_torch.engine.steps.scaling import Scored
from risbf_torch.engine.steps.sharing import Band
from risbf_torch.gradients.attach import GradientRule
from risbf_torch.jobs.results import Outcome
from risbf_torch.model.metrics import signal_and_interference, total_power
from risbf_torch.objectives.base import Objective
from risbf_torch.objectives.built_in import SUM_RATE
from risbf_torch.rounds.estimates import with_error_as_noise, without_error
from risbf_torch.rounds.loop import Round, Rounds, SolvePlain, band_loss
from risbf_torch.support.batches import choose, keep

MOST_ROUNDS = 40

CONTROL = StepControl(growth=1.0, shrinkage=0.5, shortest=0.0, longest=1.0)
"""The step is halved after a round that loses."""

DRY = 1e-9
"""The least part of the mean power that a channel keeps. It then still has beams, which show what more gains."""


class _Parts(NamedTuple):
    """Each channel's power over its band's mean budget."""

    present: Tensor
    following: Tensor
    length: Tensor  # the share of the way to the water-filling that the next round goes


@dataclasses.dataclass
class WaterFilling(Rounds):
    """The rounds for `shared_power`. A channel with a fault neither gives power nor takes any."""

    band: int
    tolerance: float
    objective, limit = SUM_RATE, MOST_ROUNDS
    stops = takes_error = True

    def first(self, job: Job, fault: Tensor, solve: SolvePlain) -> Round:
        """At even powers, or at a warm start's."""
        parts = torch.ones_like(fault, dtype=torch.double)
        if job.start is not None and job.start.precoder is not None:
            parts = total_power(job.start.precoder).double() + TINY**2
        parts = self._as_parts(parts, fault == 0)
        outcome = solve(self._plain(job, parts, fault), SUM_RATE, fault, False)
        if (outcome.fault != fault).any():  # only now is it known that some channel has no path
            parts = self._as_parts(parts, outcome.fault == 0)
            outcome = solve(self._plain(job, parts, outcome.fault), SUM_RATE, outcome.fault, False)
        return self._judged(job, outcome, parts, None)

    def reduce(self, job: Job, last: Round, index: int) -> tuple[Job, Objective]:
        shared = self._plain(job, last.memory.following, last.outcome.fault)
        return shared._replace(start=last.outcome.point), SUM_RATE

    def update(self, job: Job, last: Round, outcome: Outcome, index: int) -> Round:
        """A round that broke down ends its band, which keeps its best round."""
        is_whole = Band(self.band).all(outcome.fault == last.outcome.fault)
        now = self._judged(job, outcome, last.memory.following, last)
        return choose(is_whole, now, last._replace(is_settled=~is_whole))

    def scores(self, job: Job, best: Round) -> Scored:
        return best.outcome.scores

    def as_shared(self, job: Job, outcome: Outcome) -> Job:
        """The job in which each channel's budget is its part in the answer."""
        return self._at(job, outcome.memory.present, outcome.fault)

    def with_gradients(self, rule: GradientRule, job: Job, outcome: Outcome, band: int) -> Scored:
        """The job is `as_shared`. The band's mean rate has no slope in the parts, so they can count as constants."""
        job = job if job.error is None else without_error(job, SUM_RATE, outcome, None)
        return super().with_gradients(rule, job, outcome, band)

    def _mean(self, values: Tensor, counts: Tensor) -> Tensor:
        band = Band(self.band)
        return band.repeated(band.total(keep(counts, values, 0)) / band.total(counts).clamp_min(1))

    def _as_parts(self, powers: Tensor, counts: Tensor) -> Tensor:
        parts = (powers / (self._mean(powers, counts) + TINY**4)).clamp_min(DRY)
        return keep(counts, parts / self._mean(parts, counts), 1)

    def _at(self, job: Job, parts: Tensor, fault: Tensor) -> Job:
        return job._replace(power=keep(fault == 0, parts * self._mean(job.budget.double(), fault == 0), 1))

    def _plain(self, job: Job, parts: Tensor, fault: Tensor) -> Job:
        """Each channel spends all of its part, so an error is a known noise."""
        job = self._at(job, parts, fault)
        return job if job.error is None else with_error_as_noise(job, job.error, job.most_power)

    def _judged(self, job: Job, outcome: Outcome, parts: Tensor, last: Round | None) -> Round:
        """Near its power, a channel's rate is taken as `weight · log(floor + part)`, plus a constant."""
        value, counts = outcome.scores.objective.double(), outcome.fault == 0
        loss = band_loss(SUM_RATE, value, outcome, self.band)
        slope, bend = _slopes(job, outcome)
        counts = counts & (slope > 0)
        weight, floor = keep(counts, slope.square() / bend, 0), keep(counts, parts * (slope / bend - 1), 0)
        by_band = (x.view(-1, self.band) for x in (weight, floor, keep(counts, parts, 0)))
        filled = water_filled(*by_band).flatten()

        gain = self._mean(weight * ((floor + filled) / (floor + parts)).clamp_min(TINY).log(), counts) / math.log(2)
        length = torch.ones_like(parts)
        if last is not None:
            length = CONTROL.after(last.memory.length, False, loss > last.loss)
        following = self._as_parts(parts.lerp(filled, length), outcome.fault == 0)
        is_settled = ~(length * gain > self.tolerance * self._mean(value, counts))
        return Round(outcome, _Parts(parts, following, length), is_settled, value, loss)


def _slopes(job: Job, outcome: Outcome) -> tuple[Tensor, Tensor]:
    """The first derivative of each channel's rate in a factor on its power, and minus the second, in nats.

    The beams keep their directions, and a group's users count by their multipliers.
    """
    system, problem = job.system().double(), job.problem
    precoder, reflection = (x.to(torch.cdouble) for x in (outcome.scores.precoder, outcome.scores.reflection))
    reception = system.reception(precoder, reflection)
    received = reception._replace(white=None).through(system.best_combiners(reception))
    signal, interference = signal_and_interference(received, problem.own)
    if reception.white is not None:  # an error grows with the power, as interference does
        interference = interference + reception.white - 1
    interference_plus_noise = interference + 1

    multipliers, own = outcome.multipliers_or_even(problem.present) + TINY, problem.own.double()
    weight = problem.target * problem.present * multipliers / (times(own, times(own.mT, multipliers)) + TINY**2)
    slopes = weight * signal / ((interference_plus_noise + signal) * interference_plus_noise)
    return slopes.sum(-1), (
        slopes * ((interference + signal) / (interference_plus_noise + signal) + interference / interference_plus_noise)
    ).sum(-1)


def water_filled(weight: Tensor, floor: Tensor, powers: Tensor) -> Tensor:
    """Share the sum of the `powers` `[bands, band]` so that `Σ weight · log(floor + power)` is the largest."""
    order = torch.where(weight > 0, floor / weight, torch.inf).argsort(dim=-1, stable=True)
    water = powers.sum(-1, keepdim=True) + floor.gather(-1, order).cumsum(-1)
    water_level = (water / (weight.gather(-1, order).cumsum(-1) + TINY**4)).amin(-1, keepdim=True)
    return (weight * water_level - floor).clamp_min(0)
