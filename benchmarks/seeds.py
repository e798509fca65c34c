"""Whether the paper's step learns the same α and ρ from two seeds. It draws docs/figures/two-seeds.png.

python benchmarks/seeds.py [--runs FOLDER]

The first seed's schedule is the shipped one. The second is trained, unless FOLDER holds its finished run.
"""

from pathlib import Path

import numpy as np
from common import merit_db, options, table
from matplotlib.figure import Figure

import risbf_torch as rb
from risbf_torch.training.run import train

PICTURE = Path(__file__).parents[1] / "docs" / "figures" / "two-seeds.png"
LABELS = {"phase_step": "α, phases", "weight_step": "α, weights", "fade": "fade of α in a round", "rho": "ρ"}


def main() -> None:
    runs = options(__doc__, ("--runs", {"type": Path, "default": Path("runs")})).runs
    figure, rows = Figure(figsize=(9, 4.8), layout="constrained"), []
    for family, panels in zip((rb.AMBF, rb.APSA), figure.subplots(2, 3), strict=True):
        config = f"{family.__name__.lower()}-paper"
        second = runs / f"{config}-seed-2"
        train(config, second, ["--seed_everything=2", "--trainer.enable_progress_bar=false"])
        solvers = family.pretrained("paper"), family.pretrained(second / "best.json")
        schedules = [solver.schedule.columns() for solver in solvers]
        for panel, name in zip(panels, schedules[0], strict=True):
            for seed, (schedule, style) in enumerate(zip(schedules, ("-", "--"), strict=True), 1):
                panel.semilogy(schedule[name], style, label=f"seed {seed}")
            values = np.array([schedule[name] for schedule in schedules])
            panel.set(
                title=f"{family.__name__}: {LABELS[name]}", xlabel="step", ylim=(values.min() / 3, values.max() * 3)
            )
        factor = (solvers[0].schedule() / solvers[1].schedule()).log().abs().max().exp()
        sets = [rb.Scenario().with_elements(size).sample(512, seed=33) for size in (100, 400)]
        apart = [(merit_db(solvers[0], channels) - merit_db(solvers[1], channels)).mean().abs() for channels in sets]
        rows.append([family.__name__, f"{factor:.2f}", *(f"{x:.3f}" for x in apart)])
    figure.axes[0].legend()
    figure.savefig(PICTURE, dpi=110)
    table(["two seeds", "largest factor between their values", "dB apart, M = 100", "M = 400"], rows)


if __name__ == "__main__":
    main()
