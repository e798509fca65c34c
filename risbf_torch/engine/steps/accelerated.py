"""The accelerated step: a Gauss-Newton move of phases and beams that raises all the weakest users alike.

The precoder is held as `W = Hᴴ mix`, so that its algebra is users × users. Arrays about beams are
`[batch, groups, users, ...]`, one slice a beam.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from risbf_torch.engine.problem import BUDGET, Problem, Start, keep
from risbf_torch.engine.steps.algebra import TINY, covariance_inverse, diagonal, identity, solve, times
from risbf_torch.engine.steps.balance import Margins, balance_users, beam_loads, log_margins
from risbf_torch.model.metrics import squared, total_power

LEAST_NOISE = 1e-8
"""One over the largest working power that QoS tries: 70 dB above what the users would need one by one."""

LEAST_NOISE_SHARE = 1e-4
"""Once noise is this small a share of what limits the users, more power gains nothing and only ruins the algebra."""


class Row(NamedTuple):
    """One layer's schedule values, `[batch]` each."""

    phase_step: Tensor
    phase_momentum: Tensor
    phase_floor: Tensor  # how much of the mean curvature over the surface is added to each element's
    phase_damping: Tensor  # the weight of the interference that a turn causes and the beams cannot undo
    beam_step: Tensor
    beam_momentum: Tensor
    beam_stiffness: Tensor  # how firmly a beam keeps what its own users hear
    rho: Tensor  # the penalty on moving the users' shares
    share_floor: Tensor  # the share that every user has in R(λ), even while it is not among the weakest


class Guess(NamedTuple):
    """A point, with beams that are not yet fitted to its channel."""

    reflection: Tensor  # [batch, elements]
    mix: Tensor  # [batch, groups, users]
    heard: Tensor  # [batch, groups, users]: what the users should hear
    shares: Tensor  # [batch, users]: the users' multipliers y
    noise: Tensor  # [batch]: one over the working power
    turn: Tensor  # [batch, elements]: the last change of phase
    drift: Tensor  # [batch, groups, users]: the last change of the beams, as R(λ) times it


class Fit(NamedTuple):
    """Unit-power beams on the channel of a guess."""

    channel: Tensor  # [batch, users, antennas]
    gram: Tensor  # [batch, users, users]
    mix: Tensor
    heard: Tensor
    load: Tensor  # [batch, groups, users]
    scale: Tensor  # [batch]
    inverse: Tensor  # [batch, groups, users, users]
    margins: Margins

    @property
    def precoder(self) -> Tensor:
        return self.channel.mH @ self.mix.mT


def unit_power(gram: Tensor, mix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`mix` scaled to `‖W‖ = 1`, what the users then hear, and the factor."""
    heard = mix @ gram.mT
    scale = ((mix.conj() * heard).real.sum((1, 2), keepdim=True).abs() + TINY).rsqrt()
    return mix * scale, heard * scale, scale


def fit_beams(problem: Problem, guess: Guess, row: Row) -> Fit:
    """The beams nearest to the guess's under which the users hear what it says: they keep their nulls."""
    channel = problem.effective(guess.reflection)
    gram = channel @ channel.mH
    floor = row.share_floor[:, None]
    shares = (guess.shares + floor / guess.shares.shape[-1]) / (1 + floor)
    expected = log_margins(guess.heard, problem, guess.noise)
    load, scale = beam_loads(expected, problem.own, shares, row.beam_stiffness)
    inverse = covariance_inverse(gram[:, None], load)
    mix, heard, _ = unit_power(gram, times(inverse, guess.mix + load * guess.heard))
    return Fit(channel, gram, mix, heard, load, scale, inverse, log_margins(heard, problem, guess.noise))


def beam_moves(fit: Fit) -> tuple[Tensor, Tensor, Tensor]:
    """For each user, the change of mix that raises its margin most: its gradient times R(λ)⁻¹.

    Returns the moves and what they let the users hear, both `[batch, groups, users, one column a user]`, and
    how each move changes each margin, `[batch, users, users]`.
    """
    gradient = torch.diag_embed(fit.margins.slope) - fit.mix[..., None] * fit.margins.noise_share[:, None, None]
    moves = fit.inverse @ gradient / fit.scale[:, None, None, None]
    heard = fit.gram[:, None] @ moves
    return moves, heard, 2 * (gradient.mH @ heard).real.sum(1)


def beam_momentum(guess: Guess, fit: Fit, row: Row) -> tuple[Tensor, Tensor]:
    """The change of mix that momentum brings, and what is heard of it. It stays smaller than the beams themselves."""
    coast = row.beam_momentum[:, None, None] * times(fit.inverse, guess.drift)
    heard = coast @ fit.gram.mT
    size = (coast.conj() * heard).real.sum((1, 2)).abs() + fit.scale * (fit.load * squared(heard)).sum((1, 2))
    bound = (1 + size).rsqrt()[:, None, None]
    return bound * coast, bound * heard


def _stacked(values: Tensor) -> Tensor:
    """Complex `[batch, groups, users, n]` as real `[batch, groups · users · 2, n]`."""
    return torch.stack([values.real, values.imag], 3).flatten(1, 3)


def _unstacked(values: Tensor, groups: int) -> Tensor:
    return torch.complex(*values.unflatten(1, (groups, -1, 2)).unbind(3))


def phase_model(problem: Problem, guess: Guess, fit: Fit, row: Row, slope: Tensor) -> tuple[Tensor, Tensor]:
    """How the users hear a turn of each element, as a real matrix E; and the step length of each element.

    The length is one over the curvature of the weighted margins in that phase, were the phase at its optimum.
    """
    dtype = guess.reflection.dtype
    incident = (fit.precoder.mT.to(dtype) @ problem.bs_ris.mT) * (1j * guess.reflection[:, None])
    tile = incident[:, :, None] * problem.ris_user[:, None]
    pull = times(slope, guess.shares[:, None]).conj().flatten(1).to(dtype)[:, None] @ tile.flatten(1, 2)
    strength = squared(pull[:, 0]).double()
    curvature = 2 * (strength + row.phase_floor[:, None] * strength.mean(-1, keepdim=True) + 1e-24).sqrt()
    return _stacked(tile), (row.phase_step[:, None] / curvature).to(guess.turn.dtype)


def phase_moves(
    fit: Fit, row: Row, slope: Tensor, response: Tensor, reach: Tensor, coast: Tensor
) -> tuple[Tensor, Tensor]:
    """For each user, and last for the momentum `coast`, the turn that raises its margin most as the beams follow.

    The curvature in the phases is `1 / reach + Eᵀ X E`, where X prices a change in what the users hear that the
    beams cannot undo. By Woodbury's identity a turn is `reach · Eᵀ force`. Returns the forces and what the users
    hear of them, both real, `[batch, groups · users · 2, users + 1]`.
    """
    gram = ((response * reach[:, None]) @ response.mT).double()
    coast_heard = (response @ coast[..., None]).double()
    price = fit.inverse * fit.load[:, :, None] * (2 * row.phase_damping * fit.scale)[:, None, None, None]
    priced = _stacked(price @ _unstacked(torch.cat([gram, coast_heard], -1), price.shape[1]))
    force = solve(identity(gram) + priced[..., :-1], torch.cat([2 * _stacked(slope), -priced[..., -1:]], -1))
    return force, gram @ force + pad(coast_heard, (slope.shape[-1], 0))


def advance(problem: Problem, guess: Guess, fit: Fit, row: Row, free: Tensor) -> tuple[Guess, Tensor]:
    """The next guess, and the gain in the smallest log margin that the step predicts.

    Only the elements where `free` `[batch, elements]` is 1 turn.
    """
    margins, beam_step = fit.margins, row.beam_step[:, None, None]
    moves, moves_heard, beam_coupling = beam_moves(fit)
    beam_coast, coast_heard = beam_momentum(guess, fit, row)
    coast_power = (fit.mix.conj() * coast_heard).real.sum((1, 2))
    by_coast = 2 * ((margins.slope.conj() * coast_heard).real.sum(1) - margins.noise_share * coast_power[:, None])

    slope = torch.diag_embed(margins.slope) - (fit.load * fit.scale[:, None, None])[..., None] * moves_heard
    response, reach = phase_model(problem, guess, fit, row, slope)
    reach, phase_coast = reach * free, row.phase_momentum.to(free.dtype)[:, None] * guess.turn
    forces, forces_heard = phase_moves(fit, row, slope, response, reach, phase_coast)
    by_turn = 2 * _stacked(slope).mT @ forces_heard

    coupling = beam_step * beam_coupling + by_turn[..., :-1]
    shares = balance_users(margins.value + by_turn[..., -1] + by_coast, coupling, guess.shares, row.rho)
    gain = (shares * (margins.value + times(coupling, shares) / 2)).sum(-1) - margins.value.amin(-1)

    chosen = pad(shares, (0, 1), value=1.0)
    turn = phase_coast + reach * (times(forces, chosen).to(free.dtype)[:, None] @ response)[:, 0]
    turn_heard = _unstacked(times(forces_heard, chosen), fit.mix.shape[1])
    move = beam_coast + beam_step * times(moves, shares[:, None])
    drift = move + fit.load * (move @ fit.gram.mT)
    mix = fit.mix + move - times(fit.inverse, fit.load * turn_heard)
    mix, heard, unit = unit_power(fit.gram, mix)
    reflection = rotate(guess.reflection, turn)
    return Guess(reflection, mix, heard + unit * turn_heard, shares, guess.noise, turn, unit * drift), gain


def steer_power(problem: Problem, guess: Guess, fit: Fit, qos: bool) -> tuple[Guess, Fit, Tensor]:
    """Set the working power: the budget, or a bounded Newton step toward the power that just meets the targets.

    It is held back where interference alone limits the users. Also returns the log margin that is left to correct.
    """
    level = (guess.shares * fit.margins.value).sum(-1)
    sensitivity = (guess.shares * fit.margins.noise_share).sum(-1)
    least = guess.noise * LEAST_NOISE_SHARE / sensitivity
    if qos:
        wanted, least = guess.noise * (1.5 * (level / (1.5 * sensitivity)).tanh()).exp(), least.clamp_min(LEAST_NOISE)
        noise, left = torch.maximum(wanted, least), level.abs() * (wanted > least)
    else:
        noise, left = least.clamp_min(1 / BUDGET), torch.zeros_like(level)
    return guess._replace(noise=noise), fit._replace(margins=log_margins(fit.heard, problem, noise)), left


def first_guess(problem: Problem, start: Start, qos: bool) -> Guess:
    """From the start's precoder where it has one, and from regularised zero forcing elsewhere."""
    channel = problem.effective(start.reflection)
    gram, users = channel @ channel.mH, channel.shape[1]
    noise = torch.full_like(problem.target[:, 0], 1 / BUDGET)
    heard = (problem.own * (problem.target.sqrt() * start.user_phases)[..., None]).to(gram.dtype)
    ridge = users * noise + 1e-5 * diagonal(gram).amin(-1)
    if start.precoder is not None:
        power = total_power(start.precoder)
        heard = keep(power > 0, channel @ start.precoder, heard)
        ridge = keep(power > 0, 1e-10 * diagonal(gram).mean(-1) + TINY, ridge)
        noise = 1 / keep(power > 0, power, BUDGET) if qos else noise
    mix, heard, _ = unit_power(gram, solve(gram + ridge[:, None, None] * identity(gram), heard).mT)
    shares = torch.full_like(problem.target, 1 / users) if start.shares is None else start.shares
    return Guess(start.reflection, mix, heard, shares, noise, torch.zeros_like(start.reflection.real), 0 * mix)


def rotate(reflection: Tensor, turn: Tensor) -> Tensor:
    """Turn each element by `2 atan(turn / 2)`: about `turn`, never past half a circle, and with no trigonometry."""
    half = torch.complex(torch.ones_like(turn), turn / 2)
    return reflection * half * half / squared(half)
