"""Many unicast users and streams: against convex optima, closed forms and exhaustive search."""

import itertools

import numpy as np
import pytest
import torch
from support import (
    aligned_gain,
    as_cascade,
    gaussian,
    mimo,
    phases,
    problem_of,
    socp_power,
)

import risbf_torch as rb
from risbf_torch.call import route
from risbf_torch.methods.rate_openings import aimed_reflections, greedy_selection


def without_surface(channels):
    return channels.replace(bs_ris=None, ris_user=None)


@pytest.mark.parametrize("antennas", [12, 20])
def test_unicast_precoders_reach_the_convex_optimum(antennas):
    channels, targets = gaussian(2, antennas, 9, range(12)), np.linspace(0.5, 4, 12)
    for found in rb.JointQoS()(channels, targets), rb.JointQoS()(channels, targets, reflection=phases(9)):
        rows = rb.effective_channel(channels, found.reflection).numpy()
        np.testing.assert_allclose(found.power, [socp_power(each, targets) for each in rows], rtol=2e-4)
    fair = rb.JointMMF()(without_surface(channels), 7.0, targets)
    needed = [
        socp_power(rows.numpy(), level.item() * targets)
        for rows, level in zip(channels.direct, fair.objective, strict=True)
    ]
    np.testing.assert_allclose(needed, 7.0, rtol=2e-4)


def test_a_given_tolerance_is_kept_for_many_users():
    channels = gaussian(3, 32, 64, range(24))
    default, tight = rb.JointMMF()(channels, 1.0), rb.JointMMF(tolerance=1e-5)(channels, 1.0)
    assert tight.residual.max() <= 1e-5 < default.residual.max() <= 16e-5
    assert rb.to_db(tight.objective / default.objective).max() < 0.01


def test_an_aimed_surface_puts_its_users_paths_in_phase():
    channels = gaussian(4, 1, 12, [0])
    (aimed,) = aimed_reflections(problem_of(channels), phases(4, 12), 1.0)
    gain = rb.effective_channel(channels, aimed).abs().square().flatten()
    assert (gain / aligned_gain(channels)).min() > 0.9


def zero_forcing_rate(rows, power):
    """With even powers, in bit/s/Hz."""
    return (1 + power / len(rows) / torch.linalg.inv(rows @ rows.mH).diagonal().real).log2().sum()


def test_the_rate_finds_the_users_to_switch_off_at_a_high_snr():
    channels, power = without_surface(gaussian(12, 8, 1, range(8))), 1e3
    subsets = [list(some) for size in (6, 7, 8) for some in itertools.combinations(range(8), size)]
    best = torch.stack([max(zero_forcing_rate(rows[some], power) for some in subsets) for rows in channels.direct])
    kept = greedy_selection(channels.direct * power**0.5, torch.ones(12, 8).double())
    assert not kept.all()
    greedy = torch.stack(
        [zero_forcing_rate(rows[some], power) for rows, some in zip(channels.direct, kept, strict=True)]
    )
    assert (greedy / best).mean() > 0.995
    assert (rb.JointRate()(channels, power).objective / best).min() > 0.995


def water_filled_rate(gains, weights, power):
    low, high = 0.0, power + (1 / gains).sum()
    for _ in range(100):
        level = (low + high) / 2
        powers = (weights * level - 1 / gains).clamp_min(0)
        low, high = (level, high) if powers.sum() < power else (low, level)
    return (weights * (1 + powers * gains).log2()).sum()


@pytest.mark.parametrize("power", [0.1, 100.0])
def test_the_dual_method_fills_water_over_users_who_do_not_disturb_each_other(power):
    channels = without_surface(mimo(2, (1, 0), 2, 2, antennas=6))
    apart = torch.block_diag(torch.ones(1, 3), torch.ones(1, 3))[:, None]
    channels, weights = channels.replace(direct=channels.direct * apart), torch.tensor([1.0, 3.0])
    found = rb.JointRate(tolerance=1e-9)(channels, power, weights)
    gains = torch.linalg.svdvals(channels.direct).square().flatten(1)
    right = torch.stack([water_filled_rate(each, weights.flip(0).repeat_interleave(2), power) for each in gains])
    torch.testing.assert_close(found.objective, right, rtol=1e-6, atol=0)


FORMS = {
    "links": lambda channels: (channels, {}),
    "cascade": lambda channels: (as_cascade(channels), {}),
    "no surface": lambda channels: (without_surface(channels), {}),
    "fixed": lambda channels: (channels, {"reflection": phases(6)}),
    "absent": lambda channels: (channels.replace(present=torch.tensor([[1, 0, 1], [1, 1, 1]]) > 0), {}),
    "estimate": lambda channels: (channels.replace(error_variance=0.05), {}),
}


@pytest.mark.parametrize("streams", [1, 2])
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_the_dual_methods_answer_is_the_outer_loops(form, streams, monkeypatch):
    (channels, named), weights = form(mimo(2, (2, 0, 1), 2, streams, antennas=7)), [1.0, 2.0, 0.7]
    solver = rb.JointRate(1, tolerance=1e-9)
    dual = solver(channels, 20.0, weights, trace=True, **named)
    assert (dual.status == rb.Status.CONVERGED).all()
    torch.testing.assert_close(dual.trace["objective"].nan_to_num(0).amax(-1), dual.objective, rtol=1e-6, atol=0)
    monkeypatch.setattr(route, "_has_dual_form", lambda *_: False)
    outer = solver(channels, 20.0, weights, start=dual, **named)
    torch.testing.assert_close(dual.objective, outer.objective, rtol=1e-5, atol=0)
    torch.testing.assert_close(dual.multipliers, outer.multipliers, rtol=0, atol=2e-3)


def test_a_warm_start_of_the_dual_method_tracks_and_wakes_a_user():
    channels, solver = mimo(4, (0, 1), 2, 2, antennas=6), rb.JointRate(1)
    cold = solver(channels, 20.0)
    again = solver(channels, 20.0, start=cold)
    assert (again.iterations <= 4).all()
    assert (again.objective > cold.objective * (1 - 1e-6)).all()
    assert (solver(channels, 20.0, start=solver(channels, 20.0, [1.0, 0.0])).objective > 0.97 * cold.objective).all()


def test_the_dual_methods_objective_has_its_gradient():
    channels, solver = mimo(2, (0, 1), 2, 2, antennas=5), rb.JointRate(1, tolerance=1e-12)
    start = solver(channels, 5.0)

    def rate(shift):
        moved = {name: link + shift * phases(*link.shape) for name, link in channels.links.items()}
        return solver(
            channels.replace(**moved),
            5.0 + shift,
            torch.tensor([1.0, 1.0]) + shift * torch.tensor([1, -2]),
            start=start,
        ).objective.sum()

    assert torch.autograd.gradcheck(rate, torch.zeros((), dtype=torch.double, requires_grad=True), eps=1e-4, rtol=2e-3)


@pytest.mark.parametrize(
    "channels", [mimo(4, (0, 1, 2), 2, 2, antennas=7), gaussian(4, 8, 6, range(7))], ids=["dual", "lean"]
)
def test_a_bad_instance_harms_no_other(channels):
    direct = channels.direct.clone()
    direct[1, 0] = torch.nan
    with pytest.warns(rb.SolverWarning, match="1 of 4"):
        found = rb.JointRate()(channels.replace(direct=direct), 5.0)
    assert found.status[1] == rb.Status.NON_FINITE
    torch.testing.assert_close(found.objective[2:], rb.JointRate()(channels[2:], 5.0).objective)
