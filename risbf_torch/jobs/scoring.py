"""Scaling and scoring beamformers under the whole signal model, in torch. The engine has its own for the plain one."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.problem import Job
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.power import group_powers
from risbf_torch.engine.steps.scaling import Scored, rounding_of, worst_gain
from risbf_torch.model.metrics import squared, total_power
from risbf_torch.model.system import Reception, System
from risbf_torch.objectives.base import Objective, smallest_margin
from risbf_torch.outages.outage import Hint, SinrDistribution
from risbf_torch.support.batches import joined, taken
from risbf_torch.support.transforms import Record

OUTAGE_HEADROOM = 1e-4
"""The share by which a design for an outage aims over its targets, to cover rounding and the quantile's tolerance."""

_SLICE = 2**22
"""The values of the largest link that are taken to double precision at a time."""


class Outage(NamedTuple):
    probability: float
    error: Tensor | None = None  # [batch, users]: if known, the variance that does about as much when counted as noise

    def hint(self, noise: Tensor, precoder: Tensor, rough: float | None = None) -> Hint:
        return Hint(None if self.error is None else self.error / noise * total_power(precoder)[:, None], rough)


def score(
    job: Job,
    objective: Objective,
    reflection: Tensor,
    precoder: Tensor,
    outage: Outage | None = None,
    dtype: torch.dtype | None = None,
) -> Scored:
    """Scale the precoder exactly, round it to the caller's precision, and score it in double on the caller's links.

    The job is `cleaned`. With `outage`, the SINR is the level that each user falls under with that probability. The
    caller's precision is `dtype`, or that of the links.
    """
    reflection = reflection if job.reflection is None else job.reflection
    reflection = reflection.to(dtype or job.problem.direct.dtype, copy=True)  # a given one is the caller's, or cached
    return by_slices(functools.partial(_score, objective), job, reflection, precoder, outage)


def slice_size(job: Job) -> int:
    """How many instances to take to double precision at a time. All of a wide band would triple its memory."""
    return max(1, _SLICE // job.problem.incoming[0].numel())


def by_slices(work: Callable[..., Record], job: Job, *others: Any) -> Record:
    """`work(job, *others)`, done on `slice_size` instances at a time."""
    size = slice_size(job)
    slices = [slice(first, first + size) for first in range(0, len(job.noise), size)]
    return joined([work(*taken((job, *others), some)) for some in slices])


def _score(objective: Objective, job: Job, reflection: Tensor, precoder: Tensor, outage: Outage | None) -> Scored:
    given = job.problem
    dtype = reflection.dtype
    system = job.system().double()
    exact = reflection.to(torch.cdouble)
    target = given.target.double()
    rounding = rounding_of(dtype)
    leaving = system.leaving(exact)
    rows = system.over_noise(system.channel(leaving))
    element_noise = system.element_noise(leaving)

    def reception(precoder: Tensor) -> Reception:
        return Reception(rows @ precoder, system.white(precoder), element_noise)

    precoder = precoder.to(torch.cdouble) * given.own.any(-2, keepdim=True)
    if job.limits is not None:
        precoder = precoder * job.limits.is_on(precoder[..., 0])[..., None]
    if job.power is not None:
        room = _room_for(job, squared(precoder).sum(-1), *system.radiated(precoder, exact))
        factors = (room * (1 - 4 * rounding))[..., None]
    elif outage is None:
        channel = Reception(rows, None, element_noise).through(system.best_combiners(reception(precoder)))
        factors = _least_factors(system, channel, precoder, target, rounding)
    else:
        distribution = SinrDistribution.of(system, precoder, exact)
        hint = outage.hint(system.noise, precoder)
        tolerated = distribution.tolerated_noise(target * (1 + OUTAGE_HEADROOM), outage.probability, hint)
        least = torch.where(given.present, tolerated, torch.inf).amin(-1, keepdim=True)
        factors = torch.where(least > 0, 1 / least, 1)
    rounded = (precoder * factors.sqrt()[..., None, :]).to(dtype)

    precoder = rounded.to(torch.cdouble)
    combiners = system.best_combiners(reception(precoder))
    if outage is None:
        sinr = system.sinr(reception(precoder), combiners)
    else:
        distribution = SinrDistribution.of(system, precoder, exact)
        hint = outage.hint(system.noise, precoder)
        sinr = distribution.quantile(outage.probability, hint) * (1 - rounding)
    if combiners is not None:
        combiners = system.unscaled(combiners).to(dtype)

    power = system.spent(precoder, exact).total
    feasible = smallest_margin(given, sinr) >= 1 if job.power is None else power <= job.power
    feasible = feasible & system.surface.holds(reflection)
    if job.limits is not None:
        feasible = feasible & (job.limits.fullest(system.by_source(precoder, exact)) <= 1)
    if job.least_sinr is not None:
        feasible = feasible & (sinr >= job.least_sinr).all(-1)
    value = objective.value(given, sinr, power)
    real = dtype.to_real()
    return Scored(rounded, reflection, sinr.to(real), power.to(real), value.to(real), feasible, combiners)


def _room_for(job: Job, by_antenna: Tensor, amplified: Tensor, idle: Tensor) -> Tensor:
    """The largest factor on a precoder's power that keeps the job's budget and its limits.

    `amplified` and `idle` are what `System.radiated` gives.
    """
    room = (job.budget - idle).clamp_min(0) / (by_antenna.sum(-1) + amplified + TINY**2)
    return room if job.limits is None else room.minimum(job.limits.room(by_antenna, amplified, idle))


def _least_factors(system: System, channel: Tensor, precoder: Tensor, target: Tensor, rounding: float) -> Tensor:
    """The least factors on the beams' powers that meet the targets.

    The channel's error makes a beam interfere with everybody, its own users too.
    """
    gain = worst_gain(channel, precoder, system.own, rounding)
    if system.error is not None:
        leak = (system.error / system.noise)[..., None] * squared(precoder).sum(-2, keepdim=True) * (1 + 4 * rounding)
        gain = gain + leak * torch.where(system.own, -target[..., None], 1)
    return group_powers(gain, system.own, target)[0]
