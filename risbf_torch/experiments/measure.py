"""Measuring one method at one point, and keeping the result so that a killed run loses nothing that it finished."""

import dataclasses
import hashlib
import json
import math
import time
from pathlib import Path
from typing import Any

import numpy as np
import scipy.stats
import torch

from risbf_torch import __version__
from risbf_torch.baselines.external import ExternalSolver
from risbf_torch.call.route import choose_route
from risbf_torch.call.solve import faults_unreported
from risbf_torch.estimates.outage import outage
from risbf_torch.experiments.curves import best_so_far
from risbf_torch.experiments.methods import make_solver
from risbf_torch.experiments.sweep import NAIVE, Line, Setting, Sweep
from risbf_torch.model.channels import Channels
from risbf_torch.model.solution import Solution, Status
from risbf_torch.model.units import from_db, from_dbm
from risbf_torch.objectives import Objective
from risbf_torch.solvers.base import Solver, solve_either
from risbf_torch.stages.job import make_job
from risbf_torch.support.files import write_atomically
from risbf_torch.support.memory import require_memory
from risbf_torch.surfaces.records import to_record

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
def timed(solver: Solver, channels: Channels, target: Any, power: float, trace: bool = False) -> tuple[Solution, float]:
    """A solve and its seconds."""
    start = time.perf_counter()
    with faults_unreported():
        solution = solve_either(solver, channels, target, power, trace=trace).to("cpu")
    return solution, time.perf_counter() - start


def warm_up(solver: Solver, channels: Channels, target: Any, power: float) -> None:
    """Load or compile the solver's kernels, so that timings leave that out."""
    if not isinstance(solver, ExternalSolver):
        timed(solver, channels.rows(0, 1), target, power)


def worst_outages(solver: Solver, channels: Channels, target: Any, solution: Solution) -> np.ndarray | None:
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
        level = solver.objective.promised_sinr(wanted, some.membership, found.sinr, found.objective)
        missed = outage(some, found.precoder, found.reflection, level.nan_to_num(0, 0), surface=solver.surface)
        parts.append(torch.where(found.status < Status.INFEASIBLE, missed.amax(-1), torch.nan))
    return torch.cat(parts).double().numpy(force=True)


def check_point(sweep: Sweep, line: Line, value: float | None) -> None:
    """Raise if this line's solver cannot be made, or would refuse these channels."""
    solver = make_solver(line.solver_name, sweep.problem, **line.options)
    channels = _instances(sweep.at(value), 1, sweep.seed)
    power = 1.0 if solver.objective.has_budget else None
    choose_route(solver._recipe(), make_job(channels, 1.0, power, objective=solver.objective, surface=solver.surface))


def measure(sweep: Sweep, line: Line, count: int, value: float | None, store: Path, device: str) -> dict[str, Any]:
    """`scores`, the `seconds` an instance, and any `outages` and `curves`: from `store` if it has this very point."""
    setting = sweep.at(value)
    method = line.method
    identity = [__version__, sweep.problem, method, count, sweep.seed, sweep.curve, device, dataclasses.asdict(setting)]
    identity += [to_record(line.surface), line.outage]
    path = store / f"{method}-{hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:16]}.json"
    if path.exists():
        return json.loads(path.read_text())
    solver = make_solver(line.solver_name, sweep.problem, **line.options).to(device)
    trace = sweep.curve is not None
    target = 1.0 if solver.objective.by_group else from_db(setting.target_db)
    channels = _instances(setting, count, sweep.seed).to(device)
    seen = channels.replace(error_variance=None) if method == NAIVE else channels
    call = seen, target, from_dbm(setting.power_dbm)
    warm_up(solver, *call)
    solution, seconds = timed(solver, *call, trace)
    point = {"scores": scores(solution, solver.objective).tolist(), "seconds": seconds / count}
    if (outages := worst_outages(solver, channels, target, solution)) is not None:
        point["outages"] = outages.tolist()
    if sweep.curve is not None:
        if sweep.curve not in (solution.trace or {}):
            raise ValueError(f"curve: {method} records no {sweep.curve}")
        is_objective = sweep.curve == "objective"
        curves = best_so_far(solution, solver.objective) if is_objective else solution.tensors()[f"trace_{sweep.curve}"]
        point["curves"] = curves.tolist()
    with write_atomically(path) as temporary:
        temporary.write_text(json.dumps(point))
    return point


def _instances(setting: Setting, count: int, seed: int) -> Channels:
    """Instance i depends on the seed and i alone, so methods with different counts share their first ones."""
    scenario = setting.scenario
    require_memory(4 * count * scenario.bytes_each, f"{count} instances of {scenario.elements} elements")
    return torch.utils.data.default_collate([scenario.sample(1, (seed << 32) + index)[0] for index in range(count)])
