"""Make the paper's figures and tables, or your own sweeps. A run that was stopped carries on."""

import argparse
import math
from pathlib import Path

from risbf_torch.cli import common
from risbf_torch.experiments.sweep import read_sweep
from risbf_torch.io.config import find_config
from risbf_torch.support.files import bundled


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("sweeps", nargs="*", help="YAML files or shipped names; by default all that are shipped")
    parser.add_argument("--output", metavar="DIR", default="results", help="default: results")
    parser.add_argument("--slow", action="store_true", help="add the slow methods, which need CVXPY and about an hour")
    parser.add_argument("--device", default="cpu", help="cpu, or a CUDA device")


def run(options: argparse.Namespace) -> None:
    from risbf_torch.sweeps import carry_out, planned

    paths = [find_config(name, "sweeps") for name in options.sweeps] or sorted(bundled("configs").glob("sweeps/*.yaml"))
    sweeps = {path.stem: read_sweep(path) for path in paths}
    folder = Path(options.output)
    if len(sweeps) < len(paths):
        raise ValueError("two sweeps have the same file name, so their results would too")
    common.usable_device(options.device)
    plans = {name: planned(sweep, folder / name, options.slow, paths) for name, sweep in sweeps.items()}
    for name, plan in plans.items():
        _, scores = carry_out(sweeps[name], plan, folder / name, options.device)
        solved = sum(map(math.isfinite, scores))
        print(f"Wrote {folder / name}.{{csv,png,pdf}}: {solved} of {len(scores)} instances solved", flush=True)
