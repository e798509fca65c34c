"""The path of a call, cut open between its layers."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from risbf_torch.call import between_layers
from risbf_torch.call.between_layers import Chunk
from risbf_torch.call.devices import exact_arithmetic
from risbf_torch.call.route import Recipe, Route, choose_route
from risbf_torch.call.run import on_backend
from risbf_torch.call.solve import as_solution, cleaned_chunks, completed
from risbf_torch.engine.backends import Backend
from risbf_torch.engine.problem import Job, Mode
from risbf_torch.engine.steps.scaling import Scored
from risbf_torch.jobs.arguments import on_batch, reflection_axes, rows_of
from risbf_torch.methods.method import Method
from risbf_torch.model.solution import Solution
from risbf_torch.objectives.base import Objective
from risbf_torch.support.arguments import Array, as_complex, within
from risbf_torch.support.batches import detached, joined
from risbf_torch.support.transforms import Record, as_constant, eager, is_differentiated, may_be_forward, tensors_in
from risbf_torch.support.warning import warn


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LayerState:
    """A batch between two layers. `init` makes the first state, and `advance` the next.

    A state never changes. Its tensors are in your units, and are computed when you first read them. They are
    differentiable if the state was made with gradients.
    """

    _route: Route
    _batch: torch.Size
    _chunks: tuple[Chunk, ...]
    _is_differentiable: bool

    @property
    def layer(self) -> int:
        """How many layers have been taken."""
        return self._chunks[0].state.layer

    @property
    def reflection(self) -> Tensor:
        """The surface, `[..., elements]`. With the paper's step, its amplitudes may be under 1 until `finish`."""
        return self._scores.reflection

    @property
    def precoder(self) -> Tensor:
        """The beams, `[..., antennas, groups]`, at the budget or at the least power that meets the targets."""
        return self._scores.precoder

    @functools.cached_property
    def sinr(self) -> Tensor:
        """Each user's SINR, `[..., users]`, under this reflection and precoder."""
        is_at_hand = between_layers.knows_sinr(self._chunks[0])
        return self._read(between_layers.sinr_at_budget) if is_at_hand else self._scores.sinr

    @property
    def objective(self) -> Tensor:
        """The objective, `[...]`, as in a `Solution`. The power is infinite while the targets cannot be met."""
        return self._scores.objective

    @eager
    def replace(self, *, reflection: Array | None = None, precoder: Array | None = None) -> LayerState:
        """Return the state with your own reflection or precoder, projected onto those that the step allows.

        The accelerated step keeps its momentum. The paper's step forgets its best iterate so far. A shared surface
        takes the reflection of its first channel.
        """
        job = self._chunks[0].job
        if reflection is not None and job.reflection is not None:
            raise ValueError("reflection: init was given a fixed reflection, so this state cannot take another")
        *_, elements, antennas = job.problem.incoming.shape
        given = {}
        if reflection is not None:
            checked = self._beamformer(
                "reflection", reflection, **reflection_axes(elements * job.has_surface, job.surface)
            )
            given = {"reflection": checked} if job.has_surface else {}
        if precoder is not None:
            groups = job.problem.own.shape[-1]
            given["precoder"] = self._beamformer("precoder", precoder, antennas=antennas, groups=groups)
        return self._changed(between_layers.moved, given) if given else self

    def detach(self) -> LayerState:
        """Return the state, cut from the autograd graph. The schedule still gets the later layers' gradients."""
        return LayerState(self._route, self._batch, detached(self._chunks), False)

    def __deepcopy__(self, memo: dict[int, Any]) -> LayerState:
        return dataclasses.replace(self)  # which may share all that it holds, since nothing changes that

    def __repr__(self) -> str:
        return f"LayerState({self._route.recipe.name}, layer={self.layer}, batch={list(self._batch)})"

    @property
    def _device(self) -> torch.device:
        return self._chunks[0].unit.device

    @functools.cached_property
    def _scores(self) -> Scored:
        return self._read(between_layers.scored)

    def _suits(self, objective: Objective, method: Method, layers: int, columns: int) -> bool:
        """Whether a solver with this method and a schedule of this size could have made the state."""
        inputs = self._chunks[0].state.inputs
        is_alike = inputs.objective is objective and self._route.recipe.method == method
        return is_alike and inputs.schedule.shape[1:] == (layers, columns)

    def _beamformer(self, name: str, value: Array, **axes: int) -> Tensor:
        tensor = as_complex(name, value, list(axes))
        if tensor.shape[-len(axes) :] != tuple(axes.values()):
            expected = ", ".join(f"{axis}={size}" for axis, size in axes.items())
            raise ValueError(f"{name}: expected shape [..., {expected}], got {list(tensor.shape)}")
        return within(name, tensor.to(self._device), (*self._batch, *axes.values()))

    @eager
    def _read(self, reading: Callable[[Chunk], Record]) -> Record:
        """`reading(chunk)` for the whole batch, with gradients if the state was made with them."""
        with torch.inference_mode(False), torch.set_grad_enabled(self._is_differentiable):
            found = joined([_on_chunk(self._route, self._is_differentiable, reading, x) for x in self._chunks])
            if len(self._batch) == 1:
                return found
            return tree_map_only(Tensor, lambda tensor: tensor.reshape((*self._batch, *tensor.shape[1:])), found)

    def _changed(self, change: Callable[..., Chunk], *given: Tensor | Mapping[Any, Tensor]) -> LayerState:
        """The state after `change(chunk, *given)`, where each of the given tensors has the whole batch."""
        rule = self._route.recipe.gradients
        needs_gradients = any(map(is_differentiated, tensors_in(given)))
        if needs_gradients and not rule.through:
            warn(f"{rule.option}: with this option, the values that you give between layers get no gradient")
        carries_gradients = self._is_differentiable and (torch.is_grad_enabled() or may_be_forward())
        derivatives = rule.through and (needs_gradients or carries_gradients)
        chunks = detached(self._chunks) if self._is_differentiable and not derivatives else self._chunks
        pairs = zip(chunks, self._split(given), strict=True)
        changed = tuple(_on_chunk(self._route, derivatives, change, chunk, *part) for chunk, part in pairs)
        return LayerState(self._route, self._batch, changed, derivatives)

    def _split(self, given: Record) -> Iterator[Record]:
        """Each chunk's rows of the tensors."""
        batch = self._batch
        if len(batch) == len(self._chunks) == 1:
            yield given
            return
        start = 0
        for chunk in self._chunks:
            yield rows_of(given, batch, start, start + len(chunk.unit))
            start += len(chunk.unit)


def first_state(recipe: Recipe, whole: Job, trace: bool) -> LayerState:
    """The state before the first layer."""
    route = choose_route(recipe, whole)
    if route.rounds is not None:
        raise ValueError(
            "init and error_variance do not go together for the least power, since that runs the layers twice. Call "
            "the layers with your values as `schedule` instead"
        )
    needs_derivatives = whole.needs_derivatives()
    derivatives = needs_derivatives and recipe.gradients.through
    begin = functools.partial(between_layers.begun, route, Mode(trace, recipe.checkpointing, resumable=True))
    chunks = []
    for given, fault in cleaned_chunks(route, whole if needs_derivatives else detached(whole)):
        job = between_layers.owned(given)
        chunk = _computed(route, job, derivatives, begin, job, fault)
        chunks.append(chunk._replace(job=job))  # which `finish` may attach gradients to
    return LayerState(route, whole.batch, tuple(chunks), derivatives)


def next_state(state: LayerState, row: Tensor, values: Mapping[int, Tensor]) -> LayerState:
    """Take one layer, with the schedule's `row` and the user's own `values` for some of its columns."""
    return state._changed(between_layers.advanced, on_batch(row.to(state._device), state._batch, 1), values)


def last_solution(state: LayerState, table: Tensor) -> Solution:
    """End the call. The steps that follow the last layer read the schedule's `table`."""
    route = state._route
    last = state._changed(between_layers.with_table, on_batch(table.to(state._device), state._batch, 2))
    finish = functools.partial(between_layers.finished, route)
    with exact_arithmetic(state._device):
        outcomes = [completed(route, x.job, _on_chunk(route, last._is_differentiable, finish, x)) for x in last._chunks]
    return as_solution(route.recipe, outcomes, state._batch)


def _on_chunk(route: Route, derivatives: bool, work: Callable[..., Record], chunk: Chunk, *rest: Any) -> Record:
    """`work(chunk, *rest)`, on the back end that serves it now."""

    def on(backend: Backend, chunk: Chunk, *rest: Any) -> Record:
        return work(chunk.on(backend), *rest)

    return _computed(route, chunk.job, derivatives, on, chunk, *rest)


def _computed(route: Route, job: Job, derivatives: bool, work: Callable[..., Record], *records: Any) -> Record:
    """`work(backend, *records)`, with derivatives or without."""

    def on_records(*records: Any) -> Record:
        return on_backend(route, job, derivatives, lambda backend: work(backend, *records))

    with exact_arithmetic(job.noise.device):
        return on_records(*records) if derivatives else as_constant(on_records, *records)
