import itertools

import numpy as np
import pytest
import torch
from support import channel_matrix, gaussian, is_qos, phases, socp_power, solve

import risbf_torch as rb

both = pytest.mark.parametrize("joint", [rb.JointQoS, rb.JointMMF])


def gain_db(solver, better, worse):
    return rb.to_db(better.objective / worse.objective) * (-1 if is_qos(solver) else 1)


@both
def test_the_result_meets_the_optimality_conditions_by_autograd(joint):
    channels = gaussian(4, groups=(0, 0, 0, 1, 1))
    found = solve(joint(tolerance=1e-11), channels)
    turn, precoder = torch.zeros(4, 6).double().requires_grad_(), found.precoder.clone().requires_grad_()
    same_power = precoder * (found.power.sqrt() / precoder.norm(dim=(1, 2)))[:, None, None]
    margins = rb.sinr(channels, same_power, found.reflection * torch.exp(1j * turn)).log()
    for gradient in torch.autograd.grad((found.multipliers * margins).sum(), (turn, precoder)):
        assert gradient.abs().max() < 1e-4
    assert (found.multipliers * (margins - margins.amin(-1, keepdim=True))).max() < 1e-6
    torch.testing.assert_close(found.multipliers.sum(-1), torch.ones(4).double())
    assert (found.residual <= 1e-11).all()
    one_step = joint(starts=1, max_steps=1, tolerance=1e-11)
    assert (solve(one_step, channels, start=(phases(6), phases(4, 2))).residual > 1e-3).all()


def test_multipliers_tell_who_limits():
    found = rb.JointQoS()(gaussian(groups=(0, 0, 0)), [1e-4, 1.0, 1e-4])
    torch.testing.assert_close(found.multipliers, torch.tensor([[0, 1, 0.0]] * 3).double())


@both
def test_envelope_gradients_match_finite_differences(joint):
    channels, solver = gaussian(1), joint(tolerance=1e-13)
    start = solve(solver, channels)

    def value(direct, bs_ris, ris_user, noise, target, power):
        given = channels.replace(direct=direct, bs_ris=bs_ris, ris_user=ris_user, noise_power=noise)
        found = solve(solver, given, target, power, start=start)
        return found.objective, found.power

    levels = [torch.tensor(x).double() for x in ([1.0] * 3, [2.0] * 3, 5.0)]
    inputs = [x.clone().requires_grad_() for x in (*channels.links.values(), *levels)]
    assert torch.autograd.gradcheck(value, inputs, eps=1e-4, atol=1e-4, rtol=1e-3, fast_mode=True)


@both
def test_gradient_memory_does_not_grow_and_bad_instances_give_none(joint):
    channels, counts = gaussian(), []
    channels.direct[0, 0, 0], channels.direct[1], channels.ris_user[1] = torch.nan, 0, 0
    for steps in (1, 100):
        shared, saved = channels.bs_ris[2].clone().requires_grad_(), []
        with torch.autograd.graph.saved_tensors_hooks(lambda x, saved=saved: saved.append(1) or x, lambda x: x):
            found = solve(joint(max_steps=steps, backend="torch"), channels.replace(bs_ris=shared))
        counts.append(len(saved))
    assert counts[0] == counts[1]
    alone = solve(joint(max_steps=100), channels[2].replace(bs_ris=shared))
    torch.testing.assert_close(*(torch.autograd.grad(x.objective.log().sum(), shared) for x in (found, alone)))


@both
def test_more_starts_never_lose_and_sometimes_win(joint):
    channels = gaussian(16, antennas=3, groups=(0,) * 10)
    gain = gain_db(joint, *(solve(joint(starts, openings=1), channels) for starts in (6, 1)))
    assert gain.min() > -1e-6
    assert gain.max() > 0.1


@both
def test_a_warm_start_takes_a_fraction_of_the_iterations(joint):
    channels, other = rb.Scenario().sample(8), rb.Scenario().sample(8, seed=1)
    moved = channels.replace(direct=channels.direct + 0.01 * other.direct)
    cold, last = (solve(joint(), x, 10.0, 0.01) for x in (moved, channels))
    warm = solve(joint(), moved, 10.0, 0.01, start=last)
    assert warm.iterations.median() < 0.3 * cold.iterations.median()
    assert gain_db(joint, warm, cold).mean() > -0.01


@pytest.mark.parametrize(("bits", "elements"), [(1, 8), (2, 4)])
def test_discrete_phases_against_brute_force(bits, elements):
    channels, levels = gaussian(12, antennas=3, elements=elements, groups=(0, 1)), 2**bits
    grid = torch.exp(
        2j * torch.pi / levels * torch.tensor([*itertools.product(range(levels), repeat=elements)]).double()
    )
    every = channels.replace(noise_power=1.0)[:, None].replace(
        bs_ris=channels.bs_ris[:, None].expand(-1, len(grid), -1, -1)
    )
    best = rb.subproblems.qos_precoder(every, grid, 2.0).power.amin(1)  # exact, for one user a group
    found, smooth = (rb.JointQoS(phase_bits=b)(channels, 2.0) for b in (bits, None))
    rounded = rb.subproblems.qos_precoder(channels, smooth.reflection, 2.0, phase_bits=bits)
    gap, rounding_gap = rb.to_db(found.power / best), rb.to_db(rounded.power / best)
    assert gap.min() > -1e-6
    assert (gap <= rounding_gap + 1e-3).all()
    assert gap.mean() < min(0.05, rounding_gap.mean() / 2)
    assert found.power[0].item() == pytest.approx(
        socp_power(channel_matrix(channels[0], found.reflection[0]), [2, 2]), rel=1e-3
    )


def test_qos_finds_phases_that_admit_the_targets():
    """With two antennas and four users in two groups, only the surface can align each group's channels."""
    from risbf_torch.baselines import sdr_power_bound

    channels = gaussian(3, antennas=2, elements=40, groups=(0, 0, 1, 1), direct=False)
    assert sdr_power_bound(channels, start := phases(40), 30.0).isinf().all()
    assert rb.JointQoS(openings=1)(channels, 30.0, start=start).feasible.all()


@both
def test_steps_stay_finite_where_interference_alone_limits(joint):
    scenario = rb.Scenario(antennas=4, ris=(4, 4), group_sizes=(1, 4), direct_blocked=True, bs_ris_rician=1e3)
    found = solve(joint(), scenario.sample(24), target=2000.0, power=1e6)
    assert (found.status != rb.Status.SOLVER_FAILED).all()
    assert np.isfinite(found.precoder.numpy()).all()
