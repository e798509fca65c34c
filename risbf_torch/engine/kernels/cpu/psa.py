"""The RIS loop of AMBF: the twin of `loops.ambf.surface_loop`."""

import numpy as np

from risbf_torch.engine.kernels.cpu.jit import helper, kernel
from risbf_torch.engine.kernels.cpu.links import (
    Links,
    from_planes,
    illuminate,
    load_links,
    multiply,
    set_factor,
    to_planes,
)
from risbf_torch.engine.kernels.cpu.simd import dot_rows, mix_rows
from risbf_torch.engine.kernels.cpu.small import copy_into, squared
from risbf_torch.engine.settings import Patience
from risbf_torch.engine.steps.psa import TIE_BREAK


@helper
def weakest_user(heard: np.ndarray, group: np.ndarray, target: np.ndarray, slope: np.ndarray) -> tuple[float, int]:
    """The smallest margin and its user. Its gradient in what that user hears goes to `slope`."""
    margin, rank, user, user_margin, user_rest = np.inf, np.inf, 0, 0.0, 1.0
    for u in range(len(group)):
        rest = 1.0
        for g in range(len(heard)):
            rest += squared(heard[g, u]) * (g != group[u])
        value = squared(heard[group[u], u]) / (rest * target[u])
        margin, ranked = min(margin, value), value * (1 + TIE_BREAK / len(group) * u)
        if ranked < rank:
            rank, user, user_margin, user_rest = ranked, u, value, rest
    for g in range(len(heard)):
        slope[g] = heard[g, user] * ((1 / target[user] if g == group[user] else -user_margin) / user_rest)
    return margin, user


@helper
def reflection_step(reflection: np.ndarray, pull: np.ndarray, alpha: float, rho: float, elements: int) -> float:
    """Step along `conj(pull)` and the penalty's gradient, then project. Returns the mean squared modulus."""
    real = reflection.dtype.type
    length, growth, one, total = real(alpha), real(1 + alpha * rho / elements), real(1), real(0)
    for m in range(reflection.shape[1]):
        a, b = growth * reflection[0, m] + length * pull[0, m], growth * reflection[1, m] - length * pull[1, m]
        size = a * a + b * b
        scale = one / np.sqrt(size if size > one else one)
        reflection[0, m], reflection[1, m] = a * scale, b * scale
        total += one if size > one else size
    return total / elements


@helper
def mean_square(reflection: np.ndarray, elements: int) -> float:
    total = 0.0
    for m in range(elements):
        total += reflection[0, m] ** 2 + reflection[1, m] ** 2
    return total / elements


@helper
def surface_loop(
    links: Links, beams: np.ndarray, best: np.ndarray, schedule: np.ndarray, rule: Patience, curve: np.ndarray
) -> tuple[int, bool]:
    """PSA from the planes `best`, which end as the best iterate. Returns the steps, and whether patience ran out."""
    groups, users, tile, pull = links.groups, len(links.group), links.tile, links.incident
    group, target, elements = links.group, links.target, links.elements
    offset = np.zeros((groups, users), np.complex128)
    for g in range(groups):
        illuminate(pull, links.bs_ris, beams, g)
        for u in range(users):
            multiply(tile, u * groups + g, links.ris_user, u, pull)
            for n in range(beams.shape[1]):
                offset[g, u] += links.direct[u, n] * beams[g, n]

    reflection, heard, slope = best.copy(), np.empty_like(offset), np.empty(groups, np.complex128)
    sums, weights = np.empty((2, len(tile)), tile.dtype), np.empty((2, 2 * groups), tile.dtype)
    size, record, idle, step = mean_square(reflection, elements), -np.inf, 0, 0
    while True:
        dot_rows(sums, reflection, tile, False)
        for u in range(users):
            for g in range(groups):
                at = 2 * (u * groups + g)
                heard[g, u] = offset[g, u] + complex(sums[0, at] - sums[1, at + 1], sums[0, at + 1] + sums[1, at])
        margin, user = weakest_user(heard, group, target, slope)
        value = margin + schedule[-1, 1] * size
        idle = 0 if value > record + rule.tolerance else idle + 1
        if value > record:
            record = value
            copy_into(best, reflection)
        if len(curve):
            curve[step, 0], curve[step, 1] = margin, value
        if step == rule.max_steps or idle >= rule.patience:
            return step, idle >= rule.patience and rule.patience < rule.max_steps
        for g in range(groups):
            set_factor(weights, g, slope[g].conjugate())
        mix_rows(pull, 0, weights, tile, 2 * user * groups)
        row = min(step, len(schedule) - 1)
        size = reflection_step(reflection, pull, schedule[row, 0], schedule[row, 1], elements)
        step += 1


@kernel
def surface_kernel(inputs: tuple[np.ndarray, ...], outputs: tuple[np.ndarray, ...], rule: Patience) -> None:
    beams, start, schedule = inputs[5:]
    reflection, steps, done, curve = outputs
    for b in range(len(start)):
        best = to_planes(start[b : b + 1])
        steps[b], done[b] = surface_loop(load_links(inputs, b), beams[b], best, schedule[b], rule, curve[b])
        from_planes(reflection[b], best)
