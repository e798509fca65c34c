"""How far apart two seeds learn α and ρ, and where the loss is flat. It draws docs/figures/two-seeds.png.

python benchmarks/seeds.py [--runs FOLDER]

The first seed's schedule is the shipped one. The second is trained, unless FOLDER holds its finished run.
"""

import copy
import math
from pathlib import Path
from typing import Any

import numpy as np
from common import interval, merit_db, options, table
from matplotlib.figure import Figure

import risbf_torch as rb
from risbf_torch.schedules.checkpoint import read_shipped
from risbf_torch.training.run import train

PICTURE = Path(__file__).parents[1] / "docs" / "figures" / "two-seeds.png"
LABELS = {
    "phase_step": "α, phases",
    "weight_step": "α, weights",
    "first_pass_step": "α, first pass",
    "last_pass_step": "α, last pass",
    "fade": "fade of α in a round",
    "rho": "ρ",
}
DEPTHS = {rb.AMBF: 512, rb.APSA: 80}


def with_scaled_column(solver: Any, column: int, factor: float) -> Any:
    scaled = copy.deepcopy(solver)
    scaled.schedule.log_gain[:, column] += math.log(factor)
    return scaled


def draw(panel: Any, title: str, start: list[float], *seeds: list[float]) -> None:
    panel.semilogy(start, ":", color="grey", label="plain start")
    for seed, (values, style) in enumerate(zip(seeds, ("-", "--"), strict=True), 1):
        panel.semilogy(values, style, label=f"seed {seed}")
    values = np.array([start, *seeds])
    panel.set(title=title, xlabel="layer", ylim=(values.min() / 3, values.max() * 3))


def main() -> None:
    runs = options(__doc__, ("--runs", {"type": Path, "default": Path("runs")})).runs
    figure, gain_rows, column_rows = Figure(figsize=(10, 4.8), layout="constrained"), [], []
    panels = list(figure.subplots(2, 4).flat)
    sets = [rb.Scenario().with_elements(size).sample(1024, seed=33) for size in (100, 400)]
    for family, depth in DEPTHS.items():
        name = family.__name__
        config = f"{name.lower()}-paper-{depth}"
        second = runs / f"{config}-seed-2"
        train(config, second, ["--seed_everything=2", "--trainer.enable_progress_bar=false"])
        start = family.unrolled(depth, "paper", **read_shipped("paper", name, depth)["config"]["model"]["options"])
        seeds = family.pretrained("paper", layers=depth), family.pretrained(second / "best.json")
        gains = (merit_db(seed, channels) - merit_db(start, channels) for channels in sets for seed in seeds)
        gain_rows.append([f"{name}, {depth} layers", *map(interval, gains)])

        shipped = merit_db(seeds[0], sets[0])
        for index, column in enumerate(start.schedule.names):
            curves = [solver.schedule.columns()[column] for solver in (start, *seeds)]
            draw(panels.pop(0), f"{name}: {LABELS[column]}", *curves)
            apart = np.exp(np.abs(np.log(np.divide(*curves[1:]))))
            scaled = (with_scaled_column(seeds[0], index, factor) for factor in (0.5, 2))
            losses = (interval(shipped - merit_db(solver, sets[0])) for solver in scaled)
            column_rows.append([f"{name}, `{column}`", f"{np.median(apart):.1f}", f"{apart.max():.1f}", *losses])
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(PICTURE, dpi=110)
    table(["dB gained on the plain start", "M = 100: seed 1", "seed 2", "M = 400: seed 1", "seed 2"], gain_rows)
    table(["column", "factor between the seeds: median", "largest", "dB lost if halved", "if doubled"], column_rows)


if __name__ == "__main__":
    main()
