"""The gain that suits an amplifying surface, which depends on the path loss and the budget."""

import torch
from torch import Tensor

from risbf_torch.engine.problem import Job
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.scaling import by_stream
from risbf_torch.model.metrics import squared
from risbf_torch.model.surface import dimmed, imitation, is_amplifying

MOST_GAIN = 1e16
"""Stands for the even gain of a surface on which nothing falls."""


def even_gain(job: Job) -> Tensor:
    """The elements' power gain `[...]` at which the surface radiates about as much as the base station."""
    bs_ris = job.problem.incoming[..., 0, :, :]
    falling = squared(bs_ris.to(torch.cdouble)).sum((-2, -1))
    if job.power is not None:
        falling = falling + 2 * bs_ris.shape[-2] * (job.system().surface.noise() or 0.0) / job.power
    return 1 / (falling + 1 / MOST_GAIN)


def as_passive(job: Job) -> Job:
    """The job in which an amplifying surface's likely gain is part of the links, and its noise part of the users'."""
    surface = job.system().surface
    if not is_amplifying(surface):
        return job
    outgoing = job.problem.outgoing
    outgoing = outgoing * _likely_gain(job).sqrt().to(outgoing.real)[..., None, None]
    element_noise = by_stream(job, squared(outgoing).sum(-1)) * (surface.noise() or 0.0) / job.user_antennas
    return job._replace(problem=job.problem._replace(outgoing=outgoing), noise=job.noise + element_noise, surface=None)


def _likely_gain(job: Job) -> Tensor:
    """The power gain `[...]` that the answer is likely to have: the fixed one, or the nearest to the even one."""
    surface, reflection = job.system().surface, job.reflection
    if reflection is None:
        plain = imitation(surface, torch.ones_like(job.problem.outgoing[..., 0, :]))
        reflection = dimmed(surface, plain, even_gain(job) / mean_gain(job, plain))
    return mean_gain(job, reflection)


def mean_gain(job: Job, reflection: Tensor) -> Tensor:
    """The elements' mean power gain `[...]`; 1 for a surface that takes no power."""
    drawn = job.system().surface.drawn(reflection)
    return torch.ones_like(job.noise[..., 0], dtype=torch.double) if drawn is None else drawn.double().mean(-1) + TINY
