"""A fixed number of accelerated steps, one for each row of a schedule."""

import dataclasses
import functools

import torch
from torch import Tensor

from risbf_torch.engine.batches import detached
from risbf_torch.engine.phases import random_phases, round_phases
from risbf_torch.engine.problem import BUDGET, Mode, Point, Problem, Run
from risbf_torch.engine.steps.balance import group_levels
from risbf_torch.engine.steps.row import UNTRAINED
from risbf_torch.methods.grid import with_fixed_surface
from risbf_torch.methods.method import Inputs, Method, State, better_run
from risbf_torch.model.metrics import squared
from risbf_torch.support.arguments import on_device

BEAM_LAYERS = 12
"""The layers that move only the beams, after the phases are rounded to a grid."""

OPENING_SHARE = 5
"""For the sum rate, one layer in this many belongs to the openings."""

FAINT = 0.2
"""The amplitude at which an opening starts a group that it does not favour. It can still grow from there."""


@dataclasses.dataclass(frozen=True)
class Layers(Method):
    """The accelerated step from one start. The schedule's columns are those of `engine.steps.row.Row`."""

    phase_bits: int | None = None

    def advance(self, state: State, rows: Tensor) -> State:
        inputs = state.inputs
        run = inputs.backend.layers_loop(inputs.job.problem, state.iterate, rows, inputs.aim, inputs.mode)
        return state.after(run, rows.shape[1])

    def finish(self, state: State) -> Run[Point]:
        inputs, point = state.inputs, state.iterate
        if self.phase_bits is None:
            return state.ended_at(point)
        row = on_device(UNTRAINED, torch.float64, point.reflection.device)
        rows = row.expand(len(point.reflection), BEAM_LAYERS, -1)

        def beam_layers(fixed: Problem, start: Point) -> Run[Point]:
            return inputs.backend.layers_loop(fixed, start, rows, inputs.aim, Mode())

        rounded = point._replace(reflection=round_phases(point.reflection, self.phase_bits))
        return state.ended_at(with_fixed_surface(beam_layers, inputs.job.problem, rounded).state)


@dataclasses.dataclass(frozen=True)
class OpenedLayers(Layers):
    """The sum rate's layers: the first run from three openings, and the rest carry on from the best."""

    seed: int = 0

    def init(self, inputs: Inputs) -> State:
        problem, start = inputs.job.problem, inputs.start
        depth = inputs.schedule.shape[1] // OPENING_SHARE
        points = [start] if start.precoder is not None else self._openings(problem, start)
        if depth == 0:
            return State(inputs, points[0])
        rows, scored = inputs.schedule[:, :depth], inputs.mode._replace(score=True)
        runs = (inputs.backend.layers_loop(problem, point, rows, inputs.aim, scored) for point in points)
        return State(inputs, start).after(functools.reduce(better_run, runs), depth)

    def _openings(self, problem: Problem, start: Point) -> list[Point]:
        """Three starts: amplitudes that fall with a group's rank gently, steeply, and only for the last.

        Where the antennas cannot serve everybody, the best two groups may clash, so the steep one gives way to one
        that passes the second over.
        """
        rank = _ranks(detached(problem))
        count, users, antennas = problem.direct.shape
        elements = start.reflection.shape[-1]
        favoured = (problem.own.any(1).sum(-1, keepdim=True) - 1).clamp(1, antennas)
        amplitudes = [0.5**rank, FAINT**rank, torch.where(rank < favoured, 1.0, FAINT)]
        if users > antennas:
            amplitudes[1] = torch.where((rank == 0) | (rank == 2), 1.0, FAINT)
        points = []
        for index, amplitude in enumerate(amplitudes):
            phases = random_phases(elements + users, self.seed + (index << 32), start.reflection).expand(count, -1)
            reflection = phases[:, :elements] if index else start.reflection
            points.append(Point(reflection, user_phases=phases[:, elements:] * amplitude))
        return points


def _ranks(problem: Problem) -> Tensor:
    """Each user's group's place `[batch, users]`, from 0, by a guess at its weighted rate if it alone were served.

    The guess has all elements in phase, and judges the paths by way of them from one antenna.
    """
    _, _, elements, antennas = problem.incoming.shape
    through = squared(problem.outgoing * problem.incoming[..., 0]).sum(-1)
    gain = squared(problem.direct).sum(-1) + through * (elements * antennas)
    members = (problem.own * problem.own.sum(1, keepdim=True)).sum(-1).clamp_min(1)
    weight, sinr = group_levels(problem, BUDGET * gain / members.sqrt())
    places = (weight * sinr.log1p()).argsort(dim=-1, descending=True, stable=True).argsort(dim=-1)
    return (problem.own * places[:, None]).sum(-1).double()
