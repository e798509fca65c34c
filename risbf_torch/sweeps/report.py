"""A sweep's CSV, figure and table of times."""

import csv
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from risbf_torch.catalogue.methods import METHODS
from risbf_torch.charts import plots
from risbf_torch.measuring import mean_and_half_width
from risbf_torch.support.files import write_atomically
from risbf_torch.surfaces.records import label
from risbf_torch.sweeps.settings import AXES, Line, Sweep

Points = Mapping[tuple[Line, Any], dict[str, Any]]
"""What `measure` gave, by line and value."""

Rows = dict[Line, list[dict[str, Any]]]

_IN_DB = ("qos", "mmf")
"""The problems whose results are in dB. They alone have a paper mode."""

_MARKERS = "osD^vP*xh<+>"


def style(method: str) -> dict[str, Any]:
    """A method looks the same in every figure that has one line for each."""
    return _numbered_style(list(METHODS).index(method))


def _numbered_style(index: int) -> dict[str, Any]:
    return {
        "color": {10: "black", 12: "darkgoldenrod"}.get(index, f"C{index}"),
        "marker": _MARKERS[index % len(_MARKERS)],
        "markersize": 4.5,
    }


def _styles(lines: Sequence[Line]) -> dict[Line, dict[str, Any]]:
    if all(line.method in METHODS and not line.options for line in lines):
        return {line: style(line.method) for line in lines}
    return {line: _numbered_style(index) for index, line in enumerate(lines)}


def _named(sweep: Sweep, line: Line) -> dict[str, Any]:
    """The columns that say which line a row is of."""
    names: dict[str, Any] = {"method": line.method}
    if sweep.compares_surfaces:
        names["surface"] = "None" if sweep.kind_of(line.method) == "no-ris" else label(line.surface)
    if sweep.outages:
        names["outage"] = line.outage
    return names


def write_report(sweep: Sweep, points: Points, stem: Path) -> list[dict[str, Any]]:
    """Write `<stem>.csv`, `.png` and `.pdf`, and for a sweep `<stem>-seconds.csv`. Returns the rows of the first."""
    if sweep.curve is None:
        by_line = _rows(sweep, points)
        figure = _sweep_figure(sweep, by_line)
        values = sorted(set(sweep.values))
        seconds = [
            _named(sweep, line) | {f"{x:g}": points.get((line, x), {}).get("seconds") for x in values}
            for line in by_line
        ]
        write_csv(f"{stem}-seconds.csv", seconds)
    else:
        by_line = _curve_rows(sweep, points)
        figure = _curve_figure(sweep, by_line)
    table = [row for rows in by_line.values() for row in rows]
    write_csv(f"{stem}.csv", table)
    figure.axes[0].set_title(sweep.title, parse_math=False, fontsize=10)
    figure.axes[0].grid(alpha=0.3)
    for suffix in ("png", "pdf"):
        plots.save_figure(figure, f"{stem}.{suffix}")
    return table


def write_csv(path: str | Path, rows: Sequence[Mapping[str, Any]]) -> None:
    with write_atomically(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]) if rows else [], lineterminator="\n")
        writer.writeheader()
        writer.writerows({name: _cell(value) for name, value in row.items()} for row in rows)


def _cell(value: Any) -> Any:
    """A spreadsheet would take a name that begins like a formula for one, even after blanks. It gets an apostrophe."""
    if isinstance(value, str):
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    return f"{value:.5g}" if isinstance(value, float) else value


def _mean_columns(sweep: Sweep) -> tuple[str, str]:
    unit = "db" if sweep.problem in _IN_DB else sweep.problem
    return f"mean_{unit}", f"ci95_{unit}"


def _rows(sweep: Sweep, points: Points) -> Rows:
    rows: Rows = {}
    for (line, value), point in points.items():
        found = np.array(point["scores"])
        if sweep.problem == "mmf":
            found = found + sweep.at(value).target_db  # the paper plots the SINR itself
        pairs = zip(point["scores"], points.get((Line("paper"), value), {"scores": []})["scores"], strict=False)
        gain = [(ours - paper) * sweep.objective.sign for ours, paper in pairs]
        row = {
            **_named(sweep, line),
            str(sweep.vary): value,
            "instances": len(found),
            "failed": int(np.isnan(found).sum()),
        }
        last_columns = {"seconds_each": point["seconds"]}
        row |= zip(_mean_columns(sweep), mean_and_half_width(found), strict=True)
        if sweep.problem in _IN_DB:
            row |= zip(("gain_on_paper_db", "gain_ci95_db"), mean_and_half_width(gain), strict=True)
            last_columns["gain_pairs"] = int(np.isfinite(gain).sum())
        if "outages" in point:
            row["mean_worst_outage"], _ = mean_and_half_width(point["outages"])
        rows.setdefault(line, []).append(row | last_columns)
    return rows


def _sweep_figure(sweep: Sweep, by_line: Rows) -> Figure:
    styles = _styles(list(by_line))
    vary = str(sweep.vary)
    has_long_names = any(line.options for line in by_line)
    figure = plots.new_figure(8.2 if has_long_names else 6.6, 3.8)
    axes = figure.subplots()
    most = max((rows[0]["instances"] for rows in by_line.values()), default=0)
    names = {}
    for line, rows in by_line.items():
        x, mean, half_width = np.array(sorted((row[vary], *map(row.get, _mean_columns(sweep))) for row in rows)).T
        count = rows[0]["instances"]
        name = f"{sweep.name_of(line)} ({_what_means_are_of(rows)})"
        if "mean_worst_outage" in rows[0]:
            name += (
                f"\nworst user misses {100 * mean_and_half_width([row['mean_worst_outage'] for row in rows])[0]:.2g}%"
            )
        (drawn,) = axes.plot(x, mean, linewidth=1.2, linestyle="-" if count == most else ":", **styles[line])
        names[drawn] = name
        if count >= min(most, 8):  # fewer give bands that hide the figure; the CSV has them
            axes.fill_between(
                x, mean - half_width, mean + half_width, color=styles[line]["color"], alpha=0.13, linewidth=0
            )
    axes.set(xlabel=AXES[vary], ylabel="Smallest SINR (dB)" if sweep.problem == "mmf" else sweep.objective.label)
    axes.ticklabel_format(axis="x", scilimits=(-2, 6))
    plots.add_legend(figure, names, loc="outside right center", fontsize=7.5, frameon=False)
    return figure


def _what_means_are_of(rows: list[dict[str, Any]]) -> str:
    count = rows[0]["instances"]
    solved = [count - row["failed"] for row in rows]
    if min(solved) == count:
        return f"n = {count}"
    spread = f"{min(solved)} to " * (min(solved) < max(solved))
    return f"n = {spread}{max(solved)} solved of {count}"


def _curve_rows(sweep: Sweep, points: Points) -> Rows:
    rows: Rows = {}
    for (line, _), point in points.items():
        curves = torch.tensor(point["curves"])
        curves = sweep.objective.shown(curves) if sweep.curve == "objective" else curves
        for instance, curve in enumerate(curves):
            values = curve[~curve.isnan()].tolist()
            steps = point["steps"][instance] if "steps" in point else itertools.count()
            named = _named(sweep, line) | {"instance": instance}
            pairs = zip(values, steps, strict=False)
            rows.setdefault(line, []).extend(named | {"iteration": int(step), "value": x} for x, step in pairs)
    return rows


def _curve_figure(sweep: Sweep, by_line: Rows) -> Figure:
    figure = plots.new_figure()
    styles = _styles(list(by_line))
    axes = figure.subplots()
    names = {}
    for line, rows in filter(lambda item: item[1], by_line.items()):
        for _, curve in itertools.groupby(rows, lambda row: row["instance"]):
            steps, values = zip(*((row["iteration"], row["value"]) for row in curve), strict=True)
            (drawn,) = axes.plot(steps, values, color=styles[line]["color"], linewidth=0.7, drawstyle="steps-post")
        names[drawn] = sweep.name_of(line)
    objective = f"{sweep.objective.label}, best so far"
    axes.set_xscale("symlog", linthresh=10)  # layers take tens of steps, and paper mode thousands
    axes.set_xlim(left=0)
    axes.set(xlabel="Steps taken", ylabel=objective if sweep.curve == "objective" else "Relaxed objective")
    plots.add_legend(axes, names)
    return figure
