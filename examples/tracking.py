"""How many layers does a slot need? Draws the gap to the joint solver for cold, warm and trained layers.

Cold layers solve each slot from scratch. Warm ones start from the slot before. Trained ones are tuned to that use.

python examples/tracking.py [STEPS]
"""

import sys

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

import risbf_torch as rb

SCENARIO = rb.Scenario(antennas=8, ris=(8, 8), group_sizes=(2, 2), direct_loss_db=20)
POWER, CORRELATION = rb.from_dbm(20.0), 0.9
SETTLED = 10
"""The first slots, in which a tracker still comes from its cold start, are not counted."""


def main(steps: int = 350, depths: tuple[int, ...] = (1, 2, 3, 4, 6, 12), runs: int = 128) -> None:
    to_train = SCENARIO.sample(runs, seed=61, slots=12, correlation=CORRELATION)
    to_test = SCENARIO.sample(runs, seed=62, slots=40, correlation=CORRELATION)
    best = rb.JointMMF()(to_test, POWER).objective

    @torch.no_grad()
    def gap_db(module: torch.nn.Module) -> float:
        return rb.to_db(best / module(to_test, POWER).objective)[:, SETTLED:].mean().item()

    gaps: dict[str, list[float]] = {}
    for depth in depths:
        cold = rb.APSA.unrolled(depth)
        warm = rb.Tracker(cold)
        trained = rb.training.tune(warm, to_train, POWER, steps=steps)
        for name, module in {"cold": cold, "warm": warm, "warm and trained": trained}.items():
            gaps.setdefault(name, []).append(gap_db(module))
        print(f"{depth} layers a slot:", ", ".join(f"{name} {values[-1]:.2f} dB" for name, values in gaps.items()))
    shipped = rb.APSA.pretrained(layers=12)
    print(f"The 12 shipped layers: cold {gap_db(shipped):.2f} dB, warm {gap_db(rb.Tracker(shipped)):.2f} dB")

    figure = Figure((5.5, 3.6), dpi=130, layout="constrained")
    axes = figure.subplots()
    for name, values in gaps.items():
        axes.loglog(depths, values, "o-", label=name)
    axes.set(xlabel="Layers a slot", ylabel="Behind the joint solver (dB)")
    axes.set_xticks(depths, map(str, depths))
    axes.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}")
    axes.minorticks_off()
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig("tracking.png")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
