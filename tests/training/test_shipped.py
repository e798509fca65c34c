"""The shipped schedules: each comes from its config, and owes its values to training."""

import json
import runpy

import pytest
import torch
from support import ROOT, solve

import risbf_torch as rb
from risbf_torch.io.config import read_config
from risbf_torch.support.files import bundled
from risbf_torch.training import ScheduleLearner

SHIPPED = {path.stem: path for path in sorted(bundled("checkpoints").glob("*.json"))}
every_schedule = pytest.mark.parametrize("name", SHIPPED)


def config_of(name):
    return read_config(bundled("configs") / "train" / f"{name}.yaml")


def gain_db(solver, over, channels):
    ours, theirs = (solve(x, channels, 10.0, 0.01).objective for x in (solver, over))
    return rb.to_db(ours / theirs).mean() * solver.objective.sign


def holds(given, recorded):
    """Whether a record, which lists the defaults too, has every value that a config gives."""
    if isinstance(given, dict):
        return all(holds(value, recorded[key]) for key, value in given.items())
    if isinstance(given, list):
        return len(given) == len(recorded) and all(map(holds, given, recorded))
    return given == recorded or (given == float("inf") and recorded == "Infinity")


def test_the_script_makes_every_shipped_file():
    assert runpy.run_path(str(ROOT / "train" / "checkpoints.py"))["NAMES"] == sorted(SHIPPED)


@every_schedule
def test_a_schedule_was_trained_from_its_config(name):
    config, recorded = config_of(name), json.loads(SHIPPED[name].read_text())["config"]
    assert [part for part in ("seed_everything", "model", "data") if not holds(config[part], recorded[part])] == []
    assert config["trainer"]["max_epochs"] == recorded["trainer"]["max_epochs"]


@every_schedule
def test_a_config_sets_no_column_and_holds_none_to_its_start(name):
    model = config_of(name)["model"]
    columns = ScheduleLearner(**model).solver.schedule.names
    assert [column for column in columns if column in model.get("options", {})] == []
    assert "start_from" not in model
    assert not model.get("pull")


@every_schedule
@torch.no_grad()
def test_training_gains_on_its_own_start(name):
    start = ScheduleLearner(**config_of(name)["model"]).solver
    trained = type(start).pretrained(start.step, layers=len(start.schedule))
    assert trained.schedule.columns() == type(start).pretrained(SHIPPED[name]).schedule.columns()
    assert len(trained.schedule) == config_of(name)["model"]["layers"]
    least = -0.05 if name == "ambf-paper" else 0.01  # the manual says that this one only ties
    assert gain_db(trained, start, rb.Scenario().sample(192, seed=5)) > least


@pytest.mark.parametrize("family", [rb.AMBF, rb.APSA])
def test_the_learned_papers_step_beats_paper_mode_in_a_third_of_its_steps(family):
    channels = rb.Scenario().sample(48, seed=5)
    learned, paper = (solve(x, channels, 10.0, 0.01) for x in (family.pretrained("paper"), family.paper()))
    assert rb.to_db(learned.objective / paper.objective).mean() * family.objective.sign > 0
    assert 3 * learned.iterations.sum() < paper.iterations.sum()


@pytest.mark.parametrize(("family", "layers"), [(rb.AMBF, 512), (rb.APSA, 80)])
def test_the_short_schedules_are_level_with_paper_mode(family, layers):
    assert gain_db(family.pretrained("paper", layers=layers), family.paper(), rb.Scenario().sample(192, seed=5)) > -0.1


def test_a_schedule_for_another_problem_names_the_flag_to_give():
    with pytest.raises(rb.FileError, match=r"for APSA, not for AMBF.*--problem.*mmf for APSA"):
        rb.AMBF.pretrained(SHIPPED["apsa-accelerated"])
