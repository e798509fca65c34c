"""What limits and utilities cost in time, and what they gain over simpler designs, in the paper's set-up.

python benchmarks/limits.py
"""

import functools
import time
from collections.abc import Callable

import torch
from common import POWER, interval, options, table

import risbf_torch as rb
from risbf_torch.utilities import alpha_fairness, energy_efficiency

COUNT = 64


def fastest(solve: Callable[[], rb.Solution]) -> tuple[rb.Solution, float]:
    """A solution, and the least of three times in ms an instance."""
    seconds = []
    for _ in range(3):
        begun = time.perf_counter()
        solution = solve()
        seconds.append(time.perf_counter() - begun)
    return solution, 1e3 * min(seconds) / COUNT


def limits(channels: rb.Channels) -> None:
    sites = [antenna // 8 for antenna in range(32)]
    kinds = {
        "each antenna": (rb.Limits(antenna=POWER / 32), 32),
        "each of 4 sites": (rb.Limits(site=POWER / 4, sites=sites), 4),
    }
    free, plain = fastest(lambda: rb.JointMMF()(channels, POWER))
    rows = []
    for name, (limit, parts) in kinds.items():
        found, taken = fastest(functools.partial(rb.JointMMF(), channels, POWER, limits=limit))
        fullest = free.precoder.abs().square().reshape(COUNT, parts, -1).sum(-1).amax(-1) / (POWER / parts)
        scaled = rb.sinr(channels, free.precoder / fullest.sqrt()[:, None, None], free.reflection).amin(-1)
        losses = (interval(rb.to_db(free.objective / level)) for level in (found.objective, scaled))
        rows.append([name, *losses, f"{taken / plain:.0f}×"])
    table(["an even share of the budget for", "dB lost", "dB lost by scaling", "time over no limits"], rows)


def utilities(channels: rb.Channels) -> None:
    rate, plain = fastest(lambda: rb.JointRate()(channels, 1.0))
    least = rate.sinr.unflatten(-1, (2, 3)).amin(-1)
    rows = []
    for utility in (energy_efficiency, alpha_fairness):
        found, taken = fastest(functools.partial(rb.JointUtility(utility), channels, 1.0))
        rows.append(
            [utility.__name__, interval(found.objective), interval(utility(least, rate.power)), f"{taken / plain:.0f}×"]
        )
    table(["at a budget of 1 W", "its value", "its value under JointRate's design", "time over JointRate"], rows)


if __name__ == "__main__":
    options(__doc__)
    with torch.no_grad():
        for part in (limits, utilities):
            part(rb.Scenario().sample(COUNT, seed=61))
