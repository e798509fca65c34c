"""From a loop's end to a `Solution`, with a status for each instance."""

import torch
from torch import Tensor

from risbf_torch.engine.backends import Backend
from risbf_torch.engine.batches import certain, finite, keep
from risbf_torch.engine.derivatives import needs_derivatives
from risbf_torch.engine.problem import Goal, Job, Point, Run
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
    status = (~run.done).long().masked_fill(~scored.feasible, Status.INFEASIBLE)  # 0 and 1 are the two sound statuses
    if not flawless:
        status = torch.where(solved, status, int(Status.SOLVER_FAILED))
        status = status if fault is None else torch.where(fault > 0, fault, status)
        scored = scored._replace(
            feasible=scored.feasible & solved & (status != Status.NON_FINITE) & (status != Status.NO_USER)
        )
    if needs_derivatives(scored):
        sound = status < Status.INFEASIBLE
        scored = type(scored)(*(keep(sound, values, values.detach()) for values in scored))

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
