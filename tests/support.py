"""Small instances, short solvers, and independent arithmetic in NumPy."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch
from scipy.linalg import block_diag
from torch.utils._python_dispatch import TorchDispatchMode

import risbf_torch as rb
from risbf_torch.call.solve import faults_unreported
from risbf_torch.engine.loops import normalise
from risbf_torch.jobs.arguments import make_job
from risbf_torch.solvers.base import solve_either

TESTS = Path(__file__).parent
ROOT = TESTS.parent

SOLVERS = {
    "ambf-paper": lambda **k: rb.AMBF.paper(max_steps=40, patience=10, max_rounds=3, **k),
    "apsa-paper": lambda **k: rb.APSA.paper(max_steps=40, patience=10, weight_steps=20, **k),
    "ambf-paper-layers": lambda **k: rb.AMBF.unrolled(6, "paper", layers_per_round=4, **k),
    "apsa-paper-layers": lambda **k: rb.APSA.unrolled(6, "paper", weight_steps=4, **k),
    "ambf-relative-layers": lambda **k: rb.AMBF.unrolled(7, "paper", layers_per_round=4, relative=True, knots=3, **k),
    "apsa-relative-layers": lambda **k: rb.APSA.unrolled(6, "paper", weight_steps=4, relative=True, knots=3, **k),
    "apsa-separate-layers": lambda **k: rb.APSA.unrolled(6, "paper", weight_steps=4, separate_passes=True, **k),
    "ambf-layers": lambda **k: rb.AMBF.unrolled(8, **k),
    "apsa-layers": lambda **k: rb.APSA.unrolled(8, **k),
    "joint-qos": lambda **k: rb.JointQoS(openings=1, **k),
    "joint-mmf": lambda **k: rb.JointMMF(openings=1, **k),
}
LAYERS = [name for name in SOLVERS if name.endswith("layers")]
STEPWISE = {name: SOLVERS[name] for name in LAYERS} | {
    "apsa-frozen-basis": lambda **k: rb.APSA.unrolled(6, "paper", weight_steps=4, refresh_basis=False, **k),
    "rate-layers": lambda **k: rb.RateLayers.unrolled(10, **k),
}

JOINTS = rb.JointQoS, rb.JointMMF, rb.JointRate

SURFACES = {
    "practical": rb.surfaces.Practical(),
    "states": rb.surfaces.States([0.9, 0.6j, -0.5 - 0.4j]),
    "star": rb.surfaces.STAR([False, True, False]),
    "connected": rb.surfaces.Connected(3),
    "active": rb.surfaces.Active(0.1, most_gain=3.0),
}


class Operators(TorchDispatchMode):
    """Counts the operators that would be launches on a GPU."""

    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += not function.is_view and "empty" not in function.__name__
        return function(*args, **(kwargs or {}))


class Hostile:
    """Unpickling it makes a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def run_python(program, *arguments, **environment):
    command = [sys.executable, *(["-c", program] if program else []), *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def with_one_precoder_step(solver):
    """For tests of which operators run: AMBF's precoder repeats the same ones many times."""
    plan = getattr(solver, "_plan", None)
    if hasattr(plan, "limits"):
        limits, closing = (
            x._replace(multiplier_steps=1, sca_steps=1, admm_steps=1) for x in (plan.limits, plan.closing)
        )
        solver._plan = plan._replace(limits=limits, closing=closing)
    return solver


def gaussian(count=3, antennas=4, elements=6, groups=(0, 0, 1), seed=0, dtype=torch.cdouble, direct=True):
    """Rayleigh channels with noise 1, on which both paths matter."""
    generator = torch.Generator().manual_seed(seed)

    def draw(*shape):
        return torch.randn(count, *shape, generator=generator, dtype=torch.cdouble).to(dtype)

    links = {"bs_ris": draw(elements, antennas), "ris_user": draw(len(groups), elements) / elements}
    return rb.Channels(direct=draw(len(groups), antennas) if direct else None, **links, groups=groups, noise_power=1.0)


def mimo(count=3, groups=(0, 0, 1), user_antennas=2, streams=1, **sizes):
    rows = gaussian(count, groups=[0] * (len(groups) * user_antennas), **sizes)
    links = {name: getattr(rows, name).unflatten(1, (-1, user_antennas)) for name in ("direct", "ris_user")}
    return rb.Channels.from_mimo(**links, bs_ris=rows.bs_ris, groups=groups, noise_power=1.0, streams=streams)


def bands(count, size, **sizes):
    channels = gaussian(count * size, **sizes)
    return channels.replace(**{name: link.unflatten(0, (count, size)) for name, link in channels.links.items()})


def uneven_limits(count, spread_db, antennas=4):
    """A limit for each antenna of each instance, up to that far under 1."""
    share = torch.rand(count, antennas, generator=torch.Generator().manual_seed(2), dtype=torch.double)
    return rb.Limits(antenna=10 ** (-spread_db * share / 10))


def merit(joint, objective):
    """What a shared surface serves, over the last axis. More is better."""
    by_problem = {rb.JointQoS: -objective.mean(-1).log(), rb.JointMMF: objective.log().mean(-1)}
    return by_problem.get(joint, objective.mean(-1))


def as_cascade(channels):
    bs_ris = channels.bs_ris[..., None, :, :]
    bs_ris = bs_ris if channels.user_antennas == 1 else bs_ris[..., None, :, :]
    return channels.replace(bs_ris=None, ris_user=None, cascade=channels.ris_user[..., None] * bs_ris)


def solve(solver, channels, target=2.0, power=5.0, **options):
    with faults_unreported():
        return solve_either(solver, channels, target, power, **options)


def is_qos(solver):
    return not solver.objective.has_budget


def values_for(solver):
    """The arguments that `solve` gives by default."""
    return solver.objective.arguments(2.0, 5.0)


def layer_by_layer(layers, state, **columns):
    while state.layer < len(layers.schedule):
        state = layers.advance(state, **{name: values[..., state.layer] for name, values in columns.items()})
    return layers.finish(state)


def assert_slope_matches_finite_differences(function, rtol, step=1e-4):
    """At zero, for a function of one number."""
    zero = torch.zeros((), dtype=torch.double, requires_grad=True)
    with torch.no_grad():
        expected = (function(zero + step) - function(zero - step)).sum() / (2 * step)
    torch.testing.assert_close(torch.autograd.grad(function(zero), zero)[0], expected, rtol=rtol, atol=0)


def problem_of(channels, target=2.0, power=10.0):
    """With this budget and noise 1, normalising leaves the effective channel as it is."""
    return normalise(make_job(channels, target, power))[0]


def phases(*shape, seed=1):
    return torch.exp(2j * torch.pi * torch.rand(*shape, generator=torch.Generator().manual_seed(seed)).double())


def channel_matrix(channels, reflection):
    """One instance's end-to-end channel over the noise amplitude."""
    links = {name: link.numpy(force=True).astype(complex) for name, link in channels.links.items()}
    reflection = np.asarray(reflection, complex)
    through = (
        reflection @ links["cascade"]
        if "cascade" in links
        else links["ris_user"] @ np.diag(reflection) @ links["bs_ris"]
    )
    return (links.get("direct", 0) + through) / np.sqrt(channels.noise_power.numpy(force=True))[..., None]


def true_sinr(channels, solution):
    found = []
    for index, one in enumerate(channels):
        gain = (
            np.abs(channel_matrix(one, solution.reflection[index]) @ np.asarray(solution.precoder[index], complex)) ** 2
        )
        found.append([row[g] / (np.delete(row, g).sum() + 1) for row, g in zip(gain, channels.groups, strict=True)])
    return np.array(found)


def surface_truth(name, channels, solution):
    """One instance's SINRs, its power, and whether the one of `SURFACES` has its reflection. The noise is 1."""
    direct, bs_ris, ris_user = (link.numpy().astype(complex) for link in channels.links.values())
    precoder, values = (x.numpy().astype(complex) for x in (solution.precoder, solution.reflection))
    sent, hiss = np.linalg.norm(precoder) ** 2, 0.1 * (name == "active")
    errors = np.zeros(channels.users) + (0 if channels.error_variance is None else channels.error_variance.numpy())
    sinrs = []
    for user, group in enumerate(channels.groups):
        matrix = block_diag(*values) if name == "connected" else np.diag(values[user % 2] if name == "star" else values)
        leaving = np.atleast_2d(ris_user[user]) @ matrix
        received = (direct[user] + leaving @ bs_ris) @ precoder
        noise = (1 + errors[user] * sent) * np.eye(len(received)) + hiss * leaving @ leaving.conj().T
        for column in range(group * channels.streams, (group + 1) * channels.streams):
            wanted, others = received[:, column], np.delete(received, column, 1)
            sinrs.append((wanted.conj() @ np.linalg.solve(noise + others @ others.conj().T, wanted)).real)
    if name == "active":
        sent += np.linalg.norm(values[:, None] * (bs_ris @ precoder)) ** 2 + hiss * np.linalg.norm(values) ** 2
    return np.array(sinrs), sent, np.abs(_miss(name, values)).max() < 1e-5


def _miss(name, values):
    if name == "connected":
        return np.abs(values @ values.conj().mT - np.eye(3)) + np.abs(values - values.mT)
    if name == "states":
        return np.abs(values[:, None] - SURFACES[name].values).min(1)
    size, height = np.abs(values), (np.sin(np.angle(values) - 0.43 * np.pi) + 1) / 2
    by_name = {"practical": 0.2 + 0.8 * height**1.6, "active": np.minimum(size, 3)}
    return (size**2).sum(0) - 1 if name == "star" else size - by_name.get(name, 1)


def socp_power(channel, targets):
    """The least power for one user a group: a convex problem."""
    import cvxpy as cp

    users = len(channel)
    precoder = cp.Variable(channel.T.shape, complex=True)
    received = channel @ precoder
    met = [
        cp.norm(cp.hstack([received[u], np.ones(1)])) <= np.sqrt(1 + 1 / targets[u]) * cp.real(received[u, u])
        for u in range(users)
    ]
    return cp.Problem(cp.Minimize(cp.sum_squares(precoder)), met).solve(cp.CLARABEL)


def sdr_power(channel, groups, target):
    """The semidefinite relaxation, at full size."""
    import cvxpy as cp

    beams = [cp.Variable((channel.shape[1],) * 2, hermitian=True) for _ in set(groups)]
    met = [beam >> 0 for beam in beams]
    for row, group in zip(channel, groups, strict=True):
        gain = [cp.real(row @ beam @ row.conj()) for beam in beams]
        met.append(gain[group] >= target * (sum(gain) - gain[group] + 1))
    return cp.Problem(cp.Minimize(sum(cp.real(cp.trace(beam)) for beam in beams)), met).solve(cp.CLARABEL)


def aligned_gain(channels):
    """One user and one antenna: the best `|h|²` puts every path in phase."""
    through = (channels.ris_user[:, 0] * channels.bs_ris[..., 0]).abs().sum(-1)
    return (channels.direct[:, 0, 0].abs() + through) ** 2
