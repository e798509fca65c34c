"""Quality against depth, trained and untrained, for both step rules and the sum rate, on seeds that training never saw.

python benchmarks/learning.py [--only ambf apsa rate]
"""

import numpy as np
import torch
from common import POWER, TARGET, merit_db, parts, signed, table

import risbf_torch as rb
from risbf_torch.experiments.measure import mean_and_margin, timed
from risbf_torch.schedules.checkpoint import shipped_files
from risbf_torch.solvers.base import Solver

SIZES = {100: 256, 400: 128, 1600: 48}
"""The instances for each surface."""

DEPTHS = {rb.AMBF: (256, 512, 1024, 2048), rb.APSA: (80, 160, 320, 640)}
"""Of the paper's step. The shipped schedule is stretched to each."""

LAYERS = (8, 12, 16, 24, 32, 48)

RATES = {
    "the paper's set-up": (rb.Scenario(), 10),
    "4 users on 4 antennas, 0 dBm": (rb.Scenario(antennas=4, group_sizes=(1,) * 4), 0),
    "the same, 20 dBm": (rb.Scenario(antennas=4, group_sizes=(1,) * 4), 20),
    "3 groups of 3 on 4 antennas, 20 dBm": (rb.Scenario(antennas=4, group_sizes=(3,) * 3), 20),
}
"""Set-ups for the sum rate, and their budgets."""


def families(family: type) -> dict[str, dict[int, Solver]]:
    path = shipped_files(family.__name__)["paper"]
    structure = {
        name: x for name, x in family.pretrained(path)._structure().items() if name not in ("layers", "relative")
    }
    return {
        "paper's step, published α and ρ": {
            n: family.unrolled(n, "paper", knots=2, **structure) for n in DEPTHS[family]
        },
        "paper's step, relative, untrained": {
            n: family.unrolled(n, "paper", knots=2, relative=True, **structure) for n in DEPTHS[family]
        },
        "paper's step, trained": {n: family.pretrained(path, layers=n) for n in DEPTHS[family]},
        "accelerated, untrained": {n: family.unrolled(n) for n in LAYERS},
        "accelerated, trained": {n: family.pretrained(layers=n) for n in (12, 24)},
    }


def depth_for(gaps: dict[int, float], wanted: float) -> str:
    """The depth at which the gap first falls to `wanted`, linear in the logarithm of the depth."""
    depths, values = list(gaps), np.minimum.accumulate(list(gaps.values()))
    if not values[-1] <= wanted <= values[0]:
        return f"over {depths[-1]:,}" if wanted < values[-1] else f"under {depths[0]:,}"
    return f"{np.exp(np.interp(-wanted, -values, np.log(depths))):,.0f}"


def depths(family: type, joint: type) -> None:
    solvers, columns, margins = families(family), {}, []
    for size, count in SIZES.items():
        channels = rb.Scenario().with_elements(size).sample(count, seed=32)
        best, paper = merit_db(joint(starts=3), channels), timed(family.paper(), channels, TARGET, POWER)[0]

        def behind(found: torch.Tensor, best: torch.Tensor = best) -> float:
            gap, margin = mean_and_margin(best - found)
            margins.append(margin / gap)
            return gap

        gaps = {name: {n: behind(merit_db(x, channels)) for n, x in stack.items()} for name, stack in solvers.items()}
        column = {
            f"{name}: {', '.join(map(str, x))}": ", ".join(f"{gap:.2f}" for gap in x.values())
            for name, x in gaps.items()
        }
        converged = behind(signed(paper, family))
        column["paper mode, converged"] = f"{converged:.2f}"
        column["*its mean steps*"] = f"{paper.iterations.float().mean():,.0f}"
        column["*trained paper's steps that equal it*"] = depth_for(gaps["paper's step, trained"], converged)
        equal = (depth_for(gaps["accelerated, untrained"], gap) for gap in gaps["accelerated, trained"].values())
        columns[size] = column | {"*untrained layers that equal 12 and 24 trained*": ", ".join(equal)}
    header = [f"{family.__name__}, dB behind at each depth", *(f"M = {size:,}" for size in columns)]
    table(header, ([name, *(column[name] for column in columns.values())] for name in columns[100]))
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
            solution, taken = timed(solver, channels, 1.0, rb.from_dbm(power_dbm))
            rates[name], seconds[name] = solution.objective.mean(), min(seconds[name], taken)
        behind = {name: 100 - 100 * rates[name] / rates["joint"] for name in solvers if name != "joint"}
        columns.append({name: f"{gap:.1f}%, {seconds['joint'] / seconds[name]:.1f}×" for name, gap in behind.items()})
    rows = ([name, *(column[name] for column in columns)] for name in columns[0])
    table(["RateLayers: behind JointRate, and throughput over it", *RATES], rows)


if __name__ == "__main__":
    parts(__doc__, ambf, apsa, rate)
