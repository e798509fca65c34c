"""Channels that share one surface: how each counts for it, and their users' multipliers. See (A14) and (A15).

A band is `size` neighbours in the batch. What belongs to its surface is repeated for each of its channels.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.problem import Aim, Goal, Problem
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.algebra import times
from risbf_torch.engine.steps.balance import Pools, balance_users, proximal_ridge

SWEEPS = 8


class Band(NamedTuple):
    size: int = 1
    weight: Tensor | None = None  # [batch]: ω, which sums to 1 in a band; `None` for channels on their own

    def weighted(self, values: Tensor) -> Tensor:
        if self.weight is None:
            return values
        return values * self.weight.to(values.real.dtype).reshape(-1, *[1] * (values.ndim - 1))

    def rooted(self) -> "Band":
        """With the weights' square roots, whose gradient at zero is taken as zero."""
        if self.weight is None:
            return self
        counts = self.weight > 0
        return self._replace(weight=counts * torch.where(counts, self.weight, 1).sqrt())

    def total(self, values: Tensor) -> Tensor:
        """The sum over each band, `[bands, ...]`."""
        return values if self.size == 1 else values.unflatten(0, (-1, self.size)).sum(1)

    def repeated(self, values: Tensor) -> Tensor:
        return values if self.size == 1 else values.repeat_interleave(self.size, 0)

    def all(self, holds: Tensor) -> Tensor:
        """Whether it holds in the whole band, for each channel."""
        return self.repeated(self.total(~holds) == 0)

    def smallest(self, values: Tensor) -> Tensor:
        """Each band's smallest value, for each of its channels."""
        return self.repeated(values.unflatten(0, (-1, self.size)).amin(1))

    def largest(self, values: Tensor) -> Tensor:
        """The largest of the `values` `[batch]` among the channels that count, for each channel."""
        if self.weight is None:
            return values
        return self.repeated(torch.where(self.weight > 0, values, 0).unflatten(0, (-1, self.size)).amax(1))

    def mean(self, values: Tensor) -> Tensor:
        """`Σ ω values`, for each channel."""
        return self.repeated(self.total(self.weighted(values)))


def band_of(size: int, weight: Tensor) -> Band:
    band = Band(size)
    return band._replace(weight=weight / (band.repeated(band.total(weight)) + TINY))


def weigh_channels(problem: Problem, aim: Aim, power: Tensor, sensitivity: Tensor, pools: Pools) -> Band:
    """(A14): ω is what the band's objective gains as a channel's `y·f` rises."""
    if aim.band == 1:
        return Band()
    assert problem.base_weight is not None
    return band_of(aim.band, problem.base_weight * (power / sensitivity if aim.goal == Goal.POWER else pools.gain))


def balance_band(
    value: Tensor, coupling: Tensor, solved: Tensor, before: Tensor, rho: Tensor, pools: Pools, band: Band
) -> tuple[Tensor, Tensor]:
    """(A15): the multipliers of a band, whose channels are coupled through `solved` `[batch, elements, users]`.

    `coupling` is each channel's own block. In a sweep every channel balances its users as if the others stood still,
    and all then go the same, best, part of the way. That is linear in the channels. Also returns what the others
    then add to each channel's margins.
    """
    multipliers = before
    ridge = proximal_ridge(coupling, rho)

    def by_others(multipliers: Tensor) -> Tensor:
        own = band.weighted(times(solved, multipliers))
        return times(solved.mT, band.repeated(band.total(own)) - own)

    cross_term = by_others(multipliers)
    for _ in range(SWEEPS):
        move = balance_users(value + cross_term, coupling, before, rho, pools) - multipliers
        change = by_others(move)
        gradient = value + cross_term + times(coupling, multipliers) + ridge * (multipliers - before)
        # A move sums to 0 in each pool, but only to rounding, which the pool's level would make as large as the slope.
        slope = band.mean((move * (gradient - times(pools.members, pools.least(gradient)))).sum(-1))
        curvature = band.mean((move * (change + times(coupling, move) + ridge * move)).sum(-1))
        length = (-slope / (curvature + TINY)).clamp(0, 1)[:, None]
        multipliers = multipliers + torch.where(band.weighted(ridge) > 0, length, 1) * move
        cross_term = cross_term + length * change
    return multipliers, cross_term
