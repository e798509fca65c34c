"""Run PTX on the CPU, to test a GPU kernel with no GPU.

Threads that part at a branch meet again at its post-dominator. An address in any state space is an address of this
process, so a CPU tensor's `data_ptr()` is a global address, and a wild one is as fatal as in C. There are no calls,
atomics or 32-bit pointers, and an opcode that it does not know raises.
"""

import contextlib
import functools
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch

from emulator.block import Block
from emulator.program import Program
from emulator.races import Hazard
from risbf_torch.engine.kernels import driver
from risbf_torch.engine.kernels.targets import gpu

parsed = functools.lru_cache(8)(Program)


Span = tuple[int, int]
"""The first address of some memory, and the one after its last."""


def execute(
    ptx: str,
    entry: str,
    blocks: int,
    threads: int,
    shared_bytes: int,
    parameters: list[int],
    spans: list[Span] | None = None,
) -> list[Block]:
    """Run the blocks in turn. Groups that never sync with each other must not share what one of them writes.

    With `spans`, no access may lie outside them.
    """
    done = [Block(parsed(ptx, entry), index, threads, shared_bytes, parameters) for index in range(blocks)]
    with np.errstate(all="ignore"):
        for block in done:
            block.run()
    reads, writes = (
        np.concatenate([block.footprint(written) + np.array([0, index * threads]) for index, block in enumerate(done)])
        for written in (False, True)
    )
    if spans is not None:
        _require_within(
            np.concatenate([reads, writes])[:, 0], spans + [x for block in done for x in block.own_memory()]
        )
    shared = np.concatenate([writes, reads[np.isin(reads[:, 0], writes[:, 0])]])
    shared = shared[np.argsort(shared[:, 0])]
    if ((np.diff(shared[:, 0]) == 0) & (np.diff(shared[:, 1]) != 0)).any():
        raise Hazard("a group of threads touches what another writes")
    return done


def _require_within(addresses: np.ndarray, spans: list[Span]) -> None:
    firsts, ends = np.array(sorted([(0, 0), *spans])).T
    if (addresses >= np.maximum.accumulate(ends)[np.searchsorted(firsts, addresses, "right") - 1]).any():
        raise RuntimeError("an access lies out of bounds")


def _span_of(tensor: torch.Tensor) -> Span:
    last = sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
    return tensor.data_ptr(), tensor.data_ptr() + (last + 1) * tensor.element_size() * (tensor.numel() > 0)


def run(*launch: Any) -> Counter[str]:
    """Launch a kernel, with the arguments of `execute`. Returns how often a warp executed each opcode."""
    counts: Counter[str] = Counter()
    for block in execute(*launch):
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
    launches, tensors, start = [], [], gpu.Program.run

    def noting_tensors(program, call, *rest):
        tensors[:] = call._tensors
        start(program, call, *rest)

    def launch(ptx, entry, blocks, threads, shared_bytes, parameters, device):
        arena, size, count, flag = parameters[:4]
        spans = [(arena, arena + size * count), (flag, flag + 4 * (flag > 0)), *map(_span_of, tensors)]
        launches.append(Launch(ptx, run(ptx, entry, blocks, threads, shared_bytes, parameters, spans)))

    with (
        mock.patch.multiple(driver, launch=launch, unusable=lambda device: None),
        mock.patch.object(gpu.Program, "run", noting_tensors),
    ):
        yield launches
