"""Refusing, before anything is allocated, a request that cannot fit."""

import contextlib
from pathlib import Path

import psutil
import torch

SHARE = 0.8
"""The share of the available memory that one request may need."""


def available_bytes(device: torch.device | None = None) -> int:
    """What a CUDA device has free; or else the system, within a container's limit if there is one."""
    if device is not None and device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    free = psutil.virtual_memory().available
    with contextlib.suppress(OSError, ValueError):
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return free


def require_memory(needed: float, what: str, device: torch.device | None = None) -> None:
    if needed > (limit := SHARE * available_bytes(device)):
        raise MemoryError(
            f"{what} would need about {needed / 2**30:,.1f} GiB, and the limit is {limit / 2**30:,.1f} GiB "
            f"({SHARE:.0%} of the available memory)"
        )
