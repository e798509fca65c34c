"""Algorithm 1: the twin of `loops.ambf.ambf_loop`."""

import numpy as np

from risbf_torch.engine.kernels.cpu.jit import kernel
from risbf_torch.engine.kernels.cpu.links import from_planes, load_links, to_planes
from risbf_torch.engine.kernels.cpu.precoder import qos_precoder
from risbf_torch.engine.kernels.cpu.psa import surface_loop
from risbf_torch.engine.kernels.cpu.small import copy_into
from risbf_torch.engine.settings import Alternation, Patience


@kernel
def ambf_kernel(
    inputs: tuple[np.ndarray, ...], outputs: tuple[np.ndarray, ...], rule: Patience, limits: Alternation
) -> None:
    warm, start, schedule = inputs[5:]
    best_reflection, best_beams, best_cost, steps, done, curve = outputs
    no_curve = np.empty((0, 2))
    for b in range(len(start)):
        links, reflection, beams = load_links(inputs, b), to_planes(start[b : b + 1]), warm[b]
        for index in range(limits.max_rounds + 1):
            if index > 0:
                rows, length = schedule[b], rule.max_steps
                if len(rows) > 1:
                    rows = rows[(index - 1) * length : index * length]
                    length = len(rows)
                this_rule = Patience(length, rule.patience, rule.tolerance)
                steps[b] += surface_loop(links, beams, reflection, rows, this_rule, no_curve)[0]
            beams, cost = qos_precoder(links, reflection, beams, limits)
            if curve.shape[1]:
                curve[b, index, 0] = cost
            gained = index == 0 or cost < best_cost[b] * (1 - limits.round_tolerance)
            if index == 0 or cost < best_cost[b]:
                best_cost[b] = cost
                copy_into(best_beams[b], beams)
                from_planes(best_reflection[b], reflection)
            if limits.round_tolerance > 0 and not gained:
                done[b] = True
                break
