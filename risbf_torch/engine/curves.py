"""The curve `steps` of a trace: how many steps had been taken at each point of the curve `objective`."""

import torch
from torch import Tensor

Curves = dict[str, Tensor]


def with_steps(curves: Curves, total: Tensor) -> Curves:
    """The curves with `steps`. Unless a method has counted them, its points are the last of its `total` steps."""
    if "objective" not in curves or "steps" in curves:
        return curves
    is_taken = ~curves["objective"].isnan()
    steps = is_taken.cumsum(-1) + (total - is_taken.sum(-1))[:, None]
    return curves | {"steps": torch.where(is_taken, steps.double(), torch.nan)}


def delayed(curves: Curves, steps: Tensor) -> Curves:
    """The curves as if this many steps had gone before them."""
    return curves | {"steps": curves["steps"] + steps[:, None]} if "steps" in curves else curves


def begun_as(first: Curves, later: Curves) -> Curves:
    """A later try's curves, led by the first try's first point. So a mean over instances begins where that does."""
    if "steps" not in later:
        return later
    return {name: torch.cat([first[name][:, :1], curve[:, :-1]], -1) for name, curve in later.items()}
