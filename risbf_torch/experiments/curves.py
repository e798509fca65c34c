"""The convergence curves by which solvers are compared."""

import math
from collections.abc import Callable

import numpy as np
import torch

from risbf_torch.model.solution import Solution
from risbf_torch.objectives import Objective

Scale = Callable[[torch.Tensor], torch.Tensor]


def best_so_far(solution: Solution, objective: Objective) -> torch.Tensor:
    """Each instance's best objective up to each iteration, `[..., iterations]`, and NaN after its end.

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


def mean_curve(solution: Solution, objective: Objective, scale: Scale | None = None) -> np.ndarray:
    """The mean of `best_so_far` on a `scale`, by default its usual one, over the solved instances.

    An instance keeps its answer once it has stopped. The mean is NaN while some instance misses its targets.
    """
    curves = best_so_far(solution, objective)
    curves = torch.where(curves.isnan(), solution.objective.detach().cpu()[..., None], curves)
    return (
        (scale or objective.shown)(curves[solution.solved.cpu()])
        .mean(0)
        .nan_to_num(math.nan, math.nan, math.nan)
        .numpy()
    )
