"""What a call would cost a GPU, counted with none: launches, reads by the host, and an instance's bytes and operations.

python benchmarks/launches.py

It runs on the CPU, along the path that CUDA tensors take. Each Triton kernel counts as one launch, and its torch twin
runs uncounted in its place.
"""

import contextlib
import sys
import types
from collections.abc import Callable
from typing import Any
from unittest import mock

import torch
from common import POWER, options, table
from kernels import STEP_FLOPS
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

import risbf_torch as rb
from risbf_torch.call.footprint import bytes_for
from risbf_torch.call.solver import Solver, solve_either
from risbf_torch.engine import batches, loops, phases
from risbf_torch.engine.kernels import cuda
from risbf_torch.engine.steps import algebra
from risbf_torch.model import channels as channel_model
from risbf_torch.support import arguments

SOLVERS = {
    "AMBF.pretrained()": (rb.AMBF.pretrained, "APSA.pretrained"),
    "APSA.pretrained()": (rb.APSA.pretrained, "APSA.pretrained"),
    "JointQoS()": (rb.JointQoS, "JointMMF"),
    "JointMMF()": (rb.JointMMF, "JointMMF"),
    "JointRate()": (rb.JointRate, "JointMMF"),
    'AMBF.pretrained("paper")': (lambda: rb.AMBF.pretrained("paper"), "AMBF.paper"),
    'APSA.pretrained("paper")': (lambda: rb.APSA.pretrained("paper"), "APSA.paper"),
    "AMBF.paper()": (rb.AMBF.paper, "AMBF.paper"),
    "APSA.paper()": (rb.APSA.paper, "APSA.paper"),
}


class Counter(TorchDispatchMode):
    launches = reads = 0

    def __torch_dispatch__(self, function: Any, kinds: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = function.overloadpacket.__name__
        self.reads += name in ("_local_scalar_dense", "nonzero", "bincount")
        self.launches += (
            not function.is_view and "empty" not in name and name not in ("_local_scalar_dense", "_unsafe_view")
        )
        return function(*args, **(kwargs or {}))


def as_on_a_gpu() -> contextlib.ExitStack:
    """Switch off what only a CPU does: looking ahead, caching constants, and LU."""
    stack, meta = contextlib.ExitStack(), torch.device("meta")

    def by_fills(values: Any, dtype: torch.dtype, device: torch.device) -> torch.Tensor:
        on_device(values, dtype, meta)
        with _disable_current_modes():
            return on_device(values, dtype, device)

    on_device = arguments.on_device
    changes = {
        id(batches.certain): lambda mask: False,
        id(on_device): by_fills,
        id(algebra.solve_dominant): algebra.eliminate,
        id(phases._hashed_once): phases._hashed,
        id(channel_model._cpu_membership): channel_model._cpu_membership.__wrapped__,
    }
    for module in [x for name, x in sys.modules.items() if name.startswith("risbf_torch")]:
        for name, value in list(vars(module).items()):
            if id(value) in changes:
                stack.enter_context(mock.patch.object(module, name, changes[id(value)]))
    return stack


def with_kernels() -> Any:
    """The Triton back end, whose launches are counted on meta tensors."""

    def counted(name: str) -> Callable[..., Any]:
        def loop(*given: Any) -> Any:
            with _disable_current_modes():
                moved = torch.utils._pytree.tree_map_only(torch.Tensor, lambda x: x.to("meta"), given)
                run = getattr(loops, name)(*given)
            getattr(cuda, name)(*moved)
            return run

        return loop

    fused = {name: counted(name) for name in ("layers_loop", "joint_loop", "surface_loop", "apsa_pass")}
    backend = types.SimpleNamespace(**{name: getattr(loops, name) for name in loops.__all__} | fused)
    backend.ambf_loop = lambda *given: loops.ambf_loop(*given, surface_loop=fused["surface_loop"])
    return backend


@torch.no_grad()
def count(solver: Solver, channels: rb.Channels, backend: Any) -> tuple[str, rb.Solution]:
    quiet = (
        mock.patch("risbf_torch.call.solver._warn_of_faults") if not solver._synchronises else contextlib.nullcontext()
    )
    with as_on_a_gpu(), mock.patch.object(solver, "_backend", return_value=backend), quiet, Counter() as seen:
        found = solve_either(solver, channels, 10.0, POWER)
    return f"{seen.launches:,} and {seen.reads:,}", found


def main() -> None:
    options(__doc__)
    channels, rows = rb.Scenario().sample(4), []
    for name, (make, kind) in SOLVERS.items():
        solver = make()
        plain, found = count(solver, channels, loops)
        fused = "no kernel" if "rate" in solver._loops else count(solver, channels, with_kernels())[0]
        flops = STEP_FLOPS[kind](channels.elements) * found.iterations.float().mean()
        rows.append(
            [f"`{name}`", fused, plain, f"{bytes_for(channels, solver._loops) / 1e3:.0f}", f"{flops / 1e6:.0f}"]
        )
    table(
        ["", "launches and host reads, with Triton", "in torch alone", "kB of working memory, at most", "Mflop"], rows
    )


if __name__ == "__main__":
    main()
