"""What limits, other models and utilities cost in time, and what they gain over simpler designs.

python benchmarks/limits.py
"""

import functools

import torch
from common import MODELS, POWER, by_turns, interval, options, table

import risbf_torch as rb
from risbf_torch.utilities import alpha_fairness, energy_efficiency

COUNT = 64


def models(channels: rb.Channels) -> None:
    of_antennas = {1: channels, 2: rb.Scenario(user_antennas=2).sample(COUNT, seed=61)}
    columns = []
    for make in (rb.APSA.pretrained, rb.JointMMF, rb.RateLayers.pretrained, rb.JointRate):
        calls = [
            functools.partial(make(surface=surface), of_antennas[antennas], POWER, limits=limit)
            for limit, surface, antennas in MODELS.values()
        ]
        plain, *others = by_turns(calls)
        columns.append([f"{seconds / plain:.1f}×" for seconds in others])
    header = "time over the paper's model", "`APSA.pretrained`", "`JointMMF`", "`RateLayers.pretrained`", "`JointRate`"
    table(header, zip(list(MODELS)[1:], *columns, strict=True))


def limits(channels: rb.Channels) -> None:
    sites = [antenna // 8 for antenna in range(32)]
    kinds = {
        "each antenna": (rb.Limits(antenna=POWER / 32), 32),
        "each of 4 sites": (rb.Limits(site=POWER / 4, sites=sites), 4),
    }
    free = rb.JointMMF()(channels, POWER)
    rows = []
    for name, (limit, parts) in kinds.items():
        found = rb.JointMMF()(channels, POWER, limits=limit)
        fullest = free.precoder.abs().square().reshape(COUNT, parts, -1).sum(-1).amax(-1) / (POWER / parts)
        scaled = rb.sinr(channels, free.precoder / fullest.sqrt()[:, None, None], free.reflection).amin(-1)
        losses = (interval(rb.to_db(free.objective / level)) for level in (found.objective, scaled))
        rows.append([name, *losses])
    table(["an even share of the budget for", "dB lost", "dB lost by scaling"], rows)


def utilities(channels: rb.Channels) -> None:
    for_rate = functools.partial(rb.JointRate(), channels, 1.0)
    rate = for_rate()
    least = rate.sinr.unflatten(-1, (2, 3)).amin(-1)
    rows = []
    for utility in (energy_efficiency, alpha_fairness):
        solve = functools.partial(rb.JointUtility(utility), channels, 1.0)
        found, (plain, taken) = solve(), by_turns([for_rate, solve], 3)
        rows.append(
            [utility.__name__, interval(found.objective), interval(utility(least, rate.power)), f"{taken / plain:.0f}×"]
        )
    table(["at a budget of 1 W", "its value", "its value under JointRate's design", "time over JointRate"], rows)


if __name__ == "__main__":
    options(__doc__)
    with torch.no_grad():
        for part in (models, limits, utilities):
            part(rb.Scenario().sample(COUNT, seed=61))
