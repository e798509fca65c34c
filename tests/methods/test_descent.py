"""The outer loop's L-BFGS, on functions of its own."""

import torch
from scipy.optimize import rosen, rosen_der

from risbf_torch.methods.outer.descent import Probe, descend


def rosenbrock(shift, parameters, _=None):
    points = (parameters - shift).numpy()
    return Probe(parameters, torch.tensor(rosen(points.T)), torch.tensor(rosen_der(points.T).T), None)


def run(shift):
    return descend(rosenbrock, shift, rosenbrock(shift, torch.zeros_like(shift)), 500, 1e-14)


def test_each_instance_finds_its_own_minimum_in_its_own_steps():
    shift = torch.tensor([[0.0] * 4, [-0.9] * 4, [0.5, 0.2, -0.3, 1.0]], dtype=torch.double)
    found = run(shift)
    assert found.done.all()
    torch.testing.assert_close(found.state.parameters, shift + 1, rtol=0, atol=1e-6)
    assert found.steps.max() < 100
    assert len(set(found.steps.tolist())) == 3
    assert run(shift[2:]).steps == found.steps[2]
