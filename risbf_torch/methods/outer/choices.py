"""From a reflection that lies between a surface's choices to one that is made of them."""

import cmath
import functools
import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.loops.iterate import iterate
from risbf_torch.engine.problem import Run
from risbf_torch.methods.outer.descent import Evaluation, better_evaluation
from risbf_torch.methods.outer.loss import descend_on, evaluate
from risbf_torch.methods.outer.precoder import Engine
from risbf_torch.methods.outer.task import Task, side_by_side
from risbf_torch.model.surface import Surface, nearest_choice
from risbf_torch.support.batches import choose
from risbf_torch.support.progress import report
from risbf_torch.surfaces.common import as_parameters, as_values

HELD_SHARES = (0.5, 0.75, 0.9)
"""The share of the elements that is on its choices after each stage of the gradual rounding."""

STAGE_STEPS = 8

TURNS = ((0.6, 1.2), (-0.6, -1.2), (1.9, 2.7, -1.9, -2.7))
"""Radians by which all elements turn together before they are rounded. The best of each set starts a search too:
such a turn costs little where the direct path is weak, and single changes cannot make it."""

PATIENCE, MOST_TRIALS = 16, 200
"""The local search ends after this many single changes in a row have failed, or this many trials in all."""


class _Free(Surface):
    """Another surface, whose parameters are the real and imaginary parts of its reflection."""

    def __init__(self, surface: Surface) -> None:
        vars(self).update({name: getattr(surface, name) for name in ("leaving", "noise", "drawn", "choices")})

    def reflection(self, parameters: Tensor) -> Tensor:
        return as_values(parameters, -1)


class _Trials(NamedTuple):
    now: Evaluation
    width: Tensor  # how many of the most promising changes the next trial makes at once
    misses: Tensor  # the single changes that have failed since the last success
    left: Tensor  # how many there are to try


def search_choices(engine: Engine, task: Task, relaxed: Run[Evaluation]) -> Run[Evaluation]:
    """The better of plain and gradual rounding, and a local search from there. It keeps the run's other fields."""
    run, steps = relaxed, relaxed.steps
    for share in HELD_SHARES:
        holding = task._replace(held=nearest_share(task.surface, run.state.found.reflection, share))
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
    searches = side_by_side(free, firsts, functools.partial(_search_locally, engine))
    best = functools.reduce(better_evaluation, (search.state.now for search in searches))
    steps = steps + sum(search.steps for search in searches)
    return relaxed._replace(state=best, steps=steps, score=-best.loss)


def nearest_share(surface: Surface, reflection: Tensor, share: Tensor | float) -> Tensor:
    """Round that share of the elements which is nearest to its choices. The others are NaN."""
    nearest = nearest_choice(surface, reflection)
    rank = (nearest - reflection).abs().argsort(stable=True).argsort()
    return torch.where(rank < share * reflection.shape[-1], nearest, torch.nan)


def _evaluate_at(engine: Engine, free: Task, near: Evaluation, reflection: Tensor) -> Evaluation:
    return evaluate(engine, free, as_parameters(reflection, 2), near.found.beams)


def _search_locally(engine: Engine, free: Task, first: Evaluation) -> Run[_Trials]:
    """Try the changes that the gradient favours: many at once, then fewer, and then one by one."""

    def step(task: Task, trials: _Trials, _: int) -> _Trials:
        proposal, width, singles = _proposal(task.surface, trials)
        trial = _evaluate_at(engine, task, trials.now, proposal)
        accept = trial.loss < trials.now.loss - engine.joint.tolerance
        misses = torch.where(accept, 0, trials.misses + (width == 1))
        width = torch.where(accept, width, width // 2).clamp_min(1)
        report()
        return _Trials(choose(accept, trial, trials.now), width, misses, singles.clamp_max(PATIENCE) - misses)

    none = torch.zeros_like(first.loss, dtype=torch.long)
    start = _Trials(first, none + first.found.reflection.shape[-1], none, none)
    return iterate(step, free, start, MOST_TRIALS, finished=lambda trials: trials.left <= 0, look_every=1)


def _proposal(surface: Surface, trials: _Trials) -> tuple[Tensor, Tensor, Tensor]:
    """The next reflection to try, how many elements it changes, and how many single changes there are."""
    reflection = trials.now.found.reflection
    choices = surface.choices(reflection)
    assert choices is not None
    slope = surface.reflection(trials.now.gradient[:, None])
    moves = choices - reflection[..., None]
    is_change = moves.abs() > 1e-6
    promise = torch.where(is_change, -(slope.conj()[..., None] * moves).real, -torch.inf)

    best, best_choice = promise.max(-1)
    width = torch.minimum(trials.width, (best > 0).sum((1, 2))).clamp_min(1)
    is_among_best = best.argsort(descending=True, stable=True).argsort() < width[:, None, None]
    several = torch.where(is_among_best, choices.gather(-1, best_choice[..., None])[..., 0], reflection)

    order = promise.flatten(1).argsort(descending=True, stable=True)
    place = order.gather(1, trials.misses[:, None].clamp_max(order.shape[1] - 1))
    single = reflection[:, 0].scatter(1, place // choices.shape[-1], choices.flatten(1).gather(1, place))
    return torch.where(width[:, None, None] > 1, several, single[:, None]), width, is_change.flatten(1).sum(1)
