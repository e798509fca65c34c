"""Channels that are an estimate, whose error counts as noise."""

import numpy as np
import pytest
import torch
from support import (
    JOINTS,
    SOLVERS,
    SURFACES,
    aligned_gain,
    assert_slope_matches_finite_differences,
    bands,
    gaussian,
    is_qos,
    phases,
    solve,
    surface_truth,
)

import risbf_torch as rb
from risbf_torch import baselines

VARIANCE = torch.tensor([0.02, 0.1, 0.05], dtype=torch.double)

OTHERS = {
    "joint-rate": lambda: rb.JointRate(openings=2),
    "rate-layers": rb.RateLayers.pretrained,
    "random": baselines.RandomRISQoS,
    "practical": lambda: rb.JointQoS(surface=SURFACES["practical"], openings=1),
}


@pytest.mark.parametrize("name", [*SOLVERS, *OTHERS])
def test_every_solver_counts_the_error(name):
    channels = gaussian().replace(error_variance=VARIANCE.repeat(3, 1))
    channels.error_variance[1, 0] = torch.nan
    solver = (SOLVERS | OTHERS)[name]()
    with torch.no_grad():
        found = solve(solver, channels)
    assert found.feasible.tolist() == [True, False, True]
    assert found.status[1] == rb.Status.NON_FINITE
    for index in (0, 2):
        sinr, power, _ = surface_truth(None, channels[index], found[index])
        assert sinr.min() >= 2 if is_qos(solver) else power <= 5
        np.testing.assert_allclose(found.sinr[index], sinr, rtol=1e-5, atol=1e-9)
    torch.testing.assert_close(rb.sinr(channels, found.precoder, found.reflection)[::2], found.sinr[::2])


def test_one_link_has_a_closed_form_and_a_cap():
    channels = gaussian(4, antennas=1, groups=[0])
    gain, closeness = aligned_gain(channels), torch.tensor([0.1, 0.9, 0.999, 1.01]).double()
    estimate = channels.replace(error_variance=(closeness * gain / 2)[:, None])
    with pytest.warns(rb.SolverWarning, match="1 with no feasible point.*error_variance caps"):
        found = rb.JointQoS(tolerance=1e-10)(estimate, 2.0)
    torch.testing.assert_close(found.power[:3], (2 / gain / (1 - closeness))[:3], rtol=1e-5, atol=0)
    assert found.status[3] == rb.Status.INFEASIBLE


def test_a_capped_instance_ends_quickly():
    channels = gaussian(elements=20)
    found = solve(rb.JointQoS(), channels.replace(error_variance=10.0))
    assert (found.status == rb.Status.INFEASIBLE).all()
    assert (found.iterations < 3 * solve(rb.JointQoS(), channels).iterations).all()


def test_least_power_is_the_inverse_of_max_min():
    channels = gaussian().replace(error_variance=3 * VARIANCE)
    least = rb.JointQoS(starts=4, tolerance=1e-8)(channels, 2.0)  # both must reach the same one of the local optima
    torch.testing.assert_close(
        rb.JointMMF(starts=4, tolerance=1e-8)(channels, least.power).objective, 2 + 0 * least.power, rtol=1e-4, atol=0
    )


@pytest.mark.parametrize("joint", JOINTS)
@pytest.mark.parametrize("outage", [None, 0.01])
def test_no_error_is_the_plain_solve(joint, outage):
    found = solve(joint(outage=outage), gaussian().replace(error_variance=0.0))
    torch.testing.assert_close(found.objective, solve(joint(), gaussian()).objective, rtol=3e-4, atol=0)


def test_a_capped_channel_does_not_spoil_its_band():
    channels, solver = bands(1, 4)[0], rb.JointQoS(shared_surface=True)
    channels = channels.replace(error_variance=torch.tensor([20.0, 0.05, 0.1, 0.02])[:, None])
    found = solve(solver, channels)
    assert found.feasible.tolist() == [False, True, True, True]
    torch.testing.assert_close(found.power[1:].mean(), solve(solver, channels[1:]).power.mean(), rtol=2e-3, atol=0)


GRADIENTS = {
    "qos": (lambda: rb.JointQoS(tolerance=1e-12), "objective", 1e-4),
    "rate": (lambda: rb.JointRate(tolerance=1e-12, openings=1), "objective", 1e-4),
    "shared": (lambda: rb.JointQoS(tolerance=1e-12, shared_surface=True), "objective", 1e-4),
    "implicit": (lambda: rb.JointQoS(tolerance=1e-12, implicit_gradients=True), "reflection", 1e-3),
    "steps": (lambda: rb.JointQoS(tolerance=1e-12, gradient_steps=2), "objective", 1e-3),
    "ambf-layers": (lambda: rb.AMBF.unrolled(3), "objective", 1e-5),
    "apsa-layers": (lambda: rb.APSA.unrolled(3), "objective", 1e-5),
    "outage-qos": (lambda: rb.JointQoS(tolerance=1e-9, outage=0.05), "objective", 1e-2),
    "outage-mmf": (lambda: rb.JointMMF(tolerance=1e-9, outage=0.05), "objective", 1e-2),
}


@pytest.mark.parametrize("name", GRADIENTS)
def test_gradients_in_the_variance_and_the_channel_match_finite_differences(name):
    make, field, tolerance = GRADIENTS[name]
    solver = make()
    channels = gaussian(2, groups=[0]) if solver.outage else gaussian(2)  # for one user, that design is stationary

    def value(x):
        moved = channels.replace(
            direct=channels.direct * (1 - x), error_variance=VARIANCE[: channels.users] * (1 + 3 * x)
        )
        return getattr(solve(solver, moved, 2 + x, 5 - x), field).real.sum()

    step = 1e-2 if solver.outage else 1e-4  # a quantile is found to five digits
    assert_slope_matches_finite_differences(value, tolerance, step)


@pytest.mark.parametrize("name", ["ambf-layers", "apsa-layers", "joint-qos"])
def test_a_bad_variance_leaves_shared_gradients_alone(name):
    def gradient(count):
        gain = torch.ones((), dtype=torch.double, requires_grad=True)
        variance = torch.tensor([0.05, torch.nan])[:count, None].double()
        channels = gaussian(2)[:count].replace(error_variance=variance, noise_power=gain)
        return torch.autograd.grad(solve(SOLVERS[name](), channels, power=5 * gain**2).objective.sum(), gain)

    torch.testing.assert_close(gradient(2), gradient(1))


def test_the_relative_error_and_the_draws_of_the_truth():
    estimate = rb.Scenario(antennas=4, ris=(3, 3), direct_loss_db=20, error_db=-10).sample(2)
    mean_square = rb.effective_channel(estimate, phases(4000, 1, 9).to(torch.cfloat)).abs().square().mean((0, 3))
    torch.testing.assert_close(estimate.error_variance, 0.1 * mean_square.double(), rtol=0.06, atol=0)
    truth = estimate.sample_truth(4000)
    assert (truth.batch_shape, truth.error_variance) == ((4000, 2), None)
    variance = (truth.direct - estimate.direct).abs().square().mean((0, 3))
    torch.testing.assert_close(variance.double(), estimate.error_variance, rtol=0.04, atol=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: x.replace(error_variance=-10.0), r"error_variance: .*\(not dB\)"),
        (lambda x: x.replace(error_variance=[1.0, 2.0]), "error_variance: expected a shape"),
        (lambda x: solve(rb.JointMMF(surface=SURFACES["active"]), x), "error_variance and surface=Active"),
        (lambda x: solve(rb.JointQoS(shared_surface=True, gradient_steps=1), x), "gradient_steps and .*error_variance"),
        (lambda x: baselines.sdr_power_bound(x, phases(6), 1.0), "no error_variance"),
        (lambda x: solve(rb.JointQoS(outage=0.1), x.replace(error_variance=None)), "no error_variance"),
        (lambda x: rb.JointQoS(outage=5), "from 1e-05 to 0.5"),
        (lambda x: rb.JointQoS(outage=0.1, implicit_gradients=True), "implicit_gradients and outage"),
    ],
)
def test_what_does_not_go_together_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(gaussian().replace(error_variance=0.1))
