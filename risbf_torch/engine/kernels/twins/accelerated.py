"""The unrolled layers and the joint solvers' loop in one kernel: the twin of `loops.accelerated`."""

import math
from typing import Any, NamedTuple

from risbf_torch.engine.kernels.simd import (
    Array,
    Sizes,
    Stop,
    helper,
    interrupted,
    kernel,
    lanes,
    planes,
    repeated,
    sqrt,
    squared,
    variable,
)
from risbf_torch.engine.kernels.twins.balance import pool_floor, set_pools
from risbf_torch.engine.kernels.twins.beams import Beams, fit_beams
from risbf_torch.engine.kernels.twins.dense import copy, load, scale_rows, weighted_sum
from risbf_torch.engine.kernels.twins.links import effective, load_links, load_users
from risbf_torch.engine.kernels.twins.power import PowerControl
from risbf_torch.engine.kernels.twins.prices import Limits, load_limits, load_prices, reprice
from risbf_torch.engine.kernels.twins.sharing import Carrier, Surroundings
from risbf_torch.engine.kernels.twins.step import (
    Iterate,
    advance,
    first_beams,
    objective,
    predicted_gain,
    remember_beams,
    resume_beams,
    score,
    steer,
    write_slopes,
)
from risbf_torch.engine.kernels.twins.surface import TurnModel
from risbf_torch.engine.kernels.twins.view import rows_of, set_channel, set_precoder, set_reflection
from risbf_torch.engine.problem import Problem
from risbf_torch.engine.settings import (
    BACKTRACKING,
    DUAL_TOLERANCE_FACTOR,
    JOINT_CONTROL,
    SHORTEST_STEP,
    SLACK,
    SLACK_STEPS,
    SWING,
)
from risbf_torch.engine.steps.row import Row

GROWTH, SHRINKAGE, _, LONGEST = JOINT_CONTROL


class Arrays(NamedTuple):
    """A `Point`. A part that it lacks is empty."""

    reflection: Array
    precoder: Array
    multipliers: Array
    prices: Array
    combiners: Array  # [batch, streams, user_antennas]


class Call(NamedTuple):
    problem: Problem
    base_weight: Array  # empty unless the surface is shared
    limits: Limits
    harmonics: Array  # empty for an ideal surface
    bend: float  # of those
    start: Arrays
    user_phases: Array
    before: Array  # what the users received of the start on an earlier channel, if anything
    memory: Any  # a `Memory`, which is empty unless this carries a run on
    free: Array
    schedule: Array  # the joint loop has one row
    goal: int
    max_steps: int
    tolerance: float  # above 0 for the joint loop
    headroom: float  # by which the least power aims inside its limits
    rounding: float
    end: Arrays  # the outputs, from here on
    steps: Array
    done: Array
    curve: Array
    score: Array
    residual: Array
    end_memory: Any  # empty unless it is wanted
    slopes: Any  # the same


class Search:
    """The joint loop's state, which stands still in the layers, and the step's values."""

    def __init__(self) -> None:
        self.length = variable()
        self.streak = variable()
        self.residual = variable()
        self.rise = variable()  # of the Lagrangian, in the last step
        self.dual_residual = variable()
        self.row = Row(*(variable() for _ in Row._fields))


class Work:
    def __init__(self, sizes: Sizes) -> None:
        self.around = repeated(Surroundings(sizes), sizes.band)
        self.carriers = repeated(Carrier(sizes), sizes.band)
        self.iterates = repeated(Iterate(sizes), 2)  # the present one and the trial, by turns
        self.turn = TurnModel(sizes)
        self.search = Search()
        self.control = PowerControl(sizes)
        self.precoder = planes(sizes.groups, sizes.antennas, dtype=complex)


@helper
def _set_row(search: Search, values: Array, bend: float, guarded: bool) -> None:
    row: Any = search.row  # variables can be set, though a named tuple's fields cannot
    momentum = search.streak / (search.streak + 3)
    row.phase_step = values[0] * squared(search.length) / bend
    row.phase_momentum = momentum if guarded else values[1]
    row.phase_floor = values[2]
    row.phase_damping = values[3] / search.length
    row.beam_step = values[4] * search.length
    row.beam_momentum = momentum if guarded else values[5]
    row.beam_stiffness = values[6]
    row.rho = values[7]
    row.share_floor = values[8]
    row.price_step = values[9]
    row.combiner_step = values[10]
    row.smoothing = values[11]


@helper
def _accepts(
    call: Call, search: Search, now: list[Beams], trial: list[Beams], carriers: list[Carrier], step: int
) -> bool:
    """The joint loop's safeguard."""
    gain, unmet, rise, lift = 0.0, 0.0, 0.0, 0.0
    for s in range(len(carriers)):
        carrier = carriers[s]
        multipliers = trial[s].multipliers
        before = now[s].margins.value
        after = trial[s].margins.value
        gain = gain + carrier.weight * predicted_gain(carrier, now[s], multipliers)
        unmet = unmet + carrier.weight * carrier.unmet
        rise += carrier.weight * (weighted_sum(multipliers, after) - weighted_sum(multipliers, before))
        lift += carrier.weight * (pool_floor(after, carrier.pools) - pool_floor(before, carrier.pools))
    search.residual = abs(gain) / squared(search.length) + unmet + search.dual_residual / DUAL_TOLERANCE_FACTOR
    search.rise = rise
    age = step / SLACK_STEPS
    if rise >= -call.rounding and lift > -SLACK / (1 + age * age * age) and search.residual > call.tolerance:
        return True
    for s in range(len(carriers) if search.residual < math.inf else 0):
        for at in lanes(now[s].multipliers):
            now[s].multipliers[at] = trial[s].multipliers[at]
    return False


@helper
def _steer_length(search: Search, accepted: bool, dual_residual: float) -> None:
    """The joint loop's next length and momentum."""
    if accepted and (dual_residual <= SWING * search.dual_residual or squared(dual_residual) <= search.rise):
        search.length = min(GROWTH * search.length, LONGEST)
        search.streak = search.streak + 1 if search.rise > 0 else 0.0
    else:
        search.length *= SHRINKAGE if accepted or search.streak > 0 else BACKTRACKING
        search.streak = 0.0
    search.dual_residual, search.residual = dual_residual, max(search.residual, dual_residual / DUAL_TOLERANCE_FACTOR)


@helper
def _reprice(call: Call, search: Search, now: list[Beams], carriers: list[Carrier]) -> float:
    """Move each channel's prices, and fit its beams to them. Returns the band's dual residual."""
    dual_residual, dual_tolerance = 0.0, DUAL_TOLERANCE_FACTOR * call.tolerance if call.tolerance > 0 else math.inf
    for s in range(len(carriers) if len(now[0].prices) else 0):
        carrier = carriers[s]
        own = reprice(carrier.pricing, now[s], call.goal, call.headroom, search.row.price_step, dual_tolerance)
        dual_residual = max(own, dual_residual) if carrier.weight > 0 else dual_residual
        set_channel(now[s])
        fit_beams(now[s], carrier.users, carrier.pools, search.row, carrier.model.given, False)
    return dual_residual


@helper
def _resumes(call: Call) -> bool:
    return len(call.memory.inverse_power) > 0


@helper
def _begin(call: Call, work: Work, now: Iterate, first: int) -> None:
    search, start = work.search, call.start
    search.length, search.streak, search.residual = 1.0, 0.0, math.inf
    _set_row(search, call.schedule[first, 0], call.bend, call.tolerance > 0)
    search.dual_residual = len(now.beams[0].prices)
    load(now.setting, start.reflection[first : first + 1])
    set_reflection(now.reflection, now.setting, call.harmonics)
    scale_rows(work.turn.change, now.reflection, 1.0)  # in the links' precision
    copy(work.turn.free, call.free[first : first + 1])
    for k in range(call.free.shape[1], work.turn.free.shape[1]):
        work.turn.free[0, k], work.turn.of_combiners[0, k] = 1.0, 1.0
    if _resumes(call):
        copy(now.last_turn, call.memory.last_turn[first : first + 1])
    for s in range(len(work.carriers)):
        b = first + s
        carrier = work.carriers[s]
        links = work.around[s].links
        carrier.base_weight = call.base_weight[b] if len(call.base_weight) else 1.0
        load_users(carrier.users, call.problem, b)
        beams = now.beams[s]
        copy(beams.combiners, start.combiners[b])
        if len(beams.prices):
            load_limits(carrier.pricing, call.limits, b)
            load_prices(beams.prices, start.prices[b])
        if _resumes(call):
            resume_beams(beams, call.memory, b)
            for u in range(len(beams.multipliers)):
                beams.multipliers[u] = start.multipliers[b, u]
            set_pools(carrier.pools, carrier.users, beams.margins, call.goal)  # `steer` sets what the margins decide
        else:
            copy(work.precoder, start.precoder[b].T)
            effective(rows_of(beams), links, work.turn.change)
            first_beams(
                beams, carrier, work.precoder, start.multipliers[b], call.user_phases[b], call.before[b], call.goal
            )


@helper
def _end(call: Call, work: Work, now: Iterate, first: int, steps: int) -> None:
    end = call.end
    precoder = work.precoder
    for s in range(len(work.carriers)):
        carrier = work.carriers[s]
        carrier.objective = objective(now.beams[s], carrier, work.control, call.goal, call.tolerance > 0)
    found = score(work.carriers, call.goal)
    for s in range(len(work.carriers)):
        b = first + s
        beams = now.beams[s]
        set_precoder(precoder, beams)
        scale_rows(precoder, precoder, 1 / sqrt(beams.inverse_power))
        copy(end.precoder[b].T, precoder)
        for u in range(len(beams.multipliers)):
            end.multipliers[b, u] = beams.multipliers[u]
        copy(end.reflection[b : b + 1], now.setting[:, : end.reflection.shape[1]])
        copy(end.prices[b : b + 1], beams.prices)
        copy(end.combiners[b], beams.combiners)
        call.steps[b], call.done[b] = steps, work.search.residual <= call.tolerance
        call.score[b], call.residual[b] = found, work.search.residual
        if len(call.end_memory.inverse_power):
            remember_beams(call.end_memory, beams, b)
            copy(call.end_memory.last_turn[b : b + 1], now.last_turn)
        if len(call.slopes.by_power):
            write_slopes(call.slopes, beams, work.carriers[s], call.goal, b)


@kernel(Work)
def accelerated_kernel(call: Call, work: Work, band: int, stop: Stop) -> None:
    for s in range(len(work.carriers)):
        load_links(work.around[s].links, call.problem, band * len(work.carriers) + s)
    take_steps(call, work, band, stop)


@helper
def take_steps(call: Call, work: Work, band: int, stop: Stop) -> None:
    """Solve a band whose links are loaded.

    The first iterate is a trial that is always accepted. So each large helper is called in one place, which halves a
    GPU's code for it.
    """
    carriers = work.carriers
    search = work.search
    guarded = call.tolerance > 0
    first = band * len(carriers)
    trial, now = work.iterates[0], work.iterates[1]
    _begin(call, work, trial, first)
    step = 0
    while True:
        is_resumed = step == 0 and _resumes(call)
        for s in range(len(carriers)):
            carrier = carriers[s]
            fit_beams(trial.beams[s], carrier.users, carrier.pools, search.row, carrier.model.given, is_resumed)
        accepted = step == 0 or not guarded or _accepts(call, search, now.beams, trial.beams, carriers, step - 1)
        if accepted:
            now, trial = trial, now
        if step > 0:
            dual_residual = _reprice(call, search, now.beams, carriers)
            if guarded:
                _steer_length(search, accepted, dual_residual)
        is_done = search.residual <= call.tolerance or search.length < SHORTEST_STEP
        is_last = is_done or step == call.max_steps or interrupted(stop)
        for s in range(len(carriers) if call.curve.shape[1] else 0):
            call.curve[first + s, step] = objective(now.beams[s], carriers[s], work.control, call.goal, True)
        if is_last:
            break
        steer(now.beams, carriers, call.goal)
        _set_row(search, call.schedule[first, 0 if guarded else step], call.bend, guarded)
        advance(trial, now, work.around, carriers, work.turn, call.harmonics, search.row)
        step += 1
    _end(call, work, now, first, step)
