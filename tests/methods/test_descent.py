"""The outer loop's L-BFGS, on functions of its own; and the slopes that it descends on."""

import pytest
import torch
from scipy.optimize import rosen, rosen_der
from support import gaussian, phases, problem_of

from risbf_torch.engine import loops
from risbf_torch.engine.kernels.backend import Kernels
from risbf_torch.engine.kernels.targets import cpu
from risbf_torch.engine.problem import Aim, Goal, Mode, Point
from risbf_torch.methods.outer.descent import Evaluation, descend


def rosenbrock(shift, parameters, _=None):
    points = (parameters - shift).numpy()
    return Evaluation(parameters, torch.tensor(rosen(points.T)), torch.tensor(rosen_der(points.T).T), None)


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


@pytest.mark.parametrize("goal", Goal)
@pytest.mark.parametrize("backend", [loops, Kernels(cpu)], ids=["torch", "kernels"])
def test_the_engines_slopes_are_those_of_its_best_score(backend, goal):
    problem = problem_of(gaussian(2), target=1.0).under(phases(6).expand(2, -1))
    still, shift = torch.ones(2, 1, dtype=torch.cdouble), phases(2, 3, 4)

    def best(direct):
        given = problem._replace(direct=direct), Point(still), still.real, Aim(goal)
        return backend.joint_loop(*given, 500, 1e-12, Mode(slopes=True))

    run = best(problem.direct)
    received, by_received, by_power = run.memory
    torch.testing.assert_close(received, problem.direct @ run.state.precoder)
    for move, expected in (
        (shift, 2 * (by_received.conj() * (shift @ run.state.precoder)).real.sum((1, 2))),
        (problem.direct / 2, by_power),
    ):
        found = (best(problem.direct + 1e-5 * move).score - best(problem.direct - 1e-5 * move).score) / 2e-5
        torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-5)
