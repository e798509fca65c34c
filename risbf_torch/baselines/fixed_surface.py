"""Random phases, and no surface: only the precoder is optimised, by the paper's method for that subproblem."""

import dataclasses
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from risbf_torch.call.job import Job
from risbf_torch.call.solver import MaxMinSolver, QoSSolver, Solver
from risbf_torch.engine.loops.driver import Mode
from risbf_torch.engine.problem import Problem, Run, Start
from risbf_torch.engine.steps.algebra import round_phases
from risbf_torch.model.solution import Solution
from risbf_torch.solvers.ambf import AMBF
from risbf_torch.solvers.apsa import APSA


class _FixedSurface(Solver):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._precoder = AMBF.paper(max_rounds=0) if self.qos else APSA.paper(max_steps=0)

    def _run(self, problem: Problem, start: Start, loops: ModuleType, mode: Mode) -> Run:
        start = start._replace(reflection=round_phases(start.reflection, self.phase_bits))
        return self._precoder._run(problem, start, loops, Mode())


class _NoSurface(_FixedSurface):
    def _solve_chunk(self, job: Job, good: Tensor, mode: Mode) -> Solution:
        bare = job.channels.replace(ris_user=torch.zeros_like(job.channels.ris_user))
        solution = super()._solve_chunk(job._replace(channels=bare), good, mode)
        return dataclasses.replace(solution, reflection=torch.zeros_like(solution.reflection))


class RandomRISQoS(QoSSolver, _FixedSurface):
    """The least power under random phases, drawn from `seed`."""


class RandomRISMMF(MaxMinSolver, _FixedSurface):
    """The max-min precoder under random phases, drawn from `seed`."""


class NoRISQoS(QoSSolver, _NoSurface):
    """The least power on the direct path alone. The solution's `reflection` is zero: there is no surface."""


class NoRISMMF(MaxMinSolver, _NoSurface):
    """The max-min precoder on the direct path alone. The solution's `reflection` is zero: there is no surface."""
