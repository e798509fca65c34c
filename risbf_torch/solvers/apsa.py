"""APSA, the paper's Algorithm 2."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

from risbf_torch.engine.settings import Rule
from risbf_torch.methods.apsa import PUBLISHED, PaperAPSA
from risbf_torch.methods.layers import Layers
from risbf_torch.methods.method import Method
from risbf_torch.schedules.schedule import Columns, Schedule
from risbf_torch.solvers.base import MaxMinSolver
from risbf_torch.solvers.scheduled import ScheduledSolver, fixed_length, stopping_rule
from risbf_torch.support.arguments import whole


class Plan(NamedTuple):
    rule: Rule  # of the alternating loop
    weight_rule: Rule  # of PSA on the weights alone
    refresh: bool


class APSA(MaxMinSolver, ScheduledSolver[Plan]):
    """Alternating projected subgradient algorithm: maximises the smallest SINR / weight within a budget.

    It is the paper's Algorithm 2. Each beam is a weighted sum of its users' channels. Each iteration takes one
    subgradient step on the phases, and one on those beam weights. Make one with `paper`, `unrolled` or `pretrained`.
    The last two take this library's accelerated step, unless you ask for `"paper"`.

    >>> import risbf_torch as rb
    >>> solution = rb.APSA.paper()(rb.Scenario().sample(2), power=0.01, weights=10.0)
    >>> solution.feasible.tolist(), tuple(solution.precoder.shape)
    ([True, True], (2, 32, 2))
    """

    _NAME = "APSA"
    _CONSTANTS: ClassVar[dict[str, float]] = PUBLISHED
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
        """Make the algorithm as published, with constant α and ρ. The defaults are the paper's.

        Args:
            phase_step: the step size of the phases, α̃ in equation (36).
            weight_step: the step size of the beam weights, α̃ in equation (38).
            rho: the penalty weight ρ̃, which pushes each element toward an amplitude of 1.
            tolerance, patience: a loop stops after `patience` steps in a row that gain no more than `tolerance`.
            max_steps: the most steps of the alternating loop.
            weight_steps: the most steps of a *pass*, which moves only the beam weights. One pass runs before the
                alternating loop, and one after it.
            refresh_basis: recompute the beams' basis C̃ after each move of the surface. `False` keeps the first one.
            options: those of every solver: `seed`, `backend`, `phase_bits`, `memory_limit` and `gradient_steps`.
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
    def _most_steps(self) -> int | None:
        return None if self._plan is None else self._plan.rule.max_steps

    def _stopped_after(self, steps: int) -> Self:
        return self._with(_plan=self._plan and self._plan._replace(rule=self._plan.rule._replace(max_steps=steps)))

    @property
    def _turns_phases(self) -> bool:
        return self._plan is None or self._plan.rule.max_steps > 0

    def _method(self) -> Method:
        return Layers(self.phase_bits) if self._plan is None else PaperAPSA(*self._plan, self.phase_bits)
