"""What `risbf solve` prints and draws of a solution."""

import argparse
import math
from typing import Any

import numpy as np

from risbf_torch.catalogue.methods import METHODS, WITH_LAYERS
from risbf_torch.cli import common
from risbf_torch.engine.problem import Job
from risbf_torch.measuring import mean_and_half_width, scores
from risbf_torch.model.channels import Channels
from risbf_torch.model.limits import Limits
from risbf_torch.model.metrics import squared
from risbf_torch.model.solution import Solution, Status
from risbf_torch.objectives.base import Objective
from risbf_torch.solvers.base import Solver

_FULL = 0.99
"""A power over this share of its bound is held by it."""


def print_summary(
    method: str,
    objective: Objective,
    solution: Solution,
    baseline: Solution | None,
    seconds: float,
    weighted: bool,
    outages: np.ndarray | None,
) -> None:
    found = scores(solution, objective)
    gains = objective.sign * (found - (np.nan if baseline is None else scores(baseline, objective)))
    (mean, _), (gain, _) = mean_and_half_width(found), mean_and_half_width(gains)
    solved, compared = np.isfinite(found).sum(), np.isfinite(gains).sum()
    quantity = objective.heading if weighted else objective.heading.removesuffix(" / weight")
    row = {
        "method": method,
        f"mean {quantity}": "-" if math.isnan(mean) else f"{mean:.2f} {objective.unit}",
        "gain over random phases": "-" if math.isnan(gain) else f"{gain:+.2f} {objective.unit.removesuffix('m')}",
        "solved": f"{solved} of {found.size}",
        "time per instance": f"{seconds * 1e3:,.2f} ms",
    }
    if baseline is None:
        del row["gain over random phases"]
    common.print_table(list(row), [list(row.values())])
    if solved:
        note = f"The mean is over the {solved} solved instances, and is taken in {objective.unit}."
        if 0 < compared < solved:
            note += f" The gain is over the {compared} that random phases solve too."
        print(note)
    if outages is not None and np.isfinite(outages).any():
        usual, most = (f"{100 * x:.3g}%" for x in (np.nanmean(outages), np.nanmax(outages)))
        print(f"The worst user's outage at {objective.promise}: {usual} on average, and at most {most}")
    expected = (Status.CONVERGED, Status.ITERATION_LIMIT) if method in WITH_LAYERS else (Status.CONVERGED,)
    for status in Status:
        if status not in expected and (count := int((solution.status == status).sum())):
            print(f"{count} of {solution.status.numel()}: {status.advice}")


def print_fullest(job: Job, solution: Solution) -> None:
    """Say which limit a solved instance comes nearest to."""
    assert job.limits is not None
    if not solution.solved.any():
        return
    by_antenna = squared(solution.precoder).sum(-1)
    by_surface = job.system().radiated(solution.precoder, solution.reflection).total
    pairs = job.limits.beside(by_antenna.double(), by_surface)
    fullest = {kind: (used / most)[solution.solved].nan_to_num(0).amax(0) for kind, (used, most) in pairs.items()}
    kind = max(fullest, key=lambda kind: float(fullest[kind].max()))
    which = "the surface" if kind == "surface" else f"{kind} {int(fullest[kind].argmax())}, counted from 0,"
    share = float(fullest[kind].max())
    is_held_by_budget = job.power is not None and bool((solution.power >= _FULL * job.power).any())
    line = f"The fullest limit is that of {which} at {100 * share:.1f}%."
    if share < _FULL and is_held_by_budget:
        line += " Only the budget binds; for the limits alone, raise it to their sum."
    print(line)


def write_views(
    options: argparse.Namespace,
    method: str,
    solver: Solver,
    first: Channels,
    values: tuple[Any, ...],
    limits: Limits | None,
    solution: Solution,
) -> None:
    if options.plot:
        from risbf_torch.charts import plots

        plots.save_figure(plots.convergence({METHODS[method].label: solution}, solver.objective), options.plot)
    if options.tensorboard:
        from risbf_torch.board import log_solve

        log_solve(options.tensorboard, solver, first, *values, limits=limits)
    for path in filter(None, (options.output, options.plot, options.tensorboard)):
        print(f"Wrote {path}")
