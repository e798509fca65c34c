"""What a descent holds constant, and the channel that its parameters give."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from risbf_torch.engine.problem import Job
from risbf_torch.engine.products import by_elements, times_constant
from risbf_torch.engine.steps.algebra import cholesky, forward_substitute, identity
from risbf_torch.methods.outer.precoder import unit_for
from risbf_torch.model.surface import Surface, is_diagonal
from risbf_torch.model.system import Reception
from risbf_torch.objectives.base import normalised_weights
from risbf_torch.support.batches import joined, taken
from risbf_torch.support.transforms import Record, tensors_in

Result = TypeVar("Result")

SIDE_BY_SIDE = 2**23
"""The bytes up to which a task is copied to try several things at once."""


class Task(NamedTuple):
    job: Job  # with a noise of 1
    band_weights: Tensor  # [instances, band]: each channel's weight for its surface. They sum to 1, and some may be 0
    unit: Tensor | None  # [instances, band, 1, 1]: the factor on a channel that makes any budget the engine's
    table: Tensor | None = None  # [instances, elements, band · rows · antennas]: every path, where that is quicker
    spare: Tensor | None = None  # [instances, band, rows]: the gain of a spare antenna that only this row receives
    held: Tensor | None = None  # [instances, 1, elements]: values of the reflection that stand; NaN where it is free

    @property
    def surface(self) -> Surface:
        assert self.job.surface is not None
        return self.job.surface

    @property
    def counts(self) -> Tensor:
        """Whether each channel counts for its surface."""
        return self.band_weights > 0

    def with_budget(self, power: Tensor) -> "Task":
        limits = self.job.limits and self.job.limits.scaled(power / self.job.most_power)
        return self._replace(job=self.job._replace(power=power, limits=limits), unit=unit_for(power))


def make_task(job: Job, weights: Tensor) -> Task:
    """The task for a job in bands, whose noise is 1. `weights` are those of its channels."""
    task = Task(job, normalised_weights(weights), None if job.power is None else unit_for(job.power))
    system = job.system()
    direct, outgoing = system.direct, system.outgoing
    is_cascade = system.incoming.shape[-3] == outgoing.shape[-2]
    if not (is_diagonal(system.surface) and (is_cascade or direct.shape[-1] == 1)):
        return task
    paths = outgoing[..., None] * system.incoming
    return task._replace(table=paths.movedim(-2, 1).flatten(2))


def thinned(task: Task, step: int) -> Task:
    """The task for every so many channels of each band."""
    some = tree_map_only(
        Tensor, lambda tensor: tensor[:, step // 2 :: step].contiguous(), (task.job, task.band_weights)
    )
    return make_task(*some)


def side_by_side(task: Task, cases: Sequence[Record], work: Callable[[Task, Record], Result]) -> list[Result]:
    """`work(task, case)` for each case. Small tasks take several cases in one batch, which costs fewer operators."""
    count = len(task.band_weights)
    at_once = max(1, SIDE_BY_SIDE // sum(tensor.nbytes for tensor in tensors_in(task)))
    results = []
    for first in range(0, len(cases), at_once):
        some = cases[first : first + at_once]
        whole = work(joined([task] * len(some)), joined(some))
        results += [taken(whole, slice(place * count, (place + 1) * count)) for place in range(len(some))]
    return results


def reflection_of(task: Task, parameters: Tensor) -> Tensor:
    """The reflection `[instances, 1, ...]` that the parameters stand for."""
    reflection = task.surface.reflection(parameters[:, None]).to(task.job.problem.direct.dtype)
    return reflection if task.held is None else torch.where(task.held.isnan(), reflection, task.held)


def row_channel(task: Task, reflection: Tensor) -> Tensor:
    """The channel from the antennas to the rows, on which the noise is white and 1. Spare antennas come last."""
    system = task.job.system()
    element_noise = None
    if task.table is not None:
        reflected = times_constant(reflection, task.table)
    elif is_diagonal(task.surface):
        reflected = by_elements(reflection, system.outgoing, system.incoming[..., 0, :, :])
    else:
        leaving = system.leaving(reflection)
        by_feed = leaving.unflatten(-2, (system.incoming.shape[-3], -1))
        reflected = times_constant(by_feed, system.incoming)
        element_noise = system.element_noise(leaving)
    rows = system.direct + reflected.reshape(system.direct.shape)
    if element_noise is not None:
        rows = _whitened(rows, element_noise, system.user_antennas)
    return rows if task.spare is None else torch.cat([rows, torch.diag_embed(task.spare)], -1)


def _whitened(rows: Tensor, element_noise: Tensor, user_antennas: int) -> Tensor:
    if user_antennas == 1:
        return Reception(rows, None, element_noise).through(None)
    by_user, noise = (x.to(torch.cdouble).unflatten(-2, (-1, user_antennas)) for x in (rows, element_noise))
    covariance = noise @ noise.mH
    return forward_substitute(cholesky(covariance + identity(covariance)), by_user).flatten(-3, -2).to(rows.dtype)
