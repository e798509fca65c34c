"""The CPU's kernels against the torch definition, step by step in double precision."""

import functools

import pytest
import torch
from support import SOLVERS, Operators, as_cascade, bands, gaussian, mimo, run_python, solve

import risbf_torch as rb
from risbf_torch.engine.kernels.targets import cpu

SHAPES = {
    "multicast": {"antennas": 7, "elements": 19, "groups": (1, 0, 2, 1, 0)},
    "wide": {"antennas": 9, "elements": 67, "groups": (1, 0, 2, 1, 0, 1, 2, 2, 0)},
    "crowd": {"antennas": 20, "elements": 37, "groups": (0, 1, 2) * 6},
    "unicast": {"antennas": 5, "elements": 33, "groups": (1, 2, 0)},
    "lean unicast": {"antennas": 9, "elements": 21, "groups": (3, 1, 0, 2, 5, 4, 6)},
    "lean multicast": {"antennas": 16, "elements": 35, "groups": (0, 1, 2, 3, 4, 5, 2, 2, 0, 5)},
    "overloaded": {"antennas": 3, "elements": 8, "groups": (0,) * 7, "direct": False},
}
VARIANTS = SOLVERS | {
    "joint-rate": lambda **k: rb.JointRate(openings=2, **k),
    "apsa-frozen": lambda **k: SOLVERS["apsa-paper"](refresh_basis=False, **k),
    "ambf-from-apsa": lambda **k: SOLVERS["ambf-paper"](apsa_steps=5, **k),
}


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
@pytest.mark.parametrize("name", VARIANTS)
@torch.no_grad()
def test_every_iterate_matches_torch(name, shape):
    found = []
    for backend in ("torch", "numba"):
        solver = VARIANTS[name](backend=backend)
        for gains in solver.parameters():
            gains.copy_(0.2 * torch.randn(gains.shape, generator=torch.Generator().manual_seed(0)))
        if name == "ambf-from-apsa":
            solver._plan = solver._plan._replace(opening=rb.APSA.paper(max_steps=5, weight_steps=5))
        found.append(solve(solver, gaussian(**shape), trace=True).tensors())
    # With more users than antennas the basis is rank-deficient, and its ridge amplifies rounding.
    tolerance = 1e-4 if len(shape["groups"]) > shape["antennas"] else 1e-7
    torch.testing.assert_close(*found, rtol=tolerance, atol=tolerance, equal_nan=True)


PRACTICAL = {"surface": rb.surfaces.Practical()}
SITES = rb.Limits(antenna=[0.4, 2, 0, 3, 1, 1, 1], site=[2.0, 1.0], sites=[0, 1, 0, 1, 0, 0, 1])
MODELS = {
    "sites": (lambda: gaussian(**SHAPES["multicast"]), {}, SITES),
    "curve": (lambda: as_cascade(gaussian(**SHAPES["multicast"])), PRACTICAL, None),
    "band": (lambda: bands(2, 2, **SHAPES["multicast"]), PRACTICAL | {"shared_surface": True}, SITES),
    "combiners": (lambda: mimo(groups=(0, 1, 0), user_antennas=3, antennas=7, elements=19), {}, None),
    "no surface": (lambda: mimo(groups=(0, 1), streams=2, antennas=7).replace(bs_ris=None, ris_user=None), {}, SITES),
    "lean": (lambda: mimo(groups=(0, 1, 2), user_antennas=3, streams=2, antennas=7, elements=21), PRACTICAL, SITES),
}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("solver", [rb.AMBF, rb.APSA, rb.RateLayers, rb.JointQoS, rb.JointMMF, rb.JointRate])
@torch.no_grad()
def test_every_iterate_matches_torch_under_a_model(solver, model):
    draw, options, limits = MODELS[model]
    make = getattr(solver, "unrolled", None)
    make = functools.partial(make, 5) if make else functools.partial(solver, openings=1, max_steps=5)
    found = (solve(make(backend=x, **options), draw(), 0.2, limits=limits, trace=True) for x in ("torch", "numba"))
    torch.testing.assert_close(*(x.tensors() for x in found), rtol=1e-6, atol=1e-6, equal_nan=True)


@pytest.mark.parametrize("name", ["ambf-paper", "apsa-paper", "apsa-layers"])
@torch.no_grad()
def test_threads_change_nothing(name):
    channels, solver = gaussian(37), SOLVERS[name]()
    alone = solve(solver, channels)
    torch.set_num_threads(3)
    try:
        torch.testing.assert_close(solve(solver, channels).tensors(), alone.tensors())
    finally:
        torch.set_num_threads(1)


def test_ten_thousand_elements():
    found = rb.AMBF.pretrained()(channels := rb.Scenario(ris=(100, 100)).sample(1), 10.0)
    assert found.feasible.all()
    assert found.power < rb.subproblems.qos_precoder(channels, torch.ones(10_000) + 0j, 10.0).power / 10


@pytest.mark.slow
def test_the_other_vector_width_matches_torch_too():
    chosen = [
        "-m",
        "pytest",
        "-q",
        __file__,
        "-k",
        "every_iterate and (ambf-layers or joint-rate) or single",
    ]
    assert " passed" in run_python(None, *chosen, RISBF_VECTOR_BITS=str(768 - cpu.MACHINE.bits)).stdout


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
@torch.no_grad()
def test_single_precision_follows_double(shape):
    single, double = (solve(rb.AMBF.unrolled(3), gaussian(**shape, dtype=x)) for x in (torch.cfloat, torch.cdouble))
    torch.testing.assert_close(single.objective.double(), double.objective, rtol=2e-3, atol=0)


def test_large_batched_solves_return_once_the_thread_count_is_set():
    program = """
import torch, risbf_torch as rb
from risbf_torch.engine.steps.algebra import solve
torch.set_num_threads(2)
rb.APSA.unrolled(2)(rb.Scenario(ris=(20, 20), group_sizes=(1,) * 10).sample(4), 0.1).objective.sum().backward()
matrix = torch.randn(4, 200, 200).double().requires_grad_()
found = solve(matrix, matrix[..., :1])
found.sum().backward()
assert torch.allclose(found[..., 0], torch.eye(200)[0].double(), atol=1e-8)
"""
    assert "MKL" not in run_python(program).stdout


@pytest.mark.parametrize("make", [rb.AMBF.pretrained, rb.APSA.pretrained])
def test_a_call_takes_few_operators(make):
    solver, channels = make(), gaussian(1)
    solve(solver, channels)
    with Operators() as seen:
        solve(solver, channels)
    assert seen.count <= 40


def test_a_back_end_that_cannot_serve_says_why():
    with pytest.raises(RuntimeError, match="gradients are needed"):
        rb.APSA.unrolled(backend="numba")(gaussian(), 1.0)
    with pytest.raises(RuntimeError, match="it runs on the CPU"):
        rb.APSA.pretrained(backend="numba")(gaussian().to("meta"), 1.0)
    with pytest.raises(RuntimeError, match="it runs on CUDA"):
        rb.APSA.pretrained(backend="cuda")(gaussian(), 1.0)
