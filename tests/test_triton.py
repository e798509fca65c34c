"""The Triton kernels: on a GPU where there is one, and otherwise in Triton's interpreter."""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch
from support import Operators, as_cascade, gaussian, phases, problem_of, solve

import risbf_torch as rb
from risbf_torch.engine import backends, loops
from risbf_torch.engine.problem import Problem
from risbf_torch.engine.steps.psa import surface_tile
from risbf_torch.engine.steps.structure import asymptotic_basis

pytest.importorskip("triton", minversion="3.7")
from risbf_torch.engine.kernels import cuda
from risbf_torch.engine.kernels.cuda import trust

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
SHORT = {
    "ambf": lambda **k: rb.AMBF.paper(max_steps=7, patience=2, tolerance=0.02, max_rounds=2, **k),
    "ambf-layers": lambda **k: rb.AMBF.unrolled(5, "paper", layers_per_round=3, **k),
    "apsa": lambda **k: rb.APSA.paper(max_steps=7, patience=2, tolerance=0.05, weight_steps=2, **k),
    "ambf-relative": lambda **k: rb.AMBF.unrolled(4, "paper", layers_per_round=2, relative=True, **k),
    "apsa-relative": lambda **k: rb.APSA.unrolled(2, "paper", weight_steps=1, relative=True, **k),
    "ambf-accelerated": lambda **k: rb.AMBF.unrolled(2, **k),
    "apsa-accelerated": lambda **k: rb.APSA.unrolled(2, **k),
    "apsa-frozen-layers": lambda **k: rb.APSA.unrolled(3, "paper", weight_steps=1, refresh_basis=False, **k),
}


def both(make, channels, **named):
    found = []
    for backend in ("torch", "triton"):
        solver = make(backend=backend).requires_grad_(False)
        for gains in solver.parameters():
            gains.copy_(0.3 * torch.randn(gains.shape, generator=torch.Generator().manual_seed(0)))
        found.append(solve(solver.to(DEVICE), channels.to(DEVICE), 1.0, trace=True, **named).tensors())
    return found


@pytest.mark.parametrize("make", SHORT.values(), ids=SHORT)
def test_every_iterate_matches_torch_on_cascades_with_absent_users(make):
    present = torch.tensor([[1, 1, 1, 1], [0, 1, 0, 1]]) > 0
    channels = as_cascade(gaussian(2, antennas=5, elements=6, groups=(1, 0, 2, 1))).replace(present=present)
    torch.testing.assert_close(*both(make, channels), rtol=1e-9, atol=1e-9, equal_nan=True)


@pytest.mark.parametrize("name", ["ambf", "apsa", "ambf-accelerated"])
def test_single_precision_and_a_surface_of_several_blocks(name):
    channels = gaussian(1, antennas=5, elements=37, groups=(0, 1) * 4, dtype=torch.cfloat)
    torch.testing.assert_close(*both(SHORT[name], channels), rtol=2e-3, atol=2e-3, equal_nan=True)


@pytest.mark.parametrize("joint", [rb.JointQoS, rb.JointMMF])
def test_the_joint_loop_rejects_steps_and_stops_each_instance_as_torch_does(joint):
    channels = gaussian(2, antennas=3, elements=5, groups=(0, 1))
    start = solve(joint(tolerance=1e-2, backend="torch"), channels, 1.0)
    start.reflection[1] *= phases(5)
    found = both(lambda **k: joint(tolerance=1e-4, max_steps=7, **k), channels, start=start)
    torch.testing.assert_close(*found, rtol=1e-8, atol=1e-8, equal_nan=True)
    assert found[1]["iterations"][0] < found[1]["iterations"][1]


@pytest.mark.parametrize(
    ("make", "most"), [(rb.AMBF.pretrained, 400), (rb.APSA.pretrained, 400), (rb.JointQoS, 1200), (rb.JointMMF, 1200)]
)
def test_a_call_takes_few_launches(make, most, monkeypatch):
    """On meta tensors, which take the path of a GPU."""
    monkeypatch.setattr("risbf_torch.call.solver._warn_of_faults", lambda status: None)
    solver, channels = make(backend="triton").to("meta"), rb.Scenario().sample(64).to("meta")
    with Operators() as seen:
        solve(solver, channels)
    assert seen.count <= most


def test_opcheck():
    problem = Problem(*(x.to(DEVICE, copy=True) for x in problem_of(gaussian(2))[:6]))
    reflection, precoder, weights = (phases(2, *shape).to(DEVICE) for shape in ((6,), (4, 2), (3,)))
    schedule, basis = problem.target[:, None], asymptotic_basis(problem.effective(reflection), problem.present)
    point = reflection, precoder, problem.target, weights
    tiles = *surface_tile(problem, precoder), problem.target, problem.own
    for op, arguments in (
        (cuda.surface_op, (*tiles, reflection, schedule[..., :2], 1, 5, 0.0, False, True)),
        (cuda.apsa_op, (*problem[:5], reflection, weights, basis, schedule, 1, 5, 0.0, True, False, True, True)),
        (cuda.accelerated_op, (*problem[:5], *point, reflection.abs(), schedule.repeat(1, 1, 3), True, 0, 0.0, False)),
    ):
        assert set(torch.library.opcheck(op, arguments).values()) == {"SUCCESS"}


@pytest.mark.parametrize("target", ["80", "90"])
def test_they_compile_for_real_gpus_with_few_spills_at_the_papers_size(target):
    command = [
        sys.executable,
        Path(__file__).parents[1] / "benchmarks/triton_registers.py",
        "--precisions=fp32",
        "--targets",
        target,
    ]
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    table = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True).stdout
    print(table)
    accelerated, *others = (int(line.split("|")[-3]) for line in table.splitlines()[2:])
    assert accelerated < 3072  # it depends on the Triton: about 2 kB with 3.7, and 1 kB with 3.9
    assert others == [0, 0]


@pytest.fixture
def first_use(monkeypatch):
    monkeypatch.setattr(trust, "_distrusted", set())
    trust._fault.cache_clear()
    yield problem_of(gaussian(groups=(0, 1)).to(DEVICE))
    trust._fault.cache_clear()


@pytest.mark.parametrize("loop", ["surface", "apsa", "layers", "joint"])
def test_a_sound_kernel_is_trusted(loop, first_use):
    assert cuda.trusted(cuda, loop, first_use)


@pytest.mark.parametrize("fault", ["does not match torch", "failed to compile"])
def test_a_faulty_kernel_warns_once(fault, first_use, monkeypatch):
    def broken(problem, precoder, reflection, schedule, *rest):
        if fault == "failed to compile":
            raise OSError("no ptxas")
        return loops.surface_loop(problem, precoder, reflection, schedule * 1.5, *rest)

    monkeypatch.setattr(cuda, "surface_loop", broken)
    with pytest.warns(RuntimeWarning, match=fault):
        assert not cuda.trusted(cuda, "surface", first_use)
    with warnings.catch_warnings(action="error"):
        assert not cuda.trusted(cuda, "surface", first_use)


@pytest.mark.parametrize(
    ("elements", "loop", "gradients", "sound", "expected"),
    [
        (100, "apsa", False, True, cuda),
        (100, "apsa", False, False, loops),
        (100, "apsa", True, True, loops),
        (5000, "joint", False, True, cuda),
        (100, "rate", False, True, loops),
        (5000, "surface", False, True, loops),
    ],
)
def test_what_auto_takes_on_cuda(elements, loop, gradients, sound, expected, monkeypatch):
    monkeypatch.setattr(cuda, "trusted", lambda *_: sound)
    with torch._subclasses.FakeTensorMode():
        shapes = (6, 32), (1, elements, 32), (6, elements), (6,), (6, 2), (6,)
        problem = Problem(*(torch.empty(1, *shape, dtype=torch.cfloat, device="cuda") for shape in shapes))
    assert backends.select("auto", problem, gradients, [loop]) is expected


def test_asking_for_triton_where_it_cannot_serve_says_why(monkeypatch):
    with pytest.raises(RuntimeError, match="no Triton kernel for the sum rate"):
        rb.JointRate(backend="triton")(gaussian().to(DEVICE), 1.0)
    with pytest.raises(RuntimeError, match="do not fit in registers"):
        rb.APSA.paper(backend="triton")(gaussian(elements=5000).to(DEVICE), 1.0)
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(RuntimeError, match="it runs on CUDA"):
        rb.APSA.paper(backend="triton")(gaussian(), 1.0)
