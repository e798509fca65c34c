"""The best precoder for an end-to-end channel, from the engine."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.backends import Backend
from risbf_torch.engine.batches import each
from risbf_torch.engine.problem import BUDGET, Aim, Goal, Mode, Point, Problem, Run
from risbf_torch.engine.ranking import better_run
from risbf_torch.engine.settings import FINEST_SINGLE_TOLERANCE, TINY
from risbf_torch.engine.steps.accelerated import UNSERVED
from risbf_torch.engine.steps.algebra import diagonal, solve_definite
from risbf_torch.model.metrics import squared, total_power

MOST_STEPS = 50
"""For one precoder. The next probe carries on from where it got to."""


class Engine(NamedTuple):
    """What the outer loop takes from a joint solver."""

    goal: Goal
    backend: Backend
    tolerance: float
    openings: int
    opening: Callable[..., Run[Point]]
    """`opening(problem, reflection, number, all_on=False)`: the layers on a normalised problem from a numbered random
    point, or from the reflection if one is given. For the sum rate, most points leave groups out unless `all_on`."""


class Beams(NamedTuple):
    """With the batch `[instances, band]`. A start needs only the first two."""

    precoder: Tensor  # in the caller's unit, with any spare antennas last
    shares: Tensor
    objective: Tensor  # an infinite power where none meets the targets
    level: Tensor  # there, the log of the smallest margin
    heard: Tensor | None = None  # [..., streams, columns]: on the channel that they were found for

    @staticmethod
    def start(precoder: Tensor, shares: Tensor) -> "Beams":
        unknown = shares[..., 0] * torch.nan
        return Beams(precoder, shares, unknown, unknown)


def best_beams(
    engine: Engine, users: Problem, channel: Tensor, budget: Tensor | None, near: Beams | None, afresh: bool
) -> Beams:
    """For a `channel` whose noise is 1; `users` gives the targets and groups.

    It starts from `near`, from the engine's openings if `afresh`, or from both, and each channel keeps the better.
    """
    exact = channel.to(torch.cdouble)
    gain = squared(exact).sum(-1)
    if channel.shape[-2] == 1:
        return _matched_beam(engine.goal, exact, gain[..., 0], users.target[..., 0], budget)
    power = torch.where(users.present, users.target / gain, 0).sum(-1) if budget is None else budget.double()
    unit = (power / BUDGET).sqrt()[..., None, None]
    problem = _with_no_surface((exact * unit).to(channel.dtype), users)
    still = problem.direct.new_ones(()).expand(len(problem.direct), 1)
    starts = []
    if near is not None:
        precoder = _keeping_nulls(near, exact, users.own) / unit
        starts.append(Point(still, precoder.flatten(0, 1), near.shares.flatten(0, 1)))
    if afresh:
        openings = (engine.opening(problem, still, number) for number in range(engine.openings))
        starts.append(functools.reduce(better_run, openings).state)
    run = functools.reduce(better_run, (_refined(engine, problem, start) for start in starts))

    found = run.state.precoder, run.state.shares, run.score
    precoder, shares, score = each(lambda tensor: tensor.unflatten(0, channel.shape[:2]), found)
    if engine.goal == Goal.POWER:
        precoder = precoder * unit
        objective = torch.where(score < -UNSERVED / 2, torch.inf, (-score).exp() * power / BUDGET)
    else:
        precoder = precoder * (power / (total_power(precoder) + TINY)).sqrt()[..., None, None]
        objective = score.exp() if engine.goal == Goal.MARGIN else score
    return Beams(precoder, shares, objective, score + (UNSERVED + math.log(TINY)), exact @ precoder)


def _refined(engine: Engine, problem: Problem, start: Point) -> Run[Point]:
    if engine.tolerance < FINEST_SINGLE_TOLERANCE:
        problem = problem.double()
    still = problem.direct.new_ones(()).expand_as(start.reflection)
    start = start._replace(reflection=still)
    aim = Aim(engine.goal)
    return engine.backend.joint_loop(problem, start, still.real, aim, MOST_STEPS, engine.tolerance, Mode())


def _keeping_nulls(near: Beams, channel: Tensor, own: Tensor) -> Tensor:
    """The nearest precoder that interferes on this channel as it did on its own. It halves the steps at a high SINR."""
    if near.heard is None or own.shape[-1] == 1:
        return near.precoder
    miss = (near.heard - channel @ near.precoder) * ~own
    gram = channel @ channel.mH
    ridge = own.shape[-2] / (total_power(near.precoder)[..., None] + TINY) + 1e-9 * diagonal(gram)
    mix = solve_definite(gram + torch.diag_embed(ridge), miss)
    return near.precoder + channel.mH @ mix


def _with_no_surface(channel: Tensor, users: Problem) -> Problem:
    """On one batch axis, and with one element that does nothing."""
    direct, target, own, present = (x.flatten(0, 1) for x in (channel, users.target, users.own, users.present))
    count, streams, antennas = direct.shape
    nothing = direct.new_zeros(())
    return Problem(
        direct, nothing.expand(count, 1, 1, antennas), nothing.expand(count, streams, 1), target, own, present
    )


def _matched_beam(goal: Goal, channel: Tensor, gain: Tensor, target: Tensor, budget: Tensor | None) -> Beams:
    """One stream needs no search."""
    if budget is None:
        power = objective = target / gain
    else:
        power = budget
        objective = power * gain / target if goal == Goal.MARGIN else target * (power * gain).log1p() / math.log(2)
    precoder = channel.mH * (power / (gain + TINY)).sqrt()[..., None, None]
    return Beams(precoder, torch.ones_like(gain)[..., None], objective, torch.zeros_like(gain))
