"""The twin of `steps.metric`. It is all in double precision."""

from risbf_torch.engine.kernels.simd import (
    Array,
    Sizes,
    add_product,
    aligned,
    conj,
    fma,
    helper,
    lanes,
    planes,
    product,
    zero,
)
from risbf_torch.engine.kernels.twins.dense import inner, invert
from risbf_torch.engine.kernels.twins.links import Users
from risbf_torch.engine.steps.metric import is_lean


def takes_lean_step(sizes: Sizes) -> bool:
    return is_lean(sizes.users, sizes.groups, sizes.antennas, sizes.feeds, sizes.band)


class Metric:
    """`ForAllBeams` if it `is_lean`, and otherwise `ForEachBeam`."""

    def __init__(self, sizes: Sizes) -> None:
        users, self.is_lean = sizes.users, takes_lean_step(sizes)
        factors, corrections = (1, users) if self.is_lean else (sizes.groups, 0)
        self.root = planes(factors, users, aligned(users) + users, dtype=complex)  # its last columns are conj(V)
        self.inverse = planes(factors, users, users, dtype=complex)
        self.correction = planes(corrections, users, dtype=complex)  # Cᵀ
        self.usual = planes(corrections)  # each user's 1 / λ for another group's beam
        self.at_own = planes(1, corrections, dtype=complex)  # scratch


@helper
def set_metric(metric: Metric, users: Users, gram: Array, inverse_load: Array) -> None:
    for u in range(len(metric.usual)):
        metric.usual[u] = inverse_load[1 if users.group[u] == 0 else 0, u]
    for g in range(len(metric.inverse)):
        invert(metric.inverse[g], metric.root[g], gram, metric.usual if metric.is_lean else inverse_load[g])
    if metric.is_lean:
        _set_correction(metric, users, gram, inverse_load)


@helper
def _set_correction(metric: Metric, users: Users, gram: Array, inverse_load: Array) -> None:
    """Row s first becomes column s of its own group's P_g, by a Sherman-Morrison update for each member."""
    columns, group = metric.correction, users.group
    for s in range(len(columns)):
        for at in lanes(columns):
            columns[s, at] = metric.inverse[0, s, at]
    for s in range(len(columns)):
        if group[s] < 0:
            continue
        own = inverse_load[group[s], s]
        scale = 1 / (inner(gram[s : s + 1].parts, columns[s : s + 1].parts) + own * columns[s, s].real)
        for at in lanes(columns):
            columns[s, at] *= scale
        for t in range(len(columns)):
            if t != s and group[t] == group[s]:
                factor = columns[t, s] * (metric.usual[s] - own)
                for at in lanes(columns):
                    columns[t, at] = fma(columns[s, at], factor, columns[t, at])
    for s in range(len(columns)):
        change = metric.usual[s] - inverse_load[max(group[s], 0), s]
        for at in lanes(columns):
            columns[s, at] *= change


@helper
def apply_inverse(out: Array, metric: Metric, users: Users, vectors: Array) -> None:
    """`P_g vectors[g]` for every beam."""
    if metric.is_lean:
        product(out, vectors, metric.inverse[0])
        for s in range(len(metric.correction)):
            metric.at_own[0, s] = out[max(users.group[s], 0), s]
        for s in range(len(metric.correction)):
            g, factor = max(users.group[s], 0), metric.at_own[0, s]
            for at in lanes(out):
                out[g, at] = fma(metric.correction[s, at], factor, out[g, at])
        return
    for g in range(len(out)):
        for at in lanes(out):
            found = zero(out)
            for u in range(out.shape[1]):
                found = fma(vectors[g, u], metric.inverse[g, u, at], found)
            out[g, at] = found


class Between:
    """Room for `between`."""

    def __init__(self, sizes: Sizes) -> None:
        rows = sizes.users * takes_lean_step(sizes)
        self.mixing = planes(rows, sizes.users, dtype=complex)  # the conjugate transpose of (A17)'s
        self.terms = planes(rows, sizes.users, dtype=complex)


@helper
def between(out: Array, room: Between, metric: Metric, users: Users, weights: Array) -> None:
    """The real part of the torch function's result."""
    if metric.is_lean:
        product(room.terms, weights.H, weights)
        for s in range(len(out)):
            g = max(users.group[s], 0)
            for at in lanes(out):
                shared = conj(metric.inverse[0, s, at])
                out[s, at] = (shared * room.terms[s, at]).real
                room.terms[s, at] = shared * weights[g, at]
                room.mixing[s, at] = conj(metric.correction[s, at]) * weights[g, at]
        add_product(out, room.mixing.parts.T, room.terms.parts, 1.0)
        return
    for u in range(len(out)):
        for at in lanes(out):
            found = zero(out)
            for g in range(len(weights)):
                found += (conj(metric.inverse[g, u, at] * weights[g, u]) * weights[g, at]).real
            out[u, at] = found
