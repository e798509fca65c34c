"""Random phases, a design for the ideal surface, and no surface: only the precoder is optimised.

On the paper's model that is by the paper's method for the subproblem. For the sum rate, another surface, or users with
several antennas, it is by the joint solver.
"""

from typing import Any

import torch
from torch import Tensor

from risbf_torch.call.footprint import Loops
from risbf_torch.call.solver import MaxMinSolver, QoSSolver, RateSolver, Solver
from risbf_torch.engine.backends import Backend
from risbf_torch.engine.phases import random_phases, unit_modulus
from risbf_torch.engine.problem import Aim, Goal, Job, Point, Problem, Run
from risbf_torch.engine.settings import Ceiling
from risbf_torch.model.solution import Solution
from risbf_torch.model.surface import Surface, imitation, nearest_choice
from risbf_torch.solvers.ambf import AMBF
from risbf_torch.solvers.apsa import APSA
from risbf_torch.solvers.joint import JointMMF, JointQoS, JointRate


class _SetSurface(Solver):
    def __init__(self, surface: Surface | None, **options: Any) -> None:
        super().__init__(**options)
        self.surface = surface
        self._joint = (JointQoS, JointMMF, JointRate)[self.goal](surface=surface, **self._options)
        self._precoder: Solver = (
            JointRate() if self.goal == Goal.RATE else AMBF.paper(max_rounds=0) if self.qos else APSA.paper(max_steps=0)
        )

    @property
    def _loops(self) -> Loops:
        return self._precoder._loops

    def _reflection(self, job: Job) -> Tensor:
        raise NotImplementedError

    def _refuse(self, job: Job) -> None:
        self._joint._refuse(job)
        if job.reflection is not None:
            raise ValueError(f"reflection: {type(self).__name__} sets the surface itself")

    def _bytes_each(self, job: Job, aim: Aim) -> int:
        return super()._bytes_each(job, aim) if _is_plain(job) else self._joint._bytes_each(job, aim)

    def _ceiling(self, job: Job, aim: Aim) -> Ceiling:
        return self._joint._ceiling(job, aim)

    def _solve_chunk(self, job: Job, aim: Aim, trace: bool) -> Solution:
        job = job._replace(reflection=self._reflection(job).to(job.problem.direct.dtype))
        if not _is_plain(job):
            return self._joint._solve_chunk(job, aim, trace)
        if self.goal == Goal.RATE:
            return self._constant_result(job, aim, trace).solution
        return super()._solve_chunk(job, aim, trace)

    def _run(self, problem: Problem, start: Point, aim: Aim, backend: Backend, trace: bool) -> Run[Point]:
        return self._precoder._run(problem, start, aim, backend, trace)


def _is_plain(job: Job) -> bool:
    return job.surface is None and job.user_antennas == 1


class _RandomSurface(_SetSurface):
    """Its reflection is a warm start's, if there is one. Another `surface` is set as near to the phases as it can."""

    def __init__(self, *, surface: Surface | None = None, **options: Any) -> None:
        super().__init__(surface, **options)

    def _reflection(self, job: Job) -> Tensor:
        outgoing, surface = job.problem.outgoing, job.surface
        if job.start is None:
            phases = random_phases(outgoing.shape[-1], self.seed, outgoing).expand_as(outgoing[..., 0, :])
            return phases if surface is None else imitation(surface, phases)
        if surface is None:
            return unit_modulus(job.start.reflection)
        return nearest_choice(surface, surface.reflection(surface.resume(job.start.reflection)))


class _NoSurface(_SetSurface):
    def __init__(self, **options: Any) -> None:
        super().__init__(None, **options)

    def _reflection(self, job: Job) -> Tensor:
        return torch.zeros_like(job.problem.outgoing[..., 0, :])


class _IdealDesign(_SetSurface):
    """The joint solver's phases for an ideal surface, set on another `surface`, with a precoder for what that gives."""

    def __init__(self, *, surface: Surface, **options: Any) -> None:
        if surface is None:
            raise ValueError(f"surface: {type(self).__name__} needs one that is not ideal")
        super().__init__(surface, **options)

    def _reflection(self, job: Job) -> Tensor:
        assert job.surface is not None
        if job.start is not None:
            raise ValueError(f"start: {type(self).__name__} makes its own design")
        design = self._joint._constant_result(job._replace(surface=None), Aim(self.goal), trace=False)
        return imitation(job.surface, design.solution.reflection)


class IdealDesignQoS(QoSSolver, _IdealDesign):
    """The least power on `surface`, under phases that were designed as if it were ideal."""


class IdealDesignMMF(MaxMinSolver, _IdealDesign):
    """The max-min precoder on `surface`, under phases that were designed as if it were ideal."""


class IdealDesignRate(RateSolver, _IdealDesign):
    """The largest sum rate on `surface`, under phases that were designed as if it were ideal."""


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
