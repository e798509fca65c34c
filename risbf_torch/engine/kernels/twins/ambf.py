"""Algorithm 1: the twin of `loops.ambf.ambf_loop`."""

import math
from typing import Any, NamedTuple

from risbf_torch.engine.kernels.simd import (
    Array,
    Sizes,
    Stop,
    interrupted,
    kernel,
    planes,
)
from risbf_torch.engine.kernels.twins import psa
from risbf_torch.engine.kernels.twins.dense import copy
from risbf_torch.engine.kernels.twins.links import effective, load_links, load_users
from risbf_torch.engine.kernels.twins.precoder import Subproblem, qos_precoder
from risbf_torch.engine.problem import Problem
from risbf_torch.engine.settings import Alternation, Rule


class Call(NamedTuple):
    problem: Problem
    precoder: Array
    start: Array
    schedule: Array
    rule: Rule
    limits: Alternation
    best: Any  # a `Point`; the outputs, from here on
    steps: Array
    done: Array
    curve: Array


class Work:
    def __init__(self, sizes: Sizes) -> None:
        self.surface = psa.Work(sizes)
        self.carrier = Subproblem(sizes)
        self.no_curve = planes(0, 2)


@kernel(Work)
def ambf_kernel(call: Call, work: Work, b: int, stop: Stop) -> None:
    surface, rule, limits = work.surface, call.rule, call.limits
    load_users(surface.users, call.problem, b)
    load_links(surface.links, call.problem, b)
    copy(surface.precoder, call.precoder[b].T)
    copy(surface.best, call.start[b : b + 1])
    call.steps[b], call.done[b], least = 0, False, math.inf
    for index in range(limits.max_rounds + 1):
        if index > 0:
            rows = call.schedule[b]
            length = rule.max_steps
            if len(rows) > 1:
                rows = rows[(index - 1) * length : index * length]
                length = len(rows)
            call.steps[b] += psa.surface_loop(surface, rows, rule, length, work.no_curve, stop)
        effective(work.carrier.channel, surface.links, surface.best)
        cost = qos_precoder(surface.precoder, work.carrier, surface.users, limits)
        if call.curve.shape[1]:
            call.curve[b, index, 0] = cost
            call.curve[b, index, 1] = float(call.steps[b])
        gained = index == 0 or cost < least * (1 - limits.round_tolerance)
        if index == 0 or cost < least:
            least = cost
            copy(call.best.precoder[b].T, surface.precoder)
            copy(call.best.reflection[b : b + 1], surface.best)
        if limits.round_tolerance > 0 and not gained:
            call.done[b] = True
            break
        if interrupted(stop):
            break
