"""A fixed number of accelerated steps, one for each row of a schedule."""

import dataclasses
import functools

import torch
from torch import Tensor

from risbf_torch.engine.phases import random_phases
from risbf_torch.engine.problem import BUDGET, Mode, Point, Problem, Run
from risbf_torch.engine.starts import cold_start, is_on_grid, reflection_of, rounded, setting_of
from risbf_torch.engine.steps.balance import group_sinrs
from risbf_torch.engine.steps.iterate import Memory
from risbf_torch.engine.steps.row import UNTRAINED, Row
from risbf_torch.engine.steps.sharing import Band
from risbf_torch.methods.grid import with_fixed_surface
from risbf_torch.methods.method import Inputs, State, Stepwise, better_run
from risbf_torch.methods.rate_openings import aimed_openings
from risbf_torch.methods.waking import with_groups_woken
from risbf_torch.model.metrics import squared
from risbf_torch.support.batches import detached
from risbf_torch.support.constants import constant

BEAM_LAYERS = 12
"""The layers that move only the beams, after the phases are rounded to a grid."""

SETTLING = tuple(UNTRAINED._replace(beam_step=0.5**layer, beam_momentum=0.0) for layer in range(1, 7))
"""The layers that then let any prices settle. The beams move less and less, so that they end within the limits."""

OPENING_SHARE = 5
"""For the sum rate, one layer in this many belongs to the openings."""

UNFAVOURED_AMPLITUDE = 0.2
"""The amplitude at which an opening starts a group that it does not favour. It can still grow from there."""


@dataclasses.dataclass(frozen=True)
class Layers(Stepwise):
    """The accelerated step from one start. The schedule's columns are those of `engine.steps.row.Row`."""

    phase_bits: int | None = None
    knows_received = True

    def init(self, inputs: Inputs) -> State:
        return _started(inputs, inputs.start)

    def advance(self, state: State, rows: Tensor) -> State:
        inputs = state.inputs
        start, memory = (state.memory, None) if isinstance(state.memory, Point) else (state.iterate, state.memory)
        run = self.loop(inputs, inputs.job.problem, start, rows, inputs.mode, memory)
        return state.after(run, rows.shape[1])

    def loop(
        self, inputs: Inputs, problem: Problem, start: Point, rows: Tensor, mode: Mode, memory: Memory | None = None
    ) -> Run[Point]:
        """Take a layer for each of the rows, on any normalised problem."""
        return inputs.backend.layers_loop(problem, start, rows, inputs.aim, mode, memory)

    def point(self, state: State) -> Point:
        return state.iterate._replace(reflection=reflection_of(state.inputs.job.problem, state.iterate.reflection))

    def received(self, state: State) -> tuple[Tensor, Tensor]:
        assert state.run is not None
        memory = state.run.memory
        return memory.signal, (memory.interference_plus_noise - memory.inverse_power[:, None]).clamp_min(0)

    def moved(self, state: State, reflection: Tensor | None, precoder: Tensor | None) -> State:
        """The reflection goes to the nearest that the surface has, and the beams into the span of the users' channels.

        The momentum and the users' multipliers are kept, so that a small move changes the later layers little.
        """
        point = state.iterate
        if reflection is not None:
            point = point._replace(reflection=setting_of(state.inputs.job.problem, reflection))
        if precoder is not None:
            point = point._replace(precoder=precoder)
        run = _first_iterate(state.inputs, point, max(state.layer - 1, 0))
        memory = None
        if isinstance(before := state.memory, Memory):
            memory = run.memory._replace(last_turn=before.last_turn, last_move=before.last_move)
        assert state.run is not None
        return state._replace(iterate=run.state, run=state.run._replace(memory=run.memory), memory=memory)

    def finish(self, state: State) -> Run[Point]:
        inputs, problem, point = state.inputs, state.inputs.job.problem, self.point(state)
        closing: tuple[Row, ...] = ()
        if is_on_grid(problem, self.phase_bits):
            point = point._replace(reflection=rounded(problem, point.reflection, self.phase_bits))
            closing += (UNTRAINED,) * BEAM_LAYERS
        if problem.model.limits is not None:
            closing += SETTLING
        if not closing:
            return state.ended_at(point)
        table = constant(sum(closing, ()), torch.float64, point.reflection.device).view(len(closing), -1)

        def beam_layers(fixed: Problem, start: Point) -> Run[Point]:
            return self.loop(inputs, fixed, start, table.expand(len(point.reflection), -1, -1), Mode())

        return state.ended_at(with_fixed_surface(beam_layers, problem, point).state)


@dataclasses.dataclass(frozen=True)
class OpenedLayers(Layers):
    """The sum rate's layers: the first run from a few openings, and the rest carry on from the best."""

    seed: int = 0

    def init(self, inputs: Inputs) -> State:
        """Until the best opening is chosen, the memory is a list of their states. A warm start is the only opening."""
        problem, start = inputs.job.problem, inputs.start
        is_warm = start.precoder is not None
        points = [with_groups_woken(problem, start)] if is_warm else self._openings(problem, start, inputs.band)
        if _opening_layers(inputs) == 0:
            return _started(inputs, points[0])
        return _led_by_best(inputs, [_started(_scored(inputs), point) for point in points])

    def advance(self, state: State, rows: Tensor) -> State:
        inputs = state.inputs
        left = _opening_layers(inputs) - state.layer
        if left > 0:
            openings = (opening._replace(inputs=_scored(inputs)) for opening in state.memory)
            state = _led_by_best(inputs, [Layers.advance(self, opening, rows[:, :left]) for opening in openings])
            rows = rows[:, left:]
        return super().advance(state, rows) if rows.shape[1] else state

    def moved(self, state: State, reflection: Tensor | None, precoder: Tensor | None) -> State:
        """A move ends the race between the openings: the moved iterate is the only one, and starts from rest."""
        if state.layer >= _opening_layers(state.inputs):
            return super().moved(state, reflection, precoder)
        state = super().moved(state._replace(memory=None), reflection, precoder)
        return state._replace(memory=[state])

    def _openings(self, problem: Problem, start: Point, band: int) -> list[Point]:
        """Three starts: amplitudes that fall with a group's rank gently, steeply, and only for the last.

        Where the antennas cannot serve everybody, the best two groups may clash, so the steep one gives way to one
        that passes the second over. Many groups get the aimed openings too. The ranks are a rough guess under
        combiners or a surface with parameters, so there one more start passes the first over, and one favours none.
        """
        rank = _ranks(detached(problem).by_streams(start.combiners), band)
        (count, users), (elements, antennas) = rank.shape, problem.incoming.shape[-2:]
        favoured = (problem.own.any(1).sum(-1, keepdim=True) - 1).clamp(1, antennas)
        amplitudes = [0.5**rank, UNFAVOURED_AMPLITUDE**rank, torch.where(rank < favoured, 1.0, UNFAVOURED_AMPLITUDE)]
        if users > antennas:
            amplitudes[1] = torch.where((rank == 0) | (rank == 2), 1.0, UNFAVOURED_AMPLITUDE)
        if problem.model.calls_surface or problem.model.user_antennas > 1:
            amplitudes += [torch.where(rank == 0, UNFAVOURED_AMPLITUDE, 1.0), torch.ones_like(rank)]
        points = []
        for index, amplitude in enumerate(amplitudes):
            phases = random_phases(elements + users, self.seed + (index << 32), problem.direct).expand(count, -1)
            point = cold_start(problem, phases[:, :elements], band, self.seed + index) if index else start
            points.append(point._replace(multipliers=None, user_phases=phases[:, elements:] * amplitude))
        return points + (aimed_openings(problem, start) if band == 1 else [])


def _started(inputs: Inputs, start: Point) -> State:
    """The state before the first layer. If it can be looked at, it holds the beams that this layer starts from.

    Its memory is the start, from which that layer fits them with its own values. A second fit could move them.
    """
    state = State(inputs, start)
    return state.after(_first_iterate(inputs, start, 0))._replace(memory=start) if inputs.mode.resumable else state


def _first_iterate(inputs: Inputs, start: Point, layer: int) -> Run[Point]:
    """A run of no step, with the metric of that layer."""
    row = inputs.schedule[:, layer : layer + 1]
    return inputs.backend.layers_loop(inputs.job.problem, start, row, inputs.aim, inputs.mode, layers=0)


def _opening_layers(inputs: Inputs) -> int:
    return inputs.schedule.shape[1] // OPENING_SHARE


def _scored(inputs: Inputs) -> Inputs:
    return inputs._replace(mode=inputs.mode._replace(score=True))


def _led_by_best(inputs: Inputs, openings: list[State]) -> State:
    """The state that shows each instance's best opening. After their last layer it carries on alone, from rest."""
    layer = openings[0].layer
    runs = [opening.run for opening in openings if opening.run is not None]
    state = State(inputs, inputs.start)
    if runs:
        state = state.after(functools.reduce(better_run, runs), layer)
    return state._replace(memory=openings if layer < _opening_layers(inputs) else None)


def _ranks(problem: Problem, band: int) -> Tensor:
    """Each user's group's place `[batch, users]`, from 0, by a guess at its weighted rate if it alone were served.

    The guess has all elements in phase, and judges the paths by way of them from one antenna. A band's channels
    are ranked together, since their surface must favour the same groups.
    """
    _, _, elements, antennas = problem.incoming.shape
    through = squared(problem.outgoing * problem.incoming[..., 0]).sum(-1)
    gain = squared(problem.direct).sum(-1) + through * (elements * antennas)
    members = (problem.own * problem.own.sum(1, keepdim=True)).sum(-1).clamp_min(1)
    weight, sinr = group_sinrs(problem, BUDGET * gain / members.sqrt())
    rates = Band(band).mean(weight * sinr.log1p())
    places = rates.argsort(dim=-1, descending=True, stable=True).argsort(dim=-1)
    return (problem.own * places[:, None]).sum(-1).double()
