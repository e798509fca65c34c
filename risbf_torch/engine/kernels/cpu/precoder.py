"""AMBF's base-station subproblem: the twin of `loops.precoder` and `steps.structure`."""

import numpy as np

from risbf_torch.engine.kernels.cpu.jit import helper
from risbf_torch.engine.kernels.cpu.links import Links, beams_from_mix, effective
from risbf_torch.engine.kernels.cpu.power import group_powers
from risbf_torch.engine.kernels.cpu.psa import weakest_user
from risbf_torch.engine.kernels.cpu.small import (
    apply_each,
    apply_rows,
    copy_into,
    covariance_inverse,
    gram_matrix,
    product,
    solve_augmented,
    squared,
)
from risbf_torch.engine.settings import ADMM_PENALTY, UNMET, Alternation
from risbf_torch.engine.steps.algebra import TINY
from risbf_torch.engine.steps.structure import LOAD_LIMIT


@helper
def _loads(gram: np.ndarray, target: np.ndarray, limits: Alternation) -> np.ndarray:
    """`λ γ` at the fixed point."""
    users = len(gram)
    load = np.empty(users)
    for u in range(users):
        load[u] = target[u] / (gram[u, u].real + TINY)
    for _ in range(limits.multiplier_steps):
        inverse, settled = covariance_inverse(gram, load), limits.precoder_tolerance > 0
        for u in range(users):
            heard = 0.0
            for v in range(users):
                heard += (gram[u, v] * inverse[v, u]).real
            found = abs(inverse[u, u].real) / (abs(heard) + TINY)
            found = target[u] * min(found, LOAD_LIMIT / (target[u] * gram[u, u].real + TINY))
            settled = settled and abs(found - load[u]) <= limits.precoder_tolerance * found
            load[u] = found
        if settled:
            break
    return load


@helper
def _weight_fit(gram: np.ndarray, span: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    users, heard = len(gram), product(gram, span)
    system = np.zeros((users, 2 * users), np.complex128)
    for i in range(users):
        for k in range(users):
            weighted = heard[k, i].conjugate() * penalty[k]
            system[i, users + k] = weighted
            for j in range(users):
                system[i, j] += (span[k, i].conjugate() + weighted) * heard[k, j]
        system[i, i] += 1e-11 * system[i, i].real + TINY
    return product(span, solve_augmented(system))


@helper
def _cubic_root(p: float, r: float) -> float:
    if r <= 1 - p:
        return 1.0
    if r <= 1 and p >= 0.5:  # the usual case, in which a bound with no cube root is close enough
        root = p + r / max(p, 1.0) ** 2
    else:
        root = max(p, 0.0) + min(r ** (1 / 3), np.sqrt(r / max(-p, TINY)))
    for _ in range(8):
        change = (root * root * (root - p) - r) / (root * (3 * root - 2 * p))
        root -= change
        if change < 1e-8 * root:
            break
    return root


@helper
def _weights(gram: np.ndarray, fit: np.ndarray, copy: np.ndarray, links: Links, limits: Alternation) -> np.ndarray:
    (groups, users), group, target = copy.shape, links.group, links.target
    hears, dual, gap = np.empty_like(fit), np.zeros_like(copy), copy.copy()
    for g in range(groups):
        copy_into(hears[g], product(gram, fit[g]))
    for _ in range(limits.sca_steps):
        point, old_dual = copy.copy(), dual.copy()
        for _ in range(limits.admm_steps):
            wanted = apply_each(hears, gap)
            for u in range(users):
                own, interference = group[u], 0.0
                for g in range(groups):
                    wanted[g, u] += dual[g, u]
                    interference += squared(wanted[g, u]) * (g != own)
                size = squared(point[own, u]) + TINY
                shortfall = target[u] + size - 2 * (point[own, u].conjugate() * wanted[own, u]).real
                ratio = target[u] / (2 * size)
                shrink = _cubic_root(1 + ratio * shortfall, ratio * target[u] * interference)
                for g in range(groups):
                    lifted = wanted[g, u] + (shrink - 1) / target[u] * point[own, u]
                    copy[g, u] = lifted if g == own else wanted[g, u] * (1 / shrink)
                    dual[g, u] = wanted[g, u] - copy[g, u]
                    gap[g, u] = copy[g, u] - dual[g, u]
        change, size = 0.0, TINY
        for g in range(groups):
            for u in range(users):
                change += squared(copy[g, u] - point[g, u]) + squared(dual[g, u] - old_dual[g, u])
                size += squared(copy[g, u])
        if limits.precoder_tolerance > 0 and change <= limits.precoder_tolerance * size:
            break
    return apply_each(fit, gap)


@helper
def _sca_start(channel: np.ndarray, gram: np.ndarray, warm: np.ndarray, links: Links) -> np.ndarray:
    heard, power = apply_rows(channel, warm), 0.0
    for index in range(warm.size):
        power += squared(warm.flat[index])
    if power == 0:
        for u in range(len(gram)):
            together = 0j
            for v in range(len(gram)):
                together += gram[u, v] * ((links.group[v] == links.group[u]) / np.sqrt(gram[v, v].real + TINY))
            together = together if squared(together) > TINY else 1 + 0j
            heard[links.group[u], u] = together * np.sqrt(links.target[u] / squared(together))
    return heard


@helper
def _multicast_mix(
    channel: np.ndarray, gram: np.ndarray, load: np.ndarray, warm: np.ndarray, links: Links, limits: Alternation
) -> np.ndarray:
    users, target, inverse = len(gram), links.target, covariance_inverse(gram, load)
    demand, heaviest, penalty = 0.0, 0.0, np.empty(users)
    for u in range(users):
        demand, heaviest = demand + target[u] / (1 + target[u]), max(heaviest, load[u] * gram[u, u].real)
    diverged = demand >= channel.shape[1] or heaviest >= LOAD_LIMIT / 2
    for u in range(users):
        multiplier = 1 / (gram[u, u].real + TINY) if diverged else load[u] / target[u]
        penalty[u] = ADMM_PENALTY * np.sqrt(1 + target[u]) * multiplier
    fit, span = np.empty((links.groups, users, users), np.complex128), np.empty_like(gram)
    for g in range(links.groups):
        for u in range(users):
            for v in range(users):
                span[u, v] = (u == v) + 0j if diverged else inverse[u, v] * (links.group[v] == g)
        copy_into(fit[g], _weight_fit(gram, span, penalty))
    return _weights(gram, fit, _sca_start(channel, gram, warm, links), links, limits)


@helper
def qos_precoder(
    links: Links, reflection: np.ndarray, warm: np.ndarray, limits: Alternation
) -> tuple[np.ndarray, float]:
    channel, group, target = effective(links, reflection), links.group, links.target
    gram = gram_matrix(channel)
    load = _loads(gram, target, limits)
    if len(gram) == links.groups:
        inverse, mix = covariance_inverse(gram, load), np.empty_like(gram)
        heard = product(gram, inverse)
        for u in range(len(gram)):
            for v in range(len(gram)):
                mix[group[u], v] = inverse[v, u] * (np.sqrt(target[u]) / (abs(heard[u, u].real) + TINY))
    else:
        mix = _multicast_mix(channel, gram, load, warm, links, limits)
    beams, power = beams_from_mix(channel, mix), 0.0
    powers, serves = group_powers(apply_rows(channel, beams), group, target)
    for g in range(len(beams)):
        for n in range(beams.shape[1]):
            beams[g, n] *= np.sqrt(powers[g])
            power += squared(beams[g, n])
    margin, _ = weakest_user(apply_rows(channel, beams), group, target, np.empty(len(beams), np.complex128))
    return beams, power if serves else UNMET / (margin + TINY)
