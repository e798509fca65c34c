"""A whole search: a race between openings, a descent whose kinks are smoothed at first, and the best of several."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.batches import choose, each
from risbf_torch.engine.problem import Goal, Run
from risbf_torch.engine.ranking import better_run
from risbf_torch.outer.beams import Beams, Engine
from risbf_torch.outer.descent import Probe, descend
from risbf_torch.outer.discrete import search_choices
from risbf_torch.outer.loss import Task, objectives, probe, stream_channel
from risbf_torch.outer.openings import ideal_design, with_combiners

RACE_STEPS = 10
"""Each opening descends this far before they are compared."""

SPARE_GAINS = (0.2, 0.06, 0.02)
"""The amplitude of each stream's spare antenna, over that of its channel, in the stages that smooth the kinks.

Where users outnumber antennas, the precoder cannot level them all, and the loss has a kink wherever the weakest ones
change. An antenna that only one user hears lets it buy its way up at a price, which is a soft minimum.
"""

POWER_FACTORS = (1.0, 8.0, 1 / 8, 64.0)
"""The openings of the sum rate race at these multiples of the budget, since the power decides which streams are on."""


class Search(NamedTuple):
    engine: Engine
    starts: int
    max_steps: int
    trace: bool

    def run(self, task: Task) -> Run[Probe]:
        run = self._best_start(task)
        # A channel whose targets cannot be met has drawn the surface to itself, so its band starts again without it.
        rest = task.counts & run.state.found.beams.served
        again = ((rest != task.counts).any(-1) & rest.any(-1)).nonzero()[:, 0]
        if len(again) == 0:
            return run
        second = self._best_start(each(lambda tensor: tensor[again], task._replace(counts=rest)))
        second = second._replace(steps=second.steps + run.steps[again])
        return each(lambda whole, part: whole.index_copy(0, again, part), run, second)

    def _best_start(self, task: Task) -> Run[Probe]:
        return functools.reduce(better_run, (self._start(task, attempt) for attempt in range(self.starts)))

    def _start(self, task: Task, attempt: int) -> Run[Probe]:
        start, engine = task.job.start, self.engine
        is_warm = attempt == 0 and start is not None and start.precoder is not None
        if is_warm:
            runs = [self._descend(task, self._resumed(task), 0)]
        else:
            numbers = range(attempt * engine.openings, (attempt + 1) * engine.openings)
            runs = [functools.reduce(better_run, (self._race(task, number) for number in numbers))]
        gains = SPARE_GAINS if _has_kinks(task) else ()
        for stage, gain in enumerate((*gains[-1 if is_warm else 0 :], 0.0)):
            now = runs[-1].state
            staged = _with_spare(task, now, gain)
            now = probe(engine, staged, now.parameters, now.found.beams)
            if stage == 0 and not is_warm:
                now = _better(now, probe(engine, staged, now.parameters, None))
            left = self.max_steps // (len(gains) + 1)
            runs.append(self._descend(staged, now, left, STAGE if gain else 1))
        if task.job.reflection is None and task.job.system().surface.choices(runs[-1].state.found.design.reflection) is not None:
            runs.append(search_choices(engine, task, runs[-1]))
        return self._joined(runs)

    def _race(self, task: Task, number: int) -> Run[Probe]:
        """One opening, a short way down."""
        engine, raced = self.engine, task
        if engine.goal == Goal.RATE:
            assert task.job.power is not None
            power = task.job.power * POWER_FACTORS[number % len(POWER_FACTORS)]
            raced = task._replace(job=task.job._replace(power=power))
        first = self._opened(raced, number)
        if _has_kinks(task):
            raced = _with_spare(raced, first, SPARE_GAINS[0])
            first = probe(engine, raced, first.parameters, first.found.beams)
        run = self._descend(raced, first, min(RACE_STEPS, self.max_steps))
        if raced.job is task.job:
            return run
        now = probe(engine, raced._replace(job=task.job), run.state.parameters, run.state.found.beams)
        return run._replace(state=now, score=-now.loss)

    def _opened(self, task: Task, number: int) -> Probe:
        job, surface = task.job, task.job.system().surface
        if job.reflection is not None:
            return probe(self.engine, task, with_combiners(task, _no_parameters(task)), None)
        if number == 0 and job.start is not None:
            return probe(self.engine, task, with_combiners(task, surface.resume(job.start.reflection[:, :1])), None)
        ideal, beams = ideal_design(self.engine, task, number, None)
        probes = (probe(self.engine, task, with_combiners(task, x), beams) for x in surface.openings(ideal))
        return functools.reduce(_better, probes)

    def _resumed(self, task: Task) -> Probe:
        job, start = task.job, task.job.start
        assert start is not None
        assert start.precoder is not None
        is_free = job.reflection is None
        parameters = job.system().surface.resume(start.reflection[:, :1]) if is_free else _no_parameters(task)
        precoder = start.precoder.to(torch.cdouble) * job.problem.own.any(-2, keepdim=True)
        shares = None if start.shares is None else (start.shares.double().clamp_min(0) + 1e-12) * job.problem.present
        return probe(self.engine, task, with_combiners(task, parameters, precoder), Beams(precoder, shares))

    def _descend(self, task: Task, first: Probe, limit: int, looseness: float = 1) -> Run[Probe]:
        def next_probe(task: Task, parameters: Tensor, near: Probe) -> Probe:
            return probe(self.engine, task, parameters, near.found.beams)

        def measure(now: Probe) -> dict[str, Tensor]:
            beams = now.found.beams
            return {"objective": torch.where(beams.served, objectives(self.engine.goal, beams, None), torch.inf)}

        tolerance = self.engine.tolerance * looseness
        run = descend(next_probe, task, first, limit, tolerance, measure if self.trace else None)
        return run._replace(curves=each(lambda curve: _padded(curve, limit + 1), run.curves))

    def _joined(self, runs: list[Run[Probe]]) -> Run[Probe]:
        """The last run, with the steps and the curves of all."""

        def join(*curves: Tensor) -> Tensor:
            whole = torch.cat(curves, -1)
            closed = whole.gather(-1, whole.isnan().int().argsort(dim=-1, stable=True))
            return _padded(closed, self.max_steps + 2 * RACE_STEPS)

        curves = each(join, *(run.curves for run in runs if run.curves)) if self.trace else {}
        return runs[-1]._replace(steps=sum(run.steps for run in runs), curves=curves)


STAGE = 10


def _padded(curve: Tensor, length: int) -> Tensor:
    return torch.nn.functional.pad(curve, (0, length - curve.shape[-1]), value=torch.nan)


def _no_parameters(task: Task) -> Tensor:
    return task.job.problem.direct.real.new_zeros(len(task.counts), 1, 0)


def _better(held: Probe, challenger: Probe) -> Probe:
    return choose(challenger.loss < held.loss - 1e-9, challenger, held)


def _has_kinks(task: Task) -> bool:
    streams, columns = task.job.problem.own.shape[-2:]
    return streams > max(columns, task.job.problem.direct.shape[-1])


def _with_spare(task: Task, now: Probe, gain: float) -> Task:
    if gain == 0:
        return task
    system, design = task.job.system(), now.found.design
    channel = stream_channel(system, design, system.leaving(design.reflection))
    return task._replace(spare=gain * channel.norm(dim=-1).double())
