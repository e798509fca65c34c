import functools
import math
import warnings

import numpy as np
import pytest
import torch
from support import gaussian, mimo, phases

import risbf_torch as rb
from risbf_torch import baselines
from risbf_torch.engine.steps.scaling import Scored
from risbf_torch.jobs import high_snr, scoring
from risbf_torch.jobs.arguments import make_job
from risbf_torch.jobs.results import Outcome
from risbf_torch.objectives.built_in import MAX_MIN


def unicast(count=3, dtype=torch.cdouble):
    return gaussian(count, antennas=4, elements=12, groups=range(4), dtype=dtype)


def at(channels, decibels):
    return channels.replace(noise_power=rb.from_db(-decibels))


def forcing_sinr(channels, reflection):
    """What zero forcing gives every user at a power of 1."""
    inverse = np.linalg.inv(rb.effective_channel(channels, reflection).numpy())
    return 1 / (np.abs(inverse) ** 2).sum((-2, -1)) / channels.noise_power.item()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("decibels", [90, 140, 200, 250])
@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_a_high_snr_is_solved_as_well_as_by_zero_forcing(decibels, backend):
    channels = at(unicast(), decibels)
    fair = rb.JointMMF(backend=backend, max_steps=60)(channels, 1.0)
    assert (fair.objective.numpy() >= 0.99 * forcing_sinr(channels, fair.reflection)).all()
    rate = rb.RateLayers.pretrained(backend=backend)(channels, 1.0)
    assert (rate.objective.numpy() >= 4 * np.log2(forcing_sinr(channels, rate.reflection)) - 0.1).all()
    torch.testing.assert_close(rb.sinr(channels, fair.precoder, fair.reflection), fair.sinr, rtol=0.01, atol=0)
    assert (fair.feasible & rate.feasible).all()


@pytest.mark.parametrize(
    "options",
    [
        lambda noise: {"surface": rb.surfaces.Practical()},
        lambda noise: {"surface": rb.surfaces.Active(noise)},
        lambda noise: {"phase_bits": 2},
        lambda noise: {"shared_surface": True},
    ],
    ids=["practical", "active", "bits", "shared"],
)
def test_the_sinr_keeps_growing_with_the_snr(options):
    def gain(decibels):
        solver = rb.JointMMF(**options(rb.from_db(-decibels)))
        return rb.to_db(solver(at(unicast(), decibels), 1.0).objective).mean().item() - decibels

    assert gain(220) > gain(35) - 0.7


def test_so_it_does_for_users_with_several_antennas():
    channels = mimo(streams=1)
    low, high = (rb.to_db(rb.JointMMF()(at(channels, db), 1.0).objective).mean().item() - db for db in (35, 200))
    assert high > low - 0.7


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_one_very_strong_user_does_not_spoil_the_others(backend):
    def level(strongest):
        channels = unicast().replace(noise_power=[1e-2, 1e-2, 1e-2, strongest])
        return rb.to_db(rb.APSA.pretrained(backend=backend)(channels, 1.0).objective).mean().item()

    assert level(1e-22) == pytest.approx(level(1e-7), abs=0.3)


def test_more_users_than_antennas_reach_the_bound_that_interference_sets():
    channels = at(gaussian(3, antennas=2, elements=12, groups=range(4)), 160)
    assert rb.JointMMF(max_steps=100)(channels, 1.0).objective.tolist() == pytest.approx([1, 1, 1], rel=0.02)
    assert (rb.JointRate()(channels, 1.0).objective > 2 * math.log2(1e16)).all()


def test_a_loud_instance_leaves_its_neighbours_alone():
    channels = unicast().replace(noise_power=torch.tensor([[1.0], [1e-20], [1.0]], dtype=torch.double))
    power = torch.ones(3, dtype=torch.double, requires_grad=True)
    together, alone = rb.JointMMF()(channels, power), rb.JointMMF()(channels[::2], 1.0)
    assert torch.equal(together.precoder[::2], alone.precoder)
    (slope,) = torch.autograd.grad(together.objective.sum(), power)
    assert (slope > 0).all()
    assert slope[1].item() == pytest.approx(together.objective[1].item(), rel=1e-3)  # the SINR grows as the power


@pytest.mark.parametrize(("dtype", "fine", "lost"), [(torch.cfloat, 90, 140), (torch.cdouble, 260, 310)])
def test_an_snr_beyond_the_precision_is_warned_of_at_the_callers_line(dtype, fine, lost):
    with warnings.catch_warnings(action="error"):
        rb.JointRate()(at(unicast(dtype=dtype), fine), 1.0)
    with pytest.warns(UserWarning, match="probably in the wrong unit") as caught:
        rb.JointRate()(at(unicast(dtype=dtype), lost), 1.0)
    assert [warning.filename for warning in caught] == [__file__]


def test_a_wide_band_is_never_copied_as_a_whole_and_its_slices_change_nothing(monkeypatch):
    band = gaussian(8, antennas=16, elements=512, groups=range(2), dtype=torch.cfloat)
    shallow = rb.APSA.pretrained()(at(band, 50), 1.0)
    job = make_job(at(band, 70), 1.0, 1.0)
    scores = Scored(*(getattr(shallow, name) for name in Scored._fields))
    outcome = Outcome(scores, shallow.status, shallow.iterations, None, None, {})

    def both():
        deepened = high_snr.with_deeper_nulls(job, MAX_MIN, outcome, high_snr.OUTER_CEILING, None)
        return high_snr.under_outer_ceiling(job).power, deepened.scores.precoder

    whole = both()
    assert not torch.equal(whole[1], shallow.precoder)
    monkeypatch.setattr(scoring, "_SLICE", 1)
    with torch.profiler.profile(profile_memory=True) as profile:
        sliced = both()
    assert 0 < max(event.self_cpu_memory_usage for event in profile.events()) < band.bs_ris.nbytes
    torch.testing.assert_close(sliced, whole)


def slopes_in_direct_gain(solver, channels, power):
    gain = torch.ones(len(channels), 1, 1, dtype=torch.double, requires_grad=True)
    level = rb.to_db(solver(channels.replace(direct=channels.direct * gain), power).objective)
    return torch.autograd.grad(level.sum(), gain)[0].flatten()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("decibels", [70, 100, 160])
def test_the_objectives_gradient_is_that_of_zero_forcing(decibels):
    channels, reflection = unicast(), phases(12)
    found = slopes_in_direct_gain(functools.partial(rb.JointMMF(), reflection=reflection), at(channels, decibels), 1.0)
    up, down = (forcing_sinr(channels.replace(direct=channels.direct * x), reflection) for x in (1.0001, 0.9999))
    np.testing.assert_allclose(found, 10 * np.log10(up / down) / 2e-4, rtol=5e-3)


@pytest.mark.parametrize(
    ("solver", "channels"),
    [
        (rb.JointMMF(gradient_steps=2), unicast(2)),
        (rb.JointMMF(implicit_gradients=True), unicast(2)),
        (rb.APSA.pretrained(layers=12), unicast(2)),
        (rb.JointMMF(), gaussian(2, antennas=2, elements=40, groups=(0, 0, 1, 1), direct=False)),
    ],
    ids=["steps", "implicit", "through", "nulls of the surface"],
)
def test_a_gradient_that_would_be_wrong_is_absent_with_a_warning(solver, channels):
    power = torch.tensor([1e3, 1e16], dtype=torch.double, requires_grad=True)
    with pytest.warns(UserWarning, match="no gradient"):
        found = solver(channels, power)
    quiet, loud = torch.autograd.grad(found.objective.sum(), power)[0]
    assert quiet > 0
    assert loud == 0


def test_a_surface_gains_as_much_beside_a_very_strong_user():
    channels = rb.Scenario(antennas=4, ris=(4, 4), group_sizes=(1, 1, 1), direct_loss_db=20).sample(4)

    def gain_db(amplitude):
        gains = torch.tensor([[amplitude], [1.0], [1.0]])
        uneven = channels.replace(direct=channels.direct * gains, ris_user=channels.ris_user * gains)
        connected, ideal = (rb.JointMMF(surface=x)(uneven, 10.0).objective for x in (rb.surfaces.Connected(4), None))
        return rb.to_db(connected / ideal).mean().item()

    assert gain_db(30.0) > 0.5
    assert gain_db(1000.0) == pytest.approx(gain_db(30.0), abs=0.05)


@pytest.mark.parametrize("power", [1e4, 1e7])
def test_an_active_surface_is_no_worse_than_its_setting_for_a_lower_power(power):
    channels = rb.Scenario(antennas=4, ris=(4, 2), group_sizes=(1, 1, 1), direct_loss_db=20).sample(6)
    solver = rb.JointMMF(surface=rb.surfaces.Active(1e-13))
    fixed = solver(channels, power, reflection=solver(channels, 1.0).reflection)
    assert rb.to_db(fixed.objective).min() > 70
    assert rb.to_db(fixed.objective / solver(channels, power).objective).max() < 0.1


def test_a_fixed_surface_that_passes_nothing_does_not_count_for_the_ceiling():
    weak = mimo(groups=(0, 1))
    strong = weak.replace(bs_ris=1e6 * weak.bs_ris)
    found, expected = (baselines.NoRISRate()(channels, 100.0).objective for channels in (strong, weak))
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=0)


@pytest.mark.parametrize(("surface", "fine", "stuck"), [(None, 1e8, 1e14), (rb.surfaces.Connected(2), 1e6, 1e10)])
def test_nulls_of_the_surface_that_stop_deepening_are_warned_of(surface, fine, stuck):
    channels = gaussian(1, antennas=2, elements=40, groups=(0, 0, 1, 1), direct=False)
    solver = rb.JointMMF(surface=surface)
    with warnings.catch_warnings(action="error"):
        lower = solver(channels, fine)
    with pytest.warns(UserWarning, match="users outnumber the antennas at an SNR"):
        assert solver(channels, stuck).objective > lower.objective
