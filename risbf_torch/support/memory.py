"""Refusing, before anything is allocated, a request that cannot fit."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import psutil
import torch

SHARE = 0.8
"""The share of the available memory that one request may need."""

CGROUP, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")

_CGROUP_FILES = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}
"""By the controller's name in versions 2 and 1: the limit, the use, and the cache that can be dropped."""


def available_bytes(device: torch.device | None = None) -> int:
    """What a CUDA device has free; or else the system, within the limits of the container, the job and the process."""
    if device is not None and device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return max(min([psutil.virtual_memory().available, *_left_in_cgroups(), *_left_in_rlimits()]), 0)


def _left_in_cgroups() -> Iterator[int]:
    """What is left in the process's control group, and in each one that holds it."""
    lines = MEMBERSHIP.read_text().splitlines() if MEMBERSHIP.exists() else []
    groups = {name: path for _, names, path in (line.split(":", 2) for line in lines) for name in names.split(",")}
    for controller, files in _CGROUP_FILES.items():
        group = Path(groups.get(controller, "").lstrip("/"))
        for folder in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):  # there is no such file, or no limit
                yield _left_in_cgroup(CGROUP / controller / folder, *files)


def _left_in_cgroup(folder: Path, limit: str, usage: str, cache: str) -> int:
    left = int((folder / limit).read_text())
    with contextlib.suppress(OSError, ValueError):
        left -= int((folder / usage).read_text())
        counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        left += int(counts.get(cache, 0))
    return left


def _left_in_rlimits() -> Iterator[int]:
    """What is left under `ulimit -v` and `ulimit -d`, which Linux enforces."""
    if not psutil.LINUX:
        return
    process = psutil.Process()
    used = process.memory_info()
    for resource, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
        if (limit := process.rlimit(resource)[0]) != psutil.RLIM_INFINITY:
            yield limit - taken


def require_memory(needed: float, what: str, device: torch.device | None = None) -> None:
    """Raise `MemoryError` if `what` needs more bytes than its share of those available."""
    if needed > (limit := SHARE * available_bytes(device)):
        raise MemoryError(
            f"{what} would need about {needed / 2**30:,.1f} GiB, and the limit is {limit / 2**30:,.1f} GiB "
            f"({SHARE:.0%} of the available memory)"
        )
