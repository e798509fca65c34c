"""The convergence curves by which solvers are compared."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from risbf_torch.model.solution import Solution
from risbf_torch.objectives import Objective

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
    merit = sign * solution.trace["objective"].detach().cpu()
    answer = sign * solution.objective.detach().cpu()[..., None]
    has_ended = merit.isnan()
    is_last = torch.nn.functional.pad(has_ended[..., 1:], (0, 1), value=True)
    best = merit.cummax(-1).values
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

    An instance keeps its answer once it has stopped. The mean begins when every instance has begun and meets its
    targets, and it ends with the last step that any of them takes.
    """
    solved = solution.solved.cpu()
    values = (scale or objective.shown)(best_so_far(solution, objective)[solved])
    taken = steps_of(solution)[solved].nan_to_num(math.inf)
    steps = torch.cat([taken[taken < math.inf], solution.iterations.cpu()[solved]]).unique()
    latest = torch.searchsorted(taken, steps.expand(len(taken), -1).contiguous(), right=True) - 1
    mean = torch.where(latest >= 0, values.gather(-1, latest.clamp_min(0)), torch.nan).mean(0)
    return Curve(steps[mean.isfinite()].long().numpy(), mean[mean.isfinite()].numpy())
