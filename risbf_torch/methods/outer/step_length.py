"""Which steps a descent keeps, how long the next are, and when it ends.

These are a few numbers for each instance, so they are worked out on the host. One copy each way costs a GPU far less
than forty launches, and the descent waits for it at every step in any case.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from risbf_torch.engine.steps.control import StepControl

CONTROL = StepControl(growth=2.0, shrinkage=0.5, shortest=0.0, longest=1.0)
"""The bold driver of the factor on the quasi-Newton step."""

IDLE_STEPS = 2
"""An instance ends once this many steps in a row have promised less than the tolerance."""

FORGETTING = 0.8
"""It also ends once its steps have gained less than the tolerance on a running mean, which forgets by this factor."""

FAST = 100
"""The multiple of the tolerance that one step counts for in that mean, at most."""

CLIFF = 10.0
"""A loss that changes by this much has passed from feasible to infeasible, which says nothing of its curvature."""

FADING = 0.9
"""The least factor on the scale from a kept move. The memory has its stiff direction, so the others need not slow."""

_FLATTEST = 1e-30


class StepState(NamedTuple):
    """The columns of one tensor `[instances, 9]`."""

    scale: Any  # the inverse curvature along the last move
    length: Any  # the factor on the step
    mean_fall: Any  # the running mean of the falls in the loss
    promise: Any  # the fall that the last step promised
    idle: Any  # the steps in a row that promised less than the tolerance
    is_kept: Any  # whether the last step is taken
    curvature: Any  # `s·y` for its move s and its change y of the gradient
    weight: Any  # one over that, or 0 for a pair that is not remembered
    is_done: Any

    @staticmethod
    def of(table: Any) -> "StepState":
        return StepState(*table.T)


def first_step_state(scale: Tensor, tolerance: float) -> Tensor:
    rest = StepState(None, 1.0, FAST * tolerance, torch.inf, 0.0, 0.0, 0.0, 0.0, 0.0)[1:]
    return torch.stack([scale, *(torch.full_like(scale, value) for value in rest)], -1)


def next_step_state(step_state: Tensor, products: Tensor, before: Tensor, after: Tensor, tolerance: float) -> Tensor:
    """The state after a step that took the loss from `before` to `after`.

    `products` `[instances, 4]` are `s·s`, `s·y`, `y·y`, and that of the gradient with the whole Newton step.
    """
    table = torch.cat([before[:, None], after[:, None], products, step_state], 1).numpy(force=True)
    last, dots = StepState.of(table[:, 6:]), table[:, 2:6]
    with np.errstate(all="ignore"):
        following = _updated(last, dots, table[:, 0] - table[:, 1], tolerance)
    return torch.from_numpy(np.stack(following, -1)).to(step_state)


def _updated(last: StepState, dots: np.ndarray, fall: np.ndarray, tolerance: float) -> StepState:
    size, curvature, steepness, slope = dots.T
    is_kept, is_smooth = fall > 0, np.abs(fall) < CLIFF
    bends_up = is_smooth & (curvature > 1e-4 * np.sqrt(size * steepness) + _FLATTEST)
    promise = slope * last.length / 2
    counted = np.where(is_kept, np.minimum(fall, FAST * tolerance), 0)
    mean_fall = FORGETTING * last.mean_fall + (1 - FORGETTING) * counted
    idle = np.where(promise > tolerance, 0, last.idle + 1)
    return StepState(
        scale=np.where(
            bends_up,
            np.maximum(curvature / steepness, FADING * last.scale * is_kept),
            last.scale * (1 + (is_kept & is_smooth)),
        ),
        length=CONTROL.after(last.length, is_kept, ~is_kept),
        mean_fall=mean_fall,
        promise=promise,
        idle=idle,
        is_kept=is_kept,
        curvature=np.where(bends_up, curvature, 0),
        weight=np.where(bends_up, 1 / curvature, 0),
        is_done=(idle >= IDLE_STEPS) | (mean_fall <= tolerance),
    )
