"""The solvers over the number of users, beside the methods of `peers.py` that are made for many.

python benchmarks/users.py [--figure docs/figures/users.png]
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import peers
import torch
from common import options, table
from torch import Tensor

import risbf_torch as rb
from risbf_torch.charts import plots

Design = Callable[[rb.Channels, float], tuple[Tensor, Tensor]]

COUNT = 16


def design_by(solver: Callable[..., rb.Solution]) -> Design:
    def design(channels: rb.Channels, power: float) -> tuple[Tensor, Tensor]:
        solution = solver(channels, power)
        return solution.precoder, solution.reflection

    return design


class Contest(NamedTuple):
    title: str
    users: tuple[int, ...]
    scenario: Callable[[int], rb.Scenario]
    power: float
    methods: dict[str, Design]  # the peer comes last
    is_rate: bool = False


def unicast(users: int) -> rb.Scenario:
    return rb.Scenario(antennas=64, ris=(16, 16), group_sizes=(1,) * users)


def one_group(users: int) -> rb.Scenario:
    return rb.Scenario(antennas=16, group_sizes=(users,))


def contests() -> list[Contest]:
    fair = {"joint solver": design_by(rb.JointMMF()), "learned layers": design_by(rb.APSA.pretrained())}
    rate = {"joint solver": design_by(rb.JointRate()), "learned layers": design_by(rb.RateLayers.pretrained())}
    few = 2, 4, 8, 16, 32, 48
    return [
        Contest("Unicast max-min", few, unicast, 1.0, fair | {"peer": peers.dual_max_min}),
        Contest("Unicast sum rate", few, unicast, 0.01, rate | {"peer": peers.dual_rate}, is_rate=True),
        Contest("One group, max-min", (6, 12, 25, 50, 100, 400), one_group, 0.01, fair | {"peer": peers.first_order}),
    ]


@torch.no_grad()
def measured(design: Design, channels: rb.Channels, contest: Contest) -> tuple[float, float]:
    """The mean sum rate, or smallest SINR in dB; and the least ms an instance of three runs."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        beamformers = design(channels, contest.power)
        times.append(time.perf_counter() - start)
    sinr = rb.sinr(channels, *beamformers)
    value = (1 + sinr).log2().sum(-1) if contest.is_rate else rb.to_db(sinr.amin(-1))
    return value.mean().item(), 1e3 * min(times) / len(channels)


def results(contest: Contest) -> dict[str, tuple[list[float], list[float]]]:
    """Each method's lead over the peer, in dB or per cent, and its ms; for each number of users."""
    found: dict[str, tuple[list[float], list[float]]] = {name: ([], []) for name in contest.methods}
    for users in contest.users:
        channels = contest.scenario(users).sample(COUNT, seed=61)
        runs = {name: measured(design, channels, contest) for name, design in contest.methods.items()}
        peer = runs["peer"][0]
        for name, (value, ms) in runs.items():
            found[name][0].append(100 * (value / peer - 1) if contest.is_rate else value - peer)
            found[name][1].append(ms)
    return found


def main() -> None:
    path = options(__doc__, ("--figure", {"default": "users.png"})).figure
    figure = plots.new_figure(9.0, 4.8)
    for contest, (by_time, by_lead) in zip(contests(), figure.subplots(2, 3, sharex="col").T, strict=True):
        found, unit = results(contest), "%" if contest.is_rate else "dB"
        rows = [
            [name, *(f"{a:+.2f}, {b / c:.2f}×" for a, b, c in zip(*found[name], found["peer"][1], strict=True))]
            for name in list(found)[:-1]
        ]
        table(
            [f"{contest.title}: lead in {unit}, time", *contest.users],
            [*rows, ["the peer's ms", *(f"{ms:.1f}" for ms in found["peer"][1])]],
        )
        for (name, (leads, times)), marker in zip(found.items(), "os^", strict=True):
            by_time.loglog(contest.users, times, marker=marker, label=name)
            by_lead.plot(contest.users, leads, marker=marker)
        by_time.set(title=contest.title, ylabel="Time an instance (ms)")
        by_lead.set(xlabel="Users", ylabel=f"Lead over the peer ({unit})")
        by_lead.set_xticks(contest.users, map(str, contest.users))
        by_lead.set_xticks([], minor=True)
        for axes in by_time, by_lead:
            axes.grid(alpha=0.3)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    plots.save_figure(figure, path)


if __name__ == "__main__":
    main()
