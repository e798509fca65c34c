"""Large groups: fair openings, and steps on a working set."""

import numpy as np
import pytest
import torch
from support import gaussian, layer_by_layer, phases, solve
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import risbf_torch as rb
from risbf_torch.call import footprint, route
from risbf_torch.engine import working_set


def large_group(count, users, groups=1, antennas=4, elements=6, **options):
    return gaussian(count, antennas, elements, [user % groups for user in range(users)], **options)


def test_a_crowd_on_two_antennas_reaches_the_global_optimum():
    channels = large_group(6, 150, antennas=2).replace(bs_ris=None, ris_user=None)
    split, phase = np.meshgrid(np.linspace(0, np.pi / 2, 200), np.linspace(0, 2 * np.pi, 400))
    grid = np.stack([np.cos(split), np.sin(split) * np.exp(1j * phase)]).reshape(2, -1)
    best = torch.tensor([(np.abs(rows @ grid) ** 2).min(0).max() for rows in channels.direct.numpy()])
    assert rb.to_db(best / rb.JointMMF()(channels, 1.0).objective).mean() < 0.1
    assert rb.to_db(best * rb.JointQoS()(channels, 1.0).objective).mean() < 0.1


@pytest.mark.parametrize(("joint", "groups"), [(rb.JointQoS, 1), (rb.JointMMF, 2), (rb.JointRate, 1)])
def test_the_working_sets_answer_is_stationary_for_all_users(joint, groups, monkeypatch):
    channels = large_group(3, 100, groups).replace(present=torch.arange(100) % 9 != torch.arange(3)[:, None])
    found = solve(joint(tolerance=1e-8), channels, trace=True)
    assert (found.status == rb.Status.CONVERGED).all()
    assert ((found.multipliers > 0) <= channels.present).all()
    last = (found.trace["objective"].isfinite().sum(-1, keepdim=True) - 1).clamp_min(0)
    torch.testing.assert_close(found.trace["objective"].gather(1, last)[:, 0], found.objective, rtol=1e-5, atol=0)
    monkeypatch.setattr(route, "_has_large_groups", lambda *_: False)
    with_all = solve(joint(1, tolerance=1e-8), channels, start=found)
    torch.testing.assert_close(found.objective, with_all.objective, rtol=1e-4, atol=0)


def test_a_warm_start_at_the_optimum_stays_there():
    channels, solver = large_group(4, 100), rb.JointMMF(1)
    cold = solver(channels, 1.0)
    warm = solver(channels, 1.0, start=cold)
    assert warm.iterations.median() <= 2
    torch.testing.assert_close(warm.objective, cold.objective, rtol=1e-3, atol=0)


@pytest.mark.parametrize("solver", [rb.JointMMF(1), rb.APSA.pretrained()], ids=["joint", "layers"])
def test_a_start_with_no_beams_still_serves_every_group(solver):
    channels = gaussian(2, 4, 6, [0] * 70 + [1] * 30)
    assert (solver(channels, 1.0, start=(phases(6), torch.zeros(4, 2) + 0j)).objective > 1e-4).all()


def test_a_working_set_that_is_too_small_grows(monkeypatch):
    channels = large_group(3, 100, antennas=8)
    right = rb.JointMMF()(channels, 1.0)
    monkeypatch.setattr(working_set, "FEWEST_USERS", 16)
    monkeypatch.setattr(working_set, "USERS_A_WEIGHT", 1)
    found = rb.JointMMF()(channels, 1.0)
    assert (found.status == rb.Status.CONVERGED).all()
    assert (found.multipliers > 0).sum(-1).min() > 16
    unfinished = rb.JointMMF(max_steps=100)(channels, 1.0)
    assert (unfinished.status == rb.Status.ITERATION_LIMIT).all()
    assert rb.to_db(right.objective / unfinished.objective).max() < 0.5


def test_the_layers_beat_those_on_all_users_and_never_fall(monkeypatch):
    channels, layers = large_group(6, 100, dtype=torch.cfloat), rb.APSA.pretrained()
    found = layers(channels, 1.0, trace=True)
    assert (found.trace["objective"].diff() >= 0).all()
    assert rb.to_db(found.objective / found.trace["objective"][:, 0]).mean() > 0.005
    monkeypatch.setattr(route, "_has_large_groups", lambda *_: False)
    assert rb.to_db(found.objective / layers(channels, 1.0).objective).mean() > 1


@pytest.mark.parametrize("options", [{}, {"phase_bits": 2}, {"backend": "torch"}], ids=str)
@torch.no_grad()
def test_the_layers_go_one_at_a_time_and_each_instance_by_itself(options):
    channels, layers = large_group(3, 100), rb.AMBF.unrolled(4, **options)
    whole = layers(channels, 2.0)
    assert whole.feasible.all()
    stepped = layer_by_layer(layers, layers.init(channels, 2.0))
    torch.testing.assert_close(stepped.tensors(), whole.tensors(), rtol=1e-5, atol=1e-6)  # a last bit grows to 1e-6
    torch.testing.assert_close(layers(channels[1:2], 2.0).objective, whole.objective[1:2], rtol=1e-4, atol=0)


@pytest.mark.parametrize("options", [{}, {"gradient_steps": 2}], ids=str)
def test_the_objective_has_its_gradient(options):
    channels, solver = large_group(2, 100), rb.JointMMF(1, tolerance=1e-12, **options)
    start = solver(channels, 1.0)

    def level(shift):
        return solver(
            channels.replace(direct=channels.direct + shift * phases(100, 4)), 1.0, start=start
        ).objective.sum()

    assert torch.autograd.gradcheck(level, torch.zeros((), dtype=torch.double, requires_grad=True), eps=1e-5, rtol=5e-3)


class Largest(TorchDispatchMode):
    """The bytes of the largest tensor that is made."""

    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.size = max([self.size, *(x.untyped_storage().nbytes() for x in tree_leaves(result) if torch.is_tensor(x))])
        return result


@pytest.mark.parametrize(
    "make",
    [lambda **k: rb.JointMMF(max_steps=3, **k), lambda **k: rb.APSA.unrolled(2, gradient_steps=1, **k)],
    ids=["joint", "layers"],
)
def test_ten_times_the_users_take_ten_times_the_memory_at_most(make, monkeypatch):
    def peaks(users):
        channels, estimates = large_group(1, users), []
        monkeypatch.setattr(footprint, "_require_room_for_one", lambda needed, *_: estimates.append(needed))
        with Largest() as largest:
            make(backend="torch")(channels.replace(direct=channels.direct.requires_grad_()), 1.0).objective.backward()
        return np.array([largest.size, max(estimates)])

    assert (peaks(3000) <= 10 * peaks(300)).all()
