"""One step of a utility's ascent: from a max-min answer to the SINRs and the power to aim at next.

At such an answer, what can be had is bounded by a plane: `Σ y_u dlog SINR_u = sensitivity · dlog power`, with the
users' multipliers y. The left side is the change of the *level*. So a group's SINR costs its users' multipliers. Saving
power costs the sensitivity, and counts here as one more group of one user: its SINR is `1 / power`, and its floor that
of the budget. Each group should rise if the utility's slope in it, over its cost, is above the *exchange rate*: what a
unit of the level is worth.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from risbf_torch.engine.problem import Problem
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.algebra import times
from risbf_torch.objectives.utility import Slopes, least_by_group
from risbf_torch.rounds.rprop import LONGEST_MOVE, Rprop

OFF = 1e-6
"""A group whose SINR is this share of the best group's, and of 1, is as good as off, and goes no lower."""

LONGEST_WANTED = 2.0
"""The most that the log of a slope over its cost counts for."""

AT_BOUND = 1e-2
"""A log SINR this near to its floor is on it."""


class Targets(NamedTuple):
    """The weights and the budget of a round's max-min problem."""

    sinr: Tensor  # [batch, users]
    power: Tensor  # [batch]
    rate: Tensor  # [batch]: the exchange rate
    slopes: Slopes  # the utility's, from which they were set
    rprop: Rprop  # by group, and last for the power


class TangentPlane(NamedTuple):
    """The logs of the SINRs and of their floors, and what moving them costs and gains."""

    own: Tensor  # [batch, users, groups]
    multipliers: Tensor  # [batch, users]
    by_user: Tensor  # [batch, users]
    user_floor: Tensor  # [batch, users]
    by_group: Tensor  # [batch, groups]
    group_floor: Tensor  # [batch, groups]
    cost: Tensor  # [batch, groups]: the multipliers of the users that move with their group
    log_ratio: Tensor  # [batch, groups]: of the utility's slope over that cost

    def with_power(self, power: Tensor, budget: Tensor, cost: Tensor, slope: Tensor) -> "TangentPlane":
        """The plane with the saving of power as its last group. `slope` is the utility's in the log of the power."""
        own = pad(self.own, (0, 1, 0, 1))
        own[:, -1, -1] = 1
        saving, floor = -(power + TINY**2).log(), -(budget + TINY**2).log()
        last = cost, saving, floor, saving, floor, cost, _log_ratio((-slope).clamp_min(0), cost)
        return TangentPlane(
            own, *(torch.cat([many, one[:, None]], -1) for many, one in zip(self[1:], last, strict=True))
        )

    def wanted(self, log_rate: Tensor) -> Tensor:
        """Each group's wanted move at an exchange rate. None wants to pass a floor that it is on."""
        moves = self._free_moves(log_rate[:, None])[:, 0]
        return moves * ((moves > 0) | self._is_free())

    def targets(self, log_rate: Tensor, factor: Tensor) -> Tensor:
        """The users' next log SINRs at an exchange rate."""
        return self._targets(log_rate[:, None], factor)[:, 0]

    def level_for_floors(self) -> Tensor:
        """What the level must gain so that every user is just on its floor. It is negative if there is room."""
        return self._level_for(self._for_users(self.group_floor[:, None]))[:, 0]

    def mean_log_ratio(self, factor: Tensor) -> Tensor:
        """The `log_rate` if no move were bounded."""
        weight = self.cost * factor * (self._is_free() + 1e-9)
        return (weight * self.log_ratio).sum(-1) / (weight.sum(-1) + TINY)

    def log_rate(self, factor: Tensor, guess: Tensor, gain: Tensor | float = 0.0) -> Tensor:
        """The log of the exchange rate at which the groups' moves just use up a `gain` in the level.

        What they use is piecewise linear in it. So it is found between neighbours of a grid that is dense near a guess.
        """
        offsets = 1e-4 * torch.linspace(-13.5, 13.5, 47, dtype=guess.dtype, device=guess.device).sinh()
        tried = guess[:, None] + offsets
        excess = (self._level_for(self._targets(tried, factor)).T - gain).T  # which falls as the rate rises
        last = ((excess > 0).sum(-1, keepdim=True) - 1).clamp(0, len(offsets) - 2)
        high, low = excess.gather(1, last), excess.gather(1, last + 1)
        share = (high / (high - low + TINY)).clamp(0, 1)
        return torch.lerp(tried.gather(1, last), tried.gather(1, last + 1), share)[:, 0]

    def _free_moves(self, log_rates: Tensor) -> Tensor:
        """`[batch, rates, groups]`, for each of some exchange rates `[batch, rates]`."""
        return (self.log_ratio[:, None] - log_rates[..., None]).clamp(-LONGEST_WANTED, LONGEST_WANTED)

    def _targets(self, log_rates: Tensor, factor: Tensor) -> Tensor:
        """`[batch, rates, users]`."""
        moves = (factor[:, None] * self._free_moves(log_rates)).clamp(-LONGEST_MOVE, LONGEST_MOVE)
        return self._for_users(self.by_group[:, None] + moves)

    def _is_free(self) -> Tensor:
        return self.by_group > self.group_floor + AT_BOUND

    def _for_users(self, by_group: Tensor) -> Tensor:
        """From the groups' log SINRs `[batch, rates, groups]` to their users', none under its floor."""
        return (by_group.maximum(self.group_floor[:, None]) @ self.own.mT).maximum(self.user_floor[:, None])

    def _level_for(self, targets: Tensor) -> Tensor:
        return times(targets - self.by_user[:, None], self.multipliers)


def tangent_plane(problem: Problem, sinr: Tensor, floor: Tensor, multipliers: Tensor, slope: Tensor) -> TangentPlane:
    """The plane through the users' SINRs. `slope` is the utility's in the log of each group's smallest."""
    own, least = problem.own.double(), least_by_group(problem, sinr)
    lowest = (off_sinr(least) + TINY).log()
    group_floor = (least_by_group(problem, floor) + TINY).log().maximum(lowest)
    by_group = (least + TINY).log().maximum(group_floor)
    user_floor = (floor + TINY).log()
    cost = times(own.mT, multipliers * (user_floor <= times(own, by_group) + AT_BOUND))
    by_user = (sinr + TINY).log()
    return TangentPlane(own, multipliers, by_user, user_floor, by_group, group_floor, cost, _log_ratio(slope, cost))


def off_sinr(least: Tensor) -> Tensor:
    """`[batch, 1]`: the SINR of a group that is off, beside groups with these."""
    return OFF * least.amax(-1, keepdim=True).clamp_max(1)


def _log_ratio(slope: Tensor, cost: Tensor) -> Tensor:
    return ((slope + TINY**4) / (cost + TINY)).log()
