"""The envelope theorem: at an optimum, the objective moves as the Lagrangian does at fixed beamformers and shares."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from risbf_torch.engine.problem import Job, Problem
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.balance import Margins, log_margins
from risbf_torch.model.metrics import total_power
from risbf_torch.objectives import Objective
from risbf_torch.support.transforms import is_differentiated


class Optimum(NamedTuple):
    """Where the Lagrangian is taken."""

    reflection: Tensor
    precoder: Tensor  # [..., antennas, columns], with any spare antennas last
    shares: Tensor  # [..., streams]
    value: Tensor  # [...]: the objective


def objective_change(objective: Objective, job: Job, channel: Tensor, optimum: Optimum) -> Tensor:
    """A tensor that has the objective's derivative in the channel, the targets, the budget and the reflection's cost.

    `channel` is from the antennas to the streams, over the amplitude of their noise. The value itself is of no use: it
    is the Lagrangian, made linear in what the streams hear.
    """
    reflection, precoder, shares, value = optimum
    users = job.problem._replace(target=job.problem.target.detach())
    heard = (channel.to(torch.cdouble) @ precoder).mT
    margins = log_margins(users, heard.detach(), torch.ones_like(value))
    level = (2 * margins.slope.conj() * shares[..., None, :] * heard).real.sum((-2, -1))

    antennas = job.problem.direct.shape[-1]
    growing, idle = job.system().spent(precoder[..., :antennas, :], reflection)
    scaling = (growing + total_power(precoder[..., antennas:, :])).detach()
    price = (shares * margins.noise_share).sum(-1) / (scaling + TINY)
    if job.power is None:
        level = level - (growing + idle) * (price * (value < torch.inf))
    else:
        level = level + (job.power - growing - idle) * price

    per_level = objective.per_level(users, margins, value, price)
    if is_differentiated(job.problem.target):
        return per_level * level + objective.target_change(job.problem, margins, shares, per_level)
    return per_level * level


class UnitAnswer(NamedTuple):
    """An answer in the units in which its noise and power are 1. At first only `problem` and `budget` move."""

    problem: Problem
    budget: Tensor  # [batch]: 1
    reflection: Tensor
    beams: Tensor  # [batch, antennas, groups]
    shares: Tensor
    value: Tensor  # [batch]: the objective, as it is returned
    sound: Tensor  # [batch]: whether it passes back a gradient

    def margins(self) -> Margins:
        heard = self.problem.effective(self.reflection) @ self.beams
        return log_margins(self.problem, heard.mT, torch.ones_like(self.value))

    def change(self, objective: Objective) -> Tensor:
        """A tensor that has the objective's derivative, in these units."""
        job = Job(self.problem, torch.ones_like(self.shares), self.budget if objective.has_budget else None, None)
        optimum = Optimum(self.reflection, self.beams, self.shares, self.value)
        return objective_change(objective, job, self.problem.effective(self.reflection), optimum)


class Movement(NamedTuple):
    """Beamformers that have the answer's derivatives, and the `change` of its objective."""

    answer: UnitAnswer
    change: Tensor


Move: TypeAlias = Callable[[UnitAnswer, Objective, int], Movement]
"""`move(answer, objective, band)`, where `band` neighbours share a surface."""
