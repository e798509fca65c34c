"""The twin of `steps.balance`."""

import numpy as np

from risbf_torch.engine.kernels.cpu.jit import helper
from risbf_torch.engine.kernels.cpu.small import solve_augmented, squared
from risbf_torch.engine.steps.algebra import TINY
from risbf_torch.engine.steps.balance import ACTIVE_SET_ROUNDS, Margins


@helper
def log_margins(heard: np.ndarray, group: np.ndarray, target: np.ndarray, noise: float) -> Margins:
    users = len(group)
    value, share, signal, rest = np.empty(users), np.empty(users), np.empty(users), np.full(users, noise)
    slope = np.empty_like(heard)
    for u in range(users):
        for g in range(len(heard)):
            rest[u] += squared(heard[g, u]) * (g != group[u])
        signal[u] = squared(heard[group[u], u]) + TINY
        value[u], share[u] = np.log(signal[u] / (rest[u] * target[u])), noise / rest[u]
        for g in range(len(heard)):
            slope[g, u] = heard[g, u] * (1 / signal[u] if g == group[u] else -1 / rest[u])
    return Margins(value, slope, share, signal, rest)


@helper
def weighted_sum(shares: np.ndarray, values: np.ndarray) -> float:
    total = 0.0
    for u in range(len(shares)):
        total += shares[u] * values[u]
    return total


@helper
def smallest(values: np.ndarray) -> float:
    least = values[0]
    for u in range(len(values)):
        least = min(least, values[u])
    return least


@helper
def balance_users(value: np.ndarray, coupling: np.ndarray, previous: np.ndarray, ridge: float) -> np.ndarray:
    users = len(value)
    matrix, offset, active, shares = coupling.copy(), np.empty(users), np.empty(users, np.bool_), np.empty(users)
    for u in range(users):
        damping = ridge * coupling[u, u] + 1e-9
        matrix[u, u] += damping
        offset[u], active[u] = value[u] - damping * previous[u], previous[u] > 0
    for _ in range(ACTIVE_SET_ROUNDS):
        system = np.empty((users, users + 2))
        for u in range(users):
            for v in range(users):
                system[u, v] = matrix[u, v] if active[u] and active[v] else u == v
            system[u, users], system[u, users + 1] = active[u], offset[u] * active[u]
        solved, rise, fall = solve_augmented(system), 0.0, 1.0
        for u in range(users):
            rise, fall = rise + solved[u, 0], fall + solved[u, 1]
        level, changed = fall / rise, False
        for u in range(users):
            shares[u] = level * solved[u, 0] - solved[u, 1]
        for u in range(users):
            predicted = offset[u]
            for v in range(users):
                predicted += matrix[u, v] * shares[v]
            now = shares[u] > 0 if active[u] else predicted < level
            changed, active[u] = changed or now != active[u], now
        if not changed:
            break
    total = 0.0
    for u in range(users):
        shares[u] = 0.0 if shares[u] < 0 else shares[u]
        total += shares[u]
    for u in range(users):
        shares[u] /= total
    return shares
