"""Trying a user's functions on the openings, so that a mistake in them gets a message and not a wrong answer."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from risbf_torch.custom.design import Design, Functions, refuse
from risbf_torch.engine.problem import Job
from risbf_torch.model.metrics import squared
from risbf_torch.support.batches import finite


def examined(
    functions: Functions, job: Job, design: Design, is_sound: Tensor, has_paths: Tensor
) -> tuple[list[int], Tensor]:
    """How many values each function gives, and whether each design is one that they can take.

    It raises if they cannot take one that `is_sound` and `has_paths`. A user with no path may be to blame otherwise.
    """
    counts, is_taken = [], torch.ones_like(is_sound)
    calls = {"objective": functions.terms_at, "constraints": functions.constraints and functions.constraints_at}
    for name, call in calls.items():
        if call is None:
            counts.append(0)
            continue
        values, slope = _with_slope(name, functools.partial(call, data=job.data), design)
        faults = {
            "is NaN": values.isnan().any(-1),
            "is minus infinity": values.isneginf().any(-1),
            "has a gradient that is NaN": ~finite(slope),
        }
        for fault, is_wrong in faults.items():
            refuse(name, is_wrong & is_sound & has_paths, fault, design)
            is_taken = is_taken & ~is_wrong
        matters = is_sound & has_paths & ((values < 0).any(-1) | (name == "objective"))
        if matters.any() and not slope[is_sound & has_paths].any():
            raise ValueError(
                f"{name}: its gradient is zero at every start, so the solver cannot improve it. Use a smooth "
                "function, with no rounding, comparison or clamp"
            )
        counts.append(values.shape[-1])
    return counts, is_taken


def _with_slope(name: str, call: Callable[[Design], Tensor], design: Design) -> tuple[Tensor, Tensor]:
    """A function's values, and the size `[batch]` of a gradient of them in the parts of the design that can move."""
    with torch.enable_grad():
        parts = [part.detach().requires_grad_() for part in design[:-1]]
        values = call(Design(*parts, present=design.present))  # type: ignore[misc]
        weights = torch.arange(1, values.shape[-1] + 1).sqrt().to(values) * values.isfinite()  # so that none cancel
        gradients = torch.autograd.grad(values, parts, weights, allow_unused=True) if values.requires_grad else ()
    sizes = [
        torch.where(part != 0, squared(gradient), 0).reshape(len(values), -1).sum(-1)
        for part, gradient in zip(parts, gradients, strict=False)
        if gradient is not None
    ]
    if not sizes:
        raise ValueError(f"{name}: it has no gradient in the design; write it in torch, with no NumPy and no detach")
    return values.detach(), functools.reduce(torch.add, sizes)
