"""From the caller's units to the loops', and back."""

from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.phases import unit_modulus
from risbf_torch.engine.problem import BUDGET, Goal, Job, Problem
from risbf_torch.engine.settings import CEILING, TINY, Ceiling
from risbf_torch.engine.steps.balance import sum_rate
from risbf_torch.engine.steps.power import group_powers
from risbf_torch.model.metrics import signal_and_interference, squared, total_power
from risbf_torch.support.batches import keep


class Scored(NamedTuple):
    """The fields of a `Solution` that follow from its beamformers."""

    precoder: Tensor
    reflection: Tensor
    sinr: Tensor
    power: Tensor
    objective: Tensor
    feasible: Tensor
    combiners: Tensor | None = None


def rounding_of(dtype: torch.dtype) -> float:
    """A bound on the relative error of a precoder that is returned in `dtype`."""
    return 2 * torch.finfo(dtype).eps + 1e-12


def normalise(job: Job) -> tuple[Problem, Tensor, Tensor]:
    """The problem with noise 1 and the budget `BUDGET`; the unit `[batch]` that turns its precoders into the caller's;
    and whether it is sound `[batch]`: every user can be reached, and every number is finite and of the right sign.

    With no budget, the unit comes from the power that the users would need one by one. Under a budget, the SNRs are
    held to the `CEILING`.
    """
    given = job.problem
    noise = job.noise.double()
    target = job.problem.target.double()
    direct, through = (by_stream(job, gains) for gains in user_gains(given))
    gain = torch.where(given.present, (direct + through) / noise, 1.0)
    sound = ((gain > 0) & (gain < torch.inf) & (target > 0)).all(-1)
    if job.power is None:
        power = keep(sound, (given.present * target / keep(sound, gain, 1.0)).sum(-1), 1.0)
    else:
        power = job.power.double()
    sound = sound & (power > 0) & ((power + target.sum(-1)) < torch.inf)
    if job.power is not None:
        peaks = peak_gains(direct, through, given.outgoing.shape[-1]) / noise * power[..., None]
        lowered, raised = under_ceiling(peaks, given.present & sound[..., None], CEILING)
        power, noise = power / lowered, noise * raised
    unit = (power / BUDGET).sqrt()
    return given.scaled(unit[..., None] * noise.rsqrt())._replace(target=target), unit, sound


def user_gains(problem: Problem) -> tuple[Tensor, Tensor]:
    """Each row's power gain on the direct path, and by way of a surface with random phases."""
    through = squared(problem.outgoing.to(torch.cdouble)) * row_power(problem.incoming)
    return row_power(problem.direct), through.sum(-1)


def by_stream(job: Job, gains: Tensor) -> Tensor:
    """From each row's gain to that of each stream's user, over all of its antennas."""
    if job.user_antennas == 1:
        return gains
    by_user = gains.unflatten(-1, (-1, job.user_antennas)).sum(-1)
    return by_user.repeat_interleave(job.noise.shape[-1] // by_user.shape[-1], -1)


def peak_gains(direct: Tensor, through: Tensor, elements: int) -> Tensor:
    """About each user's gain with the surface aligned to it, from `user_gains`."""
    return direct + elements * through


def under_ceiling(peaks: Tensor, counts: Tensor, ceiling: Ceiling) -> tuple[Tensor, Tensor]:
    """The factors by which the power falls and each user's noise rises, for the peak SNRs of the users that count."""
    peaks = peaks.detach()
    strongest = torch.where(counts, peaks, 0).amax(-1)
    weakest = torch.where(counts, peaks, torch.inf).amin(-1)
    lowered = torch.minimum(strongest / ceiling.highest, weakest / ceiling.lowest).clamp_min(1)
    return lowered, (peaks / lowered[..., None] / ceiling.highest).clamp_min(1)


def denormalise(job: Job, reflection: Tensor, precoder: Tensor, unit: Tensor, goal: Goal) -> Scored:
    """Scale the precoder exactly, round it to the caller's precision, and score it in double on the caller's links.

    The reflection is first put on the unit circle, unless the job gave it.
    """
    given, dtype = job.problem, job.problem.direct.dtype
    real = dtype.to_real()
    rounding = rounding_of(dtype)
    target = given.target.double()
    reflection = unit_modulus(reflection.to(torch.cdouble)) if job.reflection is None else reflection
    reflection = reflection.to(dtype, copy=True)  # a given one is the caller's, or cached
    channel = given.double().effective(reflection.to(torch.cdouble)) * job.noise.double().rsqrt()[..., None]
    precoder = precoder * given.own.any(-2, keepdim=True)
    if job.power is None:
        gain = worst_gain(channel * unit[..., None, None], precoder, given.own, rounding)
        scale = group_powers(gain, given.own, target)[0].sqrt() * unit[..., None]
    else:
        scale = (job.power.double().sqrt() * (1 - rounding) * (total_power(precoder) + TINY).rsqrt())[..., None]
    precoder = (precoder * scale[..., None, :]).to(dtype)

    signal, interference = signal_and_interference(channel @ precoder.to(torch.cdouble), given.own)
    sinr = signal / (interference + 1)
    power = total_power(precoder.to(torch.cdouble))
    margin = torch.where(given.present, sinr / target, torch.inf).amin(-1)
    objective, feasible = (power, margin >= 1) if job.power is None else (margin, power <= job.power)
    objective = sum_rate(given, sinr) if goal == Goal.RATE else objective
    return Scored(precoder, reflection, sinr.to(real), power.to(real), objective.to(real), feasible)


def row_power(link: Tensor) -> Tensor:
    """Each row's squared norm, in double precision, since the squares of small single-precision links vanish."""
    parts = torch.view_as_real(link.resolve_conj()).flatten(-2)
    return torch.linalg.vector_norm(parts, dim=-1, dtype=torch.double).square()


def worst_gain(channel: Tensor, precoder: Tensor, own: Tensor, rounding: float) -> Tensor:
    """`|h_uᴴ w_j|²` at its worst for the user, over any relative error of `rounding` in the precoder."""
    gain = squared(channel @ precoder)
    error = rounding * (channel.detach().abs() @ precoder.detach().abs())
    return gain + torch.where(own, -error, error) * (2 * gain.detach().sqrt() + error)
