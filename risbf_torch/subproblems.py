"""The paper's two subproblems on their own: the precoder for given phases, and the phases for a given precoder."""

from types import ModuleType
from typing import Any

import torch

from risbf_torch.call.solver import MaxMinSolver, stop_status
from risbf_torch.engine.loops.driver import Mode
from risbf_torch.engine.problem import Problem, Run, Start, random_phases
from risbf_torch.engine.steps.algebra import round_phases
from risbf_torch.model.channels import Channels
from risbf_torch.model.metrics import total_power
from risbf_torch.model.solution import Solution
from risbf_torch.solvers.ambf import AMBF
from risbf_torch.solvers.apsa import APSA
from risbf_torch.support.arguments import Array, Values, as_complex

__all__ = ["maxmin_precoder", "maxmin_reflection", "qos_precoder"]


def qos_precoder(channels: Channels, reflection: Array, target_sinr: Values, **options: Any) -> Solution:
    """Problem (6): the least power under the phases of `reflection`. `options` are those of `AMBF.paper`."""
    return AMBF.paper(max_rounds=0, **options)(channels, target_sinr, start=reflection)


def maxmin_precoder(
    channels: Channels, reflection: Array, power: Values, weights: Values = 1.0, **options: Any
) -> Solution:
    """Problem (44): the max-min precoder under the phases of `reflection`. `options` are those of `APSA.paper`."""
    return APSA.paper(max_steps=0, **options)(channels, power, weights, start=reflection)


def maxmin_reflection(
    channels: Channels,
    precoder: Array,
    weights: Values = 1.0,
    *,
    start: Array | None = None,
    trace: bool = False,
    **options: Any,
) -> Solution:
    """Problem (7): the max-min phases for `precoder`, by PSA from the reflection `start` or a random one.

    `options` are those of `AMBF.paper`, whose step suits `weights` near the SINRs that the precoder gives.
    """
    solver, precoder = _Surface(AMBF.paper(**options)), as_complex("precoder", precoder, ("antennas", "groups"))
    if start is None:
        start = random_phases(channels.elements, solver.seed, channels.bs_ris)
    return solver(channels, total_power(precoder.to(torch.cdouble)), weights, start=(start, precoder), trace=trace)


class _Surface(MaxMinSolver):
    """AMBF's RIS loop alone."""

    def __init__(self, ambf: AMBF) -> None:
        super().__init__(
            seed=ambf.seed, backend=ambf.backend, phase_bits=ambf.phase_bits, memory_limit=ambf.memory_limit
        )
        self.ambf, self._triton_loop = ambf, ambf._triton_loop

    def _run(self, problem: Problem, start: Start, loops: ModuleType, mode: Mode) -> Run:
        assert start.precoder is not None
        schedule = self.ambf.schedule.for_batch(problem.target)
        found = loops.surface_loop(problem, start.precoder, start.reflection, schedule, self.ambf._rule, mode)
        curves = {"objective": found.curve[..., 0], "psa_objective": found.curve[..., 1]} if mode.trace else {}
        return Run(
            round_phases(found.state, self.phase_bits), start.precoder, found.steps, stop_status(found.done), curves
        )
