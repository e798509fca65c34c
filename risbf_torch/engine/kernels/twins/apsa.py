"""Algorithm 2: the twin of `loops.apsa`.

The basis is never formed. It is `Aᴴ Z` for an anchor A, which is the channel itself once refreshed, so that a
step needs one product over the surface for the channel and one for the gradient.
"""

from typing import NamedTuple

import torch

from risbf_torch.engine.kernels.simd import (
    Array,
    Sizes,
    Stop,
    conj,
    dot_rows,
    fma,
    gram_matrix,
    helper,
    interrupted,
    kernel,
    lanes,
    planes,
    product,
    sqrt,
    total,
    zero,
)
from risbf_torch.engine.kernels.twins.dense import System, copy, inner, invert, scale_rows
from risbf_torch.engine.kernels.twins.links import Links, Users, effective, illuminate, load_links, load_users
from risbf_torch.engine.kernels.twins.psa import Weakest, find_weakest, is_record, reflection_step
from risbf_torch.engine.problem import BUDGET, Problem
from risbf_torch.engine.settings import TINY, Rule
from risbf_torch.engine.steps.algebra import LOAD_RIDGE


class Call(NamedTuple):
    problem: Problem
    reflection: Array
    weights: Array
    basis: Array
    schedule: Array
    rule: Rule
    move_surface: bool
    refresh: bool
    best_reflection: Array  # the outputs, from here on
    best_weights: Array
    steps: Array
    done: Array
    curve: Array
    score: Array  # empty, as the rest are, unless the run is resumable
    last_reflection: Array
    last_weights: Array
    last_basis: Array


class Carrier:
    """The base station's side. A matrix about the basis has a row for each of its columns."""

    def __init__(self, sizes: Sizes) -> None:
        users, groups, antennas = sizes.users, sizes.groups, sizes.antennas
        self.users = Users(sizes)
        self.weakest = Weakest(sizes)
        self.channel = planes(users, antennas, dtype=complex)
        self.anchor = planes(users, antennas, dtype=complex)
        self.gram = planes(users, users, dtype=complex)
        self.root = System(users, users, torch.cdouble)
        self.inverse_load = planes(users)
        self.columns = planes(users, users, dtype=complex)  # Z
        self.anchor_received = planes(users, users, dtype=complex)  # A Aᴴ Z
        self.received = planes(users, users, dtype=complex)  # H Aᴴ Z
        self.weights, self.best, self.blend = (planes(1, users, dtype=complex) for _ in range(3))
        self.mix = planes(groups, users, dtype=complex)


class Work:
    def __init__(self, sizes: Sizes) -> None:
        self.links = Links(sizes)
        self.carrier = Carrier(sizes)
        self.reflection, self.best, self.pull = (planes(1, sizes.elements, dtype=sizes.dtype) for _ in range(3))


@helper
def _refresh(carrier: Carrier) -> None:
    gram, present, weakness = carrier.gram, carrier.users.present, 0.0
    scale_rows(carrier.anchor, carrier.channel, 1.0)
    gram_matrix(gram, carrier.channel)
    for u in range(len(gram)):
        weakness += present[u] / (gram[u, u].real + TINY)
    for u in range(len(gram)):
        strength = gram[u, u].real + TINY if present[u] else 1.0
        carrier.inverse_load[u] = strength * weakness / BUDGET + LOAD_RIDGE * gram[u, u].real
    invert(carrier.columns, carrier.root.both, gram, carrier.inverse_load)
    for u in range(len(gram)):
        for at in lanes(gram):
            carrier.columns[u, at] *= carrier.inverse_load[u]
    product(carrier.received, carrier.columns, gram)
    scale_rows(carrier.anchor_received, carrier.received, 1.0)


@helper
def _fit_budget(carrier: Carrier, exactly: bool) -> None:
    """Scale the weights down to the budget, or to it `exactly`, and find the weakest user."""
    received = carrier.weakest.received
    weights = carrier.weights
    group = carrier.users.group
    power = zero(carrier.mix)
    for g in range(len(received)):
        for at in lanes(received):
            mix = zero(received)
            echo = zero(received)
            found = zero(received)
            for v in range(len(group)):
                if group[v] == g:
                    mix = fma(weights[0, v], carrier.columns[v, at], mix)
                    echo = fma(weights[0, v], carrier.anchor_received[v, at], echo)
                    found = fma(weights[0, v], carrier.received[v, at], found)
            carrier.mix[g, at], received[g, at], power = mix, found, fma(conj(mix), echo, power)
    spent = total(power.real) + TINY
    if spent > BUDGET or exactly:
        scale = sqrt(BUDGET / spent)
        for at in lanes(received):
            weights[0, at] *= scale
            for g in range(len(received)):
                carrier.mix[g, at], received[g, at] = carrier.mix[g, at] * scale, received[g, at] * scale
    find_weakest(carrier.weakest, carrier.users)


@helper
def _weight_step(carrier: Carrier, alpha: float, relative: int) -> None:
    weakest = carrier.weakest
    group = carrier.users.group
    weights = carrier.weights
    gradient = carrier.blend
    for v in range(len(group)):
        gradient[0, v] = conj(carrier.received[v, weakest.user]) * weakest.slope[group[v]] if group[v] >= 0 else 0
    if relative:
        alpha *= sqrt((inner(weights.parts, weights.parts) + TINY) / (inner(gradient.parts, gradient.parts) + TINY))
    for at in lanes(weights):
        weights[0, at] += gradient[0, at] * alpha


@helper
def _surface_step(work: Work, alpha: float, rho: float, relative: int) -> float:
    links, carrier, weakest = work.links, work.carrier, work.carrier.weakest
    for at in lanes(carrier.mix):
        blend = zero(carrier.mix)
        for g in range(len(carrier.mix)):
            blend = fma(carrier.mix[g, at], conj(weakest.slope[g]), blend)
        carrier.blend[0, at] = blend
    product(links.beams[:1], carrier.blend, carrier.anchor.H.T)
    feed = weakest.user // links.listeners
    illuminate(links, feed, 1)
    for at in lanes(work.pull):
        work.pull[0, at] = links.outgoing[weakest.user, at] * links.incident[feed, 0, at]
    return reflection_step(work.reflection, work.pull, alpha, rho, relative)


@kernel(Work)
def apsa_kernel(call: Call, work: Work, b: int, stop: Stop) -> None:
    carrier = work.carrier
    weakest = work.carrier.weakest
    reflection = work.reflection
    rule = call.rule
    load_users(carrier.users, call.problem, b)
    load_links(work.links, call.problem, b)
    copy(reflection, call.reflection[b : b + 1])
    copy(carrier.weights, call.weights[b : b + 1])
    copy(carrier.anchor, call.basis[b].H)
    gram_matrix(carrier.anchor_received, carrier.anchor)
    for u in range(len(carrier.columns)):
        carrier.columns[u, u] = 1.0
    effective(carrier.channel, work.links, reflection)
    dot_rows(carrier.received, carrier.anchor.H.T, carrier.channel)
    schedule = call.schedule[b]
    size = inner(reflection.parts, reflection.parts) / reflection.shape[1]
    step = 0
    while True:
        _fit_budget(carrier, False)
        if is_record(weakest, schedule, size, rule, step, call.curve[b]):
            scale_rows(work.best, reflection, 1.0)
            scale_rows(carrier.best, carrier.weights, 1.0)
        if step == rule.max_steps or weakest.idle >= rule.patience or interrupted(stop):
            break
        values = schedule[min(step, len(schedule) - 1)]
        if call.move_surface:
            size = _surface_step(work, values[0], values[2], rule.relative)
            effective(carrier.channel, work.links, reflection)
            if call.refresh:
                _refresh(carrier)
            else:
                dot_rows(carrier.received, carrier.anchor.H.T, carrier.channel)
            _fit_budget(carrier, call.refresh)
        _weight_step(carrier, values[1], rule.relative)
        step += 1
    copy(call.best_reflection[b : b + 1], work.best)
    copy(call.best_weights[b : b + 1], carrier.best)
    call.steps[b], call.done[b] = step, rule.max_steps > rule.patience <= weakest.idle
    if len(call.score):
        call.score[b] = weakest.record
        copy(call.last_reflection[b : b + 1], reflection)
        copy(call.last_weights[b : b + 1], carrier.weights)
        product(carrier.channel, carrier.columns, carrier.anchor.H.T)  # the channel is no longer needed
        copy(call.last_basis[b].T, carrier.channel)
