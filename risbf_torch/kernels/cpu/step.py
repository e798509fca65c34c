"""The accelerated step: the twin of `steps.accelerated`, on its tuples with no batch axis.

A guess's reflection and turn are planes here. Real index `2 (g · users + u)` and the next one hold the two parts of
what user u hears of beam g.
"""

import numpy as np

from risbf_torch.kernels.cpu.balance import balance_users, log_margins, smallest, weighted_sum
from risbf_torch.kernels.cpu.jit import helper
from risbf_torch.kernels.cpu.links import Links, beams_from_mix, combine, effective, multiply
from risbf_torch.kernels.cpu.simd import dot_rows, mix_rows, planes, solve_planes
from risbf_torch.kernels.cpu.small import (
    apply_each,
    apply_rows,
    copy_into,
    covariance_inverse,
    gram_matrix,
    product,
)
from risbf_torch.steps.accelerated import NOISE_RANGE, Fit, Guess, Row
from risbf_torch.steps.algebra import TINY


@helper
def _inner(left: np.ndarray, right: np.ndarray) -> float:
    """`Re Σ conj(left) right`."""
    total = 0.0
    for g in range(left.shape[0]):
        for u in range(left.shape[1]):
            total += left[g, u].real * right[g, u].real + left[g, u].imag * right[g, u].imag
    return total


@helper
def fit_beams(links: Links, guess: Guess, row: Row) -> Fit:
    channel, group = effective(links, guess.reflection), links.group
    gram, (groups, users) = gram_matrix(channel), guess.mix.shape
    expected, shares = log_margins(guess.heard, group, links.target, guess.noise), np.empty(users)
    for u in range(users):
        shares[u] = (guess.shares[u] + row.share_floor / users) / (1 + row.share_floor)
    scale = weighted_sum(shares, expected.noise_share)
    load, wanted = np.empty((groups, users)), np.empty_like(guess.mix)
    inverse = np.empty((groups, users, users), np.complex128)
    for g in range(groups):
        for u in range(users):
            weight = row.beam_stiffness / expected.signal[u] if g == group[u] else 1 / expected.rest[u]
            load[g, u] = weight * shares[u] / scale
            wanted[g, u] = guess.mix[g, u] + load[g, u] * guess.heard[g, u]
        copy_into(inverse[g], covariance_inverse(gram, load[g]))
    mix = apply_each(inverse, wanted)
    heard = apply_rows(gram, mix)
    unit = 1 / np.sqrt(abs(_inner(mix, heard)) + TINY)
    for g in range(groups):
        for u in range(users):
            mix[g, u], heard[g, u] = mix[g, u] * unit, heard[g, u] * unit
    return Fit(channel, gram, mix, heard, load, scale, inverse, log_margins(heard, group, links.target, guess.noise))


@helper
def _beam_moves(fit: Fit, beam_step: float) -> tuple[np.ndarray, np.ndarray]:
    """The beams' coupling of the users; and twice the slopes once the beams follow, real, one row a user."""
    (groups, users), slope, share = fit.mix.shape, fit.margins.slope, fit.margins.noise_share
    coupling, reduced = np.zeros((users, users)), np.empty((users, 2 * groups * users))
    echo = apply_rows(fit.gram, apply_each(fit.inverse, fit.mix))
    echo_power, factor = _inner(fit.mix, echo), 2 * beam_step / fit.scale
    for u in range(users):
        for v in range(users):
            coupling[u, v] = factor * echo_power * share[u] * share[v]
    for g in range(groups):
        hears = product(fit.gram, fit.inverse[g])
        for u in range(users):
            for v in range(users):
                heard = hears[v, u] * slope[g, u] - echo[g, v] * share[u]  # user v hears this of user u's move
                by_power = share[v] * (echo[g, u].conjugate() * slope[g, u]).real
                coupling[v, u] += factor * ((slope[g, v].conjugate() * heard).real - by_power)
                value = 2 * (slope[g, u] * (u == v) - fit.load[g, v] * heard)
                reduced[u, 2 * (g * users + v)], reduced[u, 2 * (g * users + v) + 1] = value.real, value.imag
    return coupling, reduced


@helper
def _phase_model(links: Links, guess: Guess, fit: Fit, row: Row, reduced: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Fill `links.tile` with E, and return the root of the step length of each element."""
    (groups, users), tile, incident, turned = fit.mix.shape, links.tile, links.incident, links.scaled
    beams, weights = beams_from_mix(fit.channel, fit.mix), np.empty(groups * users, np.complex128)
    for g in range(groups):
        for n in range(beams.shape[1]):
            beams[g, n] *= 1j
        combine(incident, beams[g], links.bs_ris, 0)
        multiply(turned, 0, incident, 0, guess.reflection)
        for u in range(users):
            at, total = g * users + u, 0j
            multiply(tile, at, links.ris_user, u, turned)
            for v in range(users):
                total += complex(reduced[v, 2 * at] * guess.shares[v], -reduced[v, 2 * at + 1] * guess.shares[v])
            weights[at] = total / 2
    combine(incident, weights, tile, 0)
    real, root = tile.dtype.type, np.empty(tile.shape[1], tile.dtype)
    strength = real(0)
    for m in range(len(root)):
        root[m] = incident[0, m] ** 2 + incident[1, m] ** 2
        strength += root[m]
    floor, length = real(row.phase_floor * strength / links.elements + 1e-24), real(row.phase_step / 2)
    for m in range(len(root)):
        root[m] = np.sqrt(length / np.sqrt(root[m] + floor)) * free[0, m]
    return root


@helper
def _phase_moves(
    links: Links, fit: Fit, row: Row, reduced: np.ndarray, root: np.ndarray, turn: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    (groups, users), tile, size = fit.mix.shape, links.tile, reduced.shape[1]
    sums, coast = np.empty((len(tile), len(tile)), tile.dtype), np.empty((2, len(tile)), tile.dtype)
    dot_rows(coast, turn, tile, False)
    for i in range(size):
        for m in range(len(root)):
            tile[i, m] *= root[m]
    dot_rows(sums, tile, tile, True)
    gram, system = planes(size, size + users + 1, reduced), planes(size, size + users + 1, reduced)
    for i in range(size):
        for j in range(i + 1):
            gram[i, j] = gram[j, i] = sums[i, j]
        gram[i, size + users] = -row.phase_momentum * coast[0, i]

    price, damping = np.empty(users, np.complex128), 2 * row.phase_damping * fit.scale
    for g in range(groups):
        for u in range(users):
            for v in range(users):
                price[v] = fit.inverse[g, u, v] * (damping * fit.load[g, v])
            combine(system[2 * (g * users + u) :], price, gram, g * users)
    for i in range(size):
        system[i, i] += 1
        for u in range(users):
            system[i, size + u] = reduced[u, i]
    forces = planes(users + 1, size + users + 1, reduced)
    solve_planes(system, size, forces[: users + 1])
    heard = np.empty((len(forces), len(gram)))
    dot_rows(heard, forces, gram, False)
    for i in range(size):
        heard[users, i] += row.phase_momentum * coast[0, i]
    return forces, heard


@helper
def _turned(links: Links, guess: Guess, momentum: float, root: np.ndarray, force: np.ndarray) -> tuple[np.ndarray, ...]:
    """The new reflection and its turn."""
    tile, before, last = links.tile, guess.reflection, guess.turn
    real, weights = tile.dtype.type, np.zeros((2, len(force)), tile.dtype)
    copy_into(weights[0], force)
    after, turn = planes(2, len(root), root), planes(2, len(root), root)
    mix_rows(turn, weights, tile, 0)
    for m in range(len(root)):
        turn[0, m] = real(momentum) * last[0, m] + root[m] * turn[0, m]
    for m in range(len(root)):
        half = turn[0, m] * real(0.5)
        scale = real(1) / (real(1) + half * half)
        cosine, sine = (real(1) - half * half) * scale, turn[0, m] * scale
        a, b = before[0, m], before[1, m]
        after[0, m], after[1, m] = a * cosine - b * sine, a * sine + b * cosine
    return after, turn


@helper
def advance(links: Links, guess: Guess, fit: Fit, row: Row, free: np.ndarray) -> tuple[Guess, float]:
    (groups, users), margins, load = fit.mix.shape, fit.margins, fit.load
    coupling, reduced = _beam_moves(fit, row.beam_step)
    root = _phase_model(links, guess, fit, row, reduced, free)
    forces, forces_heard = _phase_moves(links, fit, row, reduced, root, guess.turn)

    coast_heard = apply_rows(fit.gram, apply_each(fit.inverse, guess.drift))
    coast_power, value = _inner(fit.mix, coast_heard), np.empty(users)
    for u in range(users):
        by_coast = -margins.noise_share[u] * coast_power
        for g in range(groups):
            by_coast += (margins.slope[g, u].conjugate() * coast_heard[g, u]).real
        value[u] = margins.value[u] + 2 * row.beam_momentum * by_coast + weighted_sum(reduced[u], forces_heard[users])
        for v in range(users):
            coupling[u, v] += weighted_sum(reduced[u], forces_heard[v])
    shares, gain = balance_users(value, coupling, guess.shares, row.rho), -smallest(margins.value)
    chosen = np.ones((1, users + 1))
    for u in range(users):
        chosen[0, u] = shares[u]
        gain += shares[u] * (margins.value[u] + weighted_sum(shares, coupling[u]) / 2)

    reflection, turn = _turned(links, guess, row.phase_momentum, root, product(chosen, forces)[0, : reduced.shape[1]])
    turn_heard, sensitivity = product(chosen, forces_heard)[0], weighted_sum(shares, margins.noise_share)
    drift, push, heard = np.empty_like(fit.mix), np.empty_like(fit.mix), np.empty_like(fit.mix)
    for g in range(groups):
        for u in range(users):
            gradient = margins.slope[g, u] * shares[u] - fit.mix[g, u] * sensitivity
            drift[g, u] = row.beam_momentum * guess.drift[g, u] + gradient * (row.beam_step / fit.scale)
            heard[g, u] = complex(turn_heard[2 * (g * users + u)], turn_heard[2 * (g * users + u) + 1])
            push[g, u] = drift[g, u] - load[g, u] * heard[g, u]
    mix = apply_each(fit.inverse, push)
    move_heard = apply_rows(fit.gram, mix)
    for g in range(groups):
        for u in range(users):
            mix[g, u] += fit.mix[g, u]
            heard[g, u] += fit.heard[g, u] + move_heard[g, u]
    return Guess(reflection, mix, heard, shares, guess.noise, turn, drift), gain


@helper
def steer_power(links: Links, guess: Guess, fit: Fit) -> tuple[Guess, Fit]:
    ratio = weighted_sum(guess.shares, fit.margins.value) / weighted_sum(guess.shares, fit.margins.noise_share)
    noise = min(max(guess.noise * np.exp(1.5 * np.tanh(ratio / 1.5)), NOISE_RANGE[0]), NOISE_RANGE[1])
    margins = log_margins(fit.heard, links.group, links.target, noise)
    return Guess(*guess[:4], noise, *guess[5:]), Fit(*fit[:7], margins)
