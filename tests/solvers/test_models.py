"""Limits, other surfaces, combiners and bands inside the accelerated step: as layers, and under gradients."""

import numpy as np
import pytest
import torch
from support import (
    SURFACES,
    as_cascade,
    assert_slope_matches_finite_differences,
    bands,
    gaussian,
    layer_by_layer,
    mimo,
    solve,
    values_for,
)

import risbf_torch as rb
from risbf_torch import training
from risbf_torch.engine.harmonics import harmonics_of

PRACTICAL, ANTENNA = SURFACES["practical"], rb.Limits(antenna=1.3)
FAMILIES = {rb.AMBF: rb.JointQoS, rb.APSA: rb.JointMMF, rb.RateLayers: rb.JointRate}


class Tiles(rb.surfaces.Surface):
    def start(self, ideal):
        return ideal.unflatten(-1, (-1, 2)).sum(-1).angle()

    def reflection(self, parameters):
        return (1j * parameters).exp().repeat_interleave(2, -1)


def mimo_bands(count):
    channels = mimo(2 * count)
    return channels.replace(**{name: link.unflatten(0, (count, 2)) for name, link in channels.links.items()})


MODELS = {
    "antennas": (gaussian, {}, ANTENNA),
    "sites": (gaussian, {}, rb.Limits(antenna=1.6, site=[2.0, 3.0], sites=[0, 1, 0, 1])),
    "combiners": (mimo, {}, None),
    "streams": (lambda count: mimo(count, groups=(0, 1), streams=2, antennas=6), {}, None),
    "cascade with combiners": (lambda count: as_cascade(mimo(count)), {}, None),
    "band": (lambda count: bands(count, 2), {"shared_surface": True}, None),
    "all": (mimo_bands, {"shared_surface": True, "surface": PRACTICAL}, ANTENNA),
    "own": (gaussian, {"surface": Tiles()}, None),
    "active with all": (mimo, {"surface": SURFACES["active"]}, rb.Limits(antenna=1.0, surface=1.5)),
    **{name: (gaussian, {"surface": surface}, None) for name, surface in SURFACES.items()},
}
every_model = pytest.mark.parametrize("model", MODELS)
smooth_models = pytest.mark.parametrize("model", [name for name in MODELS if name != "states"])


def by_antenna(solution):
    return solution.precoder.abs().square().sum(-1)


@every_model
@pytest.mark.parametrize("family", FAMILIES)
@torch.no_grad()
def test_layers_give_a_valid_design_that_is_near_the_joint_solvers(family, model):
    draw, options, limits = MODELS[model]
    channels, layers = draw(6), family.pretrained(**options)
    found, best = (solve(x, channels, 1.0, limits=limits) for x in (layers, FAMILIES[family](**options)))
    assert found.solved.all()
    sinr = rb.sinr(channels, found.precoder, found.reflection, surface=layers.surface)
    torch.testing.assert_close(found.sinr, sinr)
    assert limits is None or (by_antenna(found) <= limits.antenna).all()
    assert not layers.shared_surface or (found.reflection == found.reflection[:, :1]).all()
    assert (rb.to_db(best.objective / found.objective) * layers.objective.sign).median() < 0.3


@every_model
@pytest.mark.parametrize("family", [rb.AMBF, rb.RateLayers])
@torch.no_grad()
def test_single_layers_end_where_the_call_does(family, model):
    draw, options, limits = MODELS[model]
    channels, layers = draw(2), family.unrolled(5, **options)
    state = layers.init(channels, *values_for(layers), limits=limits)
    stepped, whole = layer_by_layer(layers, state), solve(layers, channels, limits=limits)
    torch.testing.assert_close(stepped.objective, whole.objective, rtol=1e-5, atol=0)


@pytest.mark.parametrize("family", [rb.AMBF, rb.APSA, rb.RateLayers])
@pytest.mark.parametrize("backend", ["torch", "numba"])
@torch.no_grad()
def test_single_layers_end_there_too_with_more_users_than_antennas(family, backend):
    channels, layers = gaussian(antennas=3, groups=(0, 0, 0, 1, 1)), family.unrolled(6, backend=backend)
    stepped = layer_by_layer(layers, layers.init(channels, *values_for(layers)))
    torch.testing.assert_close(stepped.objective, solve(layers, channels).objective, rtol=1e-5, atol=0)


@every_model
@torch.no_grad()
def test_a_state_shows_its_true_sinrs_and_takes_its_own_beamformers_back(model):
    draw, options, limits = MODELS[model]
    channels, layers = draw(2), rb.APSA.unrolled(4, **options)
    state = layers.advance(layers.advance(layers.init(channels, 5.0, limits=limits)))
    torch.testing.assert_close(state.sinr, rb.sinr(channels, state.precoder, state.reflection, surface=layers.surface))
    same = state.replace(reflection=state.reflection, precoder=state.precoder)
    assert model == "states" or torch.allclose(same.sinr, state.sinr, rtol=1e-3)


def changed(model, change, count=1):
    """The model's channels and limits, moved along one direction."""
    draw, _, limits = MODELS[model]
    channels = draw(count)
    channels = channels.replace(direct=channels.direct * (1 + change * (1 + 1j)))
    if limits is not None:
        limits = rb.Limits(**vars(limits) | {"antenna": limits.antenna * (1 - change * torch.arange(4) / 4)})
    return channels, limits


@smooth_models
@pytest.mark.parametrize("family", [rb.AMBF, rb.APSA])
def test_the_gradient_through_the_layers_is_that_of_finite_differences(family, model):
    layers = family.unrolled(3, backend="torch", **MODELS[model][1])

    def loss(change):
        channels, limits = changed(model, change)
        steps = dict.fromkeys(("phase_step", "price_step", "combiner_step", "smoothing"), 0.5 + change)
        found = solve(layers, channels, 0.3, limits=limits, schedule=steps)
        assert found.solved.all()
        return found.objective.log().sum() + found.reflection.real.sum() + found.sinr.sum()

    assert_slope_matches_finite_differences(loss, rtol=1e-3, step=1e-6)


@pytest.mark.parametrize(
    "model",
    [*sorted(MODELS.keys() - {"states", "active with all"}), pytest.param("active with all", marks=pytest.mark.slow)],
)
def test_many_gradient_steps_give_the_slope_of_the_optimum(model):
    options = MODELS[model][1] | {"tolerance": 1e-11, "max_steps": 3000}
    solver, plain = rb.JointMMF(1, gradient_steps=60, **options), rb.JointMMF(1, **options)
    channels, limits = changed(model, 0.0)
    start = plain(channels, 5.0, limits=limits)

    def loss(change):
        """Of the design alone, on the channels that stay as they are."""
        moved, moved_limits = changed(model, change)
        found = solver(moved, 5.0, limits=moved_limits, start=start)
        return rb.sinr(channels, found.precoder, found.reflection, surface=solver.surface)[..., -1].log().sum()

    assert_slope_matches_finite_differences(loss, rtol=0.1, step=3e-3)


@pytest.mark.parametrize("surface", ["star", "connected", "active"])
@torch.no_grad()
def test_untrained_layers_do_not_swing_away_from_an_optimum(surface):
    channels, options = gaussian(12), {"surface": SURFACES[surface]}
    best = rb.JointMMF(1, tolerance=1e-7, **options)(channels, 5.0)
    curves = rb.APSA.unrolled(40, **options)(channels, 5.0, start=best, trace=True).trace["objective"]
    assert (curves > 0.999 * best.objective[:, None]).all()


@pytest.mark.parametrize("surface", SURFACES)
def test_torchs_transforms_agree_with_backward_on_any_surface(surface):
    channels, layers = gaussian(2), rb.APSA.unrolled(2, surface=SURFACES[surface]).requires_grad_(False)

    def level(gain):
        return layers(channels.replace(direct=gain * channels.direct), 5.0).sinr.sum()

    one = torch.ones((), dtype=torch.double, requires_grad=True)
    (right,) = torch.autograd.grad(level(one), one)
    for transform in (torch.func.grad, torch.func.jacfwd):
        torch.testing.assert_close(transform(level)(one.detach()), right)


@pytest.mark.parametrize("steps", [None, 2])
def test_a_set_of_states_passes_a_gradient_back_through_its_reflection(steps):
    angle = torch.zeros((), dtype=torch.double, requires_grad=True)
    channels, surface = gaussian(8), SURFACES["states"]
    layers = rb.APSA.unrolled(6, surface=surface, gradient_steps=steps)
    found = layers(channels.replace(ris_user=channels.ris_user * (1j * angle).exp()), 5.0)
    assert surface.holds(found.reflection).all()
    (slope,) = torch.autograd.grad((found.reflection / found.reflection.detach()).imag.mean(), angle)
    assert slope < -0.05  # the elements turn against their link


def test_a_surface_that_learns_gets_its_gradient():
    class Lossy(rb.surfaces.Surface):
        def __init__(self, gain):
            self.gain = gain

        def start(self, ideal):
            return ideal.angle()

        def reflection(self, parameters):
            return self.gain * (1j * parameters).exp()

    gain = torch.tensor(0.8, dtype=torch.double, requires_grad=True)
    assert harmonics_of(Lossy(gain.detach()), 6) is not None
    found = rb.APSA.unrolled(3, surface=Lossy(gain))(gaussian(), 5.0)
    assert torch.autograd.grad(found.objective.sum(), gain)[0] > 0


def test_only_a_smooth_curve_that_all_elements_share_has_harmonics():
    class Uneven(rb.surfaces.Practical):
        def reflection(self, parameters):
            return super().reflection(parameters) * torch.linspace(0.5, 1, parameters.shape[-1])

    angles = torch.linspace(-9, 9, 50).double()
    torch.testing.assert_close(
        harmonics_of(PRACTICAL, 6).at((1j * angles).exp()), PRACTICAL.reflection(angles), atol=1e-4, rtol=0
    )
    others = (
        Uneven(),
        Tiles(),
        rb.surfaces.Practical(steepness=0.2),
        *(SURFACES[x] for x in ("star", "active", "states")),
    )
    assert [harmonics_of(surface, 6) for surface in others] == [None] * 6


@pytest.mark.parametrize(("make", "allowed_db"), [(rb.JointMMF, 0.1), (rb.APSA.pretrained, 0.3)])
def test_elements_do_not_stick_at_a_phase_that_reflects_nothing(make, allowed_db):
    """With one antenna and one user, each element reaches furthest in one common direction."""
    channels, surface = gaussian(16, antennas=1, elements=40, groups=(0,)), rb.surfaces.Practical(0.0, 2.0)
    circle = torch.linspace(0, 2 * np.pi, 361).double()
    paths = (channels.ris_user[:, 0] * channels.bs_ris[..., 0])[..., None] * surface.reflection(circle)
    reach = [(x * paths).real.amax(-1).sum(-1) + (x * channels.direct[:, 0, 0]).real for x in (1j * circle).exp()]
    found = make(surface=surface)(channels, 1.0)
    assert rb.to_db(torch.stack(reach).amax(0).square() / found.objective).mean() < allowed_db


def test_combiners_align_interference_in_few_steps():
    channels = rb.Scenario(antennas=4, ris=(6, 6), user_antennas=2).sample(16, seed=5)
    found = rb.JointMMF(openings=1)(channels, 1.0)
    assert (found.status == rb.Status.CONVERGED).all()
    assert found.iterations.median() < 80


def test_layers_under_limits_report_the_true_sinr_of_an_estimate():
    channels = gaussian().replace(error_variance=0.05)
    found = rb.APSA.unrolled(8)(channels, 50.0, limits=rb.Limits(antenna=[0.1, 1.0, 5.0, 20.0]))
    torch.testing.assert_close(found.sinr, rb.sinr(channels, found.precoder, found.reflection))


def test_captured_layers_keep_their_limits_and_take_others():
    layers, tight = rb.APSA.unrolled(3, surface=PRACTICAL), rb.Limits(antenna=0.5)
    replay, other = layers.capture(mimo(), 5.0, limits=ANTENNA), mimo(seed=1)
    for named, limits in (({"limits": tight}, tight), ({}, ANTENNA)):
        torch.testing.assert_close(replay(other, 5.0, **named).objective, layers(other, 5.0, limits=limits).objective)
    with pytest.raises(ValueError, match="captured groups and shapes"):
        replay(other, 5.0, limits=rb.Limits(site=1.0))


@pytest.mark.parametrize("model", ["sites", "all", "streams"])
def test_tuning_gains_under_a_model_and_leaves_idle_columns_alone(model):
    draw, options, limits = MODELS[model]
    channels, layers = draw(32), rb.APSA.unrolled(2, **options)
    tuned = training.tune(layers, channels, 5.0, limits=limits, steps=15)
    before, after = (x(channels, 5.0, limits=limits).objective for x in (layers, tuned))
    assert rb.to_db(after / before).mean() > 0.03
    moved = dict(zip(layers.schedule.names, tuned.schedule.log_gain.any(0).tolist(), strict=True))
    assert moved["price_step"] == (limits is not None)
    assert moved["combiner_step"] == (channels.user_antennas > 1)
    assert moved["smoothing"] == ("surface" in options)


@pytest.mark.parametrize("model", ["star", "active"])
def test_a_step_differentiates_its_surface_in_inference_mode_too(model):
    layers = rb.APSA.unrolled(3, **MODELS[model][1])
    with torch.inference_mode():
        found = layers(gaussian(), 5.0)
    torch.testing.assert_close(found.objective, layers(gaussian(), 5.0).objective)
