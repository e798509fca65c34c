"""The paper's Algorithm 1: the best precoder for the phases, and PSA on the phases for that precoder, in turn."""

import dataclasses

import torch
from torch import Tensor

from risbf_torch.engine.phases import round_phases
from risbf_torch.engine.problem import BUDGET, Mode, Point, Run
from risbf_torch.engine.settings import TINY, UNMET, Alternation, Rule
from risbf_torch.methods.apsa import PUBLISHED, PaperAPSA
from risbf_torch.methods.method import Inputs, Loops, Method, State, run_through
from risbf_torch.model.metrics import total_power
from risbf_torch.objectives import MAX_MIN
from risbf_torch.stages.job import with_schedule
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
            first = self._best_precoder(state.inputs, state.iterate)
            first_steps = steps[:, : max(1, self.rule.max_steps)]
            curves = backend.surface_loop(job.problem, first, reflection, first_steps, self.rule, mode).curves
            costs = run.curves["objective"]
            run = run._replace(curves=curves | {"objective": torch.where(costs >= UNMET / 1e3, torch.inf, costs)})
        return state.after(run, rows.shape[1])

    def finish(self, state: State) -> Run[Point]:
        point = state.iterate._replace(reflection=round_phases(state.iterate.reflection, self.phase_bits))
        run = state.ended_at(point._replace(precoder=self._best_precoder(state.inputs, point)))
        return run if self.limits.max_rounds else run._replace(done=torch.ones_like(run.done))

    def _best_precoder(self, inputs: Inputs, near: Point) -> Tensor:
        """Problem (6) under the point's reflection, from its precoder. With no round, the loop reads no row."""
        once = self.closing._replace(max_rounds=0)
        unread = inputs.schedule[..., :2]
        run = inputs.backend.ambf_loop(
            inputs.job.problem, near.precoder, near.reflection, unread, self.rule, once, Mode()
        )
        return run.state.precoder

    def _steps(self, rows: Tensor, first_layer: int) -> Tensor:
        """Each layer's step and ρ. Within a round, a relative step falls to `exp(-fade)` times its first length."""
        if not self.rule.relative:
            return rows
        length, fade, rho = rows.unbind(-1)
        layers = torch.arange(first_layer, first_layer + rows.shape[1], device=rows.device)
        place = layers % self.rule.max_steps / max(1, self.rule.max_steps - 1)
        return torch.stack([length * (-fade * place).exp(), rho], -1)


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
