"""A mistake in a config is told in the config's own words, and not in the parser's."""

import pytest

import risbf_torch as rb
from risbf_torch.cli import main

SWEEP = {"problem": "mmf", "vary": "elements", "values": "[16]", "methods": "{joint: 2}"}


def refusal(command, settings, tmp_path, capsys):
    path = tmp_path / "config.yaml"
    path.write_text("".join(f"{key}: {value}\n" for key, value in settings.items() if value))
    assert main([command, str(path), "--output", str(tmp_path / "output")]) == 1
    return capsys.readouterr().err.strip()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (
            {"problem": "max-min"},
            "problem: expected one of 'qos', 'mmf', 'rate', 'efficiency', 'fairness', 'custom', got max-min",
        ),
        ({"problem": None}, "problem: required, but not given"),
        ({"curve": "x"}, "curve: expected one of 'objective', 'psa_objective', got x"),
        ({"powr_dbm": 3}, "powr_dbm: there is no such key"),
        ({"power_dbm": "20 dBm"}, "power_dbm: expected a number, got 20 dBm"),
        ({"values": 16}, "values: expected a list in [brackets], got 16"),
        ({"methods": "[joint]"}, "methods: expected `key: value` pairs, got ['joint']"),
        ({"antenna_power": "x"}, "antenna_power: expected a number or a list in [brackets], got x"),
        ({"scenario": "{antenas: 3}"}, "scenario.antenas: there is no such key"),
        ({"scenario": "{antennas: 2.5}"}, "scenario.antennas: expected a whole number, got 2.5"),
        ({"scenario": "{ris: [1, 2, 3]}"}, "scenario.ris: expected a list of 2 values, got [1, 2, 3]"),
        ({"scenario": "{antennas: 0}"}, "antennas: expected an integer of at least 1, got 0"),
    ],
)
def test_in_a_sweep(change, cause, tmp_path, capsys):
    assert refusal("reproduce", SWEEP | change, tmp_path, capsys).endswith(f"config.yaml: {cause}")


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"model": 3}, "model: expected `key: value` pairs, got 3"),
        ({"trainer": "[1]"}, "trainer: expected `key: value` pairs, got [1]"),
        ({"data": "{mixture: [{weight: -1}]}"}, "weight: expected a finite number above 0, got -1.0"),
        ({"model": "{layrs: 3}"}, "model.layrs: there is no such key"),
        ({"trainer": "{max_epochs: x}"}, "trainer.max_epochs: expected a whole number, got x"),
        ({"data": "{mixture: [{elements: 64}]}"}, "data.mixture.elements: expected a list in [brackets], got 64"),
        ({"data": "{mixture: [{elemnts: [64]}]}"}, "data.mixture.elemnts: there is no such key"),
    ],
)
def test_in_a_training_run(settings, cause, tmp_path, capsys):
    assert refusal("train", settings, tmp_path, capsys).endswith(f": {cause}")


def test_an_empty_section_of_a_training_config_takes_its_defaults(tmp_path):
    path = tmp_path / "config.yaml"
    path.write_text("model:\ntrainer: {max_epochs: 1}\ndata: {batches_per_epoch: 1, validation_batches: 1}\n")
    assert main(["train", str(path), "--output", str(tmp_path / "run")]) == 0
    assert len(rb.APSA.pretrained(tmp_path / "run/best.json").schedule) == 24
