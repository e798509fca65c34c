"""Prices on the power of each antenna, under which one weighted budget stands for all the limits.

An *outlet* is an antenna, or as the last one an active surface. At a price d, an outlet's power falls about as
`1 / d²`. So its *demand*, the power times d², says what it would take at any other price.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from risbf_torch.engine.settings import TINY
from risbf_torch.model.limits import UNLIMITED, LimitTable
from risbf_torch.rounds.pace import Pace, Stride

PRICE_RANGE = 300.0
"""Under a budget, no price is this many times below the `mean_price`.

So the power that this floor leaves unused is worth at most that share of the answer. Cheaper outlets would stretch the
channel until a warm start no longer keeps its nulls.
"""

DEAREST = 100.0
"""For the least power, the highest `mean_price`. There the power itself hardly counts, and only the limits do."""

MOST_SPARE = 1e4
"""The `mean_price` counts on at most this multiple of the power that is taken."""


class Allocation(NamedTuple):
    """The prices at which the demands just keep the limits."""

    price: Tensor  # [batch, outlets]
    power: Tensor  # [batch, outlets]: what each then takes


class Prices(NamedTuple):
    """The prices of one round, and what they were set from."""

    price: Tensor  # [batch, outlets]
    demand: Tensor  # [batch, outlets]
    least: Tensor  # [batch]: what power costs where nothing limits it
    pace: Pace  # by outlet
    common_pace: Pace

    @staticmethod
    def even(like: Tensor, antennas: int) -> "Prices":
        ones = torch.ones(len(like), antennas + 1, dtype=torch.double, device=like.device)
        return Prices(ones, ones, ones[:, 0], Pace.first(ones), Pace.first(ones[:, :1]))

    def gains(self, limits: LimitTable) -> Tensor:
        """`[batch, antennas]`: the factors on the channel under which a precoder's cost is its power.

        The cost is counted in the surface's price, so that the surface needs no factor.
        """
        gains = (self.price[:, -1:] / self.price[:, :-1]).sqrt()
        return gains * ~_is_switched_off(limits, gains)

    def cost(self, power: Tensor) -> Tensor:
        """`[batch]`: the cost of each outlet's `power`, in the surface's price."""
        return (self.price * power).sum(-1) / self.price[:, -1]

    def of_beams(self, used: Tensor) -> Tensor:
        """`[batch, groups]`: what each beam pays for its power, which is `used` `[batch, antennas, groups]`."""
        return (self.price[:, :-1, None] * used).sum(-2) + TINY**2

    def base_share(self, taken: Tensor) -> Tensor:
        """The lowest price of an outlet in use, over the mean."""
        lowest = torch.where(taken > 0, self.price, torch.inf).amin(-1)
        return lowest * taken.sum(-1) / (self.price * taken).sum(-1)

    def are_dearest(self, taken: Tensor, limits: LimitTable) -> Tensor:
        """Whether the prices of the least power are about as high as they go."""
        return mean_price(self.price, taken, limits) > DEAREST / 2

    def allowance(self, limits: LimitTable, budget: Tensor | None) -> Tensor:
        """What each outlet may take. Its `cost` is the weighted budget, and has that one's derivative in the limits."""
        return allocation(self.demand, limits, budget, self.least).power

    def headroom(self, used: Tensor, limits: LimitTable) -> Tensor:
        """`[batch, groups]`: the factor by which a group's signal could grow if it had its antennas to itself.

        An antenna's share in what a beam pays is also its share in the signal's amplitude.
        """
        by_group = used.movedim(-1, 0)
        powers, costs = (limits.of_antennas(x).values() for x in (by_group, by_group * self.price[:, :-1]))
        growth = torch.full_like(by_group[..., 0], torch.inf)
        for (power, most), (cost, _) in zip(powers, costs, strict=True):
            growth = growth.fmin((cost * (most / (power + TINY**2)).sqrt()).sum(-1) / cost.sum(-1))
        return growth.square().T

    def after(
        self, taken: Tensor, limits: LimitTable, budget: Tensor | None, error_share: Tensor, stride: Stride
    ) -> tuple["Prices", Tensor]:
        """The next prices once the outlets have `taken` some power; and how far the present ones are from right.

        Without a budget, power itself has a price of 1. With one, it has that of the noise which it brings by way of
        the channel's error: `error_share` of the mean price.
        """
        cost = self.price * taken
        if budget is None:
            least = torch.ones_like(error_share)
        else:
            of_error = error_share * cost.sum(-1) / taken.sum(-1)
            least = of_error.maximum(mean_price(self.price, taken, limits, budget) / PRICE_RANGE)
        demand = cost * self.price
        wanted = (allocation(demand, limits, budget, least).price / self.price).log()
        is_on = ~pad(_is_switched_off(limits, wanted[:, :-1]), (0, 1))
        wanted = wanted * is_on
        weight = cost / cost.sum(-1, keepdim=True)
        common = (weight * wanted).sum(-1, keepdim=True)

        if budget is None:
            # Where the targets hardly fit, all prices rise together. That must not hide their swings among themselves.
            pace, common_pace = self.pace.after(wanted - common, stride.fastest), self.common_pace.after(common)
            price = self.price * (pace.damped_move(self.pace, stride.damping) + common_pace.move()).exp()
            price = price / (mean_price(price, taken, limits) / DEAREST).clamp_min(1)[:, None]
        else:
            # Only their ratios count, and a common rise would use up the length of a move.
            wanted, least, demand = (wanted - common) * is_on, least / common[:, 0].exp(), demand / (2 * common).exp()
            pace, common_pace = self.pace.after(wanted, stride.fastest), self.common_pace
            price = self.price * pace.damped_move(self.pace, stride.damping).exp()
        unrest = (weight * wanted.abs()).sum(-1)
        return Prices(price.maximum(least[:, None]), demand, least, pace, common_pace), unrest


def mean_price(price: Tensor, taken: Tensor, limits: LimitTable, budget: Tensor | None = None) -> Tensor:
    """`[batch]`: the cost of what the outlets have taken, over all the power that they may take."""
    total = taken.sum(-1)
    allowed = UNLIMITED * (taken[:, -1] > 0) if limits.surface is None else limits.surface
    allowed = allowed + limits.total_of_antennas()
    most = MOST_SPARE * total if budget is None else budget.minimum(MOST_SPARE * total)
    return (price * taken).sum(-1) / allowed.minimum(most).maximum(total)


def allocation(demand: Tensor, limits: LimitTable, budget: Tensor | None, least_price: Tensor) -> Allocation:
    """Fill the antennas, then their sites, and then the budget, as water fills vessels. No price is under the least.

    A *level* is `1 / price²`, so that an outlet takes its demand times its level.
    """
    demand = demand + TINY * demand.amax(-1, keepdim=True) + TINY**4
    antennas = demand.shape[-1] - 1
    unlimited = torch.full_like(demand, UNLIMITED)
    by_antenna = unlimited[:, :antennas] if limits.antenna is None else limits.antenna
    by_surface = unlimited[:, :1] if limits.surface is None else limits.surface[:, None]
    level = torch.cat([by_antenna, by_surface], -1) / demand
    if limits.site is not None:
        members = limits.sites.members(demand)
        by_site = _level_that_fills(limits.site, demand[:, None, :antennas] * members.T, level[:, None, :antennas])
        level = torch.cat([level[:, :antennas].minimum(by_site @ members.T), level[:, antennas:]], -1)
    base_level = 1 / (least_price.square() + TINY**4)
    if budget is not None:
        base_level = base_level.minimum(_level_that_fills(budget, demand, level))
    level = level.minimum(base_level[:, None])
    return Allocation((level + TINY**4).rsqrt(), demand * level)


def _is_switched_off(limits: LimitTable, like: Tensor) -> Tensor:
    """Which antennas have a limit of 0, their own or their site's. `like` is `[batch, antennas]`."""
    is_off = torch.zeros_like(like, dtype=torch.bool) if limits.antenna is None else limits.antenna == 0
    return is_off if limits.site is None else is_off | (limits.site @ limits.sites.members(like).T == 0)


def _level_that_fills(total: Tensor, demand: Tensor, most: Tensor) -> Tensor:
    """The level t at which `Σ demand · min(t, most)` over the last axis is `total`, or one that no outlet reaches.

    That sum is the least of the lines on which the first so many outlets are full, so t is the largest of their roots.
    """
    most, order = most.sort(-1)
    demand = demand.gather(-1, order.expand_as(demand))
    full = pad((demand * most).cumsum(-1)[..., :-1], (1, 0))
    rest = demand.flip(-1).cumsum(-1).flip(-1)
    return torch.where(rest > 0, (total[..., None] - full) / torch.where(rest > 0, rest, 1), 0).amax(-1)
