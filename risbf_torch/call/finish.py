"""From a loop's last iterate to a `Solution`, judged in double precision on the caller's own channels."""

import torch
from torch import Tensor

from risbf_torch.call.job import Job
from risbf_torch.engine.problem import Run, finite, keep
from risbf_torch.engine.steps.algebra import TINY, unit_modulus
from risbf_torch.engine.steps.power import group_powers
from risbf_torch.model.metrics import effective_channel, signal_and_interference, squared, total_power
from risbf_torch.model.solution import Solution, Status


def finish(job: Job, run: Run, unit: Tensor, good: Tensor, reachable: Tensor) -> Solution:
    """Scale the precoder exactly, round it to the caller's precision, and score what is returned."""
    dtype, own = job.channels.dtype, job.channels.membership
    real, rounding = dtype.to_real(), 2 * torch.finfo(dtype).eps + 1e-12
    solved = finite(run.precoder) & finite(run.reflection) & (run.status != Status.SOLVER_FAILED)
    usable = solved & reachable
    reflection = unit_modulus(keep(usable, run.reflection, 1.0).to(torch.complex128)).to(dtype)
    channel = effective_channel(job.channels.to(torch.complex128), reflection.to(torch.complex128))
    channel = channel * job.channels.noise_power.rsqrt()[..., None]

    precoder = keep(usable, run.precoder, 0.0)
    if job.power is None:
        gain = _worst_gain(channel * unit[:, None, None], precoder, own, rounding)
        scale = group_powers(gain, own, job.target)[0].sqrt() * unit[:, None]
    else:
        scale = (job.power.sqrt() * (1 - rounding) * (total_power(precoder) + TINY).rsqrt())[:, None]
    precoder = (precoder * scale[:, None]).to(dtype)

    signal, interference = signal_and_interference(channel @ precoder.to(torch.complex128), own)
    sinr, power = signal / (interference + 1), total_power(precoder.to(torch.complex128))
    margin = (sinr / job.target).amin(-1)
    feasible = good & solved & (margin >= 1 if job.power is None else power <= job.power)

    status = torch.where(feasible, run.status, int(Status.INFEASIBLE))
    for fine, fault in ((solved, Status.SOLVER_FAILED), (reachable, Status.NO_PATH), (good, Status.NON_FINITE)):
        status = torch.where(fine, status, int(fault))
    sound = status < Status.INFEASIBLE
    objective = power if job.power is None else margin
    outputs = {"precoder": precoder, "reflection": reflection}
    outputs |= {"sinr": sinr.to(real), "power": power.to(real), "objective": objective.to(real)}
    curves = dict(run.curves)
    if job.power is None and "objective" in curves:
        curves["objective"] = curves["objective"] * unit.detach()[:, None] ** 2
    return Solution(
        **{name: keep(sound, x, x.detach()) for name, x in outputs.items()},
        feasible=feasible,
        status=status,
        iterations=run.iterations * usable,
        multipliers=None if run.shares is None else keep(usable, run.shares, 0.0).to(real),
        residual=None if run.residual is None else keep(usable, run.residual, torch.inf).to(real),
        trace={name: keep(usable, curve, torch.nan).to(real) for name, curve in curves.items()} or None,
    )


def _worst_gain(channel: Tensor, precoder: Tensor, own: Tensor, rounding: float) -> Tensor:
    """`|h_uᴴ w_j|²` at its worst for the user, over any relative error of `rounding` in the precoder."""
    gain = squared(channel @ precoder)
    error = rounding * (channel.detach().abs() @ precoder.detach().abs())
    return gain + torch.where(own, -1, 1) * error * (2 * gain.detach().sqrt() + error)
