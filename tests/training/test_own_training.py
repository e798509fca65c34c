"""A module, a loss and a loader of one's own; tuning; and faults of training that were silent."""

import copy
import json

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from support import as_cascade, gaussian, is_qos
from tensorboard.backend.event_processing.event_multiplexer import EventMultiplexer
from torch import nn
from torch.utils.data import DataLoader

import risbf_torch as rb
from risbf_torch import board, io
from risbf_torch.cli import main
from risbf_torch.training import Batch, ChannelData, KeepBest, LogPictures, ScheduleLearner, tune

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning")

POWER = {"power": 5.0}


def trainer(**options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}
    return lightning.Trainer(**quiet | {"max_epochs": 1, "enable_model_summary": False} | options)


def loader(count=32, seed=0):
    return DataLoader(gaussian(count, seed=seed), batch_size=16)


class Miscalibrated(nn.Module):
    """It sees the surface's link turned by its angle, which should learn to be 0."""

    def __init__(self, layers=None):
        super().__init__()
        self.angle = nn.Parameter(torch.tensor(0.8))
        self.layers = layers or rb.APSA.unrolled(3)

    def forward(self, channels, power):
        return self.layers(channels.replace(ris_user=channels.ris_user * (1j * self.angle).exp()), power)


def true_level(solution, channels):
    return -rb.to_db(rb.sinr(channels, solution.precoder, solution.reflection).amin(-1))


def test_a_module_learns_and_comes_back_from_its_checkpoint(tmp_path):
    module = Miscalibrated()
    learner = ScheduleLearner(solver=module, loss=true_level, arguments=POWER, estimator="backprop", learning_rate=0.1)
    fitted = trainer(max_epochs=12, check_val_every_n_epoch=12, callbacks=[KeepBest(tmp_path / "best.pt")])
    fitted.fit(learner, loader(), loader(seed=1))
    assert abs(module.angle) < 0.3
    assert module.layers.schedule.log_gain.any()
    torch.testing.assert_close(torch.load(tmp_path / "best.pt", weights_only=True), module.state_dict())

    (tested,) = fitted.test(learner, loader(seed=2), verbose=False)
    channels = gaussian(32, seed=2)
    before, after = (true_level(x(channels, 5.0), channels).mean().item() for x in (Miscalibrated(), module))
    assert tested == pytest.approx({"test/loss_db": after, "test/gain_db": before - after, "test/solved": 1}, abs=1e-4)

    fitted.save_checkpoint(path := tmp_path / "a.ckpt")
    other = Miscalibrated()
    other.angle.data.fill_(-2.0)
    restored = ScheduleLearner.load_from_checkpoint(path, solver=other, loss=true_level, weights_only=True)
    assert trainer().test(restored, loader(seed=2), verbose=False) == [tested]
    with pytest.raises(ValueError, match="solver: give a module to restore"):
        ScheduleLearner.load_from_checkpoint(path)
    with pytest.warns(UserWarning, match="loss: a checkpoint cannot hold that"):
        ScheduleLearner.load_from_checkpoint(path, solver=other)


@pytest.mark.parametrize("estimator", ["evolution", "backprop"])
def test_the_default_loss_lowers_a_power_in_a_module_of_two_stacks_that_it_steps_itself(estimator):
    class Chain(nn.Module):
        def __init__(self):
            super().__init__()
            self.first, self.second = rb.AMBF.unrolled(2, phase_step=0.1), rb.AMBF.unrolled(1, phase_step=0.1)

        def forward(self, channels, target_sinr):
            state = self.second.init(channels, target_sinr, start=self.first(channels, target_sinr))
            return self.second.finish(self.second.advance(state))

    module, fitted = Chain(), trainer(max_epochs=8, check_val_every_n_epoch=8)
    learner = ScheduleLearner(solver=module, arguments={"target_sinr": 2.0}, estimator=estimator, learning_rate=0.2)
    fitted.fit(learner, loader(), loader(seed=1))
    with torch.no_grad():
        gain = rb.to_db(Chain()(gaussian(32, seed=1), 2.0).power / module(gaussian(32, seed=1), 2.0).power).mean()
    assert fitted.callback_metrics["val/gain_db"].item() == pytest.approx(gain.item(), abs=1e-4)
    assert gain > 0.1
    assert all(parameter.any() for parameter in module.parameters())


def test_a_parameter_that_would_not_train_is_named():
    def with_spare(spare, angle_learns):
        module = Miscalibrated()
        module.spare = spare
        module.angle.requires_grad_(angle_learns)
        return module

    cases = [
        ("solver.angle would not train: the estimator", Miscalibrated(), "evolution"),
        ("solver.spare.weight would not train: the loss", with_spare(nn.Linear(1, 1), True), "backprop"),
        ("solver.spare.schedule.log_gain would not", with_spare(rb.APSA.unrolled(2), False), "evolution"),
        ("solver.layers.schedule.log_gain would not", Miscalibrated(rb.APSA.unrolled(2, gradient_steps=1)), "backprop"),
        ("pretrained layers need .requires_grad_", rb.APSA.pretrained(), "evolution"),
    ]
    for message, module, estimator in cases:
        with pytest.raises(ValueError, match=message):
            trainer().fit(ScheduleLearner(solver=module, arguments=POWER, estimator=estimator), loader())


@pytest.mark.parametrize("estimator", ["evolution", "backprop"])
def test_a_parameter_that_no_step_moved_is_named_at_the_end(estimator):
    layers = rb.AMBF.unrolled(2)
    hopeless = DataLoader(gaussian(4, antennas=1), batch_size=4)
    learner = ScheduleLearner(solver=layers, arguments={"target_sinr": 1e3}, estimator=estimator)
    with pytest.warns(UserWarning, match="solver.schedule.log_gain did not train") as caught:
        trainer().fit(learner, hopeless)
    assert [warning.filename for warning in caught if "did not train" in str(warning.message)] == [__file__]


def test_a_learner_predicts_and_draws_from_batches_of_plain_numbers(tmp_path):
    batches = DataLoader([Batch(gaussian(), 2.0, 5.0)], batch_size=None)
    rate = ScheduleLearner("rate", layers=2)
    (found,) = trainer().predict(rate, batches)
    torch.testing.assert_close(found.objective, rate.solver(gaussian(), 5.0, 2.0).objective)

    learner = ScheduleLearner(layers=2, arguments={"schedule": {"share_floor": 0.1}})
    trainer(logger=TensorBoardLogger(tmp_path, "", ""), callbacks=[LogPictures(2)]).fit(learner, batches, batches)
    paper = EventMultiplexer().AddRunsFromDirectory(str(tmp_path)).Reload().Scalars("paper", "convergence/best_db")
    right = rb.to_db(rb.APSA.paper()(gaussian()[:2], 5.0, 2.0).objective).mean()
    assert paper[-1].value == pytest.approx(right.item(), abs=1e-4)


def below_zero(sinr, power):
    return sinr.log().sum(-1) - 100


def test_mistakes_of_a_learner_are_named():
    mistakes = {
        "arguments: a loader of Channels needs": lambda: trainer().fit(ScheduleLearner(layers=2), loader()),
        "wrap the channels in a DataLoader": lambda: trainer().fit(ScheduleLearner(arguments=POWER), gaussian()),
        "loader of Channels or of training.Batch": lambda: trainer().fit(ScheduleLearner(), DataLoader(torch.ones(4))),
        r"loss: expected one for each instance, of shape \[16\]": lambda: trainer().fit(
            ScheduleLearner(layers=2, loss=lambda solution, _: solution.objective.mean(), arguments=POWER), loader()
        ),
        "each Batch already holds its power": lambda: trainer().fit(ScheduleLearner(arguments=POWER), Fresh()),
        "a negative utility has no value in dB": lambda: trainer().fit(
            ScheduleLearner(solver=Miscalibrated(rb.JointUtility(below_zero)), arguments=POWER, estimator="backprop"),
            loader(2),
        ),
        "takes the place of step, layers": lambda: ScheduleLearner(layers=3, solver=Miscalibrated()),
    }
    for message, mistake in mistakes.items():
        with pytest.raises((ValueError, TypeError), match=message):
            mistake()


class Watch(lightning.Callback):
    def __init__(self):
        self.rates, self.batches, self.gains = [], [], []

    def on_train_batch_start(self, trainer, module, batch, index):
        self.rates.append(trainer.optimizers[0].param_groups[0]["lr"])
        self.batches.append(complex(batch.channels.direct.sum()))

    def on_validation_end(self, trainer, module):
        self.gains.append(trainer.callback_metrics["val/gain_db"].item())


class Fresh:
    """A loader with no length, which never repeats a batch."""

    drawn = 0

    def __iter__(self):
        for _ in range(3):
            self.drawn += 1
            yield Batch(gaussian(4, seed=self.drawn), torch.ones(4, 3), torch.full((4,), 5.0))


def test_with_a_loader_of_no_length_the_rate_falls_by_epoch_and_no_learning_shows_no_gain():
    learner, watch = ScheduleLearner(layers=2, learning_rate=1e-12), Watch()
    trainer(max_epochs=3, callbacks=[watch]).fit(learner, Fresh(), Fresh())
    assert watch.rates == sorted(watch.rates, reverse=True)
    assert [watch.rates[0], watch.rates[-1]] == pytest.approx([1e-12, 0.25e-12], rel=1e-6, abs=0)
    assert watch.gains == pytest.approx([0] * 4, abs=1e-6)


def test_accumulated_batches_differ_and_the_last_schedule_is_kept_without_validation(tmp_path):
    data = ChannelData(source=gaussian(40), batch_size=4, batches_per_epoch=5)
    learner, callbacks = ScheduleLearner(layers=2), [watch := Watch(), KeepBest(tmp_path / "best.json")]
    trainer(max_epochs=2, accumulate_grad_batches=2, limit_val_batches=0, callbacks=callbacks).fit(learner, data)
    assert len(set(watch.batches)) == 10
    assert torch.equal(rb.APSA.pretrained(tmp_path / "best.json").schedule(), learner.solver.schedule())


def test_a_state_dict_loads_only_into_layers_whose_columns_mean_the_same():
    relative = rb.APSA.unrolled(4, "paper", relative=True, rho=0.3)
    for other in (rb.APSA.unrolled(4, "paper"), rb.AMBF.unrolled(4, "paper", relative=True)):
        before = other.schedule.columns()
        with pytest.raises(RuntimeError, match="it holds APSA's relative steps, and these layers take"):
            nn.Sequential(other).load_state_dict(nn.Sequential(relative).state_dict(), strict=False)
        assert other.schedule.columns() == before
    alike = rb.APSA.unrolled(4, "paper", relative=True)
    assert not any(alike.load_state_dict(relative.state_dict()))
    assert alike.schedule.columns() == relative.schedule.columns()

    as_in_earlier_releases = relative.schedule.state_dict(prefix="schedule.")
    assert not any(alike.load_state_dict(as_in_earlier_releases))
    with pytest.warns(UserWarning, match="does not say whether its steps are relative"):
        rb.APSA.unrolled(4, "paper").load_state_dict(as_in_earlier_releases)


@pytest.mark.parametrize(
    ("family", "value"), [(rb.APSA, torch.linspace(1, 9, 40)), (rb.AMBF, 2.0), (rb.RateLayers, 5.0)]
)
def test_tuning_gains_on_other_channels_quietly_and_leaves_all_else_alone(family, value, capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    layers = family.unrolled(3, phase_step=0.1).requires_grad_(False)
    before, random_state = copy.deepcopy(layers.state_dict()), torch.get_rng_state()
    layers(gaussian(), 2.0)
    capfd.readouterr()
    with torch.inference_mode():
        tuned = tune(layers, as_cascade(gaussian(40)) if is_qos(family) else gaussian(40), value, steps=25)
    assert capfd.readouterr() == ("", "")
    assert not list(tmp_path.iterdir())
    assert torch.equal(torch.get_rng_state(), random_state)
    torch.testing.assert_close(layers.state_dict(), before)
    others = gaussian(40, seed=1)
    gain = layers.objective.sign * rb.to_db(tuned(others, value).objective / layers(others, value).objective)
    assert gain.mean() > 0.05
    assert not gain.requires_grad


def test_tuning_that_loses_returns_the_schedule_as_it_was(monkeypatch):
    monkeypatch.setitem(rb.training.tuning.SETTINGS, "learning_rate", 5.0)
    layers = rb.APSA.pretrained(layers=12)
    tuned = tune(layers, gaussian(32, elements=30), power=5.0, steps=3)
    assert tuned is not layers
    assert tuned.schedule.columns() == layers.schedule.columns()
    with pytest.raises(ValueError, match="at least 8 instances"):
        tune(layers, gaussian(7), 5.0)
    with pytest.raises(TypeError, match="reflection: tune takes only"):
        tune(layers, gaussian(8), 5.0, reflection=torch.ones(6) + 0j)
    with pytest.raises(TypeError, match="start: tune takes only"):
        tune(rb.Tracker(layers), gaussian(8), 5.0, start=layers(gaussian(8), 5.0))
    with pytest.raises(TypeError, match="got paper mode"):
        tune(rb.APSA.paper(), gaussian(8), 5.0)


def test_the_command_tunes_first_and_saves_the_schedule_that_it_solved_with(tmp_path, capsys):
    io.save_channels(own := tmp_path / "own.npz", channels := gaussian(16))
    flags = f"--method unrolled --layers 2 --problem mmf --power 5 --output {tmp_path}/out.npz --tune {tmp_path}/a.json"
    assert main(["solve", str(own), *flags.split()]) == 0
    assert "on 4 held-out instances" in capsys.readouterr().out
    assert json.loads((tmp_path / "a.json").read_text())["config"]["tuned"]["gain_db"] > 0
    expected = rb.APSA.pretrained(tmp_path / "a.json")(channels, 5.0).objective
    torch.testing.assert_close(io.load_solution(tmp_path / "out.npz").objective, expected)
    for wrong, message in (("--method joint --tune", "--tune goes with"), (f"--tune {own}", "ends in .json")):
        assert main(["solve", *wrong.split()]) != 0
        assert message in capsys.readouterr().err


@pytest.mark.parametrize(("family", "in_db"), [(rb.AMBF, rb.to_dbm), (rb.APSA, rb.to_db), (rb.RateLayers, rb.to_db)])
def test_logged_curves_improve_and_end_at_their_answers(family, in_db, tmp_path):
    with torch.no_grad():
        found = {name: family.unrolled(depth)(gaussian(), 2.0, trace=True) for name, depth in (("a", 2), ("b $ ü", 6))}
    board.log_solutions(tmp_path, found)
    runs = EventMultiplexer().AddRunsFromDirectory(str(tmp_path)).Reload()
    for name, solution in found.items():
        curve = [event.value for event in runs.Scalars(name, "convergence/best_db")]
        assert (family.objective.sign * np.diff(curve) >= 0).all()
        assert curve[-1] == pytest.approx(in_db(solution.objective).mean().item(), abs=1e-4)
    with pytest.raises(ValueError, match="cannot be the name of a run"):
        board.log_solutions(tmp_path, {"../a": found["a"]})
    with pytest.raises(ValueError, match="'plain' has no curve"):
        board.log_solutions(tmp_path, {"plain": rb.JointMMF()(gaussian(), 2.0)})


def test_an_objective_with_no_value_in_db_is_logged_as_it_is(tmp_path):
    found = rb.JointUtility(below_zero)(gaussian(), 5.0, trace=True)
    board.log_solutions(tmp_path, {"own": found})
    curve = EventMultiplexer().AddRunsFromDirectory(str(tmp_path)).Reload().Scalars("own", "convergence/best")
    assert curve[-1].value == pytest.approx(found.objective.mean().item())
