"""Solving a large set into a folder, training from it, and the speed of a `DataLoader`.

The part `million` needs 34 GB in the folder for temporary files, and deletes them at its end. It needs Linux.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import common
import torch
from torch.utils.data import DataLoader, Dataset, TensorDataset

import risbf_torch as rb

SOLVE = "solve --problem mmf --method learned"
TRAIN = "train quick --trainer.accelerator=cpu"
TRAINED = 6 * 40 * 64
"""The instances that the config `quick` trains on."""

BATCH_SIZE = 256


def risbf(command: str, *more: object) -> tuple[float, float]:
    """The seconds and the peak resident MB of a command on one thread, from its start to its exit."""
    arguments, begun = [sys.executable, "-m", "risbf_torch", *command.split(), *map(str, more)], time.perf_counter()
    child = subprocess.Popen(arguments, stdout=subprocess.DEVNULL, env=os.environ | {"OMP_NUM_THREADS": "1"})
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise subprocess.CalledProcessError(os.waitstatus_to_exitcode(status), arguments)
    return time.perf_counter() - begun, usage.ru_maxrss * 1024 / 1e6


def uncached(folder: Path) -> Path:
    """Drop a folder's files from the system's cache, as most of a set that is larger than the memory would be."""
    for path in folder.iterdir():
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    return folder


def million() -> None:
    def row(name: str, count: int, seconds: float, peak: float) -> tuple[str, ...]:
        return name, f"{seconds:.0f}", f"{count / seconds:,.0f}", f"{peak:.0f}"

    risbf(f"{SOLVE} --count 1")  # so that no row compiles
    with tempfile.TemporaryDirectory() as folder:
        rows = []
        for count in (10_000, 1_000_000):
            stored = Path(folder, str(count))
            measured = risbf(f"{SOLVE} --count {count} --output", f"{stored}/")
            size = sum(file.stat().st_size for file in stored.iterdir())
            rows.append(row(f"solve {count:,} into a folder ({size / 1e9:.1f} GB)", count, *measured))
        measured = risbf(TRAIN, "--channels", uncached(stored), "--output", f"{folder}/a")
        rows.append(row("train from the larger", TRAINED, *measured))
        rows.append(row("train on simulated channels", TRAINED, *risbf(TRAIN, "--output", f"{folder}/b")))
        common.table(["command", "seconds", "instances a second", "peak MB"], rows)
        rate = 1 / seconds_each(rb.io.SolvedSet(uncached(stored)))
        print(f"A shuffled DataLoader reads {rate:,.0f} of the larger a second.\n")


def seconds_each(data: Dataset, batches: int = 16) -> float:
    order = torch.randperm(len(data), generator=torch.Generator().manual_seed(0))[: batches * BATCH_SIZE].tolist()
    begun = time.perf_counter()
    for _ in DataLoader(data, BATCH_SIZE, sampler=order):
        pass
    return (time.perf_counter() - begun) / len(order)


def loaders() -> None:
    with tempfile.TemporaryDirectory() as folder:
        risbf(f"{SOLVE} --count {16 * BATCH_SIZE} --output", folder)
        stored = rb.io.SolvedSet(folder)
        channels = stored[:].channels
        data = {"`TensorDataset` of the links": TensorDataset(*channels.links.values())}
        data |= {"`Channels`": channels, "`SolvedSet`, in the system's cache": stored}
        seconds = {name: min(seconds_each(dataset) for _ in range(5)) for name, dataset in data.items()}
    common.table(
        ["a shuffled `DataLoader` of", "µs an instance"], [(name, f"{1e6 * x:.0f}") for name, x in seconds.items()]
    )


if __name__ == "__main__":
    common.parts(__doc__, million, loaders)
