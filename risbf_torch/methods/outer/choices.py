"""From a reflection that lies between a surface's choices to one that is made of them."""

import cmath
import functools
import itertools

from torch import Tensor

from risbf_torch.engine.problem import Run
from risbf_torch.methods.local_search import Neighbourhood, nearest_share, search_locally
from risbf_torch.methods.outer.descent import Evaluation, better_evaluation
from risbf_torch.methods.outer.loss import descend_on, evaluate
from risbf_torch.methods.outer.precoder import Engine
from risbf_torch.methods.outer.task import Task, side_by_side
from risbf_torch.model.surface import Surface, nearest_choice
from risbf_torch.support.batches import choose
from risbf_torch.surfaces.common import as_parameters, as_values

HELD_SHARES = (0.5, 0.75, 0.9)
"""The share of the elements that is on its choices after each stage of the gradual rounding."""

STAGE_STEPS = 8

TURNS = ((0.6, 1.2), (-0.6, -1.2), (1.9, 2.7, -1.9, -2.7))
"""Radians by which all elements turn together before they are rounded. The best of each set starts a search too:
such a turn costs little where the direct path is weak, and single changes cannot make it."""

MOST_TRIALS = 200
"""Of the local search."""


class _Free(Surface):
    """Another surface, whose parameters are the real and imaginary parts of its reflection."""

    def __init__(self, surface: Surface) -> None:
        vars(self).update({name: getattr(surface, name) for name in ("leaving", "noise", "drawn", "choices")})

    def reflection(self, parameters: Tensor) -> Tensor:
        return as_values(parameters, -1)


def search_choices(engine: Engine, task: Task, relaxed: Run[Evaluation]) -> Run[Evaluation]:
    """The better of plain and gradual rounding, and a local search from there. It keeps the run's other fields."""
    run, steps = relaxed, relaxed.steps
    for share in HELD_SHARES:
        reflection = run.state.found.reflection
        holding = task._replace(held=nearest_share(reflection, nearest_choice(task.surface, reflection), share))
        first = evaluate(engine, holding, run.state.parameters, run.state.found.beams)
        run = descend_on(engine, holding, first, STAGE_STEPS)
        steps = steps + run.steps

    free = task._replace(job=task.job._replace(surface=_Free(task.surface)))

    def rounded(task: Task, case: tuple[Evaluation, Tensor]) -> Evaluation:
        return _evaluate_at(engine, task, case[0], nearest_choice(task.surface, case[1]))

    loose = relaxed.state.found.reflection
    sets = [[(now, now.found.reflection) for now in (relaxed.state, run.state)]]
    sets += [[(relaxed.state, loose * cmath.exp(1j * turn)) for turn in turns] for turns in TURNS]
    evaluations = iter(side_by_side(free, list(itertools.chain(*sets)), rounded))
    firsts = [functools.reduce(better_evaluation, itertools.islice(evaluations, len(cases))) for cases in sets]
    searches = side_by_side(free, firsts, functools.partial(_searched, engine))
    best = functools.reduce(better_evaluation, (search.state for search in searches))
    steps = steps + sum(search.steps for search in searches)
    return relaxed._replace(state=best, steps=steps, score=-best.loss)


def _evaluate_at(engine: Engine, free: Task, near: Evaluation, reflection: Tensor) -> Evaluation:
    return evaluate(engine, free, as_parameters(reflection, 2), near.found.beams)


def _searched(engine: Engine, free: Task, first: Evaluation) -> Run[Evaluation]:
    def neighbourhood(task: Task, now: Evaluation) -> Neighbourhood:
        reflection = now.found.reflection[:, 0]
        choices = task.surface.choices(reflection)
        assert choices is not None
        return Neighbourhood(reflection, choices, task.surface.reflection(now.gradient))

    def challenge(task: Task, now: Evaluation, reflection: Tensor) -> tuple[Evaluation, Tensor]:
        trial = _evaluate_at(engine, task, now, reflection[:, None])
        has_gained = trial.loss < now.loss - engine.joint.tolerance
        return choose(has_gained, trial, now), has_gained

    return search_locally(neighbourhood, challenge, free, first, MOST_TRIALS)
