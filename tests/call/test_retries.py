"""Answers that a single run gets badly wrong, against a better design for the same problem."""

import functools
import pickle

import numpy as np
import pytest
import torch
from support import assert_slope_matches_finite_differences, is_qos, solve

import risbf_torch as rb
from risbf_torch import baselines


def draw(count, **scenario):
    return rb.Scenario(**scenario).sample(count, seed=5)


def in_db(solution):
    return rb.to_db(solution.objective)


def one_group(count, users, antennas):
    direct = torch.randn(count, users, antennas, dtype=torch.cfloat, generator=torch.Generator().manual_seed(3))
    return rb.Channels(direct=direct, groups=[0] * users, noise_power=1.0)


def best_gain_of_two_antennas(direct):
    """The largest smallest `|h w|²` over all unit beams, on a grid that is good to about 0.02 dB."""
    split, phase = np.meshgrid(np.linspace(0, np.pi / 2, 400), np.linspace(0, 2 * np.pi, 800))
    beams = np.stack([np.cos(split), np.sin(split) * np.exp(1j * phase)]).reshape(2, -1)
    return torch.tensor([(np.abs(rows @ beams) ** 2).min(0).max() for rows in direct.numpy()])


def test_one_crowded_group_reaches_the_global_optimum():
    channels = one_group(24, 16, 2)
    best = rb.to_db(best_gain_of_two_antennas(channels.direct))
    for solver in (rb.JointQoS(), rb.JointMMF(), baselines.NoRISQoS(), baselines.NoRISMMF()):
        assert (best - solver.objective.sign * in_db(solver(channels, 1.0))).max() < 0.01


def test_the_default_effort_grows_only_with_the_crowding():
    def openings(solver, channels):
        return (solver(channels, 1.0).iterations[0].item() - 1) // 12

    easy, crowded = draw(1), one_group(1, 8, 4)
    assert openings(rb.JointMMF(max_steps=1), easy) == 3
    assert openings(rb.JointMMF(max_steps=1), crowded) == 14
    assert openings(pickle.loads(pickle.dumps(rb.JointMMF(max_steps=1))), one_group(1, 39, 4)) == 64
    assert openings(rb.JointMMF(starts=1, max_steps=1), crowded) == 3
    assert openings(rb.JointMMF(openings=5, max_steps=1), crowded) == 5


@pytest.mark.parametrize("options", [{}, {"surface": rb.surfaces.Practical()}], ids=["ideal", "practical"])
def test_a_warm_start_with_a_group_off_reaches_the_cold_rate(options):
    channels = draw(6, antennas=8, ris=(8, 8), group_sizes=(2, 2), direct_loss_db=15)
    rate = rb.JointRate(**options)
    cold = rate(channels, 10.0).objective
    for start in (rate(channels, 0.1), rate(channels, 10.0, [1.0, 0.0])):
        assert (start.sinr.amin(-1) < 1e-3).any()
        assert (rate(channels, 10.0, start=start).objective > 0.999 * cold).all()


def test_a_rate_from_max_mins_answer_reaches_the_cold_one_unless_it_only_tracks():
    channels = draw(32, antennas=4, ris=(6, 6))
    start, cold = rb.JointMMF()(channels, 0.01), rb.JointRate()(channels, 0.01)
    assert (rb.JointRate()(channels, 0.01, start=start).objective > 0.999 * cold.objective).all()
    assert rb.JointRate(starts=1)(channels, 0.0101, start=cold).iterations.median() < 12


def test_under_an_outage_the_least_power_is_no_more_than_that_of_max_mins_design():
    channels = draw(192, antennas=4, ris=(4, 4), group_sizes=(2, 2), error_db=-15)
    reached = rb.JointMMF(outage=0.05)(channels, 1.0).objective[:, None]
    found = rb.JointQoS(outage=0.05)(channels, reached * rb.from_db(-0.3))
    assert found.solved.all()
    assert found.power.max() <= 1


def test_a_start_from_other_channels_is_challenged_and_a_near_one_is_not():
    channels, solver = one_group(32, 8, 4), rb.JointMMF()
    cold = solver(channels, 1.0)
    foreign = cold[torch.arange(32).roll(1)]
    assert (in_db(cold) - in_db(solver(channels, 1.0, start=foreign))).mean() < 0.02
    assert solver(channels, 1.1, start=cold).iterations.max() < 12


@pytest.mark.parametrize("limits", [None, rb.Limits(antenna=0.15)], ids=["free", "limits"])
@pytest.mark.parametrize("sizes", [(3, 3), (2, 1, 1)])
def test_a_rate_with_an_outage_is_no_worse_than_for_fewer_groups(sizes, limits):
    channels, rate = draw(4, antennas=8, ris=(4, 4), group_sizes=sizes, error_db=-10), rb.JointRate(outage=0.01)
    found = rate(channels, 1.0, limits=limits)
    for weights in torch.cat([torch.eye(len(sizes)), 1 - torch.eye(len(sizes))]):
        assert (found.objective > 0.98 * rate(channels, 1.0, weights, limits=limits).objective).all()
    is_served = found.sinr > 0
    assert (rb.outage(channels, found.precoder, found.reflection, found.sinr + ~is_served)[is_served] <= 0.01).all()


def test_so_is_a_utility_whose_floors_keep_their_groups_on():
    channels = draw(3, antennas=8, ris=(4, 4), group_sizes=(2, 2), error_db=-10)
    solver, rate = rb.JointUtility(rb.utilities.sum_rate, outage=0.01), rb.JointRate(outage=0.01)
    assert (solver(channels, 1.0).objective > 0.98 * rate(channels, 1.0).objective).all()
    floored = solver(channels, 1.0, [0.0, 0.0, 0.5, 0.5])
    assert floored.feasible.all()
    assert (floored.sinr[:, 2:] >= 0.5).all()
    logs = rb.JointUtility(lambda sinr, power: sinr.log().sum(-1), outage=0.01)(channels, 1.0)
    assert (logs.sinr > 0.5).all()


def test_an_answer_for_one_group_has_its_gradient():
    channels = draw(2, antennas=8, ris=(4, 4), error_db=-10).to(torch.cdouble)
    rate = rb.JointRate(outage=0.01, tolerance=1e-7)
    assert (rate(channels, 1.0).sinr.amin(-1) == 0).all()
    assert_slope_matches_finite_differences(lambda x: rate(channels, x.exp()).objective.sum(), rtol=0.05, step=1e-2)


def test_targets_that_max_min_meets_under_an_outage_are_feasible():
    channels = draw(96, antennas=4, ris=(4, 2), error_db=-20)
    fair = rb.JointMMF(outage=0.05)(channels, 10.0)
    assert (fair.status == rb.Status.CONVERGED).all()
    target = 0.98 * fair.objective[:, None]
    for solver, start in ((rb.JointQoS(outage=0.05), None), (rb.JointQoS(starts=1, outage=0.05), fair)):
        found = solver(channels, target, start=start)
        assert found.feasible.all()
        assert (rb.outage(channels, found.precoder, found.reflection, target) <= 0.05).all()
    assert (found.power <= 10).all()


OPENINGS_FOR_HEATS = functools.partial(draw, antennas=2, ris=(4, 4), group_sizes=(2, 2), direct_loss_db=10)


def test_more_users_than_antennas_keep_gaining_at_a_very_high_snr():
    channels = OPENINGS_FOR_HEATS(32)
    low, high = (in_db(rb.JointMMF()(channels, power)) for power in (1e6, 1e8))
    assert (high > low - 0.1).all()
    assert (high - low).median() > 19


@pytest.mark.parametrize("power", [1e2, 1e6])
def test_a_rate_is_seldom_worse_than_that_of_the_max_min_design(power):
    """Both find local optima, so one instance in a few hundred is."""
    channels = OPENINGS_FOR_HEATS(48)
    fair = (1 + rb.JointMMF()(channels, power).objective).log2() * 2
    assert (rb.JointRate()(channels, power).objective < 0.97 * fair).sum() <= 1


@pytest.mark.parametrize(
    ("solver", "channels", "value"),
    [
        (rb.JointMMF(), OPENINGS_FOR_HEATS(6), torch.tensor([1.0, 1e3, 1e8] * 2)),
        (rb.JointRate(), OPENINGS_FOR_HEATS(6), torch.tensor([0.1, 1e2, 1e6] * 2)),
        (
            rb.JointRate(outage=0.01),
            draw(6, antennas=4, ris=(4, 2), group_sizes=(1, 1, 1), error_db=-12),
            torch.ones(6),
        ),
        (rb.JointQoS(outage=0.05), draw(6, antennas=4, ris=(4, 2), error_db=-17), torch.full((6, 1), 10.0)),
    ],
    ids=["climb", "more groups", "fewer groups", "feasibility"],
)
def test_a_second_try_depends_on_its_instance_alone_and_keeps_a_trace(solver, channels, value):
    together = solve(solver, channels, *((value, None) if is_qos(solver) else (1.0, value)), trace=True)
    for index in (1, 5):
        one = slice(index, index + 1)
        alone = solve(solver, channels[one], *((value[one], None) if is_qos(solver) else (1.0, value[one])))
        torch.testing.assert_close(alone.objective, together.objective[one], rtol=1e-3, atol=0)
    assert len(together.trace["objective"]) == 6
