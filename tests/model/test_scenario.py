import itertools
import math

import numpy as np
import pytest
import torch

import risbf_torch as rb

BS, RIS, USER = np.array([0, 0, 20]), np.array([70, 70, 20]), np.array([50, 90, 0])
PINNED = {"user_x": (50, 50), "user_y": (90, 90), "antennas": 4, "ris": (3, 2), "group_sizes": (1, 2)}


def gain(a, b, one, other):
    return 10 ** ((-a - b * math.log10(np.linalg.norm(one - other))) / 10)


def steering(toward):
    _, y, z = toward / np.linalg.norm(toward)
    return np.array([np.exp(-1j * np.pi * ((m % 3) * y - (m // 3) * z)) for m in range(6)])


def test_mean_and_variance_of_every_link_follow_the_formulas():
    channels = rb.Scenario(**PINNED, ris_user_rician=3.0).sample(20_000, dtype=torch.cdouble)
    bs_steering = np.exp(-1j * np.pi * np.arange(4) * 70 / np.linalg.norm(RIS - BS))
    expected = {
        "direct": (gain(32.4, 36.7, BS, USER), 0, 0),
        "bs_ris": (gain(30, 22, BS, RIS), 10, np.outer(steering(BS - RIS), bs_steering.conj())),
        "ris_user": (gain(30, 22, RIS, USER), 3, steering(USER - RIS).conj()),
    }
    for name, (power, rician, sight) in expected.items():
        link = channels.links[name].numpy() / math.sqrt(power)
        assert np.abs(link.mean(0) - math.sqrt(rician / (1 + rician)) * sight).max() < 0.03
        np.testing.assert_allclose(link.var(0), 1 / (1 + rician), rtol=0.04)
    assert channels.noise_power.item() == pytest.approx(1e-13, abs=0)


def test_users_fall_uniformly_in_their_rectangle():
    channels = rb.Scenario(antennas=1, ris=(1, 1), ris_user_rician=math.inf).sample(4000)
    squared_distance = 10 ** (2 * (-rb.to_db(channels.ris_user.abs() ** 2) - 30) / 22)
    assert squared_distance.mean().item() == pytest.approx(15**2 + 20**2 / 12 + 30**2 + 50**2 / 12 + 400, rel=0.02)


def test_draws_depend_on_the_seed_alone():
    scenario, state = rb.Scenario(**PINNED), torch.get_rng_state()
    first = scenario.sample(2, seed=3)
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(first.ris_user, scenario.sample(2, seed=3).ris_user)
    assert not torch.equal(first.ris_user, scenario.sample(2, seed=4).ris_user)
    assert torch.equal(first.direct, scenario.with_elements(50).sample(2, seed=3).direct)


def test_direct_path_options():
    clear, lossy = (rb.Scenario(**PINNED, direct_loss_db=loss).sample(2) for loss in (0, 20))
    torch.testing.assert_close(lossy.direct * 10, clear.direct, rtol=1e-4, atol=0)
    assert rb.Scenario(direct_blocked=True).sample(1).direct is None


@pytest.mark.parametrize("wrong", [{"ris": 100}, {"antennas": 0}, {"group_sizes": (3, 0)}, {"direct_rician": -1}])
def test_mistakes_name_the_argument(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        rb.Scenario(**wrong)


def test_several_access_points_and_surfaces_are_the_blocks_of_each_pair():
    stations, surfaces = [(0, 0, 20), (100, 0, 10), (0, 150, 10)], [(70, 70, 20), (30, 110, 5)]
    sight = {f"{link}_rician": math.inf for link in ("direct", "bs_ris", "ris_user")} | {"antennas": 2, "ris": (3, 1)}
    scenario = rb.Scenario(bs_positions=stations, ris_positions=surfaces, **sight)
    whole = scenario.sample(2, seed=4)
    assert (scenario.sites, whole.antennas, whole.elements) == ([0, 0, 1, 1, 2, 2], 6, 6)
    assert sum(link[0].nbytes for link in whole.links.values()) == scenario.bytes_each
    for (b, station), (r, surface) in itertools.product(enumerate(stations), enumerate(surfaces)):
        pair = rb.Scenario(bs_position=station, ris_position=surface, **sight).sample(2, seed=4)
        antennas, elements = slice(2 * b, 2 * b + 2), slice(3 * r, 3 * r + 3)
        blocks = whole.direct[..., antennas], whole.bs_ris[:, elements, antennas], whole.ris_user[..., elements]
        torch.testing.assert_close(blocks, tuple(pair.links.values()), rtol=0, atol=0)


def test_a_scenario_with_no_surface_keeps_its_direct_paths():
    bare = rb.Scenario(ris_positions=()).sample(3, fadings=2)
    assert bare.elements == 0
    assert torch.equal(bare.direct, rb.Scenario().sample(3, fadings=2).direct)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"bs_positions": []}, "at least one point"),
        ({"ris_positions": (1, 2, 3)}, "expected a list of points"),
        ({"ris_positions": [(0, 0, 20)]}, "away from the base station"),
        ({"bs_positions": [(1, 1, 1)], "bs_position": (2, 2, 2)}, "takes the place of bs_position"),
        ({"ris_positions": [], "direct_blocked": True}, "no path would be left"),
    ],
)
def test_wrong_positions_are_named(wrong, message):
    with pytest.raises(ValueError, match=message):
        rb.Scenario(**wrong)


def test_every_bit_of_a_seed_counts():
    seeds = 1, 1 + 2**32, 1 + 2**40, 1 + 2**70
    estimate = rb.Scenario(antennas=2, ris=(1, 1), error_db=-10)
    assert len({complex(estimate.sample(1, seed).direct.sum()) for seed in seeds}) == 4
    assert len({complex(estimate.sample(1).sample_truth(1, seed).direct.sum()) for seed in seeds}) == 4
