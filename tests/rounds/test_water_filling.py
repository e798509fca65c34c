"""One budget for a band, against CVXPY and a search over the powers."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import SURFACES, assert_slope_matches_finite_differences, bands

import risbf_torch as rb
from risbf_torch.cli import main

SHARED = rb.JointRate(shared_surface=True, shared_power=True)


def one_user(size, spread=2.0):
    """Bands with no surface, whose channels' gains lie far apart."""
    channels = bands(2, size, groups=(0,)).replace(bs_ris=None, ris_user=None)
    return channels.replace(direct=channels.direct * torch.logspace(0, -spread, size).double()[:, None, None])


@given(size=st.integers(1, 9), power_db=st.floats(-15, 40))
def test_one_user_gets_water_filling(size, power_db):
    channels, power = one_user(size), rb.from_db(power_db)
    found = SHARED(channels, power)
    parts, gains = cp.Variable(size, nonneg=True), channels.direct[0].abs().square().sum((1, 2)).numpy()
    best = cp.Problem(cp.Maximize(cp.sum(cp.log1p(cp.multiply(power * gains, parts)))), [cp.mean(parts) <= 1])
    assert found.objective[0].sum() == pytest.approx(best.solve(cp.CLARABEL) / np.log(2), rel=1e-5)
    assert (found.precoder.abs().square().sum((2, 3)).mean(1) <= power).all()
    assert (found.status == rb.Status.CONVERGED).all()


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"shared_surface": True}, None),
        ({}, None),
        ({"shared_surface": True, "surface": SURFACES["star"]}, None),
        ({}, 0.1),
    ],
)
def test_groups_on_a_surface_get_the_best_split_of_two_channels(options, error):
    channels = bands(2, 2)
    gain = torch.tensor([1.0, 0.45]).double()[:, None, None]
    channels = channels.replace(direct=channels.direct * gain, ris_user=channels.ris_user * gain, error_variance=error)
    first = torch.linspace(0.8, 1.999, 9).double()
    splits = 2 * torch.stack([first, 2 - first], -1)[:, None]
    searched = rb.JointRate(**options)(channels, splits).objective.mean(-1)
    found = rb.JointRate(shared_power=True, **options)(channels, 2.0)
    assert (found.objective.mean(-1) >= 0.995 * searched.amax(0)).all()
    assert (found.power.mean(-1) <= 2).all()
    torch.testing.assert_close(
        rb.sinr(channels, found.precoder, found.reflection, surface=options.get("surface")), found.sinr
    )
    assert (found.reflection[:, 0] == found.reflection[:, 1]).all() == bool(options)


def test_a_very_high_snr_keeps_the_budget():
    found = SHARED(bands(2, 3, groups=(0, 1)).replace(noise_power=1e-13), 1.0)
    assert found.solved.all()
    assert (found.power.mean(-1) <= 1).all()


def test_a_channel_with_a_fault_neither_gives_nor_takes_and_chunks_keep_bands_whole():
    channels = one_user(5, 1.0)
    right = SHARED(channels[:, 2:], 3.0)
    channels.direct[:, 0], channels.direct[:, 1] = torch.nan, 0
    with pytest.warns(rb.SolverWarning, match="4 of 10"):
        found = rb.JointRate(shared_power=True, memory_limit=1)(channels, 3.0, trace=True)
    torch.testing.assert_close(found.power[:, 2:], right.power, rtol=1e-5, atol=1e-7)


def test_a_warm_start_keeps_its_powers():
    channels = bands(2, 4)
    cold = SHARED(channels, 0.3)
    warm = rb.JointRate(1, shared_surface=True, shared_power=True)(channels, 0.3, start=cold, trace=True)
    torch.testing.assert_close(warm.trace["objective"][..., 0].mean(-1), cold.objective.mean(-1), rtol=1e-3, atol=0)


@pytest.mark.parametrize("error", [None, 0.05])
def test_the_mean_rates_gradient_is_right(error):
    channels, solver = (
        bands(1, 4, groups=(0, 1)),
        rb.JointRate(1, shared_surface=True, shared_power=True, tolerance=1e-8),
    )
    start = solver(channels.replace(error_variance=error), 0.3)

    def mean_rate(change):
        moved = channels.replace(direct=channels.direct * (1 + change * torch.arange(4)[:, None, None]))
        return solver(moved.replace(error_variance=error), 0.3 * (1 + 3 * change), start=start).objective.mean()

    assert_slope_matches_finite_differences(mean_rate, 0.01, step=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rb.JointMMF(shared_power=True), "shared_power and JointMMF do not go together. JointRate takes it"),
        (lambda: rb.RateLayers.unrolled(2, shared_power=True), "shared_power and RateLayers"),
        (lambda: rb.JointRate(shared_power=True, gradient_steps=2), "shared_power and gradient_steps"),
        (lambda: rb.JointRate(shared_power=True, surface=SURFACES["active"]), "shared_power and surface=Active"),
        (lambda: rb.JointRate(shared_power=True)(one_user(2)[0, 0], 1.0), "shared_power: expected a last batch axis"),
    ],
)
def test_what_does_not_fit_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_flag(tmp_path):
    words = "solve --problem rate --shared-power --count 3 --antennas 1 --elements 4 --group-sizes 1 --power-dbm 0"
    assert main([*words.split(), "--output", str(tmp_path / "band.npz")]) == 0
    power = rb.io.load_solution(tmp_path / "band.npz").power
    np.testing.assert_allclose(power.mean(-1), [1e-3] * 3, rtol=1e-5)
    assert (power.amax(-1) > 1.1e-3).all()
