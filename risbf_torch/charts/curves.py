"""The convergence curves by which solvers are compared."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import torch

from risbf_torch.model.solution import Solution
from risbf_torch.objectives.base import Objective

Scale = Callable[[torch.Tensor], torch.Tensor]


class Curve(NamedTuple):
    steps: np.ndarray
    values: np.ndarray


def best_so_far(solution: Solution, objective: Objective) -> torch.Tensor:
    """Each instance's best objective up to each point of its trace, `[..., points]`, and NaN after its end.

    A subgradient method swings, and returns its best iterate, so this is what solvers are compared by. A curve ends at
    the solver's answer, after any final processing, and never passes it.
    """
    if solution.trace is None or "objective" not in solution.trace:
        raise ValueError("solution: it has no curve; solve with trace=True, and a method that iterates")
    sign = objective.sign
    signed = sign * solution.trace["objective"].detach().cpu()
    answer = sign * solution.objective.detach().cpu()[..., None]
    has_ended = signed.isnan()
    is_last = torch.nn.functional.pad(has_ended[..., 1:], (0, 1), value=True)
    best = signed.cummax(-1).values
    to_answer = torch.where(is_last, answer, best.minimum(answer))
    best = torch.where(solution.solved.cpu()[..., None], to_answer, best)
    return torch.where(has_ended, torch.nan, sign * best)


def steps_of(solution: Solution) -> torch.Tensor:
    """The steps taken at each point of `best_so_far`. In a solution from before release 0.5, each point is one."""
    assert solution.trace is not None
    curve = solution.trace["objective"].detach().cpu()
    counted = torch.where(curve.isnan(), torch.nan, torch.arange(curve.shape[-1]))
    return solution.trace.get("steps", counted).detach().cpu().double()


def mean_curve(solution: Solution, objective: Objective, scale: Scale | None = None) -> Curve:
    """The mean of `best_so_far` on a `scale`, by default its usual one, over the solved instances.

    It begins when every instance has begun and meets its targets, and ends with the last step that any of them takes.
    """
    steps, values = _on_common_steps(solution, objective, scale or objective.shown)
    return _where_finite(steps, values.mean(0))


def gap_curves(solution: Solution, best: torch.Tensor, objective: Objective, scale: Scale) -> dict[str, Curve]:
    """The median and the worst distance of `best_so_far` from the objectives `best`, over the solved instances."""
    steps, values = _on_common_steps(solution, objective, scale)
    if not len(values):
        return {}
    gaps = objective.sign * (scale(best[solution.solved.cpu()])[:, None] - values)
    gaps = gaps.clamp_min(0).nan_to_num(math.inf, math.inf)  # one that has not begun is the furthest behind
    gaps = gaps.sort(0).values
    median = (gaps[(len(gaps) - 1) // 2] + gaps[len(gaps) // 2]) / 2
    return {"median": _where_finite(steps, median), "worst": _where_finite(steps, gaps[-1])}


def merit(solution: Solution, objective: Objective) -> torch.Tensor:
    """The objective with the sign for which more is better, and minus infinity where the instance is not solved."""
    return torch.where(solution.solved, objective.sign * solution.objective.detach(), -math.inf).cpu()


def best_answers(solutions: Iterable[Solution], objective: Objective) -> torch.Tensor:
    """Each instance's best objective among solutions of one batch."""
    return objective.sign * torch.stack([merit(solution, objective).double() for solution in solutions]).amax(0)


def _on_common_steps(solution: Solution, objective: Objective, scale: Scale) -> tuple[torch.Tensor, torch.Tensor]:
    """The steps at which any solved instance has a point, and `best_so_far` at each, `[solved instances, steps]`.

    An instance is NaN before its first point, and keeps its answer once it has stopped.
    """
    solved = solution.solved.cpu()
    values = scale(best_so_far(solution, objective)[solved])
    taken = steps_of(solution)[solved].nan_to_num(math.inf)
    steps = torch.cat([taken[taken < math.inf], solution.iterations.cpu()[solved]]).unique()
    latest = torch.searchsorted(taken, steps.expand(len(taken), -1).contiguous(), right=True) - 1
    return steps, torch.where(latest >= 0, values.gather(-1, latest.clamp_min(0)), torch.nan)


def _where_finite(steps: torch.Tensor, values: torch.Tensor) -> Curve:
    return Curve(steps[values.isfinite()].long().numpy(), values[values.isfinite()].numpy())
