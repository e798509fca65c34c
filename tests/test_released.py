"""What each release wrote, which is in `released/`, opens whole and gives its old results."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from support import is_qos, run_python

import risbf_torch as rb
from risbf_torch import baselines, io
from risbf_torch.cli import main
from risbf_torch.training import run

FOLDERS = sorted((Path(__file__).parent / "released").iterdir())
OBJECTIVES = {
    folder / name: values
    for folder in FOLDERS
    for name, values in json.loads((folder / "objectives.json").read_text()).items()
}
every_release = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)


@every_release
@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_channels_and_solutions(suffix, folder):
    channels, solution = (
        io.load_channels(folder / f"channels.{suffix}"),
        io.load_solution(folder / f"solution.{suffix}"),
    )
    torch.testing.assert_close(rb.sinr(channels, solution.precoder, solution.reflection), solution.sinr)
    assert {"multipliers", "residual", "trace_objective"} <= solution.tensors().keys()


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("path", OBJECTIVES, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_schedules(path, backend):
    family, level = (rb.AMBF, 3.0) if path.name.startswith("ambf") else (rb.APSA, 0.1)
    found = family.pretrained(path, backend=backend)(io.load_channels(path.with_name("channels.npz")), level)
    assert found.objective.tolist() == pytest.approx(OBJECTIVES[path], rel=1e-7)


def test_a_models_state_with_a_joint_solver_in_it():
    state = {"0._opening.initial": torch.ones(24, 9, dtype=torch.double)}
    assert torch.nn.Sequential(rb.JointQoS()).load_state_dict(state).unexpected_keys == []


@pytest.mark.parametrize("family", [rb.AMBF, rb.APSA])
def test_the_state_of_the_formerly_shipped_papers_step_loads_whole(family, tmp_path):
    stored = torch.load(FOLDERS[2] / "paper-states.pt")[family.__name__]
    layers = family.pretrained("paper")
    layers.load_state_dict(stored["state"])
    layers.save(tmp_path / "again.json")
    for table in (layers.schedule(), family.pretrained(tmp_path / "again.json").schedule()):
        torch.testing.assert_close((table[0], table[-1]), (stored["first"], stored["last"]))


def test_a_run_that_fine_tuned_the_formerly_shipped_papers_step_carries_on(tmp_path):
    shutil.copy(FOLDERS[2] / "fine-tune.ckpt", tmp_path / "last.ckpt")
    before = rb.APSA.pretrained(tmp_path / "last.ckpt").schedule()
    run.train(str(FOLDERS[2] / "fine-tune.yaml"), tmp_path, ["--trainer.max_epochs=2"])
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["global_step"] == 4
    torch.testing.assert_close(rb.APSA.pretrained(tmp_path / "last.ckpt").schedule(), before, rtol=0.15, atol=0)


def test_a_pickled_solver_may_name_the_back_end_as_it_was_called():
    assert torch.load(FOLDERS[3] / "triton-layers.pt", weights_only=False).backend == "cuda"


@pytest.mark.parametrize("folder", FOLDERS[2:], ids=lambda folder: folder.name)
def test_pickled_solvers_answer_as_they_did(folder):
    channels = io.load_channels(folder / "channels.npz")
    for solver, objective in torch.load(folder / "solvers.pt", weights_only=False):
        found = solver.requires_grad_(False)(channels, 3.0 if is_qos(solver) else 0.1)
        if isinstance(solver, baselines.NoRISQoS):  # which has a better precoder now
            assert ((found.objective <= 1.001 * objective) & (found.objective > 0.99 * objective)).all()
        else:
            torch.testing.assert_close(found.objective, objective, rtol=1e-3, atol=0)


def test_an_earlier_accelerated_schedule_gets_the_untrained_values_of_the_later_columns():
    stored = rb.APSA.pretrained(FOLDERS[0] / "apsa-accelerated.json").schedule
    untrained, layers = rb.APSA.unrolled(len(stored)).schedule(), rb.APSA.unrolled(len(stored))
    layers.load_state_dict({f"schedule.{name}": table[:, :9] for name, table in stored.state_dict().items()})
    torch.testing.assert_close(layers.schedule(), torch.cat([stored()[:, :9], untrained[:, 9:]], 1))
    torch.testing.assert_close(stored(), layers.schedule())


def test_a_stored_config_agrees_with_one_that_has_new_options_unset():
    earlier = {"source": {"file": "a.mat"}}
    assert [run._same(earlier, {"source": {"file": "a.mat", "count": x}}) for x in (None, 5)] == [True, False]


@every_release
@pytest.mark.parametrize(
    ("command", "written"),
    [
        ("train train.yaml --output . --trainer.max_epochs=2", "last.ckpt"),
        ("train fine-tune.yaml --output tuned", "tuned/best.json"),
        ("reproduce sweep.yaml", "results/sweep.csv"),
    ],
)
def test_configs_run_and_a_stored_run_carries_on(command, written, folder, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(folder, tmp_path / "copy"))
    assert main(command.split()) == 0
    assert Path(written).exists()
    assert torch.load("last.ckpt", weights_only=True)["global_step"] == (4 if written == "last.ckpt" else 2)


def test_a_pickled_utility_loads_in_a_process_that_has_imported_nothing():
    program = "import sys, torch; print([type(x).__name__ for x, _ in torch.load(sys.argv[1], weights_only=False)])"
    assert "JointUtility" in run_python(program, FOLDERS[3] / "solvers.pt").stdout
