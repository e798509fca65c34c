"""Timing a solver and scoring its answers, for the commands, the sweeps and the benchmarks."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.stats
import torch

from risbf_torch.baselines.external import ExternalSolver
from risbf_torch.call.solve import faults_unreported
from risbf_torch.model.channels import Channels
from risbf_torch.model.solution import Solution, Status
from risbf_torch.model.surface import Surface
from risbf_torch.objectives.base import Objective
from risbf_torch.outages.outage import outage

_OUTAGE_BATCH = 256


def mean_and_half_width(values: Any) -> tuple[float, float]:
    """The mean of the finite values, and the half-width of its 95% Student interval."""
    finite = np.asarray(values, dtype=float)
    finite = finite[np.isfinite(finite)]
    if len(finite) < 2:
        return (float(finite[0]) if len(finite) else math.nan), math.nan
    return float(finite.mean()), float(scipy.stats.t.ppf(0.975, len(finite) - 1) * scipy.stats.sem(finite))


def scores(solution: Solution, objective: Objective) -> np.ndarray:
    """Each instance's objective in dBm, dB or bit/s/Hz; NaN where it was not solved."""
    shown = objective.shown(solution.objective.double())
    return torch.where(solution.solved & shown.isfinite(), shown, torch.nan).numpy(force=True)


@torch.no_grad()
def timed(solve: Callable[..., Solution], channels: Channels, *values: Any, **named: Any) -> tuple[Solution, float]:
    """A solve and its seconds."""
    start = time.perf_counter()
    with faults_unreported():
        solution = solve(channels, *values, **named)
    if not isinstance(solution, Solution):
        raise TypeError(f"solvers: expected a callable that returns a Solution, got a {type(solution).__name__}")
    return solution.to("cpu"), time.perf_counter() - start


def warm_up(solve: Callable[..., Solution], channels: Channels, *values: Any, **named: Any) -> None:
    """Load or compile the solver's kernels, so that timings leave that out."""
    if not isinstance(solve, ExternalSolver):
        timed(solve, channels.rows(0, 1), *values, **named)


def worst_outages(
    objective: Objective, surface: Surface | None, channels: Channels, target: Any, solution: Solution
) -> np.ndarray | None:
    """How often each instance's worst user misses what the solution claims for it; NaN where it was not solved.

    `target` is the targets or the weights. It is `None` for channels with no error, or that `outage` does not cover.
    """
    if channels.error_variance is None or channels.user_antennas > 1:
        return None
    count = math.prod(channels.batch_shape)
    parts = []
    for start in range(0, count, _OUTAGE_BATCH):
        some = channels.rows(start, start + _OUTAGE_BATCH).to("cpu")
        found = solution.reshape([count])[start : start + _OUTAGE_BATCH]
        wanted = torch.as_tensor(target, dtype=torch.double)
        threshold = objective.promised_sinr(wanted, some.membership, found.sinr, found.objective)
        missed = outage(some, found.precoder, found.reflection, threshold.nan_to_num(0, 0), surface=surface)
        parts.append(torch.where(found.status < Status.INFEASIBLE, missed.amax(-1), torch.nan))
    return torch.cat(parts).double().numpy(force=True)
