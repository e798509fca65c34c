"""The unrolled layers for the sum rate."""

import numpy as np
import pytest
import torch
from support import aligned_gain, as_cascade, gaussian, true_sinr

import risbf_torch as rb
from risbf_torch.cli import main

WEIGHTS = [1.0, 1.5, 0.7]
GROUPS = (0, 1, 1, 2)


@pytest.mark.parametrize(
    ("scenario", "power_dbm"),
    [
        (rb.Scenario(), 10),
        (rb.Scenario(antennas=4, group_sizes=(1, 1, 1, 1), direct_loss_db=3), 0),
        (rb.Scenario(antennas=3, ris=(6, 6), group_sizes=(2, 2, 2)), 20),
    ],
    ids=["paper", "unicast-low-power", "overloaded"],
)
@torch.no_grad()
def test_the_shipped_layers_come_near_the_joint_solver_and_beat_their_start(scenario, power_dbm):
    channels, power = scenario.sample(96, seed=8), rb.from_dbm(power_dbm)
    solvers = rb.RateLayers.unrolled(), rb.RateLayers.pretrained(), rb.JointRate()
    untrained, trained, joint = (solver(channels, power).objective.mean() for solver in solvers)
    assert max(untrained, 0.98 * joint) < trained < 1.005 * joint


def test_the_rate_is_that_of_the_returned_beamformers():
    channels = gaussian(groups=GROUPS)
    found = rb.RateLayers.pretrained()(channels, 5.0, WEIGHTS, trace=True)
    sinr = true_sinr(channels, found)
    rate = sum(weight * np.log2(1 + sinr[:, np.equal(GROUPS, g)].min(1)) for g, weight in enumerate(WEIGHTS))
    np.testing.assert_allclose(found.objective, rate, rtol=1e-9)
    np.testing.assert_allclose(found.trace["objective"][:, -1], rate, rtol=1e-6)
    assert (found.trace["objective"].shape[1], found.multipliers, found.feasible.all()) == (17, None, True)


def test_one_user_on_one_antenna_gets_every_path_in_phase():
    channels = gaussian(antennas=1, groups=(0,))
    found = rb.RateLayers.pretrained()(channels, 5.0)
    torch.testing.assert_close(found.objective, (1 + 5 * aligned_gain(channels)).log2(), rtol=1e-3, atol=0)


@pytest.mark.parametrize("layers", [1, 4, 10])
@torch.no_grad()
def test_the_kernels_match_torch_on_cascades_with_absent_users(layers):
    present = torch.tensor([[1, 1, 1, 1], [0, 1, 0, 1], [0, 0, 0, 1]]) > 0
    channels = as_cascade(gaussian(groups=GROUPS)).replace(present=present)
    solvers = (rb.RateLayers.unrolled(layers, backend=name) for name in ("torch", "numba"))
    torch.testing.assert_close(
        *(x(channels, 5.0, WEIGHTS, trace=True).tensors() for x in solvers), rtol=1e-6, atol=1e-6
    )


def test_an_answer_depends_on_neither_the_batch_nor_the_units():
    channels, solver = gaussian(6, groups=GROUPS), rb.RateLayers.pretrained()
    faint = channels.replace(direct=channels.direct * 2**-40, bs_ris=channels.bs_ris * 2**-40, noise_power=2.0**-80)
    torch.testing.assert_close(solver(faint[[4, 1]], 5.0).sinr, solver(channels, 5.0).sinr[[4, 1]])


def test_a_warm_start_is_the_only_opening_and_phases_can_lie_on_a_grid():
    channels = gaussian(groups=GROUPS)
    cold = rb.RateLayers.pretrained(phase_bits=1)(channels, 5.0)
    warm = rb.RateLayers.pretrained()(channels, 5.0, start=cold)
    assert (cold.iterations.tolist(), warm.iterations.tolist()) == ([22] * 3, [16] * 3)
    torch.testing.assert_close(cold.reflection**2, torch.ones_like(cold.reflection))


def test_gradients_reach_every_layer_and_nothing_touches_the_host():
    solver = rb.RateLayers.unrolled(5)
    solver(gaussian(groups=GROUPS), 5.0, WEIGHTS).objective.sum().backward()
    assert solver.schedule.log_gain.grad.abs().sum(1).gt(0).all()
    assert solver.to("meta")(gaussian(groups=GROUPS).to("meta"), 5.0, WEIGHTS).objective.is_meta


def test_its_files_are_its_own(tmp_path):
    solver, path = rb.RateLayers.unrolled(7, phase_step=[0.5] * 7), tmp_path / "rate.json"
    solver.save(path)
    assert rb.RateLayers.pretrained(path).schedule.columns() == solver.schedule.columns()
    assert main(["solve", "--problem=rate", "--count=2", "--elements=4", f"--checkpoint={path}"]) == 0
    assert main(["solve", "--problem=rate", "--count=2", "--elements=4", "--method=learned"]) == 0
    with pytest.raises(rb.FileError, match="for RateLayers, not for APSA"):
        rb.APSA.pretrained(path)
    with pytest.raises(ValueError, match="step: expected one of 'accelerated', got 'paper'"):
        rb.RateLayers.unrolled(step="paper")
    with pytest.raises(ValueError, match="one for each of 7 rows; got 2"):
        rb.RateLayers.unrolled(7, rho=[1.0, 2.0])
