"""Two estimates of the gradient of the loss in schedules. Both bound what one instance can contribute.

One is backpropagation. The other is an evolution strategy with mirrored pairs (Salimans and others, 2017).
"""

from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

from risbf_torch.gradients.smoothing import smoothed

Losses = Callable[[dict[str, Tensor]], Tensor]
"""From each schedule's log gains `[batch, rows, columns]`, by name, to each instance's loss."""


def by_backpropagation(losses: Losses, log_gains: Mapping[str, Tensor], count: int, clip: float) -> Tensor:
    """The losses. In the gradient of their mean, each instance's part in a schedule is clipped to the norm `clip`."""

    def clipped(gradient: Tensor) -> Tensor:
        norm = count * gradient.norm(dim=(1, 2), keepdim=True)
        return torch.where(norm.isfinite(), gradient * (clip / norm).clamp_max(1), 0)

    copies = {name: log_gain.expand(count, -1, -1).clone() for name, log_gain in log_gains.items()}
    for copy in copies.values():
        copy.register_hook(clipped)
    return losses(copies)


def by_evolution(
    losses: Losses,
    log_gains: Mapping[str, Tensor],
    count: int,
    clip: float,
    spread: float,
    knots: int,
    rng: np.random.Generator,
) -> Tensor:
    """The `smoothed` losses, under random changes of the schedules that are linear between `knots` of their rows.

    Such a change has few dimensions, so its finite difference has little noise.
    """
    ramps = {name: _ramps(log_gain, knots) for name, log_gain in log_gains.items()}
    at_knots = {name: log_gain.T @ ramps[name].T for name, log_gain in log_gains.items()}
    centre = torch.cat([values.flatten() for values in at_knots.values()])

    def losses_at(values: Tensor) -> Tensor:
        changes = (values - centre).split([values.numel() for values in at_knots.values()], -1)
        by_name = {name: change.view(count, *at_knots[name].shape) for name, change in zip(ramps, changes, strict=True)}
        return losses({name: log_gains[name] + (change @ ramps[name]).mT for name, change in by_name.items()})

    return smoothed(losses_at, centre.expand(count, -1), spread, rng, clip=clip)


def _ramps(log_gain: Tensor, knots: int) -> Tensor:
    """`[knots, rows]`: how much each row follows each knot."""
    knots = min(knots, len(log_gain))
    identity = torch.eye(knots, dtype=log_gain.dtype, device=log_gain.device)
    return torch.nn.functional.interpolate(identity[None], len(log_gain), mode="linear", align_corners=True)[0]
