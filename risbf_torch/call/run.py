"""One run of a call's method on a chunk: choose the back end, scale the job, run, and score."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from risbf_torch.call import one_launch
from risbf_torch.call.route import Route, surface_band
from risbf_torch.custom.method import MethodOfMultipliers
from risbf_torch.engine import backends, loops
from risbf_torch.engine.backends import Backend
from risbf_torch.engine.curves import delayed
from risbf_torch.engine.kernels import KernelError
from risbf_torch.engine.problem import Job, Mode, Point, Run
from risbf_torch.engine.steps.scaling import Scored
from risbf_torch.engine.steps.sharing import Band
from risbf_torch.jobs.arguments import overridden
from risbf_torch.jobs.inputs import for_engine, for_outer_loop, sharing_surface, without_silent_start
from risbf_torch.jobs.models import within_surface_limit
from risbf_torch.jobs.results import Outcome, blanked, concluded
from risbf_torch.jobs.scoring import score
from risbf_torch.methods.method import Inputs, StepLimit, better_run, run_through
from risbf_torch.objectives.base import Objective
from risbf_torch.rounds.estimates import with_error_as_noise
from risbf_torch.support.batches import known_true, replaced, taken

Result = TypeVar("Result")


class Scaled(NamedTuple):
    """A job as a method takes it."""

    inputs: Inputs
    unit: Tensor  # [batch]: turns the method's precoders into the caller's
    fault: Tensor


def run_method(
    route: Route,
    job: Job,
    objective: Objective,
    fault: Tensor,
    trace: bool,
    step_limit: StepLimit | None = None,
    attempt: int | None = None,
    derivatives: bool = False,
) -> Outcome:
    """Solve a `cleaned` job from all the starts, or only as this `attempt`. Any error is noise at the most power."""
    if isinstance(route.method, MethodOfMultipliers):
        return route.method.solved(job, fault, trace)
    attempts = range(route.recipe.starts) if attempt is None else [attempt]
    if step_limit is not None:
        route = route._replace(method=route.method.limited_to(step_limit))
    route = route._replace(band=surface_band(route.recipe, job, route.band))
    mode = Mode(trace, route.recipe.checkpointing)
    return on_backend(route, job, derivatives, functools.partial(_run, route, job, objective, fault, mode, attempts))


def on_backend(route: Route, job: Job, derivatives: bool, work: Callable[[Backend], Result]) -> Result:
    """`work(backend)`. If kernels that were not asked for by name fail, torch takes over."""
    name = route.recipe.backend
    backend = backends.select(name, job.problem, 1 if route.is_outer else route.band, derivatives)
    try:
        return work(backend)
    except KernelError as error:
        if name != "auto":
            raise
        backends.abandon(job.noise.device, str(error))
    return work(loops)


def _run(
    route: Route, job: Job, objective: Objective, fault: Tensor, mode: Mode, attempts: Sequence[int], backend: Backend
) -> Outcome:
    whole = one_launch.prepared(route, job, backend) if not mode.trace and known_true(fault == 0) else None
    if whole is not None and (outcome := one_launch.launched(whole, fault)) is not None:
        return outcome
    scaled = scale(route, job, objective, fault, mode, backend)
    run = _best_start(route, scaled.inputs, attempts)
    outcome = outcome_of(route, job, scaled, run)
    if route.band == 1 or objective.has_budget or not route.recipe.synchronises:
        return outcome
    second = _without_unserved(route, scaled.inputs, attempts, run, outcome.scores.feasible)
    return outcome if second is None else outcome_of(route, job, scaled, second)


def scale(route: Route, job: Job, objective: Objective, fault: Tensor, mode: Mode, backend: Backend) -> Scaled:
    """Bring a job to the method's units, with a stand-in for each instance that cannot be solved."""
    if job.columns is not None and job.schedule is not None:
        job = job._replace(schedule=overridden(job.schedule, job.columns), columns=None)
    if job.error is not None:
        job = with_error_as_noise(job, job.error, job.most_power)
    if not objective.by_group:  # the sum rate wakes such a group only if that pays
        job = without_silent_start(job)
    if route.is_outer:
        job, unit, fault = for_outer_loop(job, fault)
    else:
        job, unit, fault = for_engine(job, fault, backend, route.recipe.seed)
    job = sharing_surface(job, unit, fault, route.band)
    return Scaled(Inputs(job, objective, route.band, backend, mode), unit, fault)


def outcome_of(route: Route, job: Job, scaled: Scaled, run: Run[Point]) -> Outcome:
    """Bring a run's end back to the caller's units, score it, and set the statuses."""
    inputs, unit, fault = scaled
    run, fault = blanked(run, fault)
    reflection, precoder = run.state.beamformers
    if route.is_outer:
        return concluded(run, score(job, inputs.objective, reflection, precoder), fault)
    scores = scores_of(job, inputs, reflection, precoder, unit)
    if job.power is None and "objective" in run.curves:
        run = run._replace(curves=run.curves | {"objective": run.curves["objective"] * unit.detach()[:, None] ** 2})
    return concluded(run, scores, fault)


def scores_of(job: Job, inputs: Inputs, reflection: Tensor, precoder: Tensor, unit: Tensor) -> Scored:
    """Scale and score a method's beamformers in the job's units."""
    if not job.is_papers_model:
        precoder = precoder * unit[:, None, None]
        return score(job, inputs.objective, within_surface_limit(job, reflection, precoder, inputs.band), precoder)
    reflection = reflection if job.reflection is None else job.reflection
    return inputs.backend.denormalise(job, reflection, precoder, unit, inputs.objective.goal)


def _best_start(route: Route, inputs: Inputs, attempts: Sequence[int]) -> Run[Point]:
    """Each instance's best run from the starts with these numbers."""
    runs = (run_through(route.method, inputs._replace(attempt=attempt)) for attempt in attempts)
    return functools.reduce(better_run, runs)


def _without_unserved(
    route: Route, inputs: Inputs, attempts: Sequence[int], run: Run[Point], is_served: Tensor
) -> Run[Point] | None:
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
    second = _best_start(route, inputs._replace(job=taken(job, places)), attempts)
    before = run.steps[places]
    return replaced(run, places, second._replace(steps=before + second.steps, curves=delayed(second.curves, before)))
