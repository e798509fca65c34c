"""The RIS loop of AMBF: the twin of `steps.psa` and `loops.ambf.surface_loop`."""

import math
from typing import NamedTuple

from risbf_torch.engine.kernels.simd import (
    Array,
    Sizes,
    Stop,
    conj,
    dot_rows,
    fma,
    helper,
    interrupted,
    kernel,
    lanes,
    maximum,
    planes,
    sqrt,
    squared,
    total,
    variable,
    zero,
)
from risbf_torch.engine.kernels.twins.dense import copy, inner, scale_rows
from risbf_torch.engine.kernels.twins.links import Links, Users, illuminate, load_links, load_users
from risbf_torch.engine.problem import Problem
from risbf_torch.engine.settings import TINY, Rule
from risbf_torch.engine.steps.psa import TIE_BREAK


class Call(NamedTuple):
    problem: Problem
    precoder: Array
    start: Array
    schedule: Array
    rule: Rule
    best: Array  # the outputs, from here on
    steps: Array
    done: Array
    curve: Array
    score: Array  # this and the next are empty unless the run is resumable
    last: Array


class Weakest:
    """Equation (18), and the best iterate's record."""

    def __init__(self, sizes: Sizes) -> None:
        self.received = planes(sizes.groups, sizes.users, dtype=complex)  # the input
        self.margins, self.interference_plus_noise = planes(sizes.users), planes(sizes.users)
        self.margin = variable()
        self.user = variable(int)
        self.slope = planes(sizes.groups, dtype=complex)
        self.record = variable()
        self.idle = variable(int)


class Work:
    def __init__(self, sizes: Sizes) -> None:
        users, groups, antennas, elements, _, dtype, *_ = sizes
        self.links = Links(sizes)
        self.users = Users(sizes)
        self.weakest = Weakest(sizes)
        self.precoder = planes(groups, antennas, dtype=complex)
        self.offset = planes(groups, users, dtype=complex)
        self.tile = planes(groups * users, elements, dtype=dtype)
        self.sums = planes(1, groups * users, dtype=complex)
        self.reflection, self.best, self.pull = (planes(1, elements, dtype=dtype) for _ in range(3))


@helper
def find_weakest(weakest: Weakest, users: Users) -> None:
    received = weakest.received
    count = len(users.group)
    for at in lanes(received):
        signal = zero(users.own)
        interference_plus_noise = zero(users.own) + 1
        for g in range(len(received)):
            gain = squared(received[g, at])
            own = users.own[g, at]
            signal = signal + gain * own
            interference_plus_noise = interference_plus_noise + gain * (1 - own)
        weakest.margins[at] = signal / (interference_plus_noise * users.target[at])
        weakest.interference_plus_noise[at] = interference_plus_noise
    margin = math.inf
    rank = math.inf
    user = 0
    tie = TIE_BREAK / count
    for u in range(count):
        value = weakest.margins[u] if users.present[u] else math.inf
        margin = min(margin, value)
        ranked = value * (1 + tie * u)
        user = u if ranked < rank else user
        rank = min(rank, ranked)
    weakest.margin, weakest.user, by_interference = margin, user, 1 / weakest.interference_plus_noise[user]
    for g in range(len(received)):
        factor = 1 / users.target[user] if g == users.group[user] else -weakest.margins[user]
        weakest.slope[g] = received[g, user] * (factor * by_interference)


@helper
def is_record(weakest: Weakest, schedule: Array, size: float, rule: Rule, step: int, curve: Array) -> bool:
    """Note an iterate's relaxed objective, for a mean squared modulus of `size`, and say whether it is the best."""
    value = weakest.margin + (0.0 if rule.relative else schedule[len(schedule) - 1, schedule.shape[1] - 1] * size)
    if len(curve):
        curve[step, 0], curve[step, 1] = weakest.margin, value
    weakest.idle = 0 if step == 0 or value > weakest.record + rule.tolerance else weakest.idle + 1
    better = step == 0 or value > weakest.record
    if better:
        weakest.record = value
    return better


@helper
def reflection_step(reflection: Array, pull: Array, alpha: float, rho: float, relative: int) -> float:
    """Step along `conj(pull)` and the penalty's gradient, then project. Returns the mean squared modulus."""
    growth = 1 + alpha * rho / (1 if relative else reflection.shape[1])
    size = zero(reflection).real
    if relative:
        alpha /= sqrt(inner(pull.parts, pull.parts) / reflection.shape[1] + TINY)
    for at in lanes(reflection):
        moved = fma(conj(pull[0, at]), alpha, reflection[0, at] * growth)
        moved = moved * (1 / sqrt(maximum(squared(moved), 1)))
        reflection[0, at] = moved
        size += squared(moved)
    return total(size) / reflection.shape[1]


@helper
def surface_loop(work: Work, schedule: Array, rule: Rule, max_steps: int, curve: Array, stop: Stop) -> int:
    """PSA for `work.precoder` from `work.best`, which ends as the result. Returns the steps."""
    links = work.links
    weakest = work.weakest
    reflection = work.reflection
    tile = work.tile
    groups, users = work.offset.shape
    scale_rows(links.beams, work.precoder, 1.0)
    dot_rows(work.offset, work.precoder, links.direct)
    for feed in range(len(links.incoming)):
        illuminate(links, feed, groups)
    for g in range(groups):
        for u in range(users):
            incident = links.incident[u // links.listeners, g]
            for at in lanes(tile):
                tile[g * users + u, at] = links.outgoing[u, at] * incident[at]
    scale_rows(reflection, work.best, 1.0)
    size = inner(reflection.parts, reflection.parts) / reflection.shape[1]
    step = 0
    while True:
        dot_rows(work.sums, reflection, tile)
        for g in range(groups):
            for u in range(users):
                weakest.received[g, u] = work.offset[g, u] + work.sums[0, g * users + u]
        find_weakest(weakest, work.users)
        better = is_record(weakest, schedule, size, rule, step, curve)
        if step == max_steps if rule.relative else better:
            scale_rows(work.best, reflection, 1.0)
        if step == max_steps or weakest.idle >= rule.patience or interrupted(stop):
            return step
        for g in range(groups):
            factor = conj(weakest.slope[g])
            row = tile[g * users + weakest.user]
            for at in lanes(tile):
                work.pull[0, at] = fma(row[at], factor, work.pull[0, at] if g else zero(tile))
        values = schedule[min(step, len(schedule) - 1)]
        size = reflection_step(reflection, work.pull, values[0], values[1], rule.relative)
        step = step + 1


@kernel(Work)
def surface_kernel(call: Call, work: Work, b: int, stop: Stop) -> None:
    rule = call.rule
    load_users(work.users, call.problem, b)
    load_links(work.links, call.problem, b)
    copy(work.precoder, call.precoder[b].T)
    copy(work.best, call.start[b : b + 1])
    call.steps[b] = surface_loop(work, call.schedule[b], rule, rule.max_steps, call.curve[b], stop)
    call.done[b] = rule.max_steps > rule.patience <= work.weakest.idle
    copy(call.best[b : b + 1], work.best)
    if len(call.score):
        call.score[b] = work.weakest.record
        copy(call.last[b : b + 1], work.reflection)
