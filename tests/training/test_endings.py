"""Runs that are stopped, resumed, or started on a cluster or with a trainer that does not suit them."""

import os
import shutil
import signal
import sys

import lightning
import pytest
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from support import gaussian
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

import risbf_torch as rb
from risbf_torch.cli import main
from risbf_torch.training import ChannelData, ScheduleLearner, tune

CONFIG = """
model: {layers: 2}
trainer: {max_epochs: 3, enable_progress_bar: false}
data: {batch_size: 2, batches_per_epoch: 4, validation_batches: 1, mixture: [{antennas: [6], elements: [4]}]}
"""
RUN = ["train", "tiny.yaml", "--output", "run"]
not_on_windows = pytest.mark.skipif(sys.platform == "win32", reason="there, no program can catch SIGTERM")
QUIET = {"max_epochs": 1, "enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}
SLURM = {"JOB_NAME": "job", "JOB_ID": "1", "PROCID": "0", "LOCALID": "0", "NODEID": "0", "NODELIST": "127.0.0.1"}


@pytest.fixture(autouse=True)
def in_a_folder_with_a_config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tiny.yaml").write_text(CONFIG)


def send_at_step(patch, number, step):
    def send(learner, *_):
        if learner.global_step == step:
            signal.raise_signal(number)

    patch.setattr(ScheduleLearner, "on_train_batch_end", send)


def status_of(arguments):
    try:
        return main(arguments)
    except SystemExit as stop:
        return stop.code


def steps_saved():
    return torch.load("run/last.ckpt", weights_only=True)["global_step"]


@pytest.mark.parametrize(
    ("number", "status"), [pytest.param(signal.SIGTERM, 143, marks=not_on_windows), (signal.SIGINT, 130)]
)
def test_a_stopped_run_says_so_and_carries_on_to_one_whole_curve(number, status, capsys):
    with pytest.MonkeyPatch.context() as patch:
        send_at_step(patch, number, 7)
        assert status_of(RUN) == status
    assert "Run the same command again" in capsys.readouterr().err
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert (steps_saved(), status_of(RUN), steps_saved()) == (4, 0, 12)
    log = EventAccumulator("run").Reload()
    assert [event.step for event in log.Scalars("train/loss_db")] == list(range(12))
    assert [event.step for event in log.Scalars("val/gain_db")] == [3, 7, 11]


@pytest.mark.parametrize(
    ("number", "raised"),
    [pytest.param(signal.SIGTERM, SystemExit, marks=not_on_windows), (signal.SIGINT, KeyboardInterrupt)],
)
def test_tune_raises_as_python_does(number, raised, monkeypatch):
    send_at_step(monkeypatch, number, 2)
    with pytest.raises(raised) as stop:
        tune(rb.APSA.unrolled(2), gaussian(8), 1.0, steps=5)
    assert getattr(stop.value, "code", 143) == 143


@pytest.mark.parametrize("tasks", ["1", "4"])
def test_under_slurm_another_jobs_checkpoint_is_left_alone(tasks, monkeypatch):
    tuned = tune(rb.APSA.unrolled(2), gaussian(8), 1.0, steps=5).schedule()
    assert main(RUN) == 0
    os.rename("run/last.ckpt", "hpc_ckpt_1.ckpt")
    shutil.rmtree("run")
    for name, value in (SLURM | {"NTASKS": tasks}).items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert (main([*RUN, "--trainer.max_epochs=1"]), steps_saved()) == (0, 4)
    assert torch.equal(tune(rb.APSA.unrolled(2), gaussian(8), 1.0, steps=5).schedule(), tuned)


@pytest.mark.parametrize("flag", ["enable_checkpointing=false", "max_time=00:00:00:00", "max_epochs=0"])
def test_a_run_with_no_checkpoints_or_no_time_still_leaves_a_schedule(flag):
    assert main([*RUN, f"--trainer.{flag}"]) == 0
    assert len(rb.APSA.pretrained("run/best.json").schedule) == 2


def test_a_world_size_with_no_rank_is_one_process(monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    assert main(["solve", "--count", "2", "--elements", "4"]) == main(RUN) == 0


def test_a_checkpoint_that_fails_half_way_leaves_the_last_one(monkeypatch):
    def fill_the_disk(checkpoint, path):
        path.write_bytes(b"PK")
        raise OSError("No space left on device")

    assert main([*RUN, "--trainer.max_epochs=1"]) == 0
    monkeypatch.setattr(torch, "save", fill_the_disk)
    assert (main(RUN), steps_saved()) == (1, 4)


@pytest.mark.parametrize("precision", ["16-true", "bf16-true"])
def test_half_precision_is_refused_before_it_rounds_the_schedule(precision):
    learner = ScheduleLearner(layers=2)
    with pytest.raises(ValueError, match=f"precision: {precision}"):
        lightning.Trainer(precision=precision, logger=False, **QUIET).fit(learner, ChannelData())
    assert torch.equal(learner.solver.schedule(), rb.APSA.unrolled(2).schedule())


def test_ones_own_trainer_shows_the_settings_and_declares_no_columns():
    trainer = lightning.Trainer(logger=TensorBoardLogger("own", name="", version=""), **QUIET)
    trainer.fit(
        ScheduleLearner(layers=2, clip=0.25), ChannelData(batch_size=2, batches_per_epoch=1, validation_batches=1)
    )
    found = EventAccumulator("own").Reload().PluginTagToContent("hparams")
    assert (
        metadata.parse_session_start_info_plugin_data(found[metadata.SESSION_START_INFO_TAG])
        .hparams["clip"]
        .number_value
        == 0.25
    )
    assert metadata.EXPERIMENT_TAG not in found


def test_a_stored_config_may_name_the_back_end_as_it_was_called():
    learner = ScheduleLearner(layers=2, options={"backend": "triton"})
    assert learner.solver.backend == "cuda"
