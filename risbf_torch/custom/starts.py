"""The designs that the method starts from."""

import torch
from torch import Tensor

from risbf_torch.custom.coordinates import Variables, may_send, normalised, reflection_of, variables_of
from risbf_torch.custom.design import Link
from risbf_torch.engine.phases import random_phases
from risbf_torch.engine.problem import Job, Model
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.starts import UNDER_TOP, first_combiners
from risbf_torch.engine.steps.algebra import covariance_inverse
from risbf_torch.jobs.amplification import even_gain, mean_gain
from risbf_torch.model.metrics import squared, total_power
from risbf_torch.model.surface import dimmed, is_amplifying
from risbf_torch.model.system import combined
from risbf_torch.support.batches import keep

LEAST_JITTER, LARGE_JITTER = 1e-2, 0.3
"""The amplitude of the random part in the beams: at least, since 0 has no gradient; and in every other opening."""


def opening(job: Job, number: int, seed: int) -> Variables:
    """The opening of this number. The very first takes any warm start, and half of the others favour some groups."""
    seed, start = seed + (number << 32), job.start if number == 0 else None
    setting = _first_setting(job, None if start is None else start.reflection, seed)
    reflection, allowed = reflection_of(job, setting, None), may_send(job)
    random = normalised(random_phases(allowed[0].numel(), seed + 1, reflection).view(allowed.shape[1:]) * allowed)
    if start is not None and start.precoder is not None:
        given = variables_of(job, setting, start.precoder * allowed)
        is_on = given.beams.any(-2, keepdim=True)
        return given._replace(beams=normalised(torch.where(is_on, given.beams, LEAST_JITTER * random)))
    beams = _zero_forcing(job, reflection, number, seed) * allowed
    amplitudes = (random_phases(beams.shape[-1], seed + 3, beams).real * (number % 4 > 1)).exp()
    beams = normalised(torch.nn.functional.normalize(beams, dim=-2, eps=TINY**4) * amplitudes)
    return _within_limits(job, setting, normalised(beams + (LARGE_JITTER if number % 2 else LEAST_JITTER) * random))


def _first_setting(job: Job, given: Tensor | None, seed: int) -> Tensor:
    """The surface's parameters. An amplifying one radiates about as much as the base station, or its limit."""
    outgoing, surface = job.problem.outgoing, job.system().surface
    if not job.turns_surface:
        return outgoing.real.new_zeros(len(outgoing), 0)
    if given is None:
        setting = surface.start(random_phases(outgoing.shape[-1], seed, outgoing).repeat(len(outgoing), 1))
    else:
        setting = surface.resume(given)
    if not is_amplifying(surface):
        return setting
    reflection = surface.reflection(setting)
    growth = even_gain(job) / mean_gain(job, reflection)
    if job.limits is not None and job.limits.surface is not None:
        growth = growth * (job.limits.surface / job.budget).clamp(TINY, 1)
    even = surface.resume(UNDER_TOP * dimmed(surface, reflection, growth))
    if given is None:
        return even
    drawn = surface.drawn(reflection)
    return setting if drawn is None else keep(job.system().idle_power(drawn) < job.budget, setting, even)


def _zero_forcing(job: Job, reflection: Tensor, number: int, seed: int) -> Tensor:
    """Regularised zero forcing, under which each user receives its beam at a random phase."""
    problem = job.problem
    rows = Link.under(job, reflection).rows * job.most_power.sqrt()[:, None, None]
    if job.user_antennas > 1:
        rows = combined(first_combiners(problem._replace(model=Model(job.user_antennas)), number), rows)
    load = torch.ones_like(problem.target, dtype=torch.double) / problem.present.sum(-1, keepdim=True)
    wanted = problem.own * random_phases(rows.shape[1], seed + 2, rows)[:, None]
    return rows.mH @ (covariance_inverse(rows @ rows.mH, load) @ wanted)


def _within_limits(job: Job, setting: Tensor, beams: Tensor) -> Variables:
    """The beams at the whole budget, less what any antenna has over its limit, and then any site."""
    limits, budget = job.limits, job.budget[:, None]
    if limits is not None and limits.antenna is not None:
        beams = beams * _cut(squared(beams).sum(-1) * budget, limits.antenna)[..., None]
    if limits is not None and limits.site is not None:
        members = limits.sites.members(limits.site)
        beams = beams * (_cut(squared(beams).sum(-1) @ members * budget, limits.site) @ members.T)[..., None]
    return Variables(setting, normalised(beams), (total_power(beams) + TINY**2).log().clamp_max(0))


def _cut(used: Tensor, most: Tensor) -> Tensor:
    """The factor on an amplitude that brings its power within a limit."""
    return (most / (used + TINY**4)).clamp_max(1).sqrt()
