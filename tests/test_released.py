"""What release 0.1.0 wrote, which is in `released/`, opens whole and gives its old results."""

import json
import shutil
from pathlib import Path

import pytest
import torch

import risbf_torch as rb
from risbf_torch import io
from risbf_torch.cli import main
from risbf_torch.training import run

FOLDER = Path(__file__).parent / "released"
OBJECTIVES = json.loads((FOLDER / "objectives.json").read_text())


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_channels_and_solutions(suffix):
    channels, solution = (
        io.load_channels(FOLDER / f"channels.{suffix}"),
        io.load_solution(FOLDER / f"solution.{suffix}"),
    )
    torch.testing.assert_close(rb.sinr(channels, solution.precoder, solution.reflection), solution.sinr)
    assert {"multipliers", "residual", "trace_objective"} <= solution.tensors().keys()


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("name", OBJECTIVES)
def test_schedules(name, backend):
    family, level = (rb.AMBF, 3.0) if name.startswith("ambf") else (rb.APSA, 0.1)
    found = family.pretrained(FOLDER / name, backend=backend)(io.load_channels(FOLDER / "channels.npz"), level)
    assert found.objective.tolist() == pytest.approx(OBJECTIVES[name], rel=1e-7)


def test_a_models_state_with_a_joint_solver_in_it():
    state = {"0._opening.initial": torch.ones(24, 9, dtype=torch.double)}
    assert torch.nn.Sequential(rb.JointQoS()).load_state_dict(state).unexpected_keys == []


def test_a_stored_config_agrees_with_one_that_has_new_options_unset():
    earlier = {"source": {"file": "a.mat"}}
    assert [run._same(earlier, {"source": {"file": "a.mat", "count": x}}) for x in (None, 5)] == [True, False]


@pytest.mark.parametrize(
    ("command", "written"),
    [
        ("train train.yaml --output . --trainer.max_epochs=2", "last.ckpt"),
        ("train fine-tune.yaml --output tuned", "tuned/best.json"),
        ("reproduce sweep.yaml", "results/sweep.csv"),
    ],
)
def test_configs_run_and_a_stored_run_carries_on(command, written, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FOLDER, tmp_path / "copy"))
    assert main(command.split()) == 0
    assert Path(written).exists()
    assert torch.load("last.ckpt", weights_only=True)["global_step"] == (4 if written == "last.ckpt" else 2)
