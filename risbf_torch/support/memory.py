"""Refusing, before anything is allocated, a request that cannot fit."""

import contextlib
from pathlib import Path

import psutil
import torch

SHARE = 0.8
"""The share of the available memory that one request may need."""

CGROUP = Path("/sys/fs/cgroup")

_CGROUP_FILES = (
    ("memory.max", "memory.current", "memory.stat", "inactive_file"),
    ("memory/memory.limit_in_bytes", "memory/memory.usage_in_bytes", "memory/memory.stat", "total_inactive_file"),
)
"""For versions 2 and 1: the limit, the use, the statistics, and the name there of the cache that can be dropped."""


def available_bytes(device: torch.device | None = None) -> int:
    """What a CUDA device has free; or else the system, within what is left of a container's limit."""
    if device is not None and device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    free = psutil.virtual_memory().available
    for files in _CGROUP_FILES:
        with contextlib.suppress(OSError, ValueError):  # there is no such file, or no limit
            free = min(free, _left_in_cgroup(*files))
    return free


def _left_in_cgroup(limit: str, usage: str, statistics: str, cache: str) -> int:
    left = int((CGROUP / limit).read_text())
    with contextlib.suppress(OSError, ValueError):
        left -= int((CGROUP / usage).read_text())
        counts = dict(line.split() for line in (CGROUP / statistics).read_text().splitlines())
        left += int(counts.get(cache, 0))
    return max(left, 0)


def require_memory(needed: float, what: str, device: torch.device | None = None) -> None:
    """Raise `MemoryError` if `what` needs more bytes than its share of those available."""
    if needed > (limit := SHARE * available_bytes(device)):
        raise MemoryError(
            f"{what} would need about {needed / 2**30:,.1f} GiB, and the limit is {limit / 2**30:,.1f} GiB "
            f"({SHARE:.0%} of the available memory)"
        )
