"""Exact power control: the twin of `steps.power`."""

import numpy as np

from risbf_torch.engine.kernels.cpu.jit import helper
from risbf_torch.engine.kernels.cpu.small import solve_augmented, squared
from risbf_torch.engine.steps.algebra import TINY
from risbf_torch.engine.steps.power import POLICY_ROUNDS


@helper
def _need(heard: np.ndarray, powers: np.ndarray, user: int, group: int) -> float:
    """The user's interference plus noise."""
    total = 1.0
    for g in range(len(heard)):
        total += powers[g] * squared(heard[g, user]) * (g != group)
    return total


@helper
def group_powers(heard: np.ndarray, group: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, bool]:
    groups, users = heard.shape
    alone, powers, positive = np.empty(users), np.ones(groups), True
    for u in range(users):
        alone[u] = target[u] / (squared(heard[group[u], u]) + TINY)
    for _ in range(1 if users == groups else POLICY_ROUNDS):
        system, most = np.zeros((groups, groups + 1)), np.zeros(groups)
        for u in range(users):
            own, need = group[u], alone[u] * _need(heard, powers, u, group[u])
            if need > most[own]:
                most[own], system[own, groups] = need, alone[u]
                for g in range(groups):
                    system[own, g] = 1.0 if g == own else -alone[u] * squared(heard[g, u])
        solved, positive = solve_augmented(system), True
        for g in range(groups):
            positive = positive and 0 < solved[g, 0] < np.inf
        for g in range(groups):
            powers[g] = solved[g, 0] if positive else 1.0
    common, serves = 0.0, positive
    for u in range(users):
        room = powers[group[u]] - alone[u] * (_need(heard, powers, u, group[u]) - 1)
        common, serves = max(common, alone[u] / room), serves and room > 0 and alone[u] < 1 / TINY**0.8
    for g in range(groups):
        powers[g] = powers[g] * common if serves else 1.0
    return powers, serves
