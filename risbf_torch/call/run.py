"""One run of a method on a chunk: scale the job, run the method, score its answer, and set the statuses."""

import torch
from torch import Tensor

from risbf_torch.call.route import Route
from risbf_torch.engine import backends, loops
from risbf_torch.engine.backends import Backend
from risbf_torch.engine.batches import replaced, taken
from risbf_torch.engine.kernels import KernelError
from risbf_torch.engine.problem import Job, Mode, Point, Run
from risbf_torch.engine.steps.sharing import Band
from risbf_torch.methods.method import Inputs, better_run, run_through
from risbf_torch.objectives import Objective
from risbf_torch.stages.inputs import for_engine, for_outer_loop, sharing_surface
from risbf_torch.stages.results import Outcome, Scores, blanked, concluded
from risbf_torch.stages.scoring import score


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
        scores = Scores(*backend.denormalise(job, reflection, precoder, unit, objective.goal))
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
