"""From the caller's units to the loops', and back."""

from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.batches import keep
from risbf_torch.engine.phases import unit_modulus
from risbf_torch.engine.problem import BUDGET, Goal, Job, Problem
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.balance import sum_rate
from risbf_torch.engine.steps.power import group_powers
from risbf_torch.model.metrics import signal_and_interference, squared, total_power


class Scored(NamedTuple):
    """The fields of a `Solution` that follow from its beamformers."""

    precoder: Tensor
    reflection: Tensor
    sinr: Tensor
    power: Tensor
    objective: Tensor
    feasible: Tensor


def rounding_of(dtype: torch.dtype) -> float:
    """A bound on the relative error of a precoder that is returned in `dtype`."""
    return 2 * torch.finfo(dtype).eps + 1e-12


def normalise(job: Job) -> tuple[Problem, Tensor, Tensor]:
    """The problem with noise 1 and the budget `BUDGET`; the unit `[batch]` that turns its precoders into the caller's;
    and whether it is sound `[batch]`: every user can be reached, and every number is finite and of the right sign.

    With no budget, the unit comes from the power that the users would need one by one.
    """
    given, noise, target = job.problem, job.noise.double(), job.problem.target.double()
    through = squared(given.outgoing.to(torch.cdouble)) * _row_power(given.incoming)
    gain = torch.where(given.present, (_row_power(given.direct) + through.sum(-1)) / noise, 1.0)
    sound = ((gain > 0) & (gain < torch.inf) & (target > 0)).all(-1)
    if job.power is None:
        power = keep(sound, (given.present * target / keep(sound, gain, 1.0)).sum(-1), 1.0)
    else:
        power = job.power.double()
    sound = sound & (power > 0) & ((power + target.sum(-1)) < torch.inf)
    unit = (power / BUDGET).sqrt()
    return given.scaled(unit[..., None] * noise.rsqrt())._replace(target=target), unit, sound


def denormalise(job: Job, reflection: Tensor, precoder: Tensor, unit: Tensor, goal: Goal) -> Scored:
    """Scale the precoder exactly, round it to the caller's precision, and score it in double on the caller's links.

    The reflection is first put on the unit circle, unless the job gave it.
    """
    given, dtype = job.problem, job.problem.direct.dtype
    real, rounding, target = dtype.to_real(), rounding_of(dtype), given.target.double()
    reflection = (unit_modulus(reflection.to(torch.cdouble)) if job.reflection is None else reflection).to(dtype)
    channel = given.double().effective(reflection.to(torch.cdouble)) * job.noise.double().rsqrt()[..., None]
    precoder = precoder * given.own.any(-2, keepdim=True)
    if job.power is None:
        gain = worst_gain(channel * unit[..., None, None], precoder, given.own, rounding)
        scale = group_powers(gain, given.own, target)[0].sqrt() * unit[..., None]
    else:
        scale = (job.power.double().sqrt() * (1 - rounding) * (total_power(precoder) + TINY).rsqrt())[..., None]
    precoder = (precoder * scale[..., None, :]).to(dtype)

    signal, interference = signal_and_interference(channel @ precoder.to(torch.cdouble), given.own)
    sinr, power = signal / (interference + 1), total_power(precoder.to(torch.cdouble))
    margin = torch.where(given.present, sinr / target, torch.inf).amin(-1)
    objective, feasible = (power, margin >= 1) if job.power is None else (margin, power <= job.power)
    objective = sum_rate(given, sinr) if goal == Goal.RATE else objective
    return Scored(precoder, reflection, sinr.to(real), power.to(real), objective.to(real), feasible)


def _row_power(link: Tensor) -> Tensor:
    """In double precision, since the squares of small single-precision links vanish."""
    parts = torch.view_as_real(link.resolve_conj()).flatten(-2)
    return torch.linalg.vector_norm(parts, dim=-1, dtype=torch.double).square()


def worst_gain(channel: Tensor, precoder: Tensor, own: Tensor, rounding: float) -> Tensor:
    """`|h_uᴴ w_j|²` at its worst for the user, over any relative error of `rounding` in the precoder."""
    gain = squared(channel @ precoder)
    error = rounding * (channel.detach().abs() @ precoder.detach().abs())
    return gain + torch.where(own, -error, error) * (2 * gain.detach().sqrt() + error)
