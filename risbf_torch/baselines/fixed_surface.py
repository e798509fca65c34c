"""Random phases, and no surface: only the precoder is optimised.

That is by the paper's method for the subproblem, and for the sum rate by the joint solver.
"""

from typing import Any

import torch
from torch import Tensor

from risbf_torch.call.solver import MaxMinSolver, QoSSolver, RateSolver, Solver
from risbf_torch.engine.backends import Backend
from risbf_torch.engine.phases import random_phases, unit_modulus
from risbf_torch.engine.problem import Aim, Goal, Job, Point, Problem, Run
from risbf_torch.model.solution import Solution
from risbf_torch.solvers.ambf import AMBF
from risbf_torch.solvers.apsa import APSA
from risbf_torch.solvers.joint import JointRate


class _RandomSurface(Solver):
    """Its phases are a warm start's, if there is one."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._precoder: Solver = (
            JointRate() if self.goal == Goal.RATE else AMBF.paper(max_rounds=0) if self.qos else APSA.paper(max_steps=0)
        )

    @property
    def _loops(self) -> tuple[str, ...]:
        return self._precoder._loops

    def _surface(self, job: Job) -> Tensor:
        outgoing = job.problem.outgoing
        if job.start is not None:
            return unit_modulus(job.start.reflection)
        return random_phases(outgoing.shape[-1], self.seed, outgoing).expand_as(outgoing[..., 0, :])

    def _solve_chunk(self, job: Job, aim: Aim, trace: bool) -> Solution:
        if job.reflection is not None:
            raise ValueError(f"reflection: {type(self).__name__} sets the surface itself")
        job = job._replace(reflection=self._surface(job))
        if self.goal == Goal.RATE:
            return self._constant_result(job, aim, trace).solution
        return super()._solve_chunk(job, aim, trace)

    def _run(self, problem: Problem, start: Point, aim: Aim, backend: Backend, trace: bool) -> Run[Point]:
        return self._precoder._run(problem, start, aim, backend, trace)


class _NoSurface(_RandomSurface):
    def _surface(self, job: Job) -> Tensor:
        return torch.zeros_like(job.problem.outgoing[..., 0, :])


class RandomRISQoS(QoSSolver, _RandomSurface):
    """The least power under random phases, drawn from `seed`."""


class RandomRISMMF(MaxMinSolver, _RandomSurface):
    """The max-min precoder under random phases, drawn from `seed`."""


class RandomRISRate(RateSolver, _RandomSurface):
    """The largest sum rate under random phases, drawn from `seed`. It has no gradients."""


class NoRISQoS(QoSSolver, _NoSurface):
    """The least power on the direct path alone. The solution's `reflection` is zero: there is no surface."""


class NoRISMMF(MaxMinSolver, _NoSurface):
    """The max-min precoder on the direct path alone. The solution's `reflection` is zero: there is no surface."""


class NoRISRate(RateSolver, _NoSurface):
    """The largest sum rate on the direct path alone. Its `reflection` is zero, and it has no gradients."""
