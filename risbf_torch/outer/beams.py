"""The best precoder for an end-to-end channel, from the engine."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.backends import Backend
from risbf_torch.engine.batches import each
from risbf_torch.engine.problem import BUDGET, Aim, Goal, Job, Mode, Point, Problem, Run
from risbf_torch.engine.ranking import better_run
from risbf_torch.engine.settings import FINEST_SINGLE_TOLERANCE, TINY
from risbf_torch.engine.steps.accelerated import UNSERVED
from risbf_torch.model.metrics import total_power

MOST_STEPS = 50
"""For one precoder. The next probe carries on from where it got to."""


class Engine(NamedTuple):
    """What the outer loop takes from a joint solver."""

    goal: Goal
    backend: Backend
    tolerance: float
    openings: int
    opening: Callable[[Problem, Tensor | None, int], Run[Point]]
    """The layers on a normalised problem, from a numbered random point; but from this reflection if one is given."""


class Beams(NamedTuple):
    """With the batch `[instances, band]`."""

    precoder: Tensor  # in the caller's unit, with any spare antennas last
    shares: Tensor | None = None
    score: Tensor | None = None  # the rate, or the log of the smallest margin; for QoS, minus the log of the power
    served: Tensor | None = None  # false where no power meets the targets; the score is then the smallest log margin


def best_beams(engine: Engine, users: Problem, channel: Tensor, budget: Tensor | None, near: Beams | None) -> Beams:
    """For a `channel` whose noise is 1; `users` gives the targets and groups. It starts from `near`, or afresh."""
    batch = channel.shape[:2]
    problem, unit = normalised(engine, users, channel, budget)
    still = problem.direct.new_ones(()).expand(len(unit), 1)
    if near is None:
        runs = (engine.opening(problem, still, index) for index in range(engine.openings))
        start = functools.reduce(better_run, runs).state
    else:
        precoder, shares = each(lambda tensor: tensor.flatten(0, 1), near[:2])
        start = Point(still, precoder / unit[:, None, None], shares)
    if engine.tolerance < FINEST_SINGLE_TOLERANCE:
        problem = problem.double()
    start = start._replace(reflection=still.to(problem.direct.dtype))
    free = start.reflection.real
    run = engine.backend.joint_loop(problem, start, free, Aim(engine.goal), MOST_STEPS, engine.tolerance / 10, Mode())
    return each(lambda tensor: tensor.unflatten(0, batch), _in_callers_unit(run, unit, engine.goal))


def normalised(engine: Engine, users: Problem, channel: Tensor, budget: Tensor | None) -> tuple[Problem, Tensor]:
    """The engine's problem with no surface, on one batch axis; and the unit of its precoders."""
    direct, target, own, present = (x.flatten(0, 1) for x in (channel, users.target, users.own, users.present))
    count, streams, antennas = direct.shape
    nothing = direct.new_zeros(())
    problem = Problem(
        direct, nothing.expand(count, 1, 1, antennas), nothing.expand(count, streams, 1), target, own, present
    )
    noise = torch.ones((), dtype=torch.double, device=direct.device).expand(count, streams)
    problem, unit, _ = engine.backend.normalise(Job(problem, noise, None if budget is None else budget.flatten(), None))
    return problem, unit


def _in_callers_unit(run: Run[Point], unit: Tensor, goal: Goal) -> Beams:
    _, precoder, shares, _ = run.state
    assert precoder is not None
    assert run.score is not None
    if goal != Goal.POWER:
        scale = unit * (BUDGET / (total_power(precoder) + TINY)).sqrt()
        return Beams(precoder * scale[:, None, None], shares, run.score, torch.ones_like(run.done))
    served = run.score > -UNSERVED / 2
    score = torch.where(served, run.score - 2 * unit.log(), run.score + UNSERVED + math.log(TINY))
    return Beams(precoder * unit[:, None, None], shares, score, served)
