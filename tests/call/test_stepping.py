"""The layers one at a time, and values of one's own in the place of the schedule's."""

import copy

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import (
    STEPWISE,
    as_cascade,
    assert_slope_matches_finite_differences,
    gaussian,
    is_qos,
    layer_by_layer,
    phases,
    solve,
    true_sinr,
    values_for,
)
from torch.utils._pytree import tree_leaves

import risbf_torch as rb

every_stack = pytest.mark.parametrize("name", STEPWISE)
on_both_backends = pytest.mark.parametrize("backend", ["torch", "numba"])


def frozen(name, **options):
    return STEPWISE[name](**options).requires_grad_(False)


def assert_same(found, expected, tolerance=1e-6):
    torch.testing.assert_close(found.tensors(), expected.tensors(), rtol=tolerance, atol=tolerance, equal_nan=True)


def random_columns(layers, count, seed=0):
    """Values for each instance, in every column that only the layers read."""
    table = layers.schedule()
    factors = 0.5 + torch.rand(count, *table.shape, generator=torch.Generator().manual_seed(seed)).double()
    columns = dict(zip(layers.schedule.names, (table * factors).unbind(-1), strict=True))
    columns = {name: values for name, values in columns.items() if not name.endswith("pass_step")}
    if layers.step == "paper":
        kept = {"rho"} | ({"weight_step"} if "first_pass_step" not in layers.schedule.names else set())
        columns = {name: values for name, values in columns.items() if name not in kept}
    return columns


@every_stack
@on_both_backends
def test_the_loop_is_the_call(name, backend):
    layers = frozen(name, backend=backend)
    channels = gaussian(4).replace(present=torch.tensor([[1, 1, 1], [0, 1, 1], [1, 1, 0], [1, 1, 1]]) > 0)
    found = layer_by_layer(layers, layers.init(channels, *values_for(layers), trace=True))
    assert_same(found, solve(layers, channels, trace=True))


@every_stack
@pytest.mark.parametrize("case", ["cascade", "warm", "fixed", "bits", "one", "sweep", "estimate"])
def test_the_loop_takes_all_that_the_call_does(name, case):
    layers = frozen(name, phase_bits=2 if case == "bits" else None, memory_limit=2**16 if case == "sweep" else None)
    channels = {"cascade": as_cascade(gaussian()), "one": gaussian()[0]}.get(case, gaussian())
    options = {"warm": {"start": (phases(6), phases(4, 2))}, "fixed": {"reflection": 0.7 * phases(6)}}.get(case, {})
    values = values_for(layers)
    if case == "sweep":
        values = [torch.tensor([1.0, 2.0]).reshape(2, 1, *[1] * is_qos(layers))]
    if case == "estimate":
        channels = channels.replace(error_variance=0.01)
    if case == "estimate" and is_qos(layers):
        with pytest.raises(ValueError, match="init and error_variance do not go together"):
            layers.init(channels, *values)
        return
    state = layers.advance(layers.init(channels, *values, **options))
    torch.testing.assert_close(state.sinr, rb.sinr(channels, state.precoder, state.reflection))
    assert_same(layer_by_layer(layers, state), layers(channels, *values, **options))


@every_stack
def test_a_state_passes_between_torch_and_the_kernels(name):
    layers, channels = STEPWISE[name](), gaussian()
    state = layers.init(channels, *values_for(layers))
    while state.layer < len(layers.schedule):
        with torch.set_grad_enabled(state.layer % 2 == 1):
            state = layers.advance(state)
        assert state.sinr.requires_grad == (state.layer % 2 == 0)
    assert_same(layers.finish(state).detach(), solve(layers, channels).detach())


@every_stack
def test_every_state_tells_the_truth_and_can_finish(name):
    layers, channels = frozen(name), gaussian()
    state = layers.init(channels, *values_for(layers))
    for layer in range(len(layers.schedule) + 1):
        assert state.layer == layer
        np.testing.assert_allclose(state.sinr, true_sinr(channels, state), rtol=1e-8)
        power = state.precoder.abs().square().sum((1, 2))
        if is_qos(layers):
            torch.testing.assert_close(state.objective, torch.where(state.sinr.amin(-1) >= 2, power, torch.inf))
        else:
            torch.testing.assert_close(power, torch.full_like(power, 5.0))
        assert layers.finish(state).feasible.all()
        state = layers.advance(state) if layer < len(layers.schedule) else state


@pytest.mark.parametrize("power", [1.0, 1e9, 1e14])
def test_the_sinrs_are_true_beyond_the_ceiling(power):
    layers, channels = frozen("apsa-layers"), gaussian()
    channels = channels.replace(noise_power=[1e-6, 1.0, 1.0])
    state = layers.advance(layers.init(channels, power))
    np.testing.assert_allclose(state.sinr, true_sinr(channels, state), rtol=1e-4)


def test_the_power_is_infinite_while_the_targets_cannot_be_met():
    layers = frozen("ambf-layers")
    assert layers.init(gaussian(antennas=1), 100.0).objective.isinf().all()


@every_stack
def test_using_a_state_does_not_change_it(name):
    layers = frozen(name)
    state = layers.advance(layers.init(gaussian(), *values_for(layers)))
    held = [x for x in tree_leaves(state._chunks) if isinstance(x, torch.Tensor)]
    copies = [x.clone() for x in held]
    first = layer_by_layer(layers, state)
    layers.advance(state.replace(reflection=phases(6), precoder=phases(4, 2)), phase_step=3.0)
    for tensor in (state.reflection, state.precoder, state.sinr):
        tensor.zero_()
    torch.testing.assert_close(held, copies, rtol=0, atol=0, equal_nan=True)
    assert_same(layer_by_layer(layers, state), first, 0)
    with pytest.raises(AttributeError):
        state.layer = 0


@every_stack
def test_a_state_outlives_the_tensors_that_it_was_made_from(name):
    layers, channels, start = frozen(name), gaussian(), phases(6)
    values = [torch.tensor(value).double() for value in values_for(layers)]
    steps = torch.full((3, len(layers.schedule)), 0.3).double()
    state = layers.advance(layers.init(channels, *values, start=start, schedule={"phase_step": steps}))
    expected = layer_by_layer(layers, state)
    for tensor in (*channels.links.values(), channels.noise_power, *values, start, steps):
        tensor.mul_(2)
    assert_same(layer_by_layer(layers, copy.deepcopy(state)), expected, 0)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_compiled_policy_steps_around_the_state():
    layers = frozen("apsa-layers")

    def policy(state):
        state = state.replace(reflection=state.reflection.conj())
        return layers.advance(state, phase_step=state.sinr[:, 0].tanh()).objective

    state = layers.init(gaussian(), 5.0)
    torch.testing.assert_close(torch.compile(policy, backend="eager")(state), policy(state))


@every_stack
@on_both_backends
def test_values_in_the_call_and_in_the_loop_are_those_of_a_solver_for_each_instance(name, backend):
    layers, channels = frozen(name, backend=backend), gaussian()
    columns = random_columns(layers, len(channels))
    found = solve(layers, channels, schedule=columns)
    assert_same(layer_by_layer(layers, layers.init(channels, *values_for(layers)), **columns), found)
    assert_same(layer_by_layer(layers, layers.init(channels, *values_for(layers), schedule=columns)), found)
    for index, one in enumerate(channels):
        alone = copy.deepcopy(layers)
        table = layers.schedule.columns() | {name: values[index].tolist() for name, values in columns.items()}
        alone.schedule = type(layers.schedule)(table, learnable=True).requires_grad_(False)
        assert_same(solve(alone, one), found[index])


def test_a_schedule_sweeps_chunks_and_interpolates():
    channels, steps = gaussian(), np.array([[0.1], [0.9]])
    layers = rb.APSA.unrolled(7, "paper", relative=True, knots=3, memory_limit=2**15).requires_grad_(False)
    swept = layers(channels, torch.tensor([1.0, 5.0])[:, None, None], schedule={"phase_step": steps[:, None]})
    assert swept.objective.shape == (2, 2, 3)
    assert_same(swept[1, 0], layers(channels, 5.0, schedule={"phase_step": 0.1}))
    by_knots = layers(channels, 5.0, schedule={"rho": [8.0, 1.0, 0.125]})
    assert_same(by_knots, layers(channels, 5.0, schedule={"rho": 2.0 ** np.arange(3, -4, -1)}))
    assert_same(
        rb.APSA.paper(max_steps=30)(channels, 5.0, schedule={"rho": 0}),
        rb.APSA.paper(max_steps=30, rho=0)(channels, 5.0),
    )


@given(st.sampled_from(list(STEPWISE)), st.sampled_from([(0, 0, 1), (0, 1, 2), (0,) * 9]), st.data())
def test_any_column_may_be_zero(name, groups, data):
    layers = frozen(name)
    zeros = dict.fromkeys(data.draw(st.sets(st.sampled_from(layers.schedule.names), min_size=1)), 0)
    assert (solve(layers, gaussian(groups=groups), schedule=zeros).status <= rb.Status.INFEASIBLE).all()


def test_columns_of_unrolled_take_arrays_tensors_and_zero():
    layers = rb.APSA.unrolled(3, "paper", phase_step=np.array([1, 2, 3]), weight_step=torch.tensor(0.5), rho=0)
    assert layers.schedule.columns() == {"phase_step": [1, 2, 3], "weight_step": [0.5] * 3, "rho": [0] * 3}


@every_stack
def test_a_loss_on_every_layer_has_the_gradient_of_finite_differences(name):
    layers, channels = frozen(name, backend="torch"), gaussian(2)

    def every_layer(change):
        state = layers.init(channels.replace(direct=channels.direct * (1 + change)), *values_for(layers))
        total = 0
        for layer in range(4):
            state = layers.advance(state, phase_step=0.2 + change)
            if layer == 1:
                state = state.replace(reflection=0.9 * state.reflection * (1j * change * torch.arange(6)).exp())
            if layer == 2:
                state = state.replace(precoder=state.precoder + change)
            total = total + state.objective.log().sum() + state.sinr.log().sum() + state.precoder.abs().sum()
        return total + layers.finish(state).objective.log().sum()

    assert_slope_matches_finite_differences(every_layer, rtol=1e-3, step=1e-6)


def test_after_detach_the_schedule_learns_from_the_later_layers_alone():
    layers = rb.APSA.unrolled(4)
    state = layers.advance(layers.advance(layers.init(gaussian(), 5.0)))
    state.objective.sum().backward()
    layers.zero_grad()
    layers.advance(state.detach()).objective.sum().backward()
    assert layers.schedule.log_gain.grad.any(-1).tolist() == [False, False, True, False]


def test_the_loop_works_under_transforms_and_with_gradient_steps():
    layers, channels = frozen("apsa-layers"), gaussian()

    def answer(channels, step):
        return layers.finish(layers.advance(layers.init(channels, 5.0), phase_step=step)).objective

    steps = torch.tensor([0.3, 0.6, 0.9]).double()
    torch.testing.assert_close(torch.vmap(answer)(channels, steps), answer(channels, steps))
    slopes = torch.func.grad(lambda steps: answer(channels, steps).sum())(steps)
    torch.testing.assert_close(torch.func.jacfwd(lambda steps: answer(channels, steps))(steps).diagonal(), slopes)

    closing = frozen("apsa-layers", gradient_steps=2)
    channels.direct.requires_grad_()
    found = layer_by_layer(closing, closing.init(channels, 5.0)), closing(channels, 5.0)
    torch.testing.assert_close(*(torch.autograd.grad(x.sinr.sum(), channels.direct)[0] for x in found))


@pytest.mark.parametrize("what", ["start", "schedule", "advance"])
def test_what_gradient_steps_cannot_reach_gets_a_warning(what):
    layers, size = frozen("apsa-layers", gradient_steps=2), torch.tensor(0.5, requires_grad=True)
    calls = {
        "start": lambda: layers(gaussian(), 5.0, start=size * phases(6)),
        "schedule": lambda: layers(gaussian(), 5.0, schedule={"rho": size}),
        "advance": lambda: layers.advance(layers.init(gaussian(), 5.0), rho=size),
    }
    with pytest.warns(UserWarning, match="no gradient"):
        calls[what]()


@pytest.mark.parametrize("name", [name for name in STEPWISE if name != "apsa-frozen-basis"])
def test_the_layers_go_on_from_a_replaced_iterate(name):
    layers, channels = frozen(name), gaussian()
    best = solve({"qos": rb.JointQoS, "mmf": rb.JointMMF, "rate": rb.JointRate}[layers.objective.name](), channels)
    state = layers.advance(layers.init(channels, *values_for(layers)))
    state = state.replace(reflection=2 * best.reflection, precoder=3 * best.precoder)
    assert state.layer == 1
    torch.testing.assert_close(state.reflection, best.reflection)
    structured = layers.step == "paper" and not is_qos(layers)  # APSA's beams have the asymptotic structure only
    for found in (state, layers.finish(state), layer_by_layer(layers, state)):
        assert rb.to_db(found.objective / best.objective).abs().max() < (1 if structured else 0.3)


def test_a_move_that_changes_nothing_keeps_the_momentum():
    layers, channels = rb.APSA.pretrained(layers=12), rb.Scenario().sample(16)
    state = layers.init(channels, 0.01)
    while state.layer < 12:
        state = layers.advance(state.replace(reflection=state.reflection))
    assert rb.to_db(layers.finish(state).objective / layers(channels, 0.01).objective).abs().median() < 0.02


@pytest.mark.parametrize("name", ["apsa-layers", "apsa-paper-layers", "ambf-paper-layers"])
@pytest.mark.parametrize("way", ["schedule", "advance", "replace"])
def test_a_value_that_is_not_finite_flags_its_instance_alone(name, way):
    layers, channels = STEPWISE[name](), gaussian()

    def solved(sizes):
        if way == "schedule":
            return layers(channels, *values_for(layers), schedule={"phase_step": sizes[:, None]})
        state = layers.init(channels, *values_for(layers))
        if way == "replace":
            return layer_by_layer(layers, state.replace(reflection=sizes[:, None] * phases(6)))
        return layer_by_layer(layers, layers.advance(state, phase_step=sizes))

    with pytest.warns(rb.SolverWarning, match="1 with input that is NaN"):
        found = solved(torch.tensor([0.5, torch.nan, 0.5]))
    assert_same(found[::2].detach(), solved(torch.full((3,), 0.5))[::2].detach())
    found.objective.sum().backward()
    assert layers.schedule.log_gain.grad.isfinite().all()


def test_mistakes_are_named():
    layers, channels = rb.APSA.unrolled(2, "paper", separate_passes=True), gaussian()
    state = layers.init(channels, 5.0)
    mistakes = {
        "alpha: .* it has phase_step, weight_step, rho": lambda: layers(channels, 5.0, schedule={"alpha": 1.0}),
        "step: .* it has phase_step": lambda: layers.advance(state, step=1.0),
        "rho: expected a last axis of 2 layers": lambda: layers(channels, 5.0, schedule={"rho": torch.ones(3)}),
        r"schedule: .* broadcasts with \[3, 2\]": lambda: layers(channels, 5.0, schedule={"rho": torch.ones(4, 2)}),
        r"rho: .* broadcasts with \[3\]": lambda: layers.advance(state, rho=torch.ones(2)),
        r"rho: .* broadcasts to \[3\]": lambda: layers.advance(state, rho=torch.ones(3, 1)),
        "rho: expected zero or positive": lambda: layers.advance(state, rho=-1.0),
        "schedule: expected a dict": lambda: layers(channels, 5.0, schedule=torch.ones(2, 5)),
        "schedule: JointMMF has no schedule": lambda: rb.JointMMF()(channels, 5.0, schedule={"rho": 1.0}),
        "last_pass_step: this column belongs to no layer": lambda: layers.advance(state, last_pass_step=1.0),
        "taken all 2 layers": lambda: layers.advance(layers.advance(layers.advance(state))),
        "comes from other layers": lambda: rb.APSA.unrolled(2).advance(state),
        "state: expected what init": lambda: layers.finish(layers(channels, 5.0)),
        "paper mode has no layers": lambda: rb.APSA.paper().init(channels, 5.0),
        r"reflection: expected shape \[..., elements=6\]": lambda: state.replace(reflection=phases(5)),
        "init was given a fixed reflection": lambda: layers.init(channels, 5.0, reflection=phases(6)).replace(
            reflection=phases(6)
        ),
    }
    for message, mistake in mistakes.items():
        with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
            mistake()
