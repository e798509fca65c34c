"""A solution owns its tensors: writing to them changes neither the caller's inputs nor a later call."""

import pytest
import torch
from support import SOLVERS, SURFACES, gaussian, phases, solve

import risbf_torch as rb

CASES = SOLVERS | {
    "random": rb.baselines.RandomRISQoS,
    "random-rate": rb.baselines.RandomRISRate,
    "random-practical": lambda **k: rb.baselines.RandomRISMMF(surface=SURFACES["practical"], **k),
    "bisection": lambda **k: rb.baselines.QoS2MMF(rb.AMBF.unrolled(2), steps=1, **k),
    "no-steps": lambda **k: rb.APSA.paper(max_steps=0, weight_steps=0, **k),
}


def overwrite(solution):
    for tensor in solution.tensors().values():
        tensor.zero_()


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("make", CASES.values(), ids=CASES)
@torch.no_grad()
def test_editing_a_result_leaves_the_next_call_as_it_was(make, backend):
    solver, channels = make(backend=backend), gaussian(1)
    first = solve(solver, channels)
    expected = first.map(torch.clone)
    overwrite(first)
    torch.testing.assert_close(solve(solver, channels).tensors(), expected.tensors(), rtol=0, atol=0)


@pytest.mark.parametrize("error", [None, 0.01])
@pytest.mark.parametrize("name", ["ambf-layers", "apsa-paper", "joint-qos", "bisection"])
@torch.no_grad()
def test_editing_a_result_leaves_a_fixed_reflection_as_it_was(name, error):
    reflection = phases(1, 6)
    found = solve(CASES[name](backend="torch"), gaussian(1).replace(error_variance=error), reflection=reflection)
    assert torch.equal(found.reflection, reflection)
    overwrite(found)
    assert torch.equal(reflection, phases(1, 6))
