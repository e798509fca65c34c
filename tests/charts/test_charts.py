"""Every convergence curve is drawn against the steps that were taken."""

import csv
import dataclasses

import pytest
import torch
from support import gaussian, solve
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import risbf_torch as rb
from risbf_torch import sweeps
from risbf_torch.charts import plots
from risbf_torch.charts.curves import mean_curve


def logged(folder):
    return EventAccumulator(str(folder), {"scalars": 0}).Reload().Scalars("convergence/best_db")


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_a_round_of_ambf_counts_as_its_steps(backend):
    layers = rb.AMBF.unrolled(10, "paper", layers_per_round=4, backend=backend).requires_grad_(False)
    assert layers(gaussian(), 1.0, trace=True).trace["steps"].tolist() == [[0, 4, 8, 10]] * 3
    paper = [
        solve(rb.AMBF.paper(max_steps=30, patience=5, max_rounds=n, backend=backend), gaussian(), trace=True)
        for n in (1, 3)
    ]
    assert paper[1].trace["steps"][:, 1].tolist() == paper[0].iterations.tolist()


@pytest.mark.parametrize(
    ("solver", "error", "named"),
    [
        (rb.JointQoS(), None, {}),
        (rb.JointMMF(starts=3), None, {}),
        (rb.JointRate(outage=0.05), 0.1, {}),
        (rb.JointQoS(outage=0.05), 0.1, {}),
        (rb.JointMMF(starts=2), None, {"limits": rb.Limits(antenna=1.0)}),
        (rb.JointMMF(surface=rb.surfaces.Practical()), None, {}),
        (rb.AMBF.pretrained(), 0.01, {}),
        (rb.RateLayers.pretrained(), None, {}),
    ],
)
def test_the_steps_rise_from_the_openings_to_no_more_than_the_iterations(solver, error, named):
    found = solve(solver, gaussian(6).replace(error_variance=error), trace=True, **named)
    steps = found.trace["steps"]
    assert torch.equal(steps.isnan(), found.trace["objective"].isnan())
    assert not (steps.diff() < 0).any()
    assert (steps[:, 0] > 0).all()
    assert (steps.nan_to_num(0).amax(-1) <= found.iterations).all()
    curve = mean_curve(found, solver.objective)
    assert curve.steps[-1] == found.iterations[found.solved].max()
    assert curve.values[-1] == pytest.approx(solver.objective.shown(found.objective[found.solved]).mean().item())


def test_the_mean_by_hand():
    trace = {
        "objective": torch.tensor([[1.0, 3, 5], [2, 4, torch.nan]]),
        "steps": torch.tensor([[0, 4, 8], [2, 3, torch.nan]]),
    }
    found = rb.JointRate()(gaussian(2), 1.0)
    found = dataclasses.replace(found, objective=torch.tensor([5.0, 4]), iterations=torch.tensor([8, 10]), trace=trace)
    steps, values = mean_curve(found, rb.JointRate.objective)
    assert (steps.tolist(), values.tolist()) == ([2, 3, 4, 8, 10], [1.5, 2.5, 3.5, 4.5, 4.5])


def test_a_name_that_is_logged_again_has_one_curve(tmp_path):
    first, second = (solve(solver, gaussian(), trace=True) for solver in (rb.AMBF.pretrained(), rb.JointQoS()))
    for found in (first, second):
        rb.board.log_solutions(tmp_path, {"mine": found})
    steps = list(range(36, second.iterations.max() + 1))
    assert [event.step for event in logged(tmp_path / "mine")] == steps
    assert plots.convergence({"mine": second}, rb.JointQoS.objective).axes[0].lines[0].get_xdata().tolist() == steps


def test_a_sweeps_curves_count_steps_and_keep_any_name(tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(plots, "save_figure", lambda figure, path: figures.append(figure))
    solvers = dict.fromkeys(["_x", "\t=1"], rb.AMBF.unrolled(8, "paper", layers_per_round=4))
    sweep = {"problem": "qos", "curve": "objective", "scenario": {"ris": [2, 2]}, "methods": dict.fromkeys(solvers, 1)}
    rows = sweeps.run(sweep, tmp_path / "a", solvers=solvers)
    assert [row["iteration"] for row in rows] == [0, 4, 8] * 2
    assert [text.get_text() for text in figures[0].axes[0].get_legend().get_texts()] == list(solvers)
    assert {row["method"] for row in csv.DictReader((tmp_path / "a.csv").read_text().splitlines())} == {"_x", "'\t=1"}
