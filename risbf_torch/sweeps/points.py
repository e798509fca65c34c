"""Measuring one method at one point, and keeping the result so that a killed run loses nothing that it finished."""

import dataclasses
import hashlib
import json
from pathlib import Path
from typing import Any

import torch

from risbf_torch import __version__
from risbf_torch.call.route import choose_route
from risbf_torch.catalogue.problems import described
from risbf_torch.charts.curves import best_so_far, steps_of
from risbf_torch.engine.problem import Job
from risbf_torch.jobs.scoring import score
from risbf_torch.measuring import scores, timed, warm_up, worst_outages
from risbf_torch.model.channels import Channels
from risbf_torch.model.solution import Solution
from risbf_torch.model.units import from_dbm
from risbf_torch.objectives.base import Objective
from risbf_torch.objectives.built_in import CUSTOM
from risbf_torch.objectives.utility import Utility
from risbf_torch.solvers.base import Solver
from risbf_torch.support.files import write_atomically
from risbf_torch.support.memory import require_memory
from risbf_torch.surfaces.records import to_record
from risbf_torch.sweeps.settings import CALLABLE, NAIVE, SCALED, Line, Setting, Sweep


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
    job = job._replace(power=job.budget.minimum(solution.power))
    return dataclasses.replace(solution, **score(job, objective, solution.reflection, solution.precoder)._asdict())


def _instances(setting: Setting, count: int, seed: int) -> Channels:
    """Instance i depends on the seed and i alone, so methods with different counts share their first ones."""
    scenario = setting.scenario
    require_memory(4 * count * scenario.bytes_each, f"{count} instances of {scenario.elements} elements")
    return torch.utils.data.default_collate([scenario.sample(1, (seed << 32) + index)[0] for index in range(count)])
