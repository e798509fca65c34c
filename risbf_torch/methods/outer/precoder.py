"""The best precoder for an end-to-end channel, from the engine."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.problem import BUDGET, Mode, Point, Problem, Run, Slopes
from risbf_torch.engine.steps.accelerated import UNSERVED
from risbf_torch.methods.joint import Joint
from risbf_torch.methods.method import Inputs, better_run
from risbf_torch.methods.waking import with_groups_woken
from risbf_torch.model.metrics import squared
from risbf_torch.objectives import Objective
from risbf_torch.support.constants import constant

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

    def refined(self, problem: Problem, start: Point, before: Tensor | None = None) -> Run[Point]:
        """Take safeguarded steps on the precoder of a problem with no surface. The run's memory is its `Slopes`."""
        problem = self.joint.precise(problem)
        still = _still(problem)
        limits = MOST_STEPS, self.joint.last_gain, Mode(slopes=True)
        start = start._replace(reflection=still)
        return self.inputs.backend.joint_loop(problem, start, still.real, self.inputs.aim, *limits, before)


class Precoding(NamedTuple):
    """A precoder and what it achieves, with the batch `[instances, band]`. A start needs only the first two."""

    precoder: Tensor  # in the caller's unit, with any spare antennas last
    shares: Tensor
    score: Tensor | None = None  # the engine's, in the caller's unit
    heard: Tensor | None = None  # [..., streams, columns]: on the channel that they were found for


def unit_for(budget: Tensor) -> Tensor:
    """The factor `[..., 1, 1]` on a channel that makes this budget the engine's."""
    return (budget.double() / BUDGET).sqrt()[..., None, None]


def best_precoding(
    engine: Engine, users: Problem, channel: Tensor, unit: Tensor | None, near: Precoding | None, afresh: bool
) -> tuple[Precoding, Slopes]:
    """The best precoder for a `channel` whose noise is 1, and how its score follows that channel.

    `users` gives the targets and groups, and `unit` any budget. The precoder starts from `near`, from the engine's
    openings if `afresh`, or from both, and each channel keeps the better.
    """
    has_budget = unit is not None
    if unit is None:
        unit = unit_for(
            torch.where(users.present, users.target / squared(channel.to(torch.cdouble)).sum(-1), 0).sum(-1)
        )
    problem = _with_no_surface(torch.mul(channel, unit, out=torch.empty_like(channel)), users)
    runs = []
    if near is not None:
        start = Point(_still(problem), (near.precoder / unit).flatten(0, 1), near.shares.flatten(0, 1))
        if near.heard is None and engine.objective.by_group:
            start = with_groups_woken(problem, start)
        runs.append(engine.refined(problem, start, None if near.heard is None else near.heard.flatten(0, 1)))
    if afresh:
        openings = (engine.opening(problem, _still(problem), number) for number in range(engine.joint.openings))
        runs.append(engine.refined(problem, functools.reduce(better_run, openings).state))
    run = functools.reduce(better_run, runs)

    found: Any = run.state.precoder, run.state.shares, run.score, *run.memory
    precoder, shares, score, *slopes = (tensor.unflatten(0, channel.shape[:2]) for tensor in found)
    if not has_budget:
        score = torch.where(score < -UNSERVED / 2, score, score - 2 * unit[..., 0, 0].log())
    return Precoding(precoder * unit, shares, score, slopes[0]), Slopes(*slopes)


def _with_no_surface(channel: Tensor, users: Problem) -> Problem:
    """The problem of a direct channel, on one batch axis and with one element that does nothing."""
    direct, target, own, present = (x.flatten(0, 1) for x in (channel, users.target, users.own, users.present))
    count, streams, antennas = direct.shape
    nothing = constant((0,), direct.dtype, direct.device)
    return Problem(
        direct, nothing.expand(count, 1, 1, antennas), nothing.expand(count, streams, 1), target, own, present
    )


def _still(problem: Problem) -> Tensor:
    """The reflection of that element."""
    return constant((1,), problem.direct.dtype, problem.direct.device).expand(len(problem.direct), 1)
