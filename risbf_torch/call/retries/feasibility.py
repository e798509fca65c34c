"""Targets or floors that a search has missed, or met at a high power. Max-min has no infeasible region."""

import dataclasses
import functools

import torch
from torch import Tensor

from risbf_torch.call.retries.climb import solved_cold
from risbf_torch.call.trial import Trial, challenged, loss_of, mostly, redone
from risbf_torch.engine.problem import Job
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.sharing import Band
from risbf_torch.jobs.arguments import with_schedule
from risbf_torch.jobs.high_snr import peak_snrs
from risbf_torch.jobs.results import Outcome
from risbf_torch.jobs.scoring import Outage, score
from risbf_torch.methods.joint import Joint
from risbf_torch.model.metrics import total_power
from risbf_torch.model.solution import Status
from risbf_torch.model.surface import Ideal, nearest_choice
from risbf_torch.objectives.base import LEAST_GAIN, smallest_margin
from risbf_torch.objectives.built_in import MAX_MIN
from risbf_torch.objectives.utility import Utility
from risbf_torch.rounds.targets import OFF
from risbf_torch.schedules.openings import opening_table
from risbf_torch.support.batches import choose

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


def over_floors(trial: Trial, held: Outcome) -> Outcome:
    """Where a utility's floors are missed, look for a point that meets them, and climb from there."""

    def from_fairest(trial: Trial, held: Outcome) -> Outcome:
        floors = trial.job.least_sinr
        assert floors is not None
        weights = floors.maximum(OFF * floors.amax(-1, keepdim=True))
        fair = _max_min(trial.with_job(problem=trial.job.problem._replace(target=weights), least_sinr=None))
        return _if_met(trial, held, _with_more_starts(fair, solved_cold(fair)))

    return challenged(trial, held, ~held.scores.feasible & trial.job.floors.any(-1), from_fairest)


def or_as_started(trial: Trial, held: Outcome) -> Outcome:
    """The answer, or the warm start where that is clearly better. On their way, prices may lead away from it."""
    job, recipe, band = trial.job, trial.route.recipe, Band(trial.route.band)
    reflection, precoder = job.warm_start
    surface = job.surface or Ideal(recipe.phase_bits)
    reflection = nearest_choice(surface, surface.reflection(surface.resume(band.repeated(reflection[:: band.size]))))
    if isinstance(recipe.objective, Utility):  # which need not spend its budget
        spent = job.system().spent(precoder, reflection if job.reflection is None else job.reflection).total
        job = job._replace(power=job.most_power.minimum(spent.to(job.most_power)))
    scores = score(
        job, recipe.objective, reflection, precoder, None if recipe.outage is None else Outage(recipe.outage)
    )
    status = torch.where(scores.feasible, int(Status.ITERATION_LIMIT), int(Status.INFEASIBLE)).maximum(held.fault)
    started = held._replace(scores=scores, status=status)
    wins = loss_of(trial, started) < loss_of(trial, held) - LEAST_GAIN
    is_silent = (total_power(precoder) == 0) & (held.fault == 0)  # which a utility scores as 0
    return choose(wins & band.repeated(band.total(is_silent) == 0), started, held)


def below_error_cap(trial: Trial, held: Outcome) -> Outcome:
    """Where the error is most of some user's noise, start the least power again from max-min's design.

    Near the error's cap, a design that is a little worse in its SINRs needs many times the power. Max-min is solved
    where the error equals the noise, since its good optima are wider there; and then at the answer's power.
    """

    def from_even_error(trial: Trial, _: Outcome) -> Outcome:
        fair = _max_min(trial.with_job(power=_break_even(trial.job))).solved()
        return trial.with_job(start=fair.point).solved().after(fair.steps)

    def from_fairer(trial: Trial, held: Outcome) -> Outcome:
        return _if_met(trial, held, _max_min(trial.with_job(power=held.scores.power)).solved())

    for find in (from_even_error, from_fairer):
        is_limited = held.scores.power > _break_even(trial.job)
        has_hope = smallest_margin(trial.job.problem, held.scores.sinr) > NEAR
        held = challenged(trial, held, mostly(trial, is_limited & has_hope), find)
    return held


def _max_min(trial: Trial) -> Trial:
    """The trial that `JointMMF` would make of a job with a budget. So it finds whatever that would."""
    method = trial.route.recipe.method
    assert isinstance(method, Joint)
    method = dataclasses.replace(method, openings=MAX_MIN.openings) if trial.route.recipe.adapts else method
    job = with_schedule(trial.job._replace(start=None), opening_table("APSA"))
    return trial._replace(job=job, trace=False).with_recipe(objective=MAX_MIN, method=method)


def _break_even(job: Job) -> Tensor:
    """The least power at which some user's error equals its noise."""
    assert job.error is not None
    return (job.noise / (job.error + TINY**2)).amin(-1)


def _lowered(trial: Trial, held: Outcome) -> Outcome:
    found = _fairest(trial)
    return _if_met(trial, held, found, ~held.scores.feasible)


def _if_met(trial: Trial, held: Outcome, fair: Outcome, where: Tensor | bool = True) -> Outcome:
    """The answer from max-min's design, where that meets the targets."""

    def solved(trial: Trial, _: Outcome) -> Outcome:
        return trial.solved() if trial.job.limits is None else or_as_started(trial, trial.solved())

    is_met = fair.is_sound & (fair.scores.objective >= 1) & where
    return redone(trial.with_job(start=fair.point), held._replace(steps=fair.steps), is_met, solved)


def _fairest(trial: Trial) -> Outcome:
    """Max-min at ever larger budgets, until it meets the targets or stops gaining. Limits are a budget of their own."""

    def at(spare: float, trial: Trial) -> Trial:
        return _max_min(trial.with_job(power=spare * _power_one_by_one(trial.job)))

    def carried_on(spare: float, trial: Trial, last: Outcome) -> Outcome:
        return at(spare, trial).with_job(start=last.point).solved()

    found = at(SPARE_POWERS[0], trial).with_recipe(starts=1).solved()
    before = torch.zeros_like(found.scores.objective)
    for spare in SPARE_POWERS[1:]:
        margin = found.scores.objective
        found = redone(trial, found, (margin < 1) & (margin > GROWING * before), functools.partial(carried_on, spare))
        before = margin
    if trial.job.limits is None:
        return _with_more_starts(at(SPARE_POWERS[1], trial), found)
    fair = at(SPARE_POWERS[-1], trial)
    found = challenged(fair, found, found.scores.objective < 1, lambda trial, _: solved_cold(trial))
    return _with_more_starts(fair, found)


def _with_more_starts(fair: Trial, found: Outcome) -> Outcome:
    """Max-min's answer, or a better one where it has nearly met the targets."""

    def with_more(trial: Trial, last: Outcome) -> Outcome:
        return trial.with_job(start=last.point).with_recipe(starts=NEAR_STARTS).solved()

    return redone(fair, found, (found.scores.objective < 1) & (found.scores.objective > NEAR), with_more)


def _power_one_by_one(job: Job) -> Tensor:
    gains = peak_snrs(job._replace(power=torch.ones_like(job.noise[:, 0]), limits=None))
    return torch.where(job.problem.present & (gains > 0), job.problem.target / gains, TINY).sum(-1)
