"""The accelerated step: the twin of `steps.accelerated`, on its tuples with no batch axis.

A guess's reflection and turn are planes here. Real index `2 (g · users + u)` and the next one hold the two parts of
what user u hears of beam g. Inner functions take arrays, not whole tuples: numba counts references
atomically for each array that is passed.
"""

import numpy as np

from risbf_torch.engine.kernels.cpu.balance import balance_users, log_margins, smallest, weighted_sum
from risbf_torch.engine.kernels.cpu.jit import helper
from risbf_torch.engine.kernels.cpu.links import Links, beams_from_mix, effective, illuminate, multiply, set_factor
from risbf_torch.engine.kernels.cpu.simd import dot_rows, mix_rows, planes, solve_planes
from risbf_torch.engine.kernels.cpu.small import (
    apply_each,
    apply_rows,
    copy_into,
    covariance_inverse,
    gram_matrix,
    squared,
)
from risbf_torch.engine.problem import BUDGET
from risbf_torch.engine.steps.accelerated import LEAST_NOISE, LEAST_NOISE_SHARE, Fit, Guess, Row
from risbf_torch.engine.steps.algebra import TINY


@helper
def _inner(left: np.ndarray, right: np.ndarray) -> float:
    """`Re Σ conj(left) right`."""
    total = 0.0
    for g in range(left.shape[0]):
        for u in range(left.shape[1]):
            total += left[g, u].real * right[g, u].real + left[g, u].imag * right[g, u].imag
    return total


@helper
def _to_unit_power(gram: np.ndarray, mix: np.ndarray) -> tuple[np.ndarray, float]:
    """Scale `mix` in place. Returns what the users then hear, and the factor."""
    heard = apply_rows(gram, mix)
    unit = 1 / np.sqrt(abs(_inner(mix, heard)) + TINY)
    for g in range(mix.shape[0]):
        for u in range(mix.shape[1]):
            mix[g, u], heard[g, u] = mix[g, u] * unit, heard[g, u] * unit
    return heard, unit


@helper
def fit_beams(links: Links, guess: Guess, row: Row) -> Fit:
    channel, group = effective(links, guess.reflection), links.group
    gram, (groups, users) = gram_matrix(channel), guess.mix.shape
    expected, shares = log_margins(guess.heard, group, links.target, guess.noise), np.empty(users)
    (old_mix, old_heard, old_shares), (signal, rest) = guess[1:4], expected[3:]
    for u in range(users):
        shares[u] = (old_shares[u] + row.share_floor / users) / (1 + row.share_floor)
    scale = weighted_sum(shares, expected.noise_share)
    load, wanted = np.empty((groups, users)), np.empty_like(guess.mix)
    inverse = np.empty((groups, users, users), np.complex128)
    for g in range(groups):
        for u in range(users):
            weight = row.beam_stiffness / signal[u] if g == group[u] else 1 / rest[u]
            load[g, u] = weight * shares[u] / scale
            wanted[g, u] = old_mix[g, u] + load[g, u] * old_heard[g, u]
        copy_into(inverse[g], covariance_inverse(gram, load[g]))
    mix = apply_each(inverse, wanted)
    heard, _ = _to_unit_power(gram, mix)
    return Fit(channel, gram, mix, heard, load, scale, inverse, log_margins(heard, group, links.target, guess.noise))


@helper
def _beam_moves(fit: Fit, beam_step: float) -> tuple[np.ndarray, np.ndarray]:
    """The beams' coupling of the users; and twice the slopes once the beams follow, as planes, one row a user."""
    _, gram, mix, _, load, scale, inverse, (_, slope, share, _, _) = fit
    groups, users = mix.shape
    coupling, reduced = np.empty((users, users)), planes(users, 2 * groups * users + users + 1, share)
    echo = apply_rows(gram, apply_each(inverse, mix))
    echo_power, factor = _inner(mix, echo), 2 * beam_step / scale
    for u in range(users):
        for v in range(users):
            coupling[u, v] = factor * echo_power * share[u] * share[v]
    for g in range(groups):
        for v in range(users):
            unload = 1 / load[g, v]
            for u in range(users):
                hears = ((u == v) - inverse[g, v, u]) * unload  # gram Z, since (I + load gram) Z = I
                heard = hears * slope[g, u] - echo[g, v] * share[u]  # user v hears this of user u's move
                by_power = share[v] * (echo[g, u].conjugate() * slope[g, u]).real
                coupling[v, u] += factor * ((slope[g, v].conjugate() * heard).real - by_power)
                value = slope[g, u] * (2.0 * (u == v)) - heard * (2 * load[g, v])
                reduced[u, 2 * (g * users + v)], reduced[u, 2 * (g * users + v) + 1] = value.real, value.imag
    return coupling, reduced


@helper
def _beam_momentum(
    gram: np.ndarray, load: np.ndarray, scale: float, coast: np.ndarray, row: Row
) -> tuple[float, np.ndarray]:
    """The bounded momentum, and what is heard of `coast` before it is multiplied by that."""
    heard = apply_rows(gram, coast)
    size = abs(_inner(coast, heard))
    for g in range(heard.shape[0]):
        for u in range(heard.shape[1]):
            size += scale * load[g, u] * squared(heard[g, u])
    return row.beam_momentum / np.sqrt(1 + row.beam_momentum**2 * size), heard


@helper
def _phase_model(
    links: Links,
    reflection: np.ndarray,
    shares: np.ndarray,
    beams: np.ndarray,
    row: Row,
    reduced: np.ndarray,
    free: np.ndarray,
) -> np.ndarray:
    """Fill `links.tile` with E, and return the root of the step length of each element."""
    _, bs_ris, ris_user, _, _, groups, elements, turned, incident, tile = links
    users, weights = len(shares), np.empty((2, 2 * groups * len(shares)), tile.dtype)
    for g in range(groups):
        for n in range(beams.shape[1]):
            beams[g, n] = complex(-beams[g, n].imag, beams[g, n].real)
        illuminate(incident, bs_ris, beams, g)
        multiply(turned, 0, incident, 0, reflection)
        for u in range(users):
            at, total = g * users + u, 0j
            multiply(tile, at, ris_user, u, turned)
            for v in range(users):
                total += complex(reduced[v, 2 * at] * shares[v] / 2, -reduced[v, 2 * at + 1] * shares[v] / 2)
            set_factor(weights, at, total)
    mix_rows(incident, 0, weights, tile, 0)
    real, root = tile.dtype.type, np.empty(tile.shape[1], tile.dtype)
    strength = real(0)
    for m in range(len(root)):
        root[m] = incident[0, m] * incident[0, m] + incident[1, m] * incident[1, m]
        strength += root[m]
    floor, length = real(row.phase_floor * strength / elements + 1e-24), real(row.phase_step / 2)
    for m in range(len(root)):
        root[m] = np.sqrt(length / np.sqrt(root[m] + floor)) * free[0, m]
    return root


@helper
def _response_gram(tile: np.ndarray, root: np.ndarray, turn: np.ndarray, size: int, spare: int) -> np.ndarray:
    """Scale the tile by `root`, and return its Gram matrix as planes. Column `size + spare` is `E turn`."""
    sums, coast = np.empty((len(tile), len(tile)), tile.dtype), np.empty((2, len(tile)), tile.dtype)
    dot_rows(coast, turn, tile, False)
    for i in range(size):
        for m in range(len(root)):
            tile[i, m] *= root[m]
    dot_rows(sums, tile, tile, True)
    gram = planes(size, size + spare + 1, np.empty(0))
    for i in range(size):
        for j in range(i + 1):
            gram[i, j] = gram[j, i] = sums[i, j]
        gram[i, size + spare] = coast[0, i]
    return gram


@helper
def _phase_moves(
    inverse: np.ndarray, load: np.ndarray, scale: float, row: Row, reduced: np.ndarray, gram: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The forces and what is heard of them, as planes: one row a user, and one for the momentum."""
    groups, users = load.shape
    size, damping = 2 * groups * users, 2 * row.phase_damping * scale
    system, price = planes(size, size + users + 1, reduced), np.empty((2, 2 * users))
    for g in range(groups):
        for u in range(users):
            for v in range(users):
                set_factor(price, v, inverse[g, u, v] * (damping * load[g, v]))
            mix_rows(system, 2 * (g * users + u), price, gram, 2 * g * users)
    for i in range(size):
        system[i, i] += 1
        system[i, size + users] *= -row.phase_momentum
        for u in range(users):
            system[i, size + u] = reduced[u, i]
    forces, heard = planes(users + 1, size + users + 1, reduced), planes(users + 1, size + users + 1, reduced)
    solve_planes(system, size, forces[: users + 1])
    dot_rows(heard, forces, gram, False)
    for i in range(size):
        heard[users, i] += row.phase_momentum * gram[i, size + users]
    return forces, heard


@helper
def _turned(
    tile: np.ndarray, before: np.ndarray, last: np.ndarray, momentum: float, root: np.ndarray, force: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The new reflection and its turn, from the `last` turn."""
    real = tile.dtype.type
    after, turn = planes(2, len(root), root), planes(2, len(root), root)
    mix_rows(turn, 0, force, tile, 0)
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
    before, _, _, old_shares, noise, last_turn, old_drift = guess
    channel, gram, old_mix, _, load, scale, inverse, (margin, slope, noise_share, _, _) = fit
    (groups, users), size, tile = old_mix.shape, 2 * old_mix.size, links.tile
    coupling, reduced = _beam_moves(fit, row.beam_step)
    root = _phase_model(links, before, old_shares, beams_from_mix(channel, old_mix), row, reduced, free)
    forces, forces_heard = _phase_moves(
        inverse, load, scale, row, reduced, _response_gram(tile, root, last_turn, size, users)
    )

    momentum, coast_heard = _beam_momentum(gram, load, scale, apply_each(inverse, old_drift), row)
    by_turn = np.empty((len(reduced), len(forces)))
    dot_rows(by_turn, reduced, forces_heard, False)
    coast_power, value = _inner(old_mix, coast_heard), np.empty(users)
    for u in range(users):
        by_coast = -noise_share[u] * coast_power
        for g in range(groups):
            by_coast += (slope[g, u].conjugate() * coast_heard[g, u]).real
        value[u] = margin[u] + 2 * momentum * by_coast + by_turn[u, users]
        for v in range(users):
            coupling[u, v] += by_turn[u, v]
    shares, gain = balance_users(value, coupling, old_shares, row.rho), -smallest(margin)
    force, turn_heard = np.zeros((2, size), tile.dtype), np.empty(size)
    for i in range(size):
        total, heard_total = forces[users, i], forces_heard[users, i]
        for u in range(users):
            total, heard_total = total + shares[u] * forces[u, i], heard_total + shares[u] * forces_heard[u, i]
        force[0, i], turn_heard[i] = total, heard_total
    for u in range(users):
        gain += shares[u] * margin[u]
        for v in range(users):
            gain += shares[u] * coupling[u, v] * shares[v] / 2

    reflection, turn = _turned(tile, before, last_turn, row.phase_momentum, root, force)
    sensitivity = weighted_sum(shares, noise_share)
    drift, push, heard = np.empty_like(old_mix), np.empty_like(old_mix), np.empty_like(old_mix)
    for g in range(groups):
        for u in range(users):
            gradient = slope[g, u] * shares[u] - old_mix[g, u] * sensitivity
            drift[g, u] = momentum * old_drift[g, u] + gradient * (row.beam_step / scale)
            heard[g, u] = complex(turn_heard[2 * (g * users + u)], turn_heard[2 * (g * users + u) + 1])
            push[g, u] = drift[g, u] - load[g, u] * heard[g, u]
    mix = apply_each(inverse, push)
    for g in range(groups):
        for u in range(users):
            mix[g, u] += old_mix[g, u]
    beams_heard, unit = _to_unit_power(gram, mix)
    for g in range(groups):
        for u in range(users):
            heard[g, u], drift[g, u] = beams_heard[g, u] + unit * heard[g, u], unit * drift[g, u]
    return Guess(reflection, mix, heard, shares, noise, turn, drift), gain


@helper
def steer_power(links: Links, guess: Guess, fit: Fit, qos: bool) -> tuple[Guess, Fit, float]:
    level = weighted_sum(guess.shares, fit.margins.value)
    sensitivity = weighted_sum(guess.shares, fit.margins.noise_share)
    wanted, least = 1 / BUDGET, guess.noise * LEAST_NOISE_SHARE / sensitivity
    if qos:
        wanted, least = guess.noise * np.exp(1.5 * np.tanh(level / (1.5 * sensitivity))), max(least, LEAST_NOISE)
    noise, left = max(wanted, least), abs(level) if qos and wanted > least else 0.0
    if noise == guess.noise:
        return guess, fit, left
    margins = log_margins(fit.heard, links.group, links.target, noise)
    return Guess(*guess[:4], noise, *guess[5:]), Fit(*fit[:7], margins), left
