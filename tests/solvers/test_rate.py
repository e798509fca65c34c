"""The sum rate, against closed forms, the max-min solver and brute force."""

import itertools

import numpy as np
import pytest
import scipy.optimize
import torch
from support import aligned_gain, as_cascade, channel_matrix, gaussian, phases, true_sinr

import risbf_torch as rb
from risbf_torch import baselines

backends = pytest.mark.parametrize("backend", ["torch", "numba"])


def water_filling(gains, weights, power):
    def spent(level):
        return np.maximum(level * weights - 1 / gains, 0)

    powers = spent(scipy.optimize.brentq(lambda level: spent(level).sum() - power, 0, 1e9))
    return powers, (weights * np.log2(1 + powers * gains)).sum()


@backends
@pytest.mark.parametrize("power", [0.05, 1.0, 100.0])
def test_orthogonal_users_get_water_filling(power, backend):
    gains, weights = np.array([9.0, 4.0, 1.0, 0.2]), np.array([1.0, 2.0, 0.5, 3.0])
    rotation = torch.linalg.qr(phases(5, 5))[0][:4]
    channels = gaussian(1, 5, groups=range(4))[0]
    channels = channels.replace(direct=torch.tensor(gains**0.5)[:, None] * rotation, ris_user=0 * channels.ris_user)
    found, (powers, rate) = (
        rb.JointRate(tolerance=1e-9, backend=backend)(channels, power, weights),
        water_filling(gains, weights, power),
    )
    np.testing.assert_allclose(found.precoder.norm(dim=0) ** 2, powers, atol=1e-3 * power)
    assert (found.objective.item(), found.status.item()) == (pytest.approx(rate, rel=1e-6), rb.Status.CONVERGED)


def test_one_group_has_the_rate_of_its_max_min_answer():
    channels = gaussian(4, groups=(0, 0, 0))
    fair = rb.JointMMF(4)(channels, 5.0).objective
    torch.testing.assert_close(rb.JointRate()(channels, 5.0, 1.5).objective, 1.5 * (1 + fair).log2(), rtol=1e-4, atol=0)


def test_one_antenna_serves_the_best_user_alone():
    """Every other group is switched off, and the surface aligns for the one that is left."""
    channels, weights = gaussian(12, antennas=1, groups=range(3)), torch.tensor([1.0, 1.1, 0.9]).double()
    alone = [
        channels.replace(direct=channels.direct[:, [u]], ris_user=channels.ris_user[:, [u]], groups=[0])
        for u in range(3)
    ]
    rates = weights * (1 + 30 * torch.stack([aligned_gain(one) for one in alone], -1)).log2()
    torch.testing.assert_close(rb.JointRate()(channels, 30.0, weights).objective, rates.amax(-1), rtol=1e-4, atol=0)


@pytest.mark.parametrize("bits", [None, 2])
def test_three_elements_against_brute_force(bits):
    channels, levels = gaussian(4, antennas=2, elements=3, groups=(0, 0, 1)), 4 if bits else 10
    grid = torch.exp(2j * torch.pi / levels * torch.tensor([*itertools.product(range(levels), repeat=3)]).double())
    best = rb.JointRate()(channels[:, None], 5.0, reflection=grid).objective.amax(1)
    gap = best - rb.JointRate(4 if bits else 1, phase_bits=bits)(channels, 5.0).objective
    assert gap.max() < 0.02
    assert gap.min() > (-1e-4 if bits else -0.1)


@backends
def test_reports_weights_and_absent_users(backend):
    channels, solver = gaussian(groups=(0, 0, 1, 2), dtype=torch.cfloat), rb.JointRate(backend=backend, openings=3)
    found = solver(channels, 5.0, [1.0, 0.0, 2.0], trace=True)
    sinr = true_sinr(channels, found)
    np.testing.assert_allclose(
        found.objective, np.log2(1 + sinr[:, :2].min(1)) + 2 * np.log2(1 + sinr[:, 3]), rtol=1e-5
    )
    torch.testing.assert_close(found.trace["objective"].nan_to_num(0).amax(1), found.objective, rtol=1e-3, atol=0)
    assert found.feasible.all()
    assert not found.precoder[..., 1].any()
    without = solver(as_cascade(channels).replace(present=[True, True, False, True]), 5.0, [1.0, 7.0, 2.0])
    torch.testing.assert_close(without.objective, found.objective, rtol=1e-4, atol=0)
    assert solver(channels, 5.0, [1.0, 0.0, 2.0], start=found).iterations.max() <= 3


@pytest.mark.parametrize(
    ("weights", "message"), [([1.0, -1.0], "expected zero or positive"), ([1.0, 1.0, 1.0], r"broadcasts with \[3, 2\]")]
)
def test_wrong_weights_are_named(weights, message):
    with pytest.raises(ValueError, match=f"weights: .*{message}"):
        rb.JointRate()(gaussian(), 1.0, weights)


@pytest.mark.parametrize("make", [baselines.NoRISRate, baselines.RandomRISRate, baselines.NonlinearRate])
def test_baselines_give_one_user_the_matched_filter(make):
    channels = gaussian(1, groups=(0,))
    found = make()(channels, 3.0, 2.0)
    gain = np.linalg.norm(channel_matrix(channels[0], found.reflection[0])) ** 2
    assert found.objective.item() == pytest.approx(2 * np.log2(1 + 3 * gain), rel=1e-4)


def test_it_is_at_least_as_good_as_slsqp():
    channels = gaussian(8, antennas=3, groups=(0, 0, 1, 2, 3))
    ours, theirs = (
        make()(channels, 20.0, [1.0, 2.0, 1.0, 1.5]).objective for make in (rb.JointRate, baselines.NonlinearRate)
    )
    assert (ours > theirs - 1e-3).all()
    assert (ours < theirs + 1e-3).any()


@pytest.mark.parametrize("surface", [None, rb.surfaces.Practical()])
def test_a_warm_start_switches_a_group_on_once_it_pays(surface):
    gains = torch.tensor([1.0, 0.01], dtype=torch.double)
    nothing = torch.zeros(2, 2, dtype=torch.cdouble)
    channels = rb.Channels(
        direct=torch.diag(gains.sqrt()) + 0j, bs_ris=nothing, ris_user=nothing, groups=[0, 1], noise_power=1.0
    )
    solver = rb.JointRate(surface=surface)
    poor = solver(channels, 1.0)
    assert poor.sinr[1] < 1e-4
    water = (1000 + (1 / gains).sum()) / 2
    assert solver(channels, 1000.0, start=poor).objective == pytest.approx(
        (water * gains).log2().sum().item(), rel=1e-3
    )
