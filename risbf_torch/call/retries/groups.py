"""Other choices of the groups to serve, for an objective that may leave some out. Small steps seldom change those."""

import functools

import torch
from torch import Tensor

from risbf_torch.call.retries.climb import is_overloaded, solved_cold
from risbf_torch.call.trial import Find, Trial, challenged, loss_of, mostly
from risbf_torch.engine.problem import Job
from risbf_torch.jobs.high_snr import peak_snrs
from risbf_torch.jobs.inputs import cleaned
from risbf_torch.jobs.results import Outcome
from risbf_torch.methods.waking import is_asleep
from risbf_torch.objectives.built_in import MAX_MIN
from risbf_torch.objectives.utility import least_by_group

AMPLE = 100.0
"""The best group's SINR from which one more group is likely to add more than it takes."""


def _served_groups(job: Job, held: Outcome) -> Tensor:
    """Whether each group is on, `[batch, groups]`."""
    return ~is_asleep(least_by_group(job.problem, held.scores.sinr))


def with_more_groups(trial: Trial, held: Outcome) -> Outcome:
    """Force one more group on by max-min, while there is an antenna for it and that gains.

    A group that pays only once the surface has lined up its users dies in every opening. With none to add, the groups
    that are on still get max-min's climbs.
    """
    job = trial.job
    streams, columns = job.problem.own.shape[-2:]
    antennas = job.problem.direct.shape[-1]
    has_gained = torch.ones_like(held.is_sound)
    for _ in range(min(columns, antennas) - 1):
        is_ample = least_by_group(job.problem, held.scores.sinr).amax(-1) >= AMPLE
        served = _served_groups(job, held)
        has_room = (job.problem.own.any(-2) & ~served).any(-1) & (served.sum(-1) < antennas)
        is_hard = is_overloaded(job, _users_of(job, served)) & (served.sum(-1) > 1) if streams > antennas else False
        is_doubtful = mostly(trial, is_ample & (has_room | is_hard))
        held, has_gained = _tried(trial, held, has_gained & is_doubtful, _with_next_group)
        has_gained = has_gained & has_room
        if not has_gained.any():
            break
    return held


def _with_next_group(trial: Trial, held: Outcome) -> Outcome:
    """Start from max-min for the groups that are on, and for that other which would add most at its peak SNR."""
    job, served = trial.job, _served_groups(trial.job, held)
    sinr = torch.where(_users_of(job, served), held.scores.sinr, peak_snrs(job))
    values = torch.stack([_value_of(trial, held, sinr, served | one) for one in _each_group(job)], -1)
    may_join = job.problem.own.any(-2) & ~served & (served.sum(-1, keepdim=True) < job.problem.direct.shape[-1])
    even = _serving(trial, served | _best_of(values, may_join))._replace(trace=False)
    problem = even.job.problem._replace(target=torch.ones_like(job.problem.target))
    even = even.with_job(problem=problem, limits=None, least_sinr=None, power=held.scores.power)
    fair = solved_cold(even.with_recipe(objective=MAX_MIN))
    return trial.with_job(start=fair.point).solved().after(fair.steps)


def with_fewer_groups(trial: Trial, held: Outcome) -> Outcome:
    """Switch off the group that adds the least, while that gains and leaves two.

    An outage hurts far more through another group's beam than through a user's own, which noise cannot stand for.
    """
    has_gained, peaks = torch.ones_like(held.is_sound), peak_snrs(trial.job)
    for _ in range(trial.job.problem.own.shape[-1] - 2):
        serves_several = _served_groups(trial.job, held).sum(-1) > 2
        could_win = _value_of(trial, held, peaks, _but_least_group(trial, held)) > held.scores.objective
        held, has_gained = _tried(trial, held, has_gained & serves_several & could_win, _without_least_group)
    return held


def _but_least_group(trial: Trial, held: Outcome) -> Tensor:
    job, served = trial.job, _served_groups(trial.job, held)
    values = torch.stack([_value_of(trial, held, held.scores.sinr, served & ~one) for one in _each_group(job)], -1)
    return served & ~_best_of(values, served & ~_has_floor(job))


def _without_least_group(trial: Trial, held: Outcome) -> Outcome:
    return _solved_for(trial.with_job(start=held.point), _but_least_group(trial, held))


def with_one_group(trial: Trial, held: Outcome) -> Outcome:
    """Serve each group alone, where at its peak SNR that could win. Alone, an error does not cap its SINR."""

    def alone(one: Tensor, trial: Trial, _: Outcome) -> Outcome:
        return _solved_for(trial.with_job(start=None), one)

    job, peaks = trial.job, peak_snrs(trial.job)
    for one in _each_group(job):
        could_win = _value_of(trial, held, peaks, one) > held.scores.objective
        is_allowed = _users_of(job, one).any(-1) & ~(_has_floor(job) & ~one).any(-1)
        held = challenged(trial, held, could_win & is_allowed, functools.partial(alone, one))
    return held


def _tried(trial: Trial, held: Outcome, where: Tensor, find: Find) -> tuple[Outcome, Tensor]:
    """The answers once they are `challenged`, and whether each has gained."""
    better = challenged(trial, held, where, find)
    return better, torch.zeros_like(where) if better is held else loss_of(trial, better) < loss_of(trial, held)


def _each_group(job: Job) -> Tensor:
    """A mask `[1, groups]` for each group."""
    return torch.eye(job.problem.own.shape[-1], dtype=torch.bool, device=job.noise.device)[:, None]


def _best_of(values: Tensor, is_allowed: Tensor) -> Tensor:
    """The mask of the allowed group with the highest value. It is empty if none has a value."""
    best, place = torch.where(is_allowed, values, -torch.inf).max(-1, keepdim=True)
    return torch.zeros_like(is_allowed).scatter(-1, place, best > -torch.inf)


def _users_of(job: Job, groups: Tensor) -> Tensor:
    return (job.problem.own & groups[:, None]).any(-1)


def _has_floor(job: Job) -> Tensor:
    """Whether each group has a floor under some user's SINR."""
    floors = torch.zeros_like(job.noise) if job.least_sinr is None else job.least_sinr
    return (job.problem.own & (floors > 0)[..., None]).any(-2)


def _value_of(trial: Trial, held: Outcome, sinr: Tensor, groups: Tensor) -> Tensor:
    """The objective if only these groups had these SINRs; minus infinity where it has no value."""
    sinr = sinr.double() * _users_of(trial.job, groups)
    value = trial.route.recipe.objective.value(trial.job.problem, sinr, held.scores.power.double())
    return torch.where(value.isnan(), -torch.inf, value)


def _solved_for(trial: Trial, groups: Tensor) -> Outcome:
    """The answer that serves only these groups. In its objective the others count, with no signal."""
    found = _serving(trial, groups).solved()
    value = _value_of(trial, found, found.scores.sinr, torch.ones_like(groups))
    return found._replace(scores=found.scores._replace(objective=value.to(found.scores.objective)))


def _serving(trial: Trial, groups: Tensor) -> Trial:
    """The trial in which the other groups' users are absent, unless they have a floor, or nobody would be left."""
    problem = trial.job.problem
    own = problem.own & (groups | _has_floor(trial.job))[:, None]
    own = torch.where(own.flatten(1).any(1)[:, None, None], own, problem.own)
    job, _ = cleaned(trial.job._replace(problem=problem._replace(own=own, present=own.any(-1))))
    return trial._replace(job=job)
