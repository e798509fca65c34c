"""A user's own function as an objective."""

import functools
import sys
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from risbf_torch import utilities
from risbf_torch.engine.problem import Goal, Problem
from risbf_torch.engine.steps.scaling import Scored
from risbf_torch.objectives.base import LEAST_GAIN, Objective, band_mean
from risbf_torch.objectives.built_in import SUM_RATE
from risbf_torch.support.derivatives import with_derivative_of
from risbf_torch.support.transforms import is_differentiated, outside_transforms

sys.modules["risbf_torch.utility"] = sys.modules[__name__]  # where a pickled solver of release 0.4 looks for `Utility`

Function = Callable[[Tensor, Tensor], Tensor]


_WORDS = {
    utilities.sum_rate: {"name": "rate", "heading": "sum rate", "quantity": "Sum rate", "unit": "bit/s/Hz"},
    utilities.energy_efficiency: {
        "name": "efficiency",
        "heading": "energy efficiency",
        "quantity": "Energy efficiency",
        "unit": "bit/s/Hz/W",
    },
    utilities.alpha_fairness: {"name": "fairness", "heading": "fair rate", "quantity": "Fair rate", "unit": "bit/s/Hz"},
}
"""How tables and figures name the utilities that come with the library."""


class Slopes(NamedTuple):
    """A utility's derivatives in logarithms."""

    by_sinr: Tensor  # [batch, groups]
    by_power: Tensor  # [batch]


class Utility(Objective):
    """`function(each group's smallest SINR, power)`, to be raised within a budget. Each stream counts as a group."""

    goal, name = Goal.MARGIN, "utility"
    heading, quantity, unit = "utility", "Utility", ""
    promise = "its group's SINR"
    chooses_groups = True
    openings = 8

    def __init__(self, function: Function) -> None:
        self.function = function
        plain = function.func if isinstance(function, functools.partial) else function
        vars(self).update(next((words for known, words in _WORDS.items() if known is plain), {}))

    def value(self, problem: Problem, sinr: Tensor, power: Tensor) -> Tensor:
        """It is 0 for an instance that spends nothing, as one with a fault does.

        An SINR of exactly 0 tells the function that a group has no user. So a group that is off gets a little more.
        """
        spends = power > 0
        least = least_by_group(problem, sinr.clamp_min(torch.finfo(sinr.dtype).tiny))
        least = torch.where(spends[..., None], least, 1)
        return torch.where(spends, self.at(least, torch.where(spends, power, 1)), 0)

    def at(self, least: Tensor, power: Tensor) -> Tensor:
        """The function's values. It gets double precision, unless it is a module whose parameters have another."""
        parameters = self.function.parameters() if isinstance(self.function, nn.Module) else iter(())
        dtype = next(parameters, least).dtype
        sinr = torch.where(least > 0, least.clamp_min(torch.finfo(dtype).tiny), least)
        try:
            value = self.function(sinr.to(dtype), power.to(dtype, copy=True))
        except (TypeError, IndexError, RuntimeError) as error:
            if isinstance(error, torch.OutOfMemoryError):
                raise
            raise ValueError(
                f"utility: it failed on SINRs {list(least.shape)} and a power {list(power.shape)} of {dtype}. It must "
                f"be torch code, with no NumPy, that takes any number of instances and treats them alike. ({error})"
            ) from error
        if not isinstance(value, Tensor) or value.shape != power.shape or not value.is_floating_point():
            got = f"{value.dtype} {list(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(
                f"utility: expected a real tensor of the power's shape {list(power.shape)}, for SINRs of the shape "
                f"{list(least.shape)}; got {got}"
            )
        return value.double()

    def slopes(self, least: Tensor, power: Tensor) -> Slopes:
        """At each group's smallest SINR and this power."""
        with outside_transforms(), torch.enable_grad():
            point = least.detach().clone().requires_grad_(), power.detach().clone().requires_grad_()
            value = self.at(*point)
            by_sinr, by_power = (
                torch.autograd.grad(value.sum(), point, allow_unused=True) if value.requires_grad else (None, None)
            )
        if by_sinr is None:
            raise ValueError("utility: it has no gradient in the SINRs; write it in torch, with no NumPy and no detach")
        return Slopes(by_sinr * least, torch.zeros_like(power) if by_power is None else by_power * power)

    def require_slope(self, groups: int, power: Tensor) -> None:
        """Raise if the function fails, has a wrong shape, or is flat at every SINR from -40 to 80 dB."""
        count = 49 + (groups == 49)  # so that a mistake of the two axes shows
        sinrs = torch.logspace(-4, 8, count, dtype=torch.double, device=power.device)
        if not self.slopes(sinrs[:, None].expand(-1, groups), power.double().expand(count)).by_sinr.any():
            raise ValueError(
                "utility: its gradient in the SINRs is zero, so the solver cannot improve it. Use a smooth function"
            )

    def with_own_gradient(self, problem: Problem, scores: Scored) -> Scored:
        if not torch.is_grad_enabled():
            return scores
        value = self.value(problem, scores.sinr.detach().double(), scores.power.detach().double())
        if not is_differentiated(value):
            return scores
        counts = scores.feasible & value.isfinite()
        return scores._replace(objective=with_derivative_of(scores.objective, torch.where(counts, value, 0)))

    def band_loss(self, values: Tensor, counts: Tensor) -> Tensor:
        return -band_mean(values, counts).asinh()

    def clearly_above(self, value: Tensor) -> Tensor:
        return value + LEAST_GAIN * value.abs()

    def promised_sinr(self, target: Tensor, membership: Tensor, sinr: Tensor, value: Tensor) -> Tensor:
        return SUM_RATE.promised_sinr(target, membership, sinr, value)

    def shown(self, value: Tensor) -> Tensor:
        return value


def least_by_group(problem: Problem, sinr: Tensor) -> Tensor:
    """Each group's smallest SINR `[batch, groups]`, and 0 for a group with no user."""
    return torch.where(problem.own.any(-2), torch.where(problem.own, sinr[..., None], torch.inf).amin(-2), 0)


def refuse_utility(is_wrong: Tensor, fault: str, least: Tensor, power: Tensor) -> None:
    """Raise if the function is wrong at any instance, and say where."""
    if is_wrong.any():
        index = int(is_wrong.int().argmax())
        sinrs = ", ".join(f"{sinr:.3g}" for sinr in least[index].tolist())
        hint = ". A group with no user has an SINR of 0" * bool((least[index] == 0).any())
        raise ValueError(f"utility: it {fault} at the SINRs [{sinrs}] and the power {power[index]:.3g}{hint}")
