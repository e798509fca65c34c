"""Run PTX on the CPU, to test a GPU kernel with no GPU.

Threads that part at a branch meet again at its post-dominator. An address in any state space is an address of this
process, so a CPU tensor's `data_ptr()` is a global address, and a stray one is as fatal as in C. There are no calls,
atomics or 32-bit pointers, and an opcode that it does not know raises.
"""

import contextlib
import functools
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple
from unittest import mock

import numpy as np

from emulator.block import Block
from emulator.program import Program
from emulator.races import Hazard
from risbf_torch.engine.kernels import driver

parsed = functools.lru_cache(8)(Program)


def execute(ptx: str, entry: str, blocks: int, threads: int, shared_bytes: int, parameters: list[int]) -> list[Block]:
    """Run the blocks in turn. Groups that never sync with each other must not share what one of them writes."""
    done = [Block(parsed(ptx, entry), index, threads, shared_bytes, parameters) for index in range(blocks)]
    with np.errstate(all="ignore"):
        for block in done:
            block.run()
    reads, writes = (
        np.concatenate([block.footprint(written) + np.array([0, index * threads]) for index, block in enumerate(done)])
        for written in (False, True)
    )
    shared = np.concatenate([writes, reads[np.isin(reads[:, 0], writes[:, 0])]])
    shared = shared[np.argsort(shared[:, 0])]
    if ((np.diff(shared[:, 0]) == 0) & (np.diff(shared[:, 1]) != 0)).any():
        raise Hazard("a group of threads touches what another writes")
    return done


def run(ptx: str, entry: str, blocks: int, threads: int, shared_bytes: int, parameters: list[int]) -> Counter[str]:
    """Launch a kernel. Returns how often a warp executed each opcode."""
    counts: Counter[str] = Counter()
    for block in execute(ptx, entry, blocks, threads, shared_bytes, parameters):
        for index, visits in block.visits.items():
            for instruction in block.program.blocks[index]:
                counts[instruction.opcode] += visits
    return counts


class Launch(NamedTuple):
    ptx: str
    instructions: Counter[str]


@contextlib.contextmanager
def as_driver() -> Iterator[list[Launch]]:
    """Within it, `backend="cuda"` takes CPU tensors. Yields the launches."""
    launches = []

    def launch(ptx, entry, blocks, threads, shared_bytes, parameters, device):
        launches.append(Launch(ptx, run(ptx, entry, blocks, threads, shared_bytes, parameters)))

    with mock.patch.multiple(driver, launch=launch, unusable=lambda device: None):
        yield launches
