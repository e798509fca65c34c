import dataclasses
import json
import os
import re
import signal
import subprocess
import sys
import time

import lightning
import numpy as np
import pytest
import torch
from support import ROOT, as_cascade, gaussian, is_qos, solve
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import risbf_torch as rb
from risbf_torch import io
from risbf_torch.board import log_solve
from risbf_torch.charts.curves import best_so_far
from risbf_torch.cli import main
from risbf_torch.training import ChannelData, Family, ScheduleLearner
from risbf_torch.training.run import train

CONFIG = """
model: {layers: 4, learning_rate: 0.1}
trainer: {max_epochs: 3, accelerator: cpu, enable_progress_bar: false}
data:
  batch_size: 16
  batches_per_epoch: 8
  validation_batches: 2
  mixture: [{antennas: [6], elements: [12, 20]}]
"""
SMALL = [Family(antennas=[8], elements=[30])]
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}


@pytest.fixture
def config(tmp_path):
    (tmp_path / "tiny.yaml").write_text(CONFIG)
    return str(tmp_path / "tiny.yaml")


def schedule(path):
    return rb.APSA.pretrained(path).schedule()


@pytest.mark.parametrize(
    ("problem", "step", "estimator"),
    [
        ("mmf", "accelerated", "evolution"),
        ("qos", "accelerated", "backprop"),
        ("mmf", "paper", "evolution"),
        ("qos", "paper", "evolution"),
    ],
)
def test_a_short_run_improves_validation(problem, step, estimator):
    trainer = lightning.Trainer(max_epochs=1, num_sanity_val_steps=0, **QUIET)
    module = ScheduleLearner(problem, step, layers=4, estimator=estimator, learning_rate=0.1)
    trainer.fit(module, ChannelData(SMALL, batches_per_epoch=30, validation_batches=2))
    assert trainer.callback_metrics["val/gain_db"] > 0.02


def test_the_rates_layers_train_and_show_in_tensorboard(config, tmp_path):
    best = train(config, tmp_path / "run", ["--model.problem=rate", "--model.layers=5", "--model.clip=0.2"])
    assert json.loads(best.read_text())["config"]["best"]["gain_db"] > 0.01
    assert len(rb.RateLayers.pretrained(best).schedule) == 5
    assert {"schedule/phase_step", "convergence/best_db", "pictures/convergence"} <= logged_tags(tmp_path / "run")


def test_a_prior_brings_two_seeds_together():
    def apart(**prior):
        gains = []
        for seed in (1, 2):
            module = ScheduleLearner(layers=6, learning_rate=0.1, seed=seed, **prior)
            trainer = lightning.Trainer(max_epochs=1, limit_val_batches=0, **QUIET)
            trainer.fit(module, ChannelData(SMALL, batch_size=8, batches_per_epoch=80, seed=seed))
            gains.append(module.solver.schedule.log_gain.detach())
        return (gains[0] - gains[1]).abs().max()

    assert apart(smoothness=0.05, pull=0.05) < apart() / 2


def test_a_schedule_cannot_be_trained_through_closing_steps():
    with pytest.raises(ValueError, match="with gradient_steps a schedule gets no gradient"):
        ScheduleLearner(options={"gradient_steps": 2})


def test_fine_tuning_starts_from_the_given_schedule():
    module = ScheduleLearner("qos", start_from="accelerated")
    assert torch.equal(module.solver.schedule(), rb.AMBF.pretrained().schedule())
    assert module.solver.schedule.log_gain.requires_grad
    with pytest.raises(ValueError, match="start_from: expected the step and layers"):
        ScheduleLearner(layers=24, step="paper", start_from="accelerated")
    with pytest.raises(ValueError, match="shipped with 12 and 24 layers, not 3"):
        ScheduleLearner(layers=3, start_from="accelerated")


@pytest.mark.parametrize("estimator", ["evolution", "backprop"])
def test_a_non_finite_batch_is_survived(estimator):
    class Spoilt(ChannelData):
        def draw(self, validation, index, rank=0):
            batch = super().draw(validation, index, rank)
            batch.channels.direct.mul_(torch.nan if index == 0 else 1)
            return batch

    module = ScheduleLearner(layers=2, estimator=estimator)
    lightning.Trainer(max_epochs=1, **QUIET).fit(
        module, Spoilt(SMALL, batch_size=4, batches_per_epoch=3, validation_batches=2)
    )
    assert module.solver.schedule.log_gain.isfinite().all()
    assert module.solver.schedule.log_gain.any()


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_schedule(config, tmp_path):
    longer, killed = ["--trainer.max_epochs=4"], tmp_path / "killed"
    whole = train(config, tmp_path / "whole", longer)
    command = [sys.executable, "-m", "risbf_torch", "train", config, "--output", killed, *longer]
    with subprocess.Popen(command, env=os.environ | {"OMP_NUM_THREADS": "1"}) as process:
        while process.poll() is None and not (killed / "last.ckpt").exists():
            time.sleep(0.05)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert torch.load(killed / "last.ckpt", weights_only=True)["global_step"] < 32
    resumed = train(config, killed, longer)
    assert resumed.read_text() == whole.read_text()
    assert torch.equal(schedule(killed / "last.ckpt"), schedule(whole.with_name("last.ckpt")))
    with pytest.raises(rb.FileError, match="other `model` settings"):
        train(config, killed, ["--model.layers=5"])


def events(folder):
    return EventAccumulator(str(folder), {"scalars": 0}).Reload()


def logged_tags(folder):
    runs = [events(run).Tags() for run in (folder, *folder.glob("*/"))]
    return {tag for tags in runs for tag in (*tags["scalars"], *tags["images"])}


def documented_tags(column):
    rows = re.findall(r"^\| (`.*?) \|(.*?)\|(.*?)\|", (ROOT / "docs/tensorboard.md").read_text("utf-8"), re.M)
    tags = {tag for row in rows if "yes" in row[column] for tag in re.findall("`(.*?)`", row[0])}
    assert len(tags) > 5
    return {tag.replace("<column>", "phase_step") for tag in tags}


def test_training_logs_the_documented_tags_and_keeps_the_best(config, tmp_path):
    best = json.loads(train(config, tmp_path / "run", ["--model.learning_rate=0.8"]).read_text())["config"]["best"]
    log = events(tmp_path / "run")
    assert documented_tags(1) <= logged_tags(tmp_path / "run")
    assert log.PluginTagToContent("hparams")
    assert best["gain_db"] == pytest.approx(max(event.value for event in log.Scalars("val/gain_db")))


def test_a_single_solve_logs_the_documented_tags(tmp_path):
    found = log_solve(tmp_path, rb.AMBF.pretrained(), gaussian(), target_sinr=2.0)
    log = events(tmp_path)
    assert documented_tags(2) <= logged_tags(tmp_path)
    assert log.PluginTagToContent("hparams")
    for name in ("solver", "paper"):
        chart = events(tmp_path / name).Scalars("convergence/against_100_log10_iterations")
        assert chart[-1].value == pytest.approx(events(tmp_path / name).Scalars("convergence/best_db")[-1].value)
    assert [events(tmp_path / "solver").Scalars("convergence/against_100_log10_iterations")[-1].step] == [140]
    assert events(tmp_path / "solver").Scalars("convergence/best_db")[-1].value == pytest.approx(
        rb.to_dbm(found.power).mean().item(), abs=1e-3
    )


@pytest.mark.parametrize(("family", "value"), [(rb.AMBF, 2.0), (rb.APSA, 5.0)])
def test_paper_modes_curve_is_its_best_so_far_and_ends_at_its_answer(family, value, tmp_path):
    channels, sign = gaussian(8, elements=16), -1 if is_qos(family) else 1
    log_solve(tmp_path, family.pretrained(), channels, value)
    curve = sign * np.array([event.value for event in events(tmp_path / "paper").Scalars("convergence/best_db")])
    answer = family.paper()(channels, value).objective
    assert (np.diff(curve) >= 0).all()
    assert sign * curve[-1] == pytest.approx(
        (rb.to_dbm if is_qos(family) else rb.to_db)(answer).mean().item(), abs=1e-4
    )


def test_the_best_so_far_by_hand():
    nan, inf = torch.nan, torch.inf
    curves = torch.tensor([[inf, 4, 6, 3, 5], [9, 1, 7, nan, nan]])
    found = solve(rb.AMBF.unrolled(4), gaussian(2))
    found = dataclasses.replace(found, objective=torch.tensor([2.5, 2.0]), trace={"objective": curves})
    expected = torch.tensor([[inf, 4, 4, 3, 2.5], [9, 2, 2, nan, nan]])
    torch.testing.assert_close(best_so_far(found, rb.AMBF.objective), expected, equal_nan=True)


def test_training_on_ones_own_channels_holds_some_out(config, tmp_path):
    io.save_channels(
        own := tmp_path / "own.mat",
        as_cascade(rb.Scenario(antennas=4, ris=(3, 3)).sample(20)).replace(present=torch.eye(20, 6) == 0),
    )
    data = ChannelData(source=io.ChannelSource(file=str(own)))
    seen = [{complex(x) for x in data.draw(held, 0).channels.direct[:, 0, 0]} for held in (False, True)]
    assert (len(seen[0]), len(seen[1]), seen[0] & seen[1]) == (16, 4, set())
    assert (
        main(["train", config, "--channels", str(own), "--output", str(tmp_path / "run"), "--trainer.max_epochs=1"])
        == 0
    )
    assert json.loads((tmp_path / "run/best.json").read_text())["config"]["data"]["source"]["file"] == str(own)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_console_shows_our_progress_and_counts_what_was_solved(tmp_path, capfd, caplog):
    channels = gaussian(100, direct=False)
    channels.ris_user[::2] = 0
    io.save_channels(tmp_path / "a.npz", channels)
    data = f"{{batch_size: 20, batches_per_epoch: 2, source: {{file: {tmp_path / 'a.npz'}, samples: 10:50}}}}"
    (tmp_path / "a.yaml").write_text(f"model: {{layers: 3}}\ntrainer: {{max_epochs: 2}}\ndata: {data}")
    assert main(["train", str(tmp_path / "a.yaml"), "--output", str(tmp_path / "run")]) == 0
    printed, errors = capfd.readouterr()
    assert "Took samples 10 to 49 of 100" in printed
    assert "Training 3 layers of APSA for 4 steps" in printed
    solved = re.findall(r"Step [24]: [-+][\d.]+ dB over the starting schedule; ([\d.]+)% of the validation", printed)
    held_out = np.random.default_rng(0).permutation(40)[:8]
    assert list(map(float, solved)) == [100 * (held_out % 2).mean()] * 2
    assert not errors
    assert not caplog.records


def test_a_logged_solve_leaves_out_what_was_not_solved(tmp_path):
    channels = gaussian(4, direct=False)
    channels.ris_user[1:] = 0
    with pytest.warns(rb.SolverWarning):
        solution = log_solve(tmp_path, rb.JointMMF(), channels, 1.0)
    level = pytest.approx(rb.to_db(solution.objective[0]).item(), abs=1e-4)
    assert events(tmp_path).Scalars("solve/solved")[0].value == 0.25
    assert events(tmp_path).Scalars("solve/objective_db")[0].value == level
    assert events(tmp_path / "solver").Scalars("convergence/best_db")[-1].value == level
