"""What the joint solvers gain on each problem, and their warm starts and discrete phases.

python benchmarks/problems.py [--only plain band statistics warm grids stuck]
"""

import dataclasses

from common import POWER, TARGET, interval, merit_db, parts, signed, subcarriers, table

import risbf_torch as rb
from risbf_torch import baselines
from risbf_torch.solvers.base import solve_either

CHANNELS = rb.Scenario().sample(64, seed=41)
SHADOWED = rb.Scenario(antennas=8, direct_loss_db=20)


def plain() -> None:
    random = baselines.RandomRISQoS()(CHANNELS, TARGET).reflection
    rows = []
    for solver, target in ((rb.JointQoS(), TARGET), (rb.JointMMF(), 1.0), (rb.JointRate(), 1.0)):
        found, fixed = (
            signed(solve_either(solver, CHANNELS, target, POWER, reflection=x), solver) for x in (None, random)
        )
        rows.append([type(solver).__name__, interval(found), interval(found - fixed)])
    table(["", "objective, more is better", "over random phases"], rows)


def band() -> None:
    channels = subcarriers(SHADOWED, 32, 64)
    centre = rb.JointMMF()(channels[:, [32]], 0.1).reflection
    found = rb.JointMMF(shared_surface=True)(channels, 0.1), rb.JointMMF()(channels, 0.1, reflection=centre)
    print(
        "Shared surface over the centre subcarrier's phases, dB:",
        interval(rb.to_db(found[0].objective / found[1].objective).mean(1)),
        "\n",
    )


def statistics() -> None:
    for sizes in ((6,), (3, 3)):
        on_fresh_draws(dataclasses.replace(SHADOWED, group_sizes=sizes))


def on_fresh_draws(scenario: rb.Scenario) -> None:
    draws = scenario.sample(32, seed=44, fadings=128)
    seen, fresh = draws[:, :64], draws[:, 64:]
    surfaces = {
        "random phases": baselines.RandomRISMMF()(seen[:, :1], 0.1).reflection,
        "designed for one draw": rb.JointMMF()(seen[:, :1], 0.1).reflection,
        "designed for 64 draws": rb.JointMMF(shared_surface=True)(seen, 0.1).reflection[:, :1],
        "designed anew for each fresh draw": None,
    }
    found = {name: rb.to_db(rb.JointMMF()(fresh, 0.1, reflection=x).objective).mean(1) for name, x in surfaces.items()}
    table(
        [f"dB on fresh draws, groups of {scenario.group_sizes}", "smallest SINR", "over random phases"],
        ([name, interval(x), interval(x - found["random phases"])] for name, x in found.items()),
    )


def warm() -> None:
    noise, rows = rb.Scenario().sample(64, seed=42), []
    for solver in (rb.JointQoS(), rb.JointMMF()):
        last = solve_either(solver, CHANNELS, TARGET, POWER)
        for change in (0.01, 0.1):
            moved = CHANNELS.replace(direct=(1 - change**2) ** 0.5 * CHANNELS.direct + change * noise.direct)
            cold, again = (solve_either(solver, moved, TARGET, POWER, start=start) for start in (None, last))
            steps = (f"{x.iterations.float().mean():.0f}" for x in (cold, again))
            rows.append(
                [
                    type(solver).__name__,
                    f"{change:.0%}",
                    *steps,
                    interval(signed(again, solver) - signed(cold, solver), 3),
                ]
            )
    table(["", "change in the direct path", "cold steps", "warm steps", "warm minus cold, dB"], rows)


def grids() -> None:
    rows = []
    for family in (rb.JointQoS, rb.JointMMF):
        free = solve_either(family(), CHANNELS, TARGET, POWER)
        for bits in (1, 2, 3):
            solver = family(phase_bits=bits)
            rounded = signed(
                solve_either(solver, CHANNELS, TARGET, POWER, start=free, reflection=free.reflection), solver
            )
            searched = merit_db(solver, CHANNELS)
            rows.append(
                [family.__name__, bits, interval(signed(free, solver) - searched), interval(searched - rounded)]
            )
    table(["", "bits", "loss against free phases, dB", "gain on rounding, dB"], rows)


def stuck() -> None:
    """Paper mode with four users on four antennas at 20 dB."""
    channels = rb.Scenario(antennas=4, group_sizes=(1,) * 4).sample(128, seed=45)
    best, first, rows = rb.JointQoS(3)(channels, 100.0).power, baselines.RandomRISQoS()(channels, 100.0).reflection, []
    solvers = {
        "AMBF.paper()": rb.AMBF.paper(),
        "AMBF.paper(phase_step=0.03)": rb.AMBF.paper(phase_step=0.03),
        'AMBF.pretrained("paper")': rb.AMBF.pretrained("paper"),
        "AMBF.pretrained()": rb.AMBF.pretrained(),
    }
    for name, solver in solvers.items():
        found = solver(channels, 100.0)
        gap, unmoved = rb.to_db(found.power / best), (found.reflection - first).abs().amax(-1) < 1e-3
        rows.append([name, interval(gap), f"{gap.max():.1f}", f"{unmoved.float().mean():.0%}"])
    table(["", "mean dB behind", "worst", "return their starting phases"], rows)


if __name__ == "__main__":
    parts(__doc__, plain, band, statistics, warm, grids, stuck)
