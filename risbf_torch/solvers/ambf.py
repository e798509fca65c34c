"""AMBF, the paper's Algorithm 1."""

import math
from typing import Any, ClassVar, NamedTuple, Self

from risbf_torch.engine.settings import Alternation, Rule
from risbf_torch.methods.ambf import PaperAMBF
from risbf_torch.methods.apsa import PaperAPSA
from risbf_torch.methods.layers import Layers
from risbf_torch.methods.method import Method
from risbf_torch.schedules.schedule import Schedule
from risbf_torch.solvers.apsa import APSA
from risbf_torch.solvers.base import QoSSolver
from risbf_torch.solvers.scheduled import ScheduledSolver, fixed_length, stopping_rule
from risbf_torch.support.arguments import positive, whole


class Plan(NamedTuple):
    rule: Rule  # of PSA in one round
    limits: Alternation
    closing: Alternation  # for the precoder under the final phases
    opening: APSA | None = None  # finds the first phases


class AMBF(QoSSolver, ScheduledSolver[Plan]):
    """Alternating multicast beamforming: finds the least power that meets SINR targets.

    It is the paper's Algorithm 1. Each *round* solves for the precoder, and then improves the phases by the projected
    subgradient algorithm (PSA). Make one with `paper`, `unrolled` or `pretrained`. The last two take this library's
    accelerated step, unless you ask for `"paper"`.

    >>> import risbf_torch as rb
    >>> solution = rb.AMBF.paper()(rb.Scenario().sample(2), target_sinr=10.0)
    >>> bool((solution.sinr >= 10).all())
    True
    """

    _NAME = "AMBF"
    _CONSTANTS: ClassVar[dict[str, float]] = {"phase_step": 2.5, "rho": 1.0}
    _RELATIVE: ClassVar[dict[str, tuple[float, float]]] = {
        "phase_step": (0.3, 0.1),
        "fade": (2.3, 2.3),
        "rho": (2.0, 2.0),
    }
    """Within a round, the step falls from `phase_step` to `exp(-fade)` times that."""
    _FORMER_KNOTS = 5

    @classmethod
    def paper(
        cls,
        *,
        phase_step: float = 2.5,
        rho: float = 1.0,
        tolerance: float = 1e-5,
        patience: int = 200,
        max_steps: int = 5000,
        round_tolerance: float = 1e-3,
        max_rounds: int = 100,
        apsa_steps: int = 0,
        multiplier_steps: int = 200,
        sca_steps: int = 100,
        admm_steps: int = 6,
        precoder_tolerance: float = 1e-6,
        **options: Any,
    ) -> Self:
        """Make the algorithm as published, with constant α and ρ. The defaults are the paper's.

        Args:
            phase_step: the step size α of the phases, in equation (19).
            rho: the penalty weight ρ, which pushes each element toward an amplitude of 1.
            tolerance, patience: PSA stops after `patience` steps in a row that gain no more than `tolerance`.
            max_steps: the most steps of PSA in one round.
            round_tolerance: stop at a round that saves less than this share of the power.
            max_rounds: the most rounds.
            apsa_steps: if above 0, find the first phases by this many steps of APSA, as the paper suggests.
            multiplier_steps: the most fixed-point steps on the precoder's multipliers λ.
            sca_steps: the most steps of successive convex approximation (SCA) on the precoder.
            admm_steps: the steps of the alternating direction method of multipliers in each SCA step.
            precoder_tolerance: where the steps on λ and of SCA stop.
            options: those of every solver: `seed`, `backend`, `phase_bits`, `memory_limit` and `gradient_steps`.
        """
        limits = Alternation(
            whole("max_rounds", max_rounds, 0),
            positive("round_tolerance", round_tolerance, zero=True),
            whole("multiplier_steps", multiplier_steps),
            whole("sca_steps", sca_steps),
            whole("admm_steps", admm_steps),
            positive("precoder_tolerance", precoder_tolerance, zero=True),
        )
        opening = APSA.paper(max_steps=apsa_steps) if whole("apsa_steps", apsa_steps, 0) else None
        plan = Plan(stopping_rule(max_steps, patience, tolerance), limits, limits, opening)
        return cls(cls._constant(phase_step, rho), plan, **options)

    def __init__(self, schedule: Schedule, plan: Plan | None, **options: Any) -> None:
        super().__init__(schedule, plan, **options)
        self._apsa = None if plan is None else plan.opening  # a saved `state_dict` has keys for this submodule

    @classmethod
    def _paper_layers(
        cls, schedule: Schedule, layers_per_round: int = 8, relative: bool = False, **options: Any
    ) -> Self:
        rule = fixed_length(min(whole("layers_per_round", layers_per_round), len(schedule)), relative)
        limits = Alternation(math.ceil(len(schedule) / layers_per_round), 0.0, 8, 6, 6, 0.0)
        if not relative:
            return cls(schedule, Plan(rule, limits, limits), **options)
        quick = limits._replace(multiplier_steps=4, sca_steps=3, admm_steps=4)  # each round starts near its answer
        return cls(schedule, Plan(rule, quick, limits._replace(sca_steps=12)), **options)

    def _structure(self) -> dict[str, Any]:
        if (plan := self._plan) is None:
            return super()._structure()
        return super()._structure() | {"layers_per_round": plan.rule.max_steps, "relative": plan.rule.relative}

    @property
    def _most_steps(self) -> int | None:
        return None if self._plan is None else self._plan.limits.max_rounds

    def _stopped_after(self, steps: int) -> Self:
        return self._with(_plan=self._plan and self._plan._replace(limits=self._plan.limits._replace(max_rounds=steps)))

    @property
    def _turns_phases(self) -> bool:
        return self._plan is None or self._plan.rule.max_steps * self._plan.limits.max_rounds > 0

    def _method(self) -> Method:
        if self._plan is None:
            return Layers(self.phase_bits)
        rule, limits, closing, apsa = self._plan
        opening = None if apsa is None or apsa._plan is None else PaperAPSA(*apsa._plan)
        return PaperAMBF(rule, limits, closing, opening, self.phase_bits)
