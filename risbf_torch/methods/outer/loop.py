"""The outer loop as a method: openings, a descent whose kinks are smoothed at first, and any choices of values."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from risbf_torch.engine.problem import Point, Run
from risbf_torch.jobs.arguments import in_bands
from risbf_torch.methods.joint import Joint
from risbf_torch.methods.method import Inputs, Method, State, StepLimit, at_full_length, better_run
from risbf_torch.methods.outer.choices import search_choices
from risbf_torch.methods.outer.descent import Evaluation, better_evaluation
from risbf_torch.methods.outer.loss import descend_on, evaluate
from risbf_torch.methods.outer.openings import evaluate_surface, opened, resumed, within_budget
from risbf_torch.methods.outer.precoder import Engine
from risbf_torch.methods.outer.task import Task, make_task, row_channel, thinned
from risbf_torch.model.surface import Ideal
from risbf_torch.support.batches import keep
from risbf_torch.support.transforms import outside_transforms

SPARE_GAINS = (1.0, 0.4, 0.15, 0.05)
"""The amplitude of each stream's spare antenna, over that of its channel, in the stages that smooth the kinks.

Where users outnumber antennas, the precoder cannot level them all, and the loss has a kink wherever the weakest ones
change. An antenna that only one user receives lets it buy its way up at a price, which makes the minimum a soft one.
"""

EVALUATIONS_A_STEP = 2
"""Under a step limit, the evaluations that count as one of the engine's steps. A descent's first finds its length."""

STAGE_STEPS = 40
"""The limit for a descent that only prepares the next."""

BOOST, BOOST_STEPS = 100.0, 10
"""Half of the sum rate's openings begin with all streams on, at this multiple of the budget, and get spare antennas.

A stream that is off has no gradient, though it may be worth its power once the surface serves it.
"""

LONG_BAND = 192
LONG_LINKS = 2**22
THINNING = 10
"""A band of this many channels, with this many values in its largest link, starts from the design for every tenth
channel. Neighbouring subcarriers are alike, so little is then left to do."""


class _Opening(NamedTuple):
    """Where a descent begins."""

    first: Evaluation
    spare_gains: Sequence[float]  # for its first stages
    steps: Tensor | int = 0  # that it took to get there


@contextlib.contextmanager
def with_own_gradients() -> Iterator[None]:
    """Leave inference mode, in which an evaluation could not take its gradient."""
    with outside_transforms(), torch.no_grad():
        yield


@dataclasses.dataclass(frozen=True)
class OuterLoop(Method):
    """One start of a joint solver, for any surface that it moves. An iterate is a task and its evaluations."""

    joint: Joint

    @with_own_gradients()
    def init(self, inputs: Inputs) -> State:
        job = tree_map_only(Tensor, lambda x: x.clone() if x.is_inference() else x.detach(), inputs.job)
        weight = job.problem.base_weight
        if weight is None or job.importance is None:
            weight = torch.ones_like(job.problem.present[:, 0]) if weight is None else weight > 0
        surface = job.surface or Ideal(self.joint.phase_bits)
        job = job._replace(problem=job.problem._replace(base_weight=None), surface=surface, schedule=None)
        task = make_task(*in_bands((job, weight), inputs.band))
        return State(inputs, (task, self._openings(self._engine(inputs), task)))

    @with_own_gradients()
    def advance(self, state: State, rows: Tensor) -> State:
        task, openings = state.iterate
        run = self._best_descent(self._engine(state.inputs), task, openings)
        return state.after(run.at((task, [_Opening(run.state, ())])))

    @with_own_gradients()
    def finish(self, state: State) -> Run[Point]:
        assert state.run is not None
        task, (reached,) = state.iterate
        run = state.run.at(reached.first)
        has_choices = task.surface.choices(run.state.found.reflection) is not None
        if has_choices and self.joint.on_grid:
            run = search_choices(self._engine(state.inputs), task, run)
        return _by_channel(run, state.inputs.band)

    def limited_to(self, step_limit: StepLimit) -> "OuterLoop":
        return OuterLoop(self.joint.limited_to(step_limit._replace(steps=EVALUATIONS_A_STEP * step_limit.steps)))

    def _engine(self, inputs: Inputs) -> Engine:
        return Engine(self.joint, inputs._replace(band=1))

    def _openings(self, engine: Engine, task: Task) -> list[_Opening]:
        """The points from which whole descents are compared."""
        attempt = engine.inputs.attempt
        gains = SPARE_GAINS if _has_kinks(task) else ()
        if attempt == 0 and task.job.is_warm:
            return [_Opening(resumed(engine, task), gains[-1:])]
        if _is_long(task):
            coarse = thinned(task, THINNING)
            early = self._best_descent(engine, coarse, self._openings(engine, coarse))
            return [_Opening(evaluate(engine, task, early.state.parameters, None), gains[-1:], early.steps)]
        numbers = self.joint.numbers_of(attempt)
        columns = task.job.problem.own.shape[-1]
        if not engine.objective.by_group or columns == 1 or len(numbers) == 1:
            return [_drawn(engine, task, numbers, gains)]
        half = len(numbers) // 2
        return [_drawn(engine, task, numbers[:half], gains), _boosted(engine, task, numbers[half:])]

    def _best_descent(self, engine: Engine, task: Task, openings: Sequence[_Opening]) -> Run[Evaluation]:
        """A stationary point in the parameters, which may lie between the surface's choices."""
        return functools.reduce(better_run, (self._descent(engine, task, opening) for opening in openings))

    def _descent(self, engine: Engine, task: Task, opening: _Opening) -> Run[Evaluation]:
        """Descend with each of the opening's spare antennas in turn, and then with none."""
        now, spare_gains, steps = opening
        limit = self.joint.max_steps
        for stage, gain in enumerate(spare_gains):
            channel = row_channel(task, now.found.reflection)
            softened = task._replace(spare=gain * channel.norm(dim=-1))
            first = evaluate(engine, softened, now.parameters, now.found.beams, afresh=stage == 0)
            run = descend_on(engine, softened, first, min(STAGE_STEPS, limit))
            now, steps = run.state, steps + run.steps
        if spare_gains:
            reached = evaluate(engine, task, now.parameters, now.found.beams, afresh=True)
            now = better_evaluation(opening.first, reached)
        run = at_full_length(descend_on(engine, task, now, limit, engine.inputs.mode.trace), limit)
        return run._replace(steps=steps + run.steps)


def _drawn(engine: Engine, task: Task, numbers: range, spare_gains: Sequence[float] = ()) -> _Opening:
    """The best of these openings, whose layers count as steps."""
    return _Opening(opened(engine, task, numbers), spare_gains, len(numbers) * engine.inputs.schedule.shape[1])


def _boosted(engine: Engine, task: Task, numbers: range) -> _Opening:
    """An opening with every stream on, after some steps at a larger budget."""
    boosted = task.with_budget(BOOST * task.job.budget)
    eager = engine._replace(all_on=True)
    drawn = _drawn(eager, boosted, numbers)
    early = descend_on(eager, boosted, drawn.first, BOOST_STEPS)
    parameters = within_budget(task, early.state.parameters[:, None])
    first = evaluate_surface(engine, task, parameters, early.state.found.beams)
    return _Opening(first, SPARE_GAINS if task.job.limits is None else (), drawn.steps + early.steps)


def _by_channel(run: Run[Evaluation], band: int) -> Run[Point]:
    """A run on the flat batch. Where the loss is not finite the descent has broken down, and the precoder is NaN."""
    reflection, beams = run.state.found
    by_band = reflection[:, 0], run.steps, run.done, run.score, run.residual
    reflection, steps, done, score, residual = tree_map_only(Tensor, lambda x: x.repeat_interleave(band, 0), by_band)
    precoder = keep(run.state.loss.isfinite(), beams.precoder, torch.nan)
    curves = {name: curve.flatten(0, 1) for name, curve in run.curves.items()}
    point = Point(reflection, precoder.flatten(0, 1), beams.multipliers.flatten(0, 1))
    point = point if beams.prices is None else point._replace(prices=beams.prices.flatten(0, 1))
    return Run(point, steps, done, curves, score, residual)


def _is_long(task: Task) -> bool:
    return task.band_weights.shape[1] >= LONG_BAND and task.job.problem.incoming[0].numel() >= LONG_LINKS


def _has_kinks(task: Task) -> bool:
    """Whether the streams outnumber both the beams and the antennas. Limits leave no room for spare antennas."""
    streams, columns = task.job.problem.own.shape[-2:]
    return task.job.limits is None and streams > max(columns, task.job.problem.direct.shape[-1])
