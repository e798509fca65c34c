"""A scenario's slots, its positions as tensors, and the pattern and the direction of a surface."""

import dataclasses
import math

import pytest
import torch

import risbf_torch as rb

PINNED = rb.Scenario(user_x=(50, 50), user_y=(90, 90), antennas=2, ris=(3, 2), group_sizes=(1, 1))
SIGHT = dataclasses.replace(PINNED, bs_ris_rician=math.inf, ris_user_rician=math.inf)


def drawn(scenario, count=1, **changes):
    return dataclasses.replace(scenario, **changes).sample(count, dtype=torch.cdouble)


@pytest.mark.parametrize("correlation", [0.0, 0.8, -0.3])
def test_the_scattering_is_a_stationary_gauss_markov_process(correlation):
    slots, still = PINNED.sample(4000, slots=4, correlation=correlation), PINNED.sample(4000, seed=1)
    for name, link in slots.links.items():
        scattered, variance = link - link.mean(0), still.links[name].var(0).mean()
        for lag in range(4):
            found = (scattered[:, 3 - lag].conj() * scattered[:, 3]).mean() / variance
            assert abs(found - correlation**lag) < 0.03, (name, lag)
        assert (link.mean(0) - still.links[name].mean(0)).abs().max() < 0.1 * variance.sqrt()


def test_slots_go_with_fadings_and_may_stand_still():
    channels = rb.Scenario(antennas=2, ris=(2, 2)).sample(2, slots=3, correlation=1.0, fadings=4)
    assert channels.batch_shape == (2, 3, 4)
    assert torch.equal(channels.direct[:, 0], channels.direct[:, 2])
    assert not torch.equal(channels.direct[:, :, 0], channels.direct[:, :, 1])


@pytest.mark.parametrize("given", [{"slots": 3}, {"correlation": 0.5}, {"slots": 3, "correlation": 1.5}])
def test_slots_need_a_correlation(given):
    with pytest.raises((TypeError, ValueError), match="correlation"):
        PINNED.sample(1, **given)


def test_positions_as_tensors_draw_the_same_channels():
    names = "bs_position", "ris_position", "user_x", "user_y", "user_height"
    scenario = rb.Scenario(antennas=2, ris=(2, 2))
    found = drawn(scenario, 3, **{name: torch.tensor(getattr(scenario, name)) for name in names})
    torch.testing.assert_close(found.links, drawn(scenario, 3).links, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("bs_position", [0.0, 0.0, 20.0]),
        ("ris_position", [70.0, 70.0, 20.0]),
        ("ris_positions", [[70.0, 70.0, 20.0], [80.0, 90.0, 10.0]]),
        ("user_x", [45.0, 65.0]),
        ("user_height", 1.5),
        ("ris_azimuth", 0.2),
    ],
)
def test_the_gradient_in_a_position_is_that_of_finite_differences(name, value):
    def links(place):
        found = drawn(PINNED, element_pattern=1.5, **{name: place})
        return tuple(1e3 * link for link in found.links.values() if link.requires_grad or name == "user_x")

    place = torch.tensor(value, dtype=torch.double, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: torch.cat([y.flatten() for y in links(x.requires_grad_())]), place)


def test_a_solvers_objective_has_its_gradient_in_the_surfaces_position():
    def level(position):
        return rb.JointMMF(3, tolerance=1e-10)(drawn(PINNED, ris_position=position, direct_blocked=True), 1.0).objective

    position, step = torch.tensor([70.0, 70, 20], dtype=torch.double, requires_grad=True), torch.tensor([0, 1e-3, 0])
    (slope,) = torch.autograd.grad(level(position).log().sum(), position)
    with torch.no_grad():
        right = (level(position + step) / level(position - step)).log() / 2e-3
    assert slope[1].item() == pytest.approx(right.item(), rel=0.02)


@pytest.mark.parametrize("azimuth", [0.0, 0.5, -0.6])
def test_the_pattern_is_a_power_of_the_cosine_on_each_link(azimuth):
    found, plain = drawn(SIGHT, element_pattern=3.0, ris_azimuth=azimuth), drawn(SIGHT)
    normal = -torch.tensor([math.cos(azimuth), math.sin(azimuth), 0], dtype=torch.double)
    for name, toward in {"bs_ris": (-70.0, -70, 0), "ris_user": (-20.0, 20, -20)}.items():
        cosine = torch.nn.functional.cosine_similarity(normal, torch.tensor(toward).double(), 0)
        gain = (found.links[name] / plain.links[name]).abs().square()
        torch.testing.assert_close(gain, (cosine**3).expand_as(gain))


def test_behind_the_surface_nothing_is_received_and_the_gradient_is_finite():
    position = torch.tensor([40.0, 70, 20], requires_grad=True)
    behind = drawn(PINNED, ris_position=position, element_pattern=1.0)
    assert not behind.ris_user.any()
    assert drawn(PINNED, ris_position=position).ris_user.all()
    assert not drawn(PINNED, element_pattern=1.0, ris_azimuth=math.pi).bs_ris.any()
    assert torch.autograd.grad(behind.ris_user.real.sum(), position)[0].isfinite().all()


def test_turning_the_surface_is_turning_its_users_the_other_way():
    angle, (x, y) = 0.4, (-20, 20)
    x, y = 70 + x * math.cos(angle) - y * math.sin(angle), 70 + x * math.sin(angle) + y * math.cos(angle)
    turned = drawn(SIGHT, ris_azimuth=angle, user_x=(x, x), user_y=(y, y), element_pattern=1.0)
    torch.testing.assert_close(turned.ris_user, drawn(SIGHT, element_pattern=1.0).ris_user)


@pytest.mark.parametrize(
    "given",
    [{"ris_azimuth": 90.0}, {"ris_azimuth": (0.1, 0.2)}, {"element_pattern": -1}, {"ris_position": torch.ones(2)}],
)
def test_a_mistake_is_named(given):
    with pytest.raises(ValueError, match=next(iter(given))):
        rb.Scenario(**given)
