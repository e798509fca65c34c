"""APSA, the paper's Algorithm 2."""

from types import ModuleType
from typing import Any, ClassVar, Self

from torch import Tensor

from risbf_torch.call.solver import MaxMinSolver, stop_status
from risbf_torch.engine.loops.driver import Mode
from risbf_torch.engine.problem import Problem, Run, Start, keep
from risbf_torch.engine.settings import Patience
from risbf_torch.engine.steps.algebra import round_phases
from risbf_torch.engine.steps.psa import budget_scale, weighted_precoder
from risbf_torch.engine.steps.structure import asymptotic_basis, equalised_weights, nearest_weights
from risbf_torch.model.metrics import total_power
from risbf_torch.schedules.schedule import Schedule
from risbf_torch.solvers.scheduled import ScheduledSolver, fixed_length, stopping_rule
from risbf_torch.support.arguments import whole


class APSA(MaxMinSolver, ScheduledSolver):
    """The largest smallest SINR / weight within a budget, by alternating projected subgradient steps.

    >>> import risbf_torch as rb
    >>> solution = rb.APSA.paper()(rb.Scenario().sample(2), power=0.01, weights=10.0)
    >>> solution.feasible.tolist(), tuple(solution.precoder.shape)
    ([True, True], (2, 32, 2))
    """

    _NAME, _TRITON_LOOP = "APSA", "apsa"
    _CONSTANTS: ClassVar[dict[str, float]] = {"phase_step": 1.5, "weight_step": 1.5, "rho": 1.0}
    _rule: Patience
    _weight_rule: Patience
    _refresh: bool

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
            options: those of `Solver`.
        """
        solver = cls("paper", cls._constant(phase_step, weight_step, rho), **options)
        solver._rule, solver._refresh = stopping_rule(max_steps, patience, tolerance), bool(refresh_basis)
        solver._weight_rule = solver._rule._replace(max_steps=whole("weight_steps", weight_steps, 0))
        return solver

    @classmethod
    def _paper_layers(
        cls, schedule: Schedule, weight_steps: int = 24, refresh_basis: bool = True, **options: Any
    ) -> Self:
        solver = cls("paper", schedule, **options)
        solver._rule, solver._refresh = fixed_length(len(schedule)), bool(refresh_basis)
        solver._weight_rule = fixed_length(whole("weight_steps", weight_steps, 0))
        solver._structure = {"weight_steps": weight_steps, "refresh_basis": refresh_basis}
        return solver

    def _run_paper(self, problem: Problem, start: Start, loops: ModuleType, mode: Mode) -> Run:
        schedule, own = self.schedule.for_batch(problem.target), problem.own

        def tune_weights(reflection: Tensor, weights: Tensor, basis: Tensor, row: Tensor, mode: Mode) -> Any:
            weights = weights * budget_scale(basis, weights, own)
            return loops.apsa_pass(problem, reflection, weights, basis, row, self._weight_rule, False, False, mode)

        channel = problem.effective(start.reflection)
        basis = asymptotic_basis(channel)
        weights = equalised_weights(channel, basis, problem.target)
        if start.precoder is not None:
            weights = keep(total_power(start.precoder) > 0, nearest_weights(basis, start.precoder, own), weights)
        alone = self._rule.max_steps == 0
        main = tune_weights(
            start.reflection, weights, basis, schedule[:, :1], mode._replace(trace=mode.trace and alone)
        )
        if not alone:
            main = loops.apsa_pass(problem, *main.state, basis, schedule, self._rule, True, self._refresh, mode)

        reflection, weights = round_phases(main.state[0], self.phase_bits), main.state[1]
        if self._refresh:
            basis = asymptotic_basis(problem.effective(reflection))
        _, weights = tune_weights(reflection, weights, basis, schedule[:, -1:], mode._replace(trace=False)).state
        curves = {"objective": main.curve[..., 0], "psa_objective": main.curve[..., 1]} if mode.trace else {}
        return Run(reflection, weighted_precoder(basis, weights, own), main.steps, stop_status(main.done), curves)
