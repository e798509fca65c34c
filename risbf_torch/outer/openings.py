"""Where a descent begins: at the engine's design for an ideal surface, or at a warm start."""

import torch
from torch import Tensor

from risbf_torch.engine.batches import each
from risbf_torch.engine.phases import random_phases
from risbf_torch.engine.problem import Job, Problem
from risbf_torch.model.system import System, combined
from risbf_torch.outer.beams import Beams, Engine
from risbf_torch.outer.loss import Task

ALTERNATIONS = 2
"""Turns that an opening takes between the combiners and the ideal surface."""


def ideal_design(engine: Engine, task: Task, index: int, start: Tensor | None) -> tuple[Tensor, Beams | None]:
    """An ideal surface's reflection `[instances, 1, elements]` from one opening, and with no band its beams.

    A band's opening is designed for one of its channels.
    """
    instances, band = task.counts.shape
    place = (2 * index + 1) * band // (2 * engine.openings) % band
    chosen = (task.counts.roll(-place, 1).int().argmax(1) + place) % band
    everyone = torch.arange(instances, device=chosen.device)
    job = each(lambda x: x[:, 0] if band == 1 else x[everyone, chosen], task.job._replace(surface=None, start=None))
    reflection = None if start is None else start[:, 0]
    for _ in range(1 if job.user_antennas == 1 else ALTERNATIONS):
        problem, unit, _ = engine.backend.normalise(_by_streams(job, reflection, index))
        reflection, precoder, shares, _ = engine.opening(problem, reflection, index).state
    assert precoder is not None
    assert shares is not None
    beams = Beams((precoder * unit[:, None, None])[:, None], shares[:, None])
    return reflection[:, None], beams if band == 1 else None


def _by_streams(job: Job, reflection: Tensor | None, index: int) -> Job:
    """Each stream as a user with one antenna, who listens along a singular vector of its channel."""
    if job.user_antennas == 1:
        return job
    system, given = job.system(), job.problem
    if reflection is None:
        reflection = random_phases(given.outgoing.shape[-1], index, given.outgoing)
    combiners = singular_combiners(system, reflection)
    direct = combined(combiners, given.direct)
    if given.incoming.shape[-3] == 1:
        incoming, outgoing = given.incoming, combined(combiners, given.outgoing)
    else:
        incoming = combined(combiners, given.incoming.flatten(-2)).unflatten(-1, given.incoming.shape[-2:])
        outgoing = incoming.new_ones(()).expand(incoming.shape[:-1])
    return job._replace(problem=Problem(direct, incoming, outgoing, *given[3:]), user_antennas=1)


def singular_combiners(system: System, reflection: Tensor) -> Tensor:
    """Each user's strongest directions, one for each of its streams."""
    rows = system.over_noise(system.channel(system.leaving(reflection))).to(torch.cdouble)
    by_user = rows.unflatten(-2, (system.users, -1)).nan_to_num(0, 0, 0)
    vectors = torch.linalg.eigh(by_user @ by_user.mH).eigenvectors.flip(-1)
    return vectors[..., : system.own.shape[-2] // system.users].mH.to(system.direct.dtype)


def with_combiners(task: Task, surface_parameters: Tensor, precoder: Tensor | None = None) -> Tensor:
    """All the parameters: the surface's `[instances, 1, P]`, and combiners that suit them and any `precoder`."""
    job, system, parameters = task.job, task.job.system(), surface_parameters[:, 0]
    if job.user_antennas == 1:
        return parameters
    reflection = job.reflection
    if reflection is None:
        reflection = system.surface.reflection(surface_parameters).to(system.direct.dtype)
    combiners = singular_combiners(system, reflection)
    if precoder is not None:
        best = system.best_combiners(system.reception(precoder.to(system.direct.dtype), reflection))
        assert best is not None
        size = best.norm(dim=-1, keepdim=True)
        combiners = torch.where(size > 1e-6, best / size, combiners)
    # At this size a combiner bends the loss about as much as an element does.
    size = (system.outgoing.shape[-1] / job.noise[0].numel()) ** 0.5 * COMB
    parts = torch.view_as_real((size * combiners).resolve_conj()).flatten(1)
    return torch.cat([parameters, parts.to(parameters.dtype)], 1)


COMB = 1.0
