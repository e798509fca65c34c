"""Test each back end of this machine against the torch definition, and print a table for a bug report."""

import argparse
import functools
import importlib.metadata
import platform
import time
from collections.abc import Callable, Iterator
from typing import Any

import torch

from risbf_torch import __version__
from risbf_torch.call.solve import faults_unreported
from risbf_torch.cli import common
from risbf_torch.model.channels import Channels
from risbf_torch.model.scenario import Scenario
from risbf_torch.model.solution import Solution
from risbf_torch.solvers.ambf import AMBF
from risbf_torch.solvers.apsa import APSA
from risbf_torch.solvers.base import Solver, solve_either
from risbf_torch.solvers.joint import JointMMF, JointQoS, JointRate
from risbf_torch.solvers.rate import RateLayers

TARGET, POWER = 10.0, 0.01

CASES: dict[str, tuple[Callable[..., Solver], float]] = {
    "AMBF, 3 layers": (lambda **k: AMBF.unrolled(3, **k), 0.005),
    "APSA, 3 layers": (lambda **k: APSA.unrolled(3, **k), 0.005),
    "AMBF, 8 paper steps": (lambda **k: AMBF.unrolled(8, "paper", **k), 0.005),
    "APSA, 8 paper steps": (lambda **k: APSA.unrolled(8, "paper", weight_steps=2, **k), 0.005),
    "AMBF.pretrained": (AMBF.pretrained, 0.05),
    "APSA.pretrained": (APSA.pretrained, 0.05),
    "RateLayers.pretrained": (RateLayers.pretrained, 0.05),
    "JointQoS": (JointQoS, 0.05),
    "JointMMF": (JointMMF, 0.05),
    "JointRate": (JointRate, 0.05),
}
"""Each solver, and how far in dB or bit/s/Hz its median instance may lie from torch's on the CPU. Rounding grows from
step to step, so the short ones are the sharp tests."""

Row = tuple[str, str, str, str, bool]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", default="cpu", help="cpu, or a CUDA device")
    parser.add_argument("--count", type=int, default=32, help="instances of the paper's set-up (default 32)")


def run(options: argparse.Namespace) -> None:
    device = common.usable_device(options.device)
    channels = Scenario().sample(options.count)
    print(*_versions(device), sep="\n", end="\n\n", flush=True)
    with faults_unreported():
        rows = [*_back_ends(channels, device), *_gradients(channels[:2], device), *_graphs(channels, device)]
    common.print_table(
        ["check", "back end", "found", "time each", ""], [[*row[:-1], "ok" if row[-1] else "FAILED"] for row in rows]
    )
    if failed := sum(not row[-1] for row in rows):
        raise RuntimeError(f"{failed} of {len(rows)} checks failed")
    print(f"All {len(rows)} checks hold.")


def _versions(device: torch.device) -> list[str]:
    packages = [f"risbf_torch {__version__}", f"Python {platform.python_version()}", f"torch {torch.__version__}"]
    for name in ("numba", "llvmlite", "cuda-bindings"):
        try:
            packages.append(f"{name} {importlib.metadata.version(name)}")
        except importlib.metadata.PackageNotFoundError:
            packages.append(f"no {name}")
    machine = f"{platform.platform()}, {torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} threads"
    if device.type == "cuda":
        capability = "sm_{}{}".format(*torch.cuda.get_device_capability(device))
        machine += f"; {torch.cuda.get_device_name(device)}, {capability}, CUDA {torch.version.cuda}"
    return [", ".join(packages), machine]


def _tried(name: str, where: str, check: Callable[..., tuple[str, str, bool]], *arguments: Any) -> Row:
    try:
        return name, where, *check(*arguments)
    except Exception as error:  # the table is most wanted when something is broken
        return name, where, f"{type(error).__name__}: {str(error).strip()[:200]}", "", False


def _solve(solver: Solver, channels: Channels) -> Solution:
    return solve_either(solver, channels, 1.0 if solver.objective.by_group else TARGET, POWER)


@torch.no_grad()
def _compared(
    work: Callable[[], Solution], solver: Solver, expected: Solution, allowed: float
) -> tuple[str, str, bool]:
    work()  # compiles
    start = time.perf_counter()
    found = work().to("cpu")
    seconds = (time.perf_counter() - start) / len(found.power)
    objective = solver.objective
    apart = (objective.shown(found.objective) - objective.shown(expected.objective)).abs().median().item()
    holds = apart <= allowed and torch.equal(found.feasible, expected.feasible)
    return f"{apart:.4f} {objective.unit.removesuffix('m')} apart", f"{seconds * 1e3:.2f} ms", holds


def _back_ends(channels: Channels, device: torch.device) -> Iterator[Row]:
    places = [("numba", torch.device("cpu"))] + [("torch", device), ("cuda", device)] * (device.type == "cuda")
    for name, (make, allowed) in CASES.items():
        start = time.perf_counter()
        solver = make(backend="torch").requires_grad_(False)
        expected = _solve(solver, channels)
        seconds = (time.perf_counter() - start) / len(channels)
        yield name, "torch, cpu", "the definition", f"{seconds * 1e3:.2f} ms", bool(expected.feasible.all())
        for backend, place in places:
            solver = make(backend=backend).to(place)
            moved = channels.to(place)
            work = functools.partial(_solve, solver, moved)
            yield _tried(name, f"{backend}, {place}", _compared, work, solver, expected, allowed)


def _gradients(channels: Channels, device: torch.device) -> Iterator[Row]:
    exact = channels.to(device, torch.complex128)

    def check(solver: Solver) -> tuple[str, str, bool]:
        def loss(shift: torch.Tensor) -> torch.Tensor:
            found = _solve(solver, exact.replace(direct=exact.direct + shift * exact.direct.roll(1, -1)))
            return found.objective.log().sum()

        shift = torch.zeros((), dtype=torch.float64, device=device, requires_grad=True)
        start = time.perf_counter()
        slope = torch.autograd.grad(loss(shift), shift)[0].item()
        seconds = (time.perf_counter() - start) / len(exact)
        step = shift.detach() + 1e-6
        error = abs((loss(step) - loss(-step)).item() / 2e-6 / slope - 1)
        return f"{error:.0e} from differences", f"{seconds * 1e3:.2f} ms", error < 0.02

    solvers = {
        "APSA, 3 layers": APSA.unrolled(3, backend="torch"),
        "JointQoS": JointQoS(backend="torch", tolerance=1e-7),
    }
    for name, solver in solvers.items():
        yield _tried(f"gradient of {name}", f"torch, {device}", check, solver.to(device).requires_grad_(False))


def _graphs(channels: Channels, device: torch.device) -> Iterator[Row]:
    def check(backend: str) -> tuple[str, str, bool]:
        solver = APSA.pretrained(backend=backend).to(device)
        moved = channels.to(device)
        replay = solver.capture(moved[[*range(1, len(moved)), 0]], 2 * POWER, TARGET)
        return _compared(lambda: replay(moved, POWER, TARGET), solver, _solve(solver, moved).to("cpu"), 0.005)

    for backend in ("torch", "auto") if device.type == "cuda" else ():
        yield _tried("capture of APSA.pretrained", f"{backend}, {device}", check, backend)
