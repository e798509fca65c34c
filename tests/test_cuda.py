"""What only a real GPU can show."""

import contextlib
import signal
import threading

import pytest
import torch
import torch.distributed as dist
from support import LAYERS, SOLVERS, STEPWISE, SURFACES, gaussian, layer_by_layer, mimo, solve, values_for

import risbf_torch as rb
from risbf_torch import distributed
from risbf_torch.cli import main

pytestmark = pytest.mark.cuda

REAL = {"count": 32, "antennas": 32, "elements": 100, "groups": (0, 0, 0, 1, 1, 1)}
"""The paper's size, at which torch takes other CUDA libraries than for tiny matrices."""

LIMITS = rb.Limits(antenna=2.0)


@contextlib.contextmanager
def waiting_forbidden():
    torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode("default")


def assert_same_objective(found, expected, rtol=1e-3):
    torch.testing.assert_close(found.objective.cpu(), expected.objective.cpu(), rtol=rtol, atol=0)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("make", SOLVERS.values(), ids=SOLVERS)
@torch.no_grad()
def test_cuda_matches_the_cpu(make, backend):
    channels = gaussian(**REAL)
    assert_same_objective(solve(make(backend=backend).cuda(), channels.to("cuda")), solve(make(), channels))


@pytest.mark.parametrize(
    "make",
    [
        lambda: rb.APSA.unrolled(3),
        lambda: rb.AMBF.unrolled(3, "paper"),
        lambda: rb.APSA.unrolled(6, gradient_steps=2),
        lambda: rb.APSA.unrolled(3, gradient_steps=2, surface=SURFACES["practical"]),
        lambda: rb.JointQoS(openings=1, tolerance=1e-8),
        lambda: rb.JointMMF(openings=1, tolerance=1e-8, implicit_gradients=True),
    ],
    ids=["layers", "paper", "last-steps", "practical", "envelope", "implicit"],
)
def test_gradients_match_the_cpus(make):
    found = []
    for device in ("cpu", "cuda"):
        channels = gaussian().to(device)
        channels.direct.requires_grad_()
        solve(make().to(device), channels).objective.log().sum().backward()
        found.append(channels.direct.grad.cpu())
    torch.testing.assert_close(*found, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("name", LAYERS)
@torch.no_grad()
def test_a_captured_graph_replays_on_new_channels(name, backend):
    solver = SOLVERS[name](backend=backend).cuda()
    first, second = (gaussian(**REAL, seed=seed).to("cuda") for seed in (0, 1))
    torch.testing.assert_close(solver.capture(first, 2.0)(second, 3.0).sinr, solver(second, 3.0).sinr)


@pytest.mark.parametrize("surface", SURFACES)
@torch.no_grad()
def test_a_graph_takes_any_model(surface):
    layers, (first, second) = rb.APSA.unrolled(3, surface=SURFACES[surface]), (mimo(seed=seed) for seed in (0, 1))
    expected = layers(second, 3.0, limits=LIMITS)
    replay = layers.cuda().capture(first.to("cuda"), 2.0, limits=LIMITS)
    assert_same_objective(replay(second.to("cuda"), 3.0), expected)


@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize("name", STEPWISE)
def test_layers_never_wait(name, gradients):
    layers, channels = STEPWISE[name]().cuda(), gaussian(**REAL, dtype=torch.cfloat).to("cuda")

    @torch.set_grad_enabled(gradients)
    def calls():
        whole = layers(channels, *values_for(layers))
        stepped = layer_by_layer(layers, layers.init(channels, *values_for(layers)))
        if gradients:
            (whole.objective + stepped.objective).sum().backward()
        return whole

    calls()  # the first use of a kernel compares it with torch
    with waiting_forbidden():
        found = calls()
    assert found.feasible.all()


@pytest.mark.parametrize("backend", ["auto", "torch"])
@torch.no_grad()
def test_tf32_and_autocast_change_nothing(backend):
    layers = rb.APSA.unrolled(3, backend=backend).cuda()
    channels = gaussian(**REAL, dtype=torch.cfloat).to("cuda")
    expected = layers(channels, 5.0)
    torch.set_float32_matmul_precision("high")
    try:
        with torch.autocast("cuda", torch.bfloat16):
            found = layers(channels, 5.0)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert_same_objective(found, expected, 1e-4)


def test_inside_a_compiled_model():
    channels, layers = gaussian().to("cuda"), rb.APSA.unrolled(3).cuda()

    def model(gain):
        return layers(channels.replace(direct=channels.direct * gain.exp()), 5.0).objective.log().sum()

    found = []
    for function in (model, torch.compile(model)):
        value = function(gain := torch.tensor(0.1, dtype=torch.double, device="cuda", requires_grad=True))
        found.append((value, *torch.autograd.grad(value, gain)))
    torch.testing.assert_close(*found)


@torch.no_grad()
def test_a_solve_keeps_to_the_current_stream():
    layers, channels = rb.APSA.unrolled(3).cuda(), gaussian(**REAL).to("cuda")
    expected, late = layers(channels, 5.0), channels.replace(direct=torch.zeros_like(channels.direct))
    torch.cuda.synchronize()
    with torch.cuda.stream(torch.cuda.Stream()):
        torch.cuda._sleep(10**8)
        late.direct.copy_(channels.direct)
        assert_same_objective(layers(late, 5.0), expected, 0)


@pytest.mark.parametrize("patience", [10**8, 10**9])
def test_ctrl_c_stops_a_running_kernel(patience):
    channels = gaussian(**REAL).to("cuda")
    expected = solve(short := SOLVERS["apsa-paper"]().cuda(), channels)
    endless = rb.APSA.paper(max_steps=10**9, patience=patience).cuda()
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
    threading.Timer(1, signal.raise_signal, [signal.SIGINT]).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            solve(endless, channels)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert_same_objective(solve(short, channels), expected, 0)


@torch.no_grad()
def test_a_batch_in_chunks_gives_the_same_answers():
    channels = gaussian(**REAL).to("cuda")
    assert_same_objective(solve(rb.JointMMF(memory_limit=2**21), channels), solve(rb.JointMMF(), channels), 1e-6)


def test_tuning_gains():
    channels, layers = rb.Scenario().sample(64).to("cuda"), rb.APSA.unrolled(3).cuda()
    tuned = rb.training.tune(layers, channels, 0.01, steps=40)
    with torch.no_grad():
        assert rb.to_db(tuned(channels, 0.01).objective / layers(channels, 0.01).objective).mean() > 0.1


def test_the_commands_solve_and_train(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for device in ("cpu", "cuda"):
        assert main(["solve", "--count=8", f"--device={device}", f"--output={device}.npz"]) == 0
    assert main(["solve", "--count=8", "--device=cuda", "--output=set/"]) == 0
    assert_same_objective(rb.io.load_solution("cuda.npz"), rb.io.load_solution("cpu.npz"), 0.05)
    assert len(rb.io.SolvedSet("set")) == 8
    assert main(["train", "quick", "--trainer.accelerator=cuda", "--trainer.max_epochs=1"]) == 0
    assert "Best on validation: +" in capsys.readouterr().out
    assert rb.APSA.pretrained("runs/quick/best.json")(rb.Scenario().sample(2), 0.01).solved.all()


def test_a_process_group_gathers_through_nccl(tmp_path):
    dist.init_process_group("nccl", f"file://{tmp_path / 'group'}", rank=0, world_size=1)
    try:
        found = distributed.solve(rb.JointMMF(), gaussian(**REAL), 5.0, device="cuda")
    finally:
        dist.destroy_process_group()
    assert_same_objective(found, rb.JointMMF()(gaussian(**REAL), 5.0))
