"""AMBF's base-station subproblem: the twin of `loops.precoder` and `steps.structure`.

A matrix that maps weights to beams or to what is received has a row for each weight.
"""

import torch

from risbf_torch.engine.kernels.simd import (
    Array,
    Sizes,
    aligned,
    conj,
    dot_rows,
    exp,
    fma,
    gram_matrix,
    helper,
    lanes,
    log,
    planes,
    product,
    sqrt,
    squared,
    total,
    zero,
)
from risbf_torch.engine.kernels.twins.dense import (
    System,
    cholesky,
    inner,
    invert,
    matrix_of,
    right_of,
    scale_rows,
)
from risbf_torch.engine.kernels.twins.links import Users
from risbf_torch.engine.kernels.twins.power import PowerControl, group_powers, set_gain
from risbf_torch.engine.kernels.twins.psa import Weakest, find_weakest
from risbf_torch.engine.settings import ADMM_PENALTY, TINY, UNMET, Alternation
from risbf_torch.engine.steps.algebra import LOAD_RIDGE
from risbf_torch.engine.steps.structure import LOAD_LIMIT


class Subproblem:
    def __init__(self, sizes: Sizes) -> None:
        users, groups = sizes.users, sizes.groups
        self.channel = planes(users, sizes.antennas, dtype=complex)
        self.gram, self.inverse, self.span, self.span_received, self.weighted = (
            planes(users, users, dtype=complex) for _ in range(5)
        )
        self.root = System(users, users, torch.cdouble)
        self.normal = System(users, aligned(users) + users, torch.cdouble)
        self.load, self.inverse_load, self.penalty = (planes(users) for _ in range(3))
        self.fit = planes(groups, users, users, dtype=complex)
        self.hears = planes(groups, users, users, dtype=complex)
        self.mix, self.copy, self.dual, self.point, self.last_dual, self.wanted = (
            planes(groups, users, dtype=complex) for _ in range(6)
        )
        self.control = PowerControl(sizes)
        self.weakest = Weakest(sizes)


@helper
def _invert(work: Subproblem) -> None:
    for u in range(len(work.gram)):
        work.inverse_load[u] = 1 / work.load[u] + LOAD_RIDGE * work.gram[u, u].real
    invert(work.inverse, work.root.both, work.gram, work.inverse_load)


@helper
def _own_signal(work: Subproblem, u: int) -> float:
    """The size of `(Γ P)_uu`."""
    found = zero(work.gram)
    for at in lanes(work.gram):
        found = fma(conj(work.gram[u, at]), work.inverse[u, at], found)
    return abs(total(found.real))


@helper
def _find_loads(work: Subproblem, users: Users, limits: Alternation) -> None:
    """`λ γ` at the fixed point, and its inverse matrix."""
    for u in range(len(work.gram)):
        work.load[u] = users.target[u] / (work.gram[u, u].real + TINY)
    for _ in range(limits.multiplier_steps):
        _invert(work)
        settled = limits.precoder_tolerance > 0
        for u in range(len(work.gram)):
            found = abs(work.inverse[u, u].real) / (_own_signal(work, u) + TINY / work.inverse_load[u])
            found = users.target[u] * min(found, LOAD_LIMIT / (users.target[u] * work.gram[u, u].real + TINY))
            settled, work.load[u] = settled and abs(found - work.load[u]) <= limits.precoder_tolerance * found, found
        if settled:
            break
    _invert(work)


@helper
def _weight_fit(fit: Array, work: Subproblem) -> None:
    """From `work.span`. The normal matrix is factored beside both sides of the product that it stands in."""
    span = work.span
    received = work.span_received
    normal = matrix_of(work.normal)
    count = len(work.span)
    weighted = right_of(work.normal)[:, :count]
    conjugate_span = work.normal.both[:, work.normal.both.shape[1] - count :]
    product(received, span, work.gram)
    for u in range(count):
        for at in lanes(span):
            weighted[u, at], conjugate_span[u, at] = conj(received[u, at]) * work.penalty[at], conj(span[u, at])
            work.weighted[u, at] = weighted[u, at] + conjugate_span[u, at]
    dot_rows(normal, work.weighted, received)
    for u in range(count):
        normal[u, u] = normal[u, u].real * (1 + 1e-11) + TINY
    cholesky(work.normal.both)
    product(fit, weighted.T, conjugate_span.H.T)


@helper
def _cubic_root(p: float, r: float) -> float:
    if r <= 1 - p:
        return 1.0
    usual = r <= 1 and p >= 0.5  # a bound with no cube root is then close enough
    root = p + r / squared(max(p, 1.0)) if usual else max(p, 0.0) + min(exp(log(r) / 3), sqrt(r / max(-p, TINY)))
    for _ in range(8):
        change = (root * root * (root - p) - r) / (root * (3 * root - 2 * p))
        root -= change
        if change < 1e-8 * root:
            break
    return root


@helper
def _apply_to_gap(out: Array, work: Subproblem, matrices: Array) -> None:
    for g in range(len(out)):
        for at in lanes(out):
            found = zero(out)
            for u in range(out.shape[1]):
                found = fma(work.copy[g, u] - work.dual[g, u], matrices[g, u, at], found)
            out[g, at] = found


@helper
def _admm_step(work: Subproblem, users: Users) -> None:
    wanted, point, (groups, count) = work.wanted, work.point, work.wanted.shape
    _apply_to_gap(wanted, work, work.hears)
    for u in range(count):
        own = users.group[u]
        target = users.target[u]
        interference = 0.0
        if own < 0:
            continue
        for g in range(groups):
            wanted[g, u] += work.dual[g, u]
            interference += squared(wanted[g, u]) * (g != own)
        size = squared(point[own, u]) + TINY
        shortfall = target + size - 2 * (conj(point[own, u]) * wanted[own, u]).real
        ratio = target / (2 * size)
        shrink = _cubic_root(1 + ratio * shortfall, ratio * target * interference)
        for g in range(groups):
            work.copy[g, u] = (
                wanted[g, u] + (shrink - 1) / target * point[g, u] if g == own else wanted[g, u] * (1 / shrink)
            )
            work.dual[g, u] = wanted[g, u] - work.copy[g, u]


@helper
def _sca(work: Subproblem, users: Users, limits: Alternation) -> None:
    """The mix, from what the users receive at the start, which is `work.copy`."""
    for g in range(len(work.dual)):
        for at in lanes(work.dual):
            work.dual[g, at] = 0.0
    for _ in range(limits.sca_steps):
        scale_rows(work.point, work.copy, 1.0)
        scale_rows(work.last_dual, work.dual, 1.0)
        for _ in range(limits.admm_steps):
            _admm_step(work, users)
        change = zero(work.load)
        for g in range(len(work.dual)):
            for at in lanes(work.dual):
                change += squared(work.copy[g, at] - work.point[g, at]) + squared(
                    work.dual[g, at] - work.last_dual[g, at]
                )
        if 0 < limits.precoder_tolerance * (inner(work.copy.parts, work.copy.parts) + TINY) >= total(change):
            break
    _apply_to_gap(work.mix, work, work.fit)


@helper
def _multicast_mix(work: Subproblem, warm: Array, users: Users, limits: Alternation) -> None:
    gram = work.gram
    target = users.target
    group = users.group
    demand = 0.0
    heaviest = 0.0
    for u in range(len(gram)):
        demand += users.present[u] * target[u] / (1 + target[u])
        heaviest = max(heaviest, work.load[u] * gram[u, u].real)
    diverged = demand >= work.channel.shape[1] or heaviest >= LOAD_LIMIT / 2
    for u in range(len(gram)):
        multiplier = 1 / (gram[u, u].real + TINY) if diverged else work.load[u] / target[u]
        work.penalty[u] = ADMM_PENALTY * sqrt(1 + target[u]) * multiplier
    for g in range(len(work.fit)):
        for u in range(len(gram)):
            for at in lanes(gram):
                work.span[u, at] = work.inverse[u, at] * (0.0 if diverged else users.own[g, u] * work.inverse_load[u])
            work.span[u, u] += 1.0 * diverged
        _weight_fit(work.fit[g], work)
        product(work.hears[g], work.fit[g], gram)
    dot_rows(work.copy, warm, work.channel)
    if inner(warm.parts, warm.parts) == 0:
        for u in range(len(gram)):
            together = 0j
            for v in range(len(gram)):
                together += gram[v, u] * ((group[v] == group[u]) / sqrt(gram[v, v].real + TINY))
            together = together if squared(together) > TINY else 1 + 0j
            if group[u] >= 0:
                work.copy[group[u], u] = together * sqrt(target[u] / squared(together))
    _sca(work, users, limits)


@helper
def qos_precoder(precoder: Array, work: Subproblem, users: Users, limits: Alternation) -> float:
    """On `work.channel`, from the warm start in `precoder`. Returns the power, or `UNMET` over the margin."""
    received = work.weakest.received
    gram_matrix(work.gram, work.channel)
    _find_loads(work, users, limits)
    if len(work.gram) == len(precoder):
        for u in range(len(precoder)):
            factor = sqrt(users.target[u]) / (_own_signal(work, u) + TINY / work.inverse_load[u])
            if users.present[u]:
                scale_rows(work.mix[users.group[u] : users.group[u] + 1], work.inverse[u : u + 1], factor)
    else:
        _multicast_mix(work, precoder, users, limits)
    product(precoder, work.mix, work.channel.H.T)
    dot_rows(received, precoder, work.channel)
    set_gain(work.control, received)
    serves = group_powers(work.control, users)
    for g in range(len(precoder)):
        scale_rows(precoder[g : g + 1], precoder[g : g + 1], sqrt(work.control.powers[g]))
    if serves:
        return inner(precoder.parts, precoder.parts)
    find_weakest(work.weakest, users)
    return UNMET / (work.weakest.margin + TINY)
