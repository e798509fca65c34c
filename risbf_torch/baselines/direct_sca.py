"""Successive convex approximation in the precoder and the phases together."""

from typing import Any

import numpy as np
import torch

from risbf_torch.arguments import positive, whole
from risbf_torch.baselines.external import Answer, ExternalSolver, Instance, SolverFailure, import_cvxpy, solve_convex
from risbf_torch.channels import Channels
from risbf_torch.solvers.ambf import AMBF
from risbf_torch.solvers.base import QoSSolver


class DirectSCA(QoSSolver, ExternalSolver):
    """Each step is a second-order cone program, solved by Clarabel, whose points all meet the targets.

    It starts from the best precoder for random phases. At the end the phases are projected onto the unit circle,
    and feasibility is restored by power control or by solving for the precoder again, whichever costs less.

    Args:
        penalty: the reward for the mean squared modulus, relative to the power.
        tolerance, max_steps: it ends at a step that changes the power by less than this share.
    """

    def __init__(self, penalty: float = 0.01, tolerance: float = 1e-4, max_steps: int = 200, **options: Any) -> None:
        super().__init__(**options)
        import_cvxpy()
        self.penalty, self.tolerance = positive("penalty", penalty), positive("tolerance", tolerance)
        self.max_steps = whole("max_steps", max_steps)

    def _solve_instance(self, instance: Instance, reflection: np.ndarray) -> Answer:
        precoder, power = _restored(instance, reflection, np.zeros_like(instance.direct.T @ instance.own))
        steps, converged = 0, power == np.inf
        while steps < self.max_steps and not converged:
            reflection, precoder = self._step(instance, reflection, precoder)
            before, power, steps = power, np.linalg.norm(precoder) ** 2, steps + 1
            converged = abs(before - power) <= self.tolerance * power
        reflection = np.exp(1j * np.angle(reflection))
        return Answer(reflection, _restored(instance, reflection, precoder)[0], steps, converged)

    def _step(self, instance: Instance, reflection: np.ndarray, precoder: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cp, channel = import_cvxpy(), instance.effective(reflection)
        heard, (users, groups) = channel @ precoder, instance.own.shape
        new_reflection = cp.Variable(len(reflection), complex=True)
        change, beam_change = cp.Variable(channel.shape, complex=True), cp.Variable(precoder.shape, complex=True)

        def at_most(u: int, g: int, turn: complex) -> Any:
            """A convex bound above `Re(turn · h_u w_g)`, from `4 Re(xᴴy) = ‖x + y‖² - ‖x - y‖²` with the last linearised."""
            balance = np.sqrt(np.linalg.norm(precoder[:, g]) / np.linalg.norm(channel[u]))
            linear = heard[u, g] + change[u] @ precoder[:, g] + channel[u] @ beam_change[:, g]
            together = cp.conj(turn * balance * change[u]) + beam_change[:, g] / balance
            return cp.real(turn * linear) + cp.sum_squares(together) / 4

        leak = [cp.Variable((groups - 1, 2)) if groups > 1 else None for _ in range(users)]
        constraints = [cp.abs(new_reflection) <= 1]
        for u, own in enumerate(instance.own.argmax(1)):
            constraints.append(change[u] == (new_reflection - reflection) @ (instance.ris_user[u, :, None] * instance.bs_ris))
            for row, g in enumerate(g for g in range(groups) if g != own):
                constraints += [at_most(u, g, sign * j) <= leak[u][row, part] for part, j in enumerate((1, 1j)) for sign in (1, -1)]
            rest = 1 if groups == 1 else cp.norm(cp.hstack([cp.vec(leak[u], order="C"), np.ones(1)]))
            constraints.append(np.sqrt(instance.target[u]) * rest + at_most(u, own, -np.exp(-1j * np.angle(heard[u, own]))) <= 0)
        power = cp.sum_squares(precoder + beam_change) / np.linalg.norm(precoder) ** 2
        modulus = 2 * cp.real(reflection.conj() @ new_reflection) / len(reflection)
        if not solve_convex(power - self.penalty * modulus, constraints):
            raise SolverFailure
        return new_reflection.value, precoder + beam_change.value


def _restored(instance: Instance, reflection: np.ndarray, precoder: np.ndarray) -> tuple[np.ndarray, float]:
    links = {"direct": instance.direct, "bs_ris": instance.bs_ris, "ris_user": instance.ris_user}
    channels = Channels(**links, groups=instance.own.argmax(1), noise_power=1.0)
    again = AMBF.paper(max_rounds=0)(channels, torch.from_numpy(instance.target), start=(reflection, precoder))
    return instance.least_power(reflection, np.stack([again.precoder.numpy(), precoder]))
