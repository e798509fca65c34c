"""A user's own utility, with floors under the SINRs."""

import functools
import math
import pickle

import numpy as np
import pytest
import torch
from scipy.special import lambertw
from support import SURFACES, aligned_gain, as_cascade, bands, gaussian, mimo, phases, solve, uneven_limits

import risbf_torch as rb
from risbf_torch.utilities import alpha_fairness, energy_efficiency, sum_rate

PER_JOULE = functools.partial(energy_efficiency, circuit_power=2.0, amplifier_efficiency=0.5)


def by_group(channels, sinr):
    return torch.where(channels.membership, sinr[..., None], torch.inf).amin(-2)


def test_the_utilities_by_hand():
    sinr, power = torch.tensor([1.0, 15.0, 0.0]).double(), torch.tensor(1.0).double()
    assert sum_rate(sinr, power, [2, 1, 1]) == pytest.approx(6)
    assert PER_JOULE(sinr, power) == pytest.approx(5 / 4)
    means = [alpha_fairness(sinr, power, alpha).item() for alpha in (0, 1, 2, 1e4)]
    assert means == pytest.approx([2.5, 2, 1.6, 1], rel=1e-4)


@pytest.mark.parametrize("budget", [0.1, 1e4])
def test_one_users_efficiency_has_its_closed_form(budget):
    channels = gaussian(5, antennas=1, groups=(0,))
    gain = aligned_gain(channels).numpy()
    best = (np.exp(lambertw((gain - 1) / np.e).real + 1) - 1) / gain
    power = np.minimum(best, budget)
    found = rb.JointUtility(PER_JOULE)(channels, budget)
    np.testing.assert_allclose(found.objective, np.log2(1 + gain * power) / (2 * power + 2), rtol=1e-4)
    np.testing.assert_allclose(found.power, power, rtol=1e-2)
    assert (found.status == rb.Status.CONVERGED).all()


def test_a_budget_too_large_to_spend_has_no_say():
    found = rb.JointUtility(PER_JOULE)(gaussian(16, groups=range(5)), torch.tensor([1e2, 1e6, 1e15])[:, None])
    torch.testing.assert_close(found.objective, found.objective[:1].expand(3, -1), rtol=1e-4, atol=0)


def test_more_starts_never_lose_and_try_other_groups_to_favour():
    channels = gaussian(24, antennas=3, elements=32, groups=range(4))
    one, four = (rb.JointUtility(alpha_fairness, starts)(channels, 30.0).objective for starts in (1, 4))
    assert (four / one).min() > 1 - 1e-9
    assert (four / one).max() > 1.01


def test_orthogonal_users_get_water_filling_above_their_floors():
    gains = torch.tensor([4.0, 1.0, 0.25, 0.01]).double()
    channels = rb.Channels(direct=gains.sqrt().diag() + 0j, groups=range(4), noise_power=1.0)
    found = rb.JointUtility(sum_rate, tolerance=1e-7)(channels, 4.75, least_sinr=[0, 0, 0.5, 0])
    torch.testing.assert_close(found.sinr, torch.tensor([7.0, 1.0, 0.5, 0.0]).double(), rtol=0.01, atol=1e-3)
    assert found.feasible


@pytest.mark.parametrize("groups", [(0, 0, 1), (0, 1, 2, 3, 4)])
def test_the_sum_rate_is_as_good_as_the_rates_own_solver(groups):
    channels, weights = gaussian(16, groups=groups, elements=12), [2.0, 1, 1, 1, 0.5][: max(groups) + 1]
    found = rb.JointUtility(functools.partial(sum_rate, weights=weights))(channels, 5.0).objective
    share = found / rb.JointRate()(channels, 5.0, weights).objective
    assert share.min() > 0.999
    assert share.mean() < 1.01


def test_the_smallest_sinr_is_max_min_and_a_cost_of_power_alone_is_the_least_power():
    channels, surface = gaussian(8, groups=(0, 1, 2)), phases(6)
    fair = rb.JointUtility(lambda sinr, power: sinr.amin(-1))(channels, 5.0, reflection=surface)
    torch.testing.assert_close(
        fair.objective, rb.JointMMF()(channels, 5.0, reflection=surface).objective, rtol=1e-3, atol=0
    )
    floors = [1.0, 2.0, 0.5]
    frugal = rb.JointUtility(lambda sinr, power: 1e-6 * sinr.sum(-1) - power)(
        channels, 100.0, floors, reflection=surface
    )
    torch.testing.assert_close(
        frugal.power, rb.JointQoS()(channels, floors, reflection=surface).power, rtol=5e-3, atol=0
    )


def test_floors_hold_for_each_user_and_are_infeasible_just_where_max_min_misses_them():
    channels, surface, floors = gaussian(32), phases(6), torch.tensor([4.0, 1.0, 2.0])
    level = rb.JointMMF(4)(channels, 3.0, floors, reflection=surface).objective
    with pytest.warns(rb.SolverWarning, match="no feasible point"):
        found = rb.JointUtility(PER_JOULE)(channels, 3.0, floors, reflection=surface)
    assert found.feasible[level > 1.01].all()
    assert (found.status[level < 1] == rb.Status.INFEASIBLE).all()
    assert (found.sinr >= floors)[found.feasible].all()


CASES = {
    "single": (lambda: gaussian(dtype=torch.cfloat), {}),
    "torch": (lambda: gaussian(2), {"backend": "torch"}),
    "bits": (gaussian, {"phase_bits": 2}),
    "cascade": (lambda: as_cascade(gaussian()), {}),
    "no surface": (lambda: gaussian().replace(bs_ris=None, ris_user=None), {}),
    "mimo": (lambda: mimo(2), {}),
    "estimate": (lambda: gaussian().replace(error_variance=0.02), {}),
    "outage": (lambda: gaussian().replace(error_variance=0.003), {"outage": 0.05}),
    "band": (lambda: bands(2, 3), {"shared_surface": True}),
    "practical band": (lambda: bands(1, 2), {"shared_surface": True, "surface": SURFACES["practical"]}),
    **{name: (lambda: gaussian(2), {"surface": SURFACES[name]}) for name in ("states", "active")},
}


@pytest.mark.parametrize("limits", [None, rb.Limits(antenna=0.3)], ids=["free", "limited"])
@pytest.mark.parametrize("case", CASES)
def test_efficiency_beats_the_other_solvers_at_its_own_power(case, limits):
    make, options = CASES[case]
    channels = make()
    found = rb.JointUtility(PER_JOULE, **options)(channels, 50.0, 0.1, limits=limits)
    assert found.solved.all()
    assert (found.sinr >= 0.1).all()
    assert limits is None or (found.precoder.abs().square().sum(-1) <= 0.3).all()
    torch.testing.assert_close(found.objective, PER_JOULE(by_group(channels, found.sinr), found.power))
    for factor in (0.5, 1, 2):
        other = rb.JointMMF(**options)(channels, factor * found.power, limits=limits)
        assert found.objective.mean() > 0.99 * PER_JOULE(by_group(channels, other.sinr), other.power).mean()


def test_each_stream_counts_as_a_group():
    channels = mimo(2, groups=(0,), streams=2)
    found = rb.JointUtility(sum_rate)(channels, 5.0)
    torch.testing.assert_close(found.objective, rb.JointRate()(channels, 5.0).objective, rtol=5e-3, atol=0)


def test_a_bad_instance_and_an_empty_group_touch_no_other():
    channels = gaussian(4).replace(present=torch.tensor([[1, 1, 1], [1, 1, 0], [1, 1, 1], [0, 0, 0]]) > 0)
    channels.bs_ris[2] = torch.nan
    solver = rb.JointUtility(alpha_fairness)
    found = solve(solver, channels, 0.1)
    assert found.status.tolist() == [0, 0, rb.Status.NON_FINITE, rb.Status.NO_USER]
    assert found.objective[2:].tolist() == [0, 0]
    torch.testing.assert_close(found.objective[0], solver(channels[0], 5.0, 0.1).objective)
    torch.testing.assert_close(
        found.objective[1], (1 + rb.JointMMF()(channels[1], 5.0).objective).log2(), rtol=1e-3, atol=0
    )


def test_a_warm_start_keeps_its_answer_and_a_solver_can_be_pickled():
    channels, solver = gaussian(6, groups=(0, 1, 2, 3, 4)), pickle.loads(pickle.dumps(rb.JointUtility(PER_JOULE)))
    with torch.inference_mode():
        cold = solver(channels, 50.0, trace=True)
    warm = rb.JointUtility(PER_JOULE, starts=1)(channels, 50.0, start=cold)
    assert (warm.objective > 0.999 * cold.objective).all()
    assert warm.iterations.sum() < cold.iterations.sum() / 2
    torch.testing.assert_close(cold.trace["objective"].nan_to_num(0).amax(-1), cold.objective, rtol=1e-4, atol=0)


@pytest.mark.parametrize(("budget", "limit"), [(50.0, None), (1.0, None), (50.0, 0.35)])
def test_the_objectives_gradient_is_that_of_finite_differences(budget, limit):
    channels = gaussian(2, groups=(0, 1, 2))

    def solved(change, start=None):
        solver = rb.JointUtility(
            lambda sinr, power: sum_rate(sinr, power) / (2 * power + 2 + change[0]), tolerance=1e-8
        )
        limits = limit and rb.Limits(antenna=limit * (1 + change[4]))
        changed = channels.replace(direct=channels.direct * (1 + change[1]))
        return solver(changed, budget * (1 + change[2]), 0.4 * (1 + change[3]), limits=limits, start=start)

    zero = torch.zeros(5, dtype=torch.double, requires_grad=True)
    found = solved(zero)
    (gradient,) = torch.autograd.grad(found.objective.sum(), zero)
    with torch.no_grad():
        ends = [
            [solved(sign * step, found.detach()).objective.sum() for sign in (1, -1)]
            for step in 0.01 * torch.eye(5).double()
        ]
    torch.testing.assert_close(gradient, torch.stack([(up - down) / 0.02 for up, down in ends]), rtol=0.03, atol=3e-3)


@pytest.mark.parametrize("derivative", [torch.func.grad, torch.func.jacfwd])
def test_transforms_give_the_closed_form_slopes_in_the_circuit_power_and_a_single_users_gain(derivative):
    channels = rb.Channels(direct=torch.ones(1, 1, dtype=torch.cdouble), groups=[0], noise_power=1.0)

    def solved(values):
        utility = functools.partial(energy_efficiency, circuit_power=values[0], amplifier_efficiency=1.0)
        return rb.JointUtility(utility)(channels.replace(direct=channels.direct * values[1].sqrt()), 100.0).objective

    right = torch.tensor([-1, math.e - 1]).double() / math.e**2 / math.log(2)  # the best power is e - 1
    torch.testing.assert_close(derivative(solved)(torch.ones(2).double()), right, rtol=0.01, atol=0)


def test_a_module_is_a_utility_in_its_own_precision():
    class Learned(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.weights = torch.nn.Parameter(torch.tensor([1.0, 2.0]))

        def forward(self, sinr, power):
            return sinr.log1p() @ self.weights

    solver = rb.JointUtility(Learned())
    found = solver(gaussian(), 5.0)
    found.objective.sum().backward()
    (weights,) = solver.parameters()
    torch.testing.assert_close(weights.grad, by_group(gaussian(), found.sinr).log1p().sum(0).float())


@pytest.mark.parametrize(
    ("utility", "message"),
    [
        (lambda sinr, power: sinr, r"expected a real tensor of the power's shape"),
        (lambda sinr, power: sinr.sum(), r"expected a real tensor of the power's shape"),
        (lambda sinr, power: 1.0, "got float"),
        (lambda sinr, power: sinr.detach().sum(-1) / power, "no gradient in the SINRs"),
        (lambda sinr, power: (sinr > 1).double().sum(-1), "no gradient in the SINRs"),
        (lambda sinr, power: sinr.floor().sum(-1), "gradient in the SINRs is zero"),
        (lambda sinr, power: (sinr - 1e3).sqrt().sum(-1), r"is NaN at the SINRs \[.*\] and the power 5"),
        (lambda sinr, power: -sinr.sum(-1), "falls as an SINR rises"),
        (lambda sinr, power: np.log1p(sinr.numpy()).sum(-1), "with no NumPy"),
        (lambda sinr, power: (torch.ones(3, 2) * sinr).sum(-1), "takes any number of instances"),
        (lambda sinr: sinr.sum(-1), "takes 1 positional argument"),
        ("rate", "expected a function"),
    ],
)
def test_a_wrong_function_is_named(utility, message):
    with pytest.raises((ValueError, TypeError), match=f"utility: .*{message}"):
        rb.JointUtility(utility)(gaussian(), 5.0)


def test_other_mistakes_are_named():
    with pytest.raises(ValueError, match="gradient_steps and JointUtility do not go together"):
        rb.JointUtility(sum_rate, gradient_steps=2)
    with pytest.raises(ValueError, match=r"least_sinr: expected a shape that broadcasts with \[3, 3\]"):
        rb.JointUtility(sum_rate)(gaussian(), 5.0, [1.0, 1.0])
    with pytest.raises(ValueError, match="least_sinr: expected zero or positive"):
        rb.JointUtility(sum_rate)(gaussian(), 5.0, -3.0)


def parallel_links(users, seed):
    """Users who each receive one antenna alone; their gains, and a limit for each antenna."""
    generator = torch.Generator().manual_seed(seed)
    spread, most = 0.01 ** torch.rand(2, 24, users, generator=generator, dtype=torch.double)
    gains = spread * torch.logspace(0, 4, 24)[:, None]
    return rb.Channels(direct=torch.diag_embed(gains.sqrt()) + 0j, groups=range(users), noise_power=1.0), gains, most


def water_filling(gains, power, least, most):
    """The powers of the best sum rate on parallel links, by bisection on the water's level."""
    low, high = torch.full_like(power, -30), torch.full_like(power, 30)
    for _ in range(50):
        middle = (low + high) / 2
        powers = (middle.exp()[..., None] - 1 / gains).maximum(least).minimum(most)
        is_over = powers.sum(-1) > power
        low, high = torch.where(is_over, low, middle), torch.where(is_over, middle, high)
    return powers


@pytest.mark.parametrize("utility", [rb.utilities.sum_rate, rb.utilities.energy_efficiency])
@pytest.mark.parametrize("has_floors", [False, True])
@pytest.mark.parametrize("has_limits", [False, True])
def test_parallel_links_are_filled_with_water(utility, has_floors, has_limits):
    channels, gains, most = parallel_links(6, seed=1)
    least = most / 8 * (torch.arange(6) % 2) * has_floors
    limits, most = (rb.Limits(antenna=most), most) if has_limits else (None, most + 1)
    powers = water_filling(gains, torch.logspace(-4, 0, 400).double()[:, None].expand(-1, 24), least, most)
    right = utility(powers * gains, powers.sum(-1)).amax(0)
    found = rb.JointUtility(utility)(channels, 1.0, least_sinr=least * gains, limits=limits)
    assert found.feasible.all()
    torch.testing.assert_close(found.objective, right, rtol=0.01, atol=0)


def test_the_sum_rate_under_limits_serves_groups_that_the_budget_alone_leaves_off():
    channels, gains, most = parallel_links(3, seed=2)
    right = rb.utilities.sum_rate(gains * water_filling(gains, torch.ones(24).double(), 0 * most, most), None)
    found = rb.JointRate()(channels, 1.0, limits=rb.Limits(antenna=most))
    assert (rb.JointRate()(channels, 1.0).sinr < 1e-3).any()
    torch.testing.assert_close(found.objective, right, rtol=0.02, atol=0)


def test_nearly_parallel_links_under_limits_get_what_the_sum_rates_own_solver_gives():
    channels, gains, most = parallel_links(6, seed=3)
    leaks = torch.randn(24, 6, 6, dtype=torch.cdouble, generator=torch.Generator().manual_seed(0))
    channels, limits = (
        channels.replace(direct=channels.direct + 0.1 * leaks * gains.sqrt()[..., None]),
        rb.Limits(antenna=most),
    )
    found = rb.JointUtility(rb.utilities.sum_rate)(channels, 1.0, limits=limits)
    assert (found.objective / rb.JointRate()(channels, 1.0, limits=limits).objective).mean() > 0.995


@pytest.mark.parametrize("seed", [1, 2, 3, 4])
def test_the_gradient_in_a_parallel_links_own_limit_is_its_rates_slope(seed):
    """A price is at least a thousandth of the mean one, which shows in a link that is worth no more than that."""
    channels, gains, most = parallel_links(3, seed)
    most.requires_grad_()
    rb.JointUtility(rb.utilities.sum_rate)(channels, 10.0, limits=rb.Limits(antenna=most)).objective.sum().backward()
    right = gains / (1 + gains * most.detach()) / math.log(2)
    whole = (right * most.detach()).sum(-1, keepdim=True) / most.detach()
    torch.testing.assert_close(most.grad / whole, right / whole, rtol=0.03, atol=1e-3)


@pytest.mark.parametrize(("spread_db", "budget"), [(0, 4.0), (40, 100.0)])
def test_one_users_rate_under_limits_is_that_of_equal_gain_transmission(spread_db, budget):
    channels, limits = gaussian(32, groups=(0,)).replace(bs_ris=None, ris_user=None), uneven_limits(32, spread_db)
    right = (1 + (channels.direct[:, 0].abs() * limits.antenna.sqrt()).sum(-1).square()).log2()
    found = rb.JointUtility(sum_rate)(channels, budget, limits=limits)
    torch.testing.assert_close(found.objective, right, rtol=5e-3, atol=0)


def test_with_too_many_users_the_sum_rate_under_limits_chooses_them_as_well_as_its_own_solver():
    channels, limits = gaussian(24, groups=(0, 0, 0, 1, 1, 1, 2, 2, 2)), uneven_limits(24, 6)
    channels = channels.replace(noise_power=0.01)
    found, own = (solver(channels, 4.0, limits=limits) for solver in (rb.JointUtility(sum_rate), rb.JointRate()))
    assert (found.objective / own.objective).mean() > 0.995


def test_floors_under_limits_are_met_wherever_max_min_meets_them_with_some_room():
    channels, limits = gaussian(96, groups=(0, 0, 0)), uneven_limits(96, 20)
    floors = 0.7 * rb.JointMMF()(channels, 1e3, limits=limits).objective[:, None]
    found = rb.JointUtility(energy_efficiency)(channels, 1e3, floors, limits=limits)
    assert found.feasible.all()
    assert (found.sinr >= floors).all()


def test_each_channel_of_a_wide_band_meets_its_floors_under_one_surface():
    channels, limits = bands(2, 32, groups=(0, 0, 1, 1)), rb.Limits(antenna=1.0)
    floors = 0.5 * rb.JointMMF(shared_surface=True)(channels, 1e3, limits=limits).objective[..., None]
    found = rb.JointUtility(sum_rate, shared_surface=True)(channels, 1e3, floors, limits=limits)
    assert found.feasible.all()
    assert (found.reflection == found.reflection[:, :1]).all()
    assert (rb.sinr(channels, found.precoder, found.reflection) >= floors).all()
