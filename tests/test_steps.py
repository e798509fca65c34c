"""Each closed form against autograd, CVXPY or the paper's full-size formula."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import gaussian, phases, problem_of

import risbf_torch as rb
from risbf_torch.engine.problem import Start
from risbf_torch.engine.steps import accelerated, balance, power, psa, structure
from risbf_torch.schedules.schedule import UNTRAINED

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
    basis = structure.asymptotic_basis(channel)
    precoder = psa.weighted_precoder(basis, weights, problem.own)
    _, user, slope = psa.weakest_user(channel @ precoder, problem.own, problem.target)
    (expected,) = torch.autograd.grad((rb.sinr(channels, precoder, reflection) / 2).amin(-1).sum(), weights)
    torch.testing.assert_close(2 * psa.weight_gradient(psa.pick(channel, user), basis, slope, problem.own), expected)


def test_asymptotic_basis_is_equation_29():
    channel = problem_of(gaussian(groups=GROUPS)).effective(phases(3, 6))[0]
    variance = (channel.abs() ** 2).mean(-1)
    unit = channel / variance.sqrt()[:, None]
    covariance = torch.eye(4) + 10 / (1 / variance).mean() / 5 * unit.mH @ unit
    torch.testing.assert_close(structure.asymptotic_basis(channel[None])[0], torch.linalg.solve(covariance, channel.mH))


def test_multipliers_reach_the_papers_fixed_point():
    channel = problem_of(gaussian(antennas=8, groups=GROUPS)).effective(phases(3, 6))
    target = torch.tensor([[1, 3, 10, 30, 100.0]]).double()
    multipliers = torch.ones(3, 5).double()
    for _ in range(200):
        multipliers = structure.multiplier_step(channel @ channel.mH, target, multipliers)
    covariance = torch.eye(8) + channel.mH @ ((multipliers * target)[..., None] * channel)
    heard = (channel @ torch.linalg.solve(covariance, channel.mH)).diagonal(dim1=1, dim2=2).real
    torch.testing.assert_close(multipliers, 1 / ((1 + target) * heard))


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
def test_user_shares_solve_their_quadratic_program(seed):
    rng = np.random.default_rng(seed)
    root, value = rng.normal(size=(5, 20)) / 4, rng.normal(size=5) / 2
    y = cp.Variable(5, nonneg=True)
    cp.Problem(cp.Minimize(value @ y + cp.sum_squares(root.T @ y) / 2), [cp.sum(y) == 1]).solve(cp.CLARABEL)
    arguments = (torch.tensor(x)[None] for x in (value, root @ root.T, np.full(5, 0.2), np.float64(0)))
    np.testing.assert_allclose(balance.balance_users(*arguments)[0], y.value, atol=1e-3)


def test_accelerated_step_has_autograds_derivatives_of_every_margin():
    channels = gaussian(1, groups=GROUPS)
    problem, row = problem_of(channels), accelerated.Row(*torch.tensor([*UNTRAINED.values()]).double()[:, None])
    guess = accelerated.first_guess(problem, Start(phases(1, 6)), qos=False)
    fit = accelerated.fit_beams(problem, guess, row)

    def margins(turn, precoder):
        scaled = precoder * 10**0.5 / precoder.norm()
        return (rb.sinr(channels, scaled, guess.reflection * torch.exp(1j * turn)) / 2).log()[0]

    still = torch.zeros(1, 6).double()
    torch.testing.assert_close(fit.margins.value[0], margins(still, fit.precoder))
    response, _ = accelerated.phase_model(problem, guess, fit, row, torch.diag_embed(fit.margins.slope))
    by_turn = 2 * accelerated._stacked(torch.diag_embed(fit.margins.slope)).mT @ response
    torch.testing.assert_close(by_turn[0], torch.func.jacrev(lambda turn: margins(turn, fit.precoder))(still)[:, 0])

    moves, _, coupling = accelerated.beam_moves(fit)

    def along(lengths):
        return margins(still, fit.precoder + fit.channel.mH @ (moves * lengths).sum(-1).mT)

    torch.testing.assert_close(coupling[0], torch.func.jacrev(along)(torch.zeros(5).double()))
