"""The twin of `steps.scaling`, which spares a call some two hundred operators and every copy of its channels."""

import math
from typing import Any, NamedTuple

from risbf_torch.engine.kernels.simd import (
    Array,
    Sizes,
    Stop,
    dot_rows,
    helper,
    kernel,
    lanes,
    planes,
    sqrt,
    squared,
    total,
    zero,
)
from risbf_torch.engine.kernels.twins.balance import RATE, sum_rate
from risbf_torch.engine.kernels.twins.dense import copy, load
from risbf_torch.engine.kernels.twins.links import Links, Users, add_paths, load_incoming, load_links, load_users
from risbf_torch.engine.kernels.twins.power import PowerControl, group_powers
from risbf_torch.engine.problem import BUDGET
from risbf_torch.engine.settings import CEILING, TINY
from risbf_torch.engine.steps.scaling import Scored

HIGHEST_SNR, LOWEST_SNR = CEILING


class Given(NamedTuple):
    """A `Job`, with its real numbers in double precision."""

    problem: Any  # a `Problem`
    noise: Array
    power: Array  # empty for QoS


class Inward(NamedTuple):
    given: Given
    direct: Array  # the outputs, from here on
    outgoing: Array
    unit: Array
    sound: Array


class Outward(NamedTuple):
    given: Given
    reflection: Array
    precoder: Array
    unit: Array
    project: bool
    goal: int
    rounding: float
    scored: Scored  # the output


class Scaling:
    """Room to normalise an instance's links, and what is found."""

    def __init__(self, sizes: Sizes) -> None:
        self.direct = planes(sizes.users, sizes.antennas, dtype=sizes.dtype)  # scaled, and rounded as a tensor's is
        self.row_power = planes(sizes.feeds, sizes.elements)
        self.peaks = planes(sizes.users)


class InwardWork:
    def __init__(self, sizes: Sizes) -> None:
        self.links, self.scaling = Links(sizes), Scaling(sizes)


class Scoring:
    """Room to score an instance in double precision. The largest link stays as it is, and is widened as it is read."""

    def __init__(self, sizes: Sizes) -> None:
        users, groups, antennas, elements, *_ = sizes
        self.users = Users(sizes)
        self.sinr = planes(users)
        self.control = PowerControl(sizes)
        self.reflection = planes(1, elements, dtype=complex)
        self.leaving = planes(users, elements, dtype=complex)
        self.direct, self.channel = planes(users, antennas, dtype=complex), planes(users, antennas, dtype=complex)
        self.size = planes(users, antennas)
        self.precoder = planes(groups, antennas, dtype=complex)
        self.beam_size = planes(groups, antennas)
        self.received = planes(groups, users, dtype=complex)
        self.error = planes(groups, users)


class OutwardWork:
    def __init__(self, sizes: Sizes) -> None:
        self.incoming, self.scoring = Links(sizes).incoming, Scoring(sizes)


@helper
def normalise_links(links: Links, work: Scaling, given: Given, b: int) -> tuple[float, bool]:
    """Scale instance b's links, which are loaded, in place. Returns the unit, and whether the instance is sound."""
    problem, row_power = given.problem, work.row_power
    users = given.noise.shape[1]
    for feed in range(len(row_power)):
        for at in lanes(row_power):
            sums = zero(row_power)
            for n in range(links.incoming.shape[1]):
                sums += squared(links.incoming[feed, n, at])
            row_power[feed, at] = sums
    sound, power = True, 0.0
    strongest, weakest = 0.0, math.inf
    for u in range(users):
        sums = zero(row_power)
        for at in lanes(row_power):
            sums += squared(links.outgoing[u, at]) * row_power[u % len(row_power), at]
        aligned_gain = (row_power.shape[1] - 1) * total(sums) / given.noise[b, u]  # over that of random phases
        for at in lanes(links.direct):
            sums += squared(links.direct[u, at])
        gain = total(sums) / given.noise[b, u] if problem.present[b, u] else 1.0
        sound = sound and 0 < gain < math.inf and 0 < problem.target[b, u] < math.inf
        power += problem.present[b, u] * problem.target[b, u] / gain
        work.peaks[u] = gain + aligned_gain
        if problem.present[b, u]:
            strongest = max(strongest, work.peaks[u])
            weakest = min(weakest, work.peaks[u])
    power = given.power[b] if len(given.power) else power if sound else 1.0
    sound = sound and 0 < power < math.inf
    has_ceiling = len(given.power) > 0 and sound
    if has_ceiling:
        power = power / max(min(strongest * power / HIGHEST_SNR, weakest * power / LOWEST_SNR), 1.0)
    unit = sqrt(power / BUDGET)
    for u in range(users):
        raised = max(work.peaks[u] * power / HIGHEST_SNR, 1.0) if has_ceiling else 1.0
        factor = unit / sqrt(given.noise[b, u] * raised)
        for at in lanes(links.direct):
            work.direct[u, at] = links.direct[u, at] * factor
            links.direct[u, at] = work.direct[u, at]
        for at in lanes(row_power):
            links.outgoing[u, at] = links.outgoing[u, at] * factor
    return unit, sound


@kernel(InwardWork)
def normalise_kernel(call: Inward, work: InwardWork, b: int, _: Stop) -> None:
    load_links(work.links, call.given.problem, b)
    call.unit[b], call.sound[b] = normalise_links(work.links, work.scaling, call.given, b)
    copy(call.direct[b], work.scaling.direct)
    copy(call.outgoing[b], work.links.outgoing)


@helper
def _sizes_of(out: Array, values: Array) -> None:
    for i in range(len(values)):
        for at in lanes(values):
            out[i, at] = sqrt(squared(values[i, at]))


@helper
def _scale_precoder(work: Scoring, unit: float, budget: float, rounding: float) -> None:
    """To the least power that meets the targets whatever the rounding, or to a `budget` above zero."""
    precoder = work.precoder
    control = work.control
    users = work.users
    power = TINY
    for g in range(len(precoder)):
        served = 0.0
        for u in range(len(users.group)):
            served = max(served, users.own[g, u])
        for n in range(precoder.shape[1]):
            precoder[g, n] *= served
            power += squared(precoder[g, n])
    if budget == 0:
        _sizes_of(work.size, work.channel)
        _sizes_of(work.beam_size, precoder)
        dot_rows(work.received, precoder, work.channel)
        dot_rows(work.error, work.beam_size, work.size)
        for g in range(len(precoder)):
            for at in lanes(work.received):
                gain = squared(work.received[g, at] * unit)
                error = work.error[g, at] * (rounding * unit)
                control.gain[g, at] = gain + (1 - 2 * users.own[g, at]) * error * (2 * sqrt(gain) + error)
        group_powers(control, users)
    for g in range(len(precoder)):
        scale = sqrt(control.powers[g]) * unit if budget == 0 else sqrt(budget / power) * (1 - rounding)
        for at in lanes(precoder):
            precoder[g, at] *= scale


@kernel(OutwardWork)
def denormalise_kernel(call: Outward, work: OutwardWork, b: int, _: Stop) -> None:
    load_incoming(work.incoming, call.given.problem, b)
    score_design(call, work.scoring, work.incoming, b)


@helper
def _set_channel(call: Outward, work: Scoring, incoming: Array, b: int) -> None:
    """Write the reflection that is returned, and find the channel under it, over the noise's amplitude."""
    for m in range(work.reflection.shape[1]):
        work.reflection[0, m] = call.reflection[b, m]
        value = work.reflection[0, m]
        if call.project:
            value = value * (1 / sqrt(squared(value))) if squared(value) > TINY else 1.0
        call.scored.reflection[b, m] = value
        work.reflection[0, m] = call.scored.reflection[b, m]
    load(work.direct, call.given.problem.direct[b])
    load(work.leaving, call.given.problem.outgoing[b])
    add_paths(work.channel, work.direct, incoming, work.leaving, work.reflection, work.leaving)
    for u in range(len(work.channel)):
        for at in lanes(work.channel):
            work.channel[u, at] *= 1 / sqrt(call.given.noise[b, u])


@helper
def score_design(call: Outward, work: Scoring, incoming: Array, b: int) -> None:
    """Write instance b of the scores. Its `incoming` link is loaded."""
    users, received, scored = work.users, work.received, call.scored
    load_users(users, call.given.problem, b)
    _set_channel(call, work, incoming, b)
    copy(work.precoder, call.precoder[b].T)
    budget = call.given.power[b] if len(call.given.power) else 0.0
    power = 0.0
    margin = math.inf
    _scale_precoder(work, call.unit[b], budget, call.rounding)
    for g in range(len(received)):
        for n in range(work.precoder.shape[1]):
            scored.precoder[b, n, g] = work.precoder[g, n]
            work.precoder[g, n] = scored.precoder[b, n, g]
            power += squared(work.precoder[g, n])
    dot_rows(received, work.precoder, work.channel)
    for u in range(len(users.group)):
        signal, interference_plus_noise = 0.0, 1.0
        for g in range(len(received)):
            signal = signal + squared(received[g, u]) * users.own[g, u]
            interference_plus_noise = interference_plus_noise + squared(received[g, u]) * (1 - users.own[g, u])
        scored.sinr[b, u] = signal / interference_plus_noise
        work.sinr[u] = signal / interference_plus_noise
        found = signal / interference_plus_noise / users.target[u]
        margin = found if users.present[u] and (found < margin or found != found) else margin
    scored.power[b] = power
    scored.objective[b] = sum_rate(users, work.sinr) if call.goal == RATE else margin if budget else power
    scored.feasible[b] = power <= budget if budget else margin >= 1
