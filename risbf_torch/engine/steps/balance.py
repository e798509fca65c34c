"""The users' log margins f, and the shares y with which a step raises all the weakest of them at once.

Equations (A1) to (A12) are in `docs/algorithms.md`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.problem import Problem
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.algebra import diagonal, identity, solve_definite, times
from risbf_torch.model.metrics import signal_and_interference

ACTIVE_SET_ROUNDS = 5

ABSENT = 1e3
"""The log margin of an absent user: never the smallest."""


class Margins(NamedTuple):
    """(A1) and (A2): the log margins of unit-power beams, and their first derivatives."""

    value: Tensor  # [batch, users]: f
    slope: Tensor  # [batch, groups, users]: s = ∂f_u / ∂conj(z_gu)
    noise_share: Tensor  # [batch, users]: n = noise / rest, which is ∂f_u / ∂log(power)
    signal: Tensor  # [batch, users]
    rest: Tensor  # [batch, users]: interference and noise


def log_margins(problem: Problem, heard: Tensor, noise: Tensor) -> Margins:
    """The margins when the users hear z = `heard` `[batch, groups, users]`; `noise` is one over the power."""
    signal, interference = signal_and_interference(heard.mT, problem.own)
    signal, rest = signal + TINY, interference + noise[..., None]
    slope = heard * torch.where(problem.own.mT, 1 / signal[..., None, :], -1 / rest[..., None, :])
    value = torch.where(problem.present, (signal / (rest * problem.target)).log(), ABSENT)
    return Margins(value, slope, problem.present * noise[..., None] / rest, signal, rest)


def balance_users(value: Tensor, coupling: Tensor, shares: Tensor, rho: Tensor, present: Tensor) -> Tensor:
    """(A10): the y on the simplex that minimises `y·value + ½ yᵀQy + ½ ρ Σ Q_uu (y_u - shares_u)²`.

    Each round solves for the active users, then drops those below zero and admits those that the step neglects.
    """
    ridge = rho[..., None] * diagonal(coupling).abs() + 1e-9
    matrix, offset = coupling + torch.diag_embed(ridge), value - ridge * shares
    active, eye, right = shares > 0, identity(matrix), torch.stack([torch.ones_like(offset), offset], -1)
    for _ in range(ACTIVE_SET_ROUNDS):
        system = torch.where(active[..., None] & active[..., None, :], matrix, eye)
        rise, fall = solve_definite(system, right * active[..., None]).unbind(-1)
        level = (1 + fall.sum(-1, keepdim=True)) / rise.sum(-1, keepdim=True)
        shares = level * rise - fall
        active = torch.where(active, shares > 0, offset + times(matrix, shares) < level) & present
    shares = shares.clamp_min(0)
    return shares / shares.sum(-1, keepdim=True)
