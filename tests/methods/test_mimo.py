"""Users with several antennas."""

import itertools

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from support import (
    JOINTS,
    SURFACES,
    assert_slope_matches_finite_differences,
    gaussian,
    is_qos,
    mimo,
    phases,
    solve,
    surface_truth,
)

import risbf_torch as rb
from risbf_torch import baselines


def water_filled(matrix, power):
    gains = torch.linalg.svdvals(matrix) ** 2
    level = ((power + (1 / gains).cumsum(-1)) / torch.arange(1, gains.shape[-1] + 1)).amin(-1, keepdim=True)
    return (level * gains).clamp_min(1).log2().sum(-1)


def test_streams_under_a_fixed_surface_reach_capacity():
    link, surface = mimo(2, groups=[0], user_antennas=3, streams=3), phases(6)
    powers = torch.tensor([0.02, 0.5, 5.0, 1e3]).double()[:, None]
    found = rb.JointRate(tolerance=1e-8)(link, powers, reflection=surface)
    capacity = water_filled(rb.effective_channel(link, surface)[:, 0], powers[..., None])
    torch.testing.assert_close(found.objective, capacity, rtol=1e-4, atol=0)
    assert (found.sinr[0] > 1e-3).sum() < (found.sinr[-1] > 1e-3).sum()


def test_a_fully_connected_surface_turns_on_the_streams_that_a_diagonal_one_cannot():
    """With no direct path, the best unitary block pairs the singular values of the two links."""
    link = mimo(2, elements=24, groups=[0], user_antennas=4, streams=4).replace(direct=None)
    paired = torch.linalg.svdvals(link.ris_user[:, 0]) * torch.linalg.svdvals(link.bs_ris)
    found = rb.JointRate(surface=rb.surfaces.Connected(24), openings=2)(link, 1.0)
    torch.testing.assert_close(found.objective, water_filled(torch.diag_embed(paired), 1.0), rtol=0.01, atol=0)


def test_two_elements_against_a_scan_of_capacities():
    link = mimo(3, elements=2, groups=[0], streams=2)
    grid = torch.exp(2j * torch.pi / 90 * torch.tensor([*itertools.product(range(90), repeat=2)]).double())
    best = water_filled(rb.effective_channel(link[:, None], grid)[:, :, 0], 2.0).amax(1)
    torch.testing.assert_close(rb.JointRate()(link, 2.0).objective, best, rtol=1e-3, atol=0)


@pytest.mark.parametrize(("name", "joint"), [*zip([None, *SURFACES], itertools.cycle(JOINTS))])
def test_every_surface_and_problem_reports_the_mmse_sinr(name, joint):
    channels = mimo(1, antennas=5, streams=2, dtype=torch.cfloat)
    found = solve(joint(surface=SURFACES.get(name), openings=1, tolerance=1e-4), channels, 0.5)
    assert found.feasible.all()
    assert (found.precoder.shape, found.combiners.shape) == ((1, 5, 4), (1, 3, 2, 2))
    sinr, power, is_valid = surface_truth(name, channels[0], found[0])
    assert is_valid
    assert sinr.min() >= 0.5 if is_qos(joint) else power <= 5
    np.testing.assert_allclose(found.sinr[0], sinr, rtol=1e-5, atol=1e-9)


def test_the_combiners_estimate_the_streams_with_the_least_error():
    channels = mimo(1).replace(noise_power=[0.5, 1.0, 2.0])
    found = rb.JointQoS()(channels, [1.0, 2.0, 3.0])
    assert (found.sinr[0] >= torch.tensor([1.0, 2.0, 3.0])).all()
    through = found.combiners @ rb.effective_channel(channels, found.reflection) @ found.precoder[:, None]
    error = (through - channels.membership[:, None].double()).abs().square().sum(-1)
    error = error + channels.noise_power[:, None] * found.combiners.abs().square().sum(-1)
    torch.testing.assert_close(error[..., 0], 1 / (1 + found.sinr))


def test_cascades_absent_users_a_deaf_antenna_and_a_warm_start():
    channels, solver = mimo(2), rb.JointMMF(tolerance=1e-7, openings=2)
    channels.direct[:, 0, 1] = channels.ris_user[:, 0, 1] = 0
    fewer = rb.Channels.from_mimo(
        direct=channels.direct[:, ::2],
        bs_ris=channels.bs_ris,
        ris_user=channels.ris_user[:, ::2],
        groups=[0, 1],
        noise_power=1.0,
    )
    channels.direct[:, 1] = torch.nan
    cascade = channels.ris_user[..., None] * channels.bs_ris[:, None, None]
    channels = channels.replace(bs_ris=None, ris_user=None, cascade=cascade, present=[True, False, True])
    found = solve(solver, channels)
    torch.testing.assert_close(found.objective, solve(solver, fewer).objective, rtol=1e-4, atol=0)
    assert not found.sinr[:, 1].any()
    assert solve(solver, channels, start=found).iterations.max() <= 10


def test_the_objectives_gradient_matches_finite_differences():
    channels, solver = mimo(1), rb.JointQoS(tolerance=1e-11, openings=1)
    start, turn = solve(solver, channels), phases(*channels.ris_user.shape)

    def power(x):
        return solve(
            solver, channels.replace(ris_user=channels.ris_user + x * turn, error_variance=0.01 + x / 10), start=start
        ).power

    assert_slope_matches_finite_differences(power, 1e-3)


def test_a_grid_of_phases_a_shared_surface_and_the_baselines():
    channels = mimo(2)
    found = solve(rb.JointMMF(phase_bits=2, shared_surface=True, openings=1), channels)
    torch.testing.assert_close(found.reflection**4, torch.ones_like(found.reflection))
    assert torch.equal(found.reflection[0], found.reflection[1])
    for baseline in (baselines.NoRISMMF(), baselines.RandomRISMMF()):
        assert solve(baseline, channels).objective.prod() < found.objective.prod()


def test_channels_keep_their_streams():
    channels = mimo(4, streams=2)
    for changed in (channels[1:], channels.to(torch.cfloat), torch.utils.data.default_collate([*channels])):
        assert (changed.users, changed.user_antennas, changed.streams, changed.direct.ndim) == (3, 2, 2, 4)
    torch.testing.assert_close(mimo(user_antennas=1).links, gaussian().links)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mimo(streams=3), "at most one for each of a user's 2 antennas"),
        (lambda: gaussian().replace(streams=2), "at most one for each"),
        (lambda: mimo().replace(direct=mimo(user_antennas=3).direct), "user_antennas=2"),
        (lambda: solve(rb.APSA.paper(), mimo()), "need a joint solver"),
        (lambda: solve(baselines.NonlinearMMF(), mimo()), "need a joint solver"),
        (lambda: solve(rb.JointMMF(implicit_gradients=True), mimo()), "implicit_gradients and users with several"),
        (lambda: solve(rb.JointMMF(outage=0.1), mimo().replace(error_variance=0.1)), "outage and users with several"),
    ],
)
def test_what_does_not_go_together_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def fairest_sinr(channel, power, streams):
    """Water-filling for the least sum of the mean square errors, which a rotation then spreads evenly."""
    gains = np.linalg.svd(channel, compute_uv=False)[:streams] ** 2 + 1e-20

    def powers(log_level):
        return np.maximum(np.exp(log_level) / np.sqrt(gains) - 1 / gains, 0)

    best = powers(brentq(lambda log_level: powers(log_level).sum() - power, -30, 20))
    return streams / (1 / (1 + best * gains)).sum() - 1


@pytest.mark.parametrize(
    "mixing",
    [[[1, 0], [0, 1]], [[1, 0], [0, 0.1]], [[1, 0], [0, 0]], [[0, 0], [0, 1]], [[1, 0], [1, 0]]],
    ids=["independent", "weak", "second dead", "first dead", "repeated"],
)
@pytest.mark.parametrize("power", [0.3, 30.0])
def test_max_min_on_two_streams_is_the_closed_form_whatever_the_rank(mixing, power):
    direct = torch.tensor(mixing, dtype=torch.cdouble) @ mimo(groups=(0,)).direct
    channels = rb.Channels.from_mimo(direct=direct, groups=[0], noise_power=1.0, streams=2)
    best = torch.tensor([fairest_sinr(rows, power, 2) for rows in direct[:, 0].numpy()])
    torch.testing.assert_close(rb.JointMMF()(channels, power).objective, best, rtol=1e-3, atol=0)
    least = rb.JointQoS()(channels, best[:, None])
    assert least.solved.all()
    assert least.power.tolist() == pytest.approx([power] * 3, rel=0.01)


@pytest.mark.parametrize("joint", JOINTS)
def test_a_dead_antenna_under_a_surface_gives_what_a_faint_one_does(joint):
    channels = mimo(groups=(0, 0), streams=2)

    def value(amplitude):
        gains = torch.tensor([[1.0], [amplitude]])
        found = solve(
            joint(), channels.replace(direct=channels.direct * gains, ris_user=channels.ris_user * gains), 0.5
        )
        assert found.solved.all()
        return found.objective

    torch.testing.assert_close(value(0.0), value(1e-4), rtol=0.01, atol=0)
