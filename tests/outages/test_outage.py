"""The probability of an outage, and designs for one, against the non-central χ² law, a series and simulation."""

import numpy as np
import pytest
import scipy.stats
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import JOINTS, SURFACES, gaussian, is_qos, phases, solve

import risbf_torch as rb
from risbf_torch.outages.outage import SinrDistribution


def one_group_law(channels, solution, level):
    received = (rb.effective_channel(channels, solution.reflection) @ solution.precoder)[..., 0]
    spread = channels.error_variance * solution.power[:, None] / 2
    return scipy.stats.ncx2.cdf(level / spread, 2, received.abs().square() / spread)


@pytest.mark.parametrize("outage", [1e-5, 0.02, 0.5])
def test_one_group_follows_the_non_central_chi_square_law(outage):
    channels = gaussian(4, groups=[0, 0, 0]).replace(
        error_variance=torch.tensor([1e-6, 1e-2, 0.3, 5.0])[:, None].double()
    )
    least, fair = (solve(joint(outage=outage), channels) for joint in (rb.JointQoS, rb.JointMMF))
    assert least.feasible.all()
    missed = one_group_law(channels, least, 2.0)
    assert (missed <= outage).all()
    np.testing.assert_allclose(missed[1:].max(1), outage, rtol=0.02)
    np.testing.assert_allclose(
        rb.outage(channels, least.precoder, least.reflection, 2.0), missed, rtol=1e-5, atol=1e-12
    )
    at_level = one_group_law(channels, fair, fair.sinr)
    assert (at_level <= outage).all()
    np.testing.assert_allclose(at_level, outage, rtol=2e-4)


def by_series(distribution, level):
    """The one positive term of the form is a Poisson mixture, so an outage is one count's passing another."""
    root, signs = distribution.root.numpy(), np.where(distribution.own[0], 1, -level)
    values, basis = np.linalg.eigh(root * signs @ root.conj().T)
    shifts = np.abs(basis.conj().T @ (root * signs @ distribution.mean[0].numpy().conj()) / values) ** 2
    s = (1 - np.exp(2j * np.pi * np.arange(2**13) / 2**13))[:, None] / values[-1]
    terms = np.exp(s * values[:-1] * shifts[:-1] / (1 - s * values[:-1])) / (1 - s * values[:-1])
    counts = np.fft.fft(np.exp(-s[:, 0] * level) * terms.prod(1)).real / len(s)
    return counts @ scipy.stats.poisson.cdf(np.arange(len(s)) - 1, shifts[-1])


@settings(max_examples=20)
@given(seed=st.integers(0, 10**6), groups=st.integers(2, 5), signal=st.floats(0, 1.2), digits=st.floats(0.4, 5))
def test_several_groups_against_a_series(seed, groups, signal, digits):
    generator = torch.Generator().manual_seed(seed)
    root, mean = (torch.randn(rows, groups, dtype=torch.cdouble, generator=generator) for rows in (groups, 1))
    mean[0, 0] = 10**signal * root[:, 0].norm()
    distribution = SinrDistribution(mean, root, torch.ones(1).double(), torch.arange(groups)[None] == 0)
    quantile = distribution.quantile(10**-digits)
    assert by_series(distribution, quantile.item()) == pytest.approx(10**-digits, rel=2e-4)
    assert by_series(distribution, quantile.item()) <= 10**-digits
    tolerated = distribution.tolerated_noise(quantile, 10**-digits)
    assert distribution.probability(quantile, tolerated).item() == pytest.approx(10**-digits, rel=2e-4)


@pytest.mark.parametrize(
    ("joint", "outage", "surface"),
    [(JOINTS[0], 1e-3, None), (JOINTS[1], 0.05, None), (JOINTS[2], 0.01, None), (JOINTS[0], 0.05, "connected")],
)
def test_a_simulation_meets_the_outage_of_a_design(joint, outage, surface):
    estimate, draws = (
        gaussian(1, groups=[0, 0, 1, 2], antennas=6, dtype=torch.cfloat).replace(error_variance=0.02),
        200_000,
    )
    solver = joint(outage=outage, surface=SURFACES.get(surface))
    found = solve(solver, estimate, trace=True)
    assert found.feasible.all()
    assert found.trace["objective"][0, -1].item() == pytest.approx(found.objective.item(), rel=5e-3)
    folded = rb.effective_channel(estimate, found.reflection, surface=solver.surface)
    flat = estimate.replace(direct=folded, bs_ris=estimate.bs_ris[:, :1], ris_user=0 * estimate.ris_user[..., :1])
    missed = (
        (rb.sinr(flat.sample_truth(draws), found.precoder, found.precoder.new_ones(1)) < found.sinr).double().mean(0)
    )
    np.testing.assert_allclose(missed, outage, atol=4.5 * (outage / draws) ** 0.5)
    assert not is_qos(solver) or (found.sinr >= 2).all()


def test_a_design_beats_the_best_common_margin():
    estimate = gaussian(4, antennas=6).replace(error_variance=[0.005, 0.02, 0.06])
    margins = torch.linspace(1, 4, 60).double()[:, None, None]
    common = solve(rb.JointQoS(starts=4), estimate.replace(error_variance=None), 2 * margins)
    meets = rb.outage(estimate, common.precoder, common.reflection, 2.0).amax(-1) <= 0.05
    assert meets.any(0).all()
    best = torch.where(meets, common.power, torch.inf).amin(0)
    assert (solve(rb.JointQoS(starts=4, outage=0.05), estimate).power < 0.97 * best).all()


def test_groups_that_are_off_absent_users_and_an_outage_that_no_power_meets():
    estimate = gaussian().replace(error_variance=0.02, present=[True, False, True])
    found = rb.JointRate(outage=0.05)(estimate, 5.0, [1.0, 0.0])
    assert (found.sinr > 0).tolist() == [[True, False, False]] * 3
    missed = rb.outage(estimate, found.precoder, found.reflection, found.sinr + torch.tensor([0.0, 1.0, 1.0]))
    np.testing.assert_allclose(missed, [[0.05, 0, 1]] * 3, rtol=1e-4)
    assert (solve(rb.JointQoS(outage=1e-4), estimate, 200.0).status == rb.Status.INFEASIBLE).all()


def test_the_probability_has_right_gradients_even_where_eigenvalues_meet():
    channels = gaussian(1, antennas=3, elements=2, groups=[0, 1, 2])

    def missed(precoder, variance, target):
        return rb.outage(channels.replace(error_variance=variance), precoder, phases(2), target)

    inputs = torch.eye(3, dtype=torch.cdouble), torch.tensor(0.3).double(), torch.tensor(0.2).double()
    assert torch.autograd.gradcheck(missed, [x.requires_grad_() for x in inputs], eps=1e-4, atol=1e-4, fast_mode=True)
