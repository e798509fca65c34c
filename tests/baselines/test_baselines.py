import sys

import cvxpy
import numpy as np
import pytest
import scipy.optimize
import torch
from support import aligned_gain, channel_matrix, gaussian, phases, problem_of, sdr_power, socp_power, solve, true_sinr

import risbf_torch as rb
from risbf_torch import baselines
from risbf_torch.baselines.external import Instance
from risbf_torch.baselines.nonlinear import _Program
from risbf_torch.catalogue.methods import METHODS, make_solver
from risbf_torch.objectives.built_in import OBJECTIVES

OPTIMISERS = [
    ("slsqp", "qos"),
    ("slsqp", "mmf"),
    ("trust-constr", "qos"),
    ("trust-constr", "mmf"),
    ("direct-sca", "qos"),
    ("qos2mmf", "mmf"),
]


@pytest.mark.parametrize(("name", "problem"), OPTIMISERS)
def test_one_user_and_one_antenna_reach_the_closed_form(name, problem):
    channels = gaussian(2, antennas=1, elements=4, groups=(0,))
    found, gain = solve(make_solver(name, problem), channels, 5.0, 3.0), aligned_gain(channels)
    torch.testing.assert_close(found.objective, 5 / gain if problem == "qos" else 3 * gain / 5, rtol=1e-2, atol=0)


@pytest.mark.parametrize("name", ["slsqp", "trust-constr", "direct-sca"])
def test_two_users_reach_the_optimum_of_a_scan_over_one_phase(name):
    channels = gaussian(1, antennas=2, elements=1, groups=(0, 1), seed=2)
    found = make_solver(name, "qos")(channels, 2.0)
    scanned = min(socp_power(channel_matrix(channels[0], [np.exp(1j * x)]), [2, 2]) for x in np.linspace(0, 6.28, 90))
    assert found.power.item() == pytest.approx(scanned, rel=1e-2)


@pytest.mark.parametrize("objective", OBJECTIVES.values(), ids=OBJECTIVES)
def test_the_nonlinear_jacobian_is_exact(objective):
    program = _Program(Instance.of(problem_of(gaussian(groups=(0, 1, 2, 0))), 0), phases(6).numpy(), objective)
    point = program.first + 0.1 * np.random.default_rng(0).normal(size=len(program.first))
    np.testing.assert_allclose(
        program.jacobian(point), scipy.optimize.approx_fprime(point, program.constraints), atol=1e-4
    )


@pytest.mark.parametrize("name", ["no-ris", "random-ris", "direct-ao"])
def test_the_precoder_is_optimal_for_the_phases_returned(name):
    channels = gaussian(2, groups=(0, 1))
    found = make_solver(name, "qos")(channels, 2.0)
    expected = [socp_power(channel_matrix(c, r), [2, 2]) for c, r in zip(channels, found.reflection, strict=True)]
    np.testing.assert_allclose(found.power, expected, rtol=1e-4)
    np.testing.assert_allclose(found.sinr, true_sinr(channels, found))
    assert found.reflection.any() == (name != "no-ris")


@pytest.mark.parametrize("name", ["no-ris", "random-ris"])
def test_one_user_gets_the_matched_filter(name):
    channels = gaussian(1, groups=(0,))
    found = make_solver(name, "mmf")(channels, 3.0)
    assert found.sinr.item() == pytest.approx(3 * np.linalg.norm(channel_matrix(channels[0], found.reflection[0])) ** 2)


def test_direct_ao_lies_between_random_phases_and_the_optimum():
    channels = gaussian(3, antennas=1, elements=4, groups=(0,))
    found, random = (x(channels, 2.0).power for x in (baselines.DirectAO(), baselines.RandomRISQoS()))
    assert (2 / aligned_gain(channels) <= found).all()
    assert (found <= random * (1 + 1e-6)).all()
    assert (found < random * 0.99).any()


def test_bisection_works_over_any_qos_solver():
    channels = gaussian()
    found, direct = (x(channels, 5.0, [1.0, 2.0, 1.0]) for x in (baselines.QoS2MMF(rb.JointQoS(2)), rb.JointMMF(2)))
    torch.testing.assert_close(found.objective, direct.objective, rtol=2e-3, atol=0)


def test_the_sdr_bound_and_start():
    channels, reflection = gaussian(2, antennas=5, groups=(0, 0, 1, 1)), phases(6)
    expected = [sdr_power(channel_matrix(one, reflection), channels.groups, 3.0) for one in channels]
    np.testing.assert_allclose(baselines.sdr_power_bound(channels, reflection, 3.0), expected, rtol=1e-4)
    start = baselines.SDRStart()(channels, 5.0)
    assert (baselines.sdr_power_bound(channels, start.reflection, start.sinr) <= 5 * (1 + 1e-4)).all()
    assert (start.objective > 0.5 * rb.subproblems.maxmin_precoder(channels, start.reflection, 5.0).objective).all()
    assert (rb.APSA.paper()(channels, 5.0, start=start).objective > start.objective).all()


@pytest.mark.parametrize("make", [baselines.DirectSCA, baselines.DirectAO, baselines.SDRStart])
def test_a_solver_failure_is_a_status_and_a_missing_extra_is_explained(make, monkeypatch):
    def fail(*_, **__):
        raise cvxpy.SolverError

    monkeypatch.setattr(cvxpy.Problem, "solve", fail)
    found = solve(make(), gaussian(1))
    assert (found.status.item(), found.feasible.item()) == (rb.Status.SOLVER_FAILED, False)
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(ImportError, match="pip install"):
        make()


@pytest.mark.parametrize("name", [name for name, method in METHODS.items() if method.qos])
def test_every_method_flags_what_it_cannot_solve(name):
    channels = gaussian(2, antennas=2, elements=2, groups=(0, 1))
    channels.direct[0], channels.ris_user[0] = channels.direct[0, 0].clone(), channels.ris_user[0, 0].clone()
    channels.direct[1, 0, 0] = torch.nan
    options = {"surface": rb.surfaces.Practical()} if name == "ideal-design" else {}
    assert not solve(make_solver(name, "qos", **options), channels).feasible.any()
