"""The optimal structure of the precoder, `w_i = R(λ)⁻¹ H_i a_i` (14), and the ADMM steps on its weights.

The structure is that of Dong and Wang (2020).
"""

import torch
from torch import Tensor

from risbf_torch.engine.problem import BUDGET, Problem
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.algebra import covariance_inverse, diagonal, identity, solve_definite
from risbf_torch.model.metrics import signal_and_interference, squared

LOAD_LIMIT = 1e7
"""A value of `λ_u γ_u ‖h_u‖²` at which the fixed point counts as diverged."""


def multiplier_step(gram: Tensor, target: Tensor, multipliers: Tensor) -> Tensor:
    """One step toward `λ_u = 1 / ((1 + γ_u) h_uᴴ R(λ)⁻¹ h_u)`.

    Taking user u's own term out of R gives `λ_u = 1 / (h_uᴴ R_{-u}⁻¹ h_u)`: the same fixed point, reached at a rate
    that does not fall with γ.
    """
    inverse = covariance_inverse(gram, multipliers * target)
    found = diagonal(inverse) / (diagonal(gram @ inverse).abs() + TINY)
    return torch.minimum(found.abs(), LOAD_LIMIT / (target * diagonal(gram) + TINY))


def multipliers_diverge(gram: Tensor, multipliers: Tensor, problem: Problem) -> Tensor:
    """Whether the fixed point does not exist. The multicast problem may still be easy."""
    target = problem.target
    overloaded = (problem.present * target / (1 + target)).sum(-1) >= problem.direct.shape[-1]
    return overloaded | ((multipliers * target * diagonal(gram)).amax(-1) >= LOAD_LIMIT / 2)


def asymptotic_basis(channel: Tensor, present: Tensor) -> Tensor:
    """`C̃ = R̃⁻¹ Hᴴ` `[batch, antennas, users]`, with R̃ of equation (29) and β̃ the mean square of each channel."""
    gram = channel @ channel.mH
    weakness = 1 / torch.where(present, diagonal(gram) + TINY, 1)
    return channel.mH @ covariance_inverse(gram, BUDGET * weakness / (present * weakness).sum(-1, keepdim=True))


def equalised_weights(channel: Tensor, basis: Tensor, problem: Problem) -> Tensor:
    """Weights under which each user's own column of the basis gives it a signal in proportion to its target."""
    return (problem.present * problem.target.sqrt() / (diagonal(channel @ basis) + TINY)).to(basis.dtype)


def nearest_weights(basis: Tensor, precoder: Tensor, own: Tensor) -> Tensor:
    """The weights whose precoder is nearest to `precoder`."""
    members = own.to(basis.dtype)
    normal = (basis.mH @ basis) * (members @ members.mT)
    ridge = (1e-10 * diagonal(normal)[..., None] + TINY) * identity(normal)
    return solve_definite(normal + ridge, ((basis.mH @ precoder) * members).sum(-1, keepdim=True))[..., 0]


def weight_fit(gram: Tensor, span: Tensor, penalty: Tensor) -> Tensor:
    """ADMM's step on the weights, as a matrix for each beam, `[batch, groups, users, users]`.

    It takes wanted values t to the mix x, within the columns of `span`, that minimises
    `‖Hᴴx‖² + Σ_u penalty_u |h_uᴴ Hᴴx - t_u|²`. A ridge covers dependent columns.
    """
    received = gram[:, None] @ span
    weighted = received.mH * penalty[:, None, None]
    normal = span.mH @ received + weighted @ received
    return span @ solve_definite(normal + (1e-11 * diagonal(normal)[..., None] + TINY) * identity(normal), weighted)


def project_to_target(wanted: Tensor, point: Tensor, own: Tensor, target: Tensor) -> Tensor:
    """ADMM's step on each user: the nearest d to `wanted` `[batch, users, groups]` that meets its SCA constraint.

    The constraint is `γ (Σ_{j≠i} |d_j|² + 1) ≤ 2 Re(conj(c) d_i) - |c|²`, with c the user's entry of `point`.
    """
    _, interference = signal_and_interference(wanted, own)
    size = squared(point) + TINY
    shortfall = target + size - 2 * (point.conj() * (wanted * own).sum(-1)).real
    shrink = _cubic_root(1 + target * shortfall / (2 * size), target**2 * interference / (2 * size))
    return torch.where(own, wanted + ((shrink - 1) / target * point)[..., None], wanted / shrink[..., None])


def _cubic_root(p: Tensor, r: Tensor) -> Tensor:
    """The root `x = 1 + νγ` of `x² (x - p) = r`, or 1 where it lies below 1. Newton's method, from above."""

    def newton(x: Tensor, p: Tensor, r: Tensor) -> Tensor:
        return (x - (x * x * (x - p) - r) / (x * (3 * x - 2 * p)).clamp_min(1e-9)).clamp_min(1)

    p0, r0 = p.detach(), r.detach()
    root = (p0.clamp_min(0) + torch.minimum(r0 ** (1 / 3), (r0 / (-p0).clamp_min(TINY)).sqrt())).clamp_min(1)
    for _ in range(4):
        root = newton(root, p0, r0)
    return newton(newton(root, p, r), p, r)  # at the root, two steps carry the first three derivatives exactly
