"""The step for many groups against the plain one, with its factorisation for each beam and its whole model."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import gaussian, phases, problem_of, solve

import risbf_torch as rb
from risbf_torch.engine.problem import Aim, Goal, Point
from risbf_torch.engine.steps import accelerated, beams, metric
from risbf_torch.engine.steps.row import UNTRAINED, Row
from risbf_torch.engine.steps.sharing import Band
from risbf_torch.engine.steps.turning import turning_of

GROUPS = {"unicast": (3, 1, 0, 2, 5, 4), "multicast": (0, 1, 2, 3, 4, 5, 2, 2, 0)}
every_grouping = pytest.mark.parametrize("groups", GROUPS.values(), ids=GROUPS)


@pytest.fixture
def plainly(monkeypatch):
    """Makes torch take the plain step at any size."""
    return lambda: monkeypatch.setattr(accelerated, "is_lean", lambda *_: False)


@every_grouping
@given(seed=st.integers(0, 999), snr_db=st.sampled_from([-90, -30, 0, 30, 90]), absent=st.integers(0, 9))
def test_one_factorisation_gives_each_beams_inverse(groups, seed, snr_db, absent):
    channel = gaussian(1, 10, groups=groups, seed=seed).direct
    own = (torch.tensor(groups)[:, None] == torch.arange(6)) & (torch.arange(len(groups)) != absent)[:, None]
    channel = channel * own.any(-1, keepdim=True)
    usual, at_own = (phases(2, len(groups)).real * 2).exp() * torch.tensor([[rb.from_db(-snr_db)], [1.0]])
    gram, load = channel @ channel.mH, torch.where(own.T, at_own, usual)[None]
    inverses = torch.linalg.inv(gram + torch.diag_embed(load[0]))
    shared, vectors = metric.for_all_beams(gram, load, own[None]), phases(1, 6, len(groups))
    torch.testing.assert_close(shared.times(vectors), (inverses @ vectors[..., None])[..., 0])
    torch.testing.assert_close(
        shared.between(vectors), torch.einsum("bgu,guv,bgv->buv", vectors.conj(), inverses, vectors)
    )


def both_models(channels, row):
    problem, row = problem_of(channels), Row(*torch.tensor(row).double()[:, None])
    now = accelerated.first_iterate(problem, Point(phases(1, channels.elements)), Aim(Goal.MARGIN), row)
    plain = now.beams._replace(metric=metric.for_each_beam(now.beams.gram, now.beams.inverse_load))

    def model_of(fitted):
        moving, sources = (
            now._replace(beams=fitted, last_turn=now.setting.imag),
            beams.margin_sources(fitted, now.margins),
        )
        free = torch.ones_like(moving.last_turn)
        return turning_of(problem, moving, free, sources, sources.overlap(fitted.metric), Band(), row).shared

    return now, model_of(now.beams), model_of(plain)


@every_grouping
def test_without_damping_the_surfaces_models_are_the_same(groups):
    now, lean, plain = both_models(gaussian(1, 10, 17, groups), UNTRAINED._replace(phase_damping=0.0))
    torch.testing.assert_close(lean.coupling, plain.coupling, rtol=1e-4, atol=1e-6)
    torch.testing.assert_close(
        lean.turn(now.multipliers, Band()), plain.turn(now.multipliers, Band()), rtol=1e-4, atol=1e-5
    )


def test_they_are_with_damping_too_if_one_beam_alone_lights_the_surface():
    channels = gaussian(1, 10, 17, GROUPS["unicast"])
    apart = torch.block_diag(torch.ones(1, 5), torch.ones(5, 5))  # the first user has five antennas to itself
    links = {"direct": channels.direct * apart, "bs_ris": channels.bs_ris * apart[0]}
    now, lean, plain = both_models(channels.replace(**links, ris_user=channels.ris_user * apart[:, :1]), UNTRAINED)
    torch.testing.assert_close(lean.coupling, plain.coupling)
    torch.testing.assert_close(lean.turn(now.multipliers, Band()), plain.turn(now.multipliers, Band()))


@every_grouping
@pytest.mark.parametrize("layers", [rb.AMBF, rb.APSA, rb.RateLayers])
def test_with_a_fixed_surface_every_layer_is_the_plain_one(layers, groups, plainly):
    channels, solver = gaussian(2, 10, 17, groups), layers.unrolled(4, backend="torch")
    lean = solve(solver, channels, reflection=phases(17), trace=True)
    plainly()
    torch.testing.assert_close(lean.tensors(), solve(solver, channels, reflection=phases(17), trace=True).tensors())


@every_grouping
@pytest.mark.parametrize("joint", [rb.JointQoS, rb.JointMMF, rb.JointRate])
def test_its_answer_is_stationary_for_the_plain_step(joint, groups, plainly):
    channels = gaussian(2, 10, 17, groups)
    lean = solve(joint(tolerance=1e-9), channels)
    assert (lean.status == rb.Status.CONVERGED).all()
    plainly()
    plain = solve(joint(1, tolerance=1e-9, backend="torch"), channels, start=lean)
    torch.testing.assert_close(lean.objective, plain.objective, rtol=1e-6, atol=0)


def test_the_layers_lose_nothing_by_it_where_the_surface_dominates(plainly):
    channels = rb.Scenario(antennas=16, ris=(8, 8), group_sizes=(1,) * 8, direct_loss_db=20).sample(24)
    lean = rb.APSA.pretrained()(channels, 1.0)
    plainly()
    assert rb.to_db(rb.APSA.pretrained(backend="torch")(channels, 1.0).objective / lean.objective).mean() < 0.03


@every_grouping
def test_the_gradient_through_it_is_that_of_finite_differences(groups):
    channels, layers = gaussian(1, 10, 7, groups), rb.APSA.unrolled(2, backend="torch").requires_grad_(False)

    def level(shift):
        moved = {name: link + shift * phases(*link.shape) for name, link in channels.links.items()}
        return layers(channels.replace(**moved), 5.0).objective

    assert torch.autograd.gradcheck(level, torch.zeros((), dtype=torch.double, requires_grad=True), rtol=1e-4)
