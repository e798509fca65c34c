"""From a chunk of a job to what a loop needs, with nothing in it that could harm another instance."""

import torch
from torch import Tensor

from risbf_torch.engine import loops
from risbf_torch.engine.backends import Backend
from risbf_torch.engine.batches import certain, each, finite, keep, leaves
from risbf_torch.engine.derivatives import guarded, needs_derivatives
from risbf_torch.engine.phases import random_phases, unit_modulus
from risbf_torch.engine.problem import Aim, Goal, Job, Point, Problem
from risbf_torch.engine.settings import TINY
from risbf_torch.model.metrics import has_fast_products, without_absent
from risbf_torch.model.solution import Status


def prepare(job: Job, backend: Backend) -> tuple[Job, Problem, Tensor, Tensor | None]:
    """The job, `cleaned`; its normalised problem and unit; and each instance's fault, unless none has one.

    An instance with a fault is solved as a harmless stand-in. A surface that is given becomes part of the direct path.
    """

    def normalised(job: Job) -> tuple[Problem, Tensor, Tensor]:
        seen = job if job.reflection is None else job._replace(problem=job.problem.under(job.reflection))
        problem, unit, sound = backend.normalise(seen)
        if backend is loops and has_fast_products():
            problem = problem.double()  # which TF32 leaves alone, in the backward pass too
        return problem, unit, sound

    if certain(job.problem.present) and not needs_derivatives(job):
        problem, unit, sound = normalised(job)
        if certain(sound) and (job.start is None or certain(finite(*leaves(job.start)))):
            return job, problem, unit, None
    job, fault = cleaned(job)
    problem, unit, sound = normalised(job)
    fault = torch.where(sound | (fault > 0), fault, int(Status.NO_PATH))
    return job, with_stand_ins(problem, sound), unit, fault


def with_stand_ins(problem: Problem, sound: Tensor) -> Problem:
    """Where an instance is not `sound`, a direct path on which any loop stays finite."""
    if certain(sound):
        return problem
    stand_in = random_phases(problem.direct[0].numel(), 0, problem.direct).reshape(problem.direct.shape[1:])
    return problem._replace(direct=keep(sound, problem.direct, stand_in * problem.present[..., None]))


def cleaned(job: Job) -> tuple[Job, Tensor]:
    """Zero links for absent users and for the instances that cannot be solved, and the status that says why not."""
    given = job.problem
    nobody = ~job.problem.present.any(-1)
    if not certain(given.present):
        job = _without_absent(job, nobody)
        given = job.problem
    good = finite(*(tensor for tensor in leaves(job) if tensor.dtype != torch.bool))
    good = good & (job.noise.amin(-1) > 0) & (given.target.amin(-1) > 0)
    good = good if job.power is None else good & (job.power > 0)
    good = good if job.error is None else good & (job.error.amin(-1) >= 0)

    def clean(tensor: Tensor, other: float = 1.0) -> Tensor:
        return guarded(tensor if certain(good) else keep(good, tensor, other))

    problem = Problem(
        direct=clean(given.direct, 0.0),
        incoming=clean(given.incoming, 0.0),
        outgoing=clean(given.outgoing, 0.0),
        target=clean(given.target),
        own=given.own,
        present=given.present,
    )
    others = each(clean, job._replace(problem=None))  # type: ignore[arg-type]
    fault = torch.where(nobody, int(Status.NO_USER), ~good * int(Status.NON_FINITE))
    return others._replace(problem=problem), fault


def _without_absent(job: Job, nobody: Tensor) -> Job:
    given = job.problem
    users = given.direct.shape[-2] // job.user_antennas
    is_user_present = given.present.unflatten(-1, (users, -1))[..., 0]
    direct, incoming, outgoing = without_absent(given.direct, given.incoming, given.outgoing, is_user_present)
    own = given.own.clone()
    own[:, 0, 0] |= nobody  # a stand-in
    return job._replace(
        problem=Problem(direct, incoming, outgoing, torch.where(given.present, given.target, 1), own, own.any(-1)),
        noise=torch.where(given.present, job.noise, 1),
        error=None if job.error is None else torch.where(given.present, job.error, 0),
    )


def first_point(job: Job, problem: Problem, unit: Tensor, seed: int) -> Point:
    """The warm start in the problem's units, or random phases."""
    given, start = job.problem, job.start
    if start is None or job.reflection is not None:
        reflection = random_phases(problem.outgoing.shape[-1], seed, problem.outgoing).expand(len(unit), -1)
    else:
        reflection = unit_modulus(start.reflection.to(problem.outgoing.dtype))
    if start is None:
        return Point(reflection)
    precoder, shares = start.precoder, start.shares
    if precoder is not None:
        has_users = given.own.any(1)
        precoder = precoder.to(torch.cdouble) * (has_users / unit[:, None])[:, None]
    if shares is not None:
        shares = (shares.double().clamp_min(0) + 1e-12) * given.present
        shares = shares / shares.sum(-1, keepdim=True)
    return Point(reflection, precoder, shares)


def share_surface(
    problem: Problem, start: Point, unit: Tensor, fault: Tensor | None, aim: Aim
) -> tuple[Problem, Point]:
    """Each channel's worth, which is none if it has a fault; and for a band, its first sound channel's phases."""
    sound = torch.ones_like(unit, dtype=torch.bool) if fault is None else fault == 0
    worth = keep(sound, unit.square() if aim.goal == Goal.POWER else torch.ones_like(unit), 0)
    first = first_sound(sound, aim.band)
    worth = worth / (worth[first] + TINY**2)
    return problem._replace(worth=worth), start._replace(reflection=start.reflection[first])


def first_sound(sound: Tensor, band: int) -> Tensor:
    """For each channel, the place in the batch of its band's first sound one."""
    band_starts = torch.arange(0, len(sound), band, device=sound.device)
    return (band_starts + sound.unflatten(0, (-1, band)).int().argmax(1)).repeat_interleave(band)
