"""The path of every call, from a job to its `Solution`."""

import contextlib
import functools
import warnings
from collections.abc import Iterator, Sequence

from torch import Tensor

from risbf_torch.call.devices import exact_arithmetic
from risbf_torch.call.footprint import chunk_size
from risbf_torch.call.gradients import attached, with_diagnostics_refusing, with_unmoved_refusing, without_settings
from risbf_torch.call.retries import with_retries
from risbf_torch.call.route import Recipe, Route, choose_route
from risbf_torch.call.trial import Trial, as_route_takes
from risbf_torch.custom.answers import with_gradient
from risbf_torch.custom.method import MethodOfMultipliers
from risbf_torch.engine.phases import round_phases
from risbf_torch.engine.problem import Job
from risbf_torch.engine.settings import CEILING
from risbf_torch.gradients.unreliable import is_unreliable
from risbf_torch.jobs.arguments import chunks
from risbf_torch.jobs.high_snr import CLEAR, OUTER_CEILING, warn_of_lost_gradients, with_deeper_nulls
from risbf_torch.jobs.inputs import cleaned, first_phases, on_grid
from risbf_torch.jobs.results import Outcome, with_stalls_flagged, without_element
from risbf_torch.model.solution import Solution, Status
from risbf_torch.rounds.water_filling import WaterFilling
from risbf_torch.support.batches import choose
from risbf_torch.support.transforms import as_constant, in_numpy, is_differentiated, is_mapped
from risbf_torch.support.warning import warn


class SolverWarning(UserWarning):
    """Some instances of a call were not solved, or have stalled; `Solution.status` says which and why."""


def faults_unreported() -> contextlib.AbstractContextManager[object]:
    """Silence `SolverWarning`, for callers that count the statuses themselves."""
    return warnings.catch_warnings(action="ignore", category=SolverWarning)


def solve(recipe: Recipe, whole: Job, trace: bool) -> Solution:
    """Solve every instance of a job."""
    route = choose_route(recipe, whole)
    return as_solution(route.recipe, outcomes_of(route, whole, trace), whole.batch)


def outcomes_of(route: Route, whole: Job, trace: bool) -> list[Outcome]:
    """The outcome of each chunk."""
    parts = []
    with exact_arithmetic(whole.noise.device):
        for job, fault in cleaned_chunks(route, whole):
            if route.recipe.gradients.through and job.needs_derivatives():
                outcome = Trial(route, job, fault, trace).solved(derivatives=True)
            else:
                outcome = as_constant(functools.partial(_optimise, route), job, fault, trace)
            parts.append(completed(route, job, outcome))
    return parts


def cleaned_chunks(route: Route, whole: Job) -> Iterator[tuple[Job, Tensor]]:
    """The parts of a job that fit in the memory, each with its faults. Where it can, an error becomes noise."""
    recipe = route.recipe
    for job in chunks(whole, chunk_size(route, whole)):
        job, fault = cleaned(on_grid(job, recipe.phase_bits))
        yield as_route_takes(route, job), fault


def completed(route: Route, job: Job, outcome: Outcome) -> Outcome:
    """A chunk's outcome with deeper nulls where the SNR is very high, and then with its attached gradients."""
    recipe = route.recipe
    if isinstance(route.rounds, WaterFilling):
        job = route.rounds.as_shared(job, outcome)
    if recipe.may_stall and job.turns_surface:
        outcome = with_stalls_flagged(outcome, round_phases(first_phases(job, recipe.seed), recipe.phase_bits))
    if _may_read(recipe, outcome.scores.sinr) and _has_high_snr(recipe, job, outcome):
        ceiling = OUTER_CEILING if route.is_outer else CEILING
        outcome = with_deeper_nulls(job, recipe.objective, outcome, ceiling, recipe.outage)
    if recipe.gradients.attached:
        outcome = _with_gradients(route, job, outcome)
    return outcome if job.has_surface else outcome._replace(scores=without_element(outcome.scores))


def as_solution(recipe: Recipe, outcomes: Sequence[Outcome], batch: Sequence[int]) -> Solution:
    """Join the chunks, and warn once of any faults."""
    parts = [_solution_of(outcome) for outcome in outcomes]
    solution = parts[0] if len(parts) == 1 else Solution.cat(parts)
    if _may_read(recipe, solution.status):
        _warn_of_statuses(solution.status)
        solution.trace = solution.trace and {name: _trimmed(curve) for name, curve in solution.trace.items()}
    if is_differentiated(solution.objective):
        solution = with_diagnostics_refusing(solution)
    return solution if len(batch) == 1 else solution.reshape(batch)


def _optimise(route: Route, job: Job, fault: Tensor, trace: bool) -> Outcome:
    """Solve a chunk, and try again where an answer is doubtful."""
    trial = Trial(route, job, fault, trace)
    return with_retries(trial, trial.solved())


def _with_gradients(route: Route, job: Job, outcome: Outcome) -> Outcome:
    """Attach gradients, if the job needs any."""
    recipe = route.recipe
    outcome = outcome._replace(scores=recipe.objective.with_own_gradient(job.problem, outcome.scores))
    if isinstance(route.method, MethodOfMultipliers):
        outcome = outcome._replace(scores=with_gradient(route.method.functions, job, outcome))
    elif without_settings(job).needs_derivatives():
        is_lost = is_unreliable(recipe.gradients, job.problem, outcome.scores.sinr)
        if _may_read(recipe, is_lost) and is_lost.any():
            warn_of_lost_gradients()
        outcome = outcome._replace(scores=choose(~is_lost, attached(route, job, outcome), outcome.scores))
    if recipe.gradients.move is None and is_differentiated(outcome.scores.objective):
        outcome = outcome._replace(scores=with_unmoved_refusing(route, job, outcome))
    return outcome


def _may_read(recipe: Recipe, result: Tensor) -> bool:
    """Whether Python may look at a result. Layers never wait for a GPU, and `vmap` hides the values."""
    return (result.is_cpu or recipe.synchronises) and not is_mapped(result)


def _has_high_snr(recipe: Recipe, job: Job, outcome: Outcome) -> bool:
    """Whether some precoder under a budget may gain from deeper nulls."""
    return job.power is not None and not recipe.keeps_precoder and not float(outcome.scores.sinr.detach().max()) < CLEAR


def _solution_of(outcome: Outcome) -> Solution:
    """The multipliers are given only beside a residual: short of a stationary point they are none."""
    scores, status, steps, multipliers, residual, curves, *_ = outcome
    real = scores.sinr.dtype
    return Solution(
        **scores._asdict(),
        status=status,
        iterations=steps,
        multipliers=None if multipliers is None or residual is None else multipliers.to(real),
        residual=None if residual is None else residual.to(real),
        trace={name: curve.to(real) for name, curve in curves.items()} or None,
    )


def _trimmed(curve: Tensor) -> Tensor:
    """A curve without the steps that no instance took."""
    return curve[:, : max(1, int((~curve.isnan()).any(0).sum()))].clone()


def _warn_of_statuses(status: Tensor) -> None:
    values = in_numpy(status)
    if values.min() > Status.STALLED and values.max() < Status.INFEASIBLE:
        return
    counts = {kind: int((values == kind).sum()) for kind in Status}
    faults = {kind: count for kind, count in counts.items() if kind >= Status.INFEASIBLE and count}
    sentences = []
    if faults:
        sentences.append(f"{sum(faults.values())} of {len(values)} instances are not solved; see Solution.status")
        sentences += [f"{count} with {kind.advice}" for kind, count in faults.items()]
    if stalled := counts[Status.STALLED]:
        sentences.append(f"{stalled} of {len(values)} instances have STALLED, with {Status.STALLED.advice}")
    warn(f"{'. '.join(sentences)}.", SolverWarning)
