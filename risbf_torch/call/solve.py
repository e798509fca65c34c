"""The path of every call, from a job to its `Solution`."""

import contextlib
import functools
import warnings

import torch
from torch import Tensor

from risbf_torch.call.devices import exact_arithmetic
from risbf_torch.call.footprint import chunk_size
from risbf_torch.call.route import Recipe, Route, choose_route
from risbf_torch.engine import backends, loops
from risbf_torch.engine.backends import Backend
from risbf_torch.engine.batches import replaced, taken
from risbf_torch.engine.kernels import KernelError
from risbf_torch.engine.problem import Job, Mode, Point, Run
from risbf_torch.engine.settings import CEILING
from risbf_torch.engine.steps.sharing import Band
from risbf_torch.gradients.attach import with_gradients
from risbf_torch.methods.method import Inputs, better_run, run_through
from risbf_torch.model.solution import Solution, Status
from risbf_torch.objectives import Objective
from risbf_torch.rounds.estimates import with_error_as_noise
from risbf_torch.rounds.loop import in_rounds
from risbf_torch.stages.high_snr import CLEAR, OUTER_CEILING, with_deeper_nulls
from risbf_torch.stages.inputs import cleaned, for_engine, for_outer_loop, on_grid, sharing_surface
from risbf_torch.stages.job import chunks
from risbf_torch.stages.results import Outcome, blanked, concluded
from risbf_torch.stages.scoring import score
from risbf_torch.support.transforms import as_constant, is_mapped
from risbf_torch.support.warning import warn


class SolverWarning(UserWarning):
    """Some instances of a call were not solved; `Solution.status` says which and why."""


def faults_unreported() -> contextlib.AbstractContextManager[object]:
    """Silence `SolverWarning`, for callers that count the statuses themselves."""
    return warnings.catch_warnings(action="ignore", category=SolverWarning)


def solve(recipe: Recipe, whole: Job, trace: bool) -> Solution:
    """Solve every instance of a job."""
    route = choose_route(recipe, whole)
    recipe = route.recipe
    parts = []
    with exact_arithmetic(whole.noise.device):
        for job in chunks(whole, chunk_size(route, whole)):
            job, fault = cleaned(on_grid(job, recipe.phase_bits))
            if job.error is not None and job.power is not None and recipe.outage is None:
                job = with_error_as_noise(job, job.error, job.power)

            if recipe.gradients.through and job.needs_derivatives():
                outcome = _optimise(route, job, fault, trace, derivatives=True)
            else:
                outcome = as_constant(functools.partial(_optimise, route), job, fault, trace)
            if recipe.gradients.attached:
                outcome = _with_gradients(route, job, outcome)

            if _may_read(recipe, outcome.scores.sinr) and _is_loud(recipe, job, outcome):
                ceiling = OUTER_CEILING if route.is_outer else CEILING
                outcome = with_deeper_nulls(job, recipe.objective, outcome, ceiling, recipe.outage)
            parts.append(_as_solution(outcome))

    solution = parts[0] if len(parts) == 1 else Solution.cat(parts)
    if _may_read(recipe, solution.status):
        _warn_of_faults(solution.status)
        solution.trace = solution.trace and {name: _trimmed(curve) for name, curve in solution.trace.items()}
    return solution if len(whole.batch) == 1 else solution.reshape(whole.batch)


def _optimise(route: Route, job: Job, fault: Tensor, trace: bool, derivatives: bool = False) -> Outcome:
    """Run the method on a chunk: once, or in rounds."""
    run = functools.partial(run_method, route, derivatives=derivatives)
    if route.rounds is None:
        return run(job, route.recipe.objective, fault, trace)
    return in_rounds(route.rounds, run, job, fault, trace)


def run_method(route: Route, job: Job, objective: Objective, fault: Tensor, trace: bool, derivatives: bool) -> Outcome:
    """Solve a `cleaned` job that has no error. If kernels that were not asked for by name fail, torch takes over."""
    name = route.recipe.backend
    backend = backends.select(name, job.problem, 1 if route.is_outer else route.band, derivatives)
    try:
        return _run_on(backend, route, job, objective, fault, trace)
    except KernelError as error:
        if name != "auto":
            raise
        backends.abandon(job.noise.device, str(error))
    return _run_on(loops, route, job, objective, fault, trace)


def _run_on(backend: Backend, route: Route, job: Job, objective: Objective, fault: Tensor, trace: bool) -> Outcome:
    recipe = route.recipe
    scaled, unit, fault = for_outer_loop(job, fault) if route.is_outer else for_engine(job, fault, backend, recipe.seed)
    scaled = sharing_surface(scaled, unit, fault, route.band)
    inputs = Inputs(scaled, objective, route.band, backend, Mode(trace, recipe.checkpointing))

    def outcome_of(run: Run[Point]) -> Outcome:
        run, faults = blanked(run, fault)
        reflection, precoder, *_ = run.state
        assert precoder is not None
        if route.is_outer:
            return concluded(run, score(job, objective, reflection, precoder), faults)
        reflection = reflection if job.reflection is None else job.reflection
        scores = backend.denormalise(job, reflection, precoder, unit, objective.goal)
        if job.power is None and "objective" in run.curves:
            run = run._replace(curves=run.curves | {"objective": run.curves["objective"] * unit.detach()[:, None] ** 2})
        return concluded(run, scores, faults)

    run = _best_start(route, inputs)
    outcome = outcome_of(run)
    if route.band == 1 or objective.has_budget:
        return outcome
    second = _without_unserved(route, inputs, run, outcome.scores.feasible)
    return outcome if second is None else outcome_of(second)


def _best_start(route: Route, inputs: Inputs) -> Run[Point]:
    """Each instance's best run from the recipe's starts."""
    best = run_through(route.method, inputs)
    for attempt in range(1, route.recipe.starts):
        best = better_run(best, run_through(route.method, inputs._replace(attempt=attempt)))
    return best


def _without_unserved(route: Route, inputs: Inputs, run: Run[Point], is_served: Tensor) -> Run[Point] | None:
    """Run those bands again in which only some channels meet their targets, without the others. `None` if none is so.

    A channel whose targets cannot be met has drawn the surface to itself.
    """
    problem, band = inputs.job.problem, Band(route.band)
    assert problem.base_weight is not None
    counts = problem.base_weight > 0
    is_mixed = (band.total(counts & ~is_served) > 0) & (band.total(counts & is_served) > 0)
    (places,) = torch.nonzero(band.repeated(is_mixed), as_tuple=True)
    if len(places) == 0:
        return None
    job = inputs.job._replace(problem=problem._replace(base_weight=problem.base_weight * is_served))
    second = _best_start(route, inputs._replace(job=taken(job, places)))
    return replaced(run, places, second._replace(steps=second.steps + run.steps[places]))


def _with_gradients(route: Route, job: Job, outcome: Outcome) -> Outcome:
    """Attach gradients, if the job needs any. A start and a schedule get none."""
    recipe = route.recipe
    job = job._replace(start=None, schedule=None)
    if not job.needs_derivatives():
        return outcome
    if recipe.phase_bits is not None and job.reflection is None:
        job = job._replace(reflection=outcome.scores.reflection)  # rounded phases do not move
    if route.rounds is not None:
        job = route.rounds.for_gradients(job, outcome)
    return outcome._replace(scores=with_gradients(recipe.gradients, job, recipe.objective, outcome, route.band))


def _may_read(recipe: Recipe, result: Tensor) -> bool:
    """Whether Python may look at a result. Layers never wait for a GPU, and `vmap` hides the values."""
    return (result.is_cpu or recipe.synchronises) and not is_mapped(result)


def _is_loud(recipe: Recipe, job: Job, outcome: Outcome) -> bool:
    """Whether some precoder under a budget may gain from deeper nulls."""
    return job.power is not None and not recipe.keeps_precoder and not float(outcome.scores.sinr.detach().max()) < CLEAR


def _as_solution(outcome: Outcome) -> Solution:
    """The shares count as multipliers only beside a residual: short of a stationary point they are none."""
    scores, status, steps, shares, residual, curves = outcome
    real = scores.sinr.dtype
    return Solution(
        **scores._asdict(),
        status=status,
        iterations=steps,
        multipliers=None if shares is None or residual is None else shares.to(real),
        residual=None if residual is None else residual.to(real),
        trace={name: curve.to(real) for name, curve in curves.items()} or None,
    )


def _trimmed(curve: Tensor) -> Tensor:
    """A curve without the steps that no instance took."""
    return curve[:, : max(1, int((~curve.isnan()).any(0).sum()))].clone()


def _warn_of_faults(status: Tensor) -> None:
    if int(status.max()) < Status.INFEASIBLE:
        return
    counts = torch.bincount(status, minlength=len(Status)).tolist()
    faults = [f"{counts[kind]} with {kind.advice}" for kind in Status if kind >= Status.INFEASIBLE and counts[kind]]
    warn(f"of {len(status)} instances, {'; '.join(faults)}. See Solution.status.", SolverWarning)
