"""Gradients of a joint solver's answer, from the optimality conditions and not from its steps."""

import math

import torch
from torch import Tensor

from risbf_torch.call.implicit import displacement
from risbf_torch.engine.batches import keep
from risbf_torch.engine.problem import Aim, Goal, Job, Problem
from risbf_torch.engine.steps.balance import group_levels, log_margins, pools_of
from risbf_torch.model.metrics import total_power
from risbf_torch.model.solution import Solution, Status


def attach_gradients(solution: Solution, job: Job, aim: Aim, implicit: bool, on_grid: bool) -> None:
    """Give `objective` and `power` their gradients, and with `implicit` the beamformers and SINRs too.

    The job is `cleaned`. No value changes.
    """
    assert solution.multipliers is not None
    sound = solution.status == Status.CONVERGED if implicit else solution.status < Status.INFEASIBLE
    precoder, reflection = solution.precoder.to(torch.cdouble), solution.reflection.to(torch.cdouble)
    power, shares = keep(sound, total_power(precoder), 1.0), keep(sound, solution.multipliers.double(), 0.0)
    budget = torch.ones_like(power) if job.power is None else job.power.double() / job.power.detach()
    beams, problem = precoder * power.rsqrt()[:, None, None], _in_units_of(job, power)
    if job.reflection is not None or on_grid:
        problem = problem.under(reflection if job.reflection is None else _with_gradient_of(reflection, job.reflection))
        reflection = torch.ones_like(reflection[:, :1])

    if implicit:
        problem = problem._replace(worth=sound * (power if aim.goal == Goal.POWER else torch.ones_like(power)))
        turn, change, regular = displacement(problem, reflection, beams, shares, budget, aim)
        sound, reflection, moved = sound & regular, reflection * (1 + 1j * turn), beams + change
        heard = log_margins(problem, (problem.effective(reflection) @ moved).mT, torch.ones_like(power))
        changes = {"precoder": moved * power.sqrt()[:, None, None], "sinr": heard.signal / heard.rest}
        for name, value in (changes | {"reflection": reflection if job.reflection is None else job.reflection}).items():
            setattr(solution, name, _with_gradient_of(getattr(solution, name), keep(sound, value, 0)))

    change = keep(sound, _envelope(problem, reflection, beams, shares, budget, aim.goal), 0)
    solution.objective = _with_gradient_of(
        solution.objective, change * (1 if aim.goal == Goal.RATE else solution.objective)
    )
    spent = _with_gradient_of(solution.power, keep(sound, budget, 0) * power)
    solution.power = solution.objective if aim.goal == Goal.POWER else spent


def _envelope(
    problem: Problem, reflection: Tensor, beams: Tensor, shares: Tensor, budget: Tensor, goal: Goal
) -> Tensor:
    """It has the gradient of the Lagrangian at fixed beams: that of the rate, or of the objective's logarithm."""
    margins = log_margins(problem, (problem.effective(reflection) @ beams).mT, 1 / budget)
    level = (shares * margins.value).sum(-1)
    if goal == Goal.RATE:
        weight, sinr = group_levels(problem, (margins.signal / margins.rest).detach())
        by_sinr = pools_of(problem, goal, margins).gain.detach() * (level + (shares * problem.target.log()).sum(-1))
        return (by_sinr + (weight * sinr.log1p()).sum(-1)) / math.log(2)
    sensitivity = (shares * margins.noise_share).sum(-1).detach()
    return level if goal == Goal.MARGIN else -level / torch.where(sensitivity > 0, sensitivity, 1)


def _in_units_of(job: Job, power: Tensor) -> Problem:
    given, factor = job.problem.double(), (power[:, None] / job.noise).sqrt()[..., None]
    return given._replace(direct=given.direct * factor, outgoing=given.outgoing * factor, target=given.target.double())


def _with_gradient_of(value: Tensor, other: Tensor) -> Tensor:
    return value + (other - other.detach()).to(value.dtype)
