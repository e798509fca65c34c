"""Gradients from a few closing steps, against central differences and implicit gradients."""

import functools
import logging

import pytest
import torch
from support import SOLVERS, Operators, as_cascade, gaussian, phases, solve

import risbf_torch as rb
from risbf_torch import baselines
from risbf_torch.solvers import scheduled

JOINT = [rb.JointQoS, rb.JointMMF, rb.JointRate]
OUTPUTS = "precoder", "reflection", "sinr", "power", "objective"


def leaves(channels):
    return channels.replace(**{name: link.clone().requires_grad_() for name, link in channels.links.items()})


def on_truth(truth, found):
    return rb.sinr(truth, found.precoder, found.reflection).log1p().sum()


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("bits", [None, 2])
def test_the_answer_is_the_one_without_gradients_and_every_output_has_one(name, bits):
    channels, solver = leaves(gaussian(dtype=torch.cfloat)), SOLVERS[name](gradient_steps=2, phase_bits=bits)
    found = solve(solver, channels, trace=True)
    with torch.no_grad():
        plain = solve(SOLVERS[name](phase_bits=bits), channels, trace=True)
    torch.testing.assert_close(found.tensors(), plain.tensors(), rtol=0, atol=0, equal_nan=True)
    assert all(getattr(found, x).requires_grad for x in ("precoder", "reflection", "sinr", "objective"))
    on_truth(gaussian(seed=1, dtype=torch.cfloat), found).backward()
    assert all(link.grad.isfinite().all() and link.grad.any() for link in channels.links.values())
    assert all(parameter.grad is None for parameter in solver.parameters())


VARIANTS = {
    "links": lambda channels: (channels, {}, {}),
    "cascade": lambda channels: (as_cascade(channels), {}, {}),
    "absent": lambda channels: (channels.replace(present=torch.tensor([[1, 1, 1], [0, 1, 1]]) > 0), {}, {}),
    "fixed": lambda channels: (channels, {}, {"reflection": 0.8 * phases(6)}),
    "shared": lambda channels: (channels, {"shared_surface": True}, {}),
}


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("joint", JOINT)
def test_many_steps_give_the_derivative_of_a_converged_answer_in_every_input(joint, variant):
    channels, options, named = VARIANTS[variant](gaussian(2))
    options["tolerance"] = 1e-12
    levels = torch.tensor([1.0, 1.3, 0.8][: 2 if joint is rb.JointRate else 3]).double()
    start = solve(joint(**options), channels, levels, **named)

    def outputs(shift, solver):
        links = {name: x + gain * x.roll(1, -1) for (name, x), gain in zip(channels.links.items(), shift, strict=False)}
        moved = channels.replace(**links, noise_power=1 + shift[3] * torch.arange(3))
        fixed = {name: x + shift[6] * x.roll(1) for name, x in named.items()}
        found = solve(solver, moved, levels ** (1 + shift[4]), 5 + shift[5], start=start, **fixed)
        return torch.stack([on_truth(channels, found), found.objective[0], found.power[0], found.sinr[0, 1]])

    zero = torch.zeros(7, dtype=torch.double)
    found = torch.autograd.functional.jacobian(lambda x: outputs(x, joint(gradient_steps=16, **options)), zero)
    exact = functools.partial(outputs, solver=joint(**options))
    differences = torch.stack([(exact(step) - exact(-step)) / 2e-3 for step in 1e-3 * torch.eye(7).double()], 1)
    torch.testing.assert_close(found, differences, rtol=0.05, atol=0.02)


@pytest.mark.parametrize(
    ("layers", "joint"), [(rb.AMBF, rb.JointQoS), (rb.APSA, rb.JointMMF), (rb.RateLayers, rb.JointRate)]
)
def test_two_steps_after_the_layers_point_where_the_implicit_gradient_does(layers, joint):
    truth, error = (rb.Scenario(antennas=8, ris=(6, 6), group_sizes=(2, 2)).sample(24, seed) for seed in (5, 6))
    slopes = []
    for solver in (layers.pretrained(gradient_steps=2), joint(implicit_gradients=True)):
        direct = (truth.direct + 0.2 * error.direct).requires_grad_()
        on_truth(truth, solve(solver, truth.replace(direct=direct), 3.0, 0.1)).backward()
        slopes.append(torch.view_as_real(direct.grad).flatten(1))
    assert torch.cosine_similarity(*slopes).median() > 0.8


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("fault", ["nan", "no-path", "infeasible"])
def test_a_flagged_instance_passes_back_nothing_and_harms_no_other(fault, shared):
    channels = gaussian()
    for link in (channels.direct, channels.ris_user):
        link[1] = {"nan": torch.nan, "no-path": 0, "infeasible": link[1, :1].clone()}[fault]
    channels, target = leaves(channels), torch.tensor(2.0, requires_grad=True)
    found = solve(rb.JointQoS(gradient_steps=2, shared_surface=shared), channels, target)
    sum(getattr(found, name).real.nan_to_num().sum() for name in OUTPUTS).backward()
    assert (found.status >= rb.Status.INFEASIBLE).tolist() == [False, True, False]
    assert target.grad.isfinite() & (target.grad != 0)
    for link in channels.links.values():
        assert link.grad.flatten(1).abs().sum(1).sign().tolist() == [1, 0, 1]


def test_a_group_that_is_switched_off_leaves_the_rates_gradient_right():
    channels, power = gaussian(8, groups=(0, 1, 2, 2)), torch.full((8,), 0.05, dtype=torch.double, requires_grad=True)
    found = rb.RateLayers.pretrained(gradient_steps=2)(channels, power, [1.0, 0.5, 0.0])
    assert (found.precoder[..., 1].norm(dim=1) < 1e-3).any()
    exact = rb.JointRate()(channels, power, [1.0, 0.5, 0.0], start=found.map(torch.Tensor.detach))
    ours, theirs = (torch.autograd.grad(x.objective.sum(), power)[0] for x in (found, exact))
    torch.testing.assert_close(ours, theirs, rtol=0.02, atol=0)


def test_work_and_memory_in_torch_do_not_grow_with_the_depth():
    def cost(layers):
        solver, saved = rb.APSA.unrolled(layers, "paper", knots=2, gradient_steps=1), []
        with (
            torch.autograd.graph.saved_tensors_hooks(lambda x: saved.append(x.numel()), lambda _: None),
            Operators() as seen,
        ):
            solve(solver, leaves(gaussian()))
        return seen.count, sum(saved)

    cost(4)
    assert cost(4) == cost(2048)


def test_options_that_do_not_go_with_it_are_refused():
    with pytest.raises(ValueError, match="implicit_gradients and gradient_steps"):
        rb.JointMMF(implicit_gradients=True, gradient_steps=2)
    with pytest.raises(ValueError, match="gradient_steps: expected an integer from 1"):
        rb.APSA.pretrained(gradient_steps=0)
    for baseline in (baselines.NoRISQoS, baselines.QoS2MMF, baselines.NonlinearRate):
        with pytest.raises(ValueError, match="gradient_steps"):
            baseline(gradient_steps=2)


def test_only_deep_frozen_layers_give_the_hint_and_only_once(caplog, monkeypatch):
    monkeypatch.setattr(
        scheduled, "_hint_at_other_gradients", functools.cache(scheduled._hint_at_other_gradients.__wrapped__)
    )
    caplog.set_level(logging.WARNING)
    channels = leaves(gaussian(1))
    for solver in (rb.APSA.pretrained(layers=12), rb.APSA.unrolled(13), rb.APSA.pretrained(gradient_steps=1)):
        solve(solver, channels)
    solve(rb.APSA.pretrained(), channels.detach())
    assert "gradient_steps" not in caplog.text
    for _ in range(2):
        solve(rb.APSA.unrolled(13).requires_grad_(False), channels)
    assert caplog.text.count("Try gradient_steps") == 1
