"""Second tries for the answers of a joint solver that are likely to be poor. Each instance keeps its best.

`docs/algorithms.md` gives the reason for each.
"""

import dataclasses
import functools

import torch
from torch import Tensor

from risbf_torch.call.trial import Trial, challenged, loss_of, redone
from risbf_torch.engine.problem import Job
from risbf_torch.engine.settings import TINY
from risbf_torch.methods.joint import Joint
from risbf_torch.methods.waking import is_asleep
from risbf_torch.model.metrics import total_power
from risbf_torch.objectives import MAX_MIN
from risbf_torch.stages.high_snr import peak_snrs
from risbf_torch.stages.inputs import cleaned
from risbf_torch.stages.results import Outcome
from risbf_torch.utility import least_by_group

FAR_POWER, FAR_BEAMS = 4.0, 0.9
"""A warm start is stale if its power is off by this factor, or if its beams' cosine with the answer's is under this."""

LOUD = 1e4
"""The weakest user's peak SNR from which more streams than antennas are solved for from a lower SNR as well."""

FIRST_SNRS = (1e3, 1e4, 1e5)
RUNG, RUNGS = 100.0, 4
"""Each climb opens at one of the first SNRs. It rises by this factor, at most this many times, and then to the true."""

SPARE_POWERS = (1e2, 1e4, 1e6, 1e8)
"""The budgets at which max-min looks for a feasible point, over the power that the users would need one by one."""


def with_retries(trial: Trial, held: Outcome) -> Outcome:
    """Try again where there is a reason to doubt an answer."""
    recipe, job = trial.route.recipe, trial.job
    if not isinstance(recipe.method, Joint) or recipe.bisection_steps is not None:
        return held
    if recipe.adapts and job.is_warm:
        held = challenged(trial, held, _is_stale(trial, held), _afresh)
    elif recipe.adapts:
        held = _from_lower_snrs(trial, held)
    if recipe.outage is not None and recipe.objective.chooses_groups and job.problem.own.shape[-1] > 1:
        held = _with_one_group(trial, _with_fewer_groups(trial, held))
    if job.power is None:
        held = challenged(trial, held, ~held.scores.feasible, _from_max_min)
    return held


def _is_stale(trial: Trial, held: Outcome) -> Tensor:
    """Whether a warm start was far from its answer, or has left a group off that may be worth serving."""
    start, problem = trial.job.start, trial.job.problem
    assert start is not None
    assert start.precoder is not None
    before, after = start.precoder.to(torch.cdouble), held.scores.precoder.to(torch.cdouble)
    power_before, power_after = total_power(before) + TINY**2, total_power(after) + TINY**2
    cosine = (before.conj() * after).sum(-2).abs().sum(-1) / (power_before * power_after).sqrt()
    is_far = (cosine < FAR_BEAMS) | (power_before > FAR_POWER * power_after) | (power_after > FAR_POWER * power_before)
    if trial.route.recipe.objective.chooses_groups:
        is_far = is_far | (problem.own.any(-2) & ~_served_groups(trial.job, held)).any(-1)
    return is_far | ~held.is_sound


def _afresh(trial: Trial, _: Outcome) -> Outcome:
    """The answer with no warm start."""
    cold = trial.with_job(start=None)
    return _from_lower_snrs(cold, cold.solved())


def _from_lower_snrs(trial: Trial, held: Outcome) -> Outcome:
    """Where the streams outnumber the antennas at a high SNR, climb to it from each of the `FIRST_SNRS`."""
    job = trial.job
    streams, columns = job.problem.own.shape[-2:]
    antennas = job.problem.direct.shape[-1]
    if job.power is None or job.error is not None or streams <= antennas or columns == 1:
        return held
    is_hard = (job.problem.present.sum(-1) > antennas) & (_weakest_snr(job) > LOUD)
    for number, first_snr in enumerate(FIRST_SNRS, 1):
        held = challenged(_reseeded(trial, number), held, is_hard, functools.partial(_climb, first_snr))
    return held


def _climb(first_snr: float, trial: Trial, _: Outcome) -> Outcome:
    """Open under more noise, and take that away in rungs. Each rung starts from the answer of the last."""

    def at(snr: float, trial: Trial) -> Trial:
        excess = (_weakest_snr(trial.job) / snr).clamp_min(1)
        return trial.with_job(noise=trial.job.noise * excess.to(trial.job.noise)[:, None])

    def rung(snr: float, trial: Trial, last: Outcome) -> Outcome:
        return at(snr, trial).with_job(start=last.point).solved()

    reached, found = first_snr, at(first_snr, trial).with_job(start=None).solved()
    for snr in (*(first_snr * RUNG**count for count in range(1, RUNGS)), torch.inf):
        found = redone(trial, found, _weakest_snr(trial.job) > reached, functools.partial(rung, snr))
        reached = snr
    return found


def _weakest_snr(job: Job) -> Tensor:
    return torch.where(job.problem.present, peak_snrs(job), torch.inf).amin(-1)


def _reseeded(trial: Trial, number: int) -> Trial:
    """The trial with other random points."""
    joint = trial.route.recipe.method
    assert isinstance(joint, Joint)
    seed = joint.seed + (number << 52)
    return trial.with_recipe(seed=seed, method=dataclasses.replace(joint, seed=seed))


def _with_fewer_groups(trial: Trial, held: Outcome) -> Outcome:
    """Switch off the group that adds the least, for as long as that gains and leaves two."""
    has_gained = torch.ones_like(held.is_sound)
    for _ in range(trial.job.problem.own.shape[-1] - 2):
        is_worth_trying = has_gained & (_served_groups(trial.job, held).sum(-1) > 2)
        before, held = held, challenged(trial, held, is_worth_trying, _without_least_group)
        has_gained = loss_of(trial, held) < loss_of(trial, before)
    return held


def _without_least_group(trial: Trial, held: Outcome) -> Outcome:
    served = _served_groups(trial.job, held)
    all_but_one = ~torch.eye(served.shape[-1], dtype=torch.bool, device=served.device)
    left = torch.stack([_value_of(trial, held, held.scores.sinr, kept.expand_as(served)) for kept in all_but_one], -1)
    least = torch.where(served & ~_has_floor(trial.job), left, -torch.inf).max(-1)
    kept = served & (all_but_one[least.indices] | (least.values == -torch.inf)[:, None])
    return _serving(trial.with_job(start=held.point), kept).solved()


def _with_one_group(trial: Trial, held: Outcome) -> Outcome:
    """Serve each group alone, where at its peak SNR that could win."""
    has_users, peaks = trial.job.problem.own.any(-2), peak_snrs(trial.job)

    def alone(is_kept: Tensor, trial: Trial, _: Outcome) -> Outcome:
        return _serving(trial.with_job(start=None), is_kept.expand(len(trial.fault), -1)).solved()

    for is_kept in torch.eye(has_users.shape[-1], dtype=torch.bool, device=has_users.device):
        could_win = _value_of(trial, held, peaks, is_kept.expand_as(has_users)) > held.scores.objective
        is_allowed = (has_users & is_kept).any(-1) & ~(_has_floor(trial.job) & ~is_kept).any(-1)
        held = challenged(trial, held, could_win & is_allowed, functools.partial(alone, is_kept))
    return held


def _served_groups(job: Job, held: Outcome) -> Tensor:
    return ~is_asleep(least_by_group(job.problem, held.scores.sinr))


def _has_floor(job: Job) -> Tensor:
    """Whether each group has a floor under some user's SINR."""
    floors = torch.zeros_like(job.noise) if job.least_sinr is None else job.least_sinr
    return (job.problem.own & (floors > 0)[..., None]).any(-2)


def _value_of(trial: Trial, held: Outcome, sinr: Tensor, is_kept: Tensor) -> Tensor:
    """The objective if only these groups had these SINRs. It is minus infinity where it is not defined."""
    problem = trial.job.problem
    sinr = sinr.double() * (problem.own & is_kept[:, None]).any(-1)
    value = trial.route.recipe.objective.value(problem, sinr, held.scores.power.double())
    return torch.where(value.isnan(), -torch.inf, value)


def _serving(trial: Trial, is_kept: Tensor) -> Trial:
    """The trial in which the users of all other groups are absent, unless they have a floor, or nobody is left."""
    problem = trial.job.problem
    own = problem.own & (is_kept | _has_floor(trial.job))[:, None]
    own = torch.where(own.any((-2, -1), keepdim=True), own, problem.own)
    job, _ = cleaned(trial.job._replace(problem=problem._replace(own=own, present=own.any(-1))))
    return trial._replace(job=job)


def _from_max_min(trial: Trial, held: Outcome) -> Outcome:
    """Look for a point that meets the targets by max-min at ever larger budgets, and lower the power from there."""

    def fair(spare: float, trial: Trial, last: Outcome | None) -> Outcome:
        job = trial.job
        peaks = peak_snrs(job._replace(power=torch.ones_like(job.noise[:, 0])))
        one_by_one = torch.where(job.problem.present & (peaks > 0), job.problem.target / peaks, TINY).sum(-1)
        budgeted = trial.with_job(power=spare * one_by_one, start=last and last.point)
        return budgeted.with_recipe(objective=MAX_MIN)._replace(trace=False).solved()

    found = fair(SPARE_POWERS[0], trial, None)
    for spare in SPARE_POWERS[1:]:
        found = redone(trial, found, found.scores.objective < 1, functools.partial(fair, spare))
    is_feasible = found.is_sound & (found.scores.objective >= 1) & ~held.scores.feasible
    warm = trial.with_job(start=found.point)
    return redone(warm, held._replace(steps=found.steps), is_feasible, lambda trial, _: trial.solved())
