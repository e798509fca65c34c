"""APSA, the paper's Algorithm 2."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from risbf_torch.call.footprint import Loops
from risbf_torch.call.solver import MaxMinSolver
from risbf_torch.engine.backends import Backend
from risbf_torch.engine.batches import keep
from risbf_torch.engine.phases import round_phases
from risbf_torch.engine.problem import Mode, Point, Problem, Run
from risbf_torch.engine.settings import Rule
from risbf_torch.engine.steps.psa import budget_scale, weighted_precoder
from risbf_torch.engine.steps.structure import asymptotic_basis, equalised_weights, nearest_weights
from risbf_torch.model.metrics import total_power
from risbf_torch.schedules.schedule import Columns, Schedule
from risbf_torch.solvers.scheduled import ScheduledSolver, fixed_length, stopping_rule
from risbf_torch.support.arguments import whole


class Plan(NamedTuple):
    rule: Rule  # of the alternating loop
    weight_rule: Rule  # of PSA on the weights alone
    refresh: bool


class APSA(MaxMinSolver, ScheduledSolver[Plan]):
    """The largest smallest SINR / weight within a budget, by alternating projected subgradient steps.

    >>> import risbf_torch as rb
    >>> solution = rb.APSA.paper()(rb.Scenario().sample(2), power=0.01, weights=10.0)
    >>> solution.feasible.tolist(), tuple(solution.precoder.shape)
    ([True, True], (2, 32, 2))
    """

    _NAME = "APSA"
    _CONSTANTS: ClassVar[dict[str, float]] = {"phase_step": 1.5, "weight_step": 1.5, "rho": 1.0}
    _RELATIVE: ClassVar[dict[str, tuple[float, float]]] = {
        "phase_step": (0.5, 0.02),
        "weight_step": (0.1, 0.005),
        "rho": (0.05, 0.5),
    }
    _FORMER_KNOTS = 8

    @classmethod
    def paper(
        cls,
        *,
        phase_step: float = 1.5,
        weight_step: float = 1.5,
        rho: float = 1.0,
        tolerance: float = 1e-5,
        patience: int = 200,
        max_steps: int = 10_000,
        weight_steps: int = 5000,
        refresh_basis: bool = True,
        **options: Any,
    ) -> Self:
        """Algorithm 2 with constant parameters; the defaults are the paper's.

        Args:
            phase_step, weight_step: α̃, in (36) and in (38).
            rho: ρ̃, the reward for elements at full modulus.
            tolerance, patience: a loop ends after `patience` steps with no gain above `tolerance`.
            max_steps: the limit of the alternating loop.
            weight_steps: the limit of PSA on the weights alone, which runs before that loop and after it.
            refresh_basis: recompute C̃ after each move of the surface. `False` freezes it at the start.
            options: those of `LayerSolver`.
        """
        rule = stopping_rule(max_steps, patience, tolerance)
        plan = Plan(rule, rule._replace(max_steps=whole("weight_steps", weight_steps, 0)), bool(refresh_basis))
        return cls(cls._constant(phase_step, weight_step, rho), plan, **options)

    @classmethod
    def _paper_columns(cls, rows: int, options: Mapping[str, Any]) -> Columns:
        columns = super()._paper_columns(rows, options)
        if options.get("separate_passes"):
            steps = columns["weight_step"]
            columns |= {"first_pass_step": steps[:1] * rows, "last_pass_step": steps[-1:] * rows}
        return columns

    @classmethod
    def _paper_layers(
        cls,
        schedule: Schedule,
        weight_steps: int = 24,
        refresh_basis: bool = True,
        relative: bool = False,
        separate_passes: bool = False,  # the schedule's columns show it
        **options: Any,
    ) -> Self:
        weight_rule = fixed_length(whole("weight_steps", weight_steps, 0), relative)
        return cls(schedule, Plan(fixed_length(len(schedule), relative), weight_rule, bool(refresh_basis)), **options)

    def _structure(self) -> dict[str, Any]:
        if (plan := self._plan) is None:
            return super()._structure()
        own = {
            "weight_steps": plan.weight_rule.max_steps,
            "refresh_basis": plan.refresh,
            "relative": plan.rule.relative,
            "separate_passes": "first_pass_step" in self.schedule.names,
        }
        return super()._structure() | own

    @property
    def _loops(self) -> Loops:
        return Loops.ACCELERATED if self._plan is None else Loops.APSA

    def _run_paper(
        self, plan: Plan, problem: Problem, start: Point, schedule: Tensor, backend: Backend, mode: Mode
    ) -> Run[Point]:
        own = problem.own
        alone = plan.rule.max_steps == 0
        first_pass, layers, last_pass = _by_pass(schedule, plan.weight_rule.max_steps)

        def tune_weights(reflection: Tensor, weights: Tensor, basis: Tensor, rows: Tensor, trace: bool) -> Any:
            weights = weights * budget_scale(basis, weights, own)
            traced = mode._replace(trace=trace)
            return backend.apsa_pass(problem, reflection, weights, basis, rows, plan.weight_rule, False, False, traced)

        channel = problem.effective(start.reflection)
        basis = asymptotic_basis(channel, problem.present)
        weights = equalised_weights(channel, basis, problem)
        if start.precoder is not None:
            weights = keep(total_power(start.precoder) > 0, nearest_weights(basis, start.precoder, own), weights)
        main = tune_weights(start.reflection, weights, basis, first_pass, mode.trace and alone)
        if not alone:
            main = backend.apsa_pass(problem, *main.state, basis, layers, plan.rule, True, plan.refresh, mode)

        reflection = round_phases(main.state[0], self.phase_bits)
        weights = main.state[1]
        if plan.refresh:
            basis = asymptotic_basis(problem.effective(reflection), problem.present)
        _, weights = tune_weights(reflection, weights, basis, last_pass, False).state
        return main._replace(state=Point(reflection, weighted_precoder(basis, weights, own)))


def _by_pass(schedule: Tensor, steps: int) -> tuple[Tensor, Tensor, Tensor]:
    """The rows (α for the phases, α for the weights, ρ) of the first pass on the weights, the layers, and the last.

    A pass with a column of its own walks down that column in its `steps`. Otherwise it repeats the nearest layer's row.
    """
    layers, own_steps = schedule[..., :3], schedule[..., 3:]
    if own_steps.shape[-1] == 0:
        return layers[:, :1], layers, layers[:, -1:]
    places = torch.arange(max(steps, 1), device=schedule.device) * (schedule.shape[1] - 1) // max(steps - 1, 1)
    phase_step, _, rho, first, last = schedule[:, places].unbind(-1)
    return torch.stack([phase_step, first, rho], -1), layers, torch.stack([phase_step, last, rho], -1)
