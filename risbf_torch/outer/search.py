"""A whole search: openings, a descent whose kinks are smoothed at first, and the best of several starts."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from risbf_torch.engine.batches import each, taken
from risbf_torch.engine.problem import Goal, Run
from risbf_torch.engine.ranking import better_run, with_reruns
from risbf_torch.outer.beams import Engine
from risbf_torch.outer.descent import Probe, better_probe
from risbf_torch.outer.discrete import search_choices
from risbf_torch.outer.loss import descend_on, probe
from risbf_torch.outer.openings import opened, probe_surface, resumed
from risbf_torch.outer.task import Task, split_parameters, stream_channel, thinned

SPARE_GAINS = (1.0, 0.4, 0.15, 0.05)
"""The amplitude of each stream's spare antenna, over that of its channel, in the stages that smooth the kinks.

Where users outnumber antennas, the precoder cannot level them all, and the loss has a kink wherever the weakest ones
change. An antenna that only one user hears lets it buy its way up at a price, which makes the minimum a soft one.
"""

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


class Search(NamedTuple):
    engine: Engine
    starts: int
    max_steps: int
    trace: bool

    def run(self, task: Task) -> Run[Probe]:
        run = self._best_start(task)
        # A channel whose targets cannot be met has drawn the surface to itself, so its band starts again without it.
        rest = task.counts & (run.state.found.beams.objective < torch.inf)
        again = (rest != task.counts).any(-1) & rest.any(-1)
        without = task._replace(counts=rest)
        return with_reruns(run, again, lambda places: self._best_start(taken(without, places)))

    def _best_start(self, task: Task) -> Run[Probe]:
        return functools.reduce(better_run, (self._start(task, attempt) for attempt in range(self.starts)))

    def _start(self, task: Task, attempt: int) -> Run[Probe]:
        run = self._relaxed(task, attempt)
        if task.job.reflection is None and task.surface.choices(run.state.found.design.reflection) is not None:
            return search_choices(self.engine, task, run)
        return run

    def _relaxed(self, task: Task, attempt: int) -> Run[Probe]:
        """A stationary point in the parameters, which may lie between the surface's choices."""
        engine, start = self.engine, task.job.start
        gains = SPARE_GAINS if _has_kinks(task) else ()
        if attempt == 0 and start is not None and start.precoder is not None:
            return self._from(task, resumed(engine, task), gains[-1:])
        if _is_long(task):
            coarse = thinned(task, THINNING)
            early = self._relaxed(coarse, attempt)
            parameters, _ = split_parameters(coarse, early.state.parameters)
            run = self._from(task, probe_surface(engine, task, parameters[:, None], None), gains[-1:])
            return run._replace(steps=run.steps + early.steps)
        numbers = range(attempt * engine.openings, (attempt + 1) * engine.openings)
        columns = task.job.problem.own.shape[-1]
        if engine.goal != Goal.RATE or columns == 1 or len(numbers) == 1:
            return self._from(task, opened(engine, task, numbers), gains)
        half = len(numbers) // 2
        plain = self._from(task, opened(engine, task, numbers[:half]), gains)
        return better_run(plain, self._boosted(task, numbers[half:]))

    def _boosted(self, task: Task, numbers: range) -> Run[Probe]:
        assert task.job.power is not None
        boosted = task._replace(job=task.job._replace(power=BOOST * task.job.power))
        eager = self.engine._replace(opening=functools.partial(self.engine.opening, all_on=True))
        early = descend_on(eager, boosted, opened(eager, boosted, numbers), BOOST_STEPS)
        first = probe(self.engine, task, early.state.parameters, early.state.found.beams)
        run = self._from(task, first, SPARE_GAINS)
        return run._replace(steps=run.steps + early.steps)

    def _from(self, task: Task, start: Probe, spare_gains: Sequence[float]) -> Run[Probe]:
        """Descend with each of these spare antennas in turn, and then with none."""
        engine, now = self.engine, start
        runs: list[Run[Probe]] = []
        for gain in spare_gains:
            channel = stream_channel(task, now.found.design)
            softened = task._replace(spare=gain * channel.norm(dim=-1))
            first = probe(engine, softened, now.parameters, now.found.beams, afresh=not runs)
            runs.append(descend_on(engine, softened, first, min(STAGE_STEPS, self.max_steps)))
            now = runs[-1].state
        if runs:
            now = better_probe(start, probe(engine, task, now.parameters, now.found.beams, afresh=True))
        last = descend_on(engine, task, now, self.max_steps, self.trace)
        curves = each(self._at_full_length, last.curves)
        return last._replace(steps=last.steps + sum(run.steps for run in runs), curves=curves)

    def _at_full_length(self, curve: Tensor) -> Tensor:
        return pad(curve, (0, self.max_steps + 1 - curve.shape[-1]), value=torch.nan)


def _is_long(task: Task) -> bool:
    return task.counts.shape[1] >= LONG_BAND and task.job.problem.incoming[0].numel() >= LONG_LINKS


def _has_kinks(task: Task) -> bool:
    streams, columns = task.job.problem.own.shape[-2:]
    is_moving = task.job.reflection is None or task.job.user_antennas > 1
    return is_moving and streams > max(columns, task.job.problem.direct.shape[-1])
