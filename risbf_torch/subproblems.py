"""The paper's two subproblems on their own: the precoder for a given surface, and the phases for a given precoder."""

from collections.abc import Collection
from typing import Any

import torch

from risbf_torch.call.route import Recipe
from risbf_torch.engine.phases import random_phases
from risbf_torch.engine.problem import Job
from risbf_torch.jobs.arguments import with_schedule
from risbf_torch.methods.ambf import PhasesAlone
from risbf_torch.model.channels import Channels
from risbf_torch.model.metrics import total_power
from risbf_torch.model.solution import Solution
from risbf_torch.solvers.ambf import AMBF
from risbf_torch.solvers.apsa import APSA
from risbf_torch.solvers.base import MaxMinSolver
from risbf_torch.support.arguments import Array, Values, as_complex

__all__ = ["maxmin_precoder", "maxmin_reflection", "qos_precoder"]

_SURFACE_OPTIONS = ("phase_step", "rho", "tolerance", "patience", "max_steps")
_ROUND_OPTIONS = ("round_tolerance", "max_rounds", "apsa_steps")
_PRECODER_OPTIONS = ("multiplier_steps", "sca_steps", "admm_steps", "precoder_tolerance")


def qos_precoder(channels: Channels, reflection: Array, target_sinr: Values, **options: Any) -> Solution:
    """Find the precoder of least power under a given `reflection`: problem (6) of the paper.

    The reflection may have any amplitude. `options` are those of `AMBF.paper`.
    """
    _refuse_idle(options, (*_SURFACE_OPTIONS, *_ROUND_OPTIONS, "seed"))
    return AMBF.paper(max_rounds=0, **options)(channels, target_sinr, reflection=reflection)


def maxmin_precoder(
    channels: Channels, reflection: Array, power: Values, weights: Values = 1.0, **options: Any
) -> Solution:
    """Find the max-min precoder under a given `reflection`: problem (44) of the paper.

    The reflection may have any amplitude. `options` are those of `APSA.paper`.
    """
    _refuse_idle(options, ("phase_step", "rho", "refresh_basis", "seed"))
    return APSA.paper(max_steps=0, **options)(channels, power, weights, reflection=reflection)


def maxmin_reflection(
    channels: Channels,
    precoder: Array,
    weights: Values = 1.0,
    *,
    start: Array | None = None,
    trace: bool = False,
    **options: Any,
) -> Solution:
    """Find the max-min phases for a given `precoder`: problem (7) of the paper.

    It takes projected subgradient steps from the reflection `start`, or from a random one. `options` are those of
    `AMBF.paper`. Its step size suits `weights` near the SINRs that the precoder gives.
    """
    _refuse_idle(options, (*_ROUND_OPTIONS, *_PRECODER_OPTIONS, "gradient_steps"))
    solver = _PhaseSolver(AMBF.paper(**options))
    precoder = as_complex("precoder", precoder, ("antennas", "groups"))
    if start is None:
        start = random_phases(channels.elements, solver.seed, channels._incoming)
    return solver(channels, total_power(precoder.to(torch.cdouble)), weights, start=(start, precoder), trace=trace)


def _refuse_idle(options: Collection[str], idle: Collection[str]) -> None:
    if found := [name for name in options if name in idle]:
        raise TypeError(f"{', '.join(found)}: no effect on this subproblem, so leave that out")


class _PhaseSolver(MaxMinSolver):
    """AMBF's RIS loop alone."""

    def __init__(self, ambf: AMBF) -> None:
        super().__init__(**ambf._options)
        self.ambf = ambf

    def _recipe(self) -> Recipe:
        assert self.ambf._plan is not None
        method = PhasesAlone(self.ambf._plan.rule, self.phase_bits)
        return self._recipe_for(method, keeps_precoder=True, may_stall=self.ambf._turns_phases)

    def _ready(self, job: Job, trace: bool) -> Job:
        return with_schedule(job, self.ambf.schedule())
