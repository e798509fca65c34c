"""TensorBoard finds a poor instance, and shows why it is poor."""

import dataclasses

import pytest
import torch
from support import gaussian
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import risbf_torch as rb
from risbf_torch.charts import plots
from risbf_torch.charts.diagnosis import diagnose, worst_instances


def events(folder):
    return EventAccumulator(str(folder), {"scalars": 0}).Reload()


def with_curves(curves, power=None):
    """A solution whose three instances went through these objectives."""
    curves = torch.tensor(curves)
    found = rb.APSA.unrolled(2).requires_grad_(False)(gaussian(), 1.0)
    answer = curves[:, -1]
    power = found.power if power is None else answer
    return dataclasses.replace(found, objective=answer, power=power, trace={"objective": curves})


@pytest.mark.parametrize("sign", [1, -1])
def test_the_gaps_by_hand(sign, tmp_path):
    in_db = {"a": [[0.0, 3, 9], [1, 0, 2], [5, 5, 5]], "b": [[0.0, 0, 8], [0, 0, 6], [0, 0, 7]]}
    power = None if sign == 1 else "the objective"
    solutions = {name: with_curves(rb.from_db(sign * torch.tensor(x)).tolist(), power) for name, x in in_db.items()}
    rb.board.log_solutions(tmp_path, solutions | {"fewer": solutions["a"][1:]})
    log = events(tmp_path / "a")
    assert [x.value for x in log.Scalars("gap/median_db")] == pytest.approx([5, 5, 2], abs=1e-5)
    assert [x.value for x in log.Scalars("gap/worst_db")] == pytest.approx([9, 6, 4], abs=1e-5)
    table = log.Tensors("gap/instances/text_summary")[0].tensor_proto.string_val[0].decode()
    assert [row.split(" | ")[:2] for row in table.splitlines()[2:]] == [["| 1", "4"], ["| 2", "2"], ["| 0", "0"]]
    assert events(tmp_path / "fewer").Scalars("gap/worst_db")[-1].value == pytest.approx(0, abs=1e-5)


def test_an_unsolved_instance_is_listed_first_and_is_nobodys_best(tmp_path):
    solved = with_curves([[1.0, 1, 1]] * 3)
    failed = dataclasses.replace(with_curves([[10.0] * 3] * 3), feasible=torch.tensor([False, True, False]))
    rb.board.log_solutions(tmp_path, {"solved": solved, "failed": failed, "none": failed[:1]})
    assert events(tmp_path / "solved").Scalars("gap/median_db")[-1].value == pytest.approx(0, abs=1e-5)
    assert events(tmp_path / "solved").Scalars("gap/worst_db")[-1].value == pytest.approx(10)
    table = events(tmp_path / "failed").Tensors("gap/instances/text_summary")[0].tensor_proto.string_val[0].decode()
    assert [row.split(" | ")[1] for row in table.splitlines()[2:]] == ["not solved", "not solved", "0"]


def test_the_worst_have_an_answer_to_draw():
    found = with_curves([[3.0], [1.0], [2.0]])
    assert worst_instances(found, rb.JointMMF(), 2) == [(1,), (2,)]
    assert worst_instances(found, rb.JointQoS(), 5) == [(0,), (2,), (1,)]
    found.status = torch.tensor([rb.Status.INFEASIBLE, rb.Status.NON_FINITE, rb.Status.CONVERGED])
    assert worst_instances(found, rb.JointMMF(), 5) == [(0,), (2,)]


SOLVERS = {
    "layers": lambda **seed: rb.APSA.pretrained(layers=12, **seed),
    "the paper's layers": lambda **seed: rb.AMBF.pretrained("paper", layers=24, **seed),
    "APSA": lambda **seed: rb.APSA.paper(max_steps=20, weight_steps=50, **seed),
    "AMBF": lambda **seed: rb.AMBF.paper(max_steps=20, max_rounds=4, **seed),
    "joint": lambda **seed: rb.JointRate(max_steps=10, **seed),
    "band": lambda **seed: rb.APSA.pretrained(layers=12, shared_surface=True, **seed),
}


@pytest.mark.parametrize("name", SOLVERS)
def test_a_diagnosis_is_of_that_instance_in_that_call(name):
    solver, channels = SOLVERS[name](), gaussian(3, elements=16, groups=(0, 0, 0, 1, 1))
    value = torch.tensor([[1.0], [2.0]])
    value = value if solver.objective.has_budget else value[..., None]
    solution = solver(channels, value).detach()
    found = diagnose(solver, solution, (1, 2), channels, value)
    answer = solution[1, 2]
    assert len(found.steps) > 1
    torch.testing.assert_close(found.sinr[-1], answer.sinr, rtol=1e-3, atol=1e-6)
    assert found.objective[-1].item() == pytest.approx(answer.objective.item(), rel=1e-3)
    assert found.others[2].item() == pytest.approx(
        SOLVERS[name](seed=3)(channels, value).objective[1, 2].item(), rel=1e-3
    )

    gains = (rb.effective_channel(channels[2], answer.reflection) @ answer.precoder).abs().square()
    gains = gains / channels[2].noise_power[..., None]
    torch.testing.assert_close(found.signal, gains[channels.membership], rtol=1e-3, atol=1e-5)
    torch.testing.assert_close(found.interference, gains[~channels.membership], rtol=1e-3, atol=1e-5)
    assert len(plots.diagnosis(found, solver.objective, channels.groups).axes[0].lines) == channels.users


def test_a_joint_solver_is_stopped_by_its_step_limit():
    channels = gaussian(1, elements=16, groups=(0, 0, 0, 1, 1))[0]
    found = diagnose(rb.JointMMF(1), rb.JointMMF(1)(channels, 5.0), (), channels, 5.0)
    assert found.steps[1] == 2
    torch.testing.assert_close(found.sinr[1], rb.JointMMF(1, max_steps=2)(channels, 5.0).sinr)


@pytest.mark.parametrize("baseline", [rb.baselines.RandomRISMMF(), rb.baselines.QoS2MMF(rb.JointQoS(), 2)])
def test_a_baselines_answer_is_not_passed_off_as_other_starts(baseline):
    channels = gaussian(1)
    found = diagnose(baseline, baseline(channels, 1.0), (0,), channels, 1.0)
    assert len(found.others) == 0
    assert plots.diagnosis(found, baseline.objective, channels.groups).axes


def test_unsolved_instances_and_absent_users_are_drawn(tmp_path):
    channels = gaussian(2).replace(error_variance=0.1, present=torch.tensor([True, False, True]))
    with pytest.warns(rb.SolverWarning):
        found = rb.board.log_solve(tmp_path, rb.AMBF.pretrained(), channels, 1e6, worst=1)
    assert not found.solved.any()
    assert [tag for tag in events(tmp_path).Tags()["images"] if "worst" in tag] == ["worst/1"]
