"""What it costs to take the layers one at a time, and what tuning a schedule gains.

python benchmarks/open_layers.py [--only stepping tuning]
"""

import time
from collections.abc import Callable

import numpy as np
import torch
from common import POWER, TARGET, interval, merit_db, parts, table

import risbf_torch as rb
from risbf_torch import training

SET_UPS = {
    "the paper's": rb.Scenario(),
    "16 antennas, groups of 4, 2 and 1": rb.Scenario(antennas=16, ris=(8, 8), group_sizes=(4, 2, 1)),
    "4 antennas, one group of 8": rb.Scenario(antennas=4, ris=(8, 8), group_sizes=(8,)),
    "8 antennas, the direct path 25 dB down": rb.Scenario(antennas=8, direct_loss_db=25, group_sizes=(2, 2)),
}


@torch.no_grad()
def stepping() -> None:
    channels, layers = rb.Scenario().sample(256, seed=51), rb.APSA.pretrained()
    steps = torch.full((256, 24), 0.5)

    def loop(read: Callable[[rb.LayerState], object]) -> None:
        state = layers.init(channels, POWER)
        while state.layer < 24:
            read(state)
            state = layers.advance(state, phase_step=steps[:, state.layer])
        layers.finish(state)

    ways = {
        "a call": lambda: layers(channels, POWER),
        "a call with a step for each instance and layer": lambda: layers(
            channels, POWER, schedule={"phase_step": steps}
        ),
        "24 times `advance`": lambda: loop(lambda state: None),
        "the same, reading `sinr`": lambda: loop(lambda state: state.sinr),
        "the same, reading `objective`, `precoder` or `reflection`": lambda: loop(lambda state: state.objective),
    }
    seconds = np.min([[_seconds(way) for way in ways.values()] for _ in range(20)], 0)
    table(["", "time over a call's"], [[name, f"{x / seconds[0]:.2f}×"] for name, x in zip(ways, seconds, strict=True)])


def tuning() -> None:
    rows = []
    for name, scenario in SET_UPS.items():
        own, unseen = scenario.sample(256, seed=52), scenario.sample(1024, seed=53)
        best, shipped = merit_db(rb.JointMMF(2), unseen), rb.APSA.pretrained(layers=12)
        begun = time.perf_counter()
        tuned = training.tune(shipped, own, POWER, TARGET)
        taken = time.perf_counter() - begun
        gaps = [interval(best - merit_db(layers, unseen)) for layers in (shipped, tuned, rb.APSA.pretrained())]
        rows.append([name, *gaps, f"{taken:.0f}"])
    table(["dB behind, by set-up", "12 shipped layers", "tuned", "24 shipped layers", "seconds to tune"], rows)


def _seconds(work: Callable[[], object]) -> float:
    begun = time.perf_counter()
    work()
    return time.perf_counter() - begun


if __name__ == "__main__":
    parts(__doc__, stepping, tuning)
