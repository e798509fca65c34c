"""The best precoder for an end-to-end channel, from the engine."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from risbf_torch.engine.problem import BUDGET, Job, Mode, Model, Point, Problem, Run, Slopes
from risbf_torch.engine.settings import UNSERVED
from risbf_torch.engine.starts import cold_start, first_combiners
from risbf_torch.engine.steps.scaling import by_stream
from risbf_torch.jobs.models import best_combiners, fitted_prices, with_limits
from risbf_torch.methods.joint import Joint
from risbf_torch.methods.method import Inputs, better_run
from risbf_torch.methods.waking import with_groups_woken
from risbf_torch.model.metrics import squared
from risbf_torch.objectives.base import Objective
from risbf_torch.support.constants import constant

MOST_STEPS = 50
"""For one precoder. The next evaluation carries on from where it got to."""


class Engine(NamedTuple):
    """The joint method, as the outer loop calls it: on problems of its own making, each with its own surface."""

    joint: Joint
    inputs: Inputs
    all_on: bool = False  # whether the sum rate's openings start with every group

    @property
    def objective(self) -> Objective:
        return self.inputs.objective

    def opening(self, problem: Problem, number: int) -> Run[Point]:
        """Run the layers on a normalised problem from a numbered random point."""
        return self.joint.opened(self.inputs, problem, self.joint.drawn(self.inputs, problem, number, self.all_on))

    def refined(self, problem: Problem, start: Point, before: Tensor | None = None) -> Run[Point]:
        """Take safeguarded steps on the precoder of a problem with no surface. The run's memory is its `Slopes`."""
        problem = self.joint.precise(problem)
        still = _still(problem)
        limits = MOST_STEPS, self.joint.tolerance, Mode(slopes=True)
        start = start._replace(reflection=still)
        return self.inputs.backend.joint_loop(problem, start, still.real, self.inputs.aim, *limits, before)


class Precoding(NamedTuple):
    """A precoder and what it achieves, with the batch `[instances, band]`. A start needs only the first four."""

    precoder: Tensor  # in the caller's unit, with any spare antennas last
    multipliers: Tensor
    prices: Tensor | None = None
    combiners: Tensor | None = None
    score: Tensor | None = None  # the engine's, in the caller's unit
    received: Tensor | None = None  # [..., streams, columns]: on the channel that they were found for


def unit_for(budget: Tensor) -> Tensor:
    """The factor `[..., 1, 1]` on a channel that makes this budget the engine's."""
    return (budget.double() / BUDGET).sqrt()[..., None, None]


def best_precoding(
    engine: Engine, job: Job, channel: Tensor, unit: Tensor | None, near: Precoding | None, afresh: bool
) -> tuple[Precoding, Slopes]:
    """The best precoder for a `channel` whose noise is 1, and how its score follows that channel.

    The `job` gives the targets, the groups and any limits, and `unit` any budget. The precoder starts from `near`, from
    the engine's openings if `afresh`, or from both, and each channel keeps the better.
    """
    has_budget, users = unit is not None, job.problem
    if unit is None:
        gains = by_stream(job, squared(channel.to(torch.cdouble)).sum(-1))
        unit = unit_for(torch.where(users.present, users.target / gains, 0).sum(-1))
    problem = _with_no_surface(torch.mul(channel, unit, out=torch.empty_like(channel)), job, unit)
    runs = []
    if near is not None:
        precoder, multipliers, prices, combiners, _, received = _flat(near._replace(precoder=near.precoder / unit))
        start = Point(_still(problem), precoder, multipliers, None, prices, combiners)
        if received is None:
            start = _completed(problem, start, engine.objective)
        runs.append(engine.refined(problem, start, received))
    if afresh:
        openings = (engine.opening(problem, number) for number in range(engine.joint.openings))
        runs.append(engine.refined(problem, functools.reduce(better_run, openings).state))
    run = functools.reduce(better_run, runs)

    found = tree_map_only(Tensor, lambda x: x.unflatten(0, channel.shape[:2]), (run.state[1:], run.score, run.memory))
    (precoder, multipliers, _, prices, combiners), score, slopes = found
    if not has_budget:
        score = torch.where(score < -UNSERVED / 2, score, score - 2 * unit[..., 0, 0].log())
    return Precoding(precoder * unit, multipliers, prices, combiners, score, slopes.received), slopes


def _completed(problem: Problem, start: Point, objective: Objective) -> Point:
    """A start that no evaluation has found, with any prices that it lacks, and with its groups on where that pays."""
    if problem.model.limits is not None and start.prices is None:
        start = start._replace(prices=cold_start(problem, start.reflection, 1).prices)
        start = start._replace(prices=fitted_prices(problem, start))
    if problem.model.user_antennas > 1 and start.combiners is None:
        job = Job(problem, torch.ones_like(problem.target), None, None, user_antennas=problem.model.user_antennas)
        start = start._replace(combiners=best_combiners(job, start, first_combiners(problem, 0)))
    return with_groups_woken(problem, start) if objective.by_group else start


def _flat(record: Any) -> Any:
    """A record on one batch axis."""
    return type(record)(*(x.flatten(0, 1) if isinstance(x, Tensor) else x for x in record))


def _with_no_surface(channel: Tensor, job: Job, unit: Tensor) -> Problem:
    """The problem of a direct channel, on one batch axis and with one element that does nothing."""
    direct, target, own, present = (x.flatten(0, 1) for x in (channel, *job.problem[3:6]))
    count, rows, antennas = direct.shape
    nothing = constant((0,), direct.dtype, direct.device)
    links = direct, nothing.expand(count, 1, 1, antennas), nothing.expand(count, rows, 1)
    problem = Problem(*links, target, own, present, model=Model(job.user_antennas))
    if job.limits is None:
        return problem
    return with_limits(problem, _flat(job._replace(limits=_flat(job.limits))), unit.flatten() ** -2)


def _still(problem: Problem) -> Tensor:
    """The reflection of that element."""
    return constant((1,), problem.direct.dtype, problem.direct.device).expand(len(problem.direct), 1)
