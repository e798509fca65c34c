"""Max-min fairness through its inverse problem (Proposition 1)."""

import copy
from typing import Any

from risbf_torch.baselines.external import ExternalSolver
from risbf_torch.call.route import Recipe
from risbf_torch.engine.problem import Job
from risbf_torch.solvers.ambf import AMBF
from risbf_torch.solvers.base import MaxMinSolver, QoSSolver
from risbf_torch.support.arguments import whole


class QoS2MMF(MaxMinSolver):
    """Bisection, in dB, on the common factor of the targets for which a QoS solver spends the budget.

    It ends as `CONVERGED` if the bracket closed to 0.1 dB, and the QoS solve that gave the answer converged.

    Args:
        solver: any QoS solver; by default `AMBF.paper()`. Its gradients and its `shared_surface` carry over.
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

    def _recipe(self) -> Recipe:
        own = {"name": type(self).__name__, "objective": self.objective, "bisection_steps": self.steps}
        return self.solver._recipe()._replace(**own, synchronises=True)  # type: ignore[arg-type]

    def _ready(self, job: Job, trace: bool) -> Job:
        """Add what the solver adds. A reflection that the call fixes goes before one that the solver would set."""
        ready = self.solver._ready(job._replace(reflection=None), trace=False)
        return ready if job.reflection is None else ready._replace(reflection=job.reflection)
