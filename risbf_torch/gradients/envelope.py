"""The envelope theorem (Milgrom and Segal, 2002).

An optimal objective moves as the Lagrangian does at fixed beamformers and multipliers.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from risbf_torch.engine.problem import Job, Problem
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.algebra import LOAD_RIDGE, identity, solve_definite, times
from risbf_torch.engine.steps.balance import Margins, log_margins, pools_of
from risbf_torch.engine.steps.row import JOINT
from risbf_torch.engine.working_set import working_size
from risbf_torch.gradients.limits import Priced
from risbf_torch.model.metrics import exact_product, squared
from risbf_torch.model.system import Spent, System
from risbf_torch.objectives.base import Objective
from risbf_torch.support.transforms import is_differentiated


class Optimum(NamedTuple):
    """Where the Lagrangian is taken."""

    reflection: Tensor
    precoder: Tensor  # [..., antennas, columns]
    multipliers: Tensor  # [..., streams]
    value: Tensor  # [...]: the objective
    priced: Priced | None = None


def objective_change(objective: Objective, job: Job, channel: Tensor, optimum: Optimum) -> Tensor:
    """A tensor that has the objective's derivative in the channel, the targets, the budget and the reflection's cost.

    `channel` is from the antennas to the streams, over the amplitude of their noise. The value itself is of no use: it
    is the Lagrangian, made linear in what the streams receive.
    """
    reflection, precoder, multipliers, value, priced = optimum
    users = job.problem._replace(target=job.problem.target.detach())
    channel = channel.to(torch.cdouble)
    received = (channel @ precoder).mT
    margins = log_margins(users, received.detach(), torch.ones_like(value))

    growing, idle = _cost(job.system(), reflection, precoder, priced)
    price = (multipliers * margins.noise_share).sum(-1) / (growing.detach() + TINY)

    pull = price[..., None, None] * _cost_slope(job.system(), reflection, precoder, priced)
    gains = 1 if priced is None else priced.prices[..., None, : channel.shape[-1]].rsqrt()
    members = pools_of(users, objective.goal, margins).members
    slope = _slope_at_rest(
        users, channel.detach() * gains, margins, multipliers, members, price, (pull.detach().mT * gains).mT
    )
    level = (2 * slope.conj() * received).real.sum((-2, -1))
    allowance = (0 if job.power is None else job.power) if priced is None else priced.allowance
    level = level + (allowance - growing - idle) * (price * (value < torch.inf))

    per_level = objective.per_level(users, margins, value, price)
    if is_differentiated(job.problem.target):
        return per_level * level + objective.target_change(job.problem, margins, multipliers, per_level)
    return per_level * level


def _cost(system: System, reflection: Tensor, precoder: Tensor, priced: Priced | None) -> Spent:
    """The power that is spent, each source's at its price."""
    if priced is None:
        return system.spent(precoder, reflection)
    amplified, idle = (part * priced.prices[..., -1] for part in system.radiated(precoder, reflection))
    return Spent((priced.prices[..., : precoder.shape[-2]] * squared(precoder).sum(-1)).sum(-1) + amplified, idle)


def _cost_slope(system: System, reflection: Tensor, precoder: Tensor, priced: Priced | None) -> Tensor:
    """Its derivative in the precoder's conjugate."""
    prices = None if priced is None else priced.prices[..., None]
    own = precoder if prices is None else precoder * prices[..., : precoder.shape[-2], :]
    drawn = system.surface.drawn(reflection)
    if drawn is None:
        return own
    bs_ris = system.incoming[..., 0, :, :]
    by_surface = exact_product(bs_ris.mH, drawn[..., None] * exact_product(bs_ris, precoder.to(bs_ris.dtype)))
    return own + (by_surface if prices is None else by_surface * prices[..., -1:, :])


def _slope_at_rest(
    users: Problem, channel: Tensor, margins: Margins, multipliers: Tensor, members: Tensor, price: Tensor, pull: Tensor
) -> Tensor:
    """The level's derivative in the received signals, `[..., columns, streams]`, at the best precoder.

    Read off the margins, it rests on the little that is left in each null, which at a high SINR is only an error. A
    Newton step on the beams, in the metric (A3), mends that: the slopes must balance the `pull` of the power's price.
    """
    slope = margins.slope * multipliers[..., None, :]
    even = times(members, times(members.mT, multipliers) / members.sum(-2).clamp_min(1))
    weight = (multipliers + JOINT.share_floor * even) / (price[..., None] + TINY) + TINY
    received_power = torch.where(
        users.own.mT, margins.signal[..., None, :], margins.interference_plus_noise[..., None, :]
    )
    inverse_load = received_power / weight[..., None, :] + LOAD_RIDGE * squared(channel).sum(-1)[..., None, :]
    unbalanced, rows = (pull - channel.mH @ slope.mT).mT[..., None], channel[..., None, :, :]
    streams, antennas = channel.shape[-2:]
    if working_size(streams, slope.shape[-2], antennas) < streams:  # the same step, solved in the antennas
        loaded = rows / inverse_load[..., None]
        covariance = rows.mH @ loaded
        return slope + (loaded @ solve_definite(covariance + identity(covariance), unbalanced))[..., 0]
    return slope + solve_definite(rows @ rows.mH + torch.diag_embed(inverse_load), rows @ unbalanced)[..., 0]


class UnitAnswer(NamedTuple):
    """An answer in the units in which its noise and power are 1. At first only `problem` and `budget` move."""

    problem: Problem
    budget: Tensor  # [batch]: 1
    reflection: Tensor
    beams: Tensor  # [batch, antennas, groups]
    multipliers: Tensor
    value: Tensor  # [batch]: the objective, as it is returned
    sound: Tensor  # [batch]: whether it passes back a gradient

    def margins(self) -> Margins:
        received = self.problem.effective(self.reflection) @ self.beams
        return log_margins(self.problem, received.mT, torch.ones_like(self.value))

    def change(self, objective: Objective) -> Tensor:
        """A tensor that has the objective's derivative, in these units."""
        job = Job(self.problem, torch.ones_like(self.multipliers), self.budget if objective.has_budget else None, None)
        optimum = Optimum(self.reflection, self.beams, self.multipliers, self.value)
        return objective_change(objective, job, self.problem.effective(self.reflection), optimum)


class Movement(NamedTuple):
    """Beamformers that have the answer's derivatives, and the `change` of its objective."""

    answer: UnitAnswer
    change: Tensor


Move: TypeAlias = Callable[[UnitAnswer, Objective, int], Movement]
"""`move(answer, objective, band)`, where `band` neighbours share a surface."""
