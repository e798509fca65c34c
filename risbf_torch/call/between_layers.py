"""What is done to one chunk of a call that goes a layer at a time."""

from collections.abc import Mapping
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from risbf_torch.call.route import Route
from risbf_torch.call.run import Scaled, outcome_of, scale, scores_of
from risbf_torch.engine.backends import Backend
from risbf_torch.engine.problem import Job, Mode, Problem
from risbf_torch.engine.steps.scaling import Scored
from risbf_torch.jobs.arguments import overridden
from risbf_torch.jobs.inputs import in_unit
from risbf_torch.jobs.results import Outcome, blanked, without_element
from risbf_torch.methods.method import State, Stepwise, finished_run
from risbf_torch.model.solution import Status
from risbf_torch.support.batches import finite, keep, known_finite
from risbf_torch.support.derivatives import guarded
from risbf_torch.support.transforms import is_differentiated

Key = TypeVar("Key")


class Chunk(NamedTuple):
    """Some of the instances, between two layers."""

    job: Job  # cleaned, in the caller's units
    method: Stepwise
    state: State
    unit: Tensor
    fault: Tensor
    scaled_noise: Tensor | None  # [batch, users]: gives the method's beams, at a power of 1, their SINRs at the budget

    def on(self, backend: Backend) -> "Chunk":
        """The chunk with its next steps on this back end."""
        return self._replace(state=self.state._replace(inputs=self.state.inputs._replace(backend=backend)))


def owned(job: Job) -> Job:
    """A copy of the job, so that the caller may write to its tensors while a state lives on.

    The largest link gets its elements side by side, as a kernel holds it, since every layer loads it anew.
    """

    def with_link_transposed(job: Job) -> Job:
        return job._replace(problem=job.problem._replace(incoming=job.problem.incoming.mT))

    return with_link_transposed(tree_map_only(Tensor, _copied, with_link_transposed(job)))


def begun(route: Route, mode: Mode, backend: Backend, job: Job, fault: Tensor) -> Chunk:
    """The chunk before its first layer."""
    inputs, unit, fault = scale(route, job, route.recipe.objective, fault, mode, backend)
    method = route.method.stepwise()
    return Chunk(job, method, method.init(inputs), unit, fault, _scaled_noise(job, inputs.job.problem, unit))


def advanced(chunk: Chunk, row: Tensor, values: Mapping[int, Tensor]) -> Chunk:
    """Take one layer. `values` go before the columns that the call was given, and those before the schedule's `row`."""
    values, fault = _checked(values, chunk.fault)
    of_call = {place: column[:, chunk.state.layer] for place, column in (chunk.job.columns or {}).items()}
    rows = overridden(guarded(row), of_call | values)[:, None]
    return chunk._replace(state=chunk.method.advance(chunk.state, rows), fault=fault)


def moved(chunk: Chunk, beamformers: Mapping[str, Tensor]) -> Chunk:
    """Put a `reflection`, a `precoder` or both in the place of the iterate's."""
    given, fault = _checked(beamformers, chunk.fault)
    problem = chunk.state.inputs.job.problem
    reflection = given["reflection"].to(problem.outgoing.dtype) if "reflection" in given else None
    if reflection is not None and (band := chunk.state.inputs.band) > 1:
        reflection = reflection[::band].repeat_interleave(band, 0)
    precoder = in_unit(given["precoder"], problem, chunk.unit) if "precoder" in given else None
    return chunk._replace(state=chunk.method.moved(chunk.state, reflection, precoder), fault=fault)


def with_table(chunk: Chunk, table: Tensor) -> Chunk:
    """Give the chunk the schedule as it is now, for the steps that follow the last layer."""
    inputs = chunk.state.inputs
    job = inputs.job._replace(schedule=overridden(guarded(table), chunk.job.columns))
    return chunk._replace(state=chunk.state._replace(inputs=inputs._replace(job=job)))


def finished(route: Route, chunk: Chunk) -> Outcome:
    """End the method's run, and score its answer."""
    scaled = Scaled(chunk.state.inputs, chunk.unit, chunk.fault)
    return outcome_of(route, chunk.job, scaled, finished_run(chunk.method, chunk.state))


def scored(chunk: Chunk) -> Scored:
    """Score the present iterate. Its reflection counts as given, so that it is not projected."""
    job, method, state, unit, fault, _ = chunk
    reflection, precoder, *_ = blanked(state.ended_at(method.point(state)), fault)[0].state
    assert precoder is not None
    if job.reflection is None:
        job = job._replace(reflection=reflection)
    scores = scores_of(job, state.inputs, reflection, precoder, unit)
    if job.power is None:
        scores = scores._replace(objective=torch.where(scores.feasible, scores.objective, torch.inf))
    return scores if job.has_surface else without_element(scores)


def knows_sinr(chunk: Chunk) -> bool:
    """Whether `sinr_at_budget` serves. It spares a pass over the surface, which costs more than a layer."""
    return chunk.scaled_noise is not None and chunk.method.knows_received


def sinr_at_budget(chunk: Chunk) -> Tensor:
    """The SINRs of `scored`, from what the step knows that the users receive."""
    assert chunk.scaled_noise is not None
    signal, interference = chunk.method.received(chunk.state)
    found = (signal / (interference + chunk.scaled_noise)).to(chunk.job.problem.direct.dtype.to_real())
    return keep(chunk.fault == 0, found.nan_to_num(0.0), 0)


def _checked(given: Mapping[Key, Tensor], fault: Tensor) -> tuple[dict[Key, Tensor], Tensor]:
    """Treat a user's values as `cleaned` does a call's: an instance with one that is not finite gets a fault."""
    if given and not known_finite(*given.values()):
        is_good = finite(*given.values())
        given = {key: keep(is_good, values, 1.0) for key, values in given.items()}
        fault = torch.where(is_good | (fault > 0), fault, int(Status.NON_FINITE))
    return {key: guarded(values) for key, values in given.items()}, fault


def _copied(tensor: Tensor) -> Tensor:
    """A contiguous copy. A constant that all instances share is copied once."""
    is_shared = tensor.stride(0) == 0 and not is_differentiated(tensor)
    return (tensor[:1] if is_shared else tensor).clone(memory_format=torch.contiguous_format).expand_as(tensor)


def _scaled_noise(job: Job, scaled: Problem, unit: Tensor) -> Tensor | None:
    """The square of the unit over the budget, if there is one and the model is the paper's.

    The ceiling may have given a user more noise. The links' sizes show that factor.
    """
    if job.power is None or not job.is_papers_model:
        return None
    given = job.problem if job.reflection is None else job.problem.under(job.reflection)
    after, before = (torch.maximum(_largest_part(x.direct), _largest_part(x.outgoing)) for x in (scaled, given))
    by_ceiling = (job.noise * (after / before / unit[:, None]).square()).detach()
    return (unit.square() / job.power)[:, None] * torch.where(before > 0, by_ceiling, 1)


def _largest_part(link: Tensor) -> Tensor:
    """The largest real or imaginary part in each row."""
    return torch.view_as_real(link.detach().resolve_conj()).abs().amax((-2, -1)).double()
