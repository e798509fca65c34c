"""Phases and precoder together, to a stationary point: openings by the layers, then safeguarded steps."""

import dataclasses
import functools

import torch
from torch import Tensor

from risbf_torch.engine.phases import random_phases, unit_modulus
from risbf_torch.engine.problem import Mode, Point, Problem, Run
from risbf_torch.engine.settings import FINEST_SINGLE_TOLERANCE, TINY
from risbf_torch.engine.starts import cold_start, is_on_grid, reflection_of, rounded
from risbf_torch.engine.steps.scaling import row_power
from risbf_torch.methods.grid import search_grid, with_fixed_surface
from risbf_torch.methods.method import Inputs, Method, State, StepLimit, at_full_length, better_run
from risbf_torch.methods.rate_openings import LEFT_OUT_AMPLITUDE, aimed_openings, greedy_openings
from risbf_torch.methods.waking import with_groups_woken

HEAT_STEPS = 60
"""Among many local optima, a few layers say little of where an opening will end. This many more steps say most."""


@dataclasses.dataclass(frozen=True)
class Joint(Method):
    """One start of a joint solver. The schedule is for its openings; the later steps choose their own lengths."""

    openings: int  # with none, it starts from regularised zero forcing
    tolerance: float
    max_steps: int
    seed: int = 0
    phase_bits: int | None = None
    on_grid: bool = True  # false leaves the reflection between the values of a finite set
    heats: int = 1  # if more, the best opening of each takes `HEAT_STEPS` before they are compared

    def init(self, inputs: Inputs) -> State:
        """A warm start with a precoder needs no opening."""
        problem, start = inputs.job.problem, inputs.start
        if inputs.attempt == 0 and inputs.job.is_warm:
            return State(inputs, with_groups_woken(problem, start) if inputs.objective.by_group else start)
        if self.openings == 0:
            return State(inputs, start._replace(multipliers=_multipliers_alone(problem)))
        return State(inputs, start).after(self.opening(inputs), inputs.schedule.shape[1])

    def opening(self, inputs: Inputs) -> Run[Point]:
        """The best that the layers reach from this attempt's points."""
        problem, numbers = inputs.job.problem, self.numbers_of(inputs.attempt)
        points = [self.drawn(inputs, problem, number) if number else inputs.start for number in numbers]
        if inputs.attempt == 0 and inputs.objective.by_group and inputs.band == 1:
            points += aimed_openings(problem, inputs.start)
            points += greedy_openings(problem, points[-1])
        heats = (points[first :: self.heats] for first in range(self.heats))
        winners = (functools.reduce(better_run, (self.opened(inputs, problem, x) for x in heat)) for heat in heats)
        return functools.reduce(better_run, (self._after_heat(inputs, winner) for winner in winners))

    def _after_heat(self, inputs: Inputs, winner: Run[Point]) -> Run[Point]:
        if self.heats == 1:
            return winner
        run = self.limited_to(StepLimit(HEAT_STEPS)).refined(inputs, inputs.job.problem, winner.state)
        return run._replace(steps=winner.steps + run.steps)

    def advance(self, state: State, rows: Tensor) -> State:
        inputs = state.inputs
        return state.after(self.refined(inputs, inputs.job.problem, state.iterate, trace=inputs.mode.trace))

    def finish(self, state: State) -> Run[Point]:
        inputs, problem = state.inputs, state.inputs.job.problem
        run = state.ended_at(state.iterate._replace(reflection=reflection_of(problem, state.iterate.reflection)))
        if not (is_on_grid(problem, self.phase_bits) and self.on_grid):
            return run
        refine = functools.partial(self.refined, inputs)
        if self.phase_bits is not None:
            return search_grid(self.precise(problem), run, self.phase_bits, inputs.aim, refine)
        nearest = run.state._replace(reflection=rounded(problem, run.state.reflection, None))
        beams = with_fixed_surface(refine, problem, nearest)
        return beams._replace(steps=run.steps + beams.steps, curves=run.curves)

    def limited_to(self, step_limit: StepLimit) -> "Joint":
        steps = min(self.max_steps, step_limit.steps)
        return dataclasses.replace(self, max_steps=steps, on_grid=step_limit.on_grid)

    def numbers_of(self, attempt: int) -> range:
        """The numbers of an attempt's openings."""
        return range(attempt * self.openings, (attempt + 1) * self.openings)

    def drawn(self, inputs: Inputs, problem: Problem, number: int, all_on: bool = False) -> Point:
        """The random point of an opening. In the very first, all users start in phase.

        For the sum rate, most points leave some groups out, unless `all_on`.
        """
        count, users, groups = problem.own.shape
        elements = problem.outgoing.shape[-1]
        phases = random_phases(elements + users, self.seed + (number << 32), problem.outgoing).expand(count, -1)
        reflection, received = phases[:, :elements], phases[:, elements:]
        if inputs.objective.by_group and not all_on:
            is_on = (problem.own & _groups_on(number, groups, self.seed, received)).any(-1)
            received = received * torch.where(is_on, 1, LEFT_OUT_AMPLITUDE)
        point = cold_start(problem, reflection, inputs.band, self.seed + number)
        return point._replace(user_phases=received if number else None)

    def opened(self, inputs: Inputs, problem: Problem, start: Point) -> Run[Point]:
        """Run the opening's layers, which are the same for every instance, on any normalised problem."""
        rows = inputs.schedule[:1].expand(len(problem.target), -1, -1)
        return inputs.backend.layers_loop(problem, start, rows, inputs.aim, Mode(score=True))

    def refined(
        self, inputs: Inputs, problem: Problem, start: Point, free: Tensor | None = None, trace: bool = False
    ) -> Run[Point]:
        """Take safeguarded steps until no gain is left. Only the elements that are `free` turn; by default all."""
        problem = self.precise(problem)
        dtype = problem.direct.dtype
        setting = start.reflection
        setting = setting.to(dtype.to_real()) if problem.model.has_parameters else unit_modulus(setting.to(dtype))
        free = torch.ones_like(setting.real) if free is None else free.to(dtype.to_real())
        start = start._replace(reflection=setting)
        run = self.steps(inputs, problem, start, free, trace)
        assert run.residual is not None
        return at_full_length(run._replace(done=run.residual <= self.tolerance), self.max_steps)

    def steps(self, inputs: Inputs, problem: Problem, start: Point, free: Tensor, trace: bool) -> Run[Point]:
        return inputs.backend.joint_loop(problem, start, free, inputs.aim, self.max_steps, self.tolerance, Mode(trace))

    def precise(self, problem: Problem) -> Problem:
        """The problem in the precision that the tolerance needs."""
        return problem.double() if self.tolerance < FINEST_SINGLE_TOLERANCE else problem


def _multipliers_alone(problem: Problem) -> Tensor:
    """The multipliers of users who do not disturb each other: each one's part of the power, on its direct path."""
    return torch.where(problem.present, problem.target / (row_power(problem.direct) + TINY), 0)


def _groups_on(number: int, groups: int, seed: int, like: Tensor) -> Tensor:
    """Which groups an opening starts with, `[groups]`."""
    labels = torch.arange(groups, device=like.device)
    if number % 2 == 1:
        return labels != number // 2 % groups
    return (labels == number // 2 % groups) | (random_phases(groups, seed + (number << 40), like).real > 0.5)
