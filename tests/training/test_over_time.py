"""Training a tracker, a warm start, and modules that slice their batch."""

import json

import lightning
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

import risbf_torch as rb
from risbf_torch.cli import main
from risbf_torch.training import ChannelData, Family, ScheduleLearner, tune

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning")

SCENARIO = rb.Scenario(antennas=4, ris=(4, 4), group_sizes=(2, 2), direct_loss_db=20)
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}


def runs(count, seed):
    return SCENARIO.sample(count, seed, slots=3, correlation=0.9)


@torch.no_grad()
def level(module, channels, **named):
    return rb.to_db(module(channels, 0.1, **named).objective).mean()


def test_tuning_a_tracker_gains_on_other_runs():
    plain = rb.Tracker(rb.APSA.unrolled(2))
    tuned = tune(plain, runs(32, 0), 0.1, steps=15)
    assert level(tuned, runs(64, 1)) > level(plain, runs(64, 1)) + 0.1
    assert not plain.solver.schedule.log_gain.any()


def test_tuning_from_a_start_gains_from_other_starts():
    own, other = runs(64, 0), runs(64, 1)
    own_start, other_start = (rb.JointMMF()(channels[:, 0], 0.1) for channels in (own, other))
    plain = rb.APSA.unrolled(2)
    tuned = tune(plain, own[:, 1], 0.1, start=own_start, steps=20)
    assert level(tuned, other[:, 1], start=other_start) > level(plain, other[:, 1], start=other_start) + 0.05


class Sliced(nn.Module):
    """It hands the layers its batch in some other form."""

    def __init__(self, how):
        super().__init__()
        self.layers, self.how = rb.APSA.unrolled(2), how

    def forward(self, channels, power):
        if self.how == "by slot":
            found = [self.layers(channels[:, 0], power)]
            for slot in range(1, channels.batch_shape[1]):
                found.append(self.layers(channels[:, slot], power, start=found[-1]))
            return rb.Solution.cat([x[None] for x in found]).map(lambda tensor: tensor.movedim(0, 1))
        if self.how == "in halves":
            return rb.Solution.cat([self.layers(half, power) for half in (channels[:8], channels[8:])])
        backwards = torch.arange(len(channels)).flip(0)
        return self.layers(channels[backwards], power)[backwards]


@pytest.mark.parametrize(
    ("how", "estimator"),
    [("by slot", "evolution"), ("in halves", "evolution"), ("backwards", "evolution"), ("in halves", "backprop")],
)
def test_a_module_that_slices_its_batch_learns(how, estimator):
    learner = ScheduleLearner(solver=Sliced(how), arguments={"power": 0.1}, estimator=estimator, learning_rate=0.1)
    batch = runs(16, 0)
    assert learner.task.keeps_instances_apart(batch) == (how == "by slot")
    lightning.Trainer(max_epochs=1, **QUIET).fit(learner, DataLoader(runs(16 * 12, 0), batch_size=16))
    assert level(learner.solver, runs(16, 1)) > level(Sliced(how), runs(16, 1)) + 0.05


def test_a_config_trains_a_tracker(tmp_path, capsys):
    family = {"antennas": [4], "elements": [9], "slots": 3, "correlation": [0.8, 0.95]}
    config = {
        "model": {"layers": 2, "tracks": True, "learning_rate": 0.1},
        "trainer": {"max_epochs": 1, "accelerator": "cpu"},
        "data": {"batch_size": 16, "batches_per_epoch": 12, "validation_batches": 1, "mixture": [family]},
    }
    (tmp_path / "a.yaml").write_text(json.dumps(config))
    assert main(["train", str(tmp_path / "a.yaml"), "--output", str(tmp_path)]) == 0
    assert "rb.Tracker(rb.APSA.pretrained(" in capsys.readouterr().out
    assert json.loads((tmp_path / "best.json").read_text())["config"]["best"]["gain_db"] > 0.05
    restored = ScheduleLearner.load_from_checkpoint(tmp_path / "last.ckpt").solver
    torch.testing.assert_close(restored.solver.schedule(), rb.APSA.pretrained(tmp_path / "last.ckpt").schedule())


def test_a_tracker_is_given_whole_runs_of_ones_own_channels():
    own, trainer = runs(10, 0), lightning.Trainer(max_epochs=1, **QUIET)
    data = ChannelData(source=own, batch_size=4, batches_per_epoch=1, validation_batches=1)
    trainer.fit(ScheduleLearner(layers=2, tracks=True), data)
    for run in data.draw(False, 0).channels:
        assert any(torch.equal(run.direct, direct) for direct in own.direct)


def test_a_long_file_with_no_slots_is_not_taken_for_one_run(tmp_path, capsys):
    rb.io.save_channels(tmp_path / "flat.npz", rb.Scenario(antennas=2, ris=(2, 2)).sample(5000))
    flags = ["--model.tracks=true", "--data.batch_size=4000", "--output", str(tmp_path)]
    assert main(["train", "quick", "--channels", str(tmp_path / "flat.npz"), *flags]) == 1
    assert "slots: a Tracker trains on runs" in capsys.readouterr().err


def test_a_tracker_needs_runs():
    with pytest.raises(ValueError, match="slots: a Tracker trains on runs"):
        lightning.Trainer(max_epochs=1, **QUIET).fit(ScheduleLearner(tracks=True), ChannelData([Family(elements=[4])]))
    with pytest.raises(ValueError, match="slots and correlation go together"):
        Family(slots=3)
