"""The twin of `steps.balance`."""

import math

from risbf_torch.engine.kernels.cpu.dense import System, back_substitute, cholesky, matrix_of, right_of
from risbf_torch.engine.kernels.cpu.links import Users
from risbf_torch.engine.kernels.cpu.simd import Array, Sizes, helper, lanes, planes, squared, zero
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.balance import ABSENT, ACTIVE_SET_ROUNDS


class Margins:
    def __init__(self, sizes: Sizes) -> None:
        self.value, self.noise_share, self.signal, self.rest = (planes(sizes.users) for _ in range(4))
        self.slope = planes(sizes.groups, sizes.users, dtype=complex)


class Balance:
    """The users' quadratic program, and room to solve it."""

    def __init__(self, sizes: Sizes) -> None:
        self.value, self.coupling = planes(sizes.users), planes(sizes.users, sizes.users)
        self.ridge, self.offset, self.active = (planes(sizes.users) for _ in range(3))
        self.system = System(sizes.users, 2)


@helper
def differentiate(margins: Margins, users: Users, heard: Array, noise: float) -> None:
    """All of the margins but their values, which need logarithms."""
    for at in lanes(heard):
        signal, rest = zero(users.own) + TINY, zero(users.own) + noise
        for g in range(len(heard)):
            gain, own = squared(heard[g, at]), users.own[g, at]
            signal, rest = signal + gain * own, rest + gain * (1 - own)
        by_signal, by_rest = 1 / signal, 1 / rest
        for g in range(len(heard)):
            margins.slope[g, at] = heard[g, at] * (users.own[g, at] * by_signal - (1 - users.own[g, at]) * by_rest)
        margins.signal[at], margins.rest[at], margins.noise_share[at] = (
            signal,
            rest,
            users.present[at] * by_rest * noise,
        )


@helper
def log_margins(margins: Margins, users: Users, heard: Array, noise: float) -> None:
    differentiate(margins, users, heard, noise)
    for u in range(len(margins.value)):
        ratio = margins.signal[u] / (margins.rest[u] * users.target[u])
        margins.value[u] = math.log(ratio) if users.present[u] else ABSENT


@helper
def balance_users(shares: Array, program: Balance, previous: Array, rho: float, users: Users) -> None:
    coupling, ridge, offset, active = program.coupling, program.ridge, program.offset, program.active
    matrix, right, count = matrix_of(program.system), right_of(program.system), len(shares)
    for u in range(count):
        ridge[u] = rho * abs(coupling[u, u]) + 1e-9
        offset[u], active[u] = program.value[u] - ridge[u] * previous[u], previous[u] > 0
    for _ in range(ACTIVE_SET_ROUNDS):
        for u in range(count):
            for at in lanes(matrix):
                matrix[u, at] = coupling[u, at] * active[at] * active[u]
            matrix[u, u] = coupling[u, u] + ridge[u] if active[u] else 1.0
            right[u, 0], right[u, 1] = active[u], offset[u] * active[u]
        cholesky(program.system.both)
        rise, fall = 0.0, 1.0
        for u in range(count):
            rise, fall = rise + right[u, 0] * right[u, 0], fall + right[u, 0] * right[u, 1]
        level, changed = fall / rise, False
        for u in range(count):
            shares[u] = level * right[u, 0] - right[u, 1]
        back_substitute(program.system.both, shares)
        for u in range(count):
            stays = shares[u] > 0
            if users.present[u] > active[u]:
                predicted = offset[u]
                for v in range(count):
                    predicted += coupling[u, v] * shares[v]
                stays = predicted < level
            changed, active[u] = changed or stays != active[u], stays
        if not changed:
            break
    size = 0.0
    for u in range(count):
        shares[u] = 0.0 if shares[u] < 0 else shares[u]
        size += shares[u]
    for at in lanes(shares):
        shares[at] *= 1 / size
