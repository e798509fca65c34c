"""What the benchmarks share."""

import argparse
import contextlib
import ctypes
import gc
import threading
import time
from collections.abc import Callable, Iterable, Iterator

import psutil
import torch
from threadpoolctl import threadpool_limits

import risbf_torch as rb
from risbf_torch.measuring import mean_and_half_width, scores, timed
from risbf_torch.solvers.base import Solver

TARGET, POWER = 10.0, 0.01
"""The paper's 10 dB and 10 dBm."""

REFERENCE_STARTS = 4
"""Of the joint solver that gaps on the `instances` are measured against."""

_EVEN_SHARES = rb.Limits(antenna=POWER / rb.Scenario().antennas)
MODELS = {
    "the paper's": (None, None, 1),
    "an even share for each antenna": (_EVEN_SHARES, None, 1),
    "`Practical()`": (None, rb.surfaces.Practical(), 1),
    "two antennas a user": (None, None, 2),
    "all three": (_EVEN_SHARES, rb.surfaces.Practical(), 2),
}
"""The limits, the surface and the antennas of a user."""


def options(description: str | None, *extra: tuple[str, dict]) -> argparse.Namespace:
    """Parse the flags, and take one core. Asked for a GPU that is not there, exit with the reason."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    for flag, settings in extra:
        parser.add_argument(flag, **settings)
    parsed = parser.parse_args()
    if getattr(parsed, "device", "cpu").startswith("cuda") and not torch.cuda.is_available():
        parser.exit(0, "skipped: this machine has no CUDA device\n")
    torch.set_num_threads(1)
    threadpool_limits(1, "blas")
    return parsed


def instances(elements: int, most: int = 512) -> rb.Channels:
    """The paper's set-up on a surface of this size. Past 100 elements, the batch is cut in proportion."""
    return rb.Scenario().with_elements(elements).sample(max(8, min(most, most * 100 // elements)), seed=2024)


def subcarriers(scenario: rb.Scenario, count: int, size: int, taps: int = 8) -> rb.Channels:
    """Bands `[count, size]`. The first tap is a draw, and each later one the scatter of another, 3 dB weaker."""
    draws = scenario.sample(count, seed=43, fadings=taps)
    delays = torch.outer(torch.arange(size) / size - 0.5, torch.arange(taps) * 1.0)
    response = torch.exp(-2j * torch.pi * delays) * 0.5 ** (torch.arange(taps) / 2)
    links = {}
    for name, link in draws.links.items():
        scatter = torch.cat([link[:, :1], link[:, 1:] - link.mean(1, keepdim=True)], 1)
        links[name] = torch.einsum("ft,btij->bfij", response, scatter).contiguous()
    return draws.replace(**links)


def merit_db(solver: Solver, channels: rb.Channels) -> torch.Tensor:
    """Each instance's objective in dB, signed so that more is better."""
    return signed(timed(solver, channels, *solver.objective.arguments(TARGET, POWER))[0], solver)


def signed(solution: rb.Solution, solver: Solver) -> torch.Tensor:
    return torch.from_numpy(scores(solution, solver.objective)) * solver.objective.sign


def parts(description: str | None, *functions: Callable[[], None]) -> None:
    """Run a benchmark's parts, or those that `--only` names."""
    named = {function.__name__: function for function in functions}
    for name in options(description, ("--only", {"nargs": "+", "choices": list(named), "default": list(named)})).only:
        named[name]()


def fastest(solver: Solver, channels: rb.Channels, repeats: int = 3) -> tuple[rb.Solution, float]:
    """The quickest of a few solves, in seconds an instance."""
    solution, seconds = min(
        (timed(solver, channels, *solver.objective.arguments(TARGET, POWER)) for _ in range(repeats)),
        key=lambda run: run[1],
    )
    return solution, seconds / len(channels)


@torch.no_grad()
def by_turns(calls: list[Callable[[], object]], repeats: int = 5) -> list[float]:
    """Each call's least seconds. They take turns, so that the machine's drift meets them alike."""
    seconds = [float("inf")] * len(calls)
    for index, call in [*enumerate(calls)] * repeats:
        begun = time.perf_counter()
        call()
        seconds[index] = min(seconds[index], time.perf_counter() - begun)
    return seconds


def interval(values: torch.Tensor, digits: int = 2) -> str:
    mean, half_width = mean_and_half_width(values)
    failed = int(values.isnan().sum())
    return f"{mean:.{digits}f} ± {half_width:.{digits}f}" + (f" ({failed} failed)" if failed else "")


def table(header: Iterable[object], rows: Iterable[Iterable[object]]) -> None:
    """Print Markdown."""
    cells = list(header)
    for row in (cells, ["---"] * len(cells), *rows):
        print("|", " | ".join(map(str, row)), "|")
    print(flush=True)


@contextlib.contextmanager
def peak_memory(device: str = "cpu") -> Iterator[list[float]]:
    """Yields a list whose one value ends as the peak MB in use beyond those at entry. The CPU's is sampled."""
    gc.collect()
    peak = [0.0]
    if device != "cpu":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        yield peak
        peak[0] = (torch.cuda.max_memory_allocated(device) - before) / 1e6
        return
    with contextlib.suppress(OSError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)  # so that freed memory does not hide new use
    process, done = psutil.Process(), threading.Event()
    before = process.memory_info().rss

    def watch() -> None:
        while not done.wait(0.002):
            peak[0] = max(peak[0], (process.memory_info().rss - before) / 1e6)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peak
    finally:
        done.set()
        watcher.join()
