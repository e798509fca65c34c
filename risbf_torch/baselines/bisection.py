"""Max-min fairness through its inverse problem (Proposition 1)."""

from typing import Any

from risbf_torch.baselines.external import ExternalSolver
from risbf_torch.call.route import Recipe
from risbf_torch.engine.problem import Job
from risbf_torch.solvers.ambf import AMBF
from risbf_torch.solvers.base import MaxMinSolver, QoSSolver
from risbf_torch.support.arguments import whole


class QoS2MMF(MaxMinSolver):
    """Solves max-min by bisection over a solver for the least power.

    It scales all targets by one factor, and searches in dB for the factor that spends the budget. It ends as
    `CONVERGED` if the interval closed to 0.1 dB and the chosen solve converged.

    Args:
        solver: any solver for the least power. The default is `AMBF.paper()`. Its kind of gradient and its
            `shared_surface` carry over.
        steps: the number of solves. The answer is the best of them, scaled to the budget.
        options: those of every solver: `seed`, `backend`, `phase_bits` and `memory_limit`. They replace the
            solver's own, in a copy of it.
    """

    def __init__(self, solver: QoSSolver | None = None, steps: int = 10, **options: Any) -> None:
        if solver is not None and not isinstance(solver, QoSSolver):
            raise TypeError(f"solver: expected a QoS solver, got {type(solver).__name__}")
        solver = solver or AMBF.paper()
        if solver.surface is not None or solver.outage is not None:
            raise ValueError(
                "solver: QoS2MMF does not take a solver with a surface or an outage. Use JointMMF for those"
            )
        super().__init__(**solver._options | options)
        if isinstance(solver, ExternalSolver) and self.phase_bits is not None:
            raise ValueError(f"phase_bits: {type(solver).__name__} has continuous phases only")
        self.solver = solver._with(**self._options) if options else solver
        self.steps = whole("steps", steps)

    def _recipe(self) -> Recipe:
        own = {"name": type(self).__name__, "objective": self.objective, "bisection_steps": self.steps}
        return self.solver._recipe()._replace(**own, synchronises=True)  # type: ignore[arg-type]

    def _ready(self, job: Job, trace: bool) -> Job:
        """Add what the solver adds. A reflection that the call fixes goes before one that the solver would set."""
        ready = self.solver._ready(job._replace(reflection=None), trace=False)
        return ready if job.reflection is None else ready._replace(reflection=job.reflection)
