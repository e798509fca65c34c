"""A solve in TensorBoard."""

import math
from pathlib import Path

import torch
from torch.utils.tensorboard import SummaryWriter

from risbf_torch.baselines.external import ExternalSolver
from risbf_torch.call.solver import Solver
from risbf_torch.experiments import plots
from risbf_torch.model.channels import Channels
from risbf_torch.model.solution import Solution
from risbf_torch.model.units import decibels
from risbf_torch.solvers.ambf import AMBF
from risbf_torch.solvers.apsa import APSA
from risbf_torch.solvers.scheduled import ScheduledSolver
from risbf_torch.support.arguments import Values

__all__ = ["log_solve"]


def log_solve(
    folder: str | Path,
    solver: Solver,
    channels: Channels,
    *values: Values,
    ris_columns: int | None = None,
    **named: Values,
) -> Solution:
    """Solve as `solver(channels, ...)` would, solve in paper mode too, and write both to TensorBoard.

    `ris_columns` is the width of the phase map.
    """
    with torch.no_grad(), SummaryWriter(str(folder)) as writer:
        solution = solver(channels, *values, **named, trace=not isinstance(solver, ExternalSolver))
        paper = paper_twin(solver)(channels, *values, **named, trace=True)
        write_pictures(writer, solver, channels, solution, paper, 0, ris_columns)
        write_curves(writer, solver, solution, paper)
        settings = {name: value for name, value in vars(solver).items() if not name.startswith(("_", "training"))}
        sizes = {"antennas": channels.antennas, "elements": channels.elements, "users": channels.users}
        plain = {name: value if isinstance(value, int | float) else str(value) for name, value in settings.items()}
        metrics = {"solve/feasible": solution.feasible.float().mean().item()}
        for name, found in (("objective", solution), ("paper", paper)):
            metrics[f"solve/{name}_db"] = decibels(found.objective[found.feasible], solver.qos).mean().item()
        writer.add_hparams({"solver": type(solver).__name__, **plain, **sizes}, metrics, run_name=".")
    return solution


def paper_twin(solver: Solver) -> Solver:
    return (AMBF if solver.qos else APSA).paper(seed=solver.seed)


def write_pictures(
    writer: SummaryWriter,
    solver: Solver,
    channels: Channels,
    solution: Solution,
    paper: Solution,
    step: int,
    ris_columns: int | None = None,
) -> None:
    """The convergence chart and the schedule; and the SINRs and phases of the first instance."""
    first = solution[(0,) * solution.power.ndim]
    traced = {name: x for name, x in ((type(solver).__name__, solution), ("paper mode", paper)) if x.trace}
    figures = {
        "convergence": plots.convergence(traced, solver.qos),
        "user_sinr": plots.user_sinr(first.sinr, channels.groups),
        "phase_map": plots.phase_map(first.reflection, ris_columns),
    }
    if isinstance(solver, ScheduledSolver):
        figures["schedule"] = plots.schedule(solver.schedule.columns())
    for name, figure in figures.items():
        writer.add_figure(f"pictures/{name}", figure, step, close=False)


def write_curves(writer: SummaryWriter, solver: Solver, solution: Solution, paper: Solution) -> None:
    """Scalars whose step is the iteration or the layer."""
    curves = {}
    for name, found in (("solver", solution), ("paper", paper)):
        if found.trace:
            curves[f"convergence/{name}"] = plots.mean_curve(found, solver.qos).tolist()
    writer.add_custom_scalars({"convergence": {"against paper mode": ["Multiline", list(curves)]}})
    if isinstance(solver, ScheduledSolver):
        curves |= {f"schedule/{name}": values for name, values in solver.schedule.columns().items()}
    for tag, values in curves.items():
        for step, value in enumerate(values):
            if math.isfinite(value):
                writer.add_scalar(tag, value, step)
