"""The joint solvers' gradients against central differences."""

import pytest
import torch
from support import as_cascade, gaussian, phases, solve

import risbf_torch as rb

every_joint = pytest.mark.parametrize("joint", [rb.JointQoS, rb.JointMMF, rb.JointRate])
GROUPS = (0, 0, 1, 1)

FORMS = {
    "links": (lambda x: x, {}),
    "cascade": (as_cascade, {}),
    "absent": (lambda x: as_cascade(x).replace(present=torch.tensor([[1, 0, 1, 1], [1, 1, 0, 0]]) > 0), {}),
    "blocked": (lambda x: x.replace(direct=None), {}),
    "shared": (lambda x: x, {"shared_surface": True}),
    "shared-blocked": (lambda x: x.replace(direct=None), {"shared_surface": True}),
}


def moved(channels, shift):
    """Every input of a call, each moved along a direction of its own."""
    links = {name: x * (1 + shift * phases(*x.shape, seed=len(name))) for name, x in channels.links.items()}
    slopes = phases(3, channels.users).real
    return channels.replace(**links, noise_power=1 + shift * slopes[0]), 2 + shift * slopes[1], 5 + shift * slopes[2, 0]


def outputs(solver, channels, shift, **named):
    """What does not depend on a beam's own phase, or on the common phase of a surface with no direct path."""
    given, target, power = moved(channels, shift)
    found = solve(solver, given, target[:2] if isinstance(solver, rb.JointRate) else target, power, **named)
    received = rb.sinr(
        gaussian(1, 5, 9, GROUPS, seed=3, direct=channels.direct is not None), found.precoder, found.reflection
    )
    return torch.cat([received, found.sinr, found.objective[:, None], found.power[:, None]], -1), found


def differences(solver, channels, start, **named):
    with torch.no_grad():
        up, down = (outputs(solver, channels, step, start=start, **named)[0] for step in (1e-3, -1e-3))
    return (up - down) / 2e-3


def derivatives(solver, channels, **named):
    shift = torch.zeros((), dtype=torch.double, requires_grad=True)
    values, found = outputs(solver, channels, shift, **named)
    slopes = [torch.autograd.grad(x, shift, retain_graph=True)[0] for x in values.flatten()]
    return torch.stack(slopes).reshape(values.shape), found.map(torch.Tensor.detach)


@every_joint
@pytest.mark.parametrize(("form", "options"), FORMS.values(), ids=FORMS)
def test_implicit_gradients(joint, form, options):
    channels, options = form(gaussian(2, 5, 9, GROUPS)), {"tolerance": 1e-10, "max_steps": 5000, **options}
    slopes, found = derivatives(joint(implicit_gradients=True, **options), channels)
    assert (found.status == rb.Status.CONVERGED).all()
    torch.testing.assert_close(
        slopes, differences(joint(**options | {"tolerance": 1e-13}), channels, found), rtol=0.01, atol=0.005
    )


@every_joint
def test_under_a_fixed_surface_and_on_a_grid(joint):
    channels, solver = gaussian(2, 5, 9, GROUPS), joint(tolerance=1e-11, implicit_gradients=True)
    slopes, found = derivatives(joint(tolerance=1e-11, implicit_gradients=True, phase_bits=2), channels)
    expected = differences(solver, channels, found, reflection=found.reflection)
    fixed, _ = derivatives(solver, channels, start=found, reflection=found.reflection)
    torch.testing.assert_close(fixed, expected, rtol=0.01, atol=0.005)
    torch.testing.assert_close(slopes[:, -2:], fixed[:, -2:], rtol=1e-3, atol=1e-4)  # the objective and the power


@every_joint
@pytest.mark.parametrize("shared", [False, True])
def test_envelope_gradients_of_what_the_surface_serves(joint, shared):
    channels, solver = gaussian(2, 5, 9, GROUPS), joint(tolerance=1e-12, shared_surface=shared)
    shift = torch.zeros((), dtype=torch.double, requires_grad=True)
    _, found = outputs(solver, channels, shift)
    weights = 1 / found.objective.detach() if joint is rb.JointMMF else 1
    (slope,) = torch.autograd.grad((found.objective * weights).sum(), shift)
    expected = differences(solver, channels, found.map(torch.Tensor.detach))
    torch.testing.assert_close(slope, (expected[:, -2] * weights).sum(), rtol=1e-3, atol=1e-5)


def test_a_group_that_is_switched_off_leaves_the_others_their_gradients():
    channels, options = gaussian(2, 5, 9, GROUPS), {"tolerance": 1e-10}
    faint = torch.tensor([[1], [1], [0.02], [0.02]])
    channels = channels.replace(direct=channels.direct * faint, ris_user=channels.ris_user * faint)
    slopes, found = derivatives(rb.JointRate(implicit_gradients=True, **options), channels)
    assert found.sinr[:, 2:].max() < 1e-6
    torch.testing.assert_close(
        slopes, differences(rb.JointRate(tolerance=1e-13), channels, found), rtol=0.01, atol=0.005
    )


@every_joint
def test_instances_that_are_bad_unconverged_or_degenerate_pass_back_nothing(joint):
    channels = gaussian(4, 5, 9, GROUPS)
    channels.direct[0, 0, 0] = torch.nan
    channels.direct[1], channels.ris_user[1] = channels.direct[1, [0, 0, 2, 2]], channels.ris_user[1, [0, 0, 2, 2]]

    def gradients(channels, **options):
        own, common = channels.ris_user.clone().requires_grad_(), channels.bs_ris[-1].clone().requires_grad_()
        found = solve(joint(implicit_gradients=True, **options), channels.replace(ris_user=own, bs_ris=common))
        return torch.autograd.grad(found.precoder.abs().sum() + found.sinr.sum() + found.objective.sum(), (own, common))

    own, common = gradients(channels)
    assert own.flatten(1).any(1).tolist() == [False, False, True, True]
    torch.testing.assert_close(common, gradients(channels[2:])[1])
    assert not any(x.any() for x in gradients(channels, max_steps=1, tolerance=1e-12))


def test_memory_is_linear_in_the_surface_and_free_of_the_steps():
    def saved(elements, tolerance):
        channels, sizes = gaussian(1, elements=elements), []
        channels.direct.requires_grad_()
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()) or x, lambda x: x):
            solve(rb.JointMMF(implicit_gradients=True, tolerance=tolerance), channels)
        return sum(sizes)

    assert saved(200, 1e-2) == saved(200, 1e-8) > saved(2000, 1e-2) / 10
