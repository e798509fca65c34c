"""Cascades, absent users, a fixed surface and sweeps, for every kind of solver."""

import numpy as np
import pytest
import torch
from support import SOLVERS, as_cascade, channel_matrix, gaussian, is_qos, phases, socp_power, solve, true_sinr

import risbf_torch as rb
from risbf_torch import baselines
from risbf_torch.catalogue.methods import METHODS, make_solver

every_solver = pytest.mark.parametrize("make", SOLVERS.values(), ids=SOLVERS)
backends = pytest.mark.parametrize("backend", ["torch", "numba"])
every_baseline = pytest.mark.parametrize(
    ("name", "problem"),
    [
        (name, x)
        for name in list(METHODS)[4:]
        for x in ("qos", "mmf")
        if getattr(METHODS[name], x) and name not in ("trust-constr", "ideal-design")
    ],
)
PRESENT = torch.tensor([[1, 1, 1, 1, 0], [1, 1, 0, 0, 0], [1, 1, 1, 1, 1]], dtype=torch.bool)
GROUPS = (0, 0, 1, 1, 0)


def with_holes(channels):
    """The last users are absent, and all that belongs to them is NaN."""
    holes = {"direct": 1, "ris_user": 1, "cascade": 2}
    links = {
        name: torch.where(PRESENT.reshape(3, 5, *[1] * holes[name]), link, torch.nan)
        for name, link in channels.links.items()
        if name in holes
    }
    return channels.replace(**links, present=PRESENT, noise_power=torch.where(PRESENT, 1.0, torch.nan))


def first_users(channels, index):
    one, count = channels[index], int(PRESENT[index].sum())
    return one.replace(direct=one.direct[:count], ris_user=one.ris_user[:count], groups=GROUPS[:count], noise_power=1.0)


@every_solver
@backends
@torch.no_grad()
def test_an_exact_cascade_gives_the_answer_of_its_links(make, backend):
    channels, solver = gaussian(elements=19), make(backend=backend)
    torch.testing.assert_close(*(solve(solver, x).tensors() for x in (as_cascade(channels), channels)))


@every_baseline
def test_baselines_take_cascades_and_absent_users(name, problem):
    channels, solver = gaussian(antennas=5, elements=3, groups=GROUPS), make_solver(name, problem)
    found, expected = solve(solver, with_holes(as_cascade(channels))[1]), solve(solver, first_users(channels, 1))
    torch.testing.assert_close(found.objective, expected.objective, rtol=1e-2, atol=0)
    assert not found.precoder[:, 1].any()


@every_solver
@torch.no_grad()
def test_a_cascade_with_no_factors_is_scored_as_it_is(make):
    channels = as_cascade(gaussian(dtype=torch.cfloat))
    channels = channels.replace(cascade=channels.cascade + 0.2 * phases(3, 3, 6, 4).cfloat())
    found = solve(make(), channels)
    np.testing.assert_allclose(found.sinr, true_sinr(channels, found), rtol=1e-5)
    torch.testing.assert_close(rb.sinr(channels, found.precoder, found.reflection), found.sinr)
    assert found.feasible.all()


@pytest.mark.parametrize("name", ["ambf-layers", "apsa-paper-layers", "joint-mmf"])
def test_gradients_pass_through_a_cascade_and_not_to_absent_users(name):
    channels = gaussian(antennas=6, groups=GROUPS)
    channels.ris_user.requires_grad_()
    found = []
    for given in (channels.replace(present=PRESENT), with_holes(as_cascade(channels))):
        found += torch.autograd.grad(solve(SOLVERS[name](), given).objective.sum(), channels.ris_user)
    torch.testing.assert_close(*found)
    assert found[0].any(-1).tolist() == PRESENT.tolist() or name == "joint-mmf"
    assert not found[0][~PRESENT].any()


@every_solver
@backends
@pytest.mark.parametrize("form", [lambda x: x, as_cascade], ids=["links", "cascade"])
@torch.no_grad()
def test_absent_users_are_as_if_left_out(make, backend, form):
    channels, solver = gaussian(antennas=6, groups=GROUPS), make(backend=backend)
    found = solve(solver, with_holes(form(channels)), torch.where(PRESENT, 2.0, 0.0))
    for index in range(3):
        expected = solve(solver, first_users(channels, index))
        torch.testing.assert_close(found.objective[index], expected.objective, rtol=1e-4, atol=0)
    assert found.feasible.all()
    assert not found.sinr[~PRESENT].any()
    assert not found.precoder[1, :, 1].any()
    torch.testing.assert_close(rb.sinr(with_holes(form(channels)), found.precoder, found.reflection), found.sinr)


@every_solver
@torch.no_grad()
def test_an_instance_with_no_user_is_flagged(make):
    channels, solver = gaussian(2), make()
    nobody = channels.replace(present=np.array([[False], [True]]))
    with pytest.warns(rb.SolverWarning, match="1 with no user present"):
        found = solver(nobody, 2.0) if is_qos(solver) else solver(nobody, 5.0, 2.0)
    assert (found.status[0], found.feasible[0], found.power[0], found.objective[0]) == (rb.Status.NO_USER, False, 0, 0)
    torch.testing.assert_close(found.sinr[1], solve(solver, channels).sinr[1])


def test_a_loader_joins_instances_with_and_without_absent_users():
    channels = as_cascade(gaussian(2))
    (batch,) = torch.utils.data.DataLoader([channels[0], channels[1].replace(present=[True, False, True])], 2)
    assert batch.present.tolist() == [[True] * 3, [True, False, True]]
    assert torch.equal(batch.cascade, channels.cascade)


@every_solver
@torch.no_grad()
def test_levels_widen_the_batch(make):
    one, solver, levels = gaussian()[0], make(), torch.tensor([0.5, 1.0, 2.0]).double()
    found = solve(solver, one, levels[:, None], 3 * levels[:2, None])
    assert found.objective.shape == ((3,) if is_qos(solver) else (2, 3))
    torch.testing.assert_close(found.sinr.reshape(-1, 3)[-1], solve(solver, one, 2.0, 3.0).sinr)


SURFACES = {
    "tied-amplitude": lambda r: r * (0.2 + 0.4 * (1 + r.imag)),
    "half-off": lambda r: r * (torch.arange(r.shape[-1]) % 2),
    "active": lambda r: 3 * r,
}


@pytest.mark.parametrize("shape", SURFACES.values(), ids=SURFACES)
def test_a_given_surface_is_designed_for_scored_on_and_returned_as_it_is(shape):
    channels, reflection = gaussian(2, antennas=12, groups=(0, 1, 2), direct=False), shape(phases(2, 6))
    least = [socp_power(channel_matrix(one, r), [2.0] * 3) for one, r in zip(channels, reflection, strict=True)]
    cheap = rb.subproblems.qos_precoder(channels, reflection, 2.0), rb.JointQoS()(channels, 2.0, reflection=reflection)
    fair = (
        rb.subproblems.maxmin_precoder(channels, reflection, least),
        rb.JointMMF()(channels, least, reflection=reflection),
    )
    for found in (*cheap, *fair):
        assert torch.equal(found.reflection, reflection)
        np.testing.assert_allclose(found.sinr, true_sinr(channels, found))
        np.testing.assert_allclose(found.power, least, rtol=1e-4)
    np.testing.assert_allclose(fair[1].objective, 2.0, rtol=1e-4)
    np.testing.assert_allclose(baselines.sdr_power_bound(channels, reflection, 2.0), least, rtol=1e-4)


def test_no_argument_is_dropped_without_a_word():
    channels, inner = gaussian(), rb.JointQoS()
    found = baselines.QoS2MMF(inner, phase_bits=1)(channels, 5.0, trace=True)
    torch.testing.assert_close(found.reflection**2, torch.ones_like(found.reflection))
    torch.testing.assert_close(found.trace["objective"][:, -1], found.objective)
    assert (inner.phase_bits, found.status.tolist()) == (None, [rb.Status.CONVERGED] * 3)
    for hasty in (baselines.QoS2MMF(inner, steps=1), baselines.QoS2MMF(rb.AMBF.pretrained())):
        assert hasty(channels, 5.0).status.tolist() == [rb.Status.ITERATION_LIMIT] * 3
    with pytest.raises(ValueError, match="phase_bits: NonlinearQoS has continuous"):
        baselines.QoS2MMF(baselines.NonlinearQoS(), phase_bits=1)
    with pytest.raises(TypeError, match="apsa_steps: no effect"):
        rb.subproblems.qos_precoder(channels, phases(6), 2.0, apsa_steps=5)
    with pytest.warns(UserWarning, match="records no curve"):
        baselines.NonlinearQoS()(channels[0], 2.0, trace=True)
    with pytest.raises(ValueError, match="sets the surface itself"):
        baselines.NoRISQoS()(channels, 2.0, reflection=phases(6))
    with pytest.raises(ValueError, match="a reflection to start from has no use"):
        inner(channels, 2.0, start=phases(6), reflection=phases(6))
