"""Gradients for an answer that was found with none, at a cost that does not depend on the steps that found it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.batches import finite, keep
from risbf_torch.engine.derivatives import with_derivative_of
from risbf_torch.engine.phases import unit_modulus
from risbf_torch.engine.problem import Aim, Goal, Job, Problem
from risbf_torch.engine.steps.balance import Margins, envelope, log_margins
from risbf_torch.model.metrics import total_power
from risbf_torch.model.solution import Solution


class Answer(NamedTuple):
    """In the units in which the noise and the power are 1. At first only `problem` and `budget` carry gradients."""

    problem: Problem
    budget: Tensor  # [batch]: 1
    reflection: Tensor
    beams: Tensor  # [batch, antennas, groups]
    shares: Tensor
    sound: Tensor  # [batch]: whether it passes back a gradient

    def margins(self, noise: Tensor) -> Margins:
        return log_margins(self.problem, (self.problem.effective(self.reflection) @ self.beams).mT, noise)

    def change(self, goal: Goal) -> Tensor:
        """It has the derivative of the rate, or of the objective's logarithm."""
        return envelope(self.problem, self.margins(1 / self.budget), self.shares, goal)


class Movement(NamedTuple):
    """Beamformers whose derivatives are the answer's."""

    answer: Answer
    change: Tensor  # [batch]: it has the derivative of the rate, or of the objective's logarithm


def attach_gradients(
    solution: Solution,
    shares: Tensor,
    sound: Tensor,
    job: Job,
    aim: Aim,
    move: Callable[[Answer, Aim], Movement] | None,
) -> None:
    """Give `objective` and `power` their gradients where `sound`, and with `move` the beamformers and SINRs too.

    The job is `cleaned`, and holds the reflection if that cannot move. No value changes.
    """
    power = keep(sound, total_power(solution.precoder.to(torch.cdouble)), 1.0)
    answer = _in_units_of(power, solution, shares, sound, job, aim)
    if move is None:
        change = answer.change(aim.goal)
    else:
        answer, change = move(answer, aim if job.reflection is None else Aim(aim.goal))
        sound = answer.sound & finite(change, answer.beams, answer.reflection)
        _attach_to_beamformers(solution, answer._replace(sound=sound), power, job.reflection)
    scale = 1 if aim.goal == Goal.RATE else solution.objective
    solution.objective = with_derivative_of(solution.objective, keep(sound, change * scale, 0))
    spent = with_derivative_of(solution.power, keep(sound, answer.budget, 0) * power)
    solution.power = solution.objective if aim.goal == Goal.POWER else spent


def _in_units_of(power: Tensor, solution: Solution, shares: Tensor, sound: Tensor, job: Job, aim: Aim) -> Answer:
    given = job.problem
    problem = given.scaled((power[:, None] / job.noise).sqrt())._replace(target=given.target.double())
    reflection = solution.reflection.to(given.direct.dtype)
    if job.reflection is not None:
        problem = problem.under(job.reflection.to(reflection.dtype))
        reflection = torch.ones_like(reflection[:, :1])
    if aim.band > 1:
        problem = problem._replace(worth=sound * (power if aim.goal == Goal.POWER else torch.ones_like(power)))
    budget = torch.ones_like(power) if job.power is None else job.power.double() / job.power.detach()
    beams = solution.precoder.to(torch.cdouble) * power.rsqrt()[:, None, None]
    return Answer(problem, budget, reflection, beams, keep(sound, shares.double(), 0.0), sound)


def _attach_to_beamformers(solution: Solution, moved: Answer, power: Tensor, fixed: Tensor | None) -> None:
    """If the beams and the elements have turned a little, their derivatives are turned back."""
    margins = moved.margins(torch.ones_like(power))
    beam_turn = unit_modulus((solution.precoder * moved.beams.detach().conj()).sum(-2, keepdim=True))
    element_turn = unit_modulus(solution.reflection * moved.reflection.detach().conj())
    values = {
        "precoder": moved.beams * beam_turn * power.sqrt()[:, None, None],
        "reflection": moved.reflection * element_turn if fixed is None else fixed,
        "sinr": margins.signal / margins.rest,
    }
    for name, value in values.items():
        setattr(solution, name, with_derivative_of(getattr(solution, name), keep(moved.sound, value, 0)))
