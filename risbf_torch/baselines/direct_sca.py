"""Successive convex approximation in the precoder and the phases together."""

from typing import Any

import numpy as np
import torch

from risbf_torch.baselines.external import Answer, ExternalSolver, Instance, SolverFailure, import_cvxpy, solve_convex
from risbf_torch.call.route import choose_route
from risbf_torch.call.run import run_method
from risbf_torch.engine.problem import Job, Point, Problem
from risbf_torch.solvers.ambf import AMBF
from risbf_torch.solvers.base import QoSSolver
from risbf_torch.support.arguments import positive, whole


class DirectSCA(QoSSolver, ExternalSolver):
    """Finds the least power by successive convex approximation (SCA) in the precoder and the phases together.

    It starts from the best precoder for random phases. Each step is a cone program that meets the targets, which
    Clarabel solves. At the end, the elements are projected onto the unit circle. The targets are then met again by
    power control or by a new precoder, whichever costs less.

    Args:
        penalty: the reward for the elements' mean squared amplitude, relative to the power.
        tolerance: stop at a step that changes the power by less than this share.
        max_steps: the most steps.
    """

    def __init__(self, penalty: float = 0.01, tolerance: float = 1e-4, max_steps: int = 200, **options: Any) -> None:
        super().__init__(**options)
        import_cvxpy()
        self.penalty = positive("penalty", penalty)
        self.tolerance = positive("tolerance", tolerance)
        self.max_steps = whole("max_steps", max_steps)

    def _solve_instance(self, instance: Instance, reflection: np.ndarray) -> Answer:
        precoder, power = _restored(instance, reflection, np.zeros_like(instance.direct.T @ instance.own))
        steps = 0
        converged = power == np.inf
        while steps < self.max_steps and not converged:
            reflection, precoder = self._step(instance, reflection, precoder)
            before = power
            power = np.linalg.norm(precoder) ** 2
            steps = steps + 1
            converged = abs(before - power) <= self.tolerance * power
        reflection = np.exp(1j * np.angle(reflection))
        return Answer(reflection, _restored(instance, reflection, precoder)[0], steps, converged)

    def _step(self, instance: Instance, reflection: np.ndarray, precoder: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cp = import_cvxpy()
        channel = instance.effective(reflection)
        received = channel @ precoder
        own = instance.own
        elements = len(reflection)
        # A complex vector is a real row of twice the length; the channel is held conjugated, like the paper's h.
        move = cp.Variable(2 * elements)
        channel_change = cp.Variable(_real(channel).shape)
        beam_change = cp.Variable(_real(precoder.T).shape)

        def at_most(u: int, g: int, turn: complex) -> Any:
            """A convex bound above `Re(turn · h_uᴴ w_g)`.

            Its product of two changes is `(‖x + y‖² - ‖x - y‖²) / 4`, and the concave term, linearised, is zero.
            """
            balance = np.sqrt(np.linalg.norm(precoder[:, g]) / np.linalg.norm(channel[u]))
            linear = (
                _real(turn * precoder[:, g]) @ channel_change[u] + _real((turn * channel[u]).conj()) @ beam_change[g]
            )
            turned = channel_change[u] @ _real_map(np.conj(turn) * balance * np.eye(len(precoder)))
            return (turn * received[u, g]).real + linear + cp.sum_squares(turned + beam_change[g] / balance) / 4

        moved = _real(reflection) + move
        constraints = [cp.SOC(np.ones(elements), cp.reshape(moved, (2, elements), order="C"))]
        for u, group in enumerate(own.argmax(1)):
            through = _real_map(
                instance.outgoing[u, :, None] * instance.incoming[u % len(instance.incoming)]
            ) * np.repeat([1, -1], len(precoder))
            others = [(g, part) for g in np.flatnonzero(~own[u]).tolist() for part in (1, 1j)]
            bounds = cp.Variable(len(others) + 1)  # bounds on both parts of each interfering signal, and the noise
            signal = -at_most(u, group, -np.exp(-1j * np.angle(received[u, group])))
            constraints += [channel_change[u] == move @ through, bounds[-1] == 1]
            constraints += [
                at_most(u, g, sign * part) <= bounds[i] for i, (g, part) in enumerate(others) for sign in (1, -1)
            ]
            constraints.append(np.sqrt(instance.target[u]) * cp.norm(bounds) <= signal)
        power = cp.sum_squares(_real(precoder.T) + beam_change) / np.linalg.norm(precoder) ** 2
        modulus = 2 * _real(reflection) @ move / elements
        if not solve_convex(power - self.penalty * modulus, constraints, direct_solve_method="faer", max_threads=1):
            raise SolverFailure
        return reflection + _complex(move.value), precoder + _complex(beam_change.value).T


def _real(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values.real, values.imag], -1)


def _complex(values: np.ndarray) -> np.ndarray:
    real, imaginary = np.split(values, 2, -1)
    return real + 1j * imaginary


def _real_map(matrix: np.ndarray) -> np.ndarray:
    """`_real(x) @ _real_map(A) = _real(x @ A)`."""
    return np.vstack([_real(matrix), _real(1j * matrix)])


def _restored(instance: Instance, reflection: np.ndarray, precoder: np.ndarray) -> tuple[np.ndarray, float]:
    """The cheaper of this precoder under power control and one that is solved for again; and its power."""
    direct, incoming, outgoing, target, own = (torch.from_numpy(x)[None] for x in instance)
    problem = Problem(direct, incoming, outgoing, target, own, own.any(-1))
    start = Point(torch.from_numpy(reflection)[None], torch.from_numpy(precoder)[None])
    solver = AMBF.paper(max_rounds=0)
    job = solver._ready(Job(problem, torch.ones_like(problem.target), None, start), trace=False)
    route = choose_route(solver._recipe(), job)
    again = run_method(route, job, solver.objective, torch.zeros(1, dtype=torch.long), trace=False, derivatives=False)
    return instance.least_power(reflection, np.stack([again.scores.precoder[0].numpy(), precoder]))
