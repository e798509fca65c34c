"""The unrolled layers and the joint solvers' loop in one kernel: the twin of `steps.accelerated` and its loops."""

import math
from typing import NamedTuple

from risbf_torch.engine.kernels.cpu.balance import Balance, balance_users, log_margins
from risbf_torch.engine.kernels.cpu.beams import (
    BeamModel,
    Beams,
    beam_coupling,
    beam_momentum,
    fit_beams,
    move_beams,
    set_gram,
    unit_power,
)
from risbf_torch.engine.kernels.cpu.dense import copy, inner, invert, multiply, smallest, weighted_sum
from risbf_torch.engine.kernels.cpu.links import Links, Users, add_reflected, effective, load_links, load_users
from risbf_torch.engine.kernels.cpu.power import PowerControl, group_powers, set_gain
from risbf_torch.engine.kernels.cpu.simd import Array, Sizes, clear, conj, helper, kernel, lanes, planes, product, sqrt
from risbf_torch.engine.kernels.cpu.surface import TurnModel, turn_model, turn_response, turn_surface
from risbf_torch.engine.problem import BUDGET, Goal, Point, Problem
from risbf_torch.engine.settings import SHORTEST_STEP, SLACK, SLACK_STEPS, TINY
from risbf_torch.engine.steps.accelerated import LEAST_NOISE, LEAST_NOISE_SHARE, UNSERVED
from risbf_torch.engine.steps.row import Row

_POWER = int(Goal.POWER)


class Call(NamedTuple):
    problem: Problem
    start: Point
    free: Array
    schedule: Array  # the joint loop has one row
    goal: int
    max_steps: int
    tolerance: float  # above 0 for the joint loop
    rounding: float
    end: Point  # the outputs, from here on
    steps: Array
    curve: Array
    score: Array
    residual: Array


class Iterate:
    def __init__(self, sizes: Sizes) -> None:
        self.reflection = planes(1, sizes.elements, dtype=sizes.dtype)
        self.last_turn = planes(1, sizes.elements, dtype=sizes.dtype.to_real())
        self.beams = Beams(sizes)


class Search:
    """The user-sized state of a loop."""

    def __init__(self, sizes: Sizes) -> None:
        self.users, self.model, self.program, self.control = (
            Users(sizes),
            BeamModel(sizes),
            Balance(sizes),
            PowerControl(sizes),
        )
        self.row = Row(*[0.0] * len(Row._fields))
        self.precoder = planes(sizes.groups, sizes.antennas, dtype=complex)
        self.length, self.streak, self.residual = 0.0, 0.0, 0.0


class Work:
    def __init__(self, sizes: Sizes) -> None:
        self.links, self.turn, self.search = Links(sizes), TurnModel(sizes), Search(sizes)
        self.now, self.trial = Iterate(sizes), Iterate(sizes)


@helper
def _set_row(search: Search, values: Array, guarded: bool) -> None:
    row, momentum = search.row, search.streak / (search.streak + 3)
    row.phase_step, row.phase_momentum, row.phase_floor = values[0] * search.length**2, values[1], values[2]
    row.phase_damping, row.beam_step, row.beam_momentum = values[3], values[4] * search.length, values[5]
    row.beam_stiffness, row.rho, row.share_floor = values[6], values[7], values[8]
    if guarded:
        row.phase_momentum, row.beam_momentum = momentum, momentum


@helper
def _first_beams(beams: Beams, search: Search, shares: Array, user_phases: Array, goal: int) -> None:
    """From `search.precoder`, unless that is zero."""
    users, wanted, ridge = search.users, search.model.given, beams.inverse_load[0]
    set_gram(beams)
    power, weakest = inner(search.precoder.parts, search.precoder.parts), math.inf
    beams.noise = 1 / power if power > 0 and goal == _POWER else 1 / BUDGET
    for u in range(len(ridge)):
        weakest = min(weakest, beams.strength[u]) if users.present[u] else weakest
    level = users.count / BUDGET + 1e-5 * weakest
    if power > 0:
        level = 1e-10 * weighted_sum(users.present, beams.strength) / users.count + TINY
    for u in range(len(ridge)):
        ridge[u] = level + 1e-15 * beams.strength[u]
        beams.shares[u] = shares[u] if len(shares) else users.present[u] / users.count
        if power > 0:
            for g in range(len(wanted)):
                for n in range(beams.channel.shape[1]):
                    wanted[g, u] += beams.channel[u, n] * search.precoder[g, n]
        elif users.present[u]:
            wanted[users.group[u], u] = sqrt(users.target[u]) * (user_phases[u] if len(user_phases) else 1)
    invert(beams.inverse[0], beams.root[0], beams.gram, ridge)
    root = beams.root[0, :, beams.root.shape[2] - len(ridge) :]
    for g in range(len(wanted)):
        for u in range(len(ridge)):
            search.model.found[g, u] = 0.0
            for v in range(u + 1):
                search.model.found[g, u] += conj(root[u, v]) * wanted[g, v]
    multiply(beams.mix, search.model.found, root)
    unit_power(beams, beams.gram)
    fit_beams(beams, users, search.row, wanted)
    log_margins(beams.margins, users, beams.heard, beams.noise)


@helper
def _steer_power(beams: Beams, users: Users, goal: int) -> float:
    level, sensitivity = (
        weighted_sum(beams.shares, beams.margins.value),
        weighted_sum(beams.shares, beams.margins.noise_share),
    )
    wanted, least = 1 / BUDGET, beams.noise * LEAST_NOISE_SHARE / sensitivity
    if goal == _POWER:
        wanted, least = beams.noise * math.exp(1.5 * math.tanh(level / (1.5 * sensitivity))), max(least, LEAST_NOISE)
    noise = max(wanted, least)
    if noise != beams.noise:
        beams.noise = noise
        log_margins(beams.margins, users, beams.heard, noise)
    return abs(level) if goal == _POWER and wanted > least else 0.0


@helper
def _predicted_gain(program: Balance, shares: Array, values: Array) -> float:
    gain = -smallest(values)
    for u in range(len(shares)):
        gain += shares[u] * (values[u] + weighted_sum(shares, program.coupling[u]) / 2)
    return gain


@helper
def _accepts(
    search: Search, now: Beams, trial: Beams, unmet: float, index: int, tolerance: float, rounding: float
) -> bool:
    """The joint loop's safeguard."""
    before, after, slack = now.margins.value, trial.margins.value, SLACK / (1 + (index / SLACK_STEPS) ** 3)
    search.residual = abs(_predicted_gain(search.program, trial.shares, before)) / search.length**2 + unmet
    rises = weighted_sum(trial.shares, after) >= weighted_sum(trial.shares, before) - rounding
    if rises and smallest(after) > smallest(before) - slack and search.residual > tolerance:
        search.length, search.streak = min(1.1 * search.length, 1.0), search.streak + 1
        return True
    search.length, search.streak = search.length * (0.9 if search.streak > 0 else 0.5), 0.0
    if search.residual < math.inf:
        for at in lanes(now.shares):
            now.shares[at] = trial.shares[at]
    return False


@helper
def _assess(search: Search, beams: Beams, goal: int) -> tuple[float, float]:
    least, margins = math.inf, beams.margins
    if goal != _POWER:
        for u in range(len(margins.value)):
            margin = margins.signal[u] / ((margins.rest[u] - beams.noise + 1 / BUDGET) * search.users.target[u])
            least = margin if search.users.present[u] and not margin >= least else least
        return least, math.log(least)
    set_gain(search.control, beams.heard)
    if not group_powers(search.control, search.users):
        return math.inf, smallest(margins.value) - UNSERVED
    power = 0.0
    for g in range(len(beams.mix)):
        power += search.control.powers[g] * inner(beams.mix[g : g + 1].parts, beams.heard[g : g + 1].parts)
    return power, -math.log(power)


@kernel
def accelerated_kernel(call: Call, work: Work, first: int, last: int) -> None:
    links, turn, search, start, guarded = work.links, work.turn, work.search, call.start, call.tolerance > 0
    users, model, program, row = search.users, search.model, search.program, search.row
    for b in range(first, last):
        clear(work)
        now, trial, step = work.now, work.trial, 0
        search.length, search.streak, search.residual = 1.0, 0.0, math.inf
        load_users(users, call.problem, b)
        load_links(links, call.problem, b)
        copy(now.reflection, start.reflection[b : b + 1])
        copy(turn.free, call.free[b : b + 1])
        copy(search.precoder, start.precoder[b].T)
        effective(now.beams.channel, links, now.reflection)
        _set_row(search, call.schedule[b, 0], guarded)
        _first_beams(now.beams, search, start.shares[b], start.user_phases[b], call.goal)
        while True:
            if call.curve.shape[1]:
                call.curve[b, step] = _assess(search, now.beams, call.goal)[0]
            if step == call.max_steps or search.residual <= call.tolerance or search.length < SHORTEST_STEP:
                break
            before, after = now.beams, trial.beams
            unmet = _steer_power(before, users, call.goal)
            _set_row(search, call.schedule[b, 0 if guarded else step], guarded)
            beam_coupling(program, model, before, row)
            beam_momentum(program, model, before, row)
            product(links.beams, before.mix, before.channel.H.T)
            for g in range(len(model.slope)):
                for at in lanes(model.slope):
                    turn.slope[g, at] = conj(model.slope[g, at])
            turn_response(turn, links, now.reflection, now.last_turn, row)
            turn_model(program, turn, before, model, row)
            balance_users(after.shares, program, before.shares, row.rho, users)
            turn_surface(trial.reflection, trial.last_turn, now.reflection, turn, after.shares, model.turn_heard)
            move_beams(after, before, model, row)
            add_reflected(after.channel, before.channel, links, turn.change)
            set_gram(after)
            fit_beams(after, users, row, model.given)
            log_margins(after.margins, users, after.heard, after.noise)
            if not guarded or _accepts(search, before, after, unmet, step, call.tolerance, call.rounding):
                now, trial = trial, now
            step += 1
        product(search.precoder, now.beams.mix, now.beams.channel.H.T)
        for g in range(len(search.precoder)):
            for n in range(search.precoder.shape[1]):
                call.end.precoder[b, n, g] = search.precoder[g, n] * (1 / sqrt(now.beams.noise))
        copy(call.end.reflection[b : b + 1], now.reflection)
        for u in range(len(now.beams.shares)):
            call.end.shares[b, u] = now.beams.shares[u]
        call.steps[b], call.score[b], call.residual[b] = step, _assess(search, now.beams, call.goal)[1], search.residual
