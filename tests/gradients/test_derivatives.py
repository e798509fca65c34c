"""Every way of differentiating gives the right number, or says that it cannot."""

import pytest
import torch
from support import SOLVERS, gaussian, solve
from torch import func
from torch.autograd import forward_ad, functional

import risbf_torch as rb
from risbf_torch.engine.steps.structure import _cubic_root

LAYERS = {
    "qos": lambda: rb.AMBF.unrolled(1),
    "rate": lambda: rb.RateLayers.unrolled(1),
    "apsa-paper": lambda: rb.APSA.unrolled(1, "paper", weight_steps=1),
}
FIRST_ORDER = {
    "envelope": lambda: rb.JointQoS(tolerance=1e-11),
    "implicit": lambda: rb.JointMMF(tolerance=1e-11, implicit_gradients=True),
    "shared-rate": lambda: rb.JointRate(tolerance=1e-11, shared_surface=True, implicit_gradients=True),
    "closing": lambda: rb.JointMMF(tolerance=1e-11, gradient_steps=1),
}
ONE = torch.ones((), dtype=torch.double)


def function_of_gain(solver):
    channels, solver = gaussian(2), solver.requires_grad_(False)

    def value(gain):
        scaled = channels.replace(ris_user=gain * channels.ris_user, noise_power=gain.sqrt())
        return solve(solver, scaled, 1 + gain, 4 + gain).objective.log().sum()

    return value


def forward_mode(value):
    with torch.no_grad(), forward_ad.dual_level():
        return forward_ad.unpack_dual(value(forward_ad.make_dual(ONE, ONE))).tangent


FIRST = {
    "backward": lambda value: functional.jacobian(value, ONE),
    "grad": lambda value: func.grad(value)(ONE),
    "jacrev": lambda value: func.jacrev(value)(ONE),
    "forward": forward_mode,
    "jacfwd": lambda value: func.jacfwd(value)(ONE),
    "backward-twice-for-forward": lambda value: functional.jvp(value, ONE, ONE)[1],
    "grad-under-vmap": lambda value: func.vmap(func.grad(value))(torch.stack([2 * ONE, ONE]))[1],
    "backward-through-vmap": lambda value: functional.jacobian(lambda x: func.vmap(value)(x.expand(2))[0], ONE),
}
SECOND = {
    "backward-twice": lambda value: functional.hessian(value, ONE),
    "grad-of-grad": lambda value: func.grad(func.grad(value))(ONE),
    "forward-of-backward": lambda value: func.hessian(value)(ONE),
    "backward-of-forward": lambda value: func.jacrev(func.jacfwd(value))(ONE),
    "forward-twice": lambda value: func.jacfwd(func.jacfwd(value))(ONE),
}


def difference(value, step=1e-4):
    return (value(ONE + step) - value(ONE - step)) / (2 * step)


@pytest.mark.parametrize("name", LAYERS | FIRST_ORDER)
def test_first_derivatives_match_differences(name):
    value = function_of_gain((LAYERS | FIRST_ORDER)[name]())
    found = {way: take(value) for way, take in FIRST.items()}
    torch.testing.assert_close(found, dict.fromkeys(FIRST, difference(value)), rtol=2e-3, atol=1e-5)


@pytest.mark.parametrize("name", LAYERS)
def test_the_layers_second_derivatives_match_differences(name):
    value = function_of_gain(LAYERS[name]())
    expected = difference(lambda gain: functional.jacobian(value, gain))
    found = {way: take(value) for way, take in SECOND.items()}
    torch.testing.assert_close(found, dict.fromkeys(SECOND, expected), rtol=2e-3, atol=1e-5)


def test_the_root_in_ambfs_precoder_has_its_first_and_second_derivatives():
    given = torch.tensor([[1.5, -2.0, 0.7], [0.3, 9.0, 4.0]], dtype=torch.double, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: _cubic_root(*x), given, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(lambda x: _cubic_root(*x), given)


@pytest.mark.parametrize(("name", "way"), [*(("envelope", way) for way in SECOND), ("closing", "backward-twice")])
def test_the_others_refuse_second_derivatives(name, way):
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        SECOND[way](function_of_gain(FIRST_ORDER[name]()))


@pytest.mark.parametrize("name", ["apsa-layers", "ambf-paper", "apsa-paper", "joint-qos"])
@torch.no_grad()
def test_vmap_equals_a_batch_and_runs_in_the_kernels(name):
    channels, solver = gaussian(4), SOLVERS[name](backend="numba")
    found = func.vmap(lambda direct: solve(solver, channels[0].replace(direct=direct)).sinr)(channels.direct)
    torch.testing.assert_close(found, solve(solver, channels[0].replace(direct=channels.direct)).sinr)


def test_a_model_that_holds_a_solver_works_under_functional_call():
    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.gain, self.solver = torch.nn.Parameter(ONE.clone()), rb.APSA.pretrained(gradient_steps=2)

        def forward(self, channels):
            return self.solver(channels.replace(direct=self.gain * channels.direct), 5.0).objective.sum()

    model, channels = Model(), gaussian()
    found = func.grad(lambda state: func.functional_call(model, state, (channels,)))(dict(model.named_parameters()))
    torch.testing.assert_close(found["gain"], torch.autograd.grad(model(channels), model.gain)[0])
    assert not found["solver.schedule.log_gain"].any()


def test_forward_mode_reaches_a_frozen_schedule():
    solver, channels = rb.APSA.unrolled(2).requires_grad_(False), gaussian()

    def value(gain):
        state = {"schedule.log_gain": (gain - 1).expand_as(solver.schedule.log_gain)}
        return func.functional_call(solver, state, (channels, 5.0)).objective.sum()

    torch.testing.assert_close(forward_mode(value), difference(value), rtol=1e-4, atol=0)


def test_a_mistake_inside_a_transform_still_names_its_argument():
    with pytest.raises(ValueError, match="power: expected positive"):
        func.grad(lambda power: rb.JointMMF()(gaussian(), power).objective.sum())(-ONE)


def test_what_is_first_made_inside_a_transform_still_serves_after_it():
    channels = gaussian(1, elements=23, groups=(0, 1, 0, 1, 1))  # sizes that no other test has cached

    def value(power):
        return rb.APSA.pretrained(layers=12, gradient_steps=1)(channels, power).objective.sum()

    with pytest.raises(NotImplementedError, match="first derivatives only"):
        func.grad(func.grad(value))(ONE)
    torch.testing.assert_close(func.grad(value)(ONE), functional.jacobian(value, ONE))
