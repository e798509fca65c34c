"""Algorithm 2: the twin of `loops.apsa`.

The basis is never formed. It is `Aᴴ Z` for an anchor A, which is the channel itself once refreshed, so that a
step needs one product over the surface for the channel and one for the gradient.
"""

from typing import NamedTuple

import numpy as np

from risbf_torch.engine.kernels.cpu.jit import helper, kernel
from risbf_torch.engine.kernels.cpu.links import (
    Links,
    beams_from_mix,
    effective,
    from_planes,
    illuminate,
    load_links,
    multiply,
    to_planes,
)
from risbf_torch.engine.kernels.cpu.psa import mean_square, reflection_step, weakest_user
from risbf_torch.engine.kernels.cpu.small import adjoint, copy_into, covariance_inverse, gram_matrix, product
from risbf_torch.engine.problem import BUDGET
from risbf_torch.engine.settings import Patience
from risbf_torch.engine.steps.algebra import TINY


class Basis(NamedTuple):
    anchor: np.ndarray  # A, [users, antennas]
    inverse: np.ndarray  # Z
    anchor_heard: np.ndarray  # A Aᴴ Z
    heard: np.ndarray  # H Aᴴ Z: what each user hears of each column


@helper
def _refreshed(channel: np.ndarray) -> Basis:
    gram, total = gram_matrix(channel), 0.0
    load = np.empty(len(gram))
    for u in range(len(gram)):
        total += 1 / (gram[u, u].real + TINY)
    for u in range(len(gram)):
        load[u] = BUDGET / ((gram[u, u].real + TINY) * total)
    inverse = covariance_inverse(gram, load)
    heard = np.empty_like(gram)
    for u in range(len(gram)):
        for v in range(len(gram)):
            heard[u, v] = ((u == v) - inverse[u, v]) * (1 / load[u])  # gram Z, since (I + load gram) Z = I
    return Basis(channel, inverse, heard, heard)


@helper
def _fit_budget(basis: Basis, weights: np.ndarray, links: Links, exactly: bool, heard: np.ndarray) -> None:
    """Scale the weights down to the budget, or to it `exactly`, and fill in what the users then hear."""
    group, inverse, anchor_heard, cross, power = links.group, basis.inverse, basis.anchor_heard, basis.heard, TINY
    for g in range(len(heard)):
        for u in range(len(group)):
            mix, echo, total = 0j, 0j, 0j
            for v in range(len(group)):
                if group[v] == g:
                    mix += inverse[u, v] * weights[v]
                    echo += anchor_heard[u, v] * weights[v]
                    total += cross[u, v] * weights[v]
            heard[g, u], power = total, power + (mix.conjugate() * echo).real
    if exactly or power > BUDGET:
        scale = np.sqrt(BUDGET / power)
        for u in range(len(group)):
            weights[u] *= scale
            for g in range(len(heard)):
                heard[g, u] *= scale


@helper
def _pull(links: Links, basis: Basis, weights: np.ndarray, slope: np.ndarray, user: int) -> np.ndarray:
    """The conjugate of the gradient of the user's margin in the reflection, as planes."""
    mix, inverse, group = np.zeros((1, len(weights)), np.complex128), basis.inverse, links.group
    for v in range(len(weights)):
        factor = weights[v] * slope[group[v]].conjugate()
        for u in range(len(weights)):
            mix[0, u] += inverse[u, v] * factor
    illuminate(links.incident, links.bs_ris, beams_from_mix(basis.anchor, mix), 0)
    multiply(links.scaled, 0, links.ris_user, user, links.incident)
    return links.scaled


@kernel
def apsa_kernel(
    inputs: tuple[np.ndarray, ...], outputs: tuple[np.ndarray, ...], rule: Patience, move_surface: bool, refresh: bool
) -> None:
    start, first_weights, columns, schedule = inputs[5:]
    best_reflection, best_weights, steps, done, curve = outputs
    for b in range(len(start)):
        links, reflection, weights = load_links(inputs, b), to_planes(start[b : b + 1]), first_weights[b].copy()
        group, target, anchor = links.group, links.target, adjoint(columns[b])
        identity = covariance_inverse(gram_matrix(anchor), np.zeros(len(group)))
        basis = Basis(anchor, identity, gram_matrix(anchor), product(effective(links, reflection), columns[b]))
        heard, slope = np.empty((links.groups, len(group)), np.complex128), np.empty(links.groups, np.complex128)
        size, record, idle, step = mean_square(reflection, links.elements), -np.inf, 0, 0
        while True:
            _fit_budget(basis, weights, links, False, heard)
            margin, user = weakest_user(heard, group, target, slope)
            value = margin + schedule[b, -1, 2] * size
            idle = 0 if value > record + rule.tolerance else idle + 1
            if value > record:
                record = value
                from_planes(best_reflection[b], reflection)
                copy_into(best_weights[b], weights)
            if curve.shape[1]:
                curve[b, step, 0], curve[b, step, 1] = margin, value
            if step == rule.max_steps or idle >= rule.patience:
                break
            row = schedule[b, min(step, schedule.shape[1] - 1)]
            if move_surface:
                pull = _pull(links, basis, weights, slope, user)
                size = reflection_step(reflection, pull, row[0], row[2], links.elements)
                channel = effective(links, reflection)
                if refresh:
                    basis = _refreshed(channel)
                else:
                    basis = Basis(anchor, identity, basis.anchor_heard, product(channel, columns[b]))
                _fit_budget(basis, weights, links, refresh, heard)
                _, user = weakest_user(heard, group, target, slope)
            for v in range(len(group)):
                weights[v] += row[1] * basis.heard[user, v].conjugate() * slope[group[v]]
            step += 1
        steps[b], done[b] = step, idle >= rule.patience and rule.patience < rule.max_steps
