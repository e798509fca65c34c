"""The path of a call, cut open between its layers."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from risbf_torch.call.devices import exact_arithmetic
from risbf_torch.call.route import Recipe, Route, choose_route
from risbf_torch.call.run import Scaled, on_backend, outcome_of, scale
from risbf_torch.call.solve import as_solution, cleaned_chunks, completed
from risbf_torch.engine.backends import Backend
from risbf_torch.engine.batches import detached, finite, joined, keep, known_finite
from risbf_torch.engine.derivatives import guarded
from risbf_torch.engine.problem import Job, Mode
from risbf_torch.engine.steps.scaling import Scored
from risbf_torch.methods.method import Method, State, Stepwise
from risbf_torch.model.channels import flat_rows
from risbf_torch.model.solution import Solution, Status
from risbf_torch.objectives import Objective
from risbf_torch.stages.inputs import in_unit
from risbf_torch.stages.job import overridden
from risbf_torch.stages.results import Outcome, blanked
from risbf_torch.support.arguments import Array, as_complex, within
from risbf_torch.support.transforms import as_constant, is_differentiated, may_be_forward
from risbf_torch.support.warning import warn


class _Chunk(NamedTuple):
    """Some of the instances, between two layers."""

    job: Job  # cleaned, in the caller's units
    state: State
    unit: Tensor
    fault: Tensor


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LayerState:
    """Where a batch stands between two layers. `init` makes the first, and nothing changes one.

    Its tensors are in the caller's units, and are computed when they are first read. They are differentiable if the
    state was made with gradients.
    """

    _route: Route
    _batch: torch.Size
    _chunks: tuple[_Chunk, ...]
    _is_differentiable: bool

    @property
    def layer(self) -> int:
        """How many layers have been taken."""
        return self._chunks[0].state.layer

    @property
    def reflection(self) -> Tensor:
        """`[..., elements]`. Under the paper's step it lies in the unit disc, until `finish`."""
        return self._scores.reflection

    @property
    def precoder(self) -> Tensor:
        """`[..., antennas, groups]`, scaled to the budget, or to the least power that meets the targets."""
        return self._scores.precoder

    @property
    def sinr(self) -> Tensor:
        """`[..., users]`, under this reflection and precoder."""
        return self._scores.sinr

    @property
    def objective(self) -> Tensor:
        """`[...]`, as in a `Solution`. The least power is infinite while the targets cannot be met."""
        return self._scores.objective

    def replace(self, *, reflection: Array | None = None, precoder: Array | None = None) -> LayerState:
        """The state with your own beamformers, projected into the step's feasible set.

        The accelerated step keeps its momentum. The paper's step forgets its best iterate so far.
        """
        job = self._chunks[0].job
        if reflection is not None and job.reflection is not None:
            raise ValueError("reflection: this state has a fixed one, which was given to init")
        *_, elements, antennas = job.problem.incoming.shape
        given = {}
        if reflection is not None:
            given["reflection"] = self._beamformer("reflection", reflection, elements=elements)
        if precoder is not None:
            groups = job.problem.own.shape[-1]
            given["precoder"] = self._beamformer("precoder", precoder, antennas=antennas, groups=groups)
        return self._changed(functools.partial(_moved, self._method), given) if given else self

    def detach(self) -> LayerState:
        """The same state, cut from the autograd graph. A schedule that learns gets the later layers' gradients."""
        return LayerState(self._route, self._batch, detached(self._chunks), False)

    def __repr__(self) -> str:
        return f"LayerState({self._route.recipe.name}, layer={self.layer}, batch={list(self._batch)})"

    @property
    def _method(self) -> Stepwise:
        return self._route.method.stepwise()

    @property
    def _device(self) -> torch.device:
        return self._chunks[0].unit.device

    def _suits(self, objective: Objective, method: Method, layers: int, columns: int) -> bool:
        """Whether a solver with this method and a schedule of this size could have made the state."""
        inputs = self._chunks[0].state.inputs
        is_alike = inputs.objective is objective and self._method == method.stepwise()
        return is_alike and inputs.schedule.shape[1:] == (layers, columns)

    @functools.cached_property
    def _scores(self) -> Scored:
        work = functools.partial(_scored, self._method)
        with torch.inference_mode(False), torch.set_grad_enabled(self._is_differentiable):  # as when it was made
            parts = [self._on_chunk(work, chunk, self._is_differentiable) for chunk in self._chunks]
            if len(self._batch) == 1:
                return joined(parts)
            return tree_map_only(Tensor, lambda tensor: tensor.reshape(*self._batch, *tensor.shape[1:]), joined(parts))

    def _beamformer(self, name: str, value: Array, **axes: int) -> Tensor:
        tensor = as_complex(name, value, list(axes))
        if tensor.shape[-len(axes) :] != tuple(axes.values()):
            expected = ", ".join(f"{axis}={size}" for axis, size in axes.items())
            raise ValueError(f"{name}: expected shape [..., {expected}], got {list(tensor.shape)}")
        return within(name, tensor, (*self._batch, *axes.values())).to(self._device)

    def _changed(self, change: Callable[..., _Chunk], given: Mapping[Any, Tensor]) -> LayerState:
        """The state after `change(chunk, given)`, where each of the given tensors has the whole batch."""
        needs_gradients = any(map(is_differentiated, given.values()))
        gradients = self._route.recipe.gradients
        if needs_gradients and not gradients.through:
            warn(f"{gradients.option}: the values that are given between layers get no gradient")
        derivatives = gradients.through and (needs_gradients or self._is_differentiated)
        chunks = detached(self._chunks) if self._is_differentiable and not derivatives else self._chunks
        pairs = zip(chunks, self._split(given), strict=True)
        changed = tuple(self._on_chunk(change, chunk, derivatives, part) for chunk, part in pairs)
        return LayerState(self._route, self._batch, changed, derivatives)

    @property
    def _is_differentiated(self) -> bool:
        """Whether what is made from this state now has derivatives."""
        return self._is_differentiable and (torch.is_grad_enabled() or may_be_forward())

    def _split(self, given: Mapping[Any, Tensor]) -> Iterator[dict[Any, Tensor]]:
        """Each chunk's rows of the tensors."""
        axes = len(self._batch)
        start = 0
        for chunk in self._chunks:
            stop = start + len(chunk.unit)
            yield {key: flat_rows(x, self._batch, x.shape[axes:], start, stop) for key, x in given.items()}
            start = stop

    def _on_chunk(self, work: Callable[..., Any], chunk: _Chunk, derivatives: bool, *rest: Any) -> Any:
        """`work(chunk, *rest)`, on the back end that serves it now."""

        def on(backend: Backend, chunk: _Chunk, *rest: Any) -> Any:
            state = chunk.state._replace(inputs=chunk.state.inputs._replace(backend=backend))
            return work(chunk._replace(state=state), *rest)

        return _computed(self._route, chunk.job, derivatives, on, chunk, *rest)


def first_state(recipe: Recipe, whole: Job, trace: bool) -> LayerState:
    """The state before the first layer."""
    route = choose_route(recipe._replace(method=recipe.method.stepwise()), whole)
    if route.rounds is not None:
        raise ValueError(
            "init and error_variance do not go together for the least power, which then runs the layers twice; "
            "add the error's power to noise_power, or give `schedule` in a call"
        )
    mode = Mode(trace, recipe.checkpointing, resumable=True)

    def begun(backend: Backend, job: Job, fault: Tensor) -> tuple[State, Tensor, Tensor]:
        inputs, unit, fault = scale(route, job, recipe.objective, fault, mode, backend)
        return route.method.init(inputs), unit, fault

    derivatives = recipe.gradients.through and whole.needs_derivatives()
    if not (derivatives or (recipe.gradients.attached and whole.needs_derivatives())):
        whole = detached(whole)
    chunks = (
        _Chunk(job, *_computed(route, job, derivatives, begun, job, fault))
        for job, fault in cleaned_chunks(route, whole)
    )
    return LayerState(route, whole.batch, tuple(chunks), derivatives)


def next_state(state: LayerState, row: Tensor, values: Mapping[int, Tensor]) -> LayerState:
    """Take one layer. `values` go before the columns that `init` was given, and those before the schedule's `row`."""
    row = row.to(state._device).expand(*state._batch, -1)
    return state._changed(functools.partial(_advanced, state._method), {"row": row, **values})


def last_solution(state: LayerState, table: Tensor) -> Solution:
    """End the call. Steps that follow the last layer read the schedule's `table`."""
    table = table.to(state._device).expand(*state._batch, -1, -1)
    state = state._changed(_with_table, {"table": table})
    route = state._route
    outcomes = []
    with exact_arithmetic(table.device):
        for chunk in state._chunks:
            outcome = state._on_chunk(functools.partial(_finished, route), chunk, state._is_differentiable)
            outcomes.append(completed(route, chunk.job, outcome))
    return as_solution(route.recipe, outcomes, state._batch)


def _computed(route: Route, job: Job, derivatives: bool, work: Callable[..., Any], *records: Any) -> Any:
    """`work(backend, *records)`, with derivatives or without."""

    def on_records(*records: Any) -> Any:
        return on_backend(route, job, derivatives, lambda backend: work(backend, *records))

    with exact_arithmetic(job.noise.device):
        return on_records(*records) if derivatives else as_constant(on_records, *records)


def _advanced(method: Stepwise, chunk: _Chunk, given: dict[Any, Tensor]) -> _Chunk:
    given, fault = _checked(given, chunk.fault)
    row = given.pop("row")
    from_init = {place: column[:, chunk.state.layer] for place, column in (chunk.job.columns or {}).items()}
    rows = overridden(row, from_init | given)[:, None]
    return chunk._replace(state=method.advance(chunk.state, rows), fault=fault)


def _moved(method: Stepwise, chunk: _Chunk, given: dict[str, Tensor]) -> _Chunk:
    given, fault = _checked(given, chunk.fault)
    problem = chunk.state.inputs.job.problem
    reflection = given["reflection"].to(problem.outgoing.dtype) if "reflection" in given else None
    precoder = in_unit(given["precoder"], problem, chunk.unit) if "precoder" in given else None
    return chunk._replace(state=method.moved(chunk.state, reflection, precoder), fault=fault)


def _with_table(chunk: _Chunk, given: dict[str, Tensor]) -> _Chunk:
    inputs = chunk.state.inputs
    job = inputs.job._replace(schedule=overridden(guarded(given["table"]), chunk.job.columns))
    return chunk._replace(state=chunk.state._replace(inputs=inputs._replace(job=job)))


def _checked(given: dict[Any, Tensor], fault: Tensor) -> tuple[dict[Any, Tensor], Tensor]:
    """Treat a user's values as `cleaned` does a call's: an instance with one that is not finite gets a fault."""
    if not known_finite(*given.values()):
        is_good = finite(*given.values())
        given = {key: keep(is_good, values, 1.0) for key, values in given.items()}
        fault = torch.where(is_good | (fault > 0), fault, int(Status.NON_FINITE))
    return {key: guarded(values) for key, values in given.items()}, fault


def _scored(method: Stepwise, chunk: _Chunk) -> Scored:
    """Score the present iterate. Its reflection counts as given, so that it is not projected."""
    job, state, unit, fault = chunk
    (reflection, precoder, *_) = blanked(state.ended_at(method.point(state)), fault)[0].state
    if job.reflection is None:
        job = job._replace(reflection=reflection)
    scores = state.inputs.backend.denormalise(job, job.reflection, precoder, unit, state.inputs.objective.goal)
    if job.power is None:
        scores = scores._replace(objective=torch.where(scores.feasible, scores.objective, torch.inf))
    return scores


def _finished(route: Route, chunk: _Chunk) -> Outcome:
    job, state, unit, fault = chunk
    return outcome_of(route, job, Scaled(state.inputs, unit, fault), route.method.finish(state))
