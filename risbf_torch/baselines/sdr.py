"""Semidefinite relaxation: the bound on power, the paper's start for APSA, and DirectAO."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from risbf_torch.baselines.external import Answer, ExternalSolver, Instance, SolverFailure, import_cvxpy, solve_convex
from risbf_torch.engine import loops
from risbf_torch.engine.problem import BUDGET
from risbf_torch.jobs.arguments import chunks, make_job
from risbf_torch.jobs.inputs import cleaned, for_engine
from risbf_torch.model.channels import Channels
from risbf_torch.model.solution import Status
from risbf_torch.solvers.base import MaxMinSolver, QoSSolver
from risbf_torch.support.arguments import Array, Values, whole

MOST_ELEMENTS = 200
"""DirectAO's relaxation of the surface is an (M + 1) × (M + 1) matrix."""


def _relax_precoder(instance: Instance, reflection: np.ndarray) -> tuple[float, list[np.ndarray]]:
    """The relaxed least power, and a root of each beam's covariance. Beams lie in the span of the channels."""
    cp = import_cvxpy()
    channel = instance.effective(reflection)
    span, _ = np.linalg.qr(channel.conj().T)
    size = span.shape[1]
    users, groups = instance.own.shape
    covariances = [cp.Variable((size, size), hermitian=True) for _ in range(groups)]
    constraints = [x >> 0 for x in covariances]
    rows = channel @ span
    for u in range(users):
        signs = np.where(instance.own[u], 1 / instance.target[u], -1)
        strength = np.linalg.norm(rows[u]) ** 2
        received = sum(sign * cp.real(rows[u] @ x @ rows[u].conj()) for sign, x in zip(signs, covariances, strict=True))
        constraints.append((received - 1) * (instance.target[u] / strength) >= 0)
    power = cp.sum([cp.real(cp.trace(x)) for x in covariances])
    if not solve_convex(power, constraints):
        return math.inf, []
    return float(power.value), [span @ _root(x.value) for x in covariances]


def _root(covariance: np.ndarray) -> np.ndarray:
    """A square root of the covariance, whose last column is the dominant one."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(values.clip(0))


def _draws(root: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Gaussian vectors `[count + 1, n]` of that covariance, after its dominant eigenvector."""
    noise = rng.standard_normal((count, root.shape[1], 2)) @ np.array([1, 1j]) / np.sqrt(2)
    return np.vstack([root[:, -1], noise @ root.T])


class _Randomised(ExternalSolver):
    def __init__(self, draws: int = 200, **options: Any) -> None:
        super().__init__(**options)
        import_cvxpy()
        self.draws = whole("draws", draws)

    def _precoder(self, instance: Instance, reflection: np.ndarray) -> tuple[np.ndarray, float]:
        """The relaxation and Gaussian randomisation: a precoder, and its power or infinity."""
        _, roots = _relax_precoder(instance, reflection)
        rng = np.random.default_rng(self.seed)
        if not roots:
            return instance.effective(reflection).conj().T @ instance.own, math.inf
        return instance.least_power(reflection, np.stack([_draws(root, self.draws, rng) for root in roots], -1))


class SDRStart(MaxMinSolver, _Randomised):
    """Finds the paper's starting point for APSA, by semidefinite relaxation (SDR).

    Use it as `APSA.paper()(channels, power, start=SDRStart()(channels, power))`.

    Under random phases, it finds the least power for half of the largest conceivable SINR. It bisects further only
    while that is infeasible. It then scales the answer to the budget. `draws` is the number of Gaussian candidates.
    """

    def _solve_instance(self, instance: Instance, reflection: np.ndarray) -> Answer:
        bound = (BUDGET * np.linalg.norm(instance.effective(reflection), axis=1) ** 2 / instance.target).min()
        for rounds in range(1, 41):
            precoder, power = self._precoder(instance._replace(target=instance.target * bound / 2**rounds), reflection)
            if power < math.inf:
                return Answer(reflection, precoder, rounds, True)
        raise SolverFailure


class DirectAO(QoSSolver, _Randomised):
    """Finds the least power by alternating between the precoder and the surface, with CVXPY.

    Each side is a semidefinite relaxation, followed by `draws` Gaussian candidates. The surface's side is a
    feasibility problem, which SCS solves. It stops at a round that saves under 0.1% of the power.
    """

    def __init__(self, max_rounds: int = 10, **options: Any) -> None:
        super().__init__(**options)
        self.max_rounds = whole("max_rounds", max_rounds)

    def _solve_instance(self, instance: Instance, reflection: np.ndarray) -> Answer:
        if len(reflection) > MOST_ELEMENTS:
            raise ValueError(f"channels: DirectAO takes up to {MOST_ELEMENTS} elements, got {len(reflection)}")
        precoder, power = self._precoder(instance, reflection)
        for rounds in range(1, self.max_rounds + 1):
            moved = self._surface(instance, precoder, reflection) if power < math.inf else reflection
            candidate, spent = self._precoder(instance, moved)
            before = power
            if spent < power:
                reflection, precoder, power = moved, candidate, spent
            if not spent < before * (1 - 1e-3):
                return Answer(reflection, precoder, rounds, True)
        return Answer(reflection, precoder, self.max_rounds, False)

    def _surface(self, instance: Instance, precoder: np.ndarray, reflection: np.ndarray) -> np.ndarray:
        cp = import_cvxpy()
        through = instance.through(precoder).swapaxes(1, 2)
        rows = np.concatenate(
            [through, (instance.direct @ precoder)[..., None]], -1
        )  # received = rows @ [reflection, 1]
        lifted = cp.Variable((len(reflection) + 1,) * 2, hermitian=True)
        signs = np.where(instance.own, 1 / instance.target[:, None], -1)
        forms = np.einsum("ug,ugm,ugn->umn", signs, rows, rows.conj())
        met = [cp.real(cp.sum(cp.multiply(form, lifted))) >= 1 for form in forms]
        if not solve_convex(0, [lifted >> 0, cp.real(cp.diag(lifted)) == 1, *met], "SCS", max_iters=2500):
            return reflection
        draws = _draws(_root(lifted.value), self.draws, np.random.default_rng(self.seed))
        draws = np.exp(1j * (np.angle(draws) - np.angle(draws[:, -1:])))
        return draws[instance.margins(np.einsum("ugm,dm->dug", rows, draws)).min(-1).argmax(), :-1]


@torch.no_grad()
def sdr_power_bound(channels: Channels, reflection: Array, target_sinr: Values) -> Tensor:
    """Return a lower bound `[...]` on the power that meets the targets under `reflection`, of any amplitude.

    It is infinite where no precoder can meet them. It is NaN where the input is not finite, or the solver fails.
    """
    if channels.user_antennas > 1 or channels.error_variance is not None:
        raise ValueError("channels: the bound is for users with one antenna, and no error_variance")
    job = make_job(channels, target_sinr, None, reflection=reflection)
    bounds = []
    for chunk in chunks(job, 1):
        scaled, unit, fault = for_engine(*cleaned(chunk), loops, seed=0)
        try:
            with warnings.catch_warnings(action="ignore"):
                bound = _relax_precoder(Instance.of(scaled.problem, 0), np.ones(1))[0] * float(unit) ** 2
        except SolverFailure:
            bound = math.nan
        bounds.append(bound if fault == 0 else math.inf if fault == Status.NO_PATH else math.nan)
    return torch.tensor(bounds, dtype=channels.dtype.to_real(), device=channels.device).reshape(job.batch)
