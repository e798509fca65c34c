"""Targets that the least power's search has missed, or met dearly. Max-min has no infeasible region to get lost in."""

import functools

import torch
from torch import Tensor

from risbf_torch.call.trial import Trial, challenged, mostly, redone
from risbf_torch.engine.problem import Job
from risbf_torch.engine.settings import TINY
from risbf_torch.objectives import MAX_MIN, smallest_margin
from risbf_torch.stages.high_snr import peak_snrs
from risbf_torch.stages.results import Outcome

SPARE_POWERS = (1e2, 1e4, 1e6, 1e8)
"""The budgets at which max-min looks for a feasible point, over the power that the users would need one by one."""

GROWING = 1.05
"""The next of them is tried only if the last has raised the smallest SINR by this factor."""

NEAR, NEAR_STARTS = 0.7, 4
"""From this share of the targets on, another local optimum may meet them; and the starts that look for one."""

HOPELESS = 0.2
"""The share of its targets under which an instance with an error is taken to be capped."""


def from_max_min(trial: Trial, held: Outcome) -> Outcome:
    """Where the targets are missed, look for a point that meets them, and lower the power from there."""
    is_missed = ~held.scores.feasible
    if trial.job.error is not None:
        is_missed = is_missed & (smallest_margin(trial.job.problem, held.scores.sinr) > HOPELESS)
    return challenged(trial, held, is_missed, _lowered)


def below_error_cap(trial: Trial, held: Outcome) -> Outcome:
    """Where the error is most of some user's noise, start the least power again from max-min's design.

    Near the error's cap, a design that is a little worse in its SINRs needs many times the power. Max-min is solved
    where the error equals the noise, since its good optima are wider there; and then at the answer's power.
    """

    def from_even_error(trial: Trial, _: Outcome) -> Outcome:
        fair = _fair_at(trial, _break_even(trial.job))
        return trial.with_job(start=fair.point).solved().after(fair.steps)

    def from_fairer(trial: Trial, held: Outcome) -> Outcome:
        fair = _fair_at(trial, held.scores.power)
        is_fairer = fair.is_sound & (fair.scores.objective > 1)
        warm = trial.with_job(start=fair.point)
        return redone(warm, held._replace(steps=fair.steps), is_fairer, lambda trial, _: trial.solved())

    for find in (from_even_error, from_fairer):
        is_limited = held.scores.power > _break_even(trial.job)
        has_hope = smallest_margin(trial.job.problem, held.scores.sinr) > NEAR
        held = challenged(trial, held, mostly(trial, is_limited & has_hope), find)
    return held


def _fair_at(trial: Trial, power: Tensor) -> Outcome:
    return trial._replace(trace=False).with_job(power=power, start=None).with_recipe(objective=MAX_MIN).solved()


def _break_even(job: Job) -> Tensor:
    """The least power at which some user's error equals its noise."""
    assert job.error is not None
    return (job.noise / (job.error + TINY**2)).amin(-1)


def _lowered(trial: Trial, held: Outcome) -> Outcome:
    found = _fairest(trial)
    is_met = found.is_sound & (found.scores.objective >= 1) & ~held.scores.feasible
    warm = trial.with_job(start=found.point)
    return redone(warm, held._replace(steps=found.steps), is_met, lambda trial, _: trial.solved())


def _fairest(trial: Trial) -> Outcome:
    """Max-min at ever larger budgets, until it meets the targets or stops gaining. A near miss gets more starts."""

    def at(spare: float, starts: int, trial: Trial, last: Outcome | None) -> Outcome:
        budgeted = trial.with_job(power=spare * _power_one_by_one(trial.job), start=last and last.point)
        return budgeted.with_recipe(objective=MAX_MIN, starts=starts)._replace(trace=False).solved()

    found = at(SPARE_POWERS[0], 1, trial, None)
    before = torch.zeros_like(found.scores.objective)
    for spare in SPARE_POWERS[1:]:
        margin = found.scores.objective
        found = redone(trial, found, (margin < 1) & (margin > GROWING * before), functools.partial(at, spare, 1))
        before = margin
    is_near = (found.scores.objective < 1) & (found.scores.objective > NEAR)
    return redone(trial, found, is_near, functools.partial(at, SPARE_POWERS[1], NEAR_STARTS))


def _power_one_by_one(job: Job) -> Tensor:
    gains = peak_snrs(job._replace(power=torch.ones_like(job.noise[:, 0])))
    return torch.where(job.problem.present & (gains > 0), job.problem.target / gains, TINY).sum(-1)
