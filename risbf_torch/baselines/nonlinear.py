"""A general nonlinear solver on phases and precoder together, in the place of MATLAB's `fmincon`."""

from typing import Any

import numpy as np
import scipy.optimize

from risbf_torch.baselines.external import Answer, ExternalSolver, Instance, SolverFailure
from risbf_torch.engine.problem import BUDGET
from risbf_torch.objectives.base import Objective
from risbf_torch.solvers.base import MaxMinSolver, QoSSolver, RateSolver
from risbf_torch.support.arguments import one_of, whole


class _Program:
    """Minimise `-level` subject to `log margin_u ≥ level` (max-min), or `level` subject to `log margin_u ≥ 0` (QoS).

    For the sum rate each group has a level, below `log(1 + SINR)` of its users, and their weighted sum is maximised.
    The variables are the phases, the real and imaginary parts of a precoder whose scale is ignored, and the levels.
    For QoS that is the log of the power over `BUDGET`. Each block is scaled to a curvature near 1.
    """

    def __init__(self, instance: Instance, reflection: np.ndarray, objective: Objective) -> None:
        self.instance = instance
        self.qos = not objective.has_budget
        self.rate = objective.by_group
        self.elements = len(reflection)
        self.pools = instance.own * 1.0 if self.rate else np.full((len(instance.own), 1), 1.0 - self.qos)
        self.levels = slice(-self.pools.shape[1], None)
        self.phase_unit = 0.6 * np.sqrt(self.elements)
        channel = instance.effective(reflection)
        users = len(instance.target)
        wanted = instance.own * np.sqrt(instance.target)[:, None]
        precoder = channel.conj().T @ np.linalg.solve(
            channel @ channel.conj().T + users / BUDGET * np.eye(users), wanted
        )
        beams = (2 * precoder / np.linalg.norm(precoder)).ravel()
        self.first = np.concatenate([np.angle(reflection) / self.phase_unit, beams.real, beams.imag, 0 * self.pools[0]])
        self.first[self.levels] = np.clip(self.constraints(self.first).min(), -5, None) * (-1 if self.qos else 1)
        weights = (instance.own * instance.target[:, None]).max(0) / instance.target.max() if self.rate else 1
        self.slope = np.zeros_like(self.first)
        self.slope[self.levels] = 1 if self.qos else -weights

    def unpack(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The reflection, the precoder, and the factor by which its variables were scaled."""
        real, imaginary = x[self.elements : self.levels.start].reshape(2, -1, self.instance.own.shape[1])
        beams = real + 1j * imaginary
        scale = np.sqrt(BUDGET * np.exp(np.clip(x[-1], -60, 60) * self.qos)) / np.linalg.norm(beams)
        return np.exp(1j * self.phase_unit * x[: self.elements]), beams * scale, scale

    def constraints(self, x: np.ndarray) -> np.ndarray:
        reflection, precoder, _ = self.unpack(x)
        margins = self.instance.margins(self.instance.effective(reflection) @ precoder)
        return np.log(1 + margins * self.instance.target if self.rate else margins) - self.pools @ x[self.levels]

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        instance = self.instance
        reflection, precoder, scale = self.unpack(x)
        channel = instance.effective(reflection)
        received = channel @ precoder
        interference_plus_noise = 1 + (np.abs(received) ** 2 * ~instance.own).sum(1, keepdims=True)
        by_received = 2 * np.where(instance.own, 1 / received, -received.conj() / interference_plus_noise)
        by_phase = -(
            instance.outgoing * reflection * (instance.incoming @ precoder @ by_received[..., None])[..., 0]
        ).imag
        by_beams = np.einsum("un,ug->ung", channel, by_received).conj()
        by_beams -= (2 / interference_plus_noise)[..., None] * precoder / np.linalg.norm(precoder) ** 2
        by_beams = scale * by_beams.reshape(len(received), -1)
        by_sinr = np.hstack([self.phase_unit * by_phase, by_beams.real, by_beams.imag])
        if self.rate:
            by_sinr *= 1 - interference_plus_noise / (1 + (np.abs(received) ** 2).sum(1, keepdims=True))
        return np.hstack([by_sinr, 1 / interference_plus_noise if self.qos else -self.pools])


class _Nonlinear(ExternalSolver):
    def __init__(self, method: str = "slsqp", max_steps: int = 1000, **options: Any) -> None:
        super().__init__(**options)
        self.method = one_of("method", method, ("slsqp", "trust-constr"))
        self.max_steps = whole("max_steps", max_steps)

    def _solve_instance(self, instance: Instance, reflection: np.ndarray) -> Answer:
        program = _Program(instance, reflection, self.objective)
        extra: dict[str, Any] = {"options": {"maxiter": self.max_steps, "ftol": 1e-5}}
        if self.method == "trust-constr":
            flat = np.zeros((len(program.first),) * 2)
            barrier = {"initial_barrier_parameter": 0.01, "initial_barrier_tolerance": 0.01, "barrier_tol": 1e-5}
            extra = {
                "hess": lambda _: flat,
                "options": {"maxiter": self.max_steps, "gtol": 1e-4, "xtol": 1e-6, **barrier},
            }
        try:
            found = scipy.optimize.minimize(
                lambda x: (program.slope @ x, program.slope),
                program.first,
                jac=True,
                method=self.method,
                constraints={"type": "ineq", "fun": program.constraints, "jac": program.jacobian},
                **extra,
            )
        except ValueError as error:  # SciPy's word for a step that is not finite
            raise SolverFailure from error
        return Answer(*program.unpack(found.x)[:2], found.nit, found.success)


class NonlinearQoS(QoSSolver, _Nonlinear):
    """Finds the least power with SciPy. `method` is `"slsqp"`, or the interior-point method `"trust-constr"`."""


class NonlinearMMF(MaxMinSolver, _Nonlinear):
    """Solves max-min with SciPy. `method` is as for `NonlinearQoS`."""


class NonlinearRate(RateSolver, _Nonlinear):
    """Maximises the weighted sum rate with SciPy. `method` is as for `NonlinearQoS`."""
