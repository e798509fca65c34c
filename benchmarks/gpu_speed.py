"""A GPU's speed against the batch, beside all cores of the CPU; and what a CUDA graph saves.

python benchmarks/gpu_speed.py
"""

import functools
from collections.abc import Callable

import psutil
import torch
from common import POWER, TARGET, by_turns, options, table

import risbf_torch as rb
from risbf_torch.solvers.base import solve_either

BATCHES = 1, 64, 1024, 16384

SOLVERS = {
    "`APSA.pretrained()`": rb.APSA.pretrained,
    "the same, in torch": functools.partial(rb.APSA.pretrained, backend="torch"),
    "`RateLayers.pretrained()`": rb.RateLayers.pretrained,
    "`JointMMF()`": rb.JointMMF,
    '`APSA.pretrained("paper")`': functools.partial(rb.APSA.pretrained, "paper"),
}


def milliseconds(call: Callable[[], rb.Solution]) -> str:
    """The quickest of three calls, each until its answer is on the host."""
    (seconds,) = by_turns([lambda: call().objective.cpu()], 3)
    return f"{seconds * 1e3:,.{int(seconds < 0.1)}f}"


def main() -> None:
    device = options(__doc__, ("--device", {"default": "cuda"})).device
    torch.set_num_threads(threads := len(psutil.Process().cpu_affinity()))
    channels = rb.Scenario().sample(max(BATCHES))
    batches = [channels[:count].to(device) for count in BATCHES]
    rows = []
    for name, make in SOLVERS.items():
        calls = [functools.partial(solve_either, make().to(device), batch, TARGET, POWER) for batch in batches]
        on_cpu = (
            "" if "torch" in name else milliseconds(functools.partial(solve_either, make(), channels, TARGET, POWER))
        )
        rows.append([name, *map(milliseconds, calls), on_cpu])
    for name, backend in (("`APSA.pretrained()`, captured", "auto"), ("the same, in torch", "torch")):
        layers = rb.APSA.pretrained(backend=backend).to(device)
        replays = (functools.partial(layers.capture(batch, POWER), batch, POWER) for batch in batches)
        rows.append([name, *map(milliseconds, replays), ""])
    print(f"{torch.cuda.get_device_name(device)}, torch {torch.__version__}")
    table(
        ["ms a call, by instances", *(f"{count:,}" for count in BATCHES), f"the last, on {threads} CPU threads"], rows
    )


if __name__ == "__main__":
    main()
