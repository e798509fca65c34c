"""Two estimates of the gradient of the loss in a schedule. Both bound what one instance can contribute."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

Losses = Callable[[Tensor], Tensor]
"""From log gains `[batch, layers, columns]` to each instance's loss in dB, which is infinite where it is unsolved."""


def by_backpropagation(losses: Losses, log_gain: Tensor, count: int, clip: float) -> tuple[Tensor, Tensor]:
    """Each instance's own gradient, clipped to the norm `clip`. Returns their mean, and the losses."""
    copies = log_gain.detach().expand(count, -1, -1).clone().requires_grad_()
    loss = losses(copies)
    (gradients,) = torch.autograd.grad(torch.where(loss.isfinite(), loss, 0).sum(), copies)
    norm = gradients.norm(dim=(1, 2), keepdim=True)
    return torch.where(norm.isfinite(), gradients * (clip / norm).clamp_max(1), 0).mean(0), loss.detach()


def by_evolution(
    losses: Losses, log_gain: Tensor, count: int, clip: float, spread: float, knots: int, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """Antithetic differences, along a random direction for each instance that is linear between `knots` layers.

    It needs only forward solves, and sees across the kinks of an arg-max, where backpropagation misleads.
    A difference counts for at most `clip` dB.
    """
    layers, columns = log_gain.shape
    noise = torch.from_numpy(rng.standard_normal((count, columns, min(knots, layers)))).to(log_gain)
    direction = torch.nn.functional.interpolate(noise, layers, mode="linear", align_corners=True).mT
    with torch.no_grad():
        up, down = (losses(log_gain + sign * spread * direction) for sign in (1, -1))
    change = (up - down).nan_to_num(0.0).clamp(-clip, clip).to(log_gain)
    return (change[:, None, None] * direction).mean(0) / (2 * spread), (up + down) / 2
