"""The gradients that are attached to a chunk's answer, and the outputs that must refuse one."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from risbf_torch.call.route import Route
from risbf_torch.call.trial import Trial
from risbf_torch.engine.problem import Job, Point
from risbf_torch.engine.steps.scaling import Scored
from risbf_torch.gradients.attach import moving_as, with_gradients
from risbf_torch.jobs.results import Outcome
from risbf_torch.methods.joint import Joint
from risbf_torch.model.solution import Solution
from risbf_torch.rounds.estimates import without_error
from risbf_torch.support.batches import keep
from risbf_torch.support.derivatives import with_derivative_of, without_derivative
from risbf_torch.support.transforms import as_constant, is_differentiated


def attached(route: Route, job: Job, outcome: Outcome) -> Scored:
    """The scores with their gradients. Rounded phases pass back the gradient of the phases that were rounded.

    The objective's gradient is the exact one even then, since a small change of the inputs leaves the grid's values.
    """
    if route.recipe.phase_bits is None or job.reflection is not None:
        return _attached(route, job, outcome)
    on_grid = _attached(route, job._replace(reflection=outcome.scores.reflection), outcome)
    if route.recipe.gradients.move is None:
        return on_grid
    if route.recipe.gradients.only_converged:
        free = as_constant(functools.partial(_off_grid, route), job, outcome.fault, outcome.point)
    else:
        free = outcome
    moving = _attached(route, job, free)
    moved = moving_as(outcome.scores, moving.precoder, moving.reflection, moving.sinr, outcome.is_sound)
    return moved._replace(objective=on_grid.objective, power=on_grid.power, combiners=on_grid.combiners)


def _attached(route: Route, job: Job, outcome: Outcome) -> Scored:
    rule, job = route.recipe.gradients, without_settings(job)
    if route.rounds is not None:
        return route.rounds.with_gradients(rule, job, outcome, route.band)
    if job.error is not None:
        job = without_error(job, route.recipe.objective, outcome, None)
    return with_gradients(rule, job, route.recipe.objective, outcome, route.band)


def without_settings(job: Job) -> Job:
    """The job without its start and schedule, which get no attached gradient."""
    return job._replace(start=None, schedule=None, columns=None)


def _off_grid(route: Route, job: Job, fault: Tensor, start: Point) -> Outcome:
    """The stationary point with free phases that is next to an answer on a grid."""
    assert isinstance(route.recipe.method, Joint)
    method = dataclasses.replace(route.recipe.method, phase_bits=None)
    return Trial(route, job._replace(start=start), fault).with_recipe(method=method, phase_bits=None, starts=1).solved()


def with_unmoved_refusing(route: Route, job: Job, outcome: Outcome) -> Scored:
    """The scores of an answer whose objective alone has a gradient, in which the others raise if they are asked.

    The precoder is left a plain constant, whose `requires_grad` shows that.
    """
    scores = outcome.scores
    names = ["sinr", "combiners"]
    if job.turns_surface:
        names.append("reflection")
    if job.reflection is not None and is_differentiated(job.reflection):
        scores = scores._replace(
            reflection=with_derivative_of(scores.reflection, keep(outcome.is_sound, job.reflection, 0))
        )
    if job.power is not None and (job.limits is not None or not route.spends_budget):
        names.append("power")
    remedy = "give the solver gradient_steps where it takes that, or detach it"
    return scores._replace(**_refusing(scores._asdict(), names, scores.objective, remedy))


def with_diagnostics_refusing(solution: Solution) -> Solution:
    """The solution, in which the multipliers, the residual and the curves raise if they are asked for a gradient."""
    tensors = solution.tensors()
    names = [name for name in tensors if name.startswith(("multipliers", "residual", "trace"))]
    return Solution.from_tensors(tensors | _refusing(tensors, names, solution.objective, "detach it"))


def _refusing(outputs: Mapping[str, Any], names: list[str], objective: Tensor, remedy: str) -> dict[str, Any]:
    message = "The solution's {} moves with the inputs, but this call gives it no gradient. To use it in a loss, {}"
    present = [name for name in names if outputs[name] is not None]
    return {name: without_derivative(outputs[name], objective, message.format(name, remedy)) for name in present}
