"""Solvers that take phases and precoder together to a stationary point."""

import functools
from types import ModuleType
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from risbf_torch.call.job import Job
from risbf_torch.call.solver import MaxMinSolver, QoSSolver, Solver, stop_status
from risbf_torch.engine.loops.driver import Mode
from risbf_torch.engine.problem import Problem, Run, Start, keep, random_phases
from risbf_torch.engine.steps.accelerated import first_guess
from risbf_torch.engine.steps.algebra import unit_modulus
from risbf_torch.model.metrics import effective_channel, signal_and_interference
from risbf_torch.model.solution import Solution, Status
from risbf_torch.schedules.schedule import Schedule
from risbf_torch.solvers.ambf import AMBF
from risbf_torch.solvers.apsa import APSA
from risbf_torch.solvers.discrete import search_grid
from risbf_torch.solvers.layers import check_size, run_layers
from risbf_torch.solvers.ranking import better_run
from risbf_torch.support.arguments import positive, whole


class JointSolver(Solver):
    """The pretrained layers, then safeguarded Gauss-Newton steps in double precision until no gain is left.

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

    def _run(self, problem: Problem, start: Start, loops: ModuleType, mode: Mode) -> Run:
        check_size(problem)
        given, problem = problem, Problem(*(x.to(torch.cdouble) if x.is_complex() else x for x in problem))
        free = torch.ones_like(start.reflection.real).double()

        def refine(start: Start, free: Tensor, mode: Mode = Mode()) -> Run:  # noqa: B008
            start = start._replace(reflection=unit_modulus(start.reflection.to(torch.cdouble)))
            guess = first_guess(problem, start, self.qos)
            point, steps, done, curve = loops.joint_loop(
                problem, guess, free, self.qos, self.max_steps, self.tolerance, mode
            )
            curve = pad(curve[..., 0], (0, mode.trace * (self.max_steps + 1 - curve.shape[1])), value=torch.nan)
            curves = {"objective": curve} if mode.trace else {}
            return Run(point.reflection, point.precoder, steps, stop_status(done), curves, point.shares, point.residual)

        def opened(start: Start) -> Run:
            return run_layers(given, start, self._opening.for_batch(free), self.qos, None, loops, Mode())

        def drawn(index: int) -> Start:
            count, users, elements = problem.ris_user.shape
            phases = random_phases(elements + users, self.seed + (index << 32), start.reflection).expand(count, -1)
            return Start(phases[:, :elements], user_phases=phases[:, elements:])

        def descend(attempt: int) -> Run:
            if attempt == 0 and start.precoder is not None:
                run = refine(start, free, mode)
            else:
                indices = range(attempt * self.openings, (attempt + 1) * self.openings)
                runs = (opened(drawn(index) if index else start) for index in indices)
                opening = functools.reduce(functools.partial(better_run, given, qos=self.qos), runs)
                run = refine(opening.as_start(), free, mode)
                run = run._replace(iterations=run.iterations + opening.iterations)
            return run if self.phase_bits is None else search_grid(problem, run, self.phase_bits, self.qos, refine)

        return functools.reduce(functools.partial(better_run, problem, qos=self.qos), map(descend, range(self.starts)))

    def _solve_chunk(self, job: Job, good: Tensor, mode: Mode) -> Solution:
        with torch.no_grad():
            solution = super()._solve_chunk(job, good, mode)
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in job.tensors()):
            _attach_envelope(solution, job)
        return solution

    def extra_repr(self) -> str:
        return f"starts={self.starts}, phase_bits={self.phase_bits}, backend={self.backend!r}"


class JointQoS(QoSSolver, JointSolver):
    """The least power that meets SINR targets, to a stationary point. See `JointSolver` for the options."""


class JointMMF(MaxMinSolver, JointSolver):
    """The largest smallest SINR / weight within a budget, to a stationary point. See `JointSolver` for the options."""


def _attach_envelope(solution: Solution, job: Job) -> None:
    """Give the optimal value the gradient of the Lagrangian `Σ y_u log(SINR_u / γ_u)` at the fixed solution."""
    assert solution.multipliers is not None
    sound, channels = solution.status < Status.INFEASIBLE, job.channels.to(torch.complex128)
    budget = (
        torch.ones_like(job.target[:, 0]) if job.power is None else keep(sound, job.power / job.power.detach(), 1.0)
    )
    heard = effective_channel(channels, solution.reflection.to(torch.cdouble)) @ solution.precoder.to(torch.cdouble)
    signal, interference = signal_and_interference(heard, channels.membership)
    noise, shares = channels.noise_power / budget[:, None], solution.multipliers.double()
    margins = keep(sound, signal / ((interference + noise) * job.target), 1.0)
    change = (shares * margins.log()).sum(-1)
    if job.power is None:
        change = -change / keep(sound, (shares * noise / (interference + noise)).sum(-1), 1.0).detach()
    solution.objective = solution.objective * (change - change.detach()).exp().to(solution.power.dtype)
    solution.power = solution.objective if job.power is None else solution.power * budget.to(solution.power.dtype)
