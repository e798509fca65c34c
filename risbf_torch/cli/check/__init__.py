"""`risbf check`."""

import argparse
import importlib.metadata
import platform
import sys

import torch

from risbf_torch import __version__
from risbf_torch.call.solve import faults_unreported
from risbf_torch.cli import common
from risbf_torch.cli.check.checks import Check, Result, checks_of
from risbf_torch.cli.check.judging import Verdict
from risbf_torch.cli.check.progress import Progress
from risbf_torch.engine.kernels import DeviceLostError, driver
from risbf_torch.support.arguments import whole

DESCRIPTION = """\
Check that the library gives right answers on this machine or its GPU.

It runs each kind of solve on the device, and compares the answer and the time
with a reference on the CPU. Its last lines are what a bug report needs.
Compiling the kernels takes minutes. Run the same command again to carry on
a stopped check.

Example:

  risbf check --device cuda
"""

COUNT = 37
"""Instances in each check: ten blocks on a GPU, of which the last is not full."""

_ROW = "{:<30} {:<14} {:<32} {:>9} {:>9}  {}"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_device_argument(parser)
    parser.add_argument(
        "--count", type=int, default=COUNT, metavar="N", help=f"the instances in each check (default {COUNT})"
    )
    parser.add_argument("--restart", action="store_true", help="forget what a stopped check has found")


def run(options: argparse.Namespace) -> None:
    device = common.usable_device(options.device)
    machine, checks = _versions(device), checks_of(device, whole("--count", options.count))
    progress = Progress((machine, device, options.count))
    if options.restart:
        progress.clear()
    print(*machine, sep="\n")
    if progress:
        print(f"Carrying on: {len(progress)} results are from a stopped check. To forget them, add --restart.")
    print("", _ROW.format("check", "back end", "found", "ms each", "CPU's ms", ""), sep="\n", flush=True)
    try:
        results = _results(checks, progress)
    except KeyboardInterrupt:
        print("Stopped. Run the same command again to carry on.", file=sys.stderr)
        raise
    if len(results) == len(checks):
        progress.clear()
    _report(machine, device, checks, results)


def _results(checks: list[Check], progress: Progress) -> list[Result]:
    """Run and print the checks in turn, up to any that leaves the device unusable."""
    results = []
    for check in checks:
        result, is_lost = progress.get(check), False
        if result is None:
            result, is_lost = _tried(check)
            progress.add(check, result)
        results.append(result)
        found, holds = result.verdict
        times = ("" if seconds is None else f"{seconds * 1e3:.3f}" for seconds in (result.seconds, result.on_cpu))
        print(_ROW.format(check.name, check.where, found, *times, "ok" if holds else "FAILED"), flush=True)
        if is_lost:
            break
    return results


def _report(machine: list[str], device: torch.device, checks: list[Check], results: list[Result]) -> None:
    """Print the lines for a bug report, and raise if any check has failed."""
    verdicts = [(check, result.verdict) for check, result in zip(checks, results, strict=False)]
    faults = [f"{check.name} ({check.where}): {found}" for check, (found, holds) in verdicts if not holds]
    speeds = [f"{check.name}: {found}" for check, (found, holds) in verdicts if holds and "speed" in check.name]
    outcome = f"{len(faults)} faults in {len(checks)} checks" if faults else f"All {len(checks)} checks hold"
    print("", "For a report, paste these lines:", *machine, *speeds, f"{outcome} on {device}.", sep="\n")
    for fault in faults[:5] + faults[5:][-1:]:
        print(fault)
    if left := len(checks) - len(results):
        print(f"The device was lost, so {left} checks were not run. The same command carries on with them.")
    if faults:
        raise RuntimeError(outcome)


def _versions(device: torch.device) -> list[str]:
    packages = [f"risbf_torch {__version__}", f"Python {platform.python_version()}", f"torch {torch.__version__}"]
    for name in ("numba", "llvmlite", "cuda-bindings"):
        try:
            packages.append(f"{name} {importlib.metadata.version(name)}")
        except importlib.metadata.PackageNotFoundError:
            packages.append(f"no {name}")
    machine = f"{platform.platform()}, {torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} threads"
    if device.type != "cuda":
        return [", ".join(packages), machine]
    card = "{}, sm_{}{}".format(torch.cuda.get_device_name(device), *torch.cuda.get_device_capability(device))
    return [
        ", ".join(packages),
        machine,
        f"{card}, driver for CUDA {driver.version()}, torch's CUDA {torch.version.cuda}",
    ]


def _tried(check: Check) -> tuple[Result, bool]:
    """A check's result, and whether it has left the device unusable. A report is most wanted when it raises."""
    try:
        with faults_unreported():
            return check.run(), False
    except Exception as error:
        cause = f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"
        return Result(Verdict(cause, False)), isinstance(error, DeviceLostError) or driver.is_fatal(error)
