"""A user's own problem against closed forms, CVXPY and the built-in solvers."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from support import SURFACES, as_cascade, gaussian, mimo, socp_power, surface_truth, uneven_limits

import risbf_torch as rb

pytestmark = pytest.mark.filterwarnings("error::risbf_torch.SolverWarning")


def no_surface(channels):
    return channels.replace(bs_ris=None, ris_user=None)


def log_sinr(design):
    return design.sinr.log()


def sum_rate(design):
    return (1 + design.sinr).log2().sum(-1)


def received(design):
    return (design.channel @ design.precoder).abs().square().sum(-1)


@pytest.mark.parametrize("power", [0.1, 10.0, 1e6])
def test_the_secrecy_rate_is_the_generalised_eigenvalue(power):
    channels = no_surface(gaussian(4, groups=(0, 0)))
    rows = channels.direct[:, :, None] * power**0.5
    right = [np.log2(scipy.linalg.eigvalsh(*pair)[-1]) for pair in (torch.eye(4) + rows.mH @ rows).numpy()]
    found = rb.JointCustom(lambda design: (1 + design.sinr).log2() @ torch.tensor([1.0, -1.0]).double())(
        channels, power
    )
    np.testing.assert_allclose(found.objective, right, rtol=1e-4)
    assert (found.status == rb.Status.CONVERGED).all()
    assert (found.residual <= 1e-4).all()


@settings(max_examples=6, phases=[Phase.generate])
@given(units=st.tuples(*[st.integers(-14, 14)] * 3), depth=st.integers(1, 8))
def test_caps_on_leakage_meet_the_cone_program_in_any_units(units, depth):
    channels, caps = no_surface(gaussian(1, groups=(0, 0, 0))), torch.tensor([0.3, 10.0**-depth]).double()
    wanted, *victims = channels.direct[0].numpy()
    beam = cp.Variable(4, complex=True)
    met = [
        cp.norm(beam) <= 3,
        *(cp.abs(row @ beam) <= cap**0.5 for row, cap in zip(victims, caps.tolist(), strict=True)),
    ]
    right = cp.Problem(cp.Maximize(cp.real(wanted @ beam)), met).solve(cp.CLARABEL) ** 2

    unit, *others = (10.0**exponent for exponent in units)
    solver = rb.JointCustom(lambda x: unit * x.sinr[:, 0], lambda x: torch.tensor(others) * (caps - received(x)[:, 1:]))
    found = solver(channels, 9.0)
    assert (np.abs(victims @ found.precoder[0, :, 0].numpy()) ** 2 <= caps.numpy()).all()
    assert found.sinr[0, 0] == pytest.approx(right, rel=2e-3)


@pytest.mark.parametrize("budget", [30.0, 1e7])
def test_the_least_power_far_under_the_budget_is_the_cone_programs(budget):
    channels, targets = no_surface(gaussian(3, groups=(0, 1, 2))), torch.tensor([1.0, 4.0, 2.0]).double()
    found = rb.JointCustom(lambda design: -design.power, lambda design: design.sinr - targets)(channels, budget)
    np.testing.assert_allclose(
        found.power, [socp_power(x.numpy(), targets.numpy()) for x in channels.direct], rtol=5e-3
    )
    assert (found.sinr >= targets).all()


def test_users_with_a_radar_under_limits_meet_the_tight_relaxation():
    channels = no_surface(gaussian(2, groups=(0, 1, 2)))
    radar = rb.JointCustom(lambda design: received(design)[:, 2], lambda design: design.sinr[:, :2] - 3)
    found = radar(channels, 20.0, limits=rb.Limits(antenna=5.0))
    for rows, value in zip(channels.direct.numpy(), found.objective, strict=True):
        beams = [cp.Variable((4, 4), hermitian=True) for _ in range(3)]
        gain = [[cp.real(row @ beam @ row.conj()) for beam in beams] for row in rows]
        met = [beam >> 0 for beam in beams] + [cp.real(cp.diag(sum(beams))) <= 5]
        met += [4 * gain[user][user] >= 3 * (sum(gain[user]) + 1) for user in range(2)]
        assert value == pytest.approx(cp.Problem(cp.Maximize(sum(gain[2])), met).solve(cp.CLARABEL), rel=3e-3)
    assert (found.precoder.abs().square().sum(-1) <= 5).all()


def test_a_mimo_link_under_a_cap_has_the_capacity_of_the_convex_program():
    channels = no_surface(mimo(2, groups=(0, 0), streams=2))

    def capacity(design):
        through = design.channel[:, 0] @ design.precoder
        return torch.linalg.slogdet(torch.eye(2) + through @ through.mH).logabsdet

    cap = lambda design: 0.5 - (design.channel[:, 1] @ design.precoder).abs().square().sum((-2, -1))  # noqa: E731
    found = rb.JointCustom(capacity, cap)(channels, 10.0)
    for (link, victim), value in zip(channels.direct.numpy(), found.objective, strict=True):
        sent = cp.Variable((4, 4), hermitian=True)
        met = [sent >> 0, cp.real(cp.trace(sent)) <= 10, cp.real(cp.trace(victim @ sent @ victim.conj().T)) <= 0.5]
        right = cp.Problem(cp.Maximize(cp.log_det(np.eye(2) + link @ sent @ link.conj().T)), met).solve(cp.CLARABEL)
        assert value == pytest.approx(right, rel=1e-3)


def test_two_links_that_do_not_cooperate_take_the_best_corner():
    """For two links, the best sum rate has each one off or at full power (Gjendemsjø and others, 2008)."""
    channels = no_surface(gaussian(8, antennas=2, groups=(0, 1)))
    corners = [torch.diag(torch.tensor(x, dtype=torch.cdouble)) * 2 for x in ([1, 0], [0, 1], [1, 1])]
    right = torch.stack([(1 + rb.sinr(channels, corner)).log2().sum(-1) for corner in corners]).amax(0)
    serving = torch.eye(2, dtype=torch.bool)
    found = rb.JointCustom(sum_rate)(channels, 8.0, serving=serving, limits=rb.Limits(antenna=4.0))
    torch.testing.assert_close(found.objective, right, rtol=1e-3, atol=0)
    assert not found.precoder[:, ~serving].any()


def test_two_surfaces_in_series_reach_the_product_of_their_gains_with_no_other_path():
    one = gaussian(2, antennas=1, elements=8, groups=(0,), direct=False)
    is_first = torch.arange(8) < 4
    channels = one.replace(bs_ris=one.bs_ris * is_first[:, None], ris_user=one.ris_user * ~is_first)

    def snr(design, into, out):  # the link between the surfaces is all ones
        return ((design.reflection * into).sum(-1) * (design.reflection * out).sum(-1)).abs().square() * design.power

    into, out = channels.bs_ris[..., 0], channels.ris_user[:, 0]
    found = rb.JointCustom(snr)(channels, 2.0, data={"into": into, "out": out})
    torch.testing.assert_close(found.objective, 2 * (into.abs().sum(-1) * out.abs().sum(-1)) ** 2, rtol=1e-4, atol=0)


CASES = {
    "three links": (gaussian(4, elements=16), {}, {}),
    "a cascade": (as_cascade(gaussian(4)), {}, {}),
    "several antennas": (mimo(4, streams=2, antennas=6), {}, {}),
    "an estimate": (gaussian(4).replace(error_variance=0.05), {}, {}),
    "a high SNR": (gaussian(4, groups=(0, 1, 2)).replace(noise_power=1e-6), {}, {}),
    "limits": (gaussian(4), {}, {"limits": uneven_limits(4, 20)}),
    "sites, one off": (gaussian(4), {}, {"limits": rb.Limits(site=[1.0, 0.0, 2.0], sites=[0, 0, 1, 2])}),
    "a fixed reflection": (gaussian(4), {}, {"reflection": torch.full((6,), 0.5j)}),
    "two bits": (gaussian(4), {"phase_bits": 2}, {}),
    "an active surface's limit": (gaussian(4), {"surface": SURFACES["active"]}, {"limits": rb.Limits(surface=0.3)}),
    "an active surface, off": (gaussian(4), {"surface": SURFACES["active"]}, {"limits": rb.Limits(surface=0.0)}),
} | {name: (gaussian(4), {"surface": surface}, {}) for name, surface in SURFACES.items()}


@pytest.mark.parametrize("name", CASES)
def test_max_min_is_level_with_its_own_solver(name):
    channels, options, named = CASES[name]
    found, right = (x(channels, 5.0, **named) for x in (rb.JointCustom(log_sinr, **options), rb.JointMMF(**options)))
    assert rb.to_db(right.objective / found.objective.exp()).mean() < (0.1 if name in ("states", "two bits") else 0.03)
    assert found.solved.all()
    if name in SURFACES:
        sinr, power, is_its_own = surface_truth(name, channels[0], found[0])
        np.testing.assert_allclose([*found.sinr[0], found.power[0]], [*sinr, power], rtol=1e-9)
        assert is_its_own
    if name == "two bits":
        np.testing.assert_allclose(found.reflection**4, 1, atol=1e-9)


def test_the_sum_rate_is_level_with_its_own_solver():
    channels = gaussian(8, elements=16, groups=(0, 1, 2, 3))
    found, right = rb.JointCustom(sum_rate)(channels, 10.0), rb.JointRate()(channels, 10.0)
    assert (found.objective / right.objective).mean() > 0.995


def test_the_multipliers_are_those_of_max_min():
    channels = gaussian(3)
    right = rb.JointMMF()(channels, 5.0)
    found = rb.JointCustom(log_sinr)(channels, 5.0, start=right)
    torch.testing.assert_close(found.multipliers, right.multipliers, atol=0.02, rtol=0)


def test_an_objective_that_grows_a_hundredfold_does_not_overrun_its_constraints():
    """The same problem in logarithms has steady scales."""
    channels = rb.Scenario(antennas=6, ris=(8, 8), group_sizes=(1, 1, 1), direct_loss_db=10).sample(4, seed=3)
    linear = rb.JointCustom(lambda design: received(design)[:, 2], lambda design: design.sinr[:, :2] - 10)
    steady = rb.JointCustom(lambda design: received(design)[:, 2].log(), lambda design: (design.sinr[:, :2] / 10).log())
    found, right = linear(channels, 1.0), steady(channels, 1.0)
    assert rb.to_db(right.objective.exp() / found.objective).mean() < 0.1
    assert found.iterations.sum() < 2 * right.iterations.sum()
