"""What learning gains at equal depth, on seeds and sizes that training never saw.

python benchmarks/learning.py
"""

import itertools

import torch
from common import interval, merit_db, options, table

import risbf_torch as rb

SETUPS = {
    "M = 100": (rb.Scenario(), 768),
    "M = 400": (rb.Scenario(ris=(20, 20)), 256),
    "M = 900, N = 64": (rb.Scenario(ris=(30, 30), antennas=64), 128),
}
TRAINED_SIZES = (64, 100, 144, 196)
GRIDS = {
    rb.AMBF: {"phase_step": [1.25, 2.5, 5, 10, 20, 40, 80, 160], "rho": [0.01, 0.3, 1, 3, 10]},
    rb.APSA: {
        "phase_step": [1.5, 4, 10, 25, 60, 150],
        "weight_step": [0.5, 1.5, 4, 10, 25],
        "rho": [0.001, 0.3, 1, 3],
    },
}


def main() -> None:
    options(__doc__)
    tuning = [rb.Scenario().with_elements(size).sample(32, seed=31) for size in TRAINED_SIZES]
    columns: dict[str, dict[str, str]] = {}
    for family, grid in GRIDS.items():
        candidates = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]

        def tuned(constants: dict[str, float], family: type = family) -> float:
            solver = family.unrolled(step="paper", **constants)
            return torch.cat([merit_db(solver, channels) for channels in tuning]).mean().item()

        constants = max(candidates, key=tuned)
        print(f"{family.__name__}: the best of {len(candidates)} constants is {constants}\n")
        solvers = {
            "paper's step, paper's constants": family.unrolled(step="paper"),
            "paper's step, best constants on a grid": family.unrolled(step="paper", **constants),
            "paper's step, learned α and ρ": family.pretrained("paper"),
            "accelerated step, untrained": family.unrolled(),
            "accelerated step, trained": family.pretrained(),
            "paper mode, run to convergence": family.paper(),
        }
        for label, (scenario, count) in SETUPS.items():
            channels = scenario.sample(count, seed=32)
            best = merit_db((rb.JointQoS if family.qos else rb.JointMMF)(starts=3), channels)
            gaps = {name: best - merit_db(solver, channels) for name, solver in solvers.items()}
            _, on_grid, learned, untrained, trained, _ = gaps.values()
            gaps |= {
                "*learned α and ρ gain on the grid*": on_grid - learned,
                "*trained gains on untrained*": untrained - trained,
            }
            columns[f"{family.__name__}, {label}"] = {name: interval(gap) for name, gap in gaps.items()}
    table(["dB", *columns], ([name, *(column[name] for column in columns.values())] for name in gaps))


if __name__ == "__main__":
    main()
