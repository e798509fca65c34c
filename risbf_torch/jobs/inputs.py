"""From a chunk of a job to what a method takes, with nothing in it that could harm another instance.

A *fault* is the `Status` that says why an instance cannot be solved, or 0.
"""

import math

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from risbf_torch.engine import loops
from risbf_torch.engine.backends import Backend
from risbf_torch.engine.phases import random_phases, round_phases, unit_modulus
from risbf_torch.engine.problem import Job, Point, Problem
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.starts import cold_start, setting_of
from risbf_torch.jobs.high_snr import under_outer_ceiling
from risbf_torch.jobs.models import best_combiners, fitted_prices, normalised
from risbf_torch.model.metrics import has_fast_products, without_absent
from risbf_torch.model.solution import Status
from risbf_torch.support.batches import finite, keep, known_finite, known_true
from risbf_torch.support.derivatives import guarded
from risbf_torch.support.transforms import in_numpy


def on_grid(job: Job, bits: int | None) -> Job:
    """Round the phases of a fixed reflection, which keeps its amplitudes."""
    if job.reflection is None or bits is None:
        return job
    return job._replace(reflection=job.reflection.abs() * round_phases(job.reflection, bits))


def cleaned(job: Job) -> tuple[Job, Tensor]:
    """Zero the links of absent users and of instances with bad input. Returns the job, and each instance's fault.

    From here on, an instance whose gradient is not finite passes back none.
    """
    if _known_good(job):
        fault = torch.zeros(len(job.noise), dtype=torch.long, device=job.noise.device)
    else:
        nobody = ~job.problem.present.any(-1)
        job = job if known_true(job.problem.present) else _without_absent(job, nobody)
        is_good = _has_good_input(job)
        job = job if known_true(is_good) else _without_bad(job, is_good)
        fault = torch.where(nobody, int(Status.NO_USER), ~is_good * int(Status.NON_FINITE))
    return tree_map_only(Tensor, guarded, job) if job.needs_derivatives() else job, fault


def _known_good(job: Job) -> bool:
    """Whether nothing needs cleaning. This is the usual case, so on the CPU it is found with few operators."""
    arrays, positive = _numbers(job)
    if not (known_true(job.problem.present) and known_finite(*arrays)):
        return False
    if job.error is not None and job.error.min() < 0:
        return False
    return all(values.min() > 0 and values.max() < math.inf for values in (in_numpy(x.double()) for x in positive))


def _numbers(job: Job) -> tuple[list[Tensor], list[Tensor]]:
    """A job's numbers that must only be finite, and those that must also be positive."""
    given = job.problem
    arrays = *given[:3], job.reflection, job.error, *(job.start or ()), *(job.columns or {}).values()
    arrays = *arrays, job.least_sinr, *(job.limits or ())[:3]
    if job.data:  # which may be infinite, but not NaN
        arrays = *arrays, *(torch.where(values.isnan(), torch.nan, 0.0) for values in job.data.values())
    return [x for x in arrays if x is not None], [x for x in (given.target, job.noise, job.power) if x is not None]


def _without_absent(job: Job, nobody: Tensor) -> Job:
    given = job.problem
    direct, incoming, outgoing = without_absent(given.direct, given.incoming, given.outgoing, _users_present(job))
    own = given.own.clone()
    own[:, 0, 0] |= nobody  # a stand-in
    return job._replace(
        problem=Problem(direct, incoming, outgoing, torch.where(given.present, given.target, 1), own, own.any(-1)),
        noise=torch.where(given.present, job.noise, 1),
        error=None if job.error is None else torch.where(given.present, job.error, 0),
        least_sinr=None if job.least_sinr is None else torch.where(given.present, job.least_sinr, 0),
    )


def _users_present(job: Job) -> Tensor:
    """`[batch, users]`, where `present` is for each stream."""
    users = job.problem.direct.shape[-2] // job.user_antennas
    return job.problem.present.unflatten(-1, (users, -1))[..., 0]


def _has_good_input(job: Job) -> Tensor:
    """Whether all of an instance's numbers are finite, and positive where they must be."""
    arrays, positive = _numbers(job)
    is_good = finite(*arrays, *positive)
    for values in positive:
        is_good = is_good & ((values.amin(-1) if values.ndim > 1 else values) > 0)
    return is_good if job.error is None else is_good & (job.error.amin(-1) >= 0)


def _without_bad(job: Job, is_good: Tensor) -> Job:
    """Give an instance with bad input zero links, and ones for its other numbers."""
    given = job.problem
    direct, incoming, outgoing = (keep(is_good, link, 0.0) for link in given[:3])
    problem = Problem(direct, incoming, outgoing, keep(is_good, given.target, 1.0), given.own, given.present)
    rest = job._replace(problem=None, schedule=None)  # type: ignore[arg-type]
    rest = tree_map_only(Tensor, lambda tensor: keep(is_good, tensor, True), rest)  # a one that fits every dtype
    return rest._replace(problem=problem, schedule=job.schedule)


def without_silent_start(job: Job) -> Job:
    """Drop a start's precoder where it has no beam for some user. No step can grow a beam from nothing."""
    if job.start is None or job.start.precoder is None:
        return job
    is_reached = (job.start.precoder.any(-2) | ~job.problem.own.any(-2)).all(-1)
    return job._replace(start=job.start._replace(precoder=keep(is_reached, job.start.precoder, 0)))


def for_engine(job: Job, fault: Tensor, backend: Backend, seed: int) -> tuple[Job, Tensor, Tensor]:
    """Normalise a `cleaned` job for the engine. Returns it with a start, the unit of its precoders, and the faults.

    The engine reads only the problem, the start and the schedule of the result.
    """
    problem, unit, is_reached = normalised(job, backend)
    if (backend is loops or problem.model.calls_surface) and has_fast_products():
        problem = problem.double()  # which TF32 leaves alone, in the backward pass too
    problem, fault = _without_unreached(problem, fault, is_reached)
    return job._replace(problem=problem, start=_first_point(job, problem, unit, seed), reflection=None), unit, fault


def for_outer_loop(job: Job, fault: Tensor) -> tuple[Job, Tensor, Tensor]:
    """As `for_engine`, but only the noise is scaled, to 1. The surface stays apart, and there may be no start."""
    lowered = under_outer_ceiling(job)
    system = lowered.system()
    direct, outgoing = system.over_noise(system.direct), system.over_noise(system.outgoing)
    problem = job.problem._replace(direct=direct, outgoing=outgoing, target=job.problem.target.double())
    problem, fault = _without_unreached(problem, fault, has_paths(job))
    noise = torch.ones_like(problem.target)
    return lowered._replace(problem=problem, noise=noise), noise[:, 0], fault


def has_paths(job: Job) -> Tensor:
    """Whether every user who is present has some path."""
    system = job.system()
    if job.reflection is None:
        by_surface = (system.outgoing != 0) & system.incoming.any(-1)
        has_path = system.direct.any(-1) | by_surface.any(-1)
    else:
        has_path = system.channel(system.leaving(job.reflection)).any(-1)
    return (has_path.unflatten(-1, (system.users, -1)).any(-1) | ~_users_present(job)).all(-1)


def _without_unreached(problem: Problem, fault: Tensor, is_reached: Tensor) -> tuple[Problem, Tensor]:
    """Put stand-ins where a user has no path, and flag that. An instance that has a fault already has none."""
    if known_true(is_reached):
        return problem, fault
    return with_stand_ins(problem, is_reached), torch.where(is_reached | (fault > 0), fault, int(Status.NO_PATH))


def with_stand_ins(problem: Problem, sound: Tensor) -> Problem:
    """Give each instance that is not `sound` a direct path on which any loop stays finite."""
    stand_in = random_phases(problem.direct[0].numel(), 0, problem.direct).reshape(problem.direct.shape[1:])
    return problem._replace(direct=keep(sound, problem.direct, stand_in))


def first_phases(job: Job, seed: int) -> Tensor:
    """The reflection that a method starts from: a warm start's phases, or random ones."""
    outgoing = job.problem.outgoing
    if job.start is None or job.reflection is not None:
        return random_phases(outgoing.shape[-1], seed, outgoing).expand(len(outgoing), -1)
    return unit_modulus(job.start.reflection.to(outgoing.dtype))


def _first_point(job: Job, problem: Problem, unit: Tensor, seed: int) -> Point:
    """The warm start in the problem's units, or random phases."""
    start, outgoing = job.start, problem.outgoing
    cold = cold_start(problem, random_phases(outgoing.shape[-1], seed, outgoing).expand(len(outgoing), -1), 1, seed)
    if start is None:
        return cold
    point = cold._replace(reflection=setting_of(problem, start.reflection)) if job.turns_surface else cold
    if start.multipliers is not None:
        multipliers = (start.multipliers.double().clamp_min(0) + 1e-12) * problem.present
        point = point._replace(multipliers=multipliers / multipliers.sum(-1, keepdim=True))
    if start.precoder is None:
        return point
    point = point._replace(precoder=in_unit(start.precoder, problem, unit))
    if point.combiners is not None:
        point = point._replace(combiners=best_combiners(job, start, point.combiners))
    if point.prices is not None:
        point = point._replace(prices=fitted_prices(problem, point) if start.prices is None else start.prices)
    return point


def in_unit(precoder: Tensor, problem: Problem, unit: Tensor) -> Tensor:
    """A caller's precoder as the engine takes it, with no beam for a group that has no user."""
    has_users = problem.own.any(1)
    return precoder.to(torch.cdouble) * (has_users / unit[:, None])[:, None]


def sharing_surface(job: Job, unit: Tensor, fault: Tensor, band: int) -> Job:
    """Tie each `band` neighbours of a scaled job to one surface, which starts as that of their first sound channel.

    A channel with a fault does not count for the surface.
    """
    if band == 1:
        return job
    sound = fault == 0
    band_starts = torch.arange(0, len(sound), band, device=sound.device)
    first = (band_starts + sound.unflatten(0, (-1, band)).int().argmax(1)).repeat_interleave(band)
    weight = keep(sound, unit.square() if job.power is None else torch.ones_like(unit), 0)
    weight = weight if job.importance is None else weight * job.importance
    problem = job.problem._replace(base_weight=weight / (weight[first] + TINY**2))
    start = job.start and job.start._replace(reflection=job.start.reflection[first])
    return job._replace(problem=problem, start=start)
