"""The torch path's fitness for a GPU, checked with none: stray CPU tensors, synchronisation, autocast and compiling."""

import contextlib

import pytest
import torch
from support import (
    LAYERS,
    SOLVERS,
    STEPWISE,
    SURFACES,
    gaussian,
    layer_by_layer,
    mimo,
    solve,
    values_for,
    with_one_precoder_step,
)
from torch.utils._python_dispatch import TorchDispatchMode

import risbf_torch as rb
from risbf_torch import baselines
from risbf_torch.engine.loops.iterate import iterate
from risbf_torch.engine.steps import algebra
from risbf_torch.methods.layers import SETTLING
from risbf_torch.solvers.graphs import GraphInputs

SYNCING = {"_local_scalar_dense", "nonzero", "_linalg_check_errors", "bincount", "masked_select", "equal", "_unique2"}
EVERY = SOLVERS | {
    "ambf-bits": lambda **k: rb.AMBF.unrolled(2, phase_bits=1, **k),
    "ambf-from-apsa": lambda **k: SOLVERS["ambf-paper"](apsa_steps=2, **k),
    "joint-bits": lambda **k: rb.JointMMF(2, openings=1, phase_bits=1, **k),
    "joint-shared-rate": lambda **k: rb.JointRate(openings=2, shared_surface=True, implicit_gradients=True, **k),
    "random-ris": baselines.RandomRISQoS,
    "no-ris": baselines.NoRISMMF,
}


class DeviceWatch(TorchDispatchMode):
    """On meta tensors, raises at whatever would involve the host on a GPU."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name, leaves = function.overloadpacket.__name__, torch.utils._pytree.tree_leaves((args, kwargs))
        tensors = [x for x in leaves if isinstance(x, torch.Tensor)]
        on_device = any(x.is_meta for x in tensors)
        destination = torch.device((kwargs or {}).get("device") or ("meta" if on_device else "cpu"))
        masked = name.startswith("index") and any(x.dtype == torch.bool for x in tensors[1:])
        if on_device and (name in SYNCING or masked or destination.type == "cpu"):
            raise AssertionError(f"{name} synchronises")
        copied = name in ("_to_copy", "copy_")
        if destination.type == "meta" and any(not x.is_meta and (x.ndim or copied) for x in tensors):
            raise AssertionError(f"{name} takes a CPU tensor")
        return function(*args, **(kwargs or {}))


def watched(solver, backward=True, **options):
    channels, solver = gaussian(dtype=torch.cfloat).to("meta"), with_one_precoder_step(solver).to("meta")
    channels.direct.requires_grad_(backward)
    with DeviceWatch():
        found = solve(solver, channels, [1.0, 2.0, 3.0][: 2 if isinstance(solver, rb.JointRate) else 3], **options)
        if backward:
            found.objective.sum().backward()
    return found, channels.direct.grad


@pytest.mark.parametrize("name", [*LAYERS, "ambf-bits"])
def test_unrolled_layers_never_touch_the_host(name):
    found, gradient = watched(EVERY[name](), trace=True)
    assert all(x.is_meta for x in (*found.tensors().values(), gradient))


@pytest.mark.parametrize(("surface", "family"), [*((name, rb.AMBF) for name in SURFACES), ("practical", rb.RateLayers)])
def test_layers_never_touch_the_host_under_any_model(surface, family, monkeypatch):
    monkeypatch.setattr("risbf_torch.methods.layers.BEAM_LAYERS", 1)  # meta tensors are slow
    monkeypatch.setattr("risbf_torch.methods.layers.SETTLING", SETTLING[:1])
    channels = mimo(2, dtype=torch.cfloat).to("meta")
    channels.direct.requires_grad_()
    steps = 1 if family is rb.AMBF else None
    layers = family.unrolled(1, surface=SURFACES[surface], shared_surface=True, gradient_steps=steps).to("meta")
    limits = rb.Limits(antenna=1.0, site=2.0, sites=[0, 1, 0, 1], surface=1.0 if surface == "active" else None)
    with DeviceWatch():
        solve(layers, channels, limits=limits).sinr.sum().backward()
    assert channels.direct.grad.is_meta


@pytest.mark.parametrize("name", STEPWISE)
def test_a_loop_over_the_layers_never_touches_the_host(name):
    channels, layers = gaussian(dtype=torch.cfloat).to("meta"), with_one_precoder_step(STEPWISE[name]()).to("meta")
    with DeviceWatch():
        state = layers.init(channels, *values_for(layers), trace=True, schedule={"rho": channels.direct.real[:, :1, 0]})
        state = layers.advance(state, phase_step=state.sinr[:, 0], rho=0.1)
        state = state.replace(reflection=state.reflection.conj(), precoder=2 * state.precoder)
        found = layer_by_layer(layers, state)
        (found.objective + state.objective).sum().backward()
    assert all(x.is_meta for x in (*found.tensors().values(), layers.schedule.log_gain.grad))


@pytest.mark.parametrize("name", sorted(EVERY.keys() - {*LAYERS, "ambf-bits"}))
def test_stopping_loops_touch_the_host_only_when_they_look(name, monkeypatch):
    """Each loop is cut to one step, before its first look; the closing looks at the answer are left out."""
    for module in (
        *(f"engine.loops.{name}" for name in ("ambf", "apsa", "accelerated", "precoder")),
        "methods.local_search",
    ):
        monkeypatch.setattr(
            f"risbf_torch.{module}.iterate",
            lambda step, given, state, limit, **k: iterate(step, given, state, min(limit, 1), **k | {"look_every": 2}),
        )
    monkeypatch.setattr("risbf_torch.call.solve._may_read", lambda *_: False)
    monkeypatch.setattr("risbf_torch.call.solve.with_retries", lambda _, outcome: outcome)
    assert watched(EVERY[name]())[1].is_meta


@pytest.mark.parametrize(
    "plant",
    [
        lambda x: x.sum().item(),
        lambda x: x.cpu(),
        lambda x: x[x.real > 0],
        lambda x: torch.ones(2).to(x.device),
        lambda x: torch.linalg.solve(x, x),
        lambda x: x.register_hook(lambda gradient: gradient * bool(gradient.abs().sum() > 0)) if x.requires_grad else 0,
    ],
    ids=["item", "cpu", "mask", "upload", "checked-solve", "in-backward"],
)
def test_the_watch_catches_a_planted_sync(plant, monkeypatch):
    solve_small = algebra.forward_substitute

    def planted(matrix, right):
        plant(matrix)
        return solve_small(matrix, right)

    monkeypatch.setattr(algebra, "forward_substitute", planted)
    with pytest.raises(AssertionError, match=r"synchronises|takes a CPU tensor"):
        watched(rb.APSA.unrolled(2))


def test_finished_instances_leave_the_batch_at_the_next_look():
    seen = []

    def step(given, state, index):
        seen.append(len(state[0]))
        return (state[0] - 1,)

    start = torch.tensor([40.0, 3.0, 20.0, 99.0])
    found = iterate(step, None, (start,), 50, finished=lambda s: s[0] <= 0, measure=lambda _, s: {"x": s[0]})
    assert seen == [4] * 16 + [3] * 16 + [2] * 16 + [1] * 2
    assert (found.steps.tolist(), found.done.tolist()) == ([40, 3, 20, 50], [True, True, True, False])
    assert found.state[0].tolist() == [0, 0, 0, 49]
    assert found.curves["x"][1, :5].nan_to_num(-1).tolist() == [3, 2, 1, 0, -1]


@pytest.mark.parametrize("make", SOLVERS.values(), ids=SOLVERS)
def test_autocast_changes_nothing(make):
    found = []
    for context in (contextlib.nullcontext(), torch.autocast("cpu", torch.bfloat16)):
        with context:
            found.append(solve(make(backend="torch"), gaussian(dtype=torch.cfloat)).tensors())
    torch.testing.assert_close(*found, rtol=0, atol=0)


@pytest.mark.parametrize("name", ["apsa-layers", "apsa-paper", "joint-mmf"])
def test_inside_a_compiled_model(name):
    channels, solver = gaussian(), SOLVERS[name]()

    def model(gain):
        return solver(channels.replace(direct=channels.direct * gain.exp()), 5.0).objective.log().sum()

    found = []
    for function in (model, torch.compile(model, backend="aot_eager")):
        value = function(gain := torch.tensor(0.1, dtype=torch.double, requires_grad=True))
        found.append((value, *torch.autograd.grad(value, gain)))
    torch.testing.assert_close(*found)


def test_graph_buffers_take_new_inputs_at_the_same_addresses():
    buffers, other = GraphInputs(gaussian(), [5.0]), gaussian(seed=1).replace(noise_power=2.0)
    address = buffers.channels.direct.data_ptr()
    buffers.load(other, [3.0])
    solver = rb.APSA.pretrained()
    torch.testing.assert_close(solver(buffers.channels, *buffers.values).sinr, solver(other, 3.0).sinr)
    assert buffers.channels.direct.data_ptr() == address
    with pytest.raises(ValueError, match="captured groups and shapes"):
        buffers.load(gaussian(2), [3.0])
    with pytest.raises(ValueError, match="on a CUDA device"):
        solver.capture(other.to("meta"), 3.0)
    with pytest.raises(RuntimeError, match="only unrolled"):
        rb.APSA.paper().capture(other, 3.0)


@pytest.mark.parametrize("order", [1, -1])
def test_a_capture_takes_a_batch_however_it_is_broadcast(order):
    """Indexing spreads the noise and a shared link over the batch."""
    shared = gaussian().replace(bs_ris=gaussian(1).bs_ris[0])
    (first, second), layers = [shared, shared[[2, 0, 1]]][::order], rb.APSA.unrolled(2).requires_grad_(False)
    buffers = GraphInputs(first, [5.0])
    buffers.load(second, [5.0])
    for found in (layers(buffers.channels, 5.0), layers.capture(first, 5.0)(second, 5.0)):
        torch.testing.assert_close(found.sinr, layers(second, 5.0).sinr)
