"""Max-min fairness through its inverse problem (Proposition 1)."""

from types import ModuleType
from typing import Any

import torch

from risbf_torch.call.solver import MaxMinSolver, QoSSolver, faults_unreported
from risbf_torch.engine.loops.driver import Mode
from risbf_torch.engine.problem import BUDGET, Problem, Run, Start
from risbf_torch.engine.steps.algebra import round_phases
from risbf_torch.engine.steps.psa import weighted_precoder
from risbf_torch.engine.steps.structure import asymptotic_basis, equalised_weights
from risbf_torch.model.channels import Channels
from risbf_torch.solvers.ambf import AMBF
from risbf_torch.solvers.ranking import better_run, merit
from risbf_torch.support.arguments import whole


class QoS2MMF(MaxMinSolver):
    """Bisection, in dB, on the common factor of the targets for which a QoS solver spends the budget.

    Args:
        solver: any QoS solver; by default `AMBF.paper()` with these options.
        steps: the number of QoS solves. The answer is the best of them, scaled to the budget.
    """

    def __init__(self, solver: QoSSolver | None = None, steps: int = 10, **options: Any) -> None:
        super().__init__(**options)
        if solver is not None and not isinstance(solver, QoSSolver):
            raise TypeError(f"solver: expected a QoS solver, got {type(solver).__name__}")
        self.solver, self.steps = solver or AMBF.paper(**options), whole("steps", steps)
        self.phase_bits = self.solver.phase_bits

    def _run(self, problem: Problem, start: Start, loops: ModuleType, mode: Mode) -> Run:
        links = {"direct": problem.direct, "bs_ris": problem.bs_ris, "ris_user": problem.ris_user}
        channels = Channels(**links, groups=problem.own[0].int().argmax(-1), noise_power=1.0)
        best = equalised_run(problem, round_phases(start.reflection, self.phase_bits))
        aligned = problem.direct.norm(dim=-1) + (problem.ris_user.abs() * problem.bs_ris.norm(dim=-1)[:, None]).sum(-1)
        low, high = merit(problem, *best[:2], False), (BUDGET * aligned**2 / problem.target).amin(-1).log()
        for _ in range(self.steps):
            middle = (low + high).detach() / 2
            with faults_unreported():
                found = self.solver(channels, problem.target * middle.exp()[:, None])
            within = found.feasible & (found.power <= BUDGET)
            low, high = torch.where(within, middle, low), torch.where(within, high, middle)
            run = Run(found.reflection, found.precoder.to(torch.cdouble), found.iterations, best.status, {})
            best = better_run(problem, best, run, False)
        return best


def equalised_run(problem: Problem, reflection: torch.Tensor) -> Run:
    """APSA's start: a simple precoder that serves every user."""
    channel = problem.effective(reflection)
    basis, zero = asymptotic_basis(channel), torch.zeros_like(problem.target[:, 0], dtype=torch.int64)
    return Run(
        reflection,
        weighted_precoder(basis, equalised_weights(channel, basis, problem.target), problem.own),
        zero,
        zero,
        {},
    )
