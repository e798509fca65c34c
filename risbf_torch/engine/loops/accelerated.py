"""The accelerated step in a loop: from a schedule (the unrolled layers), or with safeguards (the joint solvers)."""

from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.loops.driver import Mode, Outcome, choose, iterate, schedule_row
from risbf_torch.engine.problem import Problem
from risbf_torch.engine.settings import JOINT_ROW, ROUNDING, SHORTEST_STEP, SLACK, SLACK_STEPS
from risbf_torch.engine.steps.accelerated import Fit, Guess, Row, advance, fit_beams, steer_power
from risbf_torch.engine.steps.power import group_powers
from risbf_torch.model.metrics import squared


class Point(NamedTuple):
    """What the loops return."""

    reflection: Tensor
    precoder: Tensor  # at the working power
    shares: Tensor
    residual: Tensor


class _State(NamedTuple):
    guess: Guess
    fit: Fit
    length: Tensor  # the factor on the step
    streak: Tensor  # steps accepted in a row
    residual: Tensor

    @staticmethod
    def first(guess: Guess, fit: Fit) -> "_State":
        one = torch.ones_like(guess.noise)
        return _State(guess, fit, one, 0 * one, torch.inf * one)

    def point(self) -> Point:
        precoder = self.fit.precoder * self.guess.noise.rsqrt()[:, None, None]
        return Point(self.guess.reflection, precoder, self.guess.shares, self.residual)

    def objective(self, problem: Problem, qos: bool) -> Tensor:
        """`[batch, 1]`: the power that meets the targets (infinite if none does), or the smallest margin."""
        if not qos:
            return self.fit.margins.value.amin(-1, keepdim=True).exp()
        powers, serves = group_powers(squared(self.fit.heard.mT), problem.own, problem.target)
        power = (powers * (self.fit.mix.conj() * self.fit.heard).real.sum(-1)).sum(-1)
        return torch.where(serves, power, torch.inf)[:, None]


def accelerated_loop(
    problem: Problem, guess: Guess, free: Tensor, schedule: Tensor, qos: bool, mode: Mode
) -> Outcome[Point]:
    """One layer for each row of the schedule."""

    def layer(problem: Problem, state: _State, index: int) -> _State:
        guess, fit, _ = steer_power(problem, state.guess, state.fit, qos)
        row = Row(*schedule_row(schedule, index))
        guess, _ = advance(problem, guess, fit, row, free)
        return state._replace(guess=guess, fit=fit_beams(problem, guess, row))

    state, *rest = iterate(
        layer,
        problem,
        _State.first(guess, fit_beams(problem, guess, Row(*schedule_row(schedule, 0)))),
        schedule.shape[1],
        measure=(lambda problem, state: state.objective(problem, qos)) if mode.trace else None,
        checkpointing=mode.checkpointing,
    )
    return Outcome(state.point(), *rest)


def _joint_row(length: Tensor, streak: Tensor) -> Row:
    """The step at `length`, with Nesterov's growing momentum."""
    row, momentum = Row(*(torch.full_like(length, value) for value in JOINT_ROW)), streak / (streak + 3)
    return row._replace(
        phase_step=row.phase_step * length**2,
        beam_step=row.beam_step * length,
        phase_momentum=momentum,
        beam_momentum=momentum,
    )


def joint_loop(
    problem: Problem, guess: Guess, free: Tensor, qos: bool, max_steps: int, tolerance: float, mode: Mode
) -> Outcome[Point]:
    """Step until the predicted gain is below `tolerance`.

    A step is kept if it raises the Lagrangian `y·f` and costs the weakest user little. Otherwise the momentum is
    dropped and the step shortened. An instance also ends once its step is too short to matter.
    """

    def step(given: tuple[Problem, Tensor], state: _State, index: int) -> _State:
        (problem, free), length = given, state.length
        guess, fit, unmet = steer_power(problem, state.guess, state.fit, qos)
        row = _joint_row(length, state.streak)
        trial, residual = advance(problem, guess, fit, row, free)
        trial_fit = fit_beams(problem, trial, row)
        before, after = fit.margins.value, trial_fit.margins.value
        residual = residual.abs() / length**2 + unmet
        slack = SLACK / (1 + (index / SLACK_STEPS) ** 3)
        accept = ((trial.shares * (after - before)).sum(-1) >= -ROUNDING) & (after.amin(-1) > before.amin(-1) - slack)
        accept = accept & (residual > tolerance)
        guess = guess._replace(shares=torch.where(residual.isfinite()[:, None], trial.shares, guess.shares))
        shorter = torch.where(state.streak > 0, 0.9 * length, 0.5 * length)
        return _State(
            *choose(accept, (trial, trial_fit), (guess, fit)),
            torch.where(accept, (1.1 * length).clamp_max(1), shorter),
            torch.where(accept, state.streak + 1, 0),
            residual,
        )

    first = _joint_row(torch.ones_like(guess.noise), torch.zeros_like(guess.noise))
    state, steps, _, curve = iterate(
        step,
        (problem, free),
        _State.first(guess, fit_beams(problem, guess, first)),
        max_steps,
        finished=lambda state: (state.residual <= tolerance) | (state.length < SHORTEST_STEP),
        measure=(lambda given, state: state.objective(given[0], qos)) if mode.trace else None,
    )
    return Outcome(state.point(), steps, state.residual <= tolerance, curve)
