"""The Triton kernels: on a GPU where there is one, and otherwise in Triton's interpreter."""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch
from support import gaussian, phases, problem_of, solve

import risbf_torch as rb
from risbf_torch.engine import backends, loops
from risbf_torch.engine.problem import Problem
from risbf_torch.engine.steps.psa import surface_tile
from risbf_torch.engine.steps.structure import asymptotic_basis

pytest.importorskip("triton")
from risbf_torch.engine.kernels import cuda

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
SHORT = {
    "ambf": lambda **k: rb.AMBF.paper(max_steps=7, patience=2, tolerance=0.02, max_rounds=2, **k),
    "ambf-layers": lambda **k: rb.AMBF.unrolled(5, "paper", layers_per_round=3, **k),
    "apsa": lambda **k: rb.APSA.paper(max_steps=7, patience=2, tolerance=0.05, weight_steps=2, **k),
    "apsa-frozen-layers": lambda **k: rb.APSA.unrolled(3, "paper", weight_steps=1, refresh_basis=False, **k),
}


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.cdouble, 1e-9), (torch.cfloat, 2e-3)])
@pytest.mark.parametrize("make", SHORT.values(), ids=SHORT)
@torch.no_grad()
def test_every_iterate_matches_torch(make, dtype, tolerance):
    found = []
    for backend in ("torch", "triton"):
        solver = make(backend=backend)
        for gains in solver.parameters():
            gains.copy_(0.3 * torch.randn(gains.shape, generator=torch.Generator().manual_seed(0)))
        channels = gaussian(2, antennas=5, elements=6, groups=(1, 0, 2, 1, 0), dtype=dtype).to(DEVICE)
        found.append(solve(solver.to(DEVICE), channels, 1.0, trace=True).tensors())
    torch.testing.assert_close(*found, rtol=tolerance, atol=tolerance, equal_nan=True)


def test_opcheck():
    problem = type(host := problem_of(gaussian(2)))(*(x.to(DEVICE, copy=True) for x in host))
    reflection, precoder, weights = (phases(2, *shape).to(DEVICE) for shape in ((6,), (4, 2), (3,)))
    schedule, basis = problem.target[:, None], asymptotic_basis(problem.effective(reflection), problem.present)
    tiles = *surface_tile(problem, precoder), problem.target, problem.own
    for op, arguments in (
        (cuda.surface_op, (*tiles, reflection, schedule[..., :2], 1, 5, 0.0, True)),
        (cuda.apsa_op, (*problem[:-1], reflection, weights, basis, schedule, 1, 5, 0.0, False, True, True)),
    ):
        assert set(torch.library.opcheck(op, arguments).values()) == {"SUCCESS"}


def test_they_compile_for_real_gpus_with_no_spills_at_the_papers_size():
    script = Path(__file__).parents[1] / "benchmarks" / "triton_registers.py"
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    table = subprocess.run(
        [sys.executable, script], env=environment, stdout=subprocess.PIPE, text=True, check=True
    ).stdout
    print(table)
    assert [line.split("|")[-2].strip() for line in table.splitlines()[2:]] == ["0"] * 8


@pytest.fixture
def first_use(monkeypatch):
    monkeypatch.setattr(cuda, "_distrusted", set())
    cuda._fault.cache_clear()
    yield problem_of(gaussian().to(DEVICE))
    cuda._fault.cache_clear()


@pytest.mark.parametrize("loop", ["surface", "apsa"])
def test_a_sound_kernel_is_trusted(loop, first_use):
    assert cuda.trusted(loop, first_use)


@pytest.mark.parametrize("fault", ["does not match torch", "failed to compile"])
def test_a_faulty_kernel_warns_once(fault, first_use, monkeypatch):
    def broken(problem, precoder, reflection, schedule, *rest):
        if fault == "failed to compile":
            raise OSError("no ptxas")
        return loops.surface_loop(problem, precoder, reflection, schedule * 1.5, *rest)

    monkeypatch.setattr(cuda, "surface_loop", broken)
    with pytest.warns(RuntimeWarning, match=fault):
        assert not cuda.trusted("surface", first_use)
    with warnings.catch_warnings(action="error"):
        assert not cuda.trusted("surface", first_use)


@pytest.mark.parametrize(
    ("elements", "loop", "gradients", "sound", "expected"),
    [
        (100, "apsa", False, True, cuda),
        (100, "apsa", False, False, loops),
        (100, "apsa", True, True, loops),
        (100, "joint", False, True, loops),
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
    with pytest.raises(RuntimeError, match="only for the paper's step"):
        rb.JointMMF(backend="triton")(gaussian().to(DEVICE), 1.0)
    with pytest.raises(RuntimeError, match="do not fit in registers"):
        rb.APSA.paper(backend="triton")(gaussian(elements=5000).to(DEVICE), 1.0)
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(RuntimeError, match="it runs on CUDA"):
        rb.APSA.paper(backend="triton")(gaussian(), 1.0)
