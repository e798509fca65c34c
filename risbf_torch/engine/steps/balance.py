"""The users' margins, and the shares with which a step raises all the weakest of them at once.

Both problems are treated as `max min_u f_u`, with the log margin `f_u = log(S_u / (I_u + noise ‖W‖²) / γ_u)`.
It ignores the scale of W, so W is held at unit norm and `noise` is one over the transmit power.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.problem import Problem
from risbf_torch.engine.steps.algebra import TINY, diagonal, identity, solve, times
from risbf_torch.model.metrics import signal_and_interference

ACTIVE_SET_ROUNDS = 5


class Margins(NamedTuple):
    """The log margins and their first derivatives."""

    value: Tensor  # [batch, users]: f_u
    slope: Tensor  # [batch, groups, users]: ∂f_u / ∂conj(h_u w_j)
    noise_share: Tensor  # [batch, users]: noise / (I_u + noise), which is ∂f_u / ∂log(power)
    signal: Tensor  # [batch, users]
    rest: Tensor  # [batch, users]: I_u + noise


def log_margins(heard: Tensor, problem: Problem, noise: Tensor) -> Margins:
    """The margins when the users hear `heard` `[batch, groups, users]`."""
    signal, interference = signal_and_interference(heard.mT, problem.own)
    signal, rest = signal + TINY, interference + noise[:, None]
    slope = heard * torch.where(problem.own.mT, 1 / signal[:, None], -1 / rest[:, None])
    return Margins((signal / (rest * problem.target)).log(), slope, noise[:, None] / rest, signal, rest)


def beam_loads(margins: Margins, own: Tensor, shares: Tensor, stiffness: Tensor) -> tuple[Tensor, Tensor]:
    """The curvature in beam j as `ν (I + Hᴴ diag(load_j) H)`: R(λ) with `λ_u = y_u / (I_u + noise)`.

    Returns `load` `[batch, groups, users]` and ν `[batch]`. `stiffness` weighs the beam's own users.
    """
    scale = (shares * margins.noise_share).sum(-1)
    firm = stiffness[:, None] * shares / margins.signal
    return torch.where(own.mT, firm[:, None], (shares / margins.rest)[:, None]) / scale[:, None, None], scale


def balance_users(value: Tensor, coupling: Tensor, shares: Tensor, ridge: Tensor) -> Tensor:
    """The shares y on the simplex that minimise `y·f + ½ yᵀQy + ½ ridge Σ Q_uu (y_u - shares_u)²`.

    This is the dual of maximising the smallest linearised margin, where Q couples the users through the step.
    Each round solves for the active users, then drops those below zero and admits those that the step neglects.
    """
    damping = ridge[:, None] * diagonal(coupling) + 1e-9
    matrix, offset = coupling + torch.diag_embed(damping), value - damping * shares
    active, eye = shares > 0, identity(matrix)
    for _ in range(ACTIVE_SET_ROUNDS):
        system = torch.where(active[:, :, None] & active[:, None], matrix, eye)
        rise, fall = solve(system, torch.stack([torch.ones_like(offset), offset], -1) * active[..., None]).unbind(-1)
        level = (1 + fall.sum(-1, keepdim=True)) / rise.sum(-1, keepdim=True)
        shares = level * rise - fall
        active = torch.where(active, shares > 0, offset + times(matrix, shares) < level)
    shares = shares.clamp_min(0)
    return shares / shares.sum(-1, keepdim=True)
