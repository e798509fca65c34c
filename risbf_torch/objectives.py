"""The problems, each as one object with all that sets it apart outside the engine's steps."""

import math
from typing import ClassVar, TypeVar

import torch
from torch import Tensor

from risbf_torch.engine.problem import Goal, Problem
from risbf_torch.engine.settings import TINY, UNSERVED
from risbf_torch.engine.steps.balance import Margins, group_levels, pools_of, sum_rate
from risbf_torch.engine.steps.scaling import Scored
from risbf_torch.model.units import to_db, to_dbm

Value = TypeVar("Value")

LEAST_GAIN = 1e-3
"""The least that counts as a gain: a share of the SINR, or bit/s/Hz."""


class Objective:
    """What a solver optimises. The defaults suit an objective within a budget, with a target or weight for each user.

    A *band* is the channels that share a surface, and is the last axis where it appears. A *level* is `y·log SINR`,
    the mean of the users' log SINRs under their shares y.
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

    def descent_loss(self, problem: Problem, scores: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
        """A band's loss as a log of power or of 1 / SINR, and its derivative in each channel's score."""
        raise NotImplementedError

    def per_level(self, problem: Problem, margins: Margins, value: Tensor, price: Tensor) -> Tensor:
        """The objective's derivative in the level. `price` is the level's derivative in the power."""
        raise NotImplementedError

    def target_change(self, problem: Problem, margins: Margins, shares: Tensor, per_level: Tensor) -> Tensor:
        """A tensor that has the objective's derivative in the targets or weights."""
        return -per_level * (shares * problem.target.log()).sum(-1)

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


class LeastPower(Objective):
    """The least transmit power that meets SINR targets: problem (2). It is infinite where none does."""

    goal, name = Goal.POWER, "qos"
    heading, quantity, unit = "power", "Transmit power", "dBm"
    promise = "its target"
    sign = -1
    has_budget = False

    def value(self, problem: Problem, sinr: Tensor, power: Tensor) -> Tensor:
        return power

    def of_score(self, score: Tensor) -> Tensor:
        return torch.where(score < -UNSERVED / 2, torch.inf, (-score).exp())

    def band_loss(self, values: Tensor, counts: Tensor) -> Tensor:
        is_served = counts & (values < torch.inf)
        mean = band_mean(values, is_served)
        return (mean + TINY).log() + UNSERVED * (counts & ~is_served).sum(-1)

    def descent_loss(self, problem: Problem, scores: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
        """While some channel's targets cannot be met, only its margin counts."""
        is_unserved = scores < -UNSERVED / 2
        is_short = is_unserved & (shares > 0)
        powers = torch.where(is_unserved, 0, shares * (-scores).exp())
        mean, any_short = powers.sum(-1, keepdim=True) + TINY**2, is_short.any(-1, keepdim=True)
        loss = torch.where(any_short, -torch.where(is_short, scores, 0).sum(-1, keepdim=True), mean.log())
        return loss[..., 0], -torch.where(any_short, is_short, powers / mean)

    def per_level(self, problem: Problem, margins: Margins, value: Tensor, price: Tensor) -> Tensor:
        """Minus the inverse price. Where no power meets the targets, minus the level stands for the power."""
        return -1 / torch.where((value < torch.inf) & (price > 0), price, 1)

    def promised_sinr(self, target: Tensor, membership: Tensor, sinr: Tensor, value: Tensor) -> Tensor:
        return target

    def in_db(self, value: Tensor) -> Tensor:
        return to_dbm(value)


class MaxMin(Objective):
    """The largest smallest SINR / weight within a budget: problem (26)."""

    goal, name = Goal.MARGIN, "mmf"
    heading, quantity, unit = "min SINR / weight", "Smallest SINR / weight", "dB"
    promise = "the level that is reported"

    def value(self, problem: Problem, sinr: Tensor, power: Tensor) -> Tensor:
        return smallest_margin(problem, sinr)

    def of_score(self, score: Tensor) -> Tensor:
        return score.exp()

    def band_loss(self, values: Tensor, counts: Tensor) -> Tensor:
        return -band_mean((values + TINY).log(), counts)

    def descent_loss(self, problem: Problem, scores: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
        slopes = -shares
        return (slopes * scores).sum(-1), slopes

    def per_level(self, problem: Problem, margins: Margins, value: Tensor, price: Tensor) -> Tensor:
        return value

    def promised_sinr(self, target: Tensor, membership: Tensor, sinr: Tensor, value: Tensor) -> Tensor:
        return target * value[..., None]


class SumRate(Objective):
    """The largest `Σ_g weight_g · log2(1 + the smallest SINR in group g)` within a budget."""

    goal, name = Goal.RATE, "rate"
    heading, quantity, unit = "sum rate", "Sum rate", "bit/s/Hz"
    promise = "its group's rate"
    by_group = chooses_groups = True
    openings = 8

    def value(self, problem: Problem, sinr: Tensor, power: Tensor) -> Tensor:
        return sum_rate(problem, sinr)

    def of_score(self, score: Tensor) -> Tensor:
        return score

    def band_loss(self, values: Tensor, counts: Tensor) -> Tensor:
        return -(band_mean(values, counts) + TINY).log()

    def descent_loss(self, problem: Problem, scores: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
        mean = (shares * scores).sum(-1)
        weights = (problem.own * problem.target[..., None]).amax(-2).sum(-1)
        per_bit = math.log(2) / ((shares * weights).sum(-1) + TINY)
        alike = (per_bit * (mean + TINY)).expm1()  # the SINR at which all streams together have this rate
        return -alike.log(), shares * (-per_bit * (1 + 1 / alike))[..., None]

    def per_level(self, problem: Problem, margins: Margins, value: Tensor, price: Tensor) -> Tensor:
        return pools_of(problem, self.goal, margins).gain / math.log(2)

    def target_change(self, problem: Problem, margins: Margins, shares: Tensor, per_level: Tensor) -> Tensor:
        return sum_rate(problem, margins.signal / margins.rest)

    def level_slopes(self, problem: Problem, sinr: Tensor) -> tuple[Tensor, Tensor]:
        weight, least = group_levels(problem, sinr)
        slope = weight * least / (1 + least)
        return slope, slope / (1 + least)

    def clearly_above(self, value: Tensor) -> Tensor:
        return value + LEAST_GAIN

    def promised_sinr(self, target: Tensor, membership: Tensor, sinr: Tensor, value: Tensor) -> Tensor:
        by_group = torch.where(membership & (sinr > 0)[..., None], sinr[..., None], torch.inf).amin(-2)
        return by_group[..., membership.int().argmax(-1)]

    def shown(self, value: Tensor) -> Tensor:
        return value


class Custom(Objective):
    """What a user's own functions make of a design. Only the method that holds them can give its value."""

    goal, name = Goal.MARGIN, "custom"
    heading, quantity, unit = "objective", "Objective", ""
    promise = "its SINR"

    def promised_sinr(self, target: Tensor, membership: Tensor, sinr: Tensor, value: Tensor) -> Tensor:
        return sinr

    def shown(self, value: Tensor) -> Tensor:
        return value

    def arguments(self, target: Value, power: Value) -> tuple[Value, ...]:
        return (power,)


LEAST_POWER, MAX_MIN, SUM_RATE, CUSTOM = LeastPower(), MaxMin(), SumRate(), Custom()

OBJECTIVES: dict[str, Objective] = {objective.name: objective for objective in (LEAST_POWER, MAX_MIN, SUM_RATE)}


def smallest_margin(problem: Problem, sinr: Tensor) -> Tensor:
    """The smallest SINR / target among the users who are present."""
    return torch.where(problem.present, sinr / problem.target, torch.inf).amin(-1)


def band_shares(counts: Tensor) -> Tensor:
    """Each channel's share in its band's mean. `counts` says which channels count, or gives their weights."""
    weights = counts.double()
    return weights / weights.sum(-1, keepdim=True).clamp_min(TINY)


def band_mean(values: Tensor, counts: Tensor) -> Tensor:
    """The mean over the channels that count."""
    share = band_shares(counts)
    return torch.where(share > 0, share * values, 0).sum(-1)
