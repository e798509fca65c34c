"""Solvers that take phases and precoder together to a stationary point."""

import functools
from types import ModuleType
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from risbf_torch.call.gradients import attach_envelope
from risbf_torch.call.prepare import cleaned, needs_gradients
from risbf_torch.call.solver import MaxMinSolver, QoSSolver, Solver
from risbf_torch.engine.discrete import search_grid
from risbf_torch.engine.phases import random_phases, unit_modulus
from risbf_torch.engine.problem import Job, Mode, Point, Problem, Run
from risbf_torch.engine.ranking import better_run
from risbf_torch.engine.settings import FINEST_SINGLE_TOLERANCE
from risbf_torch.model.solution import Solution
from risbf_torch.schedules.schedule import Schedule
from risbf_torch.solvers.ambf import AMBF
from risbf_torch.solvers.apsa import APSA
from risbf_torch.support.arguments import positive, whole


class JointSolver(Solver):
    """The pretrained layers, then safeguarded Gauss-Newton steps until no gain is left.

    The solution carries `multipliers` and `residual`. Its `objective` and `power` are differentiable in the
    channels, the noise, the targets and the budget, by the envelope theorem; its other tensors are not.

    Args:
        starts: keep each instance's best of this many starts.
        openings: each start runs the layers from this many random points, and carries on from the best. A warm start
            that holds a precoder skips them.
        tolerance: the `residual` at which to stop: the relative gain in SINR that one more step predicts.
        max_steps: the limit for each start.
        options: those of `Solver`. With `phase_bits`, the grid is searched and not only rounded to.
    """

    def __init__(
        self, starts: int = 1, *, openings: int = 3, tolerance: float = 1e-5, max_steps: int = 1000, **options: Any
    ) -> None:
        super().__init__(**options)
        self.starts, self.max_steps = whole("starts", starts), whole("max_steps", max_steps)
        self.openings, self.tolerance = whole("openings", openings), positive("tolerance", tolerance)
        self._opening = Schedule((AMBF if self.qos else APSA).pretrained().schedule.columns(), learnable=False)

    @property
    def _loops(self) -> tuple[str, ...]:
        return "layers", "joint"

    def _run(self, problem: Problem, start: Point, backend: ModuleType, trace: bool) -> Run[Point]:
        refine = functools.partial(self._refine, backend)
        precise = problem.double() if self.tolerance < FINEST_SINGLE_TOLERANCE else problem

        def descend(attempt: int) -> Run[Point]:
            if attempt == 0 and start.precoder is not None:
                run = refine(precise, start, trace=trace)
            else:
                opening = self._open(backend, problem, start, attempt)
                run = refine(precise, opening.state, trace=trace)
                run = run._replace(steps=run.steps + opening.steps)
            return run if self.phase_bits is None else search_grid(precise, run, self.phase_bits, refine)

        return functools.reduce(better_run, map(descend, range(self.starts)))

    def _open(self, backend: ModuleType, problem: Problem, start: Point, attempt: int) -> Run[Point]:
        """The best that the layers reach from this attempt's points, the very first of which is `start`."""
        schedule, elements = self._opening.for_batch(problem.target), start.reflection.shape[-1]

        def drawn(index: int) -> Point:
            phases = random_phases(elements + problem.own.shape[-2], self.seed + (index << 32), start.reflection)
            phases = phases.expand(len(schedule), -1)
            return Point(phases[..., :elements], user_phases=phases[..., elements:])

        points = (
            drawn(index) if index else start for index in range(attempt * self.openings, (attempt + 1) * self.openings)
        )
        return functools.reduce(
            better_run, (backend.layers_loop(problem, x, schedule, self.goal, Mode()) for x in points)
        )

    def _refine(
        self, backend: ModuleType, problem: Problem, start: Point, free: Tensor | None = None, trace: bool = False
    ) -> Run[Point]:
        start = start._replace(reflection=unit_modulus(start.reflection.to(problem.direct.dtype)))
        free = torch.ones_like(start.reflection.real) if free is None else free.to(start.reflection.real.dtype)
        run = backend.joint_loop(problem, start, free, self.goal, self.max_steps, self.tolerance, Mode(trace))
        whole_curves = {
            name: pad(x, (0, self.max_steps + 1 - x.shape[-1]), value=torch.nan) for name, x in run.curves.items()
        }
        return run._replace(curves=whole_curves)

    def _solve_chunk(self, job: Job, trace: bool) -> Solution:
        with torch.no_grad():
            solution = super()._solve_chunk(job, trace)
        if needs_gradients(job):
            attach_envelope(solution, cleaned(job)[0])
        return solution

    def extra_repr(self) -> str:
        return f"starts={self.starts}, phase_bits={self.phase_bits}, backend={self.backend!r}"


class JointQoS(QoSSolver, JointSolver):
    """The least power that meets SINR targets, to a stationary point. See `JointSolver` for the options."""


class JointMMF(MaxMinSolver, JointSolver):
    """The largest smallest SINR / weight within a budget, to a stationary point. See `JointSolver` for the options."""
