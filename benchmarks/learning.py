"""What the relative step, the accelerated step and training each gain, on seeds that training never saw.

python benchmarks/learning.py [--only ambf apsa rate models]
"""

import numpy as np
import torch
from common import MODELS, POWER, REFERENCE_STARTS, fastest, instances, merit_db, parts, table

import risbf_torch as rb
from risbf_torch.measuring import mean_and_half_width, timed
from risbf_torch.schedules.checkpoint import read_shipped
from risbf_torch.solvers.base import Solver

SIZES = 100, 400, 1000

DEPTHS = {rb.AMBF: (512, 2048), rb.APSA: (80, 320)}
"""Of the shipped schedules for the paper's step."""

LAYERS = (12, 16, 24, 32, 48, 64)
"""The untrained accelerated stacks that the trained ones are compared with."""

RATES = {
    "the paper's set-up": (rb.Scenario(), 10),
    "4 users on 4 antennas, 0 dBm": (rb.Scenario(antennas=4, group_sizes=(1,) * 4), 0),
    "the same, 20 dBm": (rb.Scenario(antennas=4, group_sizes=(1,) * 4), 20),
    "3 groups of 3 on 4 antennas, 20 dBm": (rb.Scenario(antennas=4, group_sizes=(3,) * 3), 20),
}
"""Set-ups for the sum rate, and their budgets."""


def variants(family: type) -> dict[str, Solver]:
    """Each shipped schedule, beside the very start that it was trained from."""
    solvers = {"paper mode, converged": family.paper()}
    for depth in DEPTHS[family]:
        options = read_shipped("paper", family.__name__, depth)["config"]["model"]["options"]
        solvers |= {
            f"{depth:,} layers, published α and ρ": family.unrolled(depth, "paper", **options | {"relative": False}),
            f"{depth:,} layers, untrained": family.unrolled(depth, "paper", **options),
            f"{depth:,} layers, **trained**": family.pretrained("paper", layers=depth),
        }
    for depth in (12, 24):
        solvers[f"{depth} accelerated layers, untrained"] = family.unrolled(depth)
        solvers[f"{depth} accelerated layers, **trained**"] = family.pretrained(layers=depth)
    return solvers


def depth_for(gaps: dict[int, float], wanted: float) -> str:
    """The depth at which the gap first falls to `wanted`, linear in the logarithm of the depth."""
    depths, values = list(gaps), np.minimum.accumulate(list(gaps.values()))
    if not values[-1] <= wanted <= values[0]:
        return f"over {depths[-1]:,}" if wanted < values[-1] else f"under {depths[0]:,}"
    return f"{np.exp(np.interp(-wanted, -values, np.log(depths))):,.0f}"


def speeds(solvers: dict[str, Solver]) -> list[float]:
    """Each solver's speed over the first one's, at M = 100. They take turns, so that drift meets them alike."""
    channels = rb.Scenario().sample(128, seed=32)
    seconds = np.min([[fastest(solver, channels, 1)[1] for solver in solvers.values()] for _ in range(4)], 0)
    return list(seconds[0] / seconds)


def depths(family: type, joint: type) -> None:
    solvers, columns, margins = variants(family), [], []
    for channels in map(instances, SIZES):
        best = merit_db(joint(starts=REFERENCE_STARTS), channels)
        gaps = {}
        for name, solver in solvers.items():
            gaps[name], margin = mean_and_half_width(best - merit_db(solver, channels))
            margins.append(margin / gaps[name])
        untrained = {n: mean_and_half_width(best - merit_db(family.unrolled(n), channels))[0] for n in LAYERS}
        equal = (depth_for(untrained, gaps[f"{n} accelerated layers, **trained**"]) for n in (12, 24))
        columns.append([*(f"{gap:.2f}" for gap in gaps.values()), ", ".join(equal)])
    columns.append([*(f"{speed:.1f}×" for speed in speeds(solvers)), ""])
    names = [*solvers, "*untrained accelerated layers that equal 12 and 24 trained*"]
    header = [f"{family.__name__}, dB behind", *(f"M = {size:,}" for size in SIZES), "speed"]
    table(header, zip(names, *columns, strict=True))
    print(f"The median 95% interval is ±{np.median(margins):.0%} of its gap.\n")


def ambf() -> None:
    depths(rb.AMBF, rb.JointQoS)


def apsa() -> None:
    depths(rb.APSA, rb.JointMMF)


@torch.no_grad()
def rate() -> None:
    """The solvers are timed by turns, so that the machine's drift meets them alike."""
    solvers = {f"untrained, {n} layers": rb.RateLayers.unrolled(n) for n in (16, 32)}
    solvers |= {"trained, 16 layers": rb.RateLayers.pretrained(), "joint": rb.JointRate()}
    columns = []
    for scenario, power_dbm in RATES.values():
        channels, seconds, rates = scenario.sample(256, seed=32), dict.fromkeys(solvers, np.inf), {}
        for name, solver in [*solvers.items()] * 3:
            solution, taken = timed(solver, channels, rb.from_dbm(power_dbm))
            rates[name], seconds[name] = solution.objective.mean(), min(seconds[name], taken)
        behind = {name: 100 - 100 * rates[name] / rates["joint"] for name in solvers if name != "joint"}
        columns.append({name: f"{gap:.1f}%, {seconds['joint'] / seconds[name]:.1f}×" for name, gap in behind.items()})
    rows = ([name, *(column[name] for column in columns)] for name in columns[0])
    table(["RateLayers: behind JointRate, and throughput over it", *RATES], rows)


@torch.no_grad()
def models() -> None:
    """The least power's targets are 1 dB under the max-min level, so that they can be met within any limits."""
    rows = []
    for name, (limits, surface, antennas) in list(MODELS.items())[1:]:
        channels = rb.Scenario(user_antennas=antennas).sample(256, seed=32)
        targets = rb.from_db(-1.0) * rb.JointMMF(surface=surface)(channels, POWER, limits=limits).objective[:, None]
        families = (rb.AMBF, rb.JointQoS, targets), (rb.APSA, rb.JointMMF, POWER), (rb.RateLayers, rb.JointRate, POWER)
        cells = []
        for family, joint, value in families:
            best, trained = joint(starts=3, surface=surface), family.pretrained(surface=surface)
            solvers = best, family.unrolled(len(trained.schedule), surface=surface), trained
            cells.append(_gaps(family, *(solver(channels, value, limits=limits) for solver in solvers)))
        rows.append([name, *cells])
    table(["gap: untrained → trained", "AMBF, dB", "APSA, dB", "`RateLayers`, %"], rows)


def _gaps(family: type, best: rb.Solution, *others: rb.Solution) -> str:
    """The mean gaps, on the instances that all have solved."""
    solved = torch.stack([solution.solved for solution in (best, *others)]).all(0)
    ratios = [(solution.objective / best.objective)[solved] for solution in others]
    sign = 1 if family is rb.AMBF else -1
    gaps = [100 * (1 - ratio) if family is rb.RateLayers else sign * rb.to_db(ratio) for ratio in ratios]
    missed = [int((~solution.solved).sum()) for solution in others]
    return " → ".join(f"{gap.mean():.2f}" + f" ({n} missed)" * (n > 0) for gap, n in zip(gaps, missed, strict=True))


if __name__ == "__main__":
    parts(__doc__, ambf, apsa, rate, models)
