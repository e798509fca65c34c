"""Figures of solutions and schedules. They use no global matplotlib state, so they need no display."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from risbf_torch.experiments.curves import mean_curve
from risbf_torch.model.solution import Solution
from risbf_torch.model.units import to_db
from risbf_torch.objectives import Objective
from risbf_torch.support.files import FileError, write_atomically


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
