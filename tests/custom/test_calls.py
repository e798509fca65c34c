"""A user's own problem keeps the rules of every solver: statuses, gradients, errors, and the tools around it."""

import pickle
import re

import numpy as np
import pytest
import torch
from support import SURFACES, assert_slope_matches_finite_differences, gaussian, mimo, true_sinr
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import risbf_torch as rb


def rate(design, **_):
    return (1 + design.sinr[:, 0]).log2()


def capped(design, cap):
    return cap - design.sinr[:, 1]


def log_sinr(design):
    return design.sinr.log()


LEAKING = rb.JointCustom(rate, capped, starts=1)
CAPS = torch.tensor([0.1, 0.3, 1.0, 0.02]).double()


def leaking(channels=None, power=5.0, cap=CAPS, solver=LEAKING, **named):
    return solver(gaussian(4, groups=(0, 0)) if channels is None else channels, power, data={"cap": cap}, **named)


@pytest.mark.parametrize("dtype", [torch.cfloat, torch.cdouble])
@pytest.mark.parametrize("steps", [1, 35, 2000])
@pytest.mark.filterwarnings("ignore::risbf_torch.SolverWarning")
def test_reports_are_true_of_the_returned_tensors(dtype, steps):
    channels = gaussian(4, groups=(0, 0), dtype=dtype)
    found = leaking(channels, solver=rb.JointCustom(rate, capped, starts=1, max_steps=steps))
    sinr = true_sinr(channels, found)
    np.testing.assert_allclose(found.objective, np.log2(1 + sinr[:, 0]), rtol=1e-6)
    assert found.feasible.tolist() == (sinr[:, 1] <= CAPS.numpy()).tolist() == found.solved.tolist()
    assert (found.status == rb.Status.CONVERGED).tolist() == (found.feasible & (found.residual <= 1e-4)).tolist()
    assert (found.status == rb.Status.CONVERGED).all() == (steps == 2000)
    assert (found.precoder.to(torch.cdouble).abs().square().sum((1, 2)) <= 5).all()
    assert (found.iterations <= 4 * steps).all()
    assert (found.precoder.dtype, found.objective.dtype) == (dtype, dtype.to_real())


def test_an_answer_depends_on_its_instance_alone():
    channels, base = gaussian(4, groups=(0, 0)), leaking().objective
    in_chunks = rb.JointCustom(rate, capped, starts=1, memory_limit=1)
    rescaled = channels.replace(direct=channels.direct * 1e-9, bs_ris=channels.bs_ris * 1e-9, noise_power=1e-15)
    grid = leaking(channels[:2, None], torch.tensor([1.0, 5.0]), CAPS[:2, None])
    for found, right in [
        (leaking(channels[2], cap=CAPS[2]).objective, base[2]),
        (leaking(solver=in_chunks).objective, base),
        (leaking(rescaled, 5e3).objective, base),
        (grid.objective[:, 1], base[:2]),
        (leaking(solver=pickle.loads(pickle.dumps(LEAKING))).objective, base),
    ]:
        torch.testing.assert_close(found, right, rtol=1e-4, atol=0)


@pytest.mark.parametrize("memory_limit", [None, 1])
def test_bad_instances_are_flagged_with_one_warning_and_harm_no_other(memory_limit):
    channels, floor = gaussian(6), torch.tensor([0, 0, 0, torch.nan, 1e9, 0.5]).double()
    weight = torch.ones((), dtype=torch.double, requires_grad=True)
    solver = rb.JointCustom(
        lambda design, floor: weight * log_sinr(design),
        lambda design, floor: design.sinr[:, 0] - floor,
        starts=1,
        memory_limit=memory_limit,
    )
    clean = solver(channels[5], 5.0, data={"floor": 0.5})
    channels.direct[0, 0, 0] = torch.nan
    channels.direct[1, 1], channels.ris_user[1, 1] = 0, 0
    channels = channels.replace(present=(torch.arange(6) != 2)[:, None])
    channels.direct.requires_grad_()
    with pytest.warns(rb.SolverWarning, match="5 of 6 instances") as caught:
        found = solver(channels, 5.0, data={"floor": floor}, trace=True)
    names = [rb.Status(int(status)).name for status in found.status]
    assert names == ["NON_FINITE", "NO_PATH", "NO_USER", "NON_FINITE", "INFEASIBLE", "CONVERGED"]
    assert len(caught) == 1
    assert found.feasible.tolist() == [False] * 5 + [True]
    assert all(x.isfinite().all() for x in (found.precoder, found.reflection, found.sinr, found.objective))
    found.objective.sum().backward()
    torch.testing.assert_close(weight.grad, clean.objective.detach(), rtol=1e-4, atol=0)
    assert channels.direct.grad.flatten(1).any(1).tolist() == found.feasible.tolist()


def test_an_absent_user_is_as_if_left_out():
    channels = gaussian(2)
    fewer = channels.replace(direct=channels.direct[:, 1:], ris_user=channels.ris_user[:, 1:], groups=(0, 1))
    channels.direct[:, 0] = torch.nan
    masked = rb.JointCustom(lambda design: torch.where(design.present, design.sinr, torch.inf).log(), starts=1)
    found = masked(channels.replace(present=[False, True, True]), 5.0)
    torch.testing.assert_close(found.objective, rb.JointMMF()(fewer, 5.0).objective.log(), rtol=1e-3, atol=0)
    with pytest.raises(ValueError, match=r"objective: it is minus infinity .*design\.present"):
        rb.JointCustom(log_sinr)(channels.replace(present=[False, True, True]), 5.0)


def test_a_warm_start_is_quick_and_never_lost():
    cold = leaking()
    warm = leaking(start=cold, trace=True)
    assert (warm.iterations < cold.iterations).all()
    torch.testing.assert_close(warm.trace["objective"][:, 0], cold.objective)
    step_limit = leaking(start=cold, solver=rb.JointCustom(rate, capped, max_steps=2))
    assert (step_limit.objective >= cold.objective - 1e-9).all()
    assert step_limit.feasible.all()


def test_a_start_with_no_beam_for_a_group_still_serves_it():
    channels = gaussian(2)
    found = rb.JointCustom(log_sinr)(channels, 5.0, start=rb.JointRate()(channels, 5.0, [1.0, 0.0]))
    assert (found.sinr > 1).all()


def test_serving_may_differ_between_instances_and_covers_a_groups_streams():
    serving = torch.tensor([[[1, 0], [1, 0], [0, 1], [0, 1]], [[1, 1], [0, 1], [1, 0], [0, 0]]]).bool()
    found = rb.JointCustom(log_sinr, starts=1, max_steps=30)(
        mimo(1, (0, 1), streams=2)[0], 5.0, serving=serving.numpy()
    )
    assert torch.equal(found.precoder != 0, serving.repeat_interleave(2, -1))


@pytest.mark.parametrize("name", ["direct", "bs_ris", "noise", "power", "cap", "limit", "closure", "active"])
def test_the_objectives_gradient_is_right(name):
    channels = gaussian(2, groups=(0, 0))
    options = {"surface": SURFACES["active"] if name == "active" else None, "tolerance": 1e-6}

    def value(change, start=None):
        gain = lambda *which: 1 + change if name in which else torch.ones(()).double()  # noqa: E731
        moved = channels.replace(
            direct=channels.direct * gain("direct"), bs_ris=channels.bs_ris * gain("bs_ris"), noise_power=gain("noise")
        )
        solver = rb.JointCustom(rate, lambda design, cap: capped(design, cap * gain("closure")), **options)
        limits = rb.Limits(antenna=1.6 * gain("limit"))
        return leaking(moved, 5 * gain("power", "active"), CAPS[1:3] * gain("cap"), solver, limits=limits, start=start)

    start = value(torch.zeros(()).double()).detach()
    assert_slope_matches_finite_differences(lambda change: value(change, start).objective.sum(), 0.02, step=0.01)


def test_the_gradient_holds_in_deep_nulls():
    channels = gaussian(2, groups=(0, 1, 2)).replace(noise_power=1e-8, bs_ris=None, ris_user=None)
    gradients = []
    for solve in (
        lambda x: rb.JointCustom(log_sinr)(x, 5.0).objective,
        lambda x: rb.JointMMF()(x, 5.0).objective.log(),
    ):
        direct = channels.direct.clone().requires_grad_()
        gradients += torch.autograd.grad(solve(channels.replace(direct=direct)).sum(), direct)
    assert (gradients[0] - gradients[1]).norm() < 0.02 * gradients[1].norm()


def test_transforms_give_the_same_gradient_and_other_outputs_refuse_one():
    cap, channels = CAPS.clone().requires_grad_(), gaussian(4, groups=(0, 0))
    found = leaking(cap=cap)
    (right,) = torch.autograd.grad(found.objective.sum(), cap, retain_graph=True)
    torch.testing.assert_close(right, found.multipliers[:, 1].detach())
    torch.testing.assert_close(torch.func.jacfwd(lambda x: leaking(channels, cap=x).objective.sum())(CAPS), right)
    each = torch.func.vmap(torch.func.grad(lambda x, channels: leaking(channels, cap=x).objective))
    torch.testing.assert_close(each(CAPS, channels), right)
    for name in ("sinr", "power", "reflection", "multipliers"):
        with pytest.raises(RuntimeError, match=f"solution's {name} moves"):
            torch.autograd.grad(getattr(found, name).real.sum(), cap, retain_graph=True)
    with torch.inference_mode():
        torch.testing.assert_close(leaking(cap=CAPS.clone()).objective, found.objective.detach())


@pytest.mark.parametrize("name", ["objective", "constraints"])
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda design: design.sinr.sum(), "expected the shape"),
        (lambda design: design.sinr.sum(0), "expected the shape"),
        (lambda design: design.precoder.abs(), "expected the shape"),
        (lambda design: design.precoder[:, 0], "expected a real tensor, got torch.complex128"),
        (lambda design: design.sinr > 1, "expected a real tensor, got torch.bool"),
        (lambda design: (-design.sinr).log(), "it is NaN"),
        (lambda design: (0 * design.sinr).sqrt(), "it has a gradient that is NaN"),
        (lambda design: design.sinr.detach(), "it has no gradient"),
        (lambda design: -design.sinr.ceil(), "its gradient is zero"),
        (lambda design: torch.tensor(np.log(design.sinr.numpy())), "it failed"),
        (lambda design: design.sinr[:, 0] - CAPS[:3], "from the call's `data`"),
        (lambda design, cap: design.sinr, "it failed"),
    ],
)
def test_a_wrong_function_is_named(name, function, message):
    with pytest.raises(ValueError, match=f"^{name}: .*{re.escape(message)}"):
        rb.JointCustom(**{"objective": rate, name: function})(gaussian(), 5.0)


def test_a_nan_on_the_way_is_named_too():
    with pytest.raises(ValueError, match="objective: it is NaN at the SINRs"):
        rb.JointCustom(lambda design: -(design.power - 4).sqrt())(gaussian(), 5.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rb.JointCustom(2.0), "objective: expected a function"),
        (lambda: rb.JointCustom(rate, [capped, capped]), "constraints: expected one function"),
        (lambda: rb.JointCustom(rate, gradient_steps=2), "gradient_steps and JointCustom do not go together"),
        (lambda: rb.JointCustom(rate, backend="numba"), "backend='numba' and JointCustom do not go together"),
        (lambda: rb.JointCustom(rate, surface=SURFACES["star"], phase_bits=1), "surface and phase_bits"),
        (lambda: leaking(cap=CAPS[:3]), "data['cap']: expected a shape that begins with the batch [4], got [3]"),
        (lambda: leaking(cap="low"), "data['cap']: expected numbers"),
        (lambda: LEAKING(gaussian(), 1.0, data=CAPS), "data: expected a dict"),
        (lambda: leaking(serving=torch.ones(4, 1)), "serving: expected booleans"),
        (lambda: leaking(serving=torch.ones(3, 1).bool()), "serving: expected a shape that broadcasts with [4, 4, 1]"),
    ],
)
def test_mistakes_name_the_argument(call, message):
    with pytest.raises((ValueError, TypeError), match=re.escape(message)):
        call()


def test_its_curve_rises_to_the_answer_and_goes_to_tensorboard(tmp_path):
    found = leaking(trace=True)
    assert torch.equal(found.trace["steps"].nan_to_num(0).amax(-1).long(), found.iterations)
    torch.testing.assert_close(found.trace["objective"].nan_to_num(0).amax(-1), found.objective, rtol=2e-3, atol=0)
    rb.board.log_solutions(tmp_path, {"mine": found}, problem="custom")
    rb.board.log_solve(tmp_path / "one", LEAKING, gaussian(4, groups=(0, 0)), 5.0, data={"cap": CAPS})
    for run in ("mine", "one/solver"):
        last = EventAccumulator(str(tmp_path / run)).Reload().Scalars("convergence/best")[-1]
        assert (last.step, last.value) == (found.iterations.max(), pytest.approx(found.objective.mean()))


def test_a_sweep_takes_it(tmp_path):
    scenario = {"antennas": 2, "ris": [2, 2], "group_sizes": [1]}
    settings = {"vary": "power_dbm", "values": [0, 20], "scenario": scenario, "antenna_power": 0.04}
    own = {"problem": "custom", "methods": {"mine": 2}}
    rows = rb.sweeps.run(settings | own, tmp_path / "own", solvers={"mine": rb.JointCustom(rate, starts=1)})
    right = rb.sweeps.run(settings | {"problem": "rate", "methods": {"joint": 2}}, tmp_path / "rate")
    assert [row["mean_custom"] for row in rows] == pytest.approx([row["mean_rate"] for row in right], rel=1e-3)
    with pytest.raises(ValueError, match="custom takes only solvers of your own"):
        rb.sweeps.run(settings | own | {"methods": {"joint": 2}}, tmp_path / "none")
    with pytest.raises(ValueError, match="mine solves the problem custom, not qos"):
        rb.sweeps.run(settings | own | {"problem": "qos"}, tmp_path / "other", solvers={"mine": LEAKING})


@pytest.mark.cuda
def test_cuda_matches_the_cpu():
    found = leaking(gaussian(4, groups=(0, 0)).to("cuda"))
    torch.testing.assert_close(found.objective.cpu(), leaking().objective, rtol=1e-3, atol=0)
