"""One step of a utility's ascent: from a max-min answer to the SINRs and the power to aim at next.

At such an answer, the SINRs that can be had are bounded by a plane: `Σ y_u dlog SINR_u = sensitivity · dlog power`,
with the users' shares y. So a group's SINR has the cost of its users' shares. It should rise if the utility's slope in
it, over that cost, is above the *exchange rate*: the utility that one unit of the level is worth.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.problem import Problem
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.algebra import times
from risbf_torch.rounds.pace import LONGEST_MOVE, Pace

OFF = 1e-6
"""A group whose SINR is this share of the best group's, and of 1, is as good as off, and goes no lower."""

CLEAREST = 2.0
"""The most that the log of a slope over its cost counts for."""

_OFFSETS = [sign * 1e-4 * 1.8**power for sign in (-1, 1) for power in range(23)]
"""Around a guess at the log of the exchange rate, the values that are tried: dense near it, and out to ±40."""


class Plane(NamedTuple):
    """The logs of the SINRs and of their bounds, and what moving them costs and gains."""

    own: Tensor  # [batch, users, groups]
    shares: Tensor  # [batch, users]
    by_user: Tensor  # [batch, users]
    user_floor: Tensor  # [batch, users]
    by_group: Tensor  # [batch, groups]
    group_floor: Tensor  # [batch, groups]
    cost: Tensor  # [batch, groups]: the shares of the users that move with their group
    log_ratio: Tensor  # [batch, groups]: of the utility's slope over that cost

    def aims(self, log_rate: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
        """The groups' wanted moves and the users' next log SINRs, for each of some exchange rates `[batch, rates]`."""
        wanted = (self.log_ratio[:, None] - log_rate[..., None]).clamp(-CLEAREST, CLEAREST)
        moved = self.by_group[:, None] + (factor[:, None] * wanted).clamp(-LONGEST_MOVE, LONGEST_MOVE)
        is_stuck = (self.by_group <= self.group_floor + 1e-2)[:, None] & (wanted < 0)
        by_user = torch.maximum(moved, self.group_floor[:, None]) @ self.own.mT
        return wanted * ~is_stuck, by_user.maximum(self.user_floor[:, None])

    def level_change(self, aims: Tensor) -> Tensor:
        """What the level must gain for these log SINRs `[batch, rates, users]`."""
        return times(aims - self.by_user[:, None], self.shares)

    def log_rate(self, factor: Tensor, gain: Tensor) -> Tensor:
        """The log of the exchange rate at which the groups' moves use up the `gain` in the level."""
        is_free = (self.by_group > self.group_floor + 1e-2) & (self.cost > 0)
        weight = self.cost * factor * (is_free + 1e-9)
        guess = (weight * self.log_ratio).sum(-1) / (weight.sum(-1) + TINY)
        tried = guess[:, None] + guess.new_tensor(sorted(_OFFSETS))
        excess = self.level_change(self.aims(tried, factor)[1]) - gain[:, None]  # which falls as the rate rises
        above = ((excess > 0).sum(-1, keepdim=True) - 1).clamp(0, len(_OFFSETS) - 2)
        high, low = excess.gather(1, above), excess.gather(1, above + 1)
        share = (high / (high - low + TINY)).clamp(0, 1)
        return torch.lerp(tried.gather(1, above), tried.gather(1, above + 1), share)[:, 0]


def plane_at(problem: Problem, sinr: Tensor, least: Tensor, floor: Tensor, shares: Tensor, slope: Tensor) -> Plane:
    """The plane through the users' SINRs. `least` is each group's smallest, and `slope` the utility's in its log."""
    own = problem.own.double()
    lowest = (OFF * least.amax(-1, keepdim=True).clamp_max(1) + TINY).log()
    user_floor = (floor + TINY).log()
    group_floor = torch.where(problem.own, user_floor[..., None], torch.inf).amin(-2).maximum(lowest)
    group_floor = torch.where(problem.own.any(-2), group_floor, lowest)
    by_group = (least + TINY).log().maximum(group_floor)
    moves_with_group = user_floor <= times(own, by_group) + 1e-2
    cost = times(own.mT, shares * moves_with_group)
    log_ratio = ((slope + TINY) / (cost + TINY)).log()
    return Plane(own, shares, (sinr + TINY).log(), user_floor, by_group, group_floor, cost, log_ratio)


class Aims(NamedTuple):
    """The weights and the budget of a round's max-min problem."""

    sinr: Tensor  # [batch, users]
    power: Tensor  # [batch]
    rate: Tensor  # [batch]: the exchange rate
    sinr_pace: Pace
    power_pace: Pace
