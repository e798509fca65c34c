"""The CPU kernels' arithmetic rate and scaling, and the joint solvers' warm starts and discrete phases.

python benchmarks/kernels.py
"""

import time
import timeit

import torch
from common import POWER, TARGET, fastest, interval, merit_db, options, peak_memory, signed, table

import risbf_torch as rb
from risbf_torch.call.solver import solve_either

U, G, N = 6, 2, 32
STEP_FLOPS = {
    "AMBF.paper": lambda m: 8 * m * (U * G + G),
    "APSA.paper": lambda m: 8 * m * N * (U + 1),
    "APSA.pretrained": lambda m: m * (8 * N * (U + G) + 22 * U * G + 2 * U * G * (2 * U * G + 1)),
}
STEP_FLOPS["JointMMF"] = STEP_FLOPS["APSA.pretrained"]
"""Only the products over the surface are counted, and the whole call is timed, so the rates are low estimates."""

SOLVERS = dict(zip(STEP_FLOPS, (rb.AMBF.paper(), rb.APSA.paper(), rb.APSA.pretrained(), rb.JointMMF()), strict=True))


def sample(count: int, elements: int = 100, antennas: int = N) -> rb.Channels:
    return rb.Scenario(antennas=antennas).with_elements(elements).sample(count, seed=41)


def rates() -> None:
    rows = []
    for name, solver in SOLVERS.items():
        runs = {m: fastest(solver, sample(16, m)) for m in (100, 400, 2000)}
        flops = [
            STEP_FLOPS[name](m) * found.iterations.float().mean() / seconds for m, (found, seconds) in runs.items()
        ]
        rows.append([name, *(f"{x / 1e9:.1f}" for x in flops)])
    table(["GFLOP/s", "M = 100", "M = 400", "M = 2,000"], rows)
    for dtype in (torch.complex64, torch.complex128):
        matrix = torch.randn(1024, 1024, dtype=dtype)
        seconds = min(timeit.repeat(lambda matrix=matrix: matrix @ matrix, number=1, repeat=5))
        print(f"A 1024 × 1024 product in {dtype}: {8 * 1024**3 / seconds / 1e9:.0f} GFLOP/s\n")


def scaling() -> None:
    def step_time(name: str, channels: rb.Channels) -> float:
        found, seconds = fastest(SOLVERS[name], channels, 2)
        return seconds / found.iterations.float().mean().item()

    rows = []
    for name, solver in SOLVERS.items():
        channels, best = sample(1024 if name == "APSA.pretrained" else 96), {1: 9.0, 2: 9.0}
        for threads in (2, 1) * 4:
            torch.set_num_threads(threads)
            best[threads] = min(best[threads], fastest(solver, channels, 1)[1])
        ratios = [
            best[1] / best[2],
            step_time(name, sample(2, 10_000)) / step_time(name, sample(8, 1000)),
            step_time(name, sample(4, antennas=1280)) / step_time(name, sample(16, antennas=128)),
        ]
        rows.append([name, *(f"{x:.2f}×" for x in ratios)])
    table(["", "speed on 2 threads", "a step, M 1,000 → 10,000", "a step, N 128 → 1,280"], rows)


def memory() -> None:
    torch.set_num_threads(2)
    rows = []
    for name in ("AMBF.paper", "APSA.pretrained"):
        for count in (1000, 10_000):
            channels, start = sample(count), time.perf_counter()
            with peak_memory() as peak:
                solve_either(SOLVERS[name], channels, TARGET, POWER)
            rows.append([name, f"{count:,}", f"{time.perf_counter() - start:.1f}", f"{peak[0]:.0f}"])
    table(["", "instances", "seconds on 2 threads", "peak MB beyond the inputs"], rows)
    torch.set_num_threads(1)


def joint() -> None:
    channels, noise, rows, grids = sample(64), rb.Scenario().sample(64, seed=42), [], []
    for family in (rb.JointQoS, rb.JointMMF):
        last = solve_either(family(), channels, TARGET, POWER)
        for change in (0.01, 0.1):
            moved = channels.replace(direct=(1 - change**2) ** 0.5 * channels.direct + change * noise.direct)
            cold, warm = (solve_either(family(), moved, TARGET, POWER, start=start) for start in (None, last))
            steps = (f"{x.iterations.float().mean():.0f}" for x in (cold, warm))
            rows.append(
                [
                    family.__name__,
                    f"{change:.0%}",
                    *steps,
                    interval(signed(warm, family.qos) - signed(cold, family.qos), 3),
                ]
            )
        for bits in (1, 2, 3):
            spacing = 2 * torch.pi / 2**bits
            rounded = torch.exp(1j * spacing * (last.reflection.angle() / spacing).round())
            fixed = channels.replace(direct=rb.effective_channel(channels, rounded), ris_user=0 * channels.ris_user)
            plain = signed(solve_either(family(), fixed, TARGET, POWER, start=last), family.qos)
            searched = merit_db(family(phase_bits=bits), channels)
            grids.append(
                [family.__name__, bits, interval(signed(last, family.qos) - searched), interval(searched - plain)]
            )
    table(["", "change in the direct path", "cold steps", "warm steps", "warm minus cold, dB"], rows)
    table(["", "bits", "loss against free phases, dB", "gain on rounding, dB"], grids)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (rates, scaling, memory, joint)}
    for name in options(__doc__, ("--only", {"nargs": "+", "choices": list(parts), "default": list(parts)})).only:
        parts[name]()
