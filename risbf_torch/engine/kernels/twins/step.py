"""The twin of `steps.accelerated`. A list has an entry for each channel of a band."""

import math
from typing import Any

from risbf_torch.engine.kernels.simd import (
    Array,
    Sizes,
    dot_rows,
    exp,
    helper,
    lanes,
    log,
    planes,
    product,
    repeated,
    sqrt,
    tanh,
    zero,
)
from risbf_torch.engine.kernels.twins.balance import (
    LOG_2,
    MARGIN,
    POWER,
    RATE,
    balance_users,
    differentiate,
    fill_pools,
    log_margins,
    pool_floor,
    set_pools,
    sum_rate,
)
from risbf_torch.engine.kernels.twins.beams import (
    Beams,
    beam_coupling,
    beam_momentum,
    keep_channel,
    move_beams,
    set_slope,
    unit_power,
)
from risbf_torch.engine.kernels.twins.dense import (
    conjugate,
    copy,
    inner,
    invert,
    load,
    scale_rows,
    smallest,
    weighted_sum,
)
from risbf_torch.engine.kernels.twins.lean_surface import lean_turn, lean_turn_model
from risbf_torch.engine.kernels.twins.links import add_reflected
from risbf_torch.engine.kernels.twins.power import PowerControl, group_powers, set_gain
from risbf_torch.engine.kernels.twins.prices import fullest, set_powers
from risbf_torch.engine.kernels.twins.sharing import Carrier, Surroundings, balance_band
from risbf_torch.engine.kernels.twins.surface import TurnModel, blend, blended_turn, couple, rotate, turn_model
from risbf_torch.engine.kernels.twins.view import (
    link_combiners,
    rows_of,
    set_channel,
    set_reflection,
    set_tangent,
    turn_combiners,
)
from risbf_torch.engine.problem import BUDGET
from risbf_torch.engine.settings import TINY, UNSERVED
from risbf_torch.engine.steps.accelerated import FIRST_SNR, LEAST_INVERSE_POWER, LEAST_NOISE_SHARE
from risbf_torch.engine.steps.row import Row


class Iterate:
    def __init__(self, sizes: Sizes) -> None:
        self.setting = planes(1, sizes.elements, dtype=sizes.dtype)
        self.reflection = planes(1, sizes.elements, dtype=complex)
        self.last_turn = planes(1, sizes.elements, dtype=sizes.dtype.to_real())
        self.beams = repeated(Beams(sizes), sizes.band)


@helper
def first_beams(
    beams: Beams, carrier: Carrier, precoder: Array, multipliers: Array, user_phases: Array, before: Array, goal: int
) -> None:
    """On their rows, from `precoder` unless that is zero. The next three may be empty. `fit_beams` must follow."""
    users = carrier.users
    wanted = carrier.model.given
    whitened = carrier.model.found
    ridge = beams.inverse_load[0]
    set_channel(beams)
    for line in range(len(beams.prices)):
        for g in range(len(precoder)):
            for at in lanes(precoder):
                precoder[g, at] *= sqrt(beams.prices[line, at])
    power = inner(precoder.parts, precoder.parts)
    weakest = math.inf
    beams.inverse_power = 1 / power if power > 0 and goal == POWER else 1 / BUDGET
    for u in range(len(ridge)):
        weakest = min(weakest, beams.strength[u]) if users.present[u] else weakest
    if goal != POWER:
        beams.inverse_power = max(beams.inverse_power, weakest / FIRST_SNR)
    regularisation = users.count / BUDGET + 1e-5 * weakest
    if power > 0:
        regularisation = 1e-10 * weighted_sum(users.present, beams.strength) / users.count + TINY
    for u in range(len(ridge)):
        ridge[u] = regularisation + 1e-15 * beams.strength[u]
        beams.multipliers[u] = multipliers[u] if len(multipliers) else users.present[u]
        if users.present[u]:
            wanted[users.group[u], u] = sqrt(users.target[u]) * (user_phases[u] if len(user_phases) else 1)
    if power > 0:
        dot_rows(wanted, precoder, beams.channel)
    metric = beams.metric
    invert(metric.inverse[0], metric.root[0], beams.gram, ridge)
    root = metric.root[0, :, metric.root.shape[2] - len(ridge) :]
    conjugate(wanted)
    dot_rows(whitened, wanted, root)
    conjugate(whitened)
    product(beams.mix, whitened, root)
    scale = unit_power(beams, beams.gram)
    for u in range(len(before)):
        for g in range(len(wanted)):
            if users.group[u] != g:
                beams.received[g, u] = before[u, g] * scale
    differentiate(beams.margins, users, beams.received, beams.inverse_power)
    set_pools(carrier.pools, users, beams.margins, goal)
    fill_pools(beams.multipliers, carrier.pools)


@helper
def resume_beams(beams: Beams, memory: Any, b: int) -> None:
    """Take instance b from a `Memory`. `fit_beams` must follow."""
    load(rows_of(beams), memory.rows[b])
    copy(beams.mix, memory.mix[b])
    for g in range(len(beams.mix)):
        for at in lanes(beams.multipliers):
            beams.inverse_load[g, at] = zero(beams.multipliers) + 1  # the padding is divided by
    copy(beams.inverse_load, memory.inverse_load[b])
    copy(beams.last_move, memory.last_move[b])
    beams.sensitivity, beams.inverse_power = memory.sensitivity[b], memory.inverse_power[b]
    set_channel(beams)


@helper
def remember_beams(memory: Any, beams: Beams, b: int) -> None:
    """Write instance b of a `Memory`."""
    copy(memory.rows[b], rows_of(beams))
    copy(memory.mix[b], beams.mix)
    copy(memory.inverse_load[b], beams.inverse_load)
    copy(memory.last_move[b], beams.last_move)
    memory.sensitivity[b], memory.inverse_power[b] = beams.sensitivity, beams.inverse_power
    for u in range(len(beams.multipliers)):
        memory.signal[b, u] = beams.margins.signal[u]
        memory.interference_plus_noise[b, u] = beams.margins.interference_plus_noise[u]


@helper
def steer(beams: list[Beams], carriers: list[Carrier], goal: int) -> None:
    weights = TINY
    for s in range(len(carriers)):
        now = beams[s]
        carrier = carriers[s]
        margins = beams[s].margins
        level = weighted_sum(now.multipliers, margins.value)
        sensitivity = weighted_sum(now.multipliers, margins.noise_share)
        wanted = 1 / BUDGET
        least = now.inverse_power * LEAST_NOISE_SHARE / sensitivity
        if goal == POWER:
            wanted = now.inverse_power * exp(1.5 * tanh(level / (1.5 * sensitivity)))
            least = max(least, LEAST_INVERSE_POWER)
        inverse_power, carrier.unmet = max(wanted, least), abs(level) if goal == POWER and wanted > least else 0.0
        if inverse_power != now.inverse_power:
            now.inverse_power = inverse_power
            log_margins(margins, carrier.users, now.received, inverse_power)
        if goal == RATE:
            set_pools(carrier.pools, carrier.users, margins, goal)
            fill_pools(now.multipliers, carrier.pools)
        gain = (
            1 / (inverse_power * weighted_sum(now.multipliers, margins.noise_share))
            if goal == POWER
            else carrier.pools.gain
        )
        carrier.weight = carrier.base_weight * gain
        weights += carrier.weight
    for s in range(len(carriers)):
        carriers[s].weight = carriers[s].weight / weights if len(carriers) > 1 else 1.0


@helper
def advance(
    trial: Iterate,
    now: Iterate,
    around: list[Surroundings],
    carriers: list[Carrier],
    turn: TurnModel,
    curve: Array,
    row: Row,
) -> None:
    """All but the closing `fit_beams`. `curve` holds any coefficients of the surface's `Harmonics`."""
    before, after = now.beams, trial.beams
    is_lean = before[0].metric.is_lean
    turns = len(carriers) > 1 or not around[0].links.is_dark
    for s in range(len(carriers)):
        beam_coupling(carriers[s].program, carriers[s].model, before[s], carriers[s].users, row)
        beam_momentum(carriers[s].program, carriers[s].model, before[s], carriers[s].users, row)
    if len(before[0].combiners):
        link_combiners(around[0].links, before[0], turn.precoder, turn.by_row)
    if turns:
        set_tangent(turn.tangent, now.setting, curve, row.smoothing)
        if is_lean:
            lean_turn_model(turn, around[0], carriers[0], before[0], now.last_turn, row)
        else:
            turn_model(turn, around, carriers, before, now.last_turn, row)
        couple(turn.turn_system, carriers, before, row)
    if len(carriers) == 1:
        balance_users(after[0].multipliers, carriers[0].program, before[0].multipliers, row.rho, carriers[0].pools)
    else:
        balance_band(after, carriers, before, row.rho, turn.turn_system.blend)
    if turns:
        blend(turn, carriers, after)
        if is_lean:
            lean_turn(turn, around[0], carriers[0], after[0].multipliers)
        else:
            blended_turn(turn, around, carriers)
    rotate(trial.setting, trial.last_turn, now.setting, turn)
    set_reflection(trial.reflection, trial.setting, curve)
    for at in lanes(trial.reflection):
        turn.change[0, at] = trial.reflection[0, at] - now.reflection[0, at]
    turn_combiners(after[0].combiners, before[0].combiners, trial.last_turn[0, around[0].links.own_elements :])
    for s in range(len(carriers)):
        move_beams(after[s], before[s], carriers[s].model, carriers[s].users, row)
        scale_rows(after[s].prices, before[s].prices, 1.0)
        if turns:
            add_reflected(rows_of(after[s]), rows_of(before[s]), around[s].links, turn.change)
            set_channel(after[s])
        else:
            keep_channel(after[s], before[s])


@helper
def predicted_gain(carrier: Carrier, before: Beams, multipliers: Array) -> float:
    """One channel's part, unweighted."""
    values = before.margins.value
    gain = -pool_floor(values, carrier.pools)
    for u in range(len(multipliers)):
        gain += multipliers[u] * (
            values[u] + (weighted_sum(carrier.program.coupling[u], multipliers) + carrier.cross_term[0, u]) / 2
        )
    return gain


@helper
def objective(beams: Beams, carrier: Carrier, control: PowerControl, goal: int, keeps_limits: bool) -> float:
    """For the least power it also sets the carrier's `shortfall`."""
    users, margins, sinr, pricing = carrier.users, beams.margins, control.alone, carrier.pricing
    if goal == POWER:
        set_gain(control, beams.received)
        serves, power = group_powers(control, users), 0.0
        carrier.shortfall = smallest(margins.value)
        for g in range(len(beams.mix)):
            power += control.powers[g] * inner(beams.mix[g : g + 1].parts, beams.received[g : g + 1].parts)
        if len(beams.prices) and serves:
            power = set_powers(pricing, beams, control.powers)
            carrier.shortfall = -log(fullest(pricing))
            serves = carrier.shortfall >= 0 or not keeps_limits
        return power if serves else math.inf
    inverse_power = 1 / BUDGET
    if len(beams.prices) and keeps_limits:
        inverse_power = max(set_powers(pricing, beams, sinr[:0]) / BUDGET, fullest(pricing))
    for u in range(len(sinr)):
        sinr[u] = margins.signal[u] / (margins.interference_plus_noise[u] - beams.inverse_power + inverse_power)
        if goal != RATE:
            sinr[u] = sinr[u] / users.target[u] if users.present[u] else math.inf
    return sum_rate(users, sinr) if goal == RATE else smallest(sinr)


@helper
def write_slopes(slopes: Any, beams: Beams, carrier: Carrier, goal: int, b: int) -> None:
    """Write instance b of some `Slopes`, once the carrier has its `objective`. It changes the multipliers."""
    margins, model = beams.margins, carrier.model
    set_pools(carrier.pools, carrier.users, margins, goal)
    fill_pools(beams.multipliers, carrier.pools)
    sensitivity = weighted_sum(beams.multipliers, margins.noise_share)
    per_level = carrier.pools.gain / LOG_2 if goal == RATE else 1.0
    if goal == POWER and carrier.objective < math.inf:
        per_level = 1 / sensitivity
    set_slope(model, beams, carrier.users)
    size = 1 / sqrt(beams.inverse_power)
    for g in range(len(beams.mix)):
        for u in range(len(beams.multipliers)):
            slopes.received[b, u, g] = beams.received[g, u] * size
            slopes.by_received[b, u, g] = model.slope[g, u] * (per_level / size)
    slopes.by_power[b] = per_level * sensitivity


@helper
def score(carriers: list[Carrier], goal: int) -> float:
    """From each carrier's `objective`."""
    mean, total, short = 0.0, TINY, 0.0
    for s in range(len(carriers)):
        value = carriers[s].objective
        total = total + carriers[s].base_weight
        if goal == POWER and value == math.inf:
            short += (carriers[s].shortfall - UNSERVED) * (carriers[s].base_weight > 0)
        else:
            mean += carriers[s].base_weight * (log(value) if goal == MARGIN else value)
    return short - log(mean / total + TINY) if goal == POWER else mean / total
