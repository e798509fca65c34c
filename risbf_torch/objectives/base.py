"""What every objective is, and the means over a band that they share."""

from typing import ClassVar, TypeVar

import torch
from torch import Tensor

from risbf_torch.engine.problem import Goal, Problem
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.balance import Margins
from risbf_torch.engine.steps.scaling import Scored
from risbf_torch.model.units import to_db

Value = TypeVar("Value")

LEAST_GAIN = 1e-3
"""The least that counts as a gain: a share of the SINR, or bit/s/Hz."""


class Objective:
    """What a solver optimises. The defaults suit an objective within a budget, with a target or weight for each user.

    A *band* is the channels that share a surface, and is the last axis where it appears. A *level* is `y·log SINR`,
    the mean of the users' log SINRs under their multipliers y.
    """

    goal: ClassVar[Goal]  # by which the engine's steps and kernels know it
    name: ClassVar[str]  # on the command line and in configs
    heading: ClassVar[str]  # in a table
    quantity: ClassVar[str]  # on an axis
    unit: ClassVar[str]
    promise: ClassVar[str]  # what `promised_sinr` is, in words
    sign = 1  # -1 where less is better
    has_budget = True
    by_group = False  # whether its weights are for whole groups
    chooses_groups = False  # whether its optimum may leave a group unserved
    openings = 3  # the joint solver's default

    def with_own_gradient(self, problem: Problem, scores: Scored) -> Scored:
        """Give the objective its gradient in any parameters of its own."""
        return scores

    def value(self, problem: Problem, sinr: Tensor, power: Tensor) -> Tensor:
        """The objective of beamformers that give these SINRs at this power."""
        raise NotImplementedError

    def of_score(self, score: Tensor) -> Tensor:
        """The objective of a normalised problem, from the score by which the engine ranks runs."""
        raise NotImplementedError

    def band_loss(self, values: Tensor, counts: Tensor) -> Tensor:
        """Rank a band's surfaces by the objectives of the channels that count, on a log scale. Less is better."""
        raise NotImplementedError

    def descent_loss(self, problem: Problem, scores: Tensor, band_weights: Tensor) -> tuple[Tensor, Tensor]:
        """A band's loss as a log of power or of 1 / SINR, and its derivative in each channel's score."""
        raise NotImplementedError

    def per_level(self, problem: Problem, margins: Margins, value: Tensor, price: Tensor) -> Tensor:
        """The objective's derivative in the level. `price` is the level's derivative in the power."""
        raise NotImplementedError

    def target_change(self, problem: Problem, margins: Margins, multipliers: Tensor, per_level: Tensor) -> Tensor:
        """A tensor that has the objective's derivative in the targets or weights."""
        return -per_level * (multipliers * problem.target.log()).sum(-1)

    def level_slopes(self, problem: Problem, sinr: Tensor) -> tuple[Tensor, Tensor]:
        """The parts of its first and second derivatives in each pool's level that vary, for implicit gradients."""
        zero = torch.zeros_like(sinr[..., :1])
        return zero, zero

    def clearly_above(self, value: Tensor) -> Tensor:
        """The least objective that is a gain over `value`."""
        return value * (1 + LEAST_GAIN)

    def promised_sinr(self, target: Tensor, membership: Tensor, sinr: Tensor, value: Tensor) -> Tensor:
        """The SINR that a solution claims for each user, against which an outage is counted."""
        raise NotImplementedError

    def in_db(self, value: Tensor) -> Tensor:
        """The objective in dB, or in dBm if it is a power."""
        return to_db(value)

    def shown(self, value: Tensor) -> Tensor:
        """The objective in its `unit`."""
        return self.in_db(value)

    @property
    def label(self) -> str:
        """The title of an axis."""
        return f"{self.quantity} ({self.unit})" if self.unit else self.quantity

    def arguments(self, target: Value, power: Value) -> tuple[Value, ...]:
        """What a solver takes after the channels, in order. `target` is the targets or the weights."""
        return (power, target) if self.has_budget else (target,)


def smallest_margin(problem: Problem, sinr: Tensor) -> Tensor:
    """The smallest SINR / target among the users who are present."""
    return torch.where(problem.present, sinr / problem.target, torch.inf).amin(-1)


def normalised_weights(counts: Tensor) -> Tensor:
    """Each channel's share in its band's mean. `counts` says which channels count, or gives their weights."""
    weights = counts.double()
    return weights / weights.sum(-1, keepdim=True).clamp_min(TINY)


def band_mean(values: Tensor, counts: Tensor) -> Tensor:
    """The mean over the channels that count."""
    share = normalised_weights(counts)
    return torch.where(share > 0, share * values, 0).sum(-1)
