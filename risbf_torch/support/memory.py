"""Refusing, before anything is allocated, a request that cannot fit."""

import contextlib
from pathlib import Path

import psutil

SHARE = 0.8
"""The share of the available memory that one request may need."""


def available_bytes() -> int:
    """What the system has free, within a container's limit if there is one."""
    free = psutil.virtual_memory().available
    with contextlib.suppress(OSError, ValueError):
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return free


def require_memory(needed: float, what: str) -> None:
    if needed > (limit := SHARE * available_bytes()):
        raise MemoryError(
            f"{what} would need about {needed / 2**30:,.1f} GiB, and the limit is {limit / 2**30:,.1f} GiB "
            f"({SHARE:.0%} of the available memory)"
        )
