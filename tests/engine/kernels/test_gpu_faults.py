"""What would go wrong on a GPU, shown on the CPU or with stand-ins."""

import contextlib
import functools
import gc
import types
import weakref
from unittest import mock

import pytest
import torch
from support import LAYERS, SOLVERS, SURFACES, as_cascade, gaussian, mimo, solve, with_one_precoder_step
from torch.utils._python_dispatch import TorchDispatchMode

import risbf_torch as rb
from risbf_torch import distributed
from risbf_torch.call import devices, footprint
from risbf_torch.cli import main
from risbf_torch.engine import backends, loops
from risbf_torch.engine.kernels import DeviceLostError, driver
from risbf_torch.engine.kernels.targets import cpu, gpu
from risbf_torch.engine.steps import algebra, factors
from risbf_torch.solvers import graphs
from risbf_torch.training import run


class Seen(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names, self.single_products = set(), 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.names.add(name := function.overloadpacket.__name__)
        if name.removesuffix("_") in ("mm", "bmm", "addmm", "baddbmm", "mv", "addmv", "dot"):
            self.single_products += args[0].dtype in (torch.float32, torch.complex64)
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("name", [name for name in LAYERS if name != "ambf-relative-layers"])  # it would run the same
def test_layers_take_no_lu_off_the_cpu(name):
    """At the paper's size and above, forward and backward."""
    channels = gaussian(17, groups=[*range(17), 0]).to("meta")
    channels.direct.requires_grad_()
    make = SOLVERS[name] if "paper" not in name or "apsa" in name else lambda: rb.AMBF.unrolled(1, "paper")
    with Seen() as seen:
        solve(with_one_precoder_step(make()).to("meta"), channels).objective.sum().backward()
    assert "linalg_cholesky_ex" in seen.names
    assert not [x for x in seen.names if "lu_" in x or "solve_ex" in x or "inv_ex" in x]


def test_elimination_solves_what_lu_does():
    table = torch.cat([torch.eye(7) - torch.rand(3, 7, 7) / 7, torch.rand(3, 7, 1)], -1).double()
    torch.testing.assert_close(algebra.eliminate(table), torch.linalg.solve(table[..., :-1], table[..., -1]))


@pytest.mark.parametrize(("version", "has_magma", "needed"), [("2.10.0", 1, 1), ("2.10.0", 0, 0), ("2.11.0", 1, 0)])
def test_cusolver_is_preferred_only_where_needed_and_the_users_choice_comes_back(
    version, has_magma, needed, monkeypatch
):
    monkeypatch.setattr(torch, "__version__", torch.torch_version.TorchVersion(version))
    monkeypatch.setattr(torch.cuda, "has_magma", has_magma)
    chosen = ["magma"]
    monkeypatch.setattr(torch.backends.cuda, "preferred_linalg_library", lambda *new: chosen.extend(new) or chosen[-1])
    with contextlib.suppress(KeyError), devices.exact_arithmetic(torch.device("cuda")):
        with devices.exact_arithmetic(torch.device("cuda")):
            pass
        assert chosen[-1] == ("cusolver" if needed else "magma")
        raise KeyError
    assert chosen == (["magma", "cusolver", "magma"] if needed else ["magma"])


SHORT_JOINT = functools.partial(rb.JointMMF, openings=1, max_steps=3)
ROUTES = {name: (make, gaussian, {}) for name, make in SOLVERS.items()} | {
    "rate": (functools.partial(rb.JointRate, implicit_gradients=True, openings=1), gaussian, {}),
    **{name: (functools.partial(SHORT_JOINT, surface=x), gaussian, {}) for name, x in SURFACES.items()},
    "active on many antennas": (
        functools.partial(SHORT_JOINT, surface=SURFACES["active"]),
        functools.partial(gaussian, antennas=8),
        {},
    ),
    "two streams": (SHORT_JOINT, functools.partial(mimo, streams=2), {}),
    "cascade": (
        functools.partial(SHORT_JOINT, surface=SURFACES["practical"]),
        lambda **k: as_cascade(gaussian(**k)),
        {},
    ),
    "outage": (functools.partial(SHORT_JOINT, outage=0.1), lambda **k: gaussian(**k).replace(error_variance=0.01), {}),
    "limits": (SHORT_JOINT, gaussian, {"limits": rb.Limits(antenna=1.0)}),
}


@pytest.mark.parametrize("name", ROUTES)
def test_no_product_is_open_to_tf32_and_no_factorisation_loops(name):
    make, draw, named = ROUTES[name]
    solver = with_one_precoder_step(make(backend="torch" if name in (*SOLVERS, "rate") else "auto"))

    def single_products():
        channels = draw(dtype=torch.cfloat)
        for link in channels.links.values():
            link.requires_grad_()
        with Seen() as seen:
            found = solve(solver, channels, **named)
            reflection = found.reflection if found.precoder.requires_grad else found.reflection.detach()
            sinr = rb.sinr(channels, found.precoder, reflection, surface=solver.surface)
            (found.objective.sum() + sinr.sum()).backward()
        assert (found.precoder.dtype, found.feasible.all()) == (torch.cfloat, True)
        assert not seen.names & {"linalg_qr", "cholesky_solve"}
        return seen.single_products

    assert single_products() > 0
    torch.set_float32_matmul_precision("high")
    try:
        assert (single_products(), torch.get_float32_matmul_precision()) == (0, "high")
    finally:
        torch.set_float32_matmul_precision("highest")


def test_no_eigenproblem_is_larger_than_cusolver_takes(monkeypatch):
    sizes, eigh = [], torch.linalg.eigh
    channels = gaussian(7).replace(error_variance=0.01)
    design = rb.JointMMF()(channels, 1.0)
    whole = rb.outage(channels, design.precoder, design.reflection, design.sinr)
    monkeypatch.setattr(factors, "MOST_EIGEN_BATCH", 4)
    monkeypatch.setattr(torch.linalg, "eigh", lambda matrix: sizes.append(matrix.shape[:-2].numel()) or eigh(matrix))
    torch.testing.assert_close(rb.outage(channels, design.precoder, design.reflection, design.sinr), whole)
    assert rb.JointMMF(max_steps=1)(mimo(), 1.0).solved.all()
    assert max(sizes) == 4


@pytest.mark.parametrize("shape", [(3, 4, 4), (2, 5, 3)])
def test_the_orthonormal_factor_is_that_of_qr_and_has_its_gradient(shape):
    matrix = torch.randn(shape, dtype=torch.cdouble, generator=torch.Generator().manual_seed(0), requires_grad=True)
    unitary, triangle = torch.linalg.qr(matrix)
    signs = triangle.diagonal(dim1=-2, dim2=-1).sgn()[..., None, :]
    torch.testing.assert_close(factors.orthonormal(matrix), unitary * signs)
    assert torch.autograd.gradcheck(factors.orthonormal, matrix)


@pytest.mark.parametrize("name", ["states", "star"])
def test_a_surface_sends_its_constants_to_a_device_once(name):
    surface = SURFACES[name]
    ideal, ris_user = (torch.empty(shape, dtype=torch.cfloat, device="meta") for shape in ((6,), (3, 6)))
    surface.leaving(ris_user, surface.reflection(surface.start(ideal)))
    with Seen() as seen:
        surface.leaving(ris_user, surface.reflection(surface.start(ideal)))
    assert not seen.names & {"full", "lift_fresh", "_to_copy"}


@pytest.mark.parametrize(
    ("said", "raised"),
    [
        ("CUDA error: an illegal memory access was encountered", DeviceLostError),
        ("cuLaunchKernel returned CUDA_ERROR_ILLEGAL_ADDRESS", DeviceLostError),
        ("CUDA error: out of memory", torch.OutOfMemoryError),
    ],
)
def test_torch_does_not_take_over_from_a_lost_device_or_for_want_of_memory(said, raised, monkeypatch):
    monkeypatch.setattr(backends, "_abandoned", set())
    monkeypatch.setattr(cpu.Program, "run", mock.Mock(side_effect=RuntimeError(said)))
    with pytest.raises(raised, match=said):
        rb.APSA.pretrained()(gaussian(), 5.0)
    assert not backends._abandoned


def test_a_graph_holds_its_solver_and_is_captured_on_its_channels_device(monkeypatch):
    events = []

    def noted(name):
        return lambda *given, **named: events.append((name, given, named)) or contextlib.nullcontext()

    stream = types.SimpleNamespace(wait_stream=lambda _: None)
    stand_ins = {name: noted(name) for name in ("device", "stream", "graph")}
    stand_ins |= {"Stream": lambda device: noted("Stream")(device) and stream, "current_stream": lambda: stream}
    for name, stand_in in (stand_ins | {"CUDAGraph": lambda: types.SimpleNamespace(replay=noted("replay"))}).items():
        monkeypatch.setattr(torch.cuda, name, stand_in)
    monkeypatch.setattr(graphs, "_require_one_gpu", lambda *_: None)
    solver, channels = rb.APSA.pretrained(), gaussian()
    schedule, replay = weakref.ref(solver.schedule), graphs.Captured(solver, channels, [5.0])
    del solver
    gc.collect()
    replay(channels, 5.0)
    assert schedule() is not None
    assert [named for name, _, named in events if name == "graph"] == [{"stream": stream}]
    assert [(name, given) for name, given, _ in events[-2:]] == [("device", (channels.device,)), ("replay", ())]
    assert ("Stream", (channels.device,), {}) in events


def on_cuda(elements=100):
    with torch._subclasses.FakeTensorMode():
        shapes = (6, 32), (1, elements, 32), (6, elements), (6,), (6, 2), (6,)
        return loops.accelerated.Problem(*(torch.empty(1, *x, dtype=torch.cfloat, device="cuda") for x in shapes))


@pytest.mark.parametrize(
    ("elements", "band", "gradients", "on_kernels"),
    [
        (100, 1, False, True),
        (10_000, 1, False, True),
        (100, 1, True, False),
        (100, 16, False, True),
        (400, 64, False, False),
    ],
)
def test_what_auto_takes_on_cuda(elements, band, gradients, on_kernels, monkeypatch):
    monkeypatch.setattr(driver, "unusable", lambda device: None)
    chosen = backends.select("auto", on_cuda(elements), band, gradients)
    assert chosen.target is gpu if on_kernels else chosen is loops


def test_auto_says_once_why_a_gpu_has_no_kernels(monkeypatch):
    monkeypatch.setattr(driver, "unusable", lambda device: "it is too old")
    monkeypatch.setattr(backends, "_abandoned", set())
    with pytest.warns(RuntimeWarning, match="cuda.*it is too old") as caught:
        assert [backends.select("auto", on_cuda(), 1, False) for _ in range(2)] == [loops, loops]
    assert len(caught) == 1
    with pytest.raises(RuntimeError, match="it is too old"):
        backends.select("cuda", on_cuda(), 1, False)


@pytest.mark.parametrize(("device", "expected"), [("cuda:2", torch.device("cuda:2")), ("cpu", 3)])
@pytest.mark.parametrize("config", ["cuda:nccl", "cpu:gloo,cuda:nccl"])
def test_nccl_gathers_on_each_ranks_own_gpu(device, expected, config, monkeypatch):
    """After a bare `init_process_group()` the back end has no name."""
    monkeypatch.setattr(torch.distributed, "get_backend", lambda: "undefined")
    monkeypatch.setattr(torch.distributed, "get_backend_config", lambda: config)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device", lambda chosen: chosen)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.delenv("LOCAL_RANK", raising=False)
    assert distributed._gathering_on(torch.device(device), 7) == expected


def test_training_takes_the_cpu_on_apple_silicon(tmp_path, monkeypatch):
    monkeypatch.setattr(run.MPSAccelerator, "is_available", staticmethod(lambda: True))
    assert run._Trainer(tmp_path, {}, []).trainer.strategy.root_device.type == "cpu"
    with pytest.raises(ValueError, match="MPS has no float64"):
        run._Trainer(tmp_path, {}, ["--trainer.accelerator=mps"])


def test_a_gpus_default_memory_limit_follows_what_is_free(monkeypatch):
    for name, value in {
        "mem_get_info": (30 * 2**30, 0),
        "memory_reserved": 3 * 2**30,
        "memory_allocated": 2**30,
    }.items():
        monkeypatch.setattr(torch.cuda, name, lambda _, value=value: value)
    limits = [
        footprint.memory_limit(given, 2**40, torch.device(x))
        for given, x in ((None, "cuda"), (5, "cuda"), (None, "cpu"))
    ]
    assert limits == [16 * 2**30, 5, 2**29]


def test_solve_says_when_it_leaves_a_gpu_idle(monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert main(["solve", "--count=1", "--elements=4"]) == 0
    assert "though a GPU is visible" in capsys.readouterr().out
