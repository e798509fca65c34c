"""What `risbf solve` prints and draws of a solution."""

import argparse
import math
from typing import Any

import numpy as np

from risbf_torch.cli import common
from risbf_torch.experiments.measure import mean_and_margin, scores
from risbf_torch.experiments.methods import METHODS, WITH_LAYERS
from risbf_torch.model.channels import Channels
from risbf_torch.model.solution import Solution, Status
from risbf_torch.objectives import Objective
from risbf_torch.solvers.base import Solver


def print_summary(
    method: str,
    objective: Objective,
    solution: Solution,
    baseline: Solution,
    seconds: float,
    weighted: bool,
    outages: np.ndarray | None,
) -> None:
    found = scores(solution, objective)
    gains = objective.sign * (found - scores(baseline, objective))
    (mean, _), (gain, _) = mean_and_margin(found), mean_and_margin(gains)
    solved, compared = np.isfinite(found).sum(), np.isfinite(gains).sum()
    quantity = objective.heading if weighted else objective.heading.removesuffix(" / weight")
    row = [
        method,
        "-" if math.isnan(mean) else f"{mean:.2f} {objective.unit}",
        "-" if math.isnan(gain) else f"{gain:+.2f} {objective.unit.removesuffix('m')}",
        f"{solved} of {found.size}",
        f"{seconds * 1e3:,.2f} ms",
    ]
    common.print_table(["method", f"mean {quantity}", "over random phases", "solved", "time each"], [row])
    if solved:
        note = f"The mean is of the {solved} solved, in {objective.unit}."
        if 0 < compared < solved:
            note += f" The gain is of the {compared} that random phases solve too."
        print(note)
    if outages is not None and np.isfinite(outages).any():
        usual, most = (f"{100 * x:.3g}%" for x in (np.nanmean(outages), np.nanmax(outages)))
        print(f"The worst user's outage at {objective.promise}: {usual} on average, and at most {most}")
    for status in list(Status)[Status.INFEASIBLE if method in WITH_LAYERS else Status.ITERATION_LIMIT :]:
        if count := int((solution.status == status).sum()):
            print(f"{count} of {solution.status.numel()}: {status.advice}")


def write_views(
    options: argparse.Namespace,
    method: str,
    solver: Solver,
    first: Channels,
    values: tuple[Any, ...],
    solution: Solution,
) -> None:
    if options.plot:
        from risbf_torch.experiments import plots

        plots.save_figure(plots.convergence({METHODS[method].label: solution}, solver.objective), options.plot)
    if options.tensorboard:
        from risbf_torch.board import log_solve

        log_solve(options.tensorboard, solver, first, *values)
    for path in filter(None, (options.output, options.plot, options.tensorboard)):
        print(f"Wrote {path}")
