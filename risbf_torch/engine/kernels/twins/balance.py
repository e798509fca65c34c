"""The twin of `steps.balance`."""

import math

import torch

from risbf_torch.engine.kernels.simd import (
    Array,
    Sizes,
    helper,
    lanes,
    log,
    log1p,
    maximum,
    planes,
    squared,
    variable,
    where,
    zero,
)
from risbf_torch.engine.kernels.twins.dense import System, back_substitute, cholesky, matrix_of, right_of, weighted_sum
from risbf_torch.engine.kernels.twins.links import Users
from risbf_torch.engine.problem import Goal
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.balance import ABSENT, ACTIVE_SET_ROUNDS, LEAST_TOTAL

POWER, MARGIN, RATE = map(int, Goal)

LOG_2 = math.log(2)


class Margins:
    def __init__(self, sizes: Sizes) -> None:
        self.value, self.noise_share, self.signal, self.interference_plus_noise = (
            planes(sizes.users) for _ in range(4)
        )
        self.slope = planes(sizes.groups, sizes.users, dtype=complex)


class Pools:
    def __init__(self, sizes: Sizes) -> None:
        self.count = variable(int)
        self.gain = variable()
        self.members = planes(sizes.groups, sizes.users)
        self.totals = planes(sizes.groups)
        self.pool = planes(sizes.users, dtype=torch.int64)  # each user's; -1 if absent
        self.even = planes(sizes.users)  # each user's multiplier, were its pool's spread evenly


class Balance:
    """The users' quadratic program, and room to solve it."""

    def __init__(self, sizes: Sizes) -> None:
        self.value = planes(sizes.users)
        self.coupling = planes(sizes.users, sizes.users)
        self.ridge, self.offset, self.active = (planes(sizes.users) for _ in range(3))
        self.system = System(sizes.users, sizes.groups + 1)
        self.level_system = System(sizes.groups, 1)
        self.levels = planes(sizes.groups)


@helper
def differentiate(margins: Margins, users: Users, received: Array, inverse_power: float) -> None:
    """All of the margins but their values, which need logarithms."""
    for at in lanes(received):
        signal, interference_plus_noise = zero(users.own) + TINY, zero(users.own) + inverse_power
        for g in range(len(received)):
            gain = squared(received[g, at])
            own = users.own[g, at]
            signal = signal + gain * own
            interference_plus_noise = interference_plus_noise + gain * (1 - own)
        by_signal, by_interference = 1 / signal, 1 / interference_plus_noise
        for g in range(len(received)):
            margins.slope[g, at] = received[g, at] * (
                users.own[g, at] * by_signal - (1 - users.own[g, at]) * by_interference
            )
        margins.signal[at] = signal
        margins.interference_plus_noise[at] = interference_plus_noise
        margins.noise_share[at] = users.present[at] * by_interference * inverse_power


@helper
def log_margins(margins: Margins, users: Users, received: Array, inverse_power: float) -> None:
    differentiate(margins, users, received, inverse_power)
    for at in lanes(received):
        ratio = margins.signal[at] / (margins.interference_plus_noise[at] * users.target[at])
        margins.value[at] = where(users.present[at], log(ratio), ABSENT)


@helper
def _group_sinr(users: Users, g: int, signal: Array, interference_plus_noise: Array) -> tuple[float, float]:
    """A group's weight in the sum rate, and its smallest SINR. An empty `interference_plus_noise` counts as 1."""
    weight, least = 0.0, math.inf
    for u in range(len(signal)):
        if users.group[u] == g:
            sinr = signal[u] / interference_plus_noise[u] if len(interference_plus_noise) else signal[u]
            weight = users.target[u]
            least = least if sinr >= least else sinr
    return weight, least if weight else 0.0


@helper
def sum_rate(users: Users, sinr: Array) -> float:
    rate = 0.0
    for g in range(len(users.own)):
        weight, least = _group_sinr(users, g, sinr, sinr[:0])
        rate += weight * log1p(least)
    return rate / LOG_2


@helper
def set_pools(pools: Pools, users: Users, margins: Margins, goal: int) -> None:
    pools.count, pools.gain = len(users.own) if goal == RATE else 1, TINY
    for p in range(pools.count):
        weight, least = _group_sinr(users, p, margins.signal, margins.interference_plus_noise)
        pools.totals[p] = weight * least / (1 + least) if goal == RATE else 1.0
        pools.gain += pools.totals[p]
    for at in lanes(pools.even):
        pools.even[at] = 1 - users.present[at]
    for u in range(len(pools.pool)):
        pools.pool[u] = users.group[u] if goal == RATE else min(users.group[u], 0)
    for p in range(pools.count):
        members = users.own[p] if goal == RATE else users.present
        size = weighted_sum(members, members)
        pools.totals[p] = max(pools.totals[p] / pools.gain, LEAST_TOTAL) if size else 0.0
        for at in lanes(members):
            pools.members[p, at] = members[at]
            pools.even[at] += members[at] * (pools.totals[p] / max(size, 1.0))


@helper
def fill_pools(multipliers: Array, pools: Pools) -> None:
    for p in range(pools.count):
        size = weighted_sum(pools.members[p], multipliers)
        for at in lanes(multipliers):
            member = pools.members[p, at]
            filled = multipliers[at] * (pools.totals[p] / size) if size else pools.even[at]
            multipliers[at] = multipliers[at] * (1 - member) + filled * member


@helper
def pool_floor(values: Array, pools: Pools) -> float:
    floor = 0.0
    for p in range(pools.count):
        least = ABSENT
        for u in range(len(values)):
            least = values[u] if pools.pool[u] == p and not values[u] >= least else least
        floor += pools.totals[p] * least
    return floor


@helper
def _find_levels(program: Balance, pools: Pools, right: Array) -> None:
    """Each pool's level, from `right`: L⁻¹ times the pools' members and the offset."""
    count, levels, system = pools.count, program.levels, program.level_system
    for p in range(count):
        for other in range(p, count + 1):
            found = weighted_sum(right.T[p], right.T[other])
            if other == count:
                system.both[p, system.split] = found + pools.totals[p]
            else:
                system.both[p, other] = 1.0 if other == p and found == 0 else found
    if count == 1:
        levels[0] = system.both[0, system.split] / system.both[0, 0]
        return
    cholesky(system.both[:count])
    for p in range(count):
        levels[p] = system.both[p, system.split]
    back_substitute(system.both[:count], levels)


@helper
def balance_users(multipliers: Array, program: Balance, previous: Array, rho: float, pools: Pools) -> None:
    coupling = program.coupling
    ridge = program.ridge
    offset = program.offset
    active = program.active
    both = program.system.both[:, : program.system.split + pools.count + 1]
    matrix = matrix_of(program.system)
    right = right_of(program.system)
    count = len(multipliers)
    for u in range(count):
        ridge[u] = rho * abs(coupling[u, u]) + 1e-9
        offset[u], active[u] = program.value[u] - ridge[u] * previous[u], previous[u] > 0
    if pools.count == count:  # each user has a pool of its own
        for u in range(count):
            multipliers[u] = pools.totals[pools.pool[u]] if pools.pool[u] >= 0 else 0.0
        return
    for _ in range(ACTIVE_SET_ROUNDS):
        for u in range(count):
            for at in lanes(matrix):
                matrix[u, at] = coupling[u, at] * active[at] * active[u]
            matrix[u, u], right[u, pools.count] = coupling[u, u] + ridge[u] if active[u] else 1.0, offset[u] * active[u]
            for p in range(pools.count):
                right[u, p] = pools.members[p, u] * active[u]
        cholesky(both)
        _find_levels(program, pools, right)
        for u in range(count):
            multipliers[u] = weighted_sum(right[u], program.levels[: pools.count]) - right[u, pools.count]
        back_substitute(both, multipliers)
        changed = False
        for u in range(count):
            stays = multipliers[u] > 0
            if pools.pool[u] >= 0 and not active[u]:
                stays = offset[u] + weighted_sum(coupling[u], multipliers) < program.levels[pools.pool[u]]
            changed, active[u] = changed or stays != active[u], stays
        if not changed:
            break
    for at in lanes(multipliers):
        multipliers[at] = maximum(multipliers[at], 0.0)
    fill_pools(multipliers, pools)
