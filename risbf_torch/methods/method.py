"""What every method is: `init`, `advance` and `finish` on a state that never changes in place."""

import enum
from typing import Any, ClassVar, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from risbf_torch.engine.backends import Backend
from risbf_torch.engine.curves import begun_as, delayed, with_steps
from risbf_torch.engine.problem import Aim, Job, Mode, Point, Run
from risbf_torch.objectives.base import Objective
from risbf_torch.support.batches import choose

End = TypeVar("End")


class Loops(enum.Flag):
    """The engine's loops that a method runs, which decide its memory."""

    NONE = 0
    ACCELERATED = enum.auto()
    AMBF = enum.auto()
    APSA = enum.auto()
    WORKING_SET = enum.auto()  # the accelerated step takes only some of the users


class StepLimit(NamedTuple):
    """A short run of a joint method."""

    steps: int
    on_grid: bool = False  # whether it ends on the surface's own values, where those are a finite set


class Inputs(NamedTuple):
    """What a method holds constant."""

    job: Job  # flat, cleaned and scaled
    objective: Objective
    band: int  # this many neighbours in the batch share one surface
    backend: Backend
    mode: Mode
    attempt: int = 0  # which of a joint solver's starts this is

    @property
    def aim(self) -> Aim:
        return Aim(self.objective.goal, self.band)

    @property
    def start(self) -> Point:
        """The warm start, or random phases. Only the outer loop can be without."""
        assert self.job.start is not None
        return self.job.start

    @property
    def schedule(self) -> Tensor:
        assert self.job.schedule is not None
        return self.job.schedule


class State(NamedTuple):
    """A method between two layers."""

    inputs: Inputs
    iterate: Any  # a `Point`, or the method's own form of one
    layer: int = 0  # the rows of the schedule that are used up
    run: Run[Any] | None = None  # the steps and curves so far
    memory: Any = None  # what else the next layer needs, such as momentum or the best iterate

    def after(self, run: Run[Any], layers: int = 0) -> "State":
        """The state once a loop has carried on from this one, through that many layers."""
        if self.run is not None:
            earlier = self.run.curves
            curves = {name: torch.cat([earlier[name], run.curves[name][:, 1:]], -1) for name in earlier}
            run = run._replace(steps=self.run.steps + run.steps, curves=run.curves | curves)
        return State(self.inputs, run.state, self.layer + layers, run, run.memory)

    def ended_at(self, point: Point) -> Run[Point]:
        """The whole run, with `point` as its answer."""
        assert self.run is not None
        return self.run.at(point)


class Method:
    """An algorithm. It holds its options, and keeps nothing of a batch."""

    @property
    def loops(self) -> Loops:
        return Loops.ACCELERATED

    def init(self, inputs: Inputs) -> State:
        """The state before the main loop."""
        return State(inputs, inputs.start)

    def advance(self, state: State, rows: Tensor) -> State:
        """Take a layer for each of the `rows` `[batch, layers, columns]`, or go on until the method's own end."""
        raise NotImplementedError

    def finish(self, state: State) -> Run[Point]:
        """The beamformers to return, and how the loops ended."""
        return state.ended_at(state.iterate)

    def limited_to(self, step_limit: StepLimit) -> "Method":
        """The same algorithm with fewer steps. Only those that choose their own number have that form."""
        raise NotImplementedError

    def stepwise(self) -> "Stepwise":
        """The same algorithm, one layer at a time. Only those with a fixed number of layers have that form."""
        raise NotImplementedError


class Stepwise(Method):
    """A method that can be taken one layer at a time, with the same result, if its mode is resumable.

    Its state has beamformers from `init` on, and it can `finish` after any layer.
    """

    knows_received: ClassVar[bool] = False

    def stepwise(self) -> "Stepwise":
        return self

    def point(self, state: State) -> Point:
        """The present iterate's beamformers."""
        raise NotImplementedError

    def received(self, state: State) -> tuple[Tensor, Tensor]:
        """Each user's signal and interference under those beams at a power of 1, if the step `knows_received`."""
        raise NotImplementedError

    def moved(self, state: State, reflection: Tensor | None, precoder: Tensor | None) -> State:
        """The state with other beamformers, projected into the step's feasible set. What is `None` stays."""
        raise NotImplementedError


def run_through(method: Method, inputs: Inputs) -> Run[Point]:
    """Run a method from its start to its end, on the job's schedule."""
    state = method.init(inputs)
    state = method.advance(state, inputs.schedule[:, state.layer :] if state.layer else inputs.schedule)
    return finished_run(method, state)


def finished_run(method: Method, state: State) -> Run[Point]:
    """Finish a method's run, and count the steps along its curves."""
    run = method.finish(state)
    return run._replace(curves=with_steps(run.curves, run.steps))


def better_run(held: Run[End], challenger: Run[End]) -> Run[End]:
    """Each instance's run with the higher score, with the steps of both. The challenger's come second."""
    assert held.score is not None
    assert challenger.score is not None
    wins = (challenger.score > held.score + 1e-9) | torch.isnan(held.score)
    challenger = challenger._replace(curves=begun_as(held.curves, delayed(challenger.curves, held.steps)))
    return choose(wins, challenger, held)._replace(steps=held.steps + challenger.steps)


def higher_scoring(held: Run[End] | None, challenger: Run[End]) -> Run[End]:
    """Each instance's run with the better best iterate, where one carries on from the other."""
    if held is None:
        return challenger
    assert held.score is not None
    assert challenger.score is not None
    best = choose(challenger.score > held.score, (challenger.state, challenger.score), (held.state, held.score))
    return challenger._replace(state=best[0], score=best[1])


def at_full_length(run: Run[End], limit: int) -> Run[End]:
    """Pad a run's curves with NaN to `limit` steps, so that runs which ended apart can be compared."""
    curves = {name: pad(curve, (0, limit + 1 - curve.shape[-1]), value=torch.nan) for name, curve in run.curves.items()}
    return run._replace(curves=curves)
