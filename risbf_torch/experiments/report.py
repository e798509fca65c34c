"""A sweep's CSV, figure and table of times."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from risbf_torch.experiments import plots
from risbf_torch.experiments.measure import mean_and_margin
from risbf_torch.experiments.methods import METHODS
from risbf_torch.experiments.scales import PROBLEMS
from risbf_torch.experiments.sweep import AXES, Sweep
from risbf_torch.support.files import write_atomically

Points = Mapping[tuple[str, Any], dict[str, Any]]
"""What `measure` gave, by method and value."""


def style(method: str) -> dict[str, Any]:
    """A method looks the same in every figure."""
    index = list(METHODS).index(method)
    return {"color": "black" if index == 10 else f"C{index}", "marker": "osD^vP*xh<+"[index], "markersize": 4.5}


def write_report(sweep: Sweep, points: Points, stem: Path) -> None:
    """Write `<stem>.csv`, `.png` and `.pdf`, and for a sweep `<stem>-seconds.csv`."""
    if sweep.curve is None:
        rows = _rows(sweep, points)
        figure, values = _sweep_figure(sweep, rows), sorted(set(sweep.values))
        seconds = [
            {"method": method, **{f"{x:g}": points.get((method, x), {}).get("seconds") for x in values}}
            for method in dict.fromkeys(method for method, _ in points)
        ]
        write_csv(f"{stem}-seconds.csv", seconds)
    else:
        rows = _curve_rows(sweep, points)
        figure = _curve_figure(sweep, rows)
    write_csv(f"{stem}.csv", rows)
    figure.axes[0].set_title(sweep.title, parse_math=False, fontsize=10)
    figure.axes[0].grid(alpha=0.3)
    for suffix in ("png", "pdf"):
        plots.save_figure(figure, f"{stem}.{suffix}")


def write_csv(path: str | Path, rows: Sequence[Mapping[str, Any]]) -> None:
    with write_atomically(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]) if rows else [], lineterminator="\n")
        writer.writeheader()
        writer.writerows({name: f"{x:.5g}" if isinstance(x, float) else x for name, x in row.items()} for row in rows)


def _mean_columns(sweep: Sweep) -> tuple[str, str]:
    return ("mean_rate", "ci95_rate") if sweep.problem == "rate" else ("mean_db", "ci95_db")


def _rows(sweep: Sweep, points: Points) -> list[dict[str, Any]]:
    rows = []
    for (method, value), point in points.items():
        found = np.array(point["scores"])
        if sweep.problem == "mmf":
            found = found + sweep.at(value).target_db  # the paper plots the SINR itself
        pairs = zip(point["scores"], points.get(("paper", value), {"scores": []})["scores"], strict=False)
        gain = [(ours - paper) * PROBLEMS[sweep.problem].sign for ours, paper in pairs]
        row = {"method": method, str(sweep.vary): value, "instances": len(found), "failed": int(np.isnan(found).sum())}
        row |= zip(_mean_columns(sweep), mean_and_margin(found), strict=True)
        if sweep.problem != "rate":  # which has no paper mode
            row |= zip(("gain_on_paper_db", "gain_ci95_db"), mean_and_margin(gain), strict=True)
        rows.append(row | {"seconds_each": point["seconds"]})
    return rows


def _by(rows: Iterable[dict[str, Any]], *keys: str) -> dict[Any, list[dict[str, Any]]]:
    groups: dict[Any, list[dict[str, Any]]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def _sweep_figure(sweep: Sweep, rows: list[dict[str, Any]]) -> Figure:
    figure, vary = plots.new_figure(6.6, 3.8), str(sweep.vary)
    axes, most = figure.subplots(), max((row["instances"] for row in rows), default=0)
    for (method,), group in _by(rows, "method").items():
        x, mean, margin = np.array(sorted((row[vary], *map(row.get, _mean_columns(sweep))) for row in group)).T
        failed, count = sum(row["failed"] for row in group), group[0]["instances"]
        label = f"{METHODS[method].label} (n = {count}{f', {failed} failed' if failed else ''})"
        axes.plot(x, mean, label=label, linewidth=1.2, linestyle="-" if count == most else ":", **style(method))
        if count >= min(most, 8):  # fewer give bands that hide the figure; the CSV has them
            axes.fill_between(x, mean - margin, mean + margin, color=style(method)["color"], alpha=0.13, linewidth=0)
    axes.set(
        xlabel=AXES[vary], ylabel="Smallest SINR (dB)" if sweep.problem == "mmf" else PROBLEMS[sweep.problem].label
    )
    figure.legend(loc="outside right center", fontsize=7.5, frameon=False)
    return figure


def _curve_rows(sweep: Sweep, points: Points) -> list[dict[str, Any]]:
    rows = []
    for (method, _), point in points.items():
        curves = torch.tensor(point["curves"])
        curves = PROBLEMS[sweep.problem].shown(curves) if sweep.curve == "objective" else curves
        for instance, curve in enumerate(curves):
            values = curve[~curve.isnan()].tolist()
            rows += [{"method": method, "instance": instance, "iteration": i, "value": x} for i, x in enumerate(values)]
    return rows


def _curve_figure(sweep: Sweep, rows: list[dict[str, Any]]) -> Figure:
    figure = plots.new_figure()
    axes = figure.subplots()
    for (method, instance), group in _by(rows, "method", "instance").items():
        label = None if instance else METHODS[method].label
        axes.plot([row["value"] for row in group], color=style(method)["color"], linewidth=0.7, label=label)
    objective = PROBLEMS[sweep.problem].label
    unit = "Round (paper mode) or layer" if (sweep.problem, sweep.curve) == ("qos", "objective") else "Iteration"
    axes.set(xlabel=unit, ylabel=objective if sweep.curve == "objective" else "Relaxed objective")
    axes.legend()
    return figure
