"""A user's own problem beside SLSQP and Adam, and what one budget gains for a band.

The problem is the recipe for users with a radar. All three methods get its functions as torch code.
"""

import functools
import itertools
import time

import common
import numpy as np
import scipy.optimize
import torch
from torch import Tensor

import risbf_torch as rb

SCENE = rb.Scenario(antennas=8, group_sizes=(1, 1, 1, 1), direct_loss_db=10)
BEAM_PARTS = 2 * SCENE.antennas * len(SCENE.group_sizes)
POWER, FLOOR = 1.0, 10.0
BATCH, COMPARED = 256, 32
"""The batched methods are timed on the first number of instances. SLSQP solves only the second, as the gaps need."""

UNIT = (POWER / 1e-13) ** 0.5
"""The peers get links at a noise and a budget of 1, and logarithms of the functions. That is their best form."""


def ours(channels: rb.Channels, starts: int | None = None) -> tuple[Tensor, Tensor]:
    solver = rb.JointCustom(
        lambda design: (design.channel[:, -1:] @ design.precoder).abs().square().sum(-1),
        lambda design: design.sinr[:, :-1] - FLOOR,
        starts=starts,
    )
    found = solver(channels, POWER)
    return found.precoder, found.reflection


def beamformers(position: Tensor) -> tuple[Tensor, Tensor]:
    """The phases, and then beams that are scaled to a power of 1."""
    phases, parts = position.tensor_split([-BEAM_PARTS], -1)
    beams = torch.complex(*(parts / parts.norm(dim=-1, keepdim=True)).chunk(2, -1))
    return beams.unflatten(-1, (SCENE.antennas, -1)), torch.complex(phases.cos(), phases.sin())


def log_values(links: list[Tensor], position: Tensor) -> Tensor:
    """The logs of the objective, and of each SINR over its floor."""
    (direct, bs_ris, ris_user), (beams, reflection) = links, beamformers(position)
    received = (direct + (ris_user * reflection[..., None, :]) @ bs_ris) @ beams
    gain = received.real.square() + received.imag.square()
    signal, total = gain.diagonal(dim1=-2, dim2=-1), gain.sum(-1)
    sinr = signal / (total - signal + 1)
    return torch.cat([total[..., -1:], sinr[..., :-1] / (1.001 * FLOOR)], -1).log()


def scaled(channels: rb.Channels) -> tuple[list[Tensor], Tensor]:
    """The links, and a start at zero forcing."""
    links = [UNIT * channels.direct, channels.bs_ris, UNIT * channels.ris_user]
    phases = 6.283 * torch.rand(len(channels), channels.elements, generator=torch.Generator().manual_seed(0))
    beams = torch.linalg.pinv(rb.effective_channel(channels, torch.exp(1j * phases)))
    beams = (beams / beams.norm(dim=-2, keepdim=True)).flatten(1)
    return links, torch.cat([phases, beams.real, beams.imag], -1)


def slsqp(channels: rb.Channels) -> tuple[Tensor, Tensor]:
    """One instance at a time. The values and their Jacobian come from one pass forward and one back."""
    links, firsts = scaled(channels.to(torch.cdouble))
    ends = []
    for *own, first in zip(*links, firsts, strict=True):
        known: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

        def at(x: np.ndarray, own: list[Tensor] = own, known: dict = known) -> tuple[np.ndarray, np.ndarray]:
            if x.tobytes() not in known:
                copies = torch.tensor(x).repeat(channels.users, 1).requires_grad_()
                values = log_values(own, copies).diagonal()
                known[x.tobytes()] = values.detach().numpy(), torch.autograd.grad(values.sum(), copies)[0].numpy()
            return known[x.tobytes()]

        floors = {"type": "ineq", "fun": lambda x: at(x)[0][1:], "jac": lambda x: at(x)[1][1:]}
        settings = {"method": "SLSQP", "constraints": floors, "options": {"maxiter": 1000, "ftol": 1e-5}}
        ends.append(
            scipy.optimize.minimize(lambda x: (-at(x)[0][0], -at(x)[1][0]), first.numpy(), jac=True, **settings).x
        )
    return beamformers(torch.tensor(np.array(ends)))


def adam(channels: rb.Channels, steps: int, rate: float, weight: float) -> tuple[Tensor, Tensor]:
    """An exact penalty and a falling rate, in single precision. Each instance keeps its best feasible iterate."""
    links, first = scaled(channels)
    parts = [x.clone().requires_grad_() for x in first.tensor_split([-BEAM_PARTS], -1)]
    optimiser = torch.optim.Adam(
        [{"params": parts[:1], "lr": 10 * rate}, {"params": parts[1:], "lr": rate}], fused=True
    )
    falling = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    best, best_value = first, torch.full((len(first),), -torch.inf)
    for _ in range(steps):
        position = torch.cat(parts, -1)
        values = log_values(links, position)
        gains = (values[:, 1:] >= 0).all(-1) & (values[:, 0] > best_value)
        best = torch.where(gains[:, None], position.detach(), best)
        best_value = torch.where(gains, values[:, 0].detach(), best_value)
        optimiser.zero_grad()
        (weight * (-values[:, 1:]).relu().sum() - values[:, 0].sum()).backward()
        optimiser.step()
        falling.step()
    return beamformers(best)


def illumination_db(channels: rb.Channels, precoder: Tensor, reflection: Tensor) -> Tensor:
    """NaN where a floor is missed."""
    channels, precoder = channels.to(torch.cdouble), precoder.to(torch.cdouble)
    lit = (rb.effective_channel(channels, reflection)[:, -1:] @ precoder).abs().square().sum((-2, -1))
    return torch.where((rb.sinr(channels, precoder, reflection)[:, :-1] >= FLOOR).all(-1), rb.to_db(lit), torch.nan)


def tuned(scene: rb.Scenario, steps: int) -> tuple[float, float]:
    """Adam's best rate and penalty weight, on other instances."""
    channels = scene.sample(8, seed=1)
    grid = itertools.product((0.01, 0.03, 0.1), (0.03, 0.1, 0.3))
    return max(grid, key=lambda x: illumination_db(channels, *adam(channels, steps, *x)).nan_to_num(-200).mean())


def radar() -> None:
    for elements in (100, 400):
        _compare(SCENE.with_elements(elements))


def _compare(scene: rb.Scenario) -> None:
    channels = scene.sample(BATCH, seed=0)
    methods = {"`JointCustom`": ours, "`JointCustom`, one start": functools.partial(ours, starts=1), "SLSQP": slsqp}
    for steps in (300, 2000):
        rate, weight = tuned(scene, steps)
        print(f"Adam's rate and penalty weight for {steps} steps: {rate} and {weight}")
        methods[f"Adam, {steps:,} steps"] = functools.partial(adam, steps=steps, rate=rate, weight=weight)
    found, seconds = {}, {}
    for name, method in methods.items():
        some, begun = channels[:COMPARED] if method is slsqp else channels, time.perf_counter()
        design = method(some)
        seconds[name] = (time.perf_counter() - begun) / len(some)
        found[name] = illumination_db(some, *design)[:COMPARED]
    best = torch.stack(list(found.values())).nan_to_num(-torch.inf).amax(0)
    rows = [
        (name, common.interval(best - found[name]), f"{1e3 * taken:.0f}", f"{taken / seconds['SLSQP']:.2f}")
        for name, taken in seconds.items()
    ]
    common.table([f"{scene.elements} elements", "gap, dB", "ms", "of SLSQP's time"], rows)


@torch.no_grad()
def budget() -> None:
    bands = common.subcarriers(rb.Scenario(antennas=1, ris=(4, 4), group_sizes=(1,)), 16, 64)
    even, shared = rb.JointRate(shared_surface=True), rb.JointRate(shared_surface=True, shared_power=True)
    rows = []
    for dbm in (-10, 0, 10, 20):
        calls = [lambda solver=solver, dbm=dbm: solver(bands, rb.from_dbm(dbm)) for solver in (even, shared)]
        plain, filled = (call().objective.mean(-1) for call in calls)
        before, after = common.by_turns(calls, 2)
        rows.append(
            (dbm, f"{plain.mean():.2f}", common.interval(100 * (filled / plain - 1), 1), f"{after / before:.1f}")
        )
    common.table(["budget, dBm", "bit/s/Hz at even powers", "gain, %", "times the time"], rows)


if __name__ == "__main__":
    common.parts(__doc__, radar, budget)
