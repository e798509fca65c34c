"""The unrolled layers and the joint solvers' loop: the twins of `loops.accelerated`, in one kernel."""

import numpy as np

from risbf_torch.engine.kernels.cpu.balance import smallest, weighted_sum
from risbf_torch.engine.kernels.cpu.jit import helper, kernel
from risbf_torch.engine.kernels.cpu.links import Links, beams_from_mix, from_planes, load_links, to_planes
from risbf_torch.engine.kernels.cpu.power import group_powers
from risbf_torch.engine.kernels.cpu.simd import planes
from risbf_torch.engine.kernels.cpu.small import copy_into
from risbf_torch.engine.kernels.cpu.step import advance, fit_beams, steer_power
from risbf_torch.engine.settings import ROUNDING, SHORTEST_STEP, SLACK, SLACK_STEPS
from risbf_torch.engine.steps.accelerated import Fit, Guess, Row


@helper
def _objective(links: Links, fit: Fit, qos: bool) -> float:
    if not qos:
        return np.exp(smallest(fit.margins.value))
    (powers, serves), power = group_powers(fit.heard, links.group, links.target), 0.0
    for g in range(len(powers)):
        for u in range(fit.mix.shape[1]):
            power += powers[g] * (fit.mix[g, u].conjugate() * fit.heard[g, u]).real
    return power if serves else np.inf


@helper
def _row(values: np.ndarray, guarded: bool, length: float, streak: float) -> Row:
    momentum = streak / (streak + 3)
    return Row(
        values[0] * length**2,
        momentum if guarded else values[1],
        values[2],
        values[3],
        values[4] * length,
        momentum if guarded else values[5],
        values[6],
        values[7],
        values[8],
    )


@kernel
def accelerated_kernel(
    inputs: tuple[np.ndarray, ...],
    outputs: tuple[np.ndarray, ...],
    qos: bool,
    guarded: bool,
    max_steps: int,
    tolerance: float,
) -> None:
    """With `guarded` this is the joint loop, on the schedule's one row."""
    start, mix, heard, first_shares, noise, movable, schedule = inputs[5:]
    reflection, beams, shares, residual, steps, curve = outputs
    for b in range(len(start)):
        links, free, first = load_links(inputs, b), to_planes(movable[b : b + 1]), to_planes(start[b : b + 1])
        turn = planes(2, links.elements, first)
        guess = Guess(first, mix[b], heard[b], first_shares[b], noise[b], turn, np.zeros_like(mix[b]))
        length, streak, left, step = 1.0, 0.0, np.inf, 0
        fit = fit_beams(links, guess, _row(schedule[b, 0], guarded, length, streak))
        while True:
            if curve.shape[1]:
                curve[b, step, 0] = _objective(links, fit, qos)
            if step == max_steps or left <= tolerance or length < SHORTEST_STEP:
                break
            guess, fit, unmet = steer_power(links, guess, fit, qos)
            row = _row(schedule[b, min(step, schedule.shape[1] - 1)], guarded, length, streak)
            trial, gain = advance(links, guess, fit, row, free)
            trial_fit, step, accept = fit_beams(links, trial, row), step + 1, True
            if guarded:
                before, after = fit.margins.value, trial_fit.margins.value
                level = weighted_sum(trial.shares, before)
                left = abs(gain) / length**2 + unmet
                slack = SLACK / (1 + ((step - 1) / SLACK_STEPS) ** 3)
                accept = (
                    weighted_sum(trial.shares, after) >= level - ROUNDING and smallest(after) > smallest(before) - slack
                )
                accept = accept and left > tolerance
                length = min(1.1 * length, 1.0) if accept else length * (0.9 if streak > 0 else 0.5)
                streak = streak + 1 if accept else 0.0
            if accept:
                guess, fit = trial, trial_fit
            elif np.isfinite(left):
                guess = Guess(*guess[:3], trial.shares, *guess[4:])
        from_planes(reflection[b], guess.reflection)
        copy_into(beams[b], beams_from_mix(fit.channel, fit.mix * (1 / np.sqrt(guess.noise))))
        copy_into(shares[b], guess.shares)
        residual[b], steps[b] = left, step
