"""Make the paper's figures and tables, or your own sweeps. A run that was stopped carries on."""

import argparse
import math
from pathlib import Path

from risbf_torch.cli import common
from risbf_torch.experiments.measure import check_point, measure
from risbf_torch.experiments.sweep import read_sweep
from risbf_torch.io.config import find_config
from risbf_torch.support.console import progress_bar
from risbf_torch.support.files import bundled, check_writable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("sweeps", nargs="*", help="YAML files or shipped names; by default all that are shipped")
    parser.add_argument("--output", metavar="DIR", default="results", help="default: results")
    parser.add_argument("--slow", action="store_true", help="add the slow methods, which need CVXPY and about an hour")
    parser.add_argument("--device", default="cpu", help="cpu, or a CUDA device")


def run(options: argparse.Namespace) -> None:
    from risbf_torch.experiments.report import write_report

    paths = [find_config(name, "sweeps") for name in options.sweeps] or sorted(bundled("configs").glob("sweeps/*.yaml"))
    sweeps = {path.stem: read_sweep(path) for path in paths}
    folder = Path(options.output)
    if len(sweeps) < len(paths):
        raise ValueError("two sweeps have the same file name, so their results would too")
    common.usable_device(options.device)
    (folder / "points").mkdir(parents=True, exist_ok=True)
    plans = {}
    for name, sweep in sweeps.items():
        check_writable(folder / f"{name}.csv", paths)
        methods = sweep.methods | (sweep.slow_methods if options.slow else {})
        lines = [line for method in methods for line in sweep.lines(method)]
        values: list[float | None] = [*sweep.values] or [None]
        points = [
            (line, x) for line in lines for x in values if x is None or x <= sweep.up_to.get(line.method, math.inf)
        ]
        for line, value in points:
            check_point(sweep, line, value)  # a missing CVXPY or a misfit shows now, and not an hour in
        plans[name] = {(line, value): methods[line.method] for line, value in points}

    with progress_bar() as bar:
        task = bar.add_task("", total=sum(map(len, plans.values())))
        for name, plan in plans.items():
            found = {}
            for (line, value), count in plan.items():
                bar.update(task, description=f"{name}: {line.method}" + ("" if value is None else f" at {value:g}"))
                found[line, value] = measure(sweeps[name], line, count, value, folder / "points", options.device)
                bar.advance(task)
            write_report(sweeps[name], found, folder / name)
            scores = [score for point in found.values() for score in point["scores"]]
            solved = sum(map(math.isfinite, scores))
            print(f"Wrote {folder / name}.{{csv,png,pdf}}: {solved} of {len(scores)} instances solved", flush=True)
