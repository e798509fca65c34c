"""Quality against time for every method, side by side in one run, on one core or one GPU.

python benchmarks/compare.py [--device cuda] [--slow] [--elements 50 100] [--output results]
"""

import math
from pathlib import Path
from typing import Any

import torch
from common import POWER, REFERENCE_STARTS, TARGET, fastest, instances, merit_db, options, peak_memory, signed, table

import risbf_torch as rb
from risbf_torch.baselines.external import ExternalSolver
from risbf_torch.catalogue.methods import METHODS, make_solver
from risbf_torch.charts import plots
from risbf_torch.measuring import mean_and_half_width, warm_up
from risbf_torch.sweeps.report import style, write_csv

SLOW = ("direct-sca", "direct-ao")
LIMITS = {
    "slsqp": (64, 400),
    "trust-constr": (8, 100),
    "qos2mmf": (16, 1000),
    "direct-sca": (1, 100),
    "direct-ao": (1, 100),
}
"""For the costly methods: the instances, and the largest surface."""


def measure(name: str, problem: str, channels: rb.Channels, best: torch.Tensor, device: str) -> dict[str, Any]:
    solver = make_solver(name, problem).to(device)
    warm_up(solver, channels, *solver.objective.arguments(TARGET, POWER))
    with peak_memory(device) as peak:
        solution, seconds = fastest(solver, channels, 1)
    alone = seconds  # an external solver takes one instance at a time anyway
    if not isinstance(solver, ExternalSolver):
        seconds = min(seconds, fastest(solver, channels, 6 if seconds * len(channels) < 0.5 else 1)[1])
        alone = sum(fastest(solver, channels[i : i + 1], 2)[1] for i in range(4)) / 4
    gap = best[: len(channels)] - signed(solution, solver)
    row = {"problem": problem, "elements": channels.elements, "method": name, "instances": len(channels)}
    row |= zip(("gap_db", "ci95_db"), mean_and_half_width(gap), strict=True)
    return row | {
        "failed": int(gap.isnan().sum()),
        "batched_ms": 1e3 * seconds,
        "alone_ms": 1e3 * alone,
        "peak_mb": peak[0],
    }


def draw(rows: list[dict[str, Any]], elements: int, path: Path) -> None:
    figure, legend = plots.new_figure(8.6, 3.4), {}
    titles = {"qos": "Least power", "mmf": "Max-min SINR"}
    for axes, (problem, title) in zip(figure.subplots(1, 2, sharey=True), titles.items(), strict=True):
        for row in rows:
            if (row["problem"], row["elements"]) == (problem, elements):
                look = style(row["method"]) | {"markersize": 7, "linestyle": "none"}
                point = axes.errorbar(
                    row["batched_ms"], row["gap_db"], row["ci95_db"] * (row["instances"] >= 8), **look
                )
                legend[METHODS[row["method"]].label] = point
        axes.set(title=f"{title}, M = {elements}", xscale="log", xlabel="Time an instance (ms)")
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("Behind the best of four joint starts (dB)")
    figure.legend(legend.values(), legend, loc="outside right center", frameon=False, fontsize=8)
    plots.save_figure(figure, path)


def main() -> None:
    given = options(
        __doc__,
        ("--device", {"default": "cpu"}),
        ("--slow", {"action": "store_true", "help": "add the CVXPY methods"}),
        ("--elements", {"type": int, "nargs": "+", "default": [100, 400, 1000, 4000]}),
        ("--count", {"type": int, "default": 512, "help": "the batch, cut in proportion past 100 elements"}),
        ("--output", {"type": Path, "default": Path("results")}),
    )
    given.output.mkdir(parents=True, exist_ok=True)
    rows = []
    for elements in given.elements:
        channels = instances(elements, given.count).to(given.device)
        for problem in ("qos", "mmf"):
            best = merit_db(make_solver("joint", problem, starts=REFERENCE_STARTS).to(given.device), channels)
            for name, method in METHODS.items():
                most, largest = LIMITS.get(name, (len(channels), math.inf))
                applies = getattr(method, problem) and name != "ideal-design"  # which is for other surfaces
                if applies and elements <= largest and (given.slow or name not in SLOW):
                    rows.append(measure(name, problem, channels[:most], best, given.device))
        write_csv(given.output / "compare.csv", rows)
        draw(rows, elements, given.output / f"compare-{elements}.png")
    table(rows[0], ([f"{x:.3f}" if isinstance(x, float) else x for x in row.values()] for row in rows))


if __name__ == "__main__":
    main()
