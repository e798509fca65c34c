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
from risbf_torch.call.solver import Solver, faults_unreported, solve_either
from risbf_torch.engine.problem import Goal
from risbf_torch.experiments.methods import make_solver
from risbf_torch.experiments.scales import SCALES
from risbf_torch.experiments.sweep import Setting, Sweep
from risbf_torch.model.channels import Channels
from risbf_torch.model.solution import Solution, Status
from risbf_torch.model.units import from_db, from_dbm
from risbf_torch.support.files import write_atomically
from risbf_torch.support.memory import require_memory


def mean_and_margin(values: Any) -> tuple[float, float]:
    """The mean of the finite values, and the half-width of its 95% Student interval."""
    finite = np.asarray(values, dtype=float)
    finite = finite[np.isfinite(finite)]
    if len(finite) < 2:
        return (float(finite[0]) if len(finite) else math.nan), math.nan
    return float(finite.mean()), float(scipy.stats.t.ppf(0.975, len(finite) - 1) * scipy.stats.sem(finite))


def scores(solution: Solution, goal: Goal) -> np.ndarray:
    """Each instance's objective in dBm, dB or bit/s/Hz; NaN where it was not solved."""
    solved = solution.feasible & (solution.status < Status.INFEASIBLE)
    return torch.where(solved, SCALES[goal].shown(solution.objective.double()), torch.nan).numpy(force=True)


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


def measure(sweep: Sweep, method: str, count: int, value: float | None, store: Path, device: str) -> dict[str, Any]:
    """`scores`, the `seconds` an instance and any `curves`: from `store` if it has exactly this point."""
    setting = sweep.at(value)
    identity = [__version__, sweep.problem, method, count, sweep.seed, sweep.curve, device, dataclasses.asdict(setting)]
    path = store / f"{method}-{hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:16]}.json"
    if path.exists():
        return json.loads(path.read_text())
    solver, trace = make_solver(method, sweep.problem).to(device), sweep.curve is not None
    target = 1.0 if solver.goal == Goal.RATE else from_db(setting.target_db)
    call = _instances(setting, count, sweep.seed).to(device), target, from_dbm(setting.power_dbm)
    warm_up(solver, *call)
    solution, seconds = timed(solver, *call, trace)
    point = {"scores": scores(solution, solver.goal).tolist(), "seconds": seconds / count}
    if sweep.curve is not None:
        if sweep.curve not in (solution.trace or {}):
            raise ValueError(f"curve: {method} records no {sweep.curve}")
        point["curves"] = solution.tensors()[f"trace_{sweep.curve}"].tolist()
    with write_atomically(path) as temporary:
        temporary.write_text(json.dumps(point))
    return point


def _instances(setting: Setting, count: int, seed: int) -> Channels:
    """Instance i depends on the seed and i alone, so methods with different counts share their first ones."""
    scenario = setting.scenario
    require_memory(4 * count * scenario.bytes_each, f"{count} instances of {scenario.elements} elements")
    return torch.utils.data.default_collate([scenario.sample(1, (seed << 32) + index)[0] for index in range(count)])
