"""The outer loop's loss: the objective once the precoder is solved for, with its gradient by the envelope theorem."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from risbf_torch.engine.batches import each, finite, keep
from risbf_torch.engine.derivatives import needs_derivatives
from risbf_torch.engine.problem import Goal, Job, Run
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.accelerated import UNSERVED
from risbf_torch.engine.steps.algebra import cholesky, identity
from risbf_torch.engine.steps.balance import log_margins, pools_of
from risbf_torch.model.metrics import exact_product, total_power
from risbf_torch.outer.beams import Beams, Engine, best_beams
from risbf_torch.outer.descent import Probe, descend
from risbf_torch.outer.task import Design, Task, design_of, stream_channel

LOOSENESS = 10
"""A descent ends at this multiple of the solver's tolerance, to which each precoder under it is solved."""


class Found(NamedTuple):
    design: Design
    beams: Beams


def descend_on(engine: Engine, task: Task, first: Probe, limit: int, trace: bool = False) -> Run[Probe]:
    def next_probe(task: Task, parameters: Tensor, near: Probe) -> Probe:
        return probe(engine, task, parameters, near.found.beams)

    def measure(now: Probe) -> dict[str, Tensor]:
        return {"objective": now.found.beams.objective}

    limit = limit if first.parameters.shape[1] else 1
    return descend(next_probe, task, first, limit, LOOSENESS * engine.tolerance, measure if trace else None)


def probe(engine: Engine, task: Task, parameters: Tensor, near: Beams | None, afresh: bool = False) -> Probe:
    """The loss and its gradient. Where either is not finite, the loss is infinite.

    The precoder starts from `near`; and from the engine's openings if `afresh`, or if nothing is near.
    """
    with torch.enable_grad():
        free = parameters.detach().requires_grad_()
        moving = design_of(task, free)
        channel = stream_channel(task, moving)
    design = each(Tensor.detach, moving)
    beams = _beams_under(engine, task, channel.detach(), design.reflection, near, afresh or near is None)
    loss, weight = loss_of(engine.goal, task, beams)
    gradient = torch.zeros_like(parameters)
    if channel.requires_grad:
        with torch.enable_grad():
            rise = objective_change(engine.goal, task.job, channel, moving.reflection, beams)
            (gradient,) = torch.autograd.grad(rise, free, -weight)
    is_finite = finite(loss, gradient)
    return Probe(parameters, keep(is_finite, loss, torch.inf), keep(is_finite, gradient, 0), Found(design, beams))


def _beams_under(
    engine: Engine, task: Task, channel: Tensor, reflection: Tensor, near: Beams | None, afresh: bool
) -> Beams:
    """With an amplifying surface the power is `‖U W‖²`, and in the precoder `U W` the budget is an ordinary one."""
    job = task.job
    system = task.job.system()
    if near is not None and (missing := channel.shape[-1] - near.precoder.shape[-2]):
        near = near._replace(precoder=pad(near.precoder, (0, 0, 0, missing)))
    drawn = task.surface.drawn(reflection)
    if drawn is None:
        return best_beams(engine, job.problem, channel, job.power, near, afresh)

    radiating = system.incoming[..., 0, :, :] * drawn.sqrt()[..., None]
    gram = exact_product(radiating.mH, radiating).to(torch.cdouble)
    gram = pad(gram, (0, channel.shape[-1] - gram.shape[-1]) * 2)
    upper = cholesky(identity(gram) + gram).mH
    idle = system.idle_power(drawn)
    whitened = torch.linalg.solve_triangular(upper, channel.to(torch.cdouble), upper=True, left=False)
    budget = None if job.power is None else job.power - idle
    near = None if near is None else near._replace(precoder=upper @ near.precoder)
    beams = best_beams(engine, job.problem, whitened.to(channel.dtype), budget, near, afresh)
    precoder = torch.linalg.solve_triangular(upper, beams.precoder, upper=True)
    return beams._replace(precoder=precoder, objective=beams.objective + idle * (job.power is None))


def loss_of(goal: Goal, task: Task, beams: Beams) -> tuple[Tensor, Tensor]:
    """What a surface serves, as a log of power or of 1 / SINR; and how that falls with each `objective_change`.

    While some channel's targets cannot be met, only its margin counts.
    """
    counts = task.counts.double()
    share = counts / counts.sum(-1, keepdim=True).clamp_min(1)
    values = beams.objective.log() if goal == Goal.MARGIN else beams.objective
    mean = torch.where(task.counts, share * values, 0).sum(-1)
    if goal == Goal.MARGIN:
        return -mean, share
    mean = mean + TINY
    if goal == Goal.RATE:
        weights = (task.job.problem.own * task.job.problem.target[..., None]).amax(-2).sum(-1)
        per_bit = math.log(2) / ((share * weights).sum(-1) + TINY)
        alike = (per_bit * mean).expm1()  # the SINR at which all streams together have this rate
        return -alike.log(), share * (per_bit * (1 + 1 / alike))[:, None]
    is_short = task.counts & (beams.objective == torch.inf)
    shortfall = torch.where(is_short, UNSERVED - beams.level, 0).sum(-1)
    any_short = is_short.any(-1)
    return torch.where(any_short, shortfall, mean.log()), keep(any_short, is_short.double(), share / mean[:, None])


def objective_change(goal: Goal, job: Job, channel: Tensor, reflection: Tensor, beams: Beams) -> Tensor:
    """For each channel, a value of no use with the derivative of the log of its smallest margin, of its rate, or of
    minus its power. It is the Lagrangian at these beams and shares, made linear in what the streams hear.

    Where no power meets the targets, the log of the smallest margin stands for the power.
    """
    system = job.system()
    antennas = job.problem.direct.shape[-1]
    heard = (channel.to(torch.cdouble) @ beams.precoder).mT
    users = job.problem._replace(target=job.problem.target.detach())
    margins = log_margins(users, heard.detach(), torch.ones_like(beams.objective))
    slope = 2 * margins.slope.conj() * beams.shares[..., None, :]
    sensitivity = (beams.shares * margins.noise_share).sum(-1)
    level = (slope * heard).real.sum((-2, -1))
    if goal != Goal.RATE and needs_derivatives(job.problem.target):
        level = level - (beams.shares * job.problem.target.log()).sum(-1)
    growing, idle = system.spent(beams.precoder[..., :antennas, :], reflection)
    whole = growing.detach() + total_power(beams.precoder[..., antennas:, :])
    if job.power is None:
        saved = level * (whole / (sensitivity + TINY)) - growing - idle
        return torch.where(beams.objective < torch.inf, saved, level)
    level = level + (job.power - growing - idle) * (sensitivity / (whole + TINY))
    return level if goal == Goal.MARGIN else level * (pools_of(users, goal, margins).gain / math.log(2))
