"""Measuring one method at one point, and keeping the result so that a killed run loses nothing that it finished."""

import dataclasses
import hashlib
import json
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.stats
import torch

from risbf_torch import __version__
from risbf_torch.baselines.external import ExternalSolver
from risbf_torch.call.route import choose_route
from risbf_torch.call.solve import faults_unreported
from risbf_torch.engine.problem import Job
from risbf_torch.estimates.outage import outage
from risbf_torch.experiments.curves import best_so_far, steps_of
from risbf_torch.experiments.problems import described
from risbf_torch.experiments.sweep import CALLABLE, NAIVE, SCALED, Line, Setting, Sweep
from risbf_torch.model.channels import Channels
from risbf_torch.model.solution import Solution, Status
from risbf_torch.model.surface import Surface
from risbf_torch.model.units import from_dbm
from risbf_torch.objectives import CUSTOM, Objective
from risbf_torch.solvers.base import Solver
from risbf_torch.stages.scoring import score
from risbf_torch.support.files import write_atomically
from risbf_torch.support.memory import require_memory
from risbf_torch.surfaces.records import to_record
from risbf_torch.utility import Utility

_OUTAGE_BATCH = 256


def mean_and_margin(values: Any) -> tuple[float, float]:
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
        level = objective.promised_sinr(wanted, some.membership, found.sinr, found.objective)
        missed = outage(some, found.precoder, found.reflection, level.nan_to_num(0, 0), surface=surface)
        parts.append(torch.where(found.status < Status.INFEASIBLE, missed.amax(-1), torch.nan))
    return torch.cat(parts).double().numpy(force=True)


def check_point(sweep: Sweep, line: Line, value: float | None) -> None:
    """Raise if this line's solver cannot be made, or would refuse these channels."""
    solver = sweep.solver_of(line, value)
    if not isinstance(solver, Solver):
        return
    if solver.objective.name not in (sweep.problem, Utility.name if sweep.objective is not CUSTOM else None):
        raise ValueError(f"solvers: {line.method} solves the problem {solver.objective.name}, not {sweep.problem}")
    setting = sweep.at(value)
    channels = _instances(setting, 1, sweep.seed)
    choose_route(solver._recipe(), solver._job(channels, *solver.objective.arguments(1.0, 1.0), limits=setting.limits))


def measure(sweep: Sweep, line: Line, count: int, value: float | None, store: Path, device: str) -> dict[str, Any]:
    """`scores`, the `seconds` an instance, and any `outages` and `curves`: from `store` if it has this very point.

    Nothing tells whether a callable has changed, so its points are never stored.
    """
    kind = sweep.kind_of(line.method)
    if kind == CALLABLE:
        return _measured(sweep, line, count, value, device)
    path = store / f"{kind}-{_fingerprint(sweep, line, count, value, device)}.json"
    if (point := _stored(path)) is None:
        point = _measured(sweep, line, count, value, device)
        with write_atomically(path) as temporary:
            temporary.write_text(json.dumps(point))
    return point


def _stored(path: Path) -> dict[str, Any] | None:
    """The point in a file; `None` if there is none, or a full disk or a crash has left it damaged."""
    try:
        point = json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return None
    return point if isinstance(point, dict) and {"scores", "seconds"} <= point.keys() else None


def _fingerprint(sweep: Sweep, line: Line, count: int, value: float | None, device: str) -> str:
    """A hash of all that a point depends on. A checkpoint counts by what it holds."""
    options = sweep.options_of(line, value) | {"surface": to_record(line.surface)}
    if isinstance(source := options.get("source"), Path):
        options["source"] = hashlib.sha256(source.read_bytes()).hexdigest()
    problem = described(sweep.objective) or sweep.problem
    identity = [__version__, problem, count, sweep.seed, sweep.curve, device, dataclasses.asdict(sweep.at(value))]
    return hashlib.sha256(json.dumps([*identity, options], default=repr).encode()).hexdigest()[:16]


def _measured(sweep: Sweep, line: Line, count: int, value: float | None, device: str) -> dict[str, Any]:
    setting, objective = sweep.at(value), sweep.objective
    solve = sweep.solver_of(line, value)
    if sweep.kind_of(line.method) != CALLABLE and isinstance(solve, Solver):
        solve.to(device)
    target = setting.target(objective)
    channels = _instances(setting, count, sweep.seed).to(device)
    seen = channels.replace(error_variance=None) if sweep.kind_of(line.method) == NAIVE else channels
    values = objective.arguments(target, from_dbm(setting.power_dbm))
    named: dict[str, Any] = {"trace": True} if sweep.curve else {}
    is_scaled = sweep.kind_of(line.method) == SCALED
    if setting.limits is not None and not is_scaled:
        named["limits"] = setting.limits
    warm_up(solve, seen, *values, **named)
    solution, seconds = timed(solve, seen, *values, **named)
    if is_scaled:
        assert isinstance(solve, Solver)
        solution = _scaled_in(solve._job(seen.to("cpu"), *values, limits=setting.limits), objective, solution)
    point = {"scores": scores(solution, objective).tolist(), "seconds": seconds / count}
    surface = solve.surface if isinstance(solve, Solver) else None
    if (outages := worst_outages(objective, surface, channels, target, solution)) is not None:
        point["outages"] = outages.tolist()
    if sweep.curve is not None:
        if sweep.curve not in (solution.trace or {}):
            raise ValueError(f"curve: {line.method} records no {sweep.curve}")
        is_objective = sweep.curve == "objective"
        curves = best_so_far(solution, objective) if is_objective else solution.tensors()[f"trace_{sweep.curve}"]
        point["curves"] = curves.tolist()
        if is_objective:
            point["steps"] = steps_of(solution).tolist()
    return point


def _scaled_in(job: Job, objective: Objective, solution: Solution) -> Solution:
    """A solution with its precoder scaled down into the job's limits."""
    assert job.power is not None
    job = job._replace(power=job.power.minimum(solution.power))
    return dataclasses.replace(solution, **score(job, objective, solution.reflection, solution.precoder)._asdict())


def _instances(setting: Setting, count: int, seed: int) -> Channels:
    """Instance i depends on the seed and i alone, so methods with different counts share their first ones."""
    scenario = setting.scenario
    require_memory(4 * count * scenario.bytes_each, f"{count} instances of {scenario.elements} elements")
    return torch.utils.data.default_collate([scenario.sample(1, (seed << 32) + index)[0] for index in range(count)])
