"""Sweeps over solvers of one's own, and over the depth."""

import pytest
import torch

import risbf_torch as rb
from risbf_torch import sweeps
from risbf_torch.cli import main

SCENARIO = rb.Scenario(antennas=4, ris=(3, 3))
SWEEP = {"problem": "mmf", "scenario": SCENARIO, "target_db": 0, "vary": "layers", "values": [2, 5]}


def mean_db(solver):
    channels = torch.utils.data.default_collate([SCENARIO.sample(1, index)[0] for index in range(4)])
    return pytest.approx(rb.to_db(solver(channels, 0.01).objective).mean().item(), abs=1e-4)


def test_a_sweep_takes_checkpoints_options_and_callables(tmp_path):
    def mine(channels, power, weights, layers):
        return rb.APSA.unrolled(layers, beam_step=0.1)(channels, power, weights)

    solvers = {
        "stored": {"checkpoint": str(tmp_path / "{layers}.json")},
        "short steps": {"method": "unrolled", "step": "paper", "phase_step": 0.1},
        "two starts": {"method": "joint", "starts": 2},
    }
    sweep = SWEEP | {"solvers": solvers, "methods": dict.fromkeys([*solvers, "=$mine^$"], 4)}
    for step in (0.2, 0.4):  # the second run must not reuse the first's points
        for depth in (2, 5):
            rb.APSA.unrolled(depth, phase_step=step).save(tmp_path / f"{depth}.json")
        rows = sweeps.run(sweep, tmp_path / "out/depth", solvers={"=$mine^$": mine})
        found = {(row["method"], row["layers"]): row["mean_db"] for row in rows}
        for depth in (2, 5):
            assert found["stored", depth] == mean_db(rb.APSA.unrolled(depth, phase_step=step))
            assert found["short steps", depth] == mean_db(rb.APSA.unrolled(depth, "paper", phase_step=0.1))
            assert found["two starts", depth] == mean_db(rb.JointMMF(2))
            assert found["=$mine^$", depth] == mean_db(rb.APSA.unrolled(depth, beam_step=0.1))
    assert "\n'=$mine^$," in (tmp_path / "out/depth.csv").read_text()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("methods: {joint: 2}", "vary: only the methods"),
        ("methods: {learned: 2}", "shipped with 12 and 24 layers, not 2"),
        ("methods: {a: 2}\nsolvers: {a: {method: unrolled, stpe: paper}}", "solvers: a: .*stpe"),
        ("methods: {a: 2}\nsolvers: {a: {starts: 2}}", "expected a `checkpoint`, or a `method`"),
        ("methods: {a: 2}\nsolvers: {a: {checkpoint: none.json}}", "none.json: no such file"),
        ("methods: {a: 2}\nsolvers: {a: {method: unrolled, layers: 3}}", "is set by the sweep's `vary`"),
        ("methods: {unrolled: 2}\nsolvers: {a: {method: joint}}", "not among the `methods`"),
        ("methods: {joint: 2}\nsolvers: {joint: {method: joint}}", "built-in method"),
    ],
)
def test_a_mistake_in_a_sweep_is_named_before_any_work(text, message, tmp_path, capsys):
    (tmp_path / "a.yaml").write_text(f"problem: mmf\nvary: layers\nvalues: [2]\n{text}")
    with pytest.raises((ValueError, rb.FileError), match=message):
        sweeps.run(tmp_path / "a.yaml", tmp_path / "a")
    assert main(["reproduce", str(tmp_path / "a.yaml"), "--output", str(tmp_path)]) != 0
    assert not list(tmp_path.rglob("*.json"))


def test_a_sweep_of_limits_sets_them_on_the_scenarios_sites_and_can_scale_into_them(tmp_path):
    scenario = {"antennas": 2, "ris": [3, 3], "bs_positions": [[0, 0, 20], [100, 0, 20]]}
    sweep = {"problem": "mmf", "scenario": scenario, "target_db": 0, "vary": "site_power", "values": [1e-3, 1.0]}
    rows = sweeps.run(sweep | {"methods": {"joint": 4, "scaled": 4, "no-ris": 4}}, tmp_path / "a")
    found = {(row["method"], row["site_power"]): row["mean_db"] for row in rows}
    channels = torch.utils.data.default_collate([rb.Scenario(**scenario).sample(1, index)[0] for index in range(4)])
    right = rb.JointMMF()(channels, 0.01, limits=rb.Limits(site=1e-3, sites=[0, 0, 1, 1])).objective
    assert found["joint", 1e-3] == pytest.approx(rb.to_db(right).mean().item(), abs=1e-4)
    assert found["joint", 1e-3] > max(found["scaled", 1e-3], found["no-ris", 1e-3])
    assert found["joint", 1.0] == pytest.approx(found["scaled", 1.0], abs=0.01)


def test_a_sweep_of_efficiency_falls_with_its_floor_and_follows_its_settings(tmp_path):
    sweep = {"problem": "efficiency", "scenario": SCENARIO, "power_dbm": 40, "methods": {"joint": 3}}
    sweep |= {"vary": "least_sinr_db", "values": [-20, 0]}
    means = [
        [row["mean_efficiency"] for row in sweeps.run(sweep | {"circuit_power": x}, tmp_path / "a")] for x in (0.1, 1)
    ]
    assert means[0][0] > means[0][1] > means[1][1]
    with pytest.raises(ValueError, match="alpha goes with problem fairness, not efficiency"):
        sweeps.run(sweep | {"alpha": 2}, tmp_path / "a")


def test_each_seed_has_draws_of_its_own_and_a_damaged_point_is_measured_again(tmp_path):
    def mean(seed):
        sweep = SWEEP | {"values": [2], "methods": {"unrolled": 4}, "seed": seed}
        return sweeps.run(sweep, tmp_path / "a")[0]["mean_db"]

    means = [mean(seed) for seed in (0, 1, 2, 2**40)]
    assert means[0] == mean_db(rb.APSA.unrolled(2))
    assert len(set(means)) == 4
    for path, text in zip((tmp_path / "points").iterdir(), ["", '{"scores": [1', "[]", "\0" * 9], strict=True):
        path.write_text(text)
    assert [mean(seed) for seed in (0, 1, 2, 2**40)] == means
