"""Unrolled solvers as layers, and their files."""

import json
import zipfile
from pathlib import Path

import pytest
import torch
from support import LAYERS, SOLVERS, Hostile, gaussian, is_qos, phases, solve

import risbf_torch as rb
from risbf_torch.support.files import bundled

every_stack = pytest.mark.parametrize("make", [SOLVERS[name] for name in LAYERS], ids=LAYERS)


@pytest.mark.parametrize("backend", ["torch", "numba"])
@torch.no_grad()
def test_the_papers_step_unrolled_gives_paper_modes_iterates(backend):
    fixed = {"multiplier_steps": 8, "sca_steps": 6, "precoder_tolerance": 0, "round_tolerance": 0}
    pairs = [
        (
            rb.AMBF.unrolled(12, "paper", layers_per_round=4, backend=backend),
            rb.AMBF.paper(max_steps=4, max_rounds=3, **fixed, backend=backend),
        ),
        (rb.APSA.unrolled(12, "paper", backend=backend), rb.APSA.paper(max_steps=12, weight_steps=24, backend=backend)),
    ]
    for pair in pairs:
        torch.testing.assert_close(*(solve(x, gaussian(), trace=True).tensors() for x in pair), rtol=0, atol=0)


@pytest.mark.parametrize("step", ["accelerated", "paper"])
@pytest.mark.parametrize("family", [rb.AMBF, rb.APSA])
def test_gradcheck(family, step):
    channels, solver = gaussian(1, antennas=3, elements=3), family.unrolled(2, step, phase_step=0.4).double()

    def outputs(direct, bs_ris, ris_user, noise, target, power, reflection, precoder, gains):
        given = channels.replace(direct=direct, bs_ris=bs_ris, ris_user=ris_user, noise_power=noise)
        values = (given, target) if is_qos(solver) else (given, power, target)
        found = torch.func.functional_call(
            solver, {"schedule.log_gain": gains}, values, {"start": (reflection, precoder)}
        )
        return found.objective, found.precoder, found.reflection

    levels = [torch.tensor(x).double() for x in ([1.0, 0.5, 2.0], [1.0, 1.5, 0.7], 4.0)]
    inputs = [*channels.links.values(), *levels, phases(3), phases(3, 2, seed=2), solver.schedule.log_gain]
    inputs = [x.detach().clone().requires_grad_() for x in inputs]
    assert torch.autograd.gradcheck(outputs, inputs, fast_mode=True, atol=1e-5, rtol=1e-4)
    gradients = torch.autograd.grad(outputs(*inputs)[0], inputs, allow_unused=True)
    assert [index for index, x in enumerate(gradients) if x is None or not x.any()] == [5] * is_qos(solver)


def gradients(solver, channels):
    shared = channels.bs_ris[0].clone().requires_grad_()
    solve(solver, channels.replace(bs_ris=shared)).objective.log().sum().backward()
    return solver.schedule.log_gain.grad, shared.grad


@every_stack
def test_checkpointing_saves_memory_and_keeps_the_gradients(make):
    found, saved = [], []
    for checkpointing in (False, True):
        saved.append(sizes := [])
        with torch.autograd.graph.saved_tensors_hooks(lambda x, sizes=sizes: sizes.append(x.numel()) or x, lambda x: x):
            found.append(gradients(make(checkpointing=checkpointing), gaussian(elements=40)))
    torch.testing.assert_close(*found)
    assert sum(saved[1]) < 0.75 * sum(saved[0])


@every_stack
def test_bad_instances_leave_shared_gradients_alone(make):
    channels = gaussian(5)
    channels.direct[2, 0, 0], channels.direct[3], channels.ris_user[3] = torch.nan, 0, 0
    channels.direct[4], channels.ris_user[4] = channels.direct[4, 0].clone(), channels.ris_user[4, 0].clone()
    used = channels if is_qos(make()) else channels[:4]  # two groups on one channel are bad only for QoS
    torch.testing.assert_close(gradients(make(), used), gradients(make(), channels[:2]))


@every_stack
@torch.no_grad()
def test_a_saved_schedule_loads_as_it_was(make, tmp_path):
    solver = make()
    solver.schedule.log_gain.normal_(0, 0.2, generator=torch.Generator().manual_seed(0))
    solver.save(tmp_path / "a.json")
    loaded = type(solver).pretrained(tmp_path / "a.json")
    torch.testing.assert_close(solve(loaded, gaussian()).tensors(), solve(solver, gaussian()).tensors(), rtol=0, atol=0)
    assert not any(x.requires_grad for x in loaded.parameters())


@pytest.mark.parametrize("relative", [False, True])
@pytest.mark.parametrize("backend", ["torch", "numba"])
@torch.no_grad()
def test_separate_passes_start_as_the_shared_steps_and_then_move_alone(backend, relative):
    def objective(**options):
        layers = rb.APSA.unrolled(6, "paper", weight_steps=4, relative=relative, backend=backend, **options)
        return solve(layers, gaussian(8), trace=True)

    shared, separate = objective(), objective(separate_passes=True)
    torch.testing.assert_close(separate.tensors(), shared.tensors())
    first, last = (objective(separate_passes=True, **{name: 0.03}) for name in ("first_pass_step", "last_pass_step"))
    assert not torch.equal(first.trace["objective"][:, 0], shared.trace["objective"][:, 0])
    assert torch.equal(last.trace["objective"], shared.trace["objective"])
    assert not torch.equal(last.objective, shared.objective)


def test_depths(tmp_path):
    with pytest.raises(ValueError, match="shipped with 12 and 24 layers, not 16"):
        rb.APSA.pretrained(layers=16)
    rb.APSA.unrolled(3).save(tmp_path / "rows.json")
    with pytest.raises(ValueError, match="holds 3 layers, not 4"):
        rb.APSA.pretrained(tmp_path / "rows.json", layers=4)
    rb.APSA.unrolled(100, "paper", relative=True, knots=2, rho=0.1).save(tmp_path / "knots.json")
    assert rb.APSA.pretrained(tmp_path / "knots.json", layers=3).schedule.columns()["rho"] == pytest.approx(
        [0.1, 0.1**0.5, 1]
    )
    assert json.loads((tmp_path / "knots.json").read_text())["schedule"]["rho"] == pytest.approx([0.1, 1])


def edited(**changes):
    def write(path):
        record = json.loads((bundled("checkpoints") / "apsa-paper-24.json").read_text())
        path.write_text(json.dumps(record | changes))

    return write


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: None, "no such file, and no shipped schedule"),
        (Path.touch, "empty"),
        (lambda path: path.write_text('{"format": "risbf-sch'), "nor whole JSON"),
        (lambda path: path.write_bytes(b"PK\x03\x04 cut"), "truncated"),
        (lambda path: zipfile.ZipFile(path, "w").close(), "damaged"),
        (lambda path: torch.save({"weights": torch.ones(2)}, path), "not a schedule"),
        (lambda path: torch.save(Hostile(path.with_name("ran")), path), "more than tensors"),
        (edited(version=5), "format version 5"),
        (edited(solver="AMBF"), "for AMBF, not for APSA"),
        (edited(step="accelerated"), "is no schedule of APSA"),
        (edited(schedule={"rho": [float("nan")]}), "not a finite number"),
        (edited(schedule={"rho": [1.0], "phase_step": [1.0, 1.0]}), "differ in length"),
        (edited(options={"depth": 3}), "damaged options"),
    ],
)
def test_a_damaged_or_mismatched_file_is_explained(write, message, tmp_path):
    write(tmp_path / "file")
    with pytest.raises(rb.FileError, match=message):
        rb.APSA.pretrained(tmp_path / "file")
    assert not (tmp_path / "ran").exists()
