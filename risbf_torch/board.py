"""Solutions in TensorBoard."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from risbf_torch.baselines.external import ExternalSolver
from risbf_torch.charts import plots
from risbf_torch.charts.curves import Curve, Scale, best_answers, gap_curves, mean_curve, merit
from risbf_torch.charts.diagnosis import diagnose, places, worst_instances
from risbf_torch.model.channels import Channels
from risbf_torch.model.solution import Solution, Status
from risbf_torch.objectives.base import Objective
from risbf_torch.objectives.built_in import CUSTOM, LEAST_POWER, MAX_MIN, OBJECTIVES
from risbf_torch.solvers.ambf import AMBF
from risbf_torch.solvers.apsa import APSA
from risbf_torch.solvers.base import Solver
from risbf_torch.solvers.scheduled import ScheduledSolver
from risbf_torch.support.arguments import Values, one_of, whole

__all__ = ["log_solutions", "log_solve"]

_PAPER_MODES: dict[str, Callable[..., Solver]] = {"qos": AMBF.paper, "mmf": APSA.paper}

_PROBLEMS = OBJECTIVES | {CUSTOM.name: CUSTOM}

_LISTED = 10
"""The instances in the table of the largest gaps."""

_SUFFIX = ".risbf"
"""Marks the files of events that are replaced when their run is logged again."""


def log_solutions(folder: str | Path, solutions: Mapping[str, Solution], *, problem: str | None = None) -> None:
    """Write traced solutions to TensorBoard, so that they share one chart.

    Each solution becomes a run, in a subfolder of its name. The run's `convergence/best_db` is the best objective so
    far against the steps taken, as a mean over the solved instances. Its `gap/median_db` and `gap/worst_db` show how
    far that is behind the best answer that any of these solutions has for the same instance. A negative utility has no
    value in dB, so the runs then have linear curves, without `_db`. A name that is logged again replaces its curves.

    Args:
        folder: where to write.
        solutions: solutions from calls with `trace=True`, by name. Those with the same batch shape are taken to be
            of the same instances.
        problem: `"qos"`, `"mmf"`, `"rate"`, or `"custom"` for an objective that is never shown in dB. By default it is
            `"qos"` if the objectives equal the powers. Otherwise the objective is taken to be maximised.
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
    objective = _objective_of(solutions) if problem is None else _PROBLEMS[one_of("problem", problem, list(_PROBLEMS))]
    _write_runs(folder, solutions, objective)


def _write_runs(folder: str | Path, solutions: Mapping[str, Solution], objective: Objective) -> None:
    has_db = objective is not CUSTOM and all((x.objective[x.solved] > 0).all() for x in solutions.values())
    unit, best_scale, scale = ("_db", objective.in_db, objective.shown) if has_db else ("", _linear, _linear)
    for name, solution in solutions.items():
        best = best_answers((x for x in solutions.values() if x.power.shape == solution.power.shape), objective)
        with _fresh_run(Path(folder, name)) as writer:
            _write_scalars(writer, f"convergence/best{unit}", *mean_curve(solution, objective, best_scale))
            on_log_axis = _against_log_steps(mean_curve(solution, objective, scale))
            _write_scalars(writer, "convergence/against_100_log10_iterations", *on_log_axis)
            for kind, curve in gap_curves(solution, best, objective, best_scale).items():
                _write_scalars(writer, f"gap/{kind}{unit}", *curve)
            writer.add_text("gap/instances", _largest_gaps(solution, best, objective, best_scale), 0)


def _largest_gaps(solution: Solution, best: Tensor, objective: Objective, scale: Scale) -> str:
    """A table of the instances that are furthest behind `best`. Those that are not solved come first."""
    own = objective.sign * merit(solution, objective).double()
    gaps = torch.where(solution.solved.cpu(), objective.sign * (scale(best) - scale(own)), torch.inf).flatten()
    rows = [f"| instance | gap{'' if scale is _linear else ' (dB)'} | status |", "|---|---|---|"]
    for flat in gaps.argsort(descending=True, stable=True)[:_LISTED].tolist():
        index = places(flat, solution.power.shape)
        gap = f"{abs(gaps[flat]):.3g}" if solution.solved[index] else "not solved"
        rows.append(f"| {', '.join(map(str, index))} | {gap} | {Status(int(solution.status[index])).name} |")
    return "\n".join(rows)


def _fresh_run(folder: Path) -> SummaryWriter:
    """A writer whose events replace those that this module has written there. TensorBoard would join the two."""
    for earlier in folder.glob(f"events.out.tfevents.*{_SUFFIX}"):
        earlier.unlink()
    return SummaryWriter(str(folder), filename_suffix=_SUFFIX)


def _against_log_steps(curve: Curve) -> Curve:
    """TensorBoard's x axis is linear. The curve gets a point at every whole x, or its smoothing would bend it."""
    if not len(curve.steps):
        return curve
    places = np.ceil(100 * np.log10(1 + curve.steps)).astype(int)
    every = np.arange(places[0], places[-1] + 1)
    return Curve(every, curve.values[places.searchsorted(every, side="right") - 1])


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
    worst: int = 3,
    **named: Any,
) -> Solution:
    """Solve as `solver(channels, ...)` does, and write the result to TensorBoard beside paper mode's.

    Paper mode is left out if it cannot solve the same problem. It returns the solver's solution.

    Args:
        ris_columns: the width of the picture of the phases.
        worst: draw this many of the worst instances. Each is solved again, stopped early and from other starts.
    """
    if not isinstance(solver, Solver):
        raise TypeError(f"solver: expected a solver, got {type(solver).__name__}. Give its answers to log_solutions")
    worst = whole("worst", worst, 0)
    with torch.no_grad():
        solution = solver(channels, *values, **named, trace=not isinstance(solver, ExternalSolver))
        paper = in_paper_mode(solver, channels, *values, **named)
    with torch.no_grad(), _fresh_run(Path(folder)) as writer:
        write_pictures(writer, solver, channels, solution, paper, 0, ris_columns)
        write_curves(writer, solver, solution, paper)
        for rank, index in enumerate(worst_instances(solution, solver, worst), 1):
            found = diagnose(solver, solution, index, channels, *values, **named)
            writer.add_figure(f"worst/{rank}", plots.diagnosis(found, solver.objective, _groups(channels)), 0, False)
        settings = {name: value for name, value in vars(solver).items() if not name.startswith(("_", "training"))}
        sizes = {"antennas": channels.antennas, "elements": channels.elements, "users": channels.users}
        write_settings(writer, {"solver": type(solver).__name__, **settings, **sizes})
        writer.add_scalar("solve/solved", solution.solved.float().mean(), 0)
        for name, answer in (("objective", solution), ("paper", paper)):
            if answer is not None:
                tag = f"solve/{name}_db" if solver.objective.name in _PAPER_MODES else f"solve/{solver.objective.name}"
                writer.add_scalar(tag, solver.objective.shown(answer.objective[answer.solved]).mean(), 0)
    return solution


def write_settings(writer: SummaryWriter, settings: Mapping[str, Any]) -> None:
    """Show a run's settings under HParams.

    The usual way also declares the table's columns, and TensorBoard then hides the runs that have other ones.
    """
    plain = {name: value if isinstance(value, int | float) else str(value) for name, value in settings.items()}
    _, start, end = hparams(plain, {})
    for summary in (start, end):
        writer._get_file_writer().add_summary(summary)


def in_paper_mode(solver: Solver, channels: Channels, *values: Values, **named: Any) -> Solution | None:
    """Paper mode's traced solution of a call to `solver`, if it can solve the same problem."""
    paper = _PAPER_MODES.get(solver.objective.name)
    if paper is None or solver.shared_surface or solver.surface is not None or solver.outage is not None:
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
        "user_sinr": plots.user_sinr(first.sinr, _groups(channels)),
    }
    if channels.elements:
        figures["phase_map"] = plots.phase_map(_by_element(solver, channels, first.reflection), ris_columns)
    if isinstance(solver, ScheduledSolver):
        figures["schedule"] = plots.schedule(solver.schedule.columns())
    for name, figure in figures.items():
        writer.add_figure(f"pictures/{name}", figure, step, close=False)


def _groups(channels: Channels) -> list[int]:
    """The group of each value in a solution's `sinr`."""
    return np.repeat(channels.groups, channels.streams).tolist()


def _by_element(solver: Solver, channels: Channels, reflection: Tensor) -> Tensor:
    """What the first user receives by way of each element, if its link from the surface were all ones."""
    if reflection.ndim == 1 or solver.surface is None:
        return reflection
    return solver.surface.leaving(reflection.new_ones(channels.users, channels.elements), reflection)[0]


def write_curves(writer: SummaryWriter, solver: Solver, solution: Solution, paper: Solution | None) -> None:
    """Write the two curves and the schedule as runs of their own, since their steps are not those of a training."""
    folder = writer.get_logdir()
    traced = {name: found for name, found in (("solver", solution), ("paper", paper)) if found and found.trace}
    _write_runs(folder, traced, solver.objective)
    if isinstance(solver, ScheduledSolver):
        with _fresh_run(Path(folder, "schedule")) as schedule:
            for name, values in solver.schedule.columns().items():
                _write_scalars(schedule, f"schedule/{name}", range(len(values)), values)


def _write_scalars(writer: SummaryWriter, tag: str, steps: Iterable[int], values: Iterable[float]) -> None:
    for step, value in zip(steps, values, strict=True):
        writer.add_scalar(tag, value, step)
