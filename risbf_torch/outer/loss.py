"""The outer loop's loss: the objective once the precoder is solved for, with its gradient by the envelope theorem."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from risbf_torch.engine.batches import finite, keep
from risbf_torch.engine.derivatives import with_derivative_of
from risbf_torch.engine.problem import Goal, Job
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.accelerated import UNSERVED
from risbf_torch.engine.steps.algebra import cholesky, identity
from risbf_torch.engine.steps.balance import envelope, log_margins
from risbf_torch.model.metrics import by_feed, exact_product, total_power
from risbf_torch.model.system import Reception, System
from risbf_torch.outer.beams import Beams, Engine, best_beams
from risbf_torch.outer.descent import Probe


class Task(NamedTuple):
    """What one descent holds constant."""

    job: Job
    counts: Tensor  # [instances, band]: whether a channel counts for its surface
    spare: Tensor | None = None  # [instances, band, streams]: the gain of a spare antenna that only this stream hears
    held: Tensor | None = None  # [instances, 1, ...]: values of the reflection that stand, or NaN where it is free


class Design(NamedTuple):
    """All but the precoder."""

    reflection: Tensor  # [instances, 1, ...]
    combiners: Tensor | None  # [instances, band, users, streams a user, user_antennas], at any scale


class Found(NamedTuple):
    design: Design
    beams: Beams


class Change(NamedTuple):
    """Values that are of no use, with derivatives that are: one for each channel."""

    score: Tensor  # that of `Beams.score`
    level: Tensor  # that of the smallest log margin at this power
    idle: Tensor  # the power that an amplifying surface spends on its own noise; this value is right


def design_of(task: Task, parameters: Tensor) -> Design:
    """The parameters are the surface's, and then the combiners'."""
    job, system = task.job, task.job.system()
    combiners = None
    if job.user_antennas > 1:
        count = 2 * job.noise[0].numel() * job.user_antennas
        parameters, rest = parameters[:, :-count], parameters[:, -count:]
        parts = rest.unflatten(1, (job.noise.shape[1], system.users, -1, job.user_antennas, 2))
        combiners = torch.complex(*parts.unbind(-1))
    if job.reflection is not None:
        return Design(job.reflection, combiners)
    reflection = system.surface.reflection(parameters[:, None]).to(system.direct.dtype)
    if task.held is not None:
        reflection = torch.where(task.held.isnan(), reflection, task.held)
    return Design(reflection, combiners)


def probe(engine: Engine, task: Task, parameters: Tensor, near: Beams | None) -> Probe:
    """The loss and its gradient. Where either is not finite, the loss is infinite."""
    with torch.enable_grad():
        free = parameters.detach().requires_grad_()
        design = design_of(task, free)
        leaving = task.job.system().leaving(design.reflection)
    beams = beams_under(engine, task, design, leaving, near)
    with torch.enable_grad():
        loss = loss_of(engine.goal, task, beams, changes(engine.goal, task, design, leaving, beams))
        gradient = torch.autograd.grad(loss.sum(), free)[0] if loss.requires_grad else torch.zeros_like(free)
    is_finite = finite(loss, gradient)
    found = Found(Design(design.reflection.detach(), None if design.combiners is None else design.combiners.detach()), beams)
    return Probe(parameters, keep(is_finite, loss.detach(), torch.inf), keep(is_finite, gradient, 0), found)


@torch.no_grad()
def stream_channel(system: System, design: Design, leaving: Tensor) -> Tensor:
    """From the base station's antennas to the streams, over the amplitude of their noise."""
    rows = system.over_noise(system.channel(leaving))
    return Reception(rows, None, system.hiss(leaving)).through(design.combiners)


@torch.no_grad()
def beams_under(engine: Engine, task: Task, design: Design, leaving: Tensor, near: Beams | None) -> Beams:
    """With an amplifying surface the power is `‖Lᴴ W‖²`, and in the precoder `Lᴴ W` the budget is an ordinary one."""
    job, system = task.job, task.job.system()
    channel = stream_channel(system, design, leaving)
    if task.spare is not None:
        channel = torch.cat([channel, torch.diag_embed(task.spare).to(channel.dtype)], -1)
    if near is not None:
        missing = channel.shape[-1] - near.precoder.shape[-2]
        near = near._replace(precoder=pad(near.precoder, (0, 0, 0, missing))) if missing else near
    drawn = system.surface.drawn(design.reflection)
    if drawn is None:
        return best_beams(engine, job.problem, channel, job.power, near)

    radiating = system.incoming[..., 0, :, :] * drawn.sqrt()[..., None]
    gram = exact_product(radiating.mH, radiating).to(torch.cdouble)
    gram = pad(gram, (0, channel.shape[-1] - gram.shape[-1]) * 2)
    upper = cholesky(identity(gram) + gram).mH
    whitened = torch.linalg.solve_triangular(upper, channel.to(torch.cdouble), upper=True, left=False)
    budget = None if job.power is None else job.power - system.idle_power(drawn)
    near = None if near is None else near._replace(precoder=upper @ near.precoder)
    beams = best_beams(engine, job.problem, whitened.to(channel.dtype), budget, near)
    return beams._replace(precoder=torch.linalg.solve_triangular(upper, beams.precoder, upper=True))


def changes(goal: Goal, task: Task, design: Design, leaving: Tensor, beams: Beams) -> Change:
    """The Lagrangian at these beams and shares, as a function of all else."""
    job, system, antennas = task.job, task.job.system(), task.job.problem.direct.shape[-1]
    assert beams.shares is not None
    precoder, spare = beams.precoder[..., :antennas, :], beams.precoder[..., antennas:, :]
    sent = precoder.to(system.direct.dtype)
    lit = exact_product(system.incoming, sent[..., None, :, :])
    rows = system.over_noise(exact_product(system.direct, sent) + by_feed(leaving, lit))
    heard = Reception(rows, None, system.hiss(leaving)).through(design.combiners).to(torch.cdouble)
    growing, idle = system.spent(precoder, design.reflection)
    if task.spare is not None:
        heard = heard + task.spare[..., None] * spare
        growing = growing + total_power(spare)
    noise = torch.ones_like(growing) if job.power is None else growing / (job.power - idle)
    margins = log_margins(job.problem, heard.mT, noise)
    score = envelope(job.problem, margins, beams.shares, goal)
    if goal == Goal.POWER:
        score = -score - (growing + TINY).log()
    return Change(score, (beams.shares * margins.value).sum(-1), idle)


def objectives(goal: Goal, beams: Beams, change: Change | None, idle: Tensor | float = 0.0) -> Tensor:
    """Each channel's power, smallest margin or rate; with a `change`, it has their derivatives."""
    assert beams.score is not None
    score = beams.score if change is None else with_derivative_of(beams.score, change.score)
    if goal == Goal.POWER:
        return (-score).exp() + (idle if change is None else change.idle)
    return score.exp() if goal == Goal.MARGIN else score


def loss_of(goal: Goal, task: Task, beams: Beams, change: Change | None) -> Tensor:
    """The logarithm of what a surface serves, so that a tolerance is relative. Less is better.

    While some channel's targets cannot be met, only its margin counts.
    """
    assert beams.score is not None
    assert beams.served is not None
    values = objectives(goal, beams, change)
    counted = task.counts & beams.served
    mean = keep(counted, values.log() if goal == Goal.MARGIN else values, 0).sum(-1) / counted.sum(-1).clamp_min(1)
    if goal != Goal.POWER:
        return -mean if goal == Goal.MARGIN else -(mean + TINY).log()
    is_short = task.counts & ~beams.served
    level = beams.score if change is None else with_derivative_of(beams.score, change.level)
    shortfall = keep(is_short, UNSERVED - level, 0).sum(-1)
    return torch.where(is_short.any(-1), shortfall, (mean + TINY).log())
