"""An output either has its gradient or refuses one; and a grid passes back that of the phases that were rounded."""

import pytest
import torch
from support import gaussian, mimo, phases

import risbf_torch as rb

EFFICIENCY = rb.JointUtility(rb.utilities.energy_efficiency)
CALLS = {
    "joint": lambda channels: rb.JointMMF()(channels, 5.0, trace=True),
    "utility": lambda channels: EFFICIENCY(channels, 5.0),
    "limits": lambda channels: rb.JointMMF()(channels, 5.0, limits=rb.Limits(antenna=1.0)),
    "steps": lambda channels: rb.JointMMF(gradient_steps=2)(channels, 5.0),
    "layers": lambda channels: rb.APSA.unrolled(2)(channels, 5.0, trace=True),
}


def with_gain(channels, gain):
    return channels.replace(direct=gain * channels.direct)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        *(("joint", name) for name in ("sinr", "reflection", "multipliers", "residual", "trace_objective")),
        ("utility", "power"),
        ("limits", "power"),
        ("steps", "multipliers"),
        ("layers", "trace_objective"),
    ],
)
def test_an_output_with_no_gradient_never_counts_as_constant(call, name):
    gain = torch.ones((), dtype=torch.double, requires_grad=True)
    found = CALLS[call](with_gain(gaussian(), gain))
    output = found.tensors()[name].real.nansum()
    with pytest.raises(RuntimeError, match=f"{name} moves with the inputs"):
        torch.autograd.grad(found.objective.sum() + output, gain, retain_graph=True)
    assert torch.autograd.grad(found.objective.sum() + output.detach(), gain)[0] > 0


def test_nor_do_combiners_or_a_power_that_follows_a_utilitys_own_parameter():
    value = torch.ones((), dtype=torch.double, requires_grad=True)
    with pytest.raises(RuntimeError, match="combiners moves"):
        rb.JointMMF()(with_gain(mimo(), value), 5.0).combiners.abs().sum().backward()
    with pytest.raises(RuntimeError, match="power moves"):
        rb.JointUtility(lambda sinr, power: sinr.log1p().sum(-1) - value * power)(
            gaussian(), 5.0
        ).power.sum().backward()


def test_in_forward_mode_its_derivative_is_nan():
    def outputs(gain):
        found = EFFICIENCY(with_gain(gaussian(), gain), 5.0)
        return found.objective, found.power

    one = torch.ones((), dtype=torch.double)
    _, (of_objective, of_power) = torch.func.jvp(outputs, (one,), (one,))
    assert (of_objective > 0).all()
    assert of_power.isnan().all()


def test_a_fixed_reflection_and_a_spent_budget_pass_their_own_gradients():
    reflection, budget = phases(3, 6).requires_grad_(), torch.tensor(5.0, requires_grad=True)
    found = rb.JointMMF()(gaussian(), budget, reflection=reflection)
    (found.reflection.real.sum() + found.power.sum()).backward()
    assert torch.equal(reflection.grad, torch.ones_like(reflection))
    assert budget.grad == 3


@pytest.mark.parametrize(
    "solver",
    [
        rb.APSA.pretrained(gradient_steps=30, phase_bits=2),
        rb.APSA.unrolled(12, phase_bits=2),
        rb.JointMMF(gradient_steps=30, phase_bits=2),
        rb.JointMMF(implicit_gradients=True, phase_bits=2),
    ],
    ids=["layers with steps", "through layers", "joint with steps", "implicit"],
)
def test_rounded_phases_turn_against_a_link_that_turns(solver):
    """For one user and one antenna, free phases turn back by exactly the link's angle."""
    channels, angle = gaussian(8, antennas=1, groups=(0,)), torch.zeros(8, dtype=torch.double, requires_grad=True)
    found = solver(channels.replace(ris_user=channels.ris_user * (1j * angle).exp()[:, None, None]), 5.0)
    torch.testing.assert_close(found.reflection**4, torch.ones_like(found.reflection))
    turn = (found.reflection * found.reflection.detach().conj()).imag.mean(-1)
    assert torch.autograd.grad(turn.sum(), angle)[0].median() == pytest.approx(-1, abs=0.1)
