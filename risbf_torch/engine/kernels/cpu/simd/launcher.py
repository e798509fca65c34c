"""Running a kernel over a batch."""

import collections
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

from risbf_torch.engine.kernels.cpu.simd.records import Sizes, pack, workspace

_BLOCK_VALUES = 2**16
"""Channel coefficients in a block of instances: few enough for Ctrl-C to act between two blocks at once."""


def launch(function: Any, call: Any, make: Callable[[Sizes], Any], sizes: Sizes, count: int) -> None:
    """Run a kernel on `count` instances or bands, on torch's number of threads, each in a workspace `make(sizes)`."""
    packed, threads = pack(call), min(count, torch.get_num_threads())
    values = sizes.band * sizes.elements * (sizes.feeds * sizes.antennas + sizes.users * sizes.groups)
    size = max(1, min(_BLOCK_VALUES // values, count if threads == 1 else math.ceil(count / threads / 16)))
    blocks = iter(range(0, count, size))

    def work() -> None:
        space = workspace(make, sizes)
        for first in blocks:
            function(packed, space, first, min(first + size, count))

    if threads == 1:
        return work()
    function(packed, workspace(make, sizes), 0, 0)  # compile on this thread, where Ctrl-C can act
    with ThreadPoolExecutor(threads - 1) as pool:
        others = [pool.submit(work) for _ in range(threads - 1)]
        try:
            work()
        finally:
            collections.deque(blocks, 0)  # after an error, leave the others nothing to do
        for other in others:
            other.result()
