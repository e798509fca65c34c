"""`risbf reproduce`."""

import argparse
import math
from pathlib import Path

from risbf_torch.cli import common
from risbf_torch.io.config import find_config, shipped_configs

DESCRIPTION = """\
Make the paper's figures, or run a sweep of your own.

A sweep compares solvers while one quantity varies. Each sweep writes a table
(.csv) and a figure (.png and .pdf). Finished points are kept in the output's
folder `points`, so a stopped run carries on. Delete it to measure again.

Examples:

  risbf reproduce power-vs-elements
  risbf reproduce my-sweep.yaml --output figures
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    shipped = ", ".join(shipped_configs("sweeps"))
    add("sweeps", nargs="*", metavar="SWEEP", help=f"a YAML file, or a shipped sweep. The default is all of: {shipped}")
    add("--output", metavar="DIR", default="results", help="where to write (default: results)")
    add("--slow", action="store_true", help="add the slow baselines. They need CVXPY, and can take an hour")
    common.add_device_argument(parser)


def run(options: argparse.Namespace) -> None:
    from risbf_torch.sweeps import carry_out, planned
    from risbf_torch.sweeps.settings import read_sweep

    paths = [find_config(name, "sweeps") for name in options.sweeps] or [*shipped_configs("sweeps").values()]
    sweeps = {path.stem: read_sweep(path) for path in paths}
    folder = Path(options.output)
    if len(sweeps) < len(paths):
        raise ValueError("two sweeps have the same file name, so their results would overwrite each other. Rename one")
    common.usable_device(options.device)
    plans = {name: planned(sweep, folder / name, options.slow, paths) for name, sweep in sweeps.items()}
    for name, plan in plans.items():
        _, scores = carry_out(sweeps[name], plan, folder / name, options.device)
        solved = sum(map(math.isfinite, scores))
        print(f"Wrote {folder / name}.{{csv,png,pdf}}: {solved} of {len(scores)} instances solved", flush=True)
