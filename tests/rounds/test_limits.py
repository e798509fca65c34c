"""Limits on antennas, sites and an active surface."""

import dataclasses
import functools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from support import (
    JOINTS,
    SURFACES,
    as_cascade,
    bands,
    channel_matrix,
    gaussian,
    is_qos,
    merit,
    mimo,
    phases,
    solve,
    surface_truth,
    true_sinr,
    uneven_limits,
)

import risbf_torch as rb
from risbf_torch import baselines
from risbf_torch.engine.steps.prices import water_levels
from risbf_torch.model.limits import LimitTable, Sites

every_problem = pytest.mark.parametrize("joint", JOINTS)

SITES = [0, 1, 0, 1]


def by_antenna(solution):
    return solution.precoder.detach().to(torch.cdouble).abs().square().sum(-1)


def binding(free):
    """Limits on each instance's antennas at which its busiest one must give up a quarter."""
    return rb.Limits(antenna=0.75 * by_antenna(free).amax(-1, keepdim=True))


def on_the_busiest(free):
    """The same for that antenna alone. The others can make up for it, so the targets stay within reach."""
    most = by_antenna(free).amax(-1, keepdim=True)
    return rb.Limits(antenna=most * torch.where(by_antenna(free) == most, 0.75, 10))


def socp_power(channel, target, antenna=np.inf, site=np.inf, extra=None):
    """The least power for one user a group within limits, or infinity. `extra(precoder)` is one more constraint."""
    import cvxpy as cp

    precoder = cp.Variable(channel.T.shape, complex=True)
    received = channel @ precoder
    met = [
        cp.norm(cp.hstack([received[u], np.ones(1)])) <= np.sqrt(1 + 1 / target) * cp.real(received[u, u])
        for u in range(len(channel))
    ]
    for rows, most in [([n], antenna) for n in range(4)] + [([0, 2], site), ([1, 3], site)]:
        met += [cp.norm(precoder[rows], "fro") <= np.sqrt(most)] if most < np.inf else []
    return cp.Problem(cp.Minimize(cp.sum_squares(precoder)), met + ([extra(precoder)] if extra else [])).solve(
        cp.CLARABEL
    )


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("limit", [{"antenna": 0.9}, {"site": 1.6}, {"antenna": 1.0, "site": 1.7}])
def test_unicast_under_a_fixed_surface_is_the_convex_optimum(limit):
    channels, surface = gaussian(6, groups=(0, 1, 2)), phases(6)
    limits = rb.Limits(**limit, sites=SITES if "site" in limit else None)
    least = solve(rb.JointQoS(), channels, 1.5, reflection=surface, limits=limits)
    fair = rb.JointMMF()(channels, 3.0, reflection=surface, limits=limits)
    for index, one in enumerate(channels):
        channel = channel_matrix(one, surface)
        right = socp_power(channel, 1.5, **limit)
        assert least.feasible[index] == (right < np.inf)
        assert right == np.inf or least.power[index] == pytest.approx(right, rel=5e-3)
        assert socp_power(channel, fair.objective[index].item() * 1.005, **limit) > 3
    assert fair.feasible.all()
    assert least.feasible.any()


def test_sites_with_power_to_spare_do_not_keep_the_others_from_settling():
    places = [(20 * k, 40 + 15 * k, 10) for k in range(8)]
    scenario = rb.Scenario(antennas=2, ris=(5, 5), group_sizes=(1,) * 8, bs_positions=places)
    found = rb.JointMMF()(scenario.sample(8), 0.08, limits=rb.Limits(site=0.01, sites=scenario.sites))
    assert (by_antenna(found).view(8, 8, 2).sum(-1).amin(-1) < 0.005).any()
    assert (found.status == rb.Status.CONVERGED).all()


def test_one_user_gets_equal_gain_transmission():
    channels, surface = gaussian(5, groups=(0,)), phases(6)
    found = rb.JointMMF()(channels, 100.0, reflection=surface, limits=rb.Limits(antenna=[1.0, 4.0, 0.0, 1e-4]))
    right = (rb.effective_channel(channels, surface)[:, 0].abs() @ torch.tensor([1, 2, 0, 1e-2]).double()).square()
    torch.testing.assert_close(found.objective, right, rtol=2e-3, atol=0)
    assert found.feasible.all()
    assert not found.precoder[:, 2].any()


@pytest.mark.parametrize("antennas", [2, 16])
def test_gains_and_limits_that_lie_60_db_apart_still_give_equal_gain_transmission(antennas):
    generator = torch.Generator().manual_seed(0)
    gains, most = 1e-6 ** torch.rand(2, 200, antennas, generator=generator, dtype=torch.double)
    channels = rb.Channels(direct=gains.sqrt()[:, None] + 0j, groups=[0], noise_power=1.0)
    right = (gains * most).sqrt().sum(-1).square()
    found = rb.JointMMF()(channels, 100.0, limits=rb.Limits(antenna=most))
    torch.testing.assert_close(found.objective, right, rtol=5e-3, atol=0)
    assert rb.JointQoS()(channels, 0.9 * right[:, None], limits=rb.Limits(antenna=most)).feasible.all()


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_fixed_active_surfaces_own_limit_is_the_convex_optimum():
    import cvxpy as cp

    channels, gains, surface = gaussian(3, groups=(0, 1)), 2 * phases(6), rb.surfaces.Active(0.01)
    free = rb.JointMMF(surface=surface)(channels, 1e6, reflection=gains, limits=rb.Limits(site=2.0))
    most = 0.3 * (free.power - 2)
    found = rb.JointMMF(surface=surface)(channels, 1e6, reflection=gains, limits=rb.Limits(site=2.0, surface=most))
    for index, one in enumerate(channels):
        noise = 1 + 0.01 * (one.ris_user * gains).abs().square().sum(-1).numpy()
        channel, lit = channel_matrix(one, gains) / np.sqrt(noise)[:, None], 2 * one.bs_ris.numpy()

        room = most[index].item() - 0.01 * 4 * 6

        def within(precoder, lit=lit, room=room):
            return cp.norm(lit @ precoder, "fro") <= np.sqrt(room)

        level = found.objective[index].item()
        assert socp_power(channel, level * 0.999, extra=within) <= 2 < socp_power(channel, level * 1.005, extra=within)


@every_problem
@pytest.mark.parametrize("limits", [rb.Limits(antenna=1e3), rb.Limits(antenna=np.inf, site=[1e3, np.inf], sites=SITES)])
def test_limits_that_cannot_bind_change_nothing(joint, limits):
    found, free = solve(joint(), gaussian(), 2.0, limits=limits), solve(joint(), gaussian(), 2.0)
    torch.testing.assert_close(found.objective, free.objective, rtol=1e-3, atol=0)
    assert (found.status == rb.Status.CONVERGED).all()


@every_problem
def test_one_site_of_all_antennas_is_a_budget(joint):
    found = solve(joint(), gaussian(), limits=rb.Limits(site=2.0))
    free = solve(joint(), gaussian(), power=2.0)
    assert torch.equal(found.feasible, free.power <= 2)
    torch.testing.assert_close(found.objective[found.feasible], free.objective[found.feasible], rtol=2e-3, atol=0)


CASES = {
    "plain": (gaussian, {}),
    "single": (lambda: gaussian(dtype=torch.cfloat), {}),
    "torch": (gaussian, {"backend": "torch"}),
    "starts": (gaussian, {"starts": 2}),
    "bits": (gaussian, {"phase_bits": 2}),
    "cascade": (lambda: as_cascade(gaussian()), {}),
    "absent": (lambda: gaussian().replace(present=torch.tensor([[1, 1, 1], [0, 1, 1], [1, 1, 0]]) > 0), {}),
    "no surface": (lambda: gaussian().replace(bs_ris=None, ris_user=None), {}),
    "mimo": (lambda: mimo(2, streams=1), {}),
    "streams": (lambda: mimo(2, groups=(0,), streams=2), {}),
    "estimate": (lambda: gaussian().replace(error_variance=0.02), {}),
    "outage": (lambda: gaussian().replace(error_variance=0.003), {"outage": 0.05}),
    "band": (lambda: bands(2, 3), {"shared_surface": True}),
    **{name: (lambda: gaussian(2), {"surface": surface}) for name, surface in SURFACES.items()},
}


@every_problem
@pytest.mark.parametrize("case", CASES)
def test_the_limits_hold_and_beat_scaling_into_them(joint, case):
    make, options = CASES[case]
    channels, solver, target = make(), joint(**options), 0.5 if is_qos(joint) else 1.0
    free = solve(solver, channels, target)
    limits = on_the_busiest(free) if is_qos(joint) else binding(free)
    found = solve(solver, channels, target, limits=limits, trace=True)
    assert found.solved.all()
    assert (by_antenna(found) <= limits.antenna).all()
    assert case == "outage" or torch.allclose(
        found.sinr, rb.sinr(channels, found.precoder, found.reflection, surface=solver.surface), rtol=1e-4
    )
    if case == "outage":
        assert (rb.outage(channels, found.precoder, found.reflection, found.sinr) <= 0.05).all()
    if case == "bits":
        torch.testing.assert_close(found.reflection**4, torch.ones_like(found.reflection))
    if case in SURFACES:
        assert all(surface_truth(case, channels[k], found[k])[2] for k in range(2))
    if case == "band":
        assert (found.reflection == found.reflection[:, :1]).all()
    if is_qos(joint):
        assert (found.sinr[found.sinr > 0] >= 0.5).all()
        assert (found.power / free.power).median() < 1.3
    else:
        scaled = solve(solver, channels, target, power=0.75 * 5, reflection=free.reflection)
        assert merit(joint, found.objective).mean() > merit(joint, scaled.objective).mean()


@every_problem
def test_a_warm_start_keeps_its_answer(joint):
    channels = gaussian(6, elements=20)
    limits = binding(solve(joint(), channels, 1.0))
    cold = solve(joint(), channels, 1.0, limits=limits)
    warm = solve(joint(starts=1), channels, 1.0, limits=limits, start=cold)
    assert (joint.objective.sign * rb.to_db(warm.objective / cold.objective) > -0.02)[cold.solved].all()
    assert warm.iterations[cold.solved].sum() < cold.iterations[cold.solved].sum()


def test_one_user_of_an_active_surface_with_its_own_limit_has_its_closed_form():
    """With one antenna and no direct path, each element's best gain follows from the Cauchy-Schwarz inequality."""
    channels, noise = gaussian(4, antennas=1, groups=(0,), direct=False), 1.0
    found = rb.JointMMF(surface=rb.surfaces.Active(noise))(channels, 100.0, limits=rb.Limits(site=2.0, surface=30.0))
    inward, outward = channels.bs_ris[..., 0].abs().square(), channels.ris_user[:, 0].abs().square()
    right = (2 * inward * outward / (noise * outward + (2 * inward + noise) / 30)).sum(-1)
    torch.testing.assert_close(found.objective, right, rtol=5e-3, atol=0)
    sent = by_antenna(found).sum(-1)
    assert ((sent <= 2) & (found.power - sent <= 30) & found.feasible).all()


@every_problem
@pytest.mark.parametrize("most", [1e-14, 0.0])
def test_an_active_surface_that_may_radiate_next_to_nothing_is_no_surface(joint, most):
    channels = gaussian(groups=(0, 1, 2))
    found = solve(joint(surface=rb.surfaces.Active(0.01)), channels, 1.0, limits=rb.Limits(surface=most))
    bare = solve(joint(), channels.replace(bs_ris=None, ris_user=None), 1.0)
    assert found.solved.all()
    torch.testing.assert_close(found.objective, bare.objective, rtol=2e-3, atol=0)


def test_more_starts_never_lose_and_find_a_crowded_groups_better_optima():
    channels, limits = gaussian(24, groups=(0,) * 8), rb.Limits(antenna=1.25)
    one, four = (rb.JointMMF(starts)(channels, 5.0, limits=limits) for starts in (1, 4))
    gain = rb.to_db(four.objective / one.objective)
    assert gain.min() > -1e-6
    assert gain.max() > 0.1
    assert (four.iterations > one.iterations).all()


def test_the_least_power_is_found_wherever_max_min_meets_the_targets_with_some_room():
    channels, limits = gaussian(32, groups=(0, 1, 2)), rb.Limits(antenna=1.0)
    level = rb.JointMMF()(channels, 1e3, limits=limits).objective[:, None]
    assert solve(rb.JointQoS(), channels, 0.9 * level, limits=limits).feasible.all()


@pytest.mark.parametrize("groups", [(0, 1, 2), (0, 0, 0, 1, 1)])
@pytest.mark.parametrize("spread_db", [0, 30])
def test_the_least_power_is_found_near_the_edge_for_multicast_and_for_uneven_limits(groups, spread_db):
    channels, limits = gaussian(48, groups=groups), uneven_limits(48, spread_db)
    level = rb.JointMMF()(channels, 1e3, limits=limits).objective[:, None]
    assert solve(rb.JointQoS(), channels, 0.9 * level, limits=limits).feasible.all()


def test_targets_and_floors_that_a_known_design_meets_are_met():
    channels = rb.Scenario(antennas=4, ris=(6, 6), group_sizes=(2, 2, 2)).sample(96, seed=7)
    limits = rb.Limits(antenna=0.25)
    known = rb.JointMMF()(channels, 1.0, limits=limits)
    level = known.objective[:, None]
    assert rb.JointQoS(starts=1)(channels, 0.9999 * level, limits=limits, start=known).solved.all()
    assert rb.JointQoS()(channels, 0.99 * level, limits=limits).solved.all()
    assert rb.JointUtility(rb.utilities.sum_rate)(channels, 1.0, 0.99 * level, limits=limits).solved.all()


@pytest.mark.parametrize("share", [0.0, 1.0])
def test_a_negative_utility_gets_its_value_back_from_a_start_that_sends_all_or_nothing(share):
    solver = rb.JointUtility(lambda sinr, power: sinr.log1p().sum(-1) - power - 50, starts=1)
    cold = solver(gaussian(2), 5.0, limits=rb.Limits(antenna=1.0))
    start = dataclasses.replace(cold, precoder=share * cold.precoder)
    warm = solver(gaussian(2), 5.0, limits=rb.Limits(antenna=1.0), start=start)
    torch.testing.assert_close(warm.objective, cold.objective, rtol=0.01, atol=0)


def test_a_group_as_large_as_the_array_converges():
    channels = rb.Scenario(antennas=8, ris_positions=(), group_sizes=(8,)).sample(48, seed=7)
    found = rb.JointMMF()(channels, 0.01, limits=rb.Limits(antenna=0.01 / 8))
    assert (found.status != rb.Status.CONVERGED).sum() <= 2


def test_the_sinr_of_unicast_users_grows_as_their_limits_do_at_any_snr():
    channels = gaussian(8, antennas=6, groups=(0, 1, 2)).replace(bs_ris=None, ris_user=None)
    low, high = (rb.JointMMF()(channels, x, limits=rb.Limits(antenna=x / 6)).objective / x for x in (1e5, 1e16))
    torch.testing.assert_close(high, low, rtol=2e-3, atol=0)


def test_an_efficiency_is_the_same_in_watts_and_in_milliwatts():
    channels = rb.Scenario(antennas=4, ris=(4, 4), group_sizes=(2, 1, 1)).sample(16, seed=7)

    def efficiency(unit):
        utility = functools.partial(rb.utilities.energy_efficiency, circuit_power=0.1 * unit)
        scaled = channels.replace(noise_power=channels.noise_power * unit)
        return unit * rb.JointUtility(utility)(scaled, 0.3 * unit, limits=rb.Limits(antenna=0.01 * unit)).objective

    torch.testing.assert_close(efficiency(1e3), efficiency(1.0), rtol=1e-3, atol=0)


@pytest.mark.parametrize("joint", [rb.JointMMF, rb.JointRate])
def test_with_no_surface_the_channels_of_a_band_share_nothing(joint):
    channels, limits = bands(2, 3).replace(bs_ris=None, ris_user=None), rb.Limits(antenna=1.0)
    shared, alone = (joint(shared_surface=x)(channels, 5.0, limits=limits) for x in (True, False))
    torch.testing.assert_close(shared.objective, alone.objective)


def test_limits_that_no_design_meets_are_infeasible_and_leave_their_band_alone():
    channels, most = bands(1, 3, elements=20), torch.tensor([10.0, 1e-4, 10.0])[:, None]
    with pytest.warns(rb.SolverWarning, match="1 with no feasible point"):
        found = rb.JointQoS(shared_surface=True)(channels, 2.0, limits=rb.Limits(antenna=most))
    assert found.status[0, 1] == rb.Status.INFEASIBLE
    free = rb.JointQoS(shared_surface=True)(channels, 2.0)
    assert found.power[0, ::2].sum() <= 1.02 * free.power[0, ::2].sum()
    assert solve(rb.JointQoS(), gaussian(), limits=rb.Limits(antenna=0.0)).status.tolist() == [rb.Status.INFEASIBLE] * 3


@every_problem
def test_an_answer_depends_on_its_instance_alone_and_not_on_the_units(joint):
    channels, most = gaussian(4), torch.tensor([0.9, 1.0, torch.nan, 1.2]).double()[:, None]
    channels.direct[1] = torch.nan
    found = solve(joint(memory_limit=2**16), channels, 1.0, limits=rb.Limits(antenna=most))
    assert found.status[1:3].tolist() == [rb.Status.NON_FINITE] * 2
    for index in (0, 3):
        small = channels[index].replace(noise_power=2.0**-40)
        alone = solve(joint(), small, 1.0, 5 * 2.0**-40, limits=rb.Limits(antenna=most[index] * 2.0**-40))
        torch.testing.assert_close(alone.sinr, found.sinr[index], rtol=1e-4, atol=1e-6)


def test_limits_sweep_and_map():
    channels, most = gaussian(), torch.tensor([0.2, 0.5, 1.0]).double()
    swept = rb.JointMMF()(channels, 5.0, limits=rb.Limits(antenna=most[:, None, None])).objective
    assert (swept.diff(dim=0) > 0).all()
    mapped = torch.vmap(lambda limit: rb.JointMMF()(channels, 5.0, limits=rb.Limits(antenna=limit)).objective)(most)
    torch.testing.assert_close(mapped, swept)


@every_problem
@pytest.mark.parametrize("case", ["plain", "estimate", pytest.param("active", marks=pytest.mark.slow), "mimo"])
def test_the_objectives_gradient_is_that_of_finite_differences(joint, case):
    channels, options = CASES[case][0]()[:2], CASES[case][1]
    if joint is not rb.JointMMF:
        channels = channels.replace(groups=[0, 1, 2])
    solver, target = joint(tolerance=1e-8, **options), 0.5 if is_qos(joint) else 1.0
    free = solve(solver, channels, target)
    most, radiated = 0.85 * by_antenna(free).amax(-1, keepdim=True), free.power - by_antenna(free).sum(-1)
    if is_qos(joint):
        most = torch.tensor([0.7, 9, 9, 9]) * by_antenna(free)

    def solved(change, start=None):
        limits = rb.Limits(
            antenna=most * (1 + change[0]), surface=0.8 * radiated * (1 + change[4]) if options else None
        )
        changed = channels.replace(direct=channels.direct * (1 + change[1]))
        return solve(solver, changed, target * (1 + change[2]), 5 * (1 + change[3]), limits=limits, start=start)

    zero = torch.zeros(5, dtype=torch.double, requires_grad=True)
    found = solved(zero)
    assert found.solved.all()
    (gradient,) = torch.autograd.grad(found.objective.log().sum(), zero)
    with torch.no_grad():
        ends = [
            [solved(sign * step, found.detach()).objective.log().sum() for sign in (1, -1)]
            for step in 0.01 * torch.eye(5).double()
        ]
    torch.testing.assert_close(gradient, torch.stack([(up - down) / 0.02 for up, down in ends]), rtol=0.05, atol=0.02)


@given(st.integers(0, 2**31), st.booleans(), st.booleans())
def test_water_filling_is_the_best_use_of_the_limits(seed, has_antennas, has_sites):
    rng = np.random.default_rng(seed)
    demand, antenna, site = rng.uniform(0.1, 3, 5) ** 2, rng.uniform(0.3, 2, 4), rng.uniform(0.5, 3, 2)
    surface, budget = rng.uniform(0.2, 2), rng.uniform(1, 6)
    antenna, site = (x if has else x + 1e3 for x, has in ((antenna, has_antennas), (site, has_sites)))
    table = LimitTable(*(torch.tensor(x)[None] for x in (antenna, site, surface)), Sites(tuple(SITES)))
    (levels,) = water_levels(torch.tensor(demand)[None], table, torch.tensor([budget]).double(), torch.tensor([1e-9]))

    def room(power):
        return np.r_[
            antenna - power[:4], site - np.bincount(SITES, power[:4]), surface - power[4], budget - power.sum()
        ]

    right = minimize(
        lambda power: -np.sqrt(demand * power).sum(),
        np.full(5, 0.1),
        bounds=[(1e-6, None)] * 5,
        constraints={"type": "ineq", "fun": room},
        tol=1e-12,
    )
    np.testing.assert_allclose(demand * levels.numpy(), right.x, atol=1e-4)


def test_baselines_with_a_set_surface_hold_limits_too():
    channels, limits = gaussian(), rb.Limits(antenna=0.5)
    for solver in (
        baselines.RandomRISMMF(),
        baselines.NoRISRate(),
        baselines.IdealDesignMMF(surface=SURFACES["practical"]),
    ):
        found = solver(channels, 5.0, limits=limits)
        assert found.solved.all()
        assert ((by_antenna(found) <= 0.5) & (by_antenna(found).amax(-1, keepdim=True) > 0.499)).all()
        np.testing.assert_allclose(found.sinr, true_sinr(channels, found), rtol=1e-6)


def test_mistakes_are_named():
    def within(solver=None, **limits):
        return lambda: (solver or rb.JointMMF())(gaussian(), 5.0, limits=rb.Limits(**limits))

    mistakes = {
        r"antenna: expected a shape that broadcasts with \[3, 4\]": within(antenna=[1.0, 2.0]),
        r"site: expected a shape that broadcasts with \[3, 1\]": within(site=[1.0, 2.0]),
        "antenna: expected zero or positive": within(antenna=-1.0),
        "site: expected zero or positive": within(site=float("nan")),
        "sites: expected one label for each of 4 antennas": within(site=1.0, sites=[0, 1]),
        "sites: .* site 0 is empty": within(site=1.0, sites=[1, 1, 2, 2]),
        "sites: these labels are for the limit `site`": within(antenna=1.0, sites=SITES),
        "at least one of antenna": within(),
        "surface: this limit is for an active surface, and the ideal one": within(surface=1.0),
        "and Practical radiates no power": within(rb.JointMMF(surface=SURFACES["practical"]), surface=1.0),
        "limits: power limits need .* not APSA with the paper's step": within(rb.APSA.pretrained("paper"), antenna=1.0),
        "limits: power limits need a joint solver .* not QoS2MMF": within(
            baselines.QoS2MMF(rb.JointQoS()), antenna=1.0
        ),
        "implicit_gradients and limits": within(rb.JointMMF(implicit_gradients=True), antenna=1.0),
        "limits: expected risbf_torch.Limits": lambda: rb.JointMMF()(gaussian(), 5.0, limits={"antenna": 1.0}),
    }
    for message, mistake in mistakes.items():
        with pytest.raises((ValueError, TypeError), match=message):
            mistake()
