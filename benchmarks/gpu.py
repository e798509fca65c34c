"""What a call would cost a GPU, counted with none: launches, instructions, registers and memory.

python benchmarks/gpu.py [--only compiling launches instructions waiting registers]

The instructions are counted in the tests' emulator, and the registers need NVIDIA's ptxas.
"""

import contextlib
import os
import re
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from common import POWER, TARGET, parts, table
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

import risbf_torch as rb
from risbf_torch.call.footprint import bytes_for
from risbf_torch.engine.kernels import driver
from risbf_torch.engine.kernels.backend import Kernels
from risbf_torch.engine.kernels.targets import gpu
from risbf_torch.engine.steps import algebra
from risbf_torch.model import groups
from risbf_torch.solvers.base import Solver, solve_either
from risbf_torch.support import arguments, batches

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import emulator

SOLVERS = (
    "AMBF.pretrained()",
    "APSA.pretrained()",
    "JointQoS()",
    "JointMMF()",
    "JointRate()",
    'AMBF.pretrained("paper")',
    'APSA.pretrained("paper")',
    "AMBF.paper()",
    "APSA.paper()",
)
CARDS = "sm_75", "sm_80", "sm_89", "sm_90"


def make(call: str, backend: str) -> Solver:
    maker, _, arguments = call.removesuffix(")").partition("(")
    return eval(maker, vars(rb))(*eval(f"[{arguments}]"), backend=backend)


class Operators(TorchDispatchMode):
    launches = reads = 0

    def __torch_dispatch__(self, function: Any, kinds: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = function.overloadpacket.__name__
        is_free = function.is_view or "empty" in name or name in ("_local_scalar_dense", "_unsafe_view")
        self.reads += name in ("_local_scalar_dense", "nonzero", "bincount")
        self.launches += not is_free
        return function(*args, **(kwargs or {}))


def as_on_a_gpu() -> contextlib.ExitStack:
    """Switch off what only a CPU does: looking ahead, copying constants, and LU."""
    stack, on_device = contextlib.ExitStack(), arguments.on_device

    def by_fills(values: Any, dtype: torch.dtype, device: torch.device) -> torch.Tensor:
        on_device(values, dtype, torch.device("meta"))
        with _disable_current_modes():
            return on_device(values, dtype, device)

    changes = {
        id(batches.known_true): lambda mask: False,
        id(batches.known_finite): lambda *tensors: False,
        id(on_device): by_fills,
        id(algebra.solve_dominant): algebra.eliminate,
        id(groups._on_cpu): groups._on_cpu.__wrapped__,
    }
    for module in [x for name, x in sys.modules.items() if name.startswith("risbf_torch")]:
        for name, value in list(vars(module).items()):
            if id(value) in changes:
                stack.enter_context(mock.patch.object(module, name, changes[id(value)]))
    return stack


@torch.no_grad()
def counted(solver: Solver, channels: rb.Channels) -> str:
    """The CPU's kernels stand in for a GPU's. There, one that stops by itself takes a flag and is waited for."""
    seen, launch = Operators(), Kernels._launch

    def count(self: Kernels, kernel: Any, call: Any, problem: Any, steps: int = 1, stops: bool = False) -> None:
        seen.launches += 1 + stops
        seen.reads += stops
        launch(self, kernel, call, problem, steps, stops)

    quiet = mock.patch("risbf_torch.call.solve._may_read", lambda recipe, _: recipe.synchronises)
    with as_on_a_gpu(), quiet, mock.patch.object(Kernels, "_launch", lambda *given: count(*given[:6])), seen:
        solve_either(solver, channels, TARGET, POWER)
    return f"{seen.launches:,} and {seen.reads:,}"


def launches() -> None:
    channels, rows = rb.Scenario().sample(4), []
    for call in SOLVERS:
        counted(make(call, "numba"), channels)  # a first call also draws the random phases, which are then kept
        counts = [counted(make(call, backend), channels) for backend in ("numba", "torch")]
        rows.append(
            [f"`{call}`", *counts, f"{bytes_for(channels, make(call, 'auto')._recipe().method.loops) / 1e3:.0f}"]
        )
    table(["", "launches and waits", "in torch alone", "kB an instance, at most"], rows)


@torch.no_grad()
def instructions() -> None:
    """The difference between two depths, for a full warp."""
    steps = {
        "accelerated layer": lambda n: rb.APSA.unrolled(n, backend="cuda"),
        "AMBF's paper step": lambda n: rb.AMBF.unrolled(n, "paper", backend="cuda"),
        "APSA's paper step": lambda n: rb.APSA.unrolled(n, "paper", weight_steps=0, backend="cuda"),
    }
    kinds = {
        "float32": r"(fma|mul|add|sub|neg|div|rcp|sqrt).*f32",
        "float64": r"(fma|mul|add|sub|neg|div|rcp|sqrt).*f64",
        "loads and stores": r"ld|st",
        "integer": r"(add|sub|mul|mad|shl|shr|and|or|xor|min|max|cvt).*[sub](32|64)$",
        "shuffles": "shfl",
        "syncs": "bar",
    }
    channels, rows = rb.Scenario().sample(gpu.INSTANCES), []
    for name, layers in steps.items():
        totals = []
        for depth in (1, 2):
            with emulator.as_driver() as launched:
                solve_either(layers(depth), channels, TARGET, POWER)
            totals.append(sum((launch.instructions for launch in launched), Counter()))
        step = totals[1] - totals[0]
        by_kind = [sum(n for opcode, n in step.items() if re.match(pattern, opcode)) for pattern in kinds.values()]
        rows.append([name, *(f"{n / gpu.INSTANCES:,.0f}" for n in (step.total(), *by_kind))])
    table(["warp instructions an instance", "all", *kinds], rows)


def waiting() -> None:
    """A warp runs until its slowest instance stops."""
    channels, rows = rb.Scenario().sample(256), []
    for call in ("JointQoS()", "JointMMF()", "JointRate()", "AMBF.paper()", "APSA.paper()"):
        steps = solve_either(make(call, "auto"), channels, TARGET, POWER).iterations.double()
        rows.append([f"`{call}`", f"{steps.view(-1, gpu.INSTANCES).amax(1).mean() / steps.mean():.2f}"])
    table(["", "a warp's steps over its instances' mean"], rows)


@contextlib.contextmanager
def programs() -> Iterator[dict[str, tuple[str, int]]]:
    """The PTX and the workspace's bytes of each kernel that is launched. Nothing is run."""
    found = {}

    def run(program: gpu.Program, call: Any, sizes: Any, *_: Any) -> None:
        name = program.kernel.function.__name__.removesuffix("_kernel")
        found[name] = program.ptx, gpu.workspace_bytes(program.kernel, sizes)

    with mock.patch.object(gpu.Program, "run", run), mock.patch.object(driver, "unusable", return_value=None):
        yield found


def assembled(ptx: str, card: str) -> str:
    """Registers a thread, and bytes spilled."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        command = ["ptxas", "-v", f"--gpu-name={card}", "kernel.ptx"]
        report = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
    return ", ".join(re.findall(pattern, report)[0] for pattern in (r"Used (\d+) registers", r"(\d+) bytes spill st"))


@torch.no_grad()
def registers() -> None:
    channels, rows = rb.Scenario().sample(1).to("meta"), []
    with programs() as found:
        for call in ("APSA.pretrained()", 'AMBF.pretrained("paper")', 'APSA.pretrained("paper")'):
            solve_either(make(call, "cuda"), channels, TARGET, POWER, trace=True)
    for name, (ptx, size) in found.items():
        rows.append([name, f"{size / 1e3:.0f}", *(assembled(ptx, card) for card in CARDS)])
    table(["kernel", "kB of workspace", *(f"{card}: registers, bytes spilled" for card in CARDS)], rows)


@torch.no_grad()
def compiling() -> None:
    """From an empty cache, so it must come first. ptxas stands in for the driver, which does the same work."""
    rows = []
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=cache):
        for name, group_sizes in (("the first call", (3, 3)), ("another number of users", (2, 2))):
            channels, start = rb.Scenario(group_sizes=group_sizes).sample(1).to("meta"), time.perf_counter()
            with programs() as found:
                rb.APSA.pretrained(backend="cuda")(channels, POWER)
            middle = time.perf_counter()
            for ptx, _ in found.values():
                assembled(ptx, "sm_89")
            rows.append([name, f"{middle - start:.0f}", f"{time.perf_counter() - middle:.0f}"])
    table(["seconds", "to PTX", "in ptxas"], rows)


if __name__ == "__main__":
    parts(__doc__, compiling, launches, instructions, waiting, registers)
