"""One surface for several channels."""

import itertools

import pytest
import torch
from support import as_cascade, bands, gaussian, is_qos, merit, solve

import risbf_torch as rb
from risbf_torch.call import route
from risbf_torch.methods.outer import loop

every_joint = pytest.mark.parametrize("joint", [rb.JointQoS, rb.JointMMF, rb.JointRate])


@every_joint
def test_identical_channels_equal_a_single_solve(joint):
    channels = gaussian(elements=20)
    alone = solve(joint(openings=8, tolerance=1e-8), channels)
    copies = channels[:, None].replace(noise_power=torch.ones(4, 1))
    found = solve(joint(openings=8, tolerance=1e-8, shared_surface=True), copies)
    torch.testing.assert_close(found.objective, alone.objective[:, None].expand(3, 4), rtol=1e-5, atol=0)


@every_joint
@pytest.mark.parametrize("bits", [None, 2])
def test_two_elements_against_brute_force(joint, bits):
    channels, levels = bands(4, 3, elements=2), 4 if bits else 24
    grid = torch.exp(2j * torch.pi / levels * torch.tensor([*itertools.product(range(levels), repeat=2)]).double())
    best = merit(joint, solve(joint(), channels[:, None], reflection=grid[:, None]).objective).amax(1)
    found = solve(joint(3, shared_surface=True, phase_bits=bits), channels)
    gap = best - merit(joint, found.objective)
    assert gap.max() < 1e-3
    assert gap.min() > (-1e-3 if bits else -0.02)
    assert torch.equal(found.reflection, found.reflection[:, :1].expand_as(found.reflection))


@every_joint
@pytest.mark.parametrize("form", [lambda x: x, as_cascade], ids=["links", "cascade"])
def test_the_kernel_matches_torch(joint, form):
    channels = form(bands(2, 3, elements=11)).replace(present=torch.eye(3) == 0)
    found = [solve(joint(openings=2, shared_surface=True, backend=x), channels, trace=True) for x in ("torch", "numba")]
    torch.testing.assert_close(*(x.tensors() for x in found), rtol=1e-6, atol=1e-6, equal_nan=True)


@every_joint
def test_a_band_depends_on_itself_alone(joint):
    channels, levels = bands(3, 4), torch.tensor([1.0, 2.0, 3.0, 4.0]).double()
    whole = solve(joint(shared_surface=True), channels, levels[:, None], levels)
    for found in (
        solve(joint(shared_surface=True, memory_limit=1), channels, levels[:, None], levels)[1],
        solve(joint(shared_surface=True), channels[1], levels[:, None], levels),
    ):
        torch.testing.assert_close(found.tensors(), whole[1].tensors())
    again = solve(joint(starts=1, shared_surface=True), channels, levels[:, None], levels, start=whole)
    assert again.iterations.max() <= 3


@every_joint
@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_a_bad_channel_is_flagged_and_does_not_spoil_the_surface(joint, backend):
    channels, solver = (
        bands(1, 5, elements=12)[0],
        joint(shared_surface=True, backend=backend, openings=2, max_steps=150),
    )
    channels.bs_ris[0, 0, 0] = torch.nan
    if is_qos(solver):  # two groups on one channel
        channels.direct[1], channels.ris_user[1] = channels.direct[1, 0].clone(), channels.ris_user[1, 0].clone()
    else:
        channels.direct[1], channels.ris_user[1] = 0, 0
    found = solve(solver, channels)
    assert found.status[:2].tolist() == [
        rb.Status.NON_FINITE,
        rb.Status.INFEASIBLE if is_qos(solver) else rb.Status.NO_PATH,
    ]
    torch.testing.assert_close(found.objective[2:], solve(solver, channels[2:]).objective, rtol=5e-3, atol=0)
    assert torch.equal(found.reflection, found.reflection[:1].expand(5, -1))


@pytest.mark.parametrize(
    ("joint", "form", "bits"),
    [(rb.JointQoS, lambda x: x, None), (rb.JointRate, as_cascade, None), (rb.JointMMF, lambda x: x, 2)],
)
def test_the_outer_loop_for_wide_bands_agrees_with_the_band_in_the_step(joint, form, bits, monkeypatch):
    channels, solver = bands(2, 4), joint(4, shared_surface=True, phase_bits=bits, tolerance=1e-7, openings=2)
    channels.bs_ris[0, 0, 0, 0] = torch.nan
    channels.direct[1, 1], channels.ris_user[1, 1] = (
        channels.direct[1, 1, 0].clone(),
        channels.ris_user[1, 1, 0].clone(),
    )
    channels, gain = form(channels), torch.ones((), dtype=torch.double, requires_grad=True)

    def served():
        found = solve(solver, channels.replace(noise_power=gain), trace=True)
        objective = found.objective[found.feasible]
        assert torch.equal(found.reflection, found.reflection[:, :1].expand_as(found.reflection))
        return found.status, merit(joint, objective), torch.autograd.grad(merit(joint, objective), gain)[0]

    in_step = served()
    monkeypatch.setattr(route, "WIDE_BAND", 0)
    torch.testing.assert_close(served(), in_step, rtol=0, atol=0.01 if bits else 1e-3)


def test_a_long_band_starts_from_some_of_its_channels_and_serves_all(monkeypatch):
    channels, solver = bands(1, 20, elements=3), rb.JointMMF(shared_surface=True, tolerance=1e-7, openings=1)
    monkeypatch.setattr(route, "WIDE_BAND", 0)
    monkeypatch.setattr(loop, "_is_long", lambda task: task.counts.shape[1] == 20)
    found = solve(solver, channels)
    monkeypatch.undo()
    torch.testing.assert_close(found.objective, solve(solver, channels, start=found).objective, rtol=2e-3, atol=0)


def test_a_wide_band_needs_no_matrix_in_the_elements():
    channels = bands(1, 2, elements=200_000, antennas=1, groups=[0], dtype=torch.cfloat)
    found = solve(rb.JointMMF(shared_surface=True, max_steps=2, openings=1), channels)
    assert (found.objective > solve(rb.JointMMF(), channels, reflection=found.reflection * 0).objective).all()


def test_one_channel_is_no_band():
    with pytest.raises(ValueError, match="shared_surface: expected a last batch axis"):
        rb.JointMMF(shared_surface=True)(gaussian()[0], 1.0)


def test_a_design_on_statistics_serves_draws_that_it_never_saw():
    draws = rb.Scenario(antennas=4, ris=(8, 8), group_sizes=(2, 1), direct_loss_db=20).sample(3, fadings=48)
    assert draws.batch_shape == (3, 48)
    sight = draws.ris_user.mean(1).abs().mean(-1) / draws.ris_user.abs().square().mean((1, 3)).sqrt()
    torch.testing.assert_close(sight, torch.full((3, 3), (10 / 11) ** 0.5), rtol=0.02, atol=0)  # the users stay put
    seen, fresh = draws[:, :16], draws[:, 16:]
    shared, single = (rb.JointMMF(shared_surface=True)(x, 0.1).reflection[:, :1] for x in (seen, seen[:, :1]))
    gain = rb.to_db(
        rb.JointMMF()(fresh, 0.1, reflection=shared).objective / rb.JointMMF()(fresh, 0.1, reflection=single).objective
    )
    assert gain.mean() > 0.5
