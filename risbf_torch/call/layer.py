"""What lets a solver be a layer in a network: an answer from the kernels, and gradients that are found after it."""

import functools
from collections.abc import Callable
from typing import Any

from risbf_torch.call.closing import after_steps
from risbf_torch.call.estimates import as_ordinary
from risbf_torch.call.gradients import Answer, Movement, attach_gradients
from risbf_torch.call.outer import attach_envelope
from risbf_torch.call.prepare import cleaned
from risbf_torch.call.solver import Solver
from risbf_torch.engine.batches import each
from risbf_torch.engine.derivatives import first_order, needs_derivatives
from risbf_torch.engine.problem import Aim, Job, Mode
from risbf_torch.model.metrics import has_fast_products
from risbf_torch.model.solution import Solution, Status
from risbf_torch.support.arguments import whole

MOST_GRADIENT_STEPS = 1000


class LayerSolver(Solver):
    """The base of all solvers but the baselines.

    Args:
        gradient_steps: if given, the answer is the one that the call gives under `no_grad`, and its gradient is that
            of this many accelerated steps taken from there. Two is a good choice. A schedule and a warm start then get
            no gradient, and neither does an instance with a fault.
        options: those of `Solver`.
    """

    gradient_steps: int | None = None
    _checkpointing = False

    def __init__(self, *, gradient_steps: int | None = None, **options: Any) -> None:
        super().__init__(**options)
        if gradient_steps is not None:
            self.gradient_steps = whole("gradient_steps", gradient_steps, 1, MOST_GRADIENT_STEPS)

    def _solve_chunk(self, job: Job, aim: Aim, trace: bool) -> Solution:
        if self.gradient_steps is None:
            return super()._solve_chunk(job, aim, trace)
        mode = Mode(checkpointing=self._checkpointing)
        move = functools.partial(after_steps, steps=self.gradient_steps, mode=mode)
        return self._with_gradients_after(job, aim, trace, move)

    def _with_gradients_after(
        self,
        job: Job,
        aim: Aim,
        trace: bool,
        move: Callable[[Answer, Aim], Movement] | None,
        exact: bool = False,
        only_converged: bool = False,
    ) -> Solution:
        """See `attach_gradients`. They are found in double precision if `exact`, or if TF32 would spoil single."""
        solution, shares = self._constant_result(job, aim, trace)
        job = job._replace(start=None)
        if not needs_derivatives(job):
            return solution
        job, _ = cleaned(each(first_order, self._on_grid(job)))
        if self.phase_bits is not None and job.reflection is None:
            job = job._replace(reflection=solution.reflection)  # rounded phases do not move
        if shares is None:
            shares = job.problem.present / job.problem.present.sum(-1, keepdim=True)
        if exact or has_fast_products():
            job = job._replace(problem=job.problem.double())
        sound = solution.status == Status.CONVERGED if only_converged else solution.status < Status.INFEASIBLE
        if job.error is not None:
            job = as_ordinary(job, aim.goal, solution, shares, sound, self.outage)
        if job.surface is None and job.user_antennas == 1:
            attach_gradients(solution, shares, sound, job, aim, move)
        else:
            attach_envelope(solution, sound, job, aim.goal)
        return solution
