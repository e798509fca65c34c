"""Other surfaces, users with several antennas, wide bands and designs for an outage.

python benchmarks/models.py [--only surfaces single antennas streams bands outages]
"""

import dataclasses
import time
from unittest import mock

import torch
from common import POWER, TARGET, fastest, interval, parts, peak_memory, signed, subcarriers, table

import risbf_torch as rb
from risbf_torch import baselines
from risbf_torch.call import route

SHADOWED = rb.Scenario(direct_loss_db=10)


def surfaces() -> None:
    channels = SHADOWED.sample(64, seed=51)
    cases = {
        "Practical()": (rb.surfaces.Practical(), channels),
        "States([0.9, -0.9])": (rb.surfaces.States([0.9, -0.9]), channels),
        "STAR, every other user behind": (rb.surfaces.STAR([False, True] * 3), channels),
        "Connected(4)": (rb.surfaces.Connected(4), channels),
        "Active(1e-13)": (rb.surfaces.Active(1e-13), channels),
        "ideal, two antennas a user": (None, dataclasses.replace(SHADOWED, user_antennas=2).sample(64, seed=51)),
    }
    _, ideal_seconds = fastest(rb.JointMMF(), channels)
    _, peer_seconds = fastest(baselines.NonlinearMMF(), channels[:6], 1)
    rows = []
    for name, (surface, given) in cases.items():
        solver = rb.JointMMF(surface=surface)
        solution, seconds = fastest(solver, given, 2)
        found = signed(solution, solver)
        best = signed(fastest(rb.JointMMF(3, surface=surface), given, 1)[0], solver)
        gain = ""
        if surface is not None:
            gain = interval(found - signed(fastest(baselines.IdealDesignMMF(surface=surface), given, 1)[0], solver))
        ratios = f"{seconds / ideal_seconds:.1f}×", f"{seconds / peer_seconds:.2f}×"
        rows.append([name, gain, interval(best - found), f"{seconds * 1e3:.1f}", *ratios])
    header = "dB over the ideal design", "dB behind three starts", "ms", "of the ideal solve", "of SLSQP's ideal solve"
    table(["", *header], rows)


def single() -> None:
    """One instance at a time."""
    channels, rows = SHADOWED.sample(16, seed=51), []
    for surface in (rb.surfaces.Practical(), rb.surfaces.Connected(4), rb.surfaces.Active(1e-13)):
        seconds = [fastest(rb.JointMMF(surface=surface), channels[[index]])[1] for index in range(len(channels))]
        rows.append([type(surface).__name__, f"{torch.tensor(seconds).median() * 1e3:.0f}"])
    table(["", "median ms at batch 1"], rows)


def antennas() -> None:
    solver, sizes = rb.JointMMF(surface=rb.surfaces.Active(1e-13)), (160, 320, 640, 1280)
    seconds = [fastest(solver, dataclasses.replace(SHADOWED, antennas=n).sample(8, seed=51), 2)[1] for n in sizes]
    table(["antennas", *sizes], [["Active: seconds an instance", *(f"{x:.2f}" for x in seconds)]])


def streams() -> None:
    """Unicast with no surface, beside the method that is made for just that."""
    rows = []
    for users, each, size in ((4, 2, 16), (8, 2, 32), (12, 4, 64)):
        direct = torch.randn(4, users, each, size, dtype=torch.cfloat, generator=torch.Generator().manual_seed(53))
        channels = rb.Channels.from_mimo(direct=direct, groups=range(users), noise_power=POWER / 10, streams=each)
        found, seconds = fastest(rb.JointRate(), channels, 2)
        start = time.perf_counter()
        rates = torch.tensor([wmmse_rate(rows.to(torch.cdouble), 10.0) for rows in direct])
        peer_seconds = (time.perf_counter() - start) / len(direct)
        lead = 100 * (found.objective.mean() / TARGET / rates.mean() - 1)  # `fastest` gives each group that weight
        times = (f"{x * 1e3:,.1f}" for x in (seconds, peer_seconds))
        rows.append([f"{users} × {each}", size, *times, f"{lead:+.1f}%"])
    table(["users × streams", "antennas", "JointRate: ms", "WMMSE", "JointRate's lead in the rate"], rows)


def wmmse_rate(channel: torch.Tensor, power: float) -> float:
    """The sum rate of WMMSE (Shi, Razaviyayn, Luo and He, 2011) from zero forcing, at a noise of 1.

    The noise is scaled with the precoder's power, which spares each step its search for a multiplier.
    """
    users, each, size = channel.shape
    rows, eye = channel.flatten(0, 1), torch.eye(each)
    precoder = torch.linalg.solve(rows @ rows.mH + users * each / power * torch.eye(users * each), rows).mH
    rate, last = 0.0, -1.0
    while rate - last > 1e-5 * rate:
        precoder = precoder * power**0.5 / precoder.norm()
        received = channel @ precoder
        own = received.unflatten(-1, (users, each))[range(users), :, range(users)]
        combiners = torch.linalg.solve(received @ received.mH + eye, own)
        weights = torch.linalg.inv(eye - combiners.mH @ own)
        rate, last = weights.det().real.log2().sum().item(), rate
        seen = combiners.mH @ channel
        noise = (combiners @ weights * combiners.conj()).real.sum() / power
        wanted = (weights @ seen).flatten(0, 1).mH
        precoder = torch.linalg.solve(wanted @ seen.flatten(0, 1) + noise * torch.eye(size), wanted)
    return rate


def bands() -> None:
    """On all threads. The band inside the step is left out where it would take many minutes."""
    torch.set_num_threads(torch.get_num_interop_threads())
    solver, rows = rb.JointMMF(shared_surface=True), []
    for threshold in (0, torch.inf):  # the first use of each way loads its code
        with mock.patch.object(route, "WIDE_BAND", threshold):
            fastest(solver, subcarriers(SHADOWED, 1, 4), 1)
    for size, elements in ((16, 64), (64, 144), (64, 400), (64, 4096), (500, 400), (500, 4096)):
        channels, cells, scores = subcarriers(SHADOWED.with_elements(elements), 1, size), [], []
        for threshold in (0, torch.inf) if size * elements**2 < 2e7 else (0,):
            with mock.patch.object(route, "WIDE_BAND", threshold), peak_memory() as used:
                found, seconds = fastest(solver, channels, 1)
            cells += [f"{seconds:.2f}", f"{used[0]:.0f}"]
            scores.append(rb.to_db(found.objective).mean().item())
        cells += [f"{scores[1] - scores[0]:+.2f}"] if len(scores) > 1 else [""] * 3
        rows.append([size, f"{elements:,}", *cells])
    table(
        ["subcarriers", "elements", "outer loop: seconds", "peak MB", "in the step: seconds", "peak MB", "dB ahead"],
        rows,
    )
    torch.set_num_threads(1)


def outages() -> None:
    estimate = rb.Scenario(error_db=-15).sample(64, seed=52)
    exact = estimate.replace(error_variance=None)
    naive, plain_seconds = fastest(rb.JointQoS(), exact)
    rows = []
    for outage in (None, 0.05, 1e-3, 1e-5):
        found, seconds = fastest(rb.JointQoS(outage=outage), estimate)
        saved = "" if outage is None else interval(rb.to_db(common_margin(estimate, naive, outage) / found.power))
        rows.append([outage, interval(rb.to_db(found.power / naive.power)), saved, f"{seconds / plain_seconds:.1f}×"])
    table(["outage", "dB over the naive design", "dB under the best common offset", "time"], rows)


def common_margin(estimate: rb.Channels, start: rb.Solution, outage: float) -> torch.Tensor:
    """The power at the least common raise of the targets that meets the outage, by bisection."""
    exact = estimate.replace(error_variance=None)
    low, high, power = torch.zeros(len(exact)), torch.full((len(exact),), 12.0), torch.full((len(exact),), torch.nan)
    for _ in range(10):
        middle = (low + high) / 2
        found = rb.JointQoS()(exact, TARGET * rb.from_db(middle)[:, None], start=start)
        meets = rb.outage(estimate, found.precoder, found.reflection, TARGET).amax(-1) <= outage
        low, high = torch.where(meets, low, middle), torch.where(meets, middle, high)
        power = torch.where(meets, found.power, power)
    return power


if __name__ == "__main__":
    parts(__doc__, surfaces, single, antennas, streams, bands, outages)
