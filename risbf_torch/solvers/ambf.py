"""AMBF, the paper's Algorithm 1."""

import math
from types import ModuleType
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from risbf_torch.call.solver import QoSSolver, stop_status
from risbf_torch.engine.loops.driver import Mode
from risbf_torch.engine.problem import BUDGET, Problem, Run, Start
from risbf_torch.engine.settings import UNMET, Alternation, Patience
from risbf_torch.engine.steps.algebra import TINY, round_phases
from risbf_torch.model.metrics import total_power
from risbf_torch.schedules.schedule import Schedule
from risbf_torch.solvers.apsa import APSA
from risbf_torch.solvers.scheduled import ScheduledSolver, fixed_length, stopping_rule
from risbf_torch.support.arguments import positive, whole


class AMBF(QoSSolver, ScheduledSolver):
    """The least power that meets SINR targets, by alternating multicast beamforming.

    >>> import risbf_torch as rb
    >>> solution = rb.AMBF.paper()(rb.Scenario().sample(2), target_sinr=10.0)
    >>> bool((solution.sinr >= 10).all())
    True
    """

    _NAME, _TRITON_LOOP = "AMBF", "surface"
    _CONSTANTS: ClassVar[dict[str, float]] = {"phase_step": 2.5, "rho": 1.0}
    _rule: Patience
    _limits: Alternation
    _apsa: APSA | None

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
        """Algorithm 1 with constant parameters; the defaults are the paper's.

        Args:
            phase_step: α in (19).
            rho: ρ, the reward for elements at full modulus.
            tolerance, patience, max_steps: PSA ends after `patience` steps with no gain above `tolerance`.
            round_tolerance, max_rounds: the outer loop ends at a round that saves less than this share of the power.
            apsa_steps: if above 0, the paper's better start: this many steps of APSA at the first round's power.
            multiplier_steps, sca_steps: the limits of the λ fixed point and of SCA, which end at `precoder_tolerance`.
            admm_steps: ADMM steps for each SCA step.
            options: those of `Solver`.
        """
        solver = cls("paper", cls._constant(phase_step, rho), **options)
        solver._rule = stopping_rule(max_steps, patience, tolerance)
        solver._limits = Alternation(
            whole("max_rounds", max_rounds, 0),
            positive("round_tolerance", round_tolerance, zero=True),
            whole("multiplier_steps", multiplier_steps),
            whole("sca_steps", sca_steps),
            whole("admm_steps", admm_steps),
            positive("precoder_tolerance", precoder_tolerance, zero=True),
        )
        solver._apsa = APSA.paper(max_steps=apsa_steps) if whole("apsa_steps", apsa_steps, 0) else None
        return solver

    @classmethod
    def _paper_layers(cls, schedule: Schedule, layers_per_round: int = 8, **options: Any) -> Self:
        solver = cls("paper", schedule, **options)
        solver._rule = fixed_length(min(whole("layers_per_round", layers_per_round), len(schedule)))
        solver._limits = Alternation(math.ceil(len(schedule) / layers_per_round), 0.0, 8, 6, 6, 0.0)
        solver._apsa, solver._structure = None, {"layers_per_round": layers_per_round}
        return solver

    def _run_paper(self, problem: Problem, start: Start, loops: ModuleType, mode: Mode) -> Run:
        schedule, reflection, precoder = self.schedule.for_batch(problem.target), start.reflection, start.precoder

        def best_precoder(reflection: Tensor, warm: Tensor) -> Tensor:
            limits = self._limits._replace(max_rounds=0)
            return loops.ambf_loop(problem, warm, reflection, schedule, self._rule, limits, Mode()).state.precoder

        if precoder is None:
            shape = len(reflection), problem.direct.shape[2], problem.own.shape[2]
            precoder = reflection.new_zeros(shape, dtype=torch.complex128)
        if self._apsa is not None:
            precoder = best_precoder(reflection, precoder)
            unit = (total_power(precoder) / BUDGET + TINY).sqrt()[:, None, None]
            gain = unit.to(reflection.real.dtype)
            scaled = problem._replace(direct=problem.direct * gain, ris_user=problem.ris_user * gain)
            reflection = self._apsa._run_paper(scaled, Start(reflection, precoder / unit), loops, Mode()).reflection

        best, steps, done, costs = loops.ambf_loop(
            problem, precoder, reflection, schedule, self._rule, self._limits, mode
        )
        curves = {}
        if mode.trace:
            rule, first = self._rule, best_precoder(reflection, precoder)
            surface = loops.surface_loop(problem, first, reflection, schedule[:, : max(1, rule.max_steps)], rule, mode)
            power = torch.where(costs[..., 0] >= UNMET / 1e3, torch.inf, costs[..., 0])
            curves = {"objective": power, "psa_objective": surface.curve[..., 1]}
        reflection = round_phases(best.reflection, self.phase_bits)
        status = stop_status(done | (self._limits.max_rounds == 0))
        return Run(reflection, best_precoder(reflection, best.precoder), steps, status, curves)
