"""Where a rising probability reaches a given one, for many functions at once."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.special import ndtri

from risbf_torch.engine.derivatives import with_derivative_of

MOST_STEPS = 80

CLOSE = 1e-5
"""In standard deviations of the normal law, which is the scale on which these probabilities are nearly straight."""

_FAR = 7.0
"""Further out, a probability says only on which side the root is."""


def reaching(
    probability: Callable[[Tensor], Tensor], wanted: float, guess: Tensor, slope: Tensor, derivatives: bool
) -> Tensor:
    """The x just under that at which `probability(x)` is `wanted`, and never over it; -inf if none is found.

    It is the secant method within a bracket. `slope` is a first guess at that of the probability's normal quantile.
    """
    aim = ndtri(torch.tensor(wanted, dtype=torch.double)).item() - CLOSE / 2

    def excess(x: Tensor) -> Tensor:
        return ndtri(probability(x).clamp(1e-300, 1 - 1e-15)) - aim

    with torch.no_grad():
        root, slope = _secant(excess, guess.detach(), slope.detach(), aim)
        if not derivatives:
            return root
        is_found = root.isfinite()
        near, step = torch.where(is_found, root, guess), 1e-3 / slope
        slope = (excess(near + step) - excess(near - step)) / (2 * step)
    return with_derivative_of(root, -excess(near) * torch.where(is_found & (slope > 0), 1 / slope, 0))


def _secant(excess: Callable[[Tensor], Tensor], x: Tensor, slope: Tensor, aim: float) -> tuple[Tensor, Tensor]:
    low, high = torch.full_like(x, -torch.inf), torch.full_like(x, torch.inf)
    last_x = last_value = torch.full_like(x, torch.nan)
    for step in range(MOST_STEPS):
        value = excess(x)
        is_under = value <= CLOSE / 2
        low, high = torch.where(is_under, x, low), torch.where(is_under, high, x)
        is_done = ~(value.abs() > CLOSE / 2)
        if is_done.all():
            break
        is_far = ((value + aim).abs() > _FAR) | ((last_value + aim).abs() > _FAR)
        secant = (value - last_value) / (x - last_x)
        slope = torch.where(is_done | (step == 0), slope, torch.where((secant > 0) & ~is_far, secant, slope / 2))
        newton, middle = x - value.clamp(-_FAR, _FAR) / slope, (low + high) / 2
        is_trusted = (low < newton) & (newton < high) & (step < 8 or step % 2 == 0)
        last_x, last_value = x, value
        x = torch.where(is_done, x, torch.where(is_trusted | ~middle.isfinite(), newton, middle))
    return low, slope
