"""Figures of solutions and schedules. They use no global matplotlib state, so they need no display."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from risbf_torch.charts.curves import mean_curve
from risbf_torch.charts.diagnosis import MOST_POINTS, Diagnosis
from risbf_torch.model.solution import Solution
from risbf_torch.model.units import to_db
from risbf_torch.objectives.base import Objective
from risbf_torch.support.files import FileError, write_atomically

_FAINTEST = 1e-6
"""A smaller power over the noise is drawn as this."""

_LEAST_SPAN = 0.5
"""Of an axis in dB or in bit/s/Hz. Rounding would otherwise look like a spread."""


def new_figure(width: float = 5.5, height: float = 3.6) -> Figure:
    return Figure((width, height), dpi=130, layout="constrained")


def add_legend(owner: Figure | Axes, names: Mapping[Line2D, str], **options: Any) -> None:
    """Name the lines as they were typed. As a label, a name could be read as a formula, or be hidden for its `_`."""
    legend = owner.legend(list(names), [" "] * len(names), **options)
    for text, name in zip(legend.get_texts(), names.values(), strict=True):
        text.set(text=name, parse_math=False)


def check_picture_name(path: str | Path) -> None:
    if Path(path).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise FileError(f"{path}: expected a name that ends in .png, .pdf or .svg")


def save_figure(figure: Figure, path: str | Path) -> None:
    check_picture_name(path)
    with write_atomically(path) as temporary:
        figure.savefig(temporary)


def convergence(solutions: Mapping[str, Solution], objective: Objective) -> Figure:
    """One mean curve for each named solution."""
    figure = new_figure()
    axes = figure.subplots()
    for name, solution in solutions.items():
        curve = mean_curve(solution, objective)
        label = f"{name} (mean of {int(solution.solved.sum())} solved, of {solution.solved.numel()})"
        axes.plot(*curve, label=label, marker="." if len(curve.steps) < 50 else None, drawstyle="steps-post")
    axes.set_xscale("symlog", linthresh=10)
    axes.set(xlabel="Steps taken", ylabel=f"{objective.label}, best so far")
    axes.set_xlim(left=0)
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def schedule(columns: Mapping[str, Sequence[float]]) -> Figure:
    """Each column of a schedule by layer."""
    rows = math.ceil(len(columns) / 3)
    figure = new_figure(7.5, 0.6 + 1.7 * rows)
    for index, (name, values) in enumerate(columns.items()):
        axes = figure.add_subplot(rows, min(3, len(columns)), index + 1, title=name, yscale="log")
        axes.plot(range(1, len(values) + 1), values, marker="." if len(values) < 50 else None)
        axes.tick_params(which="both", labelsize=7)
        axes.grid(alpha=0.3)
    figure.supxlabel("Layer")
    return figure


def user_sinr(sinr: torch.Tensor, groups: Sequence[int]) -> Figure:
    """One instance's SINRs `[users]`, coloured by group."""
    figure = new_figure()
    axes = figure.subplots()
    values = to_db(sinr.detach().cpu().clamp_min(1e-10)).numpy()
    axes.bar_label(axes.bar(range(len(groups)), values, color=[f"C{group % 10}" for group in groups]), fmt="%.2f")
    axes.set(xlabel="User (one colour a group)", ylabel="SINR (dB)")
    return figure


def diagnosis(found: Diagnosis, objective: Objective, groups: Sequence[int]) -> Figure:
    """One instance: its SINRs and its objective over the steps, what its users receive, and other starts."""
    figure = new_figure(7.5, 5.2)
    answer = float(objective.shown(found.answer.objective)) if found.answer.solved else math.nan
    value = "not solved" if math.isnan(answer) else f"{answer:.4g} {objective.unit}"
    figure.suptitle(f"Instance {list(found.place)}: {value}")
    (sinrs, received), (progress, starts) = figure.subplots(2, 2)

    for sinr, group in zip(_shown_db(found.sinr).T, groups, strict=True):
        sinrs.plot(found.steps, sinr, color=f"C{group % 10}", marker=".", alpha=0.8)
    sinrs.set(ylabel="SINR (dB)", title="Each user, one colour a group")
    progress.plot(found.steps, objective.shown(found.objective), "k.-")
    progress.set(ylabel=objective.label, title="The objective")
    for axes in (sinrs, progress):
        axes.set(xlabel="Stopped after this many steps", xscale="log" if found.steps[-1] > MOST_POINTS else "linear")

    received.plot(_shown_db(found.signal), "k^", label="signal")
    received.plot(_shown_db(found.interference), "C3v", label="interference")
    received.axhline(0, color="grey", label="noise")
    received.set(xlabel="User", ylabel="Over the noise (dB)", title="What the users receive")
    received.xaxis.set_major_locator(MaxNLocator(integer=True))

    reached = objective.shown(found.others[found.others.isfinite()]).sort().values
    starts.plot(reached, "ko")
    starts.axhline(answer, color="C3", label="this answer")
    starts.set(xlabel=f"{len(reached)} of {len(found.others)} solved", xticks=[], title="Other starts")

    for axes in (received, starts):
        axes.legend(fontsize=8, framealpha=0.5)
    for axes in (sinrs, progress, starts) if objective.unit else (sinrs,):
        low, high = axes.get_ylim()
        room = max(_LEAST_SPAN - (high - low), 0) / 2
        axes.set_ylim(low - room, high + room)
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    return figure


def _shown_db(powers: torch.Tensor) -> np.ndarray:
    """An absent user, or one who receives no other beam, has no point."""
    return to_db(torch.where(powers > 0, powers.clamp_min(_FAINTEST), torch.nan)).numpy(force=True)


def phase_map(reflection: torch.Tensor, columns: int | None = None) -> Figure:
    """One instance's phases `[elements]`, in rows of `columns`; by default the squarest layout."""
    count = len(reflection)
    columns = columns or count // max(n for n in range(1, math.isqrt(count) + 1) if count % n == 0)
    figure = new_figure(4.6)
    axes = figure.subplots()
    phases = reflection.detach().cpu().angle().reshape(-1, columns).numpy()
    figure.colorbar(axes.imshow(phases, cmap="twilight", vmin=-math.pi, vmax=math.pi), label="Phase (rad)")
    axes.set(xlabel="Element column", ylabel="Element row")
    return figure
