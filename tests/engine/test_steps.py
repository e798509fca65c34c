"""Each closed form against autograd, CVXPY or the paper's full-size formula."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import gaussian, phases, problem_of

import risbf_torch as rb
from risbf_torch.engine.problem import Aim, Goal, Point
from risbf_torch.engine.steps import accelerated, balance, beams, power, psa, structure
from risbf_torch.engine.steps.row import UNTRAINED, Row
from risbf_torch.engine.steps.sharing import Band
from risbf_torch.engine.steps.turning import turning_of

seeds = st.integers(0, 10_000)
GROUPS = (0, 1, 2, 1, 0)


@given(seeds)
def test_reflection_gradient_is_half_of_autograds(seed):
    channels, precoder = gaussian(groups=GROUPS, seed=seed), phases(3, 4, 3, seed=seed)
    problem, reflection, rho = problem_of(channels), (0.8 * phases(3, 6)).requires_grad_(), torch.tensor([0.5, 1, 2.0])
    objective = (rb.sinr(channels, precoder, reflection) / 2).amin(-1) + rho * (reflection.abs() ** 2).mean(-1)
    offset, tile = psa.surface_tile(problem, precoder)
    _, user, slope = psa.weakest_user(offset + (tile * reflection[:, None, None]).sum(-1), problem.own, problem.target)
    found = psa.reflection_gradient(psa.pick(tile, user), slope, reflection, rho.double())
    torch.testing.assert_close(2 * found, torch.autograd.grad(objective.sum(), reflection)[0])


@given(seeds)
def test_weight_gradient_is_half_of_autograds(seed):
    channels, reflection, weights = gaussian(groups=GROUPS, seed=seed), phases(3, 6), phases(3, 5).requires_grad_()
    problem = problem_of(channels)
    channel = problem.effective(reflection)
    basis = structure.asymptotic_basis(channel, problem.present)
    precoder = psa.weighted_precoder(basis, weights, problem.own)
    _, user, slope = psa.weakest_user(channel @ precoder, problem.own, problem.target)
    (expected,) = torch.autograd.grad((rb.sinr(channels, precoder, reflection) / 2).amin(-1).sum(), weights)
    torch.testing.assert_close(2 * psa.weight_gradient(psa.pick(channel, user), basis, slope, problem.own), expected)


def test_a_relative_step_is_the_papers_with_another_alpha_and_rho():
    tile, slope, reflection, values = (
        phases(3, 2, 6),
        phases(3, 2, seed=2),
        0.1 * phases(3, 6),
        torch.tensor([0.1, 0.2, 0.3]).double(),
    )
    size = psa.reflection_gradient(tile, slope, reflection, 0 * values).abs().square().mean(-1).sqrt()
    found = psa.reflection_step(1e6 * tile, slope, reflection, values, values, True)
    torch.testing.assert_close(
        found, psa.reflection_step(tile, slope, reflection, values / size, values * size * 6, False)
    )
    moved = psa.weight_step(reflection, 1e6 * tile[:, 0], values, True) - reflection
    torch.testing.assert_close(moved, tile[:, 0] * 0.1 * values[:, None])


def test_asymptotic_basis_is_equation_29():
    channel = problem_of(gaussian(groups=GROUPS)).effective(phases(3, 6))[0]
    variance = (channel.abs() ** 2).mean(-1)
    unit = channel / variance.sqrt()[:, None]
    covariance = torch.eye(4) + 10 / (1 / variance).mean() / 5 * unit.mH @ unit
    torch.testing.assert_close(
        structure.asymptotic_basis(channel[None], torch.ones(1, 5) > 0)[0], torch.linalg.solve(covariance, channel.mH)
    )


def test_multipliers_reach_the_papers_fixed_point():
    channel = problem_of(gaussian(antennas=8, groups=GROUPS)).effective(phases(3, 6))
    target = torch.tensor([[1, 3, 10, 30, 100.0]]).double()
    multipliers = torch.ones(3, 5).double()
    for _ in range(200):
        multipliers = structure.multiplier_step(channel @ channel.mH, target, multipliers)
    covariance = torch.eye(8) + channel.mH @ ((multipliers * target)[..., None] * channel)
    received = (channel @ torch.linalg.solve(covariance, channel.mH)).diagonal(dim1=1, dim2=2).real
    torch.testing.assert_close(multipliers, 1 / ((1 + target) * received))


@given(seeds, st.sampled_from([0.1, 2.0, 50.0]), st.sampled_from([0.1, 1.0, 10.0]))
def test_admm_projection_is_the_nearest_point(seed, target, scale):
    rng = np.random.default_rng(seed)
    *wanted, point = rng.normal(size=(4, 2)) @ [scale, 1j * scale]
    d = cp.Variable(3, complex=True)
    met = target * (cp.sum_squares(d[1:]) + 1) <= 2 * cp.real(np.conj(point) * d[0]) - abs(point) ** 2
    nearest = cp.Problem(cp.Minimize(cp.norm(d - np.array(wanted))), [met]).solve(cp.CLARABEL)
    own, targets = torch.tensor([[[True, False, False]]]), torch.tensor([[target]], dtype=torch.double)
    d.value = structure.project_to_target(torch.tensor([[wanted]]), torch.tensor([[point]]), own, targets)[0, 0].numpy()
    assert met.violation() < 1e-7
    assert np.linalg.norm(d.value - wanted) == pytest.approx(nearest, rel=1e-4, abs=1e-5)


@given(seeds, st.sampled_from([0.3, 1.0, 3.0]))
def test_power_control_solves_its_linear_program(seed, target):
    own = np.eye(3, dtype=bool)[list(GROUPS)]
    gain = np.random.default_rng(seed).exponential(size=(5, 3)) * np.where(own, 5, 0.5)
    least = cp.Variable(3, nonneg=True)
    cp.Problem(cp.Minimize(cp.sum(least)), [(gain * own) @ least >= target * ((gain * ~own) @ least + 1)]).solve(
        cp.HIGHS
    )
    found, serves = power.group_powers(
        torch.tensor(gain[None]), torch.tensor(own[None]), torch.tensor([[target] * 5]).double()
    )
    assert serves.item() == (least.value is not None)
    if serves:
        np.testing.assert_allclose(found[0], least.value, rtol=1e-5)


@given(seeds)
def test_the_multipliers_solve_their_quadratic_program(seed):
    rng = np.random.default_rng(seed)
    root, value = rng.normal(size=(5, 20)) / 4, rng.normal(size=5) / 2
    y = cp.Variable(5, nonneg=True)
    cp.Problem(cp.Minimize(value @ y + cp.sum_squares(root.T @ y) / 2), [cp.sum(y) == 1]).solve(cp.CLARABEL)
    arguments = (torch.tensor(x)[None] for x in (value, root @ root.T, np.full(5, 0.2), np.float64(0)))
    pools = balance.Pools(*(torch.ones(shape).double() for shape in ((1, 5, 1), (1, 1), (1,))))
    np.testing.assert_allclose(balance.balance_users(*arguments, pools)[0], y.value, atol=1e-3)


@pytest.mark.parametrize("elements", [6, 40], ids=["by-elements", "by-users"])
def test_the_accelerated_model_is_the_derivations_at_full_size(elements):
    """(A3) to (A9), with every derivative from autograd and every matrix dense, in the phases and the precoder."""
    channels = gaussian(1, antennas=6, elements=elements, groups=GROUPS)
    problem, row = problem_of(channels), Row(*torch.tensor(UNTRAINED._replace(phase_damping=0.7)).double()[:, None])
    now = accelerated.first_iterate(problem, Point(phases(1, elements)), Aim(Goal.MARGIN), row)
    sensitivity, load = now.beams.sensitivity.item(), 1 / now.beams.inverse_load.flatten().repeat_interleave(2)

    def split(x):
        return torch.view_as_complex(x[elements:].reshape(6, 3, 2)), now.setting[0] * torch.exp(1j * x[:elements])

    def margins(x):
        precoder, reflection = split(x)
        return (rb.sinr(channels[0], precoder * 10**0.5 / precoder.norm(), reflection) / 2).log()

    def received(x):
        precoder, reflection = split(x)
        return torch.view_as_real((rb.effective_channel(channels[0], reflection) @ precoder).T).flatten()

    here = torch.cat([torch.zeros(elements), torch.view_as_real(now.beams.precoder).flatten()])
    torch.testing.assert_close(now.margins.value[0], margins(here))
    gradients, response = (torch.autograd.functional.jacobian(function, here) for function in (margins, received))
    metric = 2 * sensitivity * (response.T * load @ response + torch.diag(torch.arange(len(here)) >= elements))
    follow = torch.linalg.solve(metric[elements:, elements:], metric[elements:, :elements])
    by_beams, by_turn = gradients[:, elements:], gradients[:, :elements] - gradients[:, elements:] @ follow

    sources = beams.margin_sources(now.beams, now.margins)
    overlap = sources.overlap(now.beams.metric)
    expected = row.beam_step * by_beams @ torch.linalg.solve(metric[elements:, elements:], by_beams.T)
    torch.testing.assert_close(beams.beam_coupling(now.beams, now.margins, overlap, row)[0], expected)

    last_turn = phases(1, elements).real
    moving, free = now._replace(last_turn=last_turn), torch.ones_like(last_turn)
    model = turning_of(problem, moving, free, sources, overlap, Band(), row).shared
    scale, carried = model.scale, row.phase_momentum * last_turn / model.scale
    left = metric[:elements, :elements] - metric[:elements, elements:] @ follow
    curvature = torch.diag(scale[0] ** -2) + row.phase_damping * left
    turns = torch.linalg.solve(curvature, torch.cat([by_turn, carried / scale]).T)
    torch.testing.assert_close(model.coupling[0], by_turn @ turns)
    torch.testing.assert_close(
        model.turn(now.multipliers, Band())[0][0], turns[:, :-1] @ now.multipliers[0] + turns[:, -1]
    )
