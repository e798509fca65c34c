"""The numba kernels against the torch definition, step by step in double precision."""

import numpy as np
import pytest
import torch
from support import SOLVERS, gaussian, solve

import risbf_torch as rb
from risbf_torch.engine.kernels.cpu import jit

SHAPES = {
    "multicast": {"antennas": 7, "elements": 19, "groups": (1, 0, 2, 1, 0)},
    "unicast": {"antennas": 5, "elements": 33, "groups": (1, 2, 0)},
    "overloaded": {"antennas": 3, "elements": 8, "groups": (0,) * 7, "direct": False},
}
VARIANTS = SOLVERS | {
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
            solver._apsa = rb.APSA.paper(max_steps=5, weight_steps=5)
        found.append(solve(solver, gaussian(**shape), trace=True).tensors())
    # With more users than antennas the basis is rank-deficient, and its ridge amplifies rounding.
    tolerance = 1e-4 if len(shape["groups"]) > shape["antennas"] else 1e-7
    torch.testing.assert_close(*found, rtol=tolerance, atol=tolerance, equal_nan=True)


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


def test_compiling_is_announced_once(caplog):
    @jit.numba.njit
    def doubled(inputs, outputs):
        for index in range(len(inputs[0])):
            outputs[0][index] = 2 * inputs[0][index]

    out = torch.zeros(3)
    for _ in range(2):
        jit.launch(doubled, (torch.ones(3),), (out,))
    np.testing.assert_array_equal(out, 2)
    assert caplog.text.count("Compiling the CPU kernel doubled") == 1


def test_a_back_end_that_cannot_serve_says_why():
    with pytest.raises(RuntimeError, match="gradients are needed"):
        rb.APSA.unrolled(backend="numba")(gaussian(), 1.0)
    with pytest.raises(RuntimeError, match="it runs on the CPU"):
        rb.APSA.pretrained(backend="numba")(gaussian().to("meta"), 1.0)
