"""Where a rising probability reaches a given one, for many functions at once."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.special import ndtri

from risbf_torch.support.derivatives import with_derivative_of

MOST_STEPS = 80

CLOSE = 1e-5
"""In standard deviations of the normal law, which is the scale on which these probabilities are nearly straight."""

_FAR = 7.0
"""Further out, a probability says only on which side the root is."""


def reaching(
    probability: Callable[[Tensor], Tensor],
    wanted: float,
    guess: Tensor,
    slope: Tensor,
    derivatives: bool,
    rough: float | None = None,
) -> Tensor:
    """The x just under that at which `probability(x)` is `wanted`, and never over it; -inf where the guess is NaN.

    It is the secant method within a bracket. `slope` is a first guess at that of the probability's normal quantile.
    With `rough`, it ends that near to the root, takes one more step unseen, and promises no side.
    """
    aim = ndtri(torch.tensor(wanted, dtype=torch.double)).item() - 1.5 * CLOSE  # which covers the error of the integral

    def excess(x: Tensor) -> Tensor:
        found = ndtri(probability(x.nan_to_num(0, 0, 0)).clamp(1e-300, 1 - 1e-15)) - aim
        return torch.where(x.isfinite(), found, torch.nan)

    with torch.no_grad():
        root, slope = _secant(excess, guess.detach(), slope.detach(), aim, rough)
        if not derivatives:
            return root
        step = 1e-3 / slope
        slope = (excess(root + step) - excess(root - step)) / (2 * step)
    is_found = slope > 0
    return with_derivative_of(root, -torch.where(is_found, excess(root), 0) / torch.where(is_found, slope, 1))


def _secant(
    excess: Callable[[Tensor], Tensor], x: Tensor, slope: Tensor, aim: float, rough: float | None
) -> tuple[Tensor, Tensor]:
    low = torch.full_like(x, -torch.inf)
    high = torch.full_like(x, torch.inf)
    last_x = last_value = torch.full_like(x, torch.nan)
    for step in range(MOST_STEPS):
        value = excess(x)
        is_under = value <= CLOSE / 2
        low, high = torch.where(is_under, x, low), torch.where(is_under, high, x)
        secant = (value - last_value) / (x - last_x)
        is_near = ((value + aim).abs() < _FAR) & ((last_value + aim).abs() < _FAR)
        learned = torch.where(is_near, secant.maximum(slope / 4), slope / 2)
        slope = torch.where(secant.isfinite(), learned, slope)
        newton = x - value.clamp(-_FAR, _FAR) / slope
        middle = (low + high) / 2
        is_done = ~(value.abs() > (rough or CLOSE / 2))
        if is_done.all():
            break
        is_trusted = (low < newton) & (newton < high) & (step < 8 or step % 2 == 0)
        last_x, last_value = x, value
        x = torch.where(is_done, x, torch.where(is_trusted | ~middle.isfinite(), newton, middle))
    return low if rough is None else torch.where(is_done & newton.isfinite(), newton, low), slope
