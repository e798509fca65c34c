"""Prices on the antennas' powers, under which one weighted budget stands for all the limits. See (A19) and (A20).

A *source* is an antenna, or as the last one an amplifying surface. At the price d its power falls about as `1 / d²`. So
its *demand*, the power times d², says what it would take at any other price.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from risbf_torch.engine.problem import BUDGET, Goal, Model
from risbf_torch.engine.settings import TINY
from risbf_torch.model.limits import UNLIMITED, LimitTable

LEAST_PRICE = 1e-3
"""The lowest price, over the mean one. The power that it leaves unused is worth at most that share of the answer."""


class Gap(NamedTuple):
    """How far the prices are from those at which the sources would just keep their limits."""

    distance: Tensor  # [batch, sources]: about the log of the ratio, less its mean
    dual_residual: Tensor  # [batch]: the largest share by which a source is over, or the mean distance if that is more
    cost: Tensor  # [batch]: of the powers
    planned: Tensor  # [batch, sources]: the powers that are to have this cost at the next prices

    def closed(self, prices: Tensor, step: Tensor) -> Tensor:
        """(A20): the prices after a `step` of this share of the distance, which moves none by more than a factor e."""
        moved = prices * (step * self.distance).clamp(-1, 1).exp()
        return moved * (self.cost / (moved * self.planned).sum(-1))[:, None]


def price_gap(model: Model, goal: Goal, prices: Tensor, powers: Tensor, headroom: float) -> Gap:
    """The gap where the sources take these powers.

    The least power fills them until the users receive what they do now, and stays a `headroom` inside the limits.
    Where that cannot be done, these are the prices of max-min. So only their ratios ever count.
    """
    assert model.limits is not None
    assert model.least_price is not None
    costs = prices * powers
    demand, cost = costs * prices, costs.sum(-1)
    least = model.least_price * cost / powers.sum(-1)
    if goal == Goal.POWER:
        inside = model.limits.scaled(torch.full_like(cost, 1 - headroom))
        levels, planned = water_levels(demand, inside, cost, least, prices), powers
    else:
        levels = water_levels(demand, model.limits, torch.full_like(cost, BUDGET), least)
        planned = demand * levels
    wanted = levels.rsqrt()
    distance = 2 * (wanted - prices) / (wanted + prices)
    distance = distance - ((costs * distance).sum(-1) / cost)[:, None]
    worth = costs * prices / wanted  # the part of the signal's amplitude that each would give at its right power
    dual_residual = torch.maximum(2 * distance.amax(-1), (worth * distance.abs()).sum(-1) / cost)
    return Gap(distance, dual_residual, cost, planned)


def water_levels(
    demand: Tensor, limits: LimitTable, total: Tensor | None, least_price: Tensor, weight: Tensor | float = 1.0
) -> Tensor:
    """(A19): fill the sources, their sites, and then a `total` of the weighted powers, as water fills vessels.

    A *level* is `1 / price²`, so that a source takes its demand times its level.
    """
    demand = demand + TINY * demand.amax(-1, keepdim=True)
    antennas = len(limits.sites.labels)
    by_antenna, by_surface = demand[:, :antennas], demand[:, antennas:]
    levels = (UNLIMITED if limits.antenna is None else limits.antenna) / by_antenna
    if limits.site is not None:
        members = limits.sites.members(demand)
        levels = levels.minimum(_filling(limits.site, by_antenna[:, None] * members.T, levels[:, None]) @ members.T)
    if by_surface.shape[-1]:
        levels = torch.cat(
            [levels, (UNLIMITED if limits.surface is None else limits.surface[:, None]) / by_surface], -1
        )
    base = least_price**-2
    base = base if total is None else base.minimum(_filling(total, demand * weight, levels))
    return levels.minimum(base[:, None])


def _filling(total: Tensor, demand: Tensor, most: Tensor) -> Tensor:
    """The level t at which `Σ demand · min(t, most)` over the last axis is `total`, or one that nothing reaches.

    That sum is the least of the lines on which the first so many are full, so t is the largest of their roots.
    """
    most, order = most.sort(-1)
    demand = demand.gather(-1, order.expand_as(demand))
    full = pad((demand * most).cumsum(-1)[..., :-1], (1, 0))
    unfilled = demand.flip(-1).cumsum(-1).flip(-1)
    return torch.where(unfilled > 0, (total[..., None] - full) / torch.where(unfilled > 0, unfilled, 1), 0).amax(-1)
