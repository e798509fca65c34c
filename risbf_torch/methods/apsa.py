"""The paper's Algorithm 2: projected subgradient steps on the phases and on the weights of the beams, in turn."""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.phases import round_phases
from risbf_torch.engine.problem import Point, Run
from risbf_torch.engine.settings import Rule
from risbf_torch.engine.steps.psa import budget_scale, project_to_disc, weighted_precoder
from risbf_torch.engine.steps.structure import asymptotic_basis, equalised_weights, nearest_weights
from risbf_torch.methods.method import Inputs, Loops, Method, State, Stepwise, higher_scoring
from risbf_torch.model.metrics import total_power
from risbf_torch.support.batches import keep

PUBLISHED = {"phase_step": 1.5, "weight_step": 1.5, "rho": 1.0}
"""The paper's two α̃ and its ρ̃, in the order of the schedule's columns."""


class _Iterate(NamedTuple):
    reflection: Tensor
    weights: Tensor  # a: each beam is a weighted sum of its users' columns of the basis
    basis: Tensor  # C̃


@dataclasses.dataclass(frozen=True)
class PaperAPSA(Method):
    """A pass on the weights alone, the alternating loop, and a last pass on the weights.

    The schedule's columns are α for the phases, α for the weights and ρ; then, if they have their own, the two passes'.
    """

    rule: Rule  # of the alternating loop
    weight_rule: Rule  # of a pass on the weights alone
    refresh: bool  # recompute the basis after each move of the surface
    phase_bits: int | None = None

    @property
    def loops(self) -> Loops:
        return Loops.APSA

    def init(self, inputs: Inputs) -> State:
        problem, (reflection, precoder, *_) = inputs.job.problem, inputs.start
        channel = problem.effective(reflection)
        basis = asymptotic_basis(channel, problem.present)
        weights = equalised_weights(channel, basis, problem)
        if precoder is not None:
            weights = keep(total_power(precoder) > 0, nearest_weights(basis, precoder, problem.own), weights)
        is_all = self.rule.max_steps == 0  # then this pass gives the steps and the curves
        run = self._pass(
            inputs, _Iterate(reflection, weights, basis), is_last=False, trace=is_all and inputs.mode.trace
        )
        return State(inputs, run.state, run=run if is_all else None)

    def advance(self, state: State, rows: Tensor) -> State:
        if self.rule.max_steps == 0:
            return state
        job, _, _, backend, mode, _ = state.inputs
        run = backend.apsa_pass(job.problem, *state.iterate, rows[..., :3], self.rule, True, self.refresh, mode)
        reflection, weights = run.state
        return state.after(run.at(_Iterate(reflection, weights, state.iterate.basis)), rows.shape[1])

    def finish(self, state: State) -> Run[Point]:
        problem = state.inputs.job.problem
        reflection, weights, basis = state.iterate
        reflection = round_phases(reflection, self.phase_bits)
        if self.refresh:
            basis = asymptotic_basis(problem.effective(reflection), problem.present)
        weights = self._pass(state.inputs, _Iterate(reflection, weights, basis), is_last=True).state.weights
        return state.ended_at(Point(reflection, weighted_precoder(basis, weights, problem.own)))

    def stepwise(self) -> Stepwise:
        return StepwiseAPSA(**vars(self))

    def _pass(self, inputs: Inputs, now: _Iterate, is_last: bool, trace: bool = False) -> Run[_Iterate]:
        """PSA on the weights alone, from weights that are scaled to the budget."""
        problem = inputs.job.problem
        now = now._replace(weights=now.weights * budget_scale(now.basis, now.weights, problem.own))
        rows = _rows_of_pass(inputs.schedule, self.weight_rule.max_steps, is_last)
        mode = inputs.mode._replace(trace=trace, resumable=False)
        run = inputs.backend.apsa_pass(problem, *now, rows, self.weight_rule, False, False, mode)
        return run.at(now._replace(weights=run.state[1]))


@dataclasses.dataclass(frozen=True)
class StepwiseAPSA(PaperAPSA, Stepwise):
    """The same, with the last iterate in the memory. As in a whole run, the state's `iterate` is the best so far."""

    def init(self, inputs: Inputs) -> State:
        return self._restarted(super().init(inputs))

    def advance(self, state: State, rows: Tensor) -> State:
        run = higher_scoring(state.run, self._steps(state.inputs, state.memory, rows))
        return state.after(run, rows.shape[1])

    def point(self, state: State) -> Point:
        reflection, weights, basis = state.memory
        return Point(reflection, weighted_precoder(basis, weights, state.inputs.job.problem.own))

    def moved(self, state: State, reflection: Tensor | None, precoder: Tensor | None) -> State:
        """The reflection goes into the unit disc, and the beams into the span of the basis, at the budget."""
        problem = state.inputs.job.problem
        now = state.memory
        if reflection is not None:
            now = now._replace(reflection=project_to_disc(reflection))
            if self.refresh:
                now = now._replace(basis=asymptotic_basis(problem.effective(now.reflection), problem.present))
        if precoder is not None:
            now = now._replace(weights=nearest_weights(now.basis, precoder, problem.own))
        now = now._replace(weights=now.weights * budget_scale(now.basis, now.weights, problem.own))
        return self._restarted(state._replace(iterate=now))

    def _restarted(self, state: State) -> State:
        """The state whose iterate is both the last and the best."""
        return state.after(self._steps(state.inputs, state.iterate, state.inputs.schedule[:, :0]))

    def _steps(self, inputs: Inputs, now: _Iterate, rows: Tensor) -> Run[_Iterate]:
        ranked = torch.cat([rows, inputs.schedule[:, -1:]], 1)[..., :3]  # the last row's ρ ranks the iterates
        rule = self.rule._replace(max_steps=rows.shape[1])
        run = inputs.backend.apsa_pass(inputs.job.problem, *now, ranked, rule, True, self.refresh, inputs.mode)
        reflection, weights = run.state
        return run.at(_Iterate(reflection, weights, now.basis))._replace(memory=_Iterate(*run.memory))


def _rows_of_pass(schedule: Tensor, steps: int, is_last: bool) -> Tensor:
    """A pass with a column of its own walks down it in its `steps`. Otherwise it repeats the nearest layer's row."""
    if schedule.shape[-1] == 3:
        return schedule[:, -1:] if is_last else schedule[:, :1]
    places = torch.arange(max(steps, 1), device=schedule.device) * (schedule.shape[1] - 1) // max(steps - 1, 1)
    phase_step, _, rho, first, last = schedule[:, places].unbind(-1)
    return torch.stack([phase_step, last if is_last else first, rho], -1)
