"""Links with no surface."""

import numpy as np
import pytest
import torch
from support import SOLVERS, STEPWISE, SURFACES, gaussian, layer_by_layer, mimo, socp_power, solve, values_for

import risbf_torch as rb
from risbf_torch import baselines, subproblems
from risbf_torch.board import log_solve

EVERY = SOLVERS | {
    "rate": rb.JointRate,
    "rate-layers": rb.RateLayers.pretrained,
    "bits-and-band": lambda: rb.JointMMF(phase_bits=1, shared_surface=True),
    "slsqp": baselines.NonlinearQoS,
    "slsqp-rate": baselines.NonlinearRate,
    "bisection": lambda: baselines.QoS2MMF(rb.JointQoS(), steps=3),
    "no-ris": baselines.NoRISMMF,
    "random-ris": baselines.RandomRISQoS,
    "direct-sca": baselines.DirectSCA,
    "direct-ao": baselines.DirectAO,
}


def bare(channels):
    return channels.replace(bs_ris=None, ris_user=None)


@pytest.mark.parametrize("name", EVERY)
@torch.no_grad()
def test_every_solver_takes_them_and_returns_no_reflection(name):
    channels, solver = bare(gaussian(2, groups=(0, 1, 2))), EVERY[name]()
    found = solve(solver, channels, 1.0)
    assert found.solved.all()
    assert found.reflection.shape == (2, 0)
    gain = (channels.direct @ found.precoder).abs().square()
    signal = gain.diagonal(dim1=1, dim2=2)
    torch.testing.assert_close(found.sinr, signal / (gain.sum(-1) - signal + 1))
    torch.testing.assert_close(rb.sinr(channels, found.precoder), found.sinr)
    assert solve(solver, channels, 1.0, start=found).solved.all()


def test_the_alternation_of_relaxations_takes_a_surface_that_reflects_nothing():
    channels = bare(rb.Scenario(antennas=4, ris=(4, 4), group_sizes=(2, 1)).sample(6)[:2])
    torch.testing.assert_close(
        baselines.DirectAO()(channels, 3.0).power, rb.JointQoS()(channels, 3.0).power, rtol=0.01, atol=0
    )


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_the_least_power_is_the_convex_optimum_and_has_its_gradient():
    channels = bare(gaussian(2, groups=(0, 1, 2)))
    gain = torch.ones((), dtype=torch.double, requires_grad=True)
    found = rb.JointQoS()(channels.replace(direct=gain * channels.direct), 2.0)
    right = [socp_power(one.direct.numpy(), [2.0] * 3) for one in channels]
    np.testing.assert_allclose(found.power.detach(), right, rtol=1e-4)
    np.testing.assert_allclose(subproblems.qos_precoder(channels, found.reflection, 2.0).power, right, rtol=1e-4)
    assert torch.autograd.grad(found.power[0].log(), gain)[0] == pytest.approx(-2, rel=1e-3)


def test_they_come_from_columns_and_are_their_own_effective_channel():
    columns = gaussian().direct.mH
    channels = rb.Channels.from_columns(h_d=columns, groups=[0, 0, 1], noise_power=1.0)
    assert torch.equal(rb.effective_channel(channels), columns.mH)


def test_a_link_with_several_antennas_reaches_its_capacity():
    channels = bare(mimo(2, groups=(0,), streams=2))
    gains = torch.linalg.svdvals(channels.direct[:, 0]).square()
    level = (50 + (1 / gains).sum(-1, keepdim=True)) / 2
    torch.testing.assert_close(
        rb.JointRate()(channels, 50.0).objective, (level * gains).log2().sum(-1), rtol=1e-3, atol=0
    )


def test_they_are_estimated_batched_stepped_tuned_and_logged_like_any_channels(tmp_path):
    channels = bare(gaussian(8))
    assert (channels.elements, channels.users, channels.antennas, list(channels.links)) == (0, 3, 4, ["direct"])
    assert torch.equal(next(iter(torch.utils.data.DataLoader(channels, batch_size=8))).direct, channels.direct)
    estimate = channels.with_relative_error(1e-3)
    design = rb.JointQoS(outage=0.1)(estimate, 1.0)
    assert (rb.outage(estimate, design.precoder, design.reflection, 1.0) <= 0.1).all()
    for make in STEPWISE.values():
        layers = make().requires_grad_(False)
        state = layers.advance(layers.init(channels, *values_for(layers)))
        assert state.replace(reflection=state.reflection).reflection.shape == (8, 0)
        torch.testing.assert_close(layer_by_layer(layers, state).objective, solve(layers, channels).objective)
    assert rb.training.tune(rb.APSA.unrolled(2), channels, 5.0, steps=2)(channels, 5.0).solved.all()
    assert log_solve(tmp_path, rb.JointMMF(), channels, 5.0).solved.all()


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="surface=Practical and channels with no surface do not go together"):
        rb.JointMMF(surface=SURFACES["practical"])(bare(gaussian()), 5.0)
    with pytest.raises(ValueError, match=r"reflection: expected a shape that broadcasts with \[3, 0\]"):
        rb.JointMMF()(bare(gaussian()), 5.0, reflection=torch.ones(6) + 0j)
    with pytest.raises(TypeError, match="have a surface of 6 elements, so they need one"):
        rb.sinr(gaussian(), torch.ones(4, 2))
    with pytest.raises(TypeError, match="or a direct link"):
        rb.Channels(groups=[0], noise_power=1.0)
    with pytest.raises(TypeError, match="either bs_ris and ris_user"):
        gaussian().replace(ris_user=None)
