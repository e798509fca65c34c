"""The twin of `steps.prices`."""

import math
from typing import NamedTuple

from risbf_torch.engine.kernels.simd import (
    Array,
    Sizes,
    exp,
    helper,
    lanes,
    maximum,
    planes,
    product,
    sqrt,
    squared,
    total,
    variable,
    where,
    zero,
)
from risbf_torch.engine.kernels.twins.balance import POWER
from risbf_torch.engine.kernels.twins.beams import Beams
from risbf_torch.engine.problem import BUDGET
from risbf_torch.engine.settings import PRICE_CONTROL, TINY

GROWTH, SHRINKAGE, SHORTEST, LONGEST = PRICE_CONTROL


class Limits(NamedTuple):
    """A `LimitTable`, with limits of both kinds. It is empty for a model with none."""

    antenna: Array
    site: Array
    members: Array  # [sites, antennas]: 1 or 0
    least_price: Array


class Pricing:
    """One channel's limits, and the room to price them. Padding counts as an antenna that takes nothing."""

    def __init__(self, sizes: Sizes) -> None:
        sites = sizes.model.sites
        lines, antennas = min(sites, 1), sizes.antennas
        self.members = planes(sites, antennas)
        self.is_antenna, self.most, self.powers, self.demand, self.levels, self.weights, self.distance, self.lengths = (
            planes(lines, antennas) for _ in range(8)
        )
        self.site_most = planes(lines, sites)
        self.precoder = planes(sizes.groups if sites else 0, antennas, dtype=complex)
        self.least_price = variable()


@helper
def load_prices(out: Array, prices: Array) -> None:
    for line in range(len(out)):
        for at in lanes(out):
            out[line, at] = zero(out) + 1  # the padding is divided by
        for n in range(len(prices)):
            out[line, n] = prices[n]


@helper
def load_limits(pricing: Pricing, limits: Limits, b: int) -> None:
    pricing.least_price = limits.least_price[b]
    for n in range(pricing.most.shape[1]):
        pricing.is_antenna[0, n], pricing.most[0, n], pricing.lengths[0, n] = 1.0, limits.antenna[b, n], 1.0
    for site in range(len(pricing.members)):
        pricing.site_most[0, site] = limits.site[b, site]
        for n in range(pricing.most.shape[1]):
            pricing.members[site, n] = limits.members[site, n]


@helper
def _largest(values: Array) -> float:
    found = -math.inf
    for n in range(len(values)):
        found = max(found, values[n])
    return found


@helper
def set_powers(pricing: Pricing, beams: Beams, factors: Array) -> float:
    """Each antenna's power at a cost of 1, with any `factors` on the beams' powers. Returns their sum."""
    precoder, sent = pricing.precoder, zero(pricing.powers)
    product(precoder, beams.mix, beams.channel.H.T)
    for at in lanes(precoder):
        cost = zero(pricing.powers)
        for g in range(len(precoder)):
            cost += squared(precoder[g, at]) * (factors[g] if len(factors) else 1.0)
        pricing.powers[0, at] = cost / beams.prices[0, at]
        sent += pricing.powers[0, at]
    return total(sent)


@helper
def fullest(pricing: Pricing) -> float:
    """The largest of the powers over its limit."""
    found = 0.0
    for n in range(pricing.most.shape[1]):
        found = max(found, pricing.powers[0, n] / pricing.most[0, n])
    for site in range(len(pricing.members)):
        sent = zero(pricing.powers)
        for at in lanes(pricing.powers):
            sent += pricing.powers[0, at] * pricing.members[site, at]
        found = max(found, total(sent) / pricing.site_most[0, site])
    return found


@helper
def _fill(pricing: Pricing, weights: Array, amount: float, highest: float) -> None:
    """Lower the levels of the antennas with `weights` to that at which they take this `amount`, or to the `highest`.

    Newton's method finds it from below, in as many steps as there are kinks on the way.
    """
    levels, water_level = pricing.levels, 0.0
    for _ in range(levels.shape[1]):
        full, unfilled = zero(levels), zero(levels)
        for at in lanes(levels):
            demand = weights[at] * pricing.demand[0, at]
            full += where(levels[0, at] - water_level, 0.0, demand * levels[0, at])
            unfilled += where(levels[0, at] - water_level, demand, 0.0)
        higher = (amount - total(full)) / total(unfilled) if total(unfilled) > 0 else water_level
        if not higher > water_level:
            break
        water_level = higher
    water_level = min(water_level, highest)
    for at in lanes(levels):
        levels[0, at] = where(
            weights[at], where(levels[0, at] - water_level, water_level, levels[0, at]), levels[0, at]
        )


@helper
def reprice(pricing: Pricing, beams: Beams, goal: int, headroom: float, step: float, dual_tolerance: float) -> float:
    """Close that `step` of the prices' gap, and return the dual residual. Over its tolerance, Rprop lengthens it."""
    prices, powers, demand, levels = beams.prices, pricing.powers, pricing.demand, pricing.levels
    cost = 1 / beams.inverse_power if goal == POWER else BUDGET
    inside = 1 - headroom if goal == POWER else 1.0
    least = pricing.least_price / set_powers(pricing, beams, beams.multipliers[:0])
    for at in lanes(prices):
        powers[0, at] *= cost
        demand[0, at] = powers[0, at] * squared(prices[0, at])
    faintest = TINY * _largest(demand[0])
    for at in lanes(prices):
        demand[0, at] += faintest
        levels[0, at] = where(pricing.is_antenna[0, at], pricing.most[0, at] * inside / demand[0, at], 1.0)
        pricing.weights[0, at] = pricing.is_antenna[0, at] * (prices[0, at] if goal == POWER else zero(prices) + 1)
    for site in range(len(pricing.members)):
        _fill(pricing, pricing.members[site], pricing.site_most[0, site] * inside, math.inf)
    _fill(pricing, pricing.weights[0], cost, 1 / squared(least))

    distance, mean = pricing.weights, zero(prices)
    for at in lanes(prices):
        wanted = 1 / sqrt(levels[0, at])
        distance[0, at] = (wanted - prices[0, at]) / (wanted + prices[0, at]) * 2
        mean += prices[0, at] * powers[0, at] * distance[0, at]
    common, spread, planned = total(mean) / cost, zero(prices), zero(prices)
    for at in lanes(prices):
        apart = (distance[0, at] - common) * pricing.is_antenna[0, at]
        spread += demand[0, at] * sqrt(levels[0, at]) * maximum(apart, -apart)
        length = pricing.lengths[0, at] * where(apart * pricing.distance[0, at], zero(prices) + GROWTH, SHRINKAGE)
        pricing.lengths[0, at], pricing.distance[0, at] = -maximum(-maximum(length, SHORTEST), -LONGEST), apart
    dual_residual = max(2 * _largest(pricing.distance[0]), total(spread) / cost)
    longest = LONGEST if dual_residual > dual_tolerance else 1.0
    for at in lanes(prices):
        move = pricing.distance[0, at] * -maximum(-pricing.lengths[0, at], -longest) * step
        prices[0, at] *= exp(-maximum(-maximum(move, -1.0), -1.0))
        planned += prices[0, at] * (powers[0, at] if goal == POWER else demand[0, at] * levels[0, at])
    scale = cost / total(planned)
    for at in lanes(prices):
        prices[0, at] = where(pricing.is_antenna[0, at], prices[0, at] * scale, 1.0)
    return dual_residual
