"""A gradient from forward solves alone, by Gaussian smoothing (Nesterov and Spokoiny, 2017)."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from risbf_torch.support.arguments import positive
from risbf_torch.support.derivatives import with_derivative_of


def smoothed(
    loss_of: Callable[[Tensor], Tensor],
    values: Tensor,
    spread: float = 0.15,
    generator: torch.Generator | np.random.Generator | None = None,
    *,
    clip: float | None = None,
) -> Tensor:
    """Return each instance's loss `[batch]`, with a gradient in `values` that comes from finite differences.

    It calls `loss_of` twice without gradients, at `values ± spread · z`, where z is standard normal. The result is the
    mean of the two losses. Its gradient is `z · (up - down) / (2 · spread)`.

    On average, that is the gradient of the loss after smoothing it over `spread`. So it works where the loss has kinks,
    as with an arg-max. Solvers inside `loss_of` run in their fast compiled form.

    Args:
        loss_of: maps values `[batch, ...]` to losses `[batch]`. An instance's loss must depend only on its own values.
        values: real, `[batch, ...]`.
        spread: the size of the random changes. The default suits the logarithms of step sizes.
        generator: the source of z. The default is torch's global generator.
        clip: the largest `up - down` that counts. A NaN counts as 0, and so does infinity if there is no `clip`.

    >>> point = torch.ones(1000, 1, requires_grad=True)
    >>> smoothed(lambda x: 3 * x[:, 0], point, generator=torch.Generator().manual_seed(0)).mean().backward()
    >>> round(point.grad.sum().item())
    3
    """
    if not (isinstance(values, Tensor) and values.is_floating_point() and values.ndim > 0):
        got = f"{values.dtype} {list(values.shape)}" if isinstance(values, Tensor) else type(values).__name__
        raise TypeError(f"values: expected a real tensor [batch, ...], got {got}; for a reflection, give its angles")
    spread = positive("spread", spread)
    direction = _standard_normal(values, generator)
    with torch.no_grad():
        up, down = (_losses(loss_of, values.detach() + sign * spread * direction) for sign in (1, -1))
    if clip is None:
        change = (up - down).nan_to_num(0.0, 0.0, 0.0)
    else:
        change = (up - down).nan_to_num(0.0).clamp(-positive("clip", clip), clip)
    along = (direction * values).reshape(len(values), -1).sum(-1)
    return with_derivative_of((up + down) / 2, along * change.to(along) / (2 * spread))


def _standard_normal(like: Tensor, generator: torch.Generator | np.random.Generator | None) -> Tensor:
    if isinstance(generator, np.random.Generator):
        return torch.from_numpy(generator.standard_normal(like.shape)).to(like)
    device = like.device if generator is None else generator.device
    return torch.randn(like.shape, generator=generator, dtype=like.dtype, device=device).to(like.device)


def _losses(loss_of: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    losses = loss_of(values)
    if not isinstance(losses, Tensor) or losses.shape != values.shape[:1]:
        got = list(losses.shape) if isinstance(losses, Tensor) else type(losses).__name__
        raise ValueError(f"loss_of: expected a loss for each instance, of shape [{len(values)}]; got {got}")
    return losses
