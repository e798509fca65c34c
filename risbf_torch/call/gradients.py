"""Gradients of a joint solver's answer, from the optimality conditions and not from its steps."""

import torch

from risbf_torch.engine.batches import keep
from risbf_torch.engine.problem import Job
from risbf_torch.model.metrics import signal_and_interference
from risbf_torch.model.solution import Solution, Status


def attach_envelope(solution: Solution, job: Job) -> None:
    """Give the optimal value the gradient of the Lagrangian `Σ y_u log(SINR_u / γ_u)` at the fixed solution."""
    assert solution.multipliers is not None
    sound, given = solution.status < Status.INFEASIBLE, job.problem.double()
    ones = torch.ones_like(solution.power, dtype=torch.double)
    budget = ones if job.power is None else keep(sound, ones * job.power / job.power.detach(), 1.0)
    reflection = (
        solution.reflection
        if job.reflection is None
        else solution.reflection + (job.reflection - job.reflection.detach())
    )
    heard = given.effective(reflection.cdouble()) @ solution.precoder.cdouble()
    signal, interference = signal_and_interference(heard, given.own)
    noise, shares = job.noise / budget[:, None], solution.multipliers.double()
    margins = keep(sound[:, None] & given.present, signal / ((interference + noise) * given.target), 1.0)
    change = (shares * margins.log()).sum(-1)
    if job.power is None:
        change = -change / keep(sound, (shares * noise / (interference + noise)).sum(-1), 1.0).detach()
    solution.objective = solution.objective * (change - change.detach()).exp().to(solution.power.dtype)
    solution.power = solution.objective if job.power is None else solution.power * budget.to(solution.power.dtype)
