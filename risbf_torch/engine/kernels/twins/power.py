"""Exact power control: the twin of `steps.power`."""

import math

import torch

from risbf_torch.engine.kernels.simd import (
    Array,
    Sizes,
    helper,
    lanes,
    planes,
    squared,
)
from risbf_torch.engine.kernels.twins.links import Users
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.power import LEAST_ROOM, POLICY_ROUNDS, UNREACHED


class PowerControl:
    def __init__(self, sizes: Sizes) -> None:
        self.gain = planes(sizes.groups, sizes.users)  # the input
        self.powers = planes(sizes.groups)  # the output
        self.alone, self.interference = planes(sizes.users), planes(sizes.users)
        self.neediest = planes(sizes.groups, dtype=torch.int64)
        self.need = planes(sizes.groups)
        self.system = planes(sizes.groups, sizes.groups + 1)


@helper
def set_gain(control: PowerControl, received: Array) -> None:
    for g in range(len(received)):
        for at in lanes(received):
            control.gain[g, at] = squared(received[g, at])


@helper
def _interfere(control: PowerControl, users: Users) -> None:
    for at in lanes(control.gain):
        control.interference[at] = 0.0
        for g in range(len(control.gain)):
            control.interference[at] += control.gain[g, at] * (1 - users.own[g, at]) * control.powers[g]


@helper
def group_powers(control: PowerControl, users: Users) -> bool:
    """Whether the powers serve. Elimination needs no pivots: a system with a positive solution is an M-matrix."""
    gain = control.gain
    alone = control.alone
    powers = control.powers
    system = control.system
    group = users.group
    groups = len(powers)
    count = len(alone)
    serves = True
    for u in range(count):
        alone[u] = users.target[u] / (max(gain[group[u], u], 0.0) + TINY) if group[u] >= 0 else 0.0
    for g in range(groups):
        powers[g] = 1.0
    for _ in range(1 if count == groups else POLICY_ROUNDS):
        _interfere(control, users)
        for g in range(groups):
            control.neediest[g], control.need[g] = -1, -1.0
        for u in range(count):
            need = alone[u] * (control.interference[u] + 1)
            if group[u] >= 0 and need > control.need[group[u]]:
                control.neediest[group[u]], control.need[group[u]] = u, need
        for g in range(groups):
            u = control.neediest[g]
            for other in range(groups):
                system[g, other] = -alone[u] * gain[other, u] if u >= 0 else 0.0
            system[g, g], system[g, groups] = 1.0, alone[u] if u >= 0 else 1.0
        for g in range(groups):
            for other in range(groups):
                factor = system[other, g] / system[g, g] * (other != g)
                for at in lanes(system):
                    system[other, at] -= system[g, at] * factor
        serves = True
        for g in range(groups):
            powers[g] = system[g, groups] / system[g, g]
            serves = serves and 0 < powers[g] < math.inf
        for g in range(groups):
            powers[g] = powers[g] if serves else 1.0
    _interfere(control, users)
    common = 0.0
    for u in range(count):
        if group[u] >= 0:
            room = powers[group[u]] - alone[u] * control.interference[u]
            common = max(common, alone[u] / room)
            serves = serves and room > LEAST_ROOM * powers[group[u]] and alone[u] < UNREACHED
    for g in range(groups):
        powers[g] = powers[g] * common if serves else 1.0
    return serves
