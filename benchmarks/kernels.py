"""The CPU kernels: their share of the core's peak, and their time and memory as each size grows.

python benchmarks/kernels.py [--only peak users fixed_cost cascade scaling memory]
"""

import time
import timeit
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import torch
from common import POWER, TARGET, fastest, parts, peak_memory, table

import risbf_torch as rb
from risbf_torch.engine.kernels import simd
from risbf_torch.engine.kernels.simd.layout import CallTable
from risbf_torch.engine.kernels.targets import cpu
from risbf_torch.solvers.base import solve_either

U, G, N = 6, 2, 32
STEP_FLOPS = {
    "AMBF.paper": lambda m: 8 * m * (U * G + G),
    "APSA.paper": lambda m: 8 * m * N * (U + 1),
    "APSA.pretrained": lambda m: m * (8 * N * (U + G) + 26 * U * G + 2 * U * G * (2 * U * G + 1)),
}
STEP_FLOPS["JointMMF"] = STEP_FLOPS["APSA.pretrained"]
"""Only the products over the surface are counted, and the whole call is timed, so the rates are low estimates."""

SOLVERS = dict(zip(STEP_FLOPS, (rb.AMBF.paper(), rb.APSA.paper(), rb.APSA.pretrained(), rb.JointMMF()), strict=True))


def sample(count: int, elements: int = 100, **scenario: object) -> rb.Channels:
    return rb.Scenario(**scenario).with_elements(elements).sample(count, seed=41)


class Rounds(NamedTuple):
    count: int


class Registers:
    def __init__(self, _: simd.Sizes) -> None:
        self.values = simd.planes(7, 1, dtype=torch.cfloat)


@simd.kernel(Registers)
def multiply_and_add(call: Rounds, work: Registers, index: int, stop: simd.Stop) -> None:
    """Twelve chains of fused multiplications and additions, on registers alone."""
    x = work.values
    for at in simd.lanes(x):
        a, b, c, d, e, f, step = x[0, at], x[1, at], x[2, at], x[3, at], x[4, at], x[5, at], x[6, at].real
        for _ in range(call.count):
            a, b, c = simd.fma(a, step, a), simd.fma(b, step, b), simd.fma(c, step, c)
            d, e, f = simd.fma(d, step, d), simd.fma(e, step, e), simd.fma(f, step, f)
        x[0, at] = a + b + c + d + e + f


def peak_flops(rounds: int = 2_000_000) -> float:
    call, sizes = CallTable(Rounds(rounds)), simd.Sizes(1, 1, 1, 1, 1, torch.cfloat)
    program, start = cpu.program(multiply_and_add, call.outline, sizes), time.perf_counter()
    program.run(call, sizes, 1, torch.device("cpu"), steps=1, stops=False)
    return rounds * 12 * 2 * cpu.MACHINE.bits / 32 / (time.perf_counter() - start)


def peak() -> None:
    most, rows = max(peak_flops() for _ in range(200)), []
    for name, solver in SOLVERS.items():
        runs = {m: fastest(solver, sample(32, m), 7) for m in (100, 400, 2000)}
        flops = [STEP_FLOPS[name](m) * found.iterations.float().mean() / each for m, (found, each) in runs.items()]
        rows.append([name, *(f"{x / most:.0%}" for x in flops)])
    table([f"share of {most / 1e9:.0f} GFLOP/s", "M = 100", "M = 400", "M = 2,000"], rows)


def users() -> None:
    shapes = [(3, 3), (4,) * 4, (1,) * 16, (10,) * 3, (10,) * 6, (1,) * 48]
    solvers = {name: SOLVERS[name] for name in ("APSA.pretrained", "JointMMF", "APSA.paper")}
    solvers["APSA.pretrained, in torch"] = rb.APSA.pretrained(backend="torch")
    rows = [
        [name, *(f"{1e3 * fastest(solver, sample(4, antennas=64, group_sizes=x), 2)[1]:,.1f}" for x in shapes)]
        for name, solver in solvers.items()
    ]
    table(["ms an instance, groups × users", *(f"{len(x)} × {x[0]}" for x in shapes)], rows)


@torch.no_grad()
def fixed_cost() -> None:
    """What a call costs outside its layers."""
    channels, layers = sample(256), rb.APSA.pretrained()
    singles = [channels[index : index + 1] for index in range(len(channels))]
    replay, one_layer = layers.capture(singles[0], POWER), rb.APSA.unrolled(1)
    calls = {
        "24 layers, as a batch": lambda: layers(channels, POWER),
        "1 layer, as a batch": lambda: one_layer(channels, POWER),
        "24 layers, one by one": lambda: [layers(one, POWER) for one in singles],
        "the same, captured": lambda: [replay(one, POWER) for one in singles],
    }
    rounds = torch.tensor([[timeit.timeit(call, number=1) for call in calls.values()] for _ in range(10)])
    table(["", *calls], [["µs an instance", *(f"{x:.0f}" for x in 1e6 * rounds.amin(0) / len(channels))]])


def cascade() -> None:
    rows, links = [], sample(256)
    product = links.replace(bs_ris=None, ris_user=None, cascade=links.ris_user[..., None] * links.bs_ris[:, None])
    for name, channels in (("three links", links), ("cascade", product)):
        times = [
            f"{1e3 * fastest(SOLVERS[x], channels[:n])[1]:.2f}" for x, n in zip(SOLVERS, (16, 16, 256, 64), strict=True)
        ]
        with peak_memory() as used:
            fastest(SOLVERS["JointMMF"], channels, 1)
        rows.append([name, *times, f"{sum(x.nbytes for x in channels.links.values()) / 1e6:.0f}", f"{used[0]:.0f}"])
    table(["ms an instance", *SOLVERS, "MB of input", "peak MB beyond it"], rows)


def scaling() -> None:
    def step_time(name: str, channels: rb.Channels) -> float:
        found, seconds = fastest(SOLVERS[name], channels, 2)
        return seconds / found.iterations.float().mean().item()

    rows = []
    for (name, solver), count in zip(SOLVERS.items(), (96, 48, 1024, 512), strict=True):
        channels, best = sample(count), {1: 9.0, 2: 9.0}
        for threads in (2, 1) * 8:
            torch.set_num_threads(threads)
            best[threads] = min(best[threads], fastest(solver, channels, 1)[1])
        ratios = [
            best[1] / best[2],
            step_time(name, sample(2, 10_000)) / step_time(name, sample(8, 1000)),
            step_time(name, sample(4, antennas=1280)) / step_time(name, sample(16, antennas=128)),
        ]
        rows.append([name, *(f"{x:.2f}×" for x in ratios)])
    table(["", "speed on 2 threads", "a step, M 1,000 → 10,000", "a step, N 128 → 1,280"], rows)
    with ThreadPoolExecutor(2) as pool:
        alone = max(peak_flops(50_000_000) for _ in range(8))
        together = max(sum(pool.map(peak_flops, [50_000_000] * 2)) for _ in range(8))
    print(f"Bare arithmetic on 2 threads: {together / alone:.2f}×\n")


def memory() -> None:
    rows = []
    for count, elements in ((1000, 100), (10_000, 100), (1000, 1000)):
        channels = sample(count, elements)
        with peak_memory() as used:
            solve_either(SOLVERS["APSA.pretrained"], channels, TARGET, POWER)
        rows.append(
            [
                f"{count:,}",
                f"{elements:,}",
                f"{sum(x.nbytes for x in channels.links.values()) / 1e6:.0f}",
                f"{used[0]:.0f}",
            ]
        )
    table(["instances", "M", "MB of input", "peak MB beyond it"], rows)


if __name__ == "__main__":
    parts(__doc__, peak, users, fixed_cost, cascade, scaling, memory)
