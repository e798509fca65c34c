"""The accelerated step on a *working set* of a large group's users: those who are nearest to being its weakest.

About as many users limit an answer as it has free variables. The others need only be checked, at a cost that is linear
in their number.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.backends import Backend
from risbf_torch.engine.problem import Aim, Mode, Point, Problem, Run
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.balance import ABSENT, log_margins
from risbf_torch.engine.steps.iterate import assess
from risbf_torch.model.metrics import squared
from risbf_torch.support.batches import choose, replaced, taken

USERS_A_WEIGHT, FEWEST_USERS = 4, 64
"""A working set has this many users for each entry of the precoder, and no fewer than that."""

ROUND_STEPS = 100
"""The most steps of a joint solver on one working set."""

ROUNDS_A_SIZE, MOST_GROWTH = 3, 4
"""It doubles the working set after this many rounds, up to that factor."""

NO_MULTIPLIER = 1e-6
"""A share under this part of the largest counts as 0, so that the first step knows which users are active."""


def working_size(users: int, groups: int, antennas: int) -> int:
    """How many users a step takes. It takes all, unless a working set saves at least a third of them."""
    size = max(FEWEST_USERS, USERS_A_WEIGHT * groups * antennas)
    return size if 2 * users >= 3 * size else users


def size_for(problem: Problem) -> int:
    """The `working_size`. It is all the users under a cascade, another surface, or several antennas a user."""
    users, groups = problem.own.shape[-2:]
    feeds, _, antennas = problem.incoming.shape[-3:]
    return (
        working_size(users, groups, antennas)
        if feeds == problem.model.user_antennas == 1 and problem.model.surface is None
        else users
    )


def has_working_set(problem: Problem) -> bool:
    return size_for(problem) < problem.own.shape[-2]


def on_working_set(problem: Problem, start: Point, aim: Aim, loop: Callable[[Problem, Point], Point]) -> Point:
    """Where a loop leads from the start, if it sees only the working set there."""
    chosen, part, point = _narrowed(problem, merit_at(problem, start, aim), size_for(problem))
    return _widened(problem, chosen, loop(part, point))


class Merit(NamedTuple):
    """How all the users fare at a point."""

    point: Point
    slack: Tensor  # [batch, users]: each one's log margin over that of the weakest in its group
    objective: Tensor
    score: Tensor


def merit_at(problem: Problem, point: Point, aim: Aim) -> Merit:
    """A point with no multipliers gets zeros, for which a step takes even ones."""
    point = point._replace(multipliers=torch.zeros_like(problem.target)) if point.multipliers is None else point
    assert point.precoder is not None
    powers = squared(point.precoder)
    inverse_power = 1 / (powers.sum((-2, -1)) + TINY)
    received = (problem.effective(point.reflection) @ point.precoder).mT * inverse_power.sqrt()[:, None, None]
    margins = log_margins(problem, received, inverse_power).value.detach()
    least = torch.where(problem.own, margins[..., None], ABSENT).amin(-2, keepdim=True)
    slack = margins - torch.where(problem.own, least, 0).sum(-1)
    return Merit(point, slack, *assess(problem, powers * inverse_power[:, None, None], received, inverse_power, aim))


def layers_loop(backend: Backend, problem: Problem, start: Point, schedule: Tensor, aim: Aim, mode: Mode) -> Run[Point]:
    """Take a layer for each row of the schedule, each on its own working set, and from rest.

    A layer cannot see the other users. So it is kept only if it gains for them too.
    """
    now = merit_at(problem, start, aim)
    curve = [now.objective]
    for layer in range(schedule.shape[1]):
        chosen, part, point = _narrowed(problem, now, size_for(problem))
        moved = backend.layers_loop(part, point, schedule[:, layer : layer + 1], aim, Mode()).state
        trial = merit_at(problem, _widened(problem, chosen, moved), aim)
        now = choose(trial.score > now.score, trial, now)
        curve.append(now.objective)
    steps = torch.full_like(now.score, schedule.shape[1], dtype=torch.long)
    curves = {"objective": torch.stack(curve, -1).detach()} if mode.trace else {}
    return Run(now.point, steps, steps < 0, curves, now.score)


def joint_loop(
    backend: Backend, problem: Problem, start: Point, free: Tensor, aim: Aim, max_steps: int, tolerance: float
) -> Run[Point]:
    """Take safeguarded steps in rounds, until they have converged on a working set that holds the weakest users.

    The answer is the best of the start and the rounds' ends, which its curve follows.
    """
    now = best = merit_at(problem, start, aim)
    users, size = problem.own.shape[-2], size_for(problem)
    steps, residual = torch.zeros_like(now.score, dtype=torch.long), torch.full_like(now.score, torch.inf)
    curve = now.objective[:, None].repeat(1, max_steps + 1)
    axis, places = torch.arange(max_steps + 1, device=steps.device), torch.arange(len(steps), device=steps.device)
    left, rounds = max_steps, 0
    while left and len(places):
        growth = min(2 ** (rounds // ROUNDS_A_SIZE), MOST_GROWTH)
        limit, going = min(ROUND_STEPS, left), taken(problem, places)
        origin = taken(now if rounds % ROUNDS_A_SIZE else best, places)  # a set that was too small has led astray
        chosen, part, point = _narrowed(going, origin, min(size * growth, users))
        run = backend.joint_loop(part, point, free[places], aim, limit, tolerance, Mode())
        assert run.residual is not None
        end = merit_at(going, _widened(going, chosen, run.state), aim)
        # By this much each group's weakest user lies under the weakest one that the steps have seen.
        missed = torch.where(part.own, end.slack.gather(1, chosen)[..., None], ABSENT).amin(-2)
        remaining = run.residual + (missed * part.own.any(-2)).amax(-1)
        now, residual = replaced(now, places, end), residual.index_copy(0, places, remaining)
        steps = steps.index_add(0, places, run.steps)
        best = choose(now.score > best.score - tolerance * (residual <= tolerance), now, best)
        curve = torch.where(axis >= steps[:, None], best.objective[:, None], curve)
        places, left, rounds = places[remaining > tolerance], left - limit, rounds + 1
    residual = residual.maximum(best.score - now.score)  # the steps may have converged to less than they passed
    curves = {"objective": torch.where(axis > steps[:, None], torch.nan, curve)}
    return Run(best.point, steps, residual <= tolerance, curves, best.score, residual)


def _narrowed(problem: Problem, now: Merit, size: int) -> tuple[Tensor, Problem, Point]:
    """The working set, with its problem and its point. Users who have a multiplier stay, up to half of its size."""
    multipliers = now.point.multipliers
    assert multipliers is not None
    multipliers = multipliers * (multipliers > NO_MULTIPLIER * multipliers.amax(-1, keepdim=True))
    holds = multipliers > multipliers.topk(size // 2).values[:, -1:]
    place = (problem.own.cumsum(-2) * problem.own).sum(-1).double()  # so that the groups take turns where users tie
    urgency = torch.where(holds, now.slack.clamp_max(TINY**0.5), now.slack) + TINY * place
    chosen = urgency.argsort(dim=-1, stable=True)[:, :size]
    everyone = torch.arange(len(chosen), device=chosen.device)[:, None]
    by_user = ("direct", "outgoing", "target", "own", "present")
    part = problem._replace(**{name: getattr(problem, name)[everyone, chosen] for name in by_user})
    return chosen, part, now.point._replace(multipliers=multipliers.gather(1, chosen))


def _widened(problem: Problem, chosen: Tensor, point: Point) -> Point:
    assert point.multipliers is not None
    return point._replace(multipliers=torch.zeros_like(problem.target).scatter(1, chosen, point.multipliers))
