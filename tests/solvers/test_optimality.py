"""Answers against closed forms, convex optima and bounds."""

import numpy as np
import pytest
import torch
from support import aligned_gain, channel_matrix, gaussian, is_qos, phases, sdr_power, socp_power, solve

import risbf_torch as rb

backends = pytest.mark.parametrize("backend", ["torch", "numba"])


@backends
def test_unicast_precoder_is_the_socp_optimum(backend):
    channels, reflection, targets = gaussian(groups=(2, 0, 1)), phases(3, 6), [1.0, 10.0, 100.0]
    found = rb.subproblems.qos_precoder(channels, reflection, targets, backend=backend)
    expected = [socp_power(channel_matrix(one, r), targets) for one, r in zip(channels, reflection, strict=True)]
    np.testing.assert_allclose(found.power, expected, rtol=1e-5)
    torch.testing.assert_close(found.reflection, reflection)


@pytest.mark.parametrize(
    ("antennas", "groups", "target", "mean_gap_db"),
    [(12, (0, 0, 0, 1, 1, 1), 10.0, 0.3), (4, (0,) * 10, 10.0, 1.5), (4, (0, 0, 0, 1, 1, 1), 3.0, 1.0)],
    ids=["roomy", "one-big-group", "overloaded"],
)
def test_multicast_precoder_is_near_the_sdr_bound(antennas, groups, target, mean_gap_db):
    channels, reflection = gaussian(4, antennas, groups=groups), phases(4, 6)
    found = rb.subproblems.qos_precoder(channels, reflection, target)
    bound = [sdr_power(channel_matrix(one, r), groups, target) for one, r in zip(channels, reflection, strict=True)]
    gap = rb.to_db(found.power.numpy() / bound)
    assert found.feasible.all()
    assert gap.min() > -1e-4
    assert gap.mean() < mean_gap_db


@pytest.mark.parametrize(
    ("make", "tolerance"),
    [
        (rb.AMBF.paper, 5e-3),
        (rb.APSA.paper, 5e-3),
        (rb.AMBF.pretrained, 1e-3),
        (rb.APSA.pretrained, 1e-3),
        (rb.JointQoS, 1e-4),
        (rb.JointMMF, 1e-4),
    ],
)
def test_one_user_and_one_antenna_align_every_path(make, tolerance):
    channels, solver = gaussian(4, antennas=1, elements=12, groups=(0,)), make()
    found, gain = solve(solver, channels, target=5.0, power=3.0), aligned_gain(channels)
    torch.testing.assert_close(found.objective, 5 / gain if is_qos(solver) else 3 * gain / 5, rtol=tolerance, atol=0)


def test_phases_for_a_given_precoder_align_every_path():
    channels, precoder = gaussian(4, antennas=1, elements=12, groups=(0,)), torch.tensor([[2j]], dtype=torch.cdouble)
    found = rb.subproblems.maxmin_reflection(channels, precoder, weights=8.0, trace=True)
    torch.testing.assert_close(found.sinr[:, 0], 4 * aligned_gain(channels), rtol=1e-3, atol=0)
    torch.testing.assert_close(found.precoder, precoder.expand(4, 1, 1))
    assert (found.trace["psa_objective"][:, 5] > found.trace["psa_objective"][:, 0]).all()


def test_the_two_problems_are_inverse():
    """Proposition 1."""
    channels, weights = rb.Scenario(antennas=8, ris=(5, 4)).sample(4), torch.tensor([1, 2, 1, 3, 1, 1.0])
    fair = rb.JointMMF(starts=4)(channels, 0.1, weights)
    cheap = rb.JointQoS(starts=4)(channels, fair.objective[:, None] * weights)
    torch.testing.assert_close(cheap.power, torch.full((4,), 0.1), rtol=2e-3, atol=0)


def test_maxmin_precoder_inverts_the_socp():
    channels, reflection = gaussian(antennas=12, groups=(0, 1, 2)), phases(3, 6)
    found = rb.subproblems.maxmin_precoder(channels, reflection, 3.0, weights=10.0)
    for one, r, level in zip(channels, reflection, found.sinr.amin(-1).tolist(), strict=True):
        assert 0.97 * 3 < socp_power(channel_matrix(one, r), [level] * 3) <= 3 + 1e-6


def test_paper_mode_gains_what_the_paper_reports_and_the_learned_layers_gain_more():
    channels, random = rb.Scenario().sample(12, seed=9), phases(100)

    def gain(solver):
        base = rb.subproblems.maxmin_precoder(channels, random, 0.01, 10.0)
        return rb.to_db(solver(channels, 0.01, 10.0).objective / base.objective).mean()

    frozen, paper, learned, joint = map(
        gain, [rb.APSA.paper(refresh_basis=False), rb.APSA.paper(), rb.APSA.pretrained(), rb.JointMMF()]
    )
    assert 0.5 < frozen < paper < learned < joint < learned + 0.3
    assert 2.3 < paper < 3.6


def test_apsa_start_helps_ambf():
    channels = rb.Scenario().sample(48, seed=9)
    plain, started = (rb.AMBF.paper(apsa_steps=steps)(channels, 10.0) for steps in (0, 1000))
    assert rb.to_db(plain.power / started.power).mean() > 0.05
