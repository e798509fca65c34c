"""Scaling and scoring beamformers under the whole signal model, in torch. The engine has its own for the plain one."""

from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.problem import Goal, Job
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.balance import sum_rate
from risbf_torch.engine.steps.power import group_powers
from risbf_torch.engine.steps.scaling import Scored, rounding_of, worst_gain
from risbf_torch.model.metrics import squared
from risbf_torch.model.system import Reception, System


class Settled(NamedTuple):
    scored: Scored
    combiners: Tensor | None


def settle(job: Job, goal: Goal, reflection: Tensor, precoder: Tensor) -> Settled:
    """Scale the precoder exactly, round it to the caller's precision, and score it in double on the caller's links.

    The job is `cleaned`.
    """
    dtype, given, system = job.problem.direct.dtype, job.problem, job.system().double()
    exact, rounding = reflection.to(torch.cdouble), rounding_of(dtype)
    leaving = system.leaving(exact)
    rows, hiss = system.over_noise(system.channel(leaving)), system.hiss(leaving)

    def reception(precoder: Tensor) -> Reception:
        return Reception(rows @ precoder, system.white(precoder), hiss)

    precoder = precoder.to(torch.cdouble) * given.own.any(-2, keepdim=True)
    if job.power is None:
        channel = Reception(rows, None, hiss).through(system.best_combiners(reception(precoder)))
        factors = _least_factors(system, channel, precoder, given.target.double(), rounding)
    else:
        growing, idle = system.spent(precoder, exact)
        factors = ((job.power - idle).clamp_min(0) / (growing + TINY**2) * (1 - 4 * rounding))[..., None]
    rounded = (precoder * factors.sqrt()[..., None, :]).to(dtype)

    precoder = rounded.to(torch.cdouble)
    combiners = system.best_combiners(reception(precoder))
    sinr = system.sinr(reception(precoder), combiners)
    scored = score(job, goal, rounded, reflection, sinr, sum(system.spent(precoder, exact)))
    if combiners is not None:
        noise = system.noise.unflatten(-1, (system.users, -1))
        combiners = (combiners * noise.rsqrt()[..., None]).to(dtype)
    return Settled(scored, combiners)


def score(job: Job, goal: Goal, precoder: Tensor, reflection: Tensor, sinr: Tensor, power: Tensor) -> Scored:
    """From `sinr` and `power` in double precision."""
    given, real = job.problem, precoder.dtype.to_real()
    margin = torch.where(given.present, sinr / given.target, torch.inf).amin(-1)
    objective, feasible = (power, margin >= 1) if job.power is None else (margin, power <= job.power)
    if goal == Goal.RATE:
        objective = sum_rate(given, sinr)
    feasible = feasible & job.system().surface.holds(reflection)
    return Scored(precoder, reflection, sinr.to(real), power.to(real), objective.to(real), feasible)


def _least_factors(system: System, channel: Tensor, precoder: Tensor, target: Tensor, rounding: float) -> Tensor:
    """On each column's power. The channel's error makes a beam interfere with everybody, its own users too."""
    gain = worst_gain(channel, precoder, system.own, rounding)
    if system.error is not None:
        leak = (system.error / system.noise)[..., None] * squared(precoder).sum(-2, keepdim=True) * (1 + 4 * rounding)
        gain = gain + leak * torch.where(system.own, -target[..., None], 1)
    return group_powers(gain, system.own, target)[0]
