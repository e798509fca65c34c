"""The paper's Algorithm 1: the best precoder for the phases, and PSA on the phases for that precoder, in turn."""

import dataclasses
from typing import Any, NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.curves import Curves, delayed
from risbf_torch.engine.phases import round_phases
from risbf_torch.engine.problem import BUDGET, Mode, Point, Run
from risbf_torch.engine.settings import TINY, UNMET, Alternation, Rule
from risbf_torch.engine.steps.psa import project_to_disc
from risbf_torch.jobs.arguments import with_schedule
from risbf_torch.methods.apsa import PUBLISHED, PaperAPSA
from risbf_torch.methods.method import Inputs, Loops, Method, State, Stepwise, higher_scoring, run_through
from risbf_torch.model.metrics import total_power
from risbf_torch.objectives.built_in import MAX_MIN
from risbf_torch.support.arguments import on_device


@dataclasses.dataclass(frozen=True)
class PaperAMBF(Method):
    """Rounds of both subproblems, and the precoder once more under the final phases.

    The schedule's columns are α and ρ. Under a relative rule they are a round's first step, its fade, and ρ.
    """

    rule: Rule  # of PSA in one round
    limits: Alternation
    closing: Alternation  # for the precoder under the final phases
    opening: PaperAPSA | None = None  # finds the first phases
    phase_bits: int | None = None

    @property
    def loops(self) -> Loops:
        return Loops.AMBF if self.opening is None else Loops.AMBF | Loops.APSA

    def init(self, inputs: Inputs) -> State:
        problem, (reflection, precoder, *_) = inputs.job.problem, inputs.start
        if precoder is None:
            shape = len(reflection), problem.direct.shape[2], problem.own.shape[2]
            precoder = reflection.new_zeros(shape, dtype=torch.complex128)
        if self.opening is not None:
            precoder = self._best_precoder(inputs, Point(reflection, precoder))
            reflection = _opened(self.opening, inputs, reflection, precoder)
        return State(inputs, Point(reflection, precoder))

    def advance(self, state: State, rows: Tensor) -> State:
        job, _, _, backend, mode, _ = state.inputs
        reflection, precoder, *_ = state.iterate
        steps = self._steps(rows, state.layer)
        run = backend.ambf_loop(job.problem, precoder, reflection, steps, self.rule, self.limits, mode)
        if mode.trace:  # PSA's own curve is that of the first round
            first = self._precoder_run(state.inputs, state.iterate, self.limits, Mode()).state.precoder
            first_steps = steps[:, : max(1, self.rule.max_steps)]
            curves = backend.surface_loop(job.problem, first, reflection, first_steps, self.rule, mode).curves
            run = run._replace(curves=curves | _in_powers(run.curves))
        return state.after(run, rows.shape[1])

    def finish(self, state: State) -> Run[Point]:
        point = state.iterate._replace(reflection=round_phases(state.iterate.reflection, self.phase_bits))
        run = state.ended_at(point._replace(precoder=self._best_precoder(state.inputs, point)))
        return run if self.limits.max_rounds else run._replace(done=torch.ones_like(run.done))

    def stepwise(self) -> Stepwise:
        return StepwiseAMBF(**vars(self))

    def _best_precoder(self, inputs: Inputs, near: Point) -> Tensor:
        return self._precoder_run(inputs, near, self.closing, Mode()).state.precoder

    def _precoder_run(self, inputs: Inputs, near: Point, limits: Alternation, mode: Mode) -> Run[Any]:
        """Problem (6) under the point's reflection, from its precoder. With no round, the loop reads no row."""
        once = limits._replace(max_rounds=0)
        unread = inputs.schedule[..., :2]
        problem = inputs.job.problem
        return inputs.backend.ambf_loop(problem, near.precoder, near.reflection, unread, self.rule, once, mode)

    def _steps(self, rows: Tensor, first_layer: int) -> Tensor:
        """Each layer's step and ρ. Within a round, a relative step falls to `exp(-fade)` times its first length."""
        if not self.rule.relative:
            return rows
        length, fade, rho = rows.unbind(-1)
        layers = torch.arange(first_layer, first_layer + rows.shape[1], device=rows.device)
        place = layers % self.rule.max_steps / max(1, self.rule.max_steps - 1)
        return torch.stack([length * (-fade * place).exp(), rho], -1)


class _Round(NamedTuple):
    """A round that is under way."""

    point: Point  # PSA's last reflection, and the precoder that the round holds fixed
    phases: Run[Tensor] | None = None  # PSA's steps in this round, with the reflection that it would return now


@dataclasses.dataclass(frozen=True)
class StepwiseAMBF(PaperAMBF, Stepwise):
    """The same, one PSA step at a time. The memory is the present round, and the `iterate` the best finished one."""

    def init(self, inputs: Inputs) -> State:
        state = super().init(inputs)
        first = self._ended_round(inputs, state.iterate)
        return state.after(first)._replace(memory=_Round(first.state))

    def advance(self, state: State, rows: Tensor) -> State:
        for row in rows.split(1, 1):
            state = self._layer(state, row)
        return state

    def finish(self, state: State) -> Run[Point]:
        return super().finish(self._next_round(state))

    def point(self, state: State) -> Point:
        return state.memory.point

    def moved(self, state: State, reflection: Tensor | None, precoder: Tensor | None) -> State:
        """The reflection goes into the unit disc. The precoder stays until the round ends."""
        point = state.memory.point
        if reflection is not None:
            point = point._replace(reflection=project_to_disc(reflection))
        if precoder is not None:
            point = point._replace(precoder=precoder)
        assert state.run is not None
        best = self._ended_round(state.inputs, point)._replace(steps=state.run.steps, curves=state.run.curves)
        return state._replace(iterate=best.state, run=best, memory=_Round(point))

    def _layer(self, state: State, row: Tensor) -> State:
        job, _, _, backend, mode, _ = state.inputs
        point, phases = state.memory
        length, layers = self.rule.max_steps, state.inputs.schedule.shape[1]
        last_layer = min((state.layer // length + 1) * length, layers) - 1
        ranking = self._steps(state.inputs.schedule[:, last_layer : last_layer + 1], last_layer)
        steps = torch.cat([self._steps(row, state.layer), ranking], 1)  # the last row's ρ ranks the iterates
        mode = mode._replace(trace=mode.trace and state.layer < length)  # PSA's own curve is that of the first round
        step = backend.surface_loop(
            job.problem, point.precoder, point.reflection, steps, self.rule._replace(max_steps=1), mode
        )

        assert state.run is not None
        run = state.run._replace(steps=state.run.steps + step.steps)
        if mode.trace:
            earlier = run.curves.get("psa_objective")
            curve = step.curves["psa_objective"]
            curve = curve if earlier is None else torch.cat([earlier, curve[:, 1:]], -1)
            run = run._replace(curves=run.curves | {"psa_objective": curve})
        phases = step if self.rule.relative else higher_scoring(phases, step)
        present = _Round(point._replace(reflection=step.memory), phases)
        moved = state._replace(layer=state.layer + 1, run=run, memory=present)
        return self._next_round(moved) if state.layer == last_layer else moved

    def _next_round(self, state: State) -> State:
        """End the present round, if it has taken a step."""
        point, phases = state.memory
        if phases is None:
            return state
        assert state.run is not None
        ended = self._ended_round(state.inputs, point._replace(reflection=phases.state))
        curves = state.run.curves
        if "objective" in curves:
            last = delayed(ended.curves, state.run.steps)
            curves = curves | {name: torch.cat([curves[name], point], -1) for name, point in last.items()}
        best = higher_scoring(state.run, ended)._replace(steps=state.run.steps, curves=curves)
        return state._replace(iterate=best.state, run=best, memory=_Round(ended.state))

    def _ended_round(self, inputs: Inputs, near: Point) -> Run[Point]:
        """The precoder that ends a round. The lower its cost, the higher its score."""
        run = self._precoder_run(inputs, near, self.limits, Mode(trace=True))
        cost = run.curves["objective"][:, 0]
        return run._replace(curves=_in_powers(run.curves) if inputs.mode.trace else {}, score=-cost)


def _in_powers(curves: Curves) -> Curves:
    """The curves with the rounds' costs as powers, which are infinite where a target is missed."""
    costs = curves["objective"]
    return curves | {"objective": torch.where(costs >= UNMET / 1e3, torch.inf, costs)}


def _opened(apsa: PaperAPSA, inputs: Inputs, reflection: Tensor, precoder: Tensor) -> Tensor:
    """The phases that APSA finds at this precoder's power."""
    unit = (total_power(precoder) / BUDGET + TINY).sqrt()[:, None, None]
    job = inputs.job._replace(problem=inputs.job.problem.scaled(unit[..., 0]), start=Point(reflection, precoder / unit))
    job = with_schedule(job, on_device(list(PUBLISHED.values()), torch.float64, unit.device)[None])
    return run_through(apsa, inputs._replace(job=job, objective=MAX_MIN, mode=Mode())).state.reflection


@dataclasses.dataclass(frozen=True)
class PhasesAlone(Method):
    """Problem (7): PSA on the phases, for the start's precoder. The schedule's columns are α and ρ."""

    rule: Rule
    phase_bits: int | None = None

    @property
    def loops(self) -> Loops:
        return Loops.AMBF

    def advance(self, state: State, rows: Tensor) -> State:
        job, _, _, backend, mode, _ = state.inputs
        reflection, precoder, *_ = state.iterate
        run = backend.surface_loop(job.problem, precoder, reflection, rows, self.rule, mode)
        return state.after(run.at(Point(run.state, precoder)), rows.shape[1])

    def finish(self, state: State) -> Run[Point]:
        return state.ended_at(
            state.iterate._replace(reflection=round_phases(state.iterate.reflection, self.phase_bits))
        )
