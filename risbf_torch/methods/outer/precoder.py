"""The best precoder for an end-to-end channel, from the engine."""

import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.problem import BUDGET, Mode, Point, Problem, Run
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.accelerated import UNSERVED
from risbf_torch.engine.steps.algebra import diagonal, solve_definite
from risbf_torch.methods.joint import Joint
from risbf_torch.methods.method import Inputs, better_run
from risbf_torch.methods.waking import with_groups_woken
from risbf_torch.model.metrics import squared, total_power
from risbf_torch.objectives import Objective

MOST_STEPS = 50
"""For one precoder. The next probe carries on from where it got to."""


class Engine(NamedTuple):
    """The joint method, as the outer loop calls it: on problems of its own making, each with its own surface."""

    joint: Joint
    inputs: Inputs
    all_on: bool = False  # whether the sum rate's openings start with every group

    @property
    def objective(self) -> Objective:
        return self.inputs.objective

    def opening(self, problem: Problem, reflection: Tensor | None, number: int) -> Run[Point]:
        """Run the layers on a normalised problem from a numbered random point, with its phases or with these."""
        point = self.joint.drawn(self.inputs, problem, number, self.all_on)
        point = point if reflection is None else point._replace(reflection=reflection)
        return self.joint.opened(self.inputs, problem, point)

    def refined(self, problem: Problem, start: Point) -> Run[Point]:
        """Take safeguarded steps on the precoder of a problem with no surface."""
        problem = self.joint.precise(problem)
        still = problem.direct.new_ones(()).expand_as(start.reflection)
        start = start._replace(reflection=still)
        limits = MOST_STEPS, self.joint.last_gain
        return self.inputs.backend.joint_loop(problem, start, still.real, self.inputs.aim, *limits, Mode())


class Precoding(NamedTuple):
    """A precoder and what it achieves, with the batch `[instances, band]`. A start needs only the first two."""

    precoder: Tensor  # in the caller's unit, with any spare antennas last
    shares: Tensor
    objective: Tensor  # an infinite power where none meets the targets
    level: Tensor  # there, the log of the smallest margin
    heard: Tensor | None = None  # [..., streams, columns]: on the channel that they were found for

    @staticmethod
    def start(precoder: Tensor, shares: Tensor) -> "Precoding":
        unknown = shares[..., 0] * torch.nan
        return Precoding(precoder, shares, unknown, unknown)


def best_precoding(
    engine: Engine, users: Problem, channel: Tensor, budget: Tensor | None, near: Precoding | None, afresh: bool
) -> Precoding:
    """The best precoder for a `channel` whose noise is 1. `users` gives the targets and groups.

    It starts from `near`, from the engine's openings if `afresh`, or from both, and each channel keeps the better.
    """
    exact = channel.to(torch.cdouble)
    gain = squared(exact).sum(-1)
    if channel.shape[-2] == 1:
        return _matched_beam(engine.objective, users, exact, gain[..., 0], budget)
    power = torch.where(users.present, users.target / gain, 0).sum(-1) if budget is None else budget.double()
    unit = (power / BUDGET).sqrt()[..., None, None]
    problem = _with_no_surface((exact * unit).to(channel.dtype), users)
    still = problem.direct.new_ones(()).expand(len(problem.direct), 1)
    starts = []
    if near is not None:
        precoder = _keeping_nulls(near, exact, users.own) / unit
        start = Point(still, precoder.flatten(0, 1), near.shares.flatten(0, 1))
        is_given = near.heard is None
        starts.append(with_groups_woken(problem, start) if is_given and engine.objective.by_group else start)
    if afresh:
        openings = (engine.opening(problem, still, number) for number in range(engine.joint.openings))
        starts.append(functools.reduce(better_run, openings).state)
    run = functools.reduce(better_run, (engine.refined(problem, start) for start in starts))

    found: Any = run.state.precoder, run.state.shares, run.score
    precoder, shares, score = (tensor.unflatten(0, channel.shape[:2]) for tensor in found)
    value = engine.objective.of_score(score)
    if budget is None:
        precoder, value = precoder * unit, value * power / BUDGET
    else:
        precoder = precoder * (power / (total_power(precoder) + TINY)).sqrt()[..., None, None]
    return Precoding(precoder, shares, value, score + (UNSERVED + math.log(TINY)), exact @ precoder)


def _keeping_nulls(near: Precoding, channel: Tensor, own: Tensor) -> Tensor:
    """The nearest precoder that interferes on this channel as it did on its own. It halves the steps at a high SINR."""
    if near.heard is None or own.shape[-1] == 1:
        return near.precoder
    miss = (near.heard - channel @ near.precoder) * ~own
    gram = channel @ channel.mH
    ridge = own.shape[-2] / (total_power(near.precoder)[..., None] + TINY) + 1e-9 * diagonal(gram)
    mix = solve_definite(gram + torch.diag_embed(ridge), miss)
    return near.precoder + channel.mH @ mix


def _with_no_surface(channel: Tensor, users: Problem) -> Problem:
    """The problem of a direct channel, on one batch axis and with one element that does nothing."""
    direct, target, own, present = (x.flatten(0, 1) for x in (channel, users.target, users.own, users.present))
    count, streams, antennas = direct.shape
    nothing = direct.new_zeros(())
    return Problem(
        direct, nothing.expand(count, 1, 1, antennas), nothing.expand(count, streams, 1), target, own, present
    )


def _matched_beam(
    objective: Objective, users: Problem, channel: Tensor, gain: Tensor, budget: Tensor | None
) -> Precoding:
    """The best precoder for a single stream, in closed form."""
    power = users.target[..., 0] / gain if budget is None else budget
    value = objective.value(users, (power * gain)[..., None], power)
    precoder = channel.mH * (power / (gain + TINY)).sqrt()[..., None, None]
    return Precoding(precoder, torch.ones_like(gain)[..., None], value, torch.zeros_like(gain))
