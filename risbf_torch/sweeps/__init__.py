"""Comparing solvers over a range of set-ups, as a table and a figure."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from risbf_torch.io.config import find_config
from risbf_torch.model.solution import Solution
from risbf_torch.support.console import progress_bar
from risbf_torch.support.files import check_writable
from risbf_torch.sweeps.points import check_point, measure
from risbf_torch.sweeps.report import write_report
from risbf_torch.sweeps.settings import Line, Sweep, read_sweep

__all__ = ["run"]

Plan = dict[tuple[Line, float | None], int]
"""The number of instances, by line and value."""


def run(
    sweep: str | Path | Mapping[str, Any],
    output: str | Path,
    *,
    solvers: Mapping[str, Callable[..., Solution]] | None = None,
    slow: bool = False,
    device: str = "cpu",
) -> list[dict[str, Any]]:
    """Run a sweep, write `<output>.csv`, `.png` and `.pdf`, and return the rows of the table.

    Args:
        sweep: a YAML file, the name of a shipped sweep, or the same settings as a dict.
        output: the files' path, without a suffix.
        solvers: your own solvers, by their names in the sweep's `methods`. Each is called as a solver is. It also gets
            any `limits=`, and `trace=True` for a `curve`. If the sweep varies the layers, a function of yours also
            gets `layers=`.
        slow: add the sweep's `slow_methods`.
        device: where to solve.
    """
    source = sweep if isinstance(sweep, Mapping) else find_config(str(sweep), "sweeps")
    settings, stem = read_sweep(source, solvers), Path(output)
    plan = planned(settings, stem, slow, [source] if isinstance(source, Path) else [])
    return carry_out(settings, plan, stem, device)[0]


def planned(sweep: Sweep, stem: Path, slow: bool, inputs: list[Path]) -> Plan:
    """A sweep's points. A missing CVXPY or a misfit raises now, and not an hour in."""
    methods = sweep.methods | (sweep.slow_methods if slow else {})
    values: list[float | None] = [*sweep.values] or [None]
    plan = {
        (line, value): count
        for method, count in methods.items()
        for line in sweep.lines(method)
        for value in values
        if value is None or value <= sweep.up_to.get(method, math.inf)
    }
    for line, value in plan:
        check_point(sweep, line, value)
    (stem.parent / "points").mkdir(parents=True, exist_ok=True)
    check_writable(f"{stem}.csv", inputs)
    return plan


def carry_out(sweep: Sweep, plan: Plan, stem: Path, device: str) -> tuple[list[dict[str, Any]], list[float]]:
    """Measure the points and write the report. Returns the table's rows, and every instance's score."""
    found = {}
    with progress_bar() as bar:
        task = bar.add_task("", total=len(plan))
        for (line, value), count in plan.items():
            bar.update(task, description=f"{stem.name}: {line.method}" + ("" if value is None else f" at {value:g}"))
            found[line, value] = measure(sweep, line, count, value, stem.parent / "points", device)
            bar.advance(task)
    return write_report(sweep, found, stem), [score for point in found.values() for score in point["scores"]]
