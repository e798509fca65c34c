"""The outer loop's loss: the objective once the precoder is solved for, with its gradient by the envelope theorem."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from risbf_torch.engine.batches import detached, finite, keep
from risbf_torch.engine.problem import Run
from risbf_torch.engine.steps.accelerated import UNSERVED
from risbf_torch.engine.steps.algebra import cholesky, identity
from risbf_torch.gradients.envelope import Optimum, objective_change
from risbf_torch.methods.outer.descent import CALM_STEPS, Probe, descend
from risbf_torch.methods.outer.precoder import Engine, Precoding, best_precoding
from risbf_torch.methods.outer.task import Design, Task, design_of, stream_channel
from risbf_torch.model.metrics import exact_product
from risbf_torch.objectives import Objective

LOOSENESS = 10
"""A descent ends at this multiple of the solver's tolerance, to which each precoder under it is solved."""

LEAST_BUDGET = 1e-12
"""The share of the budget that the precoder is solved for where an amplifying surface's own noise takes it all."""


class Found(NamedTuple):
    design: Design
    beams: Precoding


def descend_on(engine: Engine, task: Task, first: Probe, limit: int, trace: bool = False) -> Run[Probe]:
    """Lower the task's loss from a first probe, in at most `limit` steps."""

    def next_probe(task: Task, parameters: Tensor, near: Probe) -> Probe:
        return probe(engine, task, parameters, near.found.beams)

    def measure(now: Probe) -> dict[str, Tensor]:
        return {"objective": now.found.beams.objective}

    limit = limit if first.parameters.shape[1] else CALM_STEPS  # with nothing to move, it ends as soon as it can
    return descend(next_probe, task, first, limit, LOOSENESS * engine.joint.tolerance, measure if trace else None)


def probe(engine: Engine, task: Task, parameters: Tensor, near: Precoding | None, afresh: bool = False) -> Probe:
    """The loss and its gradient. Where either is not finite, the loss is infinite.

    The precoder starts from `near`; and from the engine's openings if `afresh`, or if nothing is near.
    """
    with torch.enable_grad():
        free = parameters.detach().requires_grad_()
        moving = design_of(task, free)
        channel = stream_channel(task, moving)
    design = detached(moving)
    beams = _precoding_under(engine, task, channel.detach(), design.reflection, near, afresh or near is None)
    loss, slope = _loss(engine.objective, task, beams)
    gradient = torch.zeros_like(parameters)
    if channel.requires_grad:
        with torch.enable_grad():
            optimum = Optimum(moving.reflection, beams.precoder, beams.shares, beams.objective)
            change = objective_change(engine.objective, task.job, channel, optimum)
            (gradient,) = torch.autograd.grad(change, free, slope)
    is_finite = finite(loss, gradient)
    return Probe(parameters, keep(is_finite, loss, torch.inf), keep(is_finite, gradient, 0), Found(design, beams))


def _precoding_under(
    engine: Engine, task: Task, channel: Tensor, reflection: Tensor, near: Precoding | None, afresh: bool
) -> Precoding:
    """The best precoder under a reflection.

    With an amplifying surface the power is `‖U W‖²`, and in the precoder `U W` the budget is an ordinary one.
    """
    job = task.job
    system = task.job.system()
    if near is not None and (missing := channel.shape[-1] - near.precoder.shape[-2]):
        near = near._replace(precoder=pad(near.precoder, (0, 0, 0, missing)))
    drawn = task.surface.drawn(reflection)
    if drawn is None:
        return best_precoding(engine, job.problem, channel, job.power, near, afresh)

    radiating = system.incoming[..., 0, :, :] * drawn.sqrt()[..., None]
    gram = exact_product(radiating.mH, radiating).to(torch.cdouble)
    gram = pad(gram, (0, channel.shape[-1] - gram.shape[-1]) * 2)
    upper = cholesky(identity(gram) + gram).mH
    idle = system.idle_power(drawn)
    whitened = torch.linalg.solve_triangular(upper, channel.to(torch.cdouble), upper=True, left=False)
    budget = None if job.power is None else (job.power - idle).maximum(LEAST_BUDGET * job.power)
    near = None if near is None else near._replace(precoder=upper @ near.precoder)
    beams = best_precoding(engine, job.problem, whitened.to(channel.dtype), budget, near, afresh)
    precoder = torch.linalg.solve_triangular(upper, beams.precoder, upper=True)
    return beams._replace(precoder=precoder, objective=beams.objective + idle * (job.power is None))


def _loss(objective: Objective, task: Task, beams: Precoding) -> tuple[Tensor, Tensor]:
    """Each band's loss, and its derivative in each channel's objective.

    While some channel's targets cannot be met, only its margin counts.
    """
    loss, slope = objective.descent_loss(
        task.job.problem, beams.objective, task.counts if task.weights is None else task.weights
    )
    if objective.has_budget:
        return loss, slope
    is_short = task.counts & (beams.objective == torch.inf)
    shortfall = torch.where(is_short, UNSERVED - beams.level, 0).sum(-1)
    any_short = is_short.any(-1)
    return torch.where(any_short, shortfall, loss), keep(any_short, is_short.double(), slope)
