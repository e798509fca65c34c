"""The outer loop's loss: the objective once the precoder is solved for, with its gradient by the envelope theorem."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from risbf_torch.engine.problem import Run
from risbf_torch.methods.outer.descent import Evaluation, descend
from risbf_torch.methods.outer.precoder import Engine, Precoding, best_precoding
from risbf_torch.methods.outer.task import Task, reflection_of, row_channel
from risbf_torch.methods.outer.whitening import amplified_precoding
from risbf_torch.model.system import combined
from risbf_torch.support.batches import finite, keep

LOOSENESS = 10
"""A descent ends at this multiple of the solver's tolerance, to which each precoder under it is solved."""


class Found(NamedTuple):
    reflection: Tensor  # [instances, 1, ...]
    beams: Precoding


def descend_on(engine: Engine, task: Task, first: Evaluation, limit: int, trace: bool = False) -> Run[Evaluation]:
    """Lower the task's loss from a first evaluation, in at most `limit` steps."""

    def evaluate_next(task: Task, parameters: Tensor, near: Evaluation) -> Evaluation:
        return evaluate(engine, task, parameters, near.found.beams)

    def measure(now: Evaluation) -> dict[str, Tensor]:
        return {"objective": engine.objective.of_score(now.found.beams.score)}

    return descend(evaluate_next, task, first, limit, LOOSENESS * engine.joint.tolerance, measure if trace else None)


def evaluate(
    engine: Engine, task: Task, parameters: Tensor, near: Precoding | None, afresh: bool = False
) -> Evaluation:
    """The loss and its gradient. Where either is not finite, the loss is infinite.

    The precoder starts from `near`; and from the engine's openings if `afresh`, or if nothing is near.
    """
    with torch.enable_grad():
        free = parameters.detach().requires_grad_()
        moving = reflection_of(task, free)
        channel, drawn = row_channel(task, moving), task.surface.drawn(moving)
    near, afresh = near and _with_antennas(near, channel.shape[-1]), afresh or near is None
    if drawn is None:
        beams, slopes = best_precoding(engine, task.job, channel.detach(), task.unit, near, afresh)
    else:
        beams, slopes, by_drawn = amplified_precoding(engine, task.job, channel.detach(), drawn.detach(), near, afresh)
    assert beams.score is not None
    loss, by_score = engine.objective.descent_loss(task.job.problem, beams.score, task.band_weights)

    found = Found(moving.detach(), beams)
    twice = 2 * by_score[..., None, None]  # torch's gradient of a complex value is twice the slope in its conjugate
    by_received = combined(None if beams.combiners is None else beams.combiners.mH, twice * slopes.by_received)
    seeds = {channel: (by_received @ beams.precoder.mH).to(channel.dtype)}
    if drawn is not None and drawn.requires_grad:
        seeds[drawn] = (by_score[..., None] * by_drawn).sum(1, keepdim=True).to(drawn.dtype)
    (gradient,) = torch.autograd.grad(list(seeds), free, list(seeds.values()))
    return Evaluation(parameters, keep(finite(loss, gradient), loss, torch.inf), gradient.nan_to_num(0, 0, 0), found)


def _with_antennas(near: Precoding, antennas: int) -> Precoding:
    """Add spare antennas that send nothing, or drop them."""
    missing = antennas - near.precoder.shape[-2]
    return near._replace(precoder=pad(near.precoder, (0, 0, 0, missing))) if missing else near
