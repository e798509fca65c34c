"""The projected subgradient steps of Algorithms 1 and 2.

They are written for `reflection = conj(e)` and climb the objective, where the paper descends its negative.
Gradients are ∂/∂conj(x), as printed: half of what autograd gives.
"""

import torch
from torch import Tensor

from risbf_torch.engine.problem import BUDGET, Problem
from risbf_torch.engine.settings import TINY
from risbf_torch.model.metrics import signal_and_interference, squared, total_power

TIE_BREAK = 1e-4
"""Margins this close count as tied, and the first user wins. Power control leaves one user of every group exactly
at its target, and rounding must not choose among them."""


def pick(values: Tensor, user: Tensor) -> Tensor:
    """`values[b, user[b]]` for every instance b."""
    index = user.reshape(-1, *[1] * (values.ndim - 1)).expand(-1, 1, *values.shape[2:])
    return values.gather(1, index)[:, 0]


def weakest_user(received: Tensor, own: Tensor, target: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Equation (18): the smallest SINR / target, its user, and its gradient in its received signal `[batch, groups]`.

    `received` is `[batch, users, groups]`, with `received[u, j] = h_uᴴ w_j`.
    """
    signal, interference = signal_and_interference(received, own)
    interference_plus_noise = interference + 1
    margins = signal / (interference_plus_noise * target)
    users = margins.shape[-1]
    order = torch.arange(users, dtype=margins.dtype, device=margins.device)
    ranked = torch.where(own.any(-1), margins, torch.inf)
    margin = ranked.amin(-1)
    user = (ranked * (1 + TIE_BREAK / users * order)).argmin(-1)
    slope = received * torch.where(own, 1 / target[..., None], -margins[..., None]) / interference_plus_noise[..., None]
    return margin, user, pick(slope, user)


def surface_tile(problem: Problem, precoder: Tensor) -> tuple[Tensor, Tensor]:
    """Equation (8) for a fixed precoder, as `received = offset + tile @ reflection`.

    `offset` is `[batch, users, groups]` and `tile` is `[batch, users, groups, elements]`.
    """
    return problem.direct.to(precoder.dtype) @ precoder, problem.through(precoder).transpose(1, 2)


def relaxed_objective(margin: Tensor, reflection: Tensor, rho: Tensor) -> Tensor:
    """Equations (12a) and (32a)."""
    return margin + rho * squared(reflection).mean(-1)


def reflection_gradient(user_tile: Tensor, slope: Tensor, reflection: Tensor, rho: Tensor) -> Tensor:
    """Equation (21), from the weakest user's rows of the tile, `[batch, groups, elements]`."""
    through = (slope.to(reflection.dtype)[..., None] * user_tile.conj()).sum(1)
    return through + (rho / reflection.shape[-1]).to(reflection.real.dtype)[:, None] * reflection


def project_to_disc(reflection: Tensor) -> Tensor:
    """Equation (20)."""
    return reflection * squared(reflection).clamp_min(1).rsqrt()


def reflection_step(
    user_tile: Tensor, slope: Tensor, reflection: Tensor, alpha: Tensor, rho: Tensor, relative: bool
) -> Tensor:
    """Equations (19) and (36).

    With `relative`, α is `alpha` over the RMS of the margin's subgradient, and ρ / M is `rho` times that RMS. So an
    element moves by about `alpha` along the subgradient and by `alpha · rho` outward, at any size and SNR.
    """
    if relative:
        size = (squared(reflection_gradient(user_tile, slope, reflection, 0 * rho)).double().mean(-1) + TINY).sqrt()
        alpha = alpha / size
        rho = rho * size * reflection.shape[-1]
    gradient = reflection_gradient(user_tile, slope, reflection, rho)
    return project_to_disc(reflection + alpha.to(reflection.real.dtype)[:, None] * gradient)


def weight_step(weights: Tensor, gradient: Tensor, alpha: Tensor, relative: bool) -> Tensor:
    """Equation (38), before its projection. With `relative`, the weights move by `alpha` times their norm."""
    if relative:
        alpha = alpha * ((squared(weights).sum(-1) + TINY) / (squared(gradient).sum(-1) + TINY)).sqrt()
    return weights + alpha[:, None] * gradient


def ranking_rho(schedule: Tensor, relative: bool) -> Tensor:
    """The ρ under which iterates are compared: the last row's. A relative one has no fixed value, so none."""
    return schedule[:, -1, -1] * (not relative)


def weighted_precoder(basis: Tensor, weights: Tensor, own: Tensor) -> Tensor:
    """Equation (30): `w_i = C_i a_i`, for a basis `[batch, antennas, users]` and weights `[batch, users]`."""
    return basis @ (own * weights[..., None])


def weight_gradient(user_channel: Tensor, basis: Tensor, slope: Tensor, own: Tensor) -> Tensor:
    """Equation (43), from the weakest user's channel `[batch, antennas]`."""
    return (user_channel[:, None] @ basis)[:, 0].conj() * (own * slope[:, None]).sum(-1)


def budget_scale(basis: Tensor, weights: Tensor, own: Tensor) -> Tensor:
    """The factor `[batch, 1]` that makes the weights spend the budget exactly."""
    return (BUDGET / (total_power(weighted_precoder(basis, weights, own)) + TINY)).sqrt()[:, None]


def project_to_budget(basis: Tensor, weights: Tensor, own: Tensor) -> Tensor:
    """Equation (39)."""
    return weights * budget_scale(basis, weights, own).clamp_max(1)
