"""Max-min fairness through its inverse problem (Proposition 1)."""

import copy
from typing import Any

import torch
from torch import Tensor

from risbf_torch.baselines.external import ExternalSolver
from risbf_torch.call.footprint import Loops
from risbf_torch.call.solver import MaxMinSolver, QoSSolver, faults_unreported
from risbf_torch.engine.backends import Backend
from risbf_torch.engine.phases import round_phases
from risbf_torch.engine.problem import BUDGET, Aim, Job, Point, Problem, Run
from risbf_torch.engine.ranking import better_run
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.psa import weakest_user, weighted_precoder
from risbf_torch.engine.steps.structure import asymptotic_basis, equalised_weights
from risbf_torch.model.metrics import total_power
from risbf_torch.model.solution import Status
from risbf_torch.solvers.ambf import AMBF
from risbf_torch.support.arguments import whole

CLOSED = 0.025
"""The width, in the logarithm of the SINR, at which the bisection has converged: about 0.1 dB."""


class QoS2MMF(MaxMinSolver):
    """Bisection, in dB, on the common factor of the targets for which a QoS solver spends the budget.

    It ends as `CONVERGED` if the bracket closed to 0.1 dB, and the QoS solve that gave the answer converged.

    Args:
        solver: any QoS solver; by default `AMBF.paper()`.
        steps: the number of QoS solves. The answer is the best of them, scaled to the budget.
        options: those of `Solver`. They take the place of the solver's own, in a copy of it.
    """

    def __init__(self, solver: QoSSolver | None = None, steps: int = 10, **options: Any) -> None:
        if solver is not None and not isinstance(solver, QoSSolver):
            raise TypeError(f"solver: expected a QoS solver, got {type(solver).__name__}")
        solver = solver or AMBF.paper()
        if solver.surface is not None or solver.outage is not None:
            raise ValueError("solver: QoS2MMF does not take one with a surface or an outage; JointMMF has both")
        super().__init__(**solver._options | options)
        if isinstance(solver, ExternalSolver) and self.phase_bits is not None:
            raise ValueError(f"phase_bits: {type(solver).__name__} has continuous phases only")
        self.solver = copy.copy(solver) if options else solver
        self.steps = whole("steps", steps)
        vars(self.solver).update(self._options)

    @property
    def _loops(self) -> Loops:
        return self.solver._loops

    def _run(self, problem: Problem, start: Point, aim: Aim, backend: Backend, trace: bool) -> Run[Point]:
        reflection = round_phases(start.reflection, self.phase_bits)
        channel = problem.effective(reflection)
        basis = asymptotic_basis(channel, problem.present)
        none = torch.zeros_like(problem.target[:, 0]).long()
        precoder = weighted_precoder(basis, equalised_weights(channel, basis, problem), problem.own)
        best = _scored(problem, reflection, precoder, none, none > 0)
        aligned = problem.direct.norm(dim=-1) + (problem.outgoing.abs() * problem.incoming.norm(dim=-1)).sum(-1)
        high = torch.where(problem.present, BUDGET * aligned**2 / problem.target, torch.inf).amin(-1).log()
        assert best.score is not None
        low = best.score
        scores = [best.score]
        for _ in range(self.steps):
            middle = (low + high).detach() / 2
            scaled = problem._replace(target=problem.target * middle.exp()[:, None])
            with faults_unreported():
                found = self.solver._solve(Job(scaled, torch.ones_like(problem.target), None, start), False)
            within = found.feasible & (found.power <= BUDGET)
            low, high = torch.where(within, middle, low), torch.where(within, high, middle)
            run = _scored(
                problem,
                found.reflection,
                found.precoder.to(torch.cdouble),
                found.iterations,
                found.status == Status.CONVERGED,
            )
            best = better_run(best, run)
            scores.append(torch.maximum(scores[-1], run.score))  # type: ignore[arg-type]
        curves = {"objective": torch.stack(scores, -1).detach().exp()} if trace else {}
        return best._replace(done=best.done & (high - low <= CLOSED), curves=curves)


def _scored(problem: Problem, reflection: Tensor, precoder: Tensor, steps: Tensor, done: Tensor) -> Run[Point]:
    heard = problem.effective(reflection) @ precoder * (BUDGET / (total_power(precoder) + TINY)).sqrt()[:, None, None]
    return Run(
        Point(reflection, precoder), steps, done, {}, (weakest_user(heard, problem.own, problem.target)[0] + TINY).log()
    )
