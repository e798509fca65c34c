"""What every solver promises, whatever its method."""

import re
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import SOLVERS, gaussian, is_qos, phases, solve, true_sinr

import risbf_torch as rb

every_solver = pytest.mark.parametrize("make", SOLVERS.values(), ids=SOLVERS)
backends = pytest.mark.parametrize("backend", ["torch", "numba"])


@pytest.fixture(autouse=True)
def _no_gradients():
    with torch.no_grad():
        yield


@every_solver
@given(
    groups=st.sampled_from([(0,), (0, 1), (1, 0, 1), (0, 0, 0, 0, 0), (2, 0, 1, 1, 0, 2)]),
    sizes=st.tuples(st.integers(1, 7), st.integers(1, 40)),
    levels=st.tuples(st.floats(-15, 30), st.floats(-30, 60)),
    direct=st.booleans(),
    dtype=st.sampled_from([torch.cfloat, torch.cdouble]),
    bits=st.sampled_from([None, None, 2]),
)
def test_reports_are_true_of_the_returned_tensors(make, groups, sizes, levels, direct, dtype, bits):
    channels, solver = gaussian(2, *sizes, groups, dtype=dtype, direct=direct), make(phase_bits=bits)
    target, budget = map(rb.from_db, levels)
    found = solve(solver, channels, target, budget)
    sinr, power = true_sinr(channels, found), np.linalg.norm(np.asarray(found.precoder, complex), axis=(1, 2)) ** 2
    np.testing.assert_allclose(found.sinr, sinr, rtol=1e-5)
    np.testing.assert_allclose(found.power, power, rtol=1e-5)
    np.testing.assert_allclose(found.reflection.abs() if bits is None else found.reflection**4, 1, atol=1e-6)
    assert found.feasible.tolist() == ((sinr >= target).all(1) if is_qos(solver) else power <= budget).tolist()
    assert found.feasible.tolist() == (found.status <= rb.Status.ITERATION_LIMIT).tolist()
    assert found.feasible.all() or (is_qos(solver) and max(groups) > 0)
    assert (found.precoder.dtype, found.sinr.dtype) == (dtype, dtype.to_real())


@every_solver
@backends
def test_an_answer_depends_on_its_instance_alone(make, backend):
    channels, solver = gaussian(5), make(backend=backend)
    base = solve(solver, channels)
    torch.manual_seed(1)
    torch.testing.assert_close(solve(solver, channels[[4, 1]]).sinr, base.sinr[[4, 1]])
    torch.testing.assert_close(solve(solver, channels[2]).sinr, base.sinr[2])
    torch.testing.assert_close(solve(make(backend=backend, memory_limit=1), channels).sinr, base.sinr)
    links = {"direct": channels.direct * 1e-9, "bs_ris": channels.bs_ris * 1e-13, "ris_user": channels.ris_user * 1e4}
    rescaled = solve(solver, channels.replace(**links, noise_power=1e-15), power=5e3)
    torch.testing.assert_close(rescaled.sinr, base.sinr)
    torch.testing.assert_close(rescaled.power, base.power * 1e3)
    assert not torch.allclose(
        solve(make(backend=backend, seed=1), channels).reflection, base.reflection, atol=1e-9, rtol=0
    )


@every_solver
@backends
def test_bad_instances_are_flagged_with_one_warning_and_harm_no_other(make, backend):
    channels, solver, target = gaussian(6), make(backend=backend), torch.full((6, 3), 2.0)
    clean = solve(solver, channels)
    channels.direct[0, 0, 0], channels.bs_ris[1, 0, 0], target[2, 0] = torch.nan, torch.inf, torch.nan
    channels.direct[3, 1], channels.ris_user[3, 1] = 0, 0
    with pytest.warns(rb.SolverWarning, match="3 with input that is NaN.* 1 with a user whose") as caught:
        found = solver(channels, target) if is_qos(solver) else solver(channels, 5.0, target)
    assert len(caught) == 1
    assert found.status[:4].tolist() == [rb.Status.NON_FINITE] * 3 + [rb.Status.NO_PATH]
    assert not found.feasible[:3].any()
    assert all(x.isfinite().all() for x in (found.precoder, found.reflection, found.sinr, found.power))
    torch.testing.assert_close(found.sinr[4:], clean.sinr[4:])


@pytest.mark.parametrize(("make", "most_steps"), [(rb.AMBF.paper, 2000), (rb.AMBF.pretrained, 32), (rb.JointQoS, 150)])
@backends
def test_infeasible_targets_end_quickly(make, most_steps, backend):
    channels = gaussian(2)
    clash = channels.replace(direct=channels.direct[:, [0, 0, 0]], ris_user=channels.ris_user[:, [0, 0, 0]])
    found = solve(make(backend=backend), clash, target=10.0)
    assert found.status.tolist() == [rb.Status.INFEASIBLE] * 2
    assert found.iterations.max() <= most_steps


@every_solver
def test_batch_axes_broadcast(make):
    channels, solver, levels = gaussian(3), make(), torch.tensor([1.0, 2.0]).double()
    grid = channels.replace(bs_ris=channels.bs_ris[:2, None])
    found = solve(solver, grid, levels[:, None, None], 3 * levels[:, None], trace=True)
    assert found.precoder.shape == (2, 3, 4, 2)
    assert found.trace["objective"].shape[:2] == (2, 3)
    torch.testing.assert_close(found[1, 2].sinr, solve(solver, grid[1, 2], 2.0, 6.0).sinr)


@every_solver
def test_a_warm_start_is_used(make):
    channels, solver = gaussian(8, elements=30), make()
    good = solve(rb.JointQoS(3) if is_qos(solver) else rb.JointMMF(3), channels)
    warm = solve(solver, channels, start=good, trace=True)
    assert rb.to_db(warm.trace["objective"][:, 0] / good.objective).abs().mean() < 0.35
    cold = solve(SOLVERS["ambf-layers" if is_qos(solver) else "apsa-layers"](), channels, trace=True)
    assert rb.to_db(cold.trace["objective"][:, 0] / good.objective).abs().mean() > 1


@every_solver
def test_a_start_with_no_beam_for_a_group_still_serves_it(make):
    channels = gaussian(4, elements=30)
    found = solve(make(), channels, start=rb.JointRate()(channels, 5.0, [1.0, 0.0]))
    assert found.feasible.all()
    assert (found.sinr > 0.5).all()


def test_traces_hold_the_papers_curves():
    channels = rb.Scenario().sample(3)
    found = rb.AMBF.paper()(channels, 10.0, trace=True)
    power, psa = found.trace["objective"], found.trace["psa_objective"]
    torch.testing.assert_close(power.nan_to_num(torch.inf).amin(1), found.power, rtol=0.02, atol=0)
    torch.testing.assert_close(psa[:, 0], torch.full((3,), 2.0))  # a margin of 1, and ρ = 1 at full modulus
    found = rb.APSA.paper()(channels, 0.01, 10.0, trace=True)
    assert torch.equal((~found.trace["objective"].isnan()).sum(1), found.iterations + 1)
    assert (found.status == rb.Status.CONVERGED).all()
    assert (rb.APSA.paper(max_steps=5)(channels, 0.01).status == rb.Status.ITERATION_LIMIT).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda c: rb.AMBF.paper()(c, [1.0, 2.0]),
            "target_sinr: expected a shape that broadcasts with [3, 3], got [2]",
        ),
        (lambda c: rb.AMBF.paper()(c, -3.0), "target_sinr: expected positive"),
        (lambda c: rb.APSA.paper()(c, 0.0), "power: expected positive"),
        (lambda c: rb.APSA.paper()(c, float("nan")), "power: expected positive"),
        (lambda c: rb.APSA.paper()(c, 1.0, 1j), "weights: expected real numbers"),
        (lambda c: rb.JointQoS()(c, 1.0, start=phases(5)), "start: expected a shape that broadcasts with [3, 6]"),
        (lambda c: rb.JointQoS()(c, 1.0, start=(phases(6), phases(2, 4))), "start's precoder: expected a shape"),
        (lambda c: rb.JointQoS()(c.direct, 1.0), "channels: expected risbf_torch.Channels"),
        (lambda c: rb.JointQoS()(c[:0], 1.0), "channels: expected at least one instance"),
        (lambda c: rb.JointQoS(starts=0), "starts: expected an integer of at least 1"),
        (lambda c: rb.AMBF.paper(phase_step=-1), "phase_step: expected a finite number above 0"),
        (lambda c: rb.AMBF.paper(backend="gpu"), "backend: expected one of"),
        (lambda c: rb.AMBF.unrolled(step="fast"), "step: expected one of"),
    ],
)
def test_mistakes_name_the_argument(call, message):
    with pytest.raises((ValueError, TypeError), match=re.escape(message)):
        call(gaussian())


def test_many_users_are_solved_and_too_many_are_refused_at_once():
    found = rb.AMBF.pretrained()(gaussian(1, antennas=64, groups=range(48)), 2.0)
    assert found.feasible.all()
    with pytest.raises(MemoryError, match="one instance of 9000 users, 9000 groups and 6 elements would need"):
        rb.AMBF.pretrained()(gaussian(1, groups=range(9000)), 2.0)


@every_solver
def test_nothing_as_large_as_a_square_or_the_cascade_is_formed(make):
    class Largest(torch.utils._python_dispatch.TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            self.size = max(self.size, result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    for antennas, elements in ((40, 300), (300, 40)):
        channels = gaussian(1, antennas, elements, groups=(0, 0, 1, 1))
        with Largest() as seen, warnings.catch_warnings(action="error", category=rb.SolverWarning):
            solve(make(backend="torch"), channels)
        assert seen.size == 2 * antennas * elements  # bs_ris itself, as real numbers
