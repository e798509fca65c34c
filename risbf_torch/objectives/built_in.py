"""The least power, max-min and the sum rate; and the stand-in for a user's own problem."""

import math

import torch
from torch import Tensor

from risbf_torch.engine.problem import Goal, Problem
from risbf_torch.engine.settings import TINY, UNSERVED
from risbf_torch.engine.steps.balance import Margins, group_sinrs, pools_of, sum_rate
from risbf_torch.model.units import to_dbm
from risbf_torch.objectives.base import LEAST_GAIN, Objective, Value, band_mean, smallest_margin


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

    def descent_loss(self, problem: Problem, scores: Tensor, band_weights: Tensor) -> tuple[Tensor, Tensor]:
        """While some channel's targets cannot be met, only its margin counts."""
        is_unserved = scores < -UNSERVED / 2
        is_short = is_unserved & (band_weights > 0)
        powers = torch.where(is_unserved, 0, band_weights * (-scores).exp())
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

    def descent_loss(self, problem: Problem, scores: Tensor, band_weights: Tensor) -> tuple[Tensor, Tensor]:
        slopes = -band_weights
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

    def descent_loss(self, problem: Problem, scores: Tensor, band_weights: Tensor) -> tuple[Tensor, Tensor]:
        mean = (band_weights * scores).sum(-1)
        weights = (problem.own * problem.target[..., None]).amax(-2).sum(-1)
        per_bit = math.log(2) / ((band_weights * weights).sum(-1) + TINY)
        alike = (per_bit * (mean + TINY)).expm1()  # the SINR at which all streams together have this rate
        return -alike.log(), band_weights * (-per_bit * (1 + 1 / alike))[..., None]

    def per_level(self, problem: Problem, margins: Margins, value: Tensor, price: Tensor) -> Tensor:
        return pools_of(problem, self.goal, margins).gain / math.log(2)

    def target_change(self, problem: Problem, margins: Margins, multipliers: Tensor, per_level: Tensor) -> Tensor:
        return sum_rate(problem, margins.signal / margins.interference_plus_noise)

    def level_slopes(self, problem: Problem, sinr: Tensor) -> tuple[Tensor, Tensor]:
        weight, least = group_sinrs(problem, sinr)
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
