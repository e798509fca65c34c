"""The users' log margins f, and the multipliers y with which a step raises all the weakest of them at once.

Equations (A1) to (A18) are in `docs/algorithms.md`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.problem import Goal, Problem
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.algebra import diagonal, identity, solve_definite, times
from risbf_torch.model.metrics import signal_and_interference

ACTIVE_SET_ROUNDS = 5

ABSENT = 1e3
"""The log margin of an absent user: never the smallest."""


LEAST_TOTAL = 1e-9
"""The part of the multipliers that a group keeps once it is switched off, so that it still has a log margin."""


class Margins(NamedTuple):
    """(A1) and (A2): the log margins of unit-power beams, and their first derivatives."""

    value: Tensor  # [batch, users]: f
    slope: Tensor  # [batch, groups, users]: s = ∂f_u / ∂conj(z_gu)
    noise_share: Tensor  # [batch, users]: n = noise / rest, which is ∂f_u / ∂log(power)
    signal: Tensor  # [batch, users]
    interference_plus_noise: Tensor  # [batch, users]: interference and noise


def log_margins(problem: Problem, received: Tensor, inverse_power: Tensor) -> Margins:
    """The margins of the received signals z `[batch, groups, users]`, from beams whose power is 1."""
    signal, interference = signal_and_interference(received.mT, problem.own)
    signal = signal + TINY
    interference_plus_noise = interference + inverse_power[..., None]
    slope = received * torch.where(problem.own.mT, 1 / signal[..., None, :], -1 / interference_plus_noise[..., None, :])
    value = torch.where(problem.present, (signal / (interference_plus_noise * problem.target)).log(), ABSENT)
    return Margins(
        value,
        slope,
        problem.present * inverse_power[..., None] / interference_plus_noise,
        signal,
        interference_plus_noise,
    )


class Pools(NamedTuple):
    """(A13): the simplices on which the multipliers lie: one of all users, or for the sum rate one for each group."""

    members: Tensor  # [batch, users, pools]: 1 or 0
    totals: Tensor  # [batch, pools]: the sum of each one's multipliers; together 1
    gain: Tensor  # [batch]: what the objective gains as `y·f` rises

    def sums(self, values: Tensor) -> Tensor:
        return times(self.members.mT, values)

    def filled(self, multipliers: Tensor) -> Tensor:
        """`multipliers`, scaled in each pool to its total."""
        multipliers = multipliers + TINY * (self.members.sum(-1) - times(self.members, self.sums(multipliers).sign()))
        return multipliers * times(self.members, self.totals / (self.sums(multipliers) + TINY**2))

    def least(self, values: Tensor) -> Tensor:
        """Each pool's smallest margin."""
        return torch.where(self.members > 0, values[..., None], ABSENT).amin(-2)

    def floor(self, values: Tensor) -> Tensor:
        """The smallest that `y·f` can be."""
        return (self.totals * self.least(values)).sum(-1)


def pools_of(problem: Problem, goal: Goal, margins: Margins) -> Pools:
    if goal != Goal.RATE:
        one = torch.ones_like(margins.value[..., :1])
        return Pools(problem.present[..., None].double(), one, one[..., 0])
    weight, sinr = group_sinrs(problem, margins.signal / margins.interference_plus_noise)
    slopes = weight * sinr / (1 + sinr)
    gain = slopes.sum(-1, keepdim=True) + TINY
    return Pools(problem.own.double(), (slopes / gain).clamp_min(LEAST_TOTAL) * (weight > 0), gain[..., 0])


def group_sinrs(problem: Problem, sinr: Tensor) -> tuple[Tensor, Tensor]:
    """Each group's weight in the sum rate, and its smallest SINR; both 0 for a group with no user."""
    weight = (problem.own * problem.target[..., None]).amax(-2)
    return weight, torch.where(weight > 0, torch.where(problem.own, sinr[..., None], torch.inf).amin(-2), 0)


def sum_rate(problem: Problem, sinr: Tensor) -> Tensor:
    """In bit/s/Hz."""
    weight, least = group_sinrs(problem, sinr)
    return (weight * least.log1p()).sum(-1) / math.log(2)


def proximal_ridge(coupling: Tensor, rho: Tensor) -> Tensor:
    return rho[..., None] * diagonal(coupling).abs() + 1e-9


def balance_users(value: Tensor, coupling: Tensor, multipliers: Tensor, rho: Tensor, pools: Pools) -> Tensor:
    """(A10): the y on the pools' simplices that minimises `y·value + ½ yᵀQy + ½ ρ Σ Q_uu (y_u - multipliers_u)²`.

    This is the primal-dual active-set method (Hintermüller, Ito and Kunisch, 2002).
    Each round solves for the active users, then drops those below zero and admits those that the step neglects.
    """
    members = pools.members
    if members.shape[-1] == members.shape[-2]:  # each user has a pool of its own
        return times(members, pools.totals)
    ridge = proximal_ridge(coupling, rho)
    matrix = coupling + torch.diag_embed(ridge)
    offset = value - ridge * multipliers
    active = multipliers > 0
    eye = identity(matrix)
    right = torch.cat([members, offset[..., None]], -1)
    for _ in range(ACTIVE_SET_ROUNDS):
        system = torch.where(active[..., None] & active[..., None, :], matrix, eye)
        solved = solve_definite(system, right * active[..., None])
        sums = members.mT @ solved
        rise = sums[..., :-1]
        fall = sums[..., -1:] + pools.totals[..., None]
        levels = (
            fall / rise
            if members.shape[-1] == 1
            else solve_definite(rise + torch.diag_embed(diagonal(rise) == 0), fall)
        )
        multipliers = (solved[..., :-1] @ levels)[..., 0] - solved[..., -1]
        neglected = (offset + times(matrix, multipliers)) * members.sum(-1) < (members @ levels)[..., 0]
        active = torch.where(active, multipliers > 0, neglected)
    return pools.filled(multipliers.clamp_min(0))
