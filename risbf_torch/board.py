"""Solutions in TensorBoard."""

import math
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from risbf_torch.baselines.external import ExternalSolver
from risbf_torch.experiments import plots
from risbf_torch.experiments.curves import mean_curve
from risbf_torch.model.channels import Channels
from risbf_torch.model.solution import Solution
from risbf_torch.objectives import LEAST_POWER, MAX_MIN, OBJECTIVES, Objective
from risbf_torch.solvers.ambf import AMBF
from risbf_torch.solvers.apsa import APSA
from risbf_torch.solvers.base import Solver
from risbf_torch.solvers.joint import JointSolver
from risbf_torch.solvers.scheduled import ScheduledSolver
from risbf_torch.support.arguments import Values, one_of

__all__ = ["log_solutions", "log_solve"]

_PAPER_MODES: dict[str, Callable[..., Solver]] = {"qos": AMBF.paper, "mmf": APSA.paper}


def log_solutions(folder: str | Path, solutions: Mapping[str, Solution], *, problem: str | None = None) -> None:
    """Write traced solutions to TensorBoard, so that they share one chart.

    Each solution becomes a run, in a subfolder of its name. The run's `convergence/best_db` is the best objective so
    far, as a mean over the solved instances. A negative utility has no value in dB, so the runs then have the linear
    `convergence/best`.

    Args:
        folder: where to write.
        solutions: solutions from calls with `trace=True`, by name.
        problem: `"qos"`, `"mmf"` or `"rate"`. By default it is `"qos"` if the objectives equal the powers. Otherwise
            the objective is taken to be maximised, and is shown in dB.
    """
    if not isinstance(solutions, Mapping) or not all(isinstance(x, Solution) for x in solutions.values()):
        raise TypeError("solutions: expected a dict from names to Solutions")
    for name, solution in solutions.items():
        if not isinstance(name, str) or name in ("", "..") or Path(name).name != name:
            raise ValueError(
                f"solutions: {name!r} cannot be the name of a run. Each run is a folder, so use a plain folder name"
            )
        if not solution.trace:
            raise ValueError(f"solutions: {name!r} has no curve; solve with trace=True, and a method that iterates")
    objective = (
        _objective_of(solutions) if problem is None else OBJECTIVES[one_of("problem", problem, list(OBJECTIVES))]
    )
    _write_runs(folder, solutions, objective)


def _write_runs(folder: str | Path, solutions: Mapping[str, Solution], objective: Objective) -> None:
    has_db = all((x.objective[x.solved] > 0).all() for x in solutions.values())
    tag, best_scale, scale = ("best_db", objective.in_db, objective.shown) if has_db else ("best", _linear, _linear)
    for name, solution in solutions.items():
        curve = mean_curve(solution, objective, scale)
        steps = 100 * np.log10(1 + np.arange(len(curve)))  # TensorBoard's x axis is linear
        at_every_step = np.interp(np.arange(math.ceil(steps[-1]) + 1), steps, curve)  # or its smoothing would bend it
        with SummaryWriter(str(Path(folder, name))) as writer:
            _write_scalars(writer, f"convergence/{tag}", mean_curve(solution, objective, best_scale))
            _write_scalars(writer, "convergence/against_100_log10_iterations", at_every_step)


def _linear(values: Tensor) -> Tensor:
    return values


def _objective_of(solutions: Mapping[str, Solution]) -> Objective:
    is_power = {bool((x.objective == x.power)[x.solved].all()) for x in solutions.values() if x.solved.any()}
    if len(is_power) > 1:
        raise ValueError("solutions: some are for the least power and some are not, so they cannot share a chart")
    return LEAST_POWER if is_power == {True} else MAX_MIN


def log_solve(
    folder: str | Path,
    solver: Solver,
    channels: Channels,
    *values: Values,
    ris_columns: int | None = None,
    **named: Any,
) -> Solution:
    """Solve as `solver(channels, ...)` does, and write the result to TensorBoard beside paper mode's.

    Paper mode is left out if it cannot solve the same problem. `ris_columns` is the width of the picture of the
    phases. It returns the solver's solution.
    """
    with torch.no_grad(), SummaryWriter(str(folder)) as writer:
        solution = solver(channels, *values, **named, trace=not isinstance(solver, ExternalSolver))
        paper = in_paper_mode(solver, channels, *values, **named)
        write_pictures(writer, solver, channels, solution, paper, 0, ris_columns)
        write_curves(writer, solver, solution, paper)
        settings = {name: value for name, value in vars(solver).items() if not name.startswith(("_", "training"))}
        sizes = {"antennas": channels.antennas, "elements": channels.elements, "users": channels.users}
        plain = {name: value if isinstance(value, int | float) else str(value) for name, value in settings.items()}
        metrics = {"solve/solved": solution.solved.float().mean().item()}
        for name, found in (("objective", solution), ("paper", paper)):
            if found is not None:
                tag = f"solve/{name}_db" if solver.objective.name in _PAPER_MODES else f"solve/{solver.objective.name}"
                metrics[tag] = solver.objective.shown(found.objective[found.solved]).mean().item()
        writer.add_hparams({"solver": type(solver).__name__, **plain, **sizes}, metrics, run_name=".")
    return solution


def in_paper_mode(solver: Solver, channels: Channels, *values: Values, **named: Any) -> Solution | None:
    """Paper mode's traced solution of a call to `solver`, if it can solve the same problem."""
    is_shared = isinstance(solver, JointSolver) and solver.shared_surface
    paper = _PAPER_MODES.get(solver.objective.name)
    if paper is None or is_shared or solver.surface is not None or solver.outage is not None:
        return None
    if channels.user_antennas > 1 or named.get("limits") is not None:
        return None
    return paper(seed=solver.seed)(channels, *values, **named | {"schedule": None, "trace": True})


def write_pictures(
    writer: SummaryWriter,
    solver: Solver,
    channels: Channels,
    solution: Solution,
    paper: Solution | None,
    step: int,
    ris_columns: int | None = None,
) -> None:
    """The convergence chart and the schedule; and the SINRs and phases of the first instance."""
    first = solution[(0,) * solution.power.ndim]
    traced = {name: x for name, x in ((type(solver).__name__, solution), ("paper mode", paper)) if x and x.trace}
    figures = {
        "convergence": plots.convergence(traced, solver.objective),
        "user_sinr": plots.user_sinr(first.sinr, np.repeat(channels.groups, channels.streams).tolist()),
    }
    if channels.elements:
        figures["phase_map"] = plots.phase_map(_by_element(solver, channels, first.reflection), ris_columns)
    if isinstance(solver, ScheduledSolver):
        figures["schedule"] = plots.schedule(solver.schedule.columns())
    for name, figure in figures.items():
        writer.add_figure(f"pictures/{name}", figure, step, close=False)


def _by_element(solver: Solver, channels: Channels, reflection: Tensor) -> Tensor:
    """What the first user hears by way of each element, if its link from the surface were all ones."""
    if reflection.ndim == 1 or solver.surface is None:
        return reflection
    return solver.surface.leaving(reflection.new_ones(channels.users, channels.elements), reflection)[0]


def write_curves(writer: SummaryWriter, solver: Solver, solution: Solution, paper: Solution | None) -> None:
    """Write the curves and the schedule as scalars; and the two curves as runs of their own."""
    traced = {name: found for name, found in (("solver", solution), ("paper", paper)) if found and found.trace}
    _write_runs(writer.get_logdir(), traced, solver.objective)
    for name, found in traced.items():
        _write_scalars(writer, f"convergence/{name}", mean_curve(found, solver.objective))
    if isinstance(solver, ScheduledSolver):
        for name, values in solver.schedule.columns().items():
            _write_scalars(writer, f"schedule/{name}", values)


def _write_scalars(writer: SummaryWriter, tag: str, values: Iterable[float]) -> None:
    for step, value in enumerate(values):
        if math.isfinite(value):
            writer.add_scalar(tag, value, step)
