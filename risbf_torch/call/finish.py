"""From a loop's end to a `Solution`, with a status for each instance."""

import torch
from torch import Tensor

from risbf_torch.engine.backends import Backend
from risbf_torch.engine.batches import certain, each, finite, keep
from risbf_torch.engine.derivatives import needs_derivatives
from risbf_torch.engine.problem import Goal, Job, Point, Run
from risbf_torch.engine.steps.scaling import Scored
from risbf_torch.model.solution import Solution, Status


def finish(job: Job, run: Run[Point], unit: Tensor, fault: Tensor | None, goal: Goal, backend: Backend) -> Solution:
    """The back end scales and scores the beamformers. `fault` is from `prepare`.

    The shares count as multipliers only beside a residual: short of a stationary point they are none.
    """
    reflection, precoder, shares, _ = run.state
    assert precoder is not None
    solved = finite(precoder, reflection)
    usable = solved if fault is None else solved & (fault == 0)
    flawless = certain(usable)

    def kept(values: Tensor, other: float) -> Tensor:
        return values if flawless else keep(usable, values, other)

    if job.reflection is not None:
        reflection = job.reflection
    elif not flawless:
        reflection = keep(finite(reflection), reflection, 1)  # a faulty channel of a band still shows its surface
    scored = backend.denormalise(job, reflection, kept(precoder, 0), unit, goal)
    status = end_status(run.done, scored.feasible)
    if not flawless:
        status, feasible = with_faults(status, scored.feasible, solved, fault)
        scored = scored._replace(feasible=feasible)
    if needs_derivatives(scored):
        scored = without_faulty_gradients(scored, status)

    curves = dict(run.curves)
    real = scored.sinr.dtype
    if job.power is None and "objective" in curves:
        curves["objective"] = curves["objective"] * unit.detach()[:, None] ** 2
    return Solution(
        **scored._asdict(),
        status=status,
        iterations=kept(run.steps, 0),
        multipliers=kept(shares, 0).to(real) if shares is not None and run.residual is not None else None,
        residual=None if run.residual is None else kept(run.residual, torch.inf).to(real),
        trace={name: kept(curve, torch.nan).to(real) for name, curve in curves.items()} or None,
    )


def end_status(done: Tensor, feasible: Tensor) -> Tensor:
    """For an instance with no fault. `CONVERGED` and `ITERATION_LIMIT` are 0 and 1."""
    return (~done).long().masked_fill(~feasible, Status.INFEASIBLE)


def with_faults(status: Tensor, feasible: Tensor, solved: Tensor, fault: Tensor | None) -> tuple[Tensor, Tensor]:
    """The status and `feasible`, where the loop has not `solved` an instance or its input has a `fault`.

    With no path, the zero precoder is still within a budget.
    """
    status = torch.where(solved, status, int(Status.SOLVER_FAILED))
    if fault is not None:
        status = torch.where(fault > 0, fault, status)
    return status, feasible & ((status <= Status.INFEASIBLE) | (status == Status.NO_PATH))


def without_faulty_gradients(scored: Scored, status: Tensor) -> Scored:
    sound = status < Status.INFEASIBLE
    return each(lambda values: keep(sound, values, values.detach()), scored)
