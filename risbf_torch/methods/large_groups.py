"""The joint solvers and the layers for large groups: fair openings, and steps on a working set."""

import dataclasses

import torch
from torch import Tensor

from risbf_torch.engine import working_set
from risbf_torch.engine.phases import unit_modulus
from risbf_torch.engine.problem import Mode, Point, Problem, Run
from risbf_torch.engine.steps.iterate import Memory
from risbf_torch.methods.joint import Joint
from risbf_torch.methods.layers import Layers
from risbf_torch.methods.method import Inputs, Loops, State
from risbf_torch.methods.soft_min import fairest_opening

LARGE_GROUP, FEWEST_ANTENNAS = 40, 4
"""The users a group, on average, and the antennas, from which fair openings are quicker and no worse."""

JOINT_ASCENT = 200
"""The steps of each fair opening of a joint solver."""

LAYERS_OPENINGS, LAYERS_ASCENT = 4, 100
"""The fair openings before the layers, and the steps of each."""


def suits_fair_openings(problem: Problem) -> bool:
    """Whether the groups are large. With very few antennas, the layers' openings find more, if affordable."""
    (users, groups), antennas = problem.own.shape[-2:], problem.direct.shape[-1]
    return users >= LARGE_GROUP * groups and (
        FEWEST_ANTENNAS <= antennas < users or working_set.has_working_set(problem)
    )


@dataclasses.dataclass(frozen=True)
class LargeGroupJoint(Joint):
    """The joint method with fair openings. Its steps take a working set if the groups are large enough for one."""

    @property
    def loops(self) -> Loops:
        return Loops.ACCELERATED | Loops.WORKING_SET

    def opening(self, inputs: Inputs) -> Run[Point]:
        return _fairest(inputs, self.seed, self.numbers_of(inputs.attempt), JOINT_ASCENT)

    def steps(self, inputs: Inputs, problem: Problem, start: Point, free: Tensor, trace: bool) -> Run[Point]:
        if not working_set.has_working_set(problem):
            return super().steps(inputs, problem, start, free, trace)
        run = working_set.joint_loop(inputs.backend, problem, start, free, inputs.aim, self.max_steps, self.tolerance)
        return run if trace else run._replace(curves={})


@dataclasses.dataclass(frozen=True)
class LargeGroupLayers(Layers):
    """Layers on a working set, from the fairest opening. A warm start with a precoder needs none."""

    seed: int = 0
    knows_received = False

    @property
    def loops(self) -> Loops:
        return Loops.ACCELERATED | Loops.WORKING_SET

    def init(self, inputs: Inputs) -> State:
        is_warm = inputs.job.is_warm
        opening = None if is_warm else _fairest(inputs, self.seed, range(LAYERS_OPENINGS), LAYERS_ASCENT)
        start = inputs.start if opening is None else opening.state
        return self.advance(State(inputs, start, run=opening), inputs.schedule[:, :0])

    def loop(
        self, inputs: Inputs, problem: Problem, start: Point, rows: Tensor, mode: Mode, memory: Memory | None = None
    ) -> Run[Point]:
        return working_set.layers_loop(inputs.backend, problem, start, rows, inputs.aim, mode)

    def moved(self, state: State, reflection: Tensor | None, precoder: Tensor | None) -> State:
        point = state.iterate
        point = point if reflection is None else point._replace(reflection=unit_modulus(reflection))
        return state._replace(iterate=point if precoder is None else point._replace(precoder=precoder))


def _fairest(inputs: Inputs, seed: int, numbers: range, steps: int) -> Run[Point]:
    """The best of these openings. The very first has the start's phases."""
    first = inputs.start.reflection if numbers[0] == 0 else None
    point = fairest_opening(inputs.job.problem, first, [seed + (number << 32) for number in numbers], steps)
    taken = torch.full_like(inputs.job.problem.target[:, 0], len(numbers) * steps, dtype=torch.long)
    return Run(point._replace(prices=inputs.start.prices), taken, taken < 0, {})
