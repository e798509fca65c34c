"""Whatever is wrong with numba, a cache or a kernel, a solve gives the right answer and says so once."""

import functools
import logging
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from support import gaussian, run_python, solve

import risbf_torch as rb
from risbf_torch.engine import backends
from risbf_torch.engine.kernels import KernelError, backend, trust
from risbf_torch.engine.kernels.backend import Kernels
from risbf_torch.engine.kernels.simd import Sizes
from risbf_torch.engine.kernels.targets import cache, cpu, gpu
from risbf_torch.engine.kernels.twins import scaling
from risbf_torch.jobs.arguments import make_job

SOLVE_TWICE = """
import risbf_torch as rb
for _ in range(2):
    assert rb.AMBF.pretrained(layers=12)(rb.Scenario(ris=(2, 2)).sample(1), 10.0).feasible.all()
"""


@pytest.mark.parametrize(
    ("before", "environment", "cause"),
    [
        ("", {"NUMBA_DISABLE_JIT": "1"}, "NUMBA_DISABLE_JIT is set"),
        ("import sys; sys.modules['numba'] = None", {}, "cannot be imported"),
        ("import numba.core.typed_passes as x; del x.PreLowerStripPhis", {}, "cannot be imported"),
        ("import numba.core.base as x; del x.BaseContext.call_internal_no_propagate", {}, "failed to compile"),
    ],
    ids=["switched-off", "missing", "changed-at-import", "changed-in-compiling"],
)
def test_without_a_working_numba_it_takes_torch(before, environment, cause, tmp_path):
    said = run_python(
        before + SOLVE_TWICE, NUMBA_CACHE_DIR=str(tmp_path), PYTHONWARNINGS="always", **environment
    ).stderr
    assert said.count("using the slower torch back end") == 1
    assert cause in said


@pytest.fixture
def first_use(monkeypatch):
    monkeypatch.setattr(backends, "_abandoned", set())
    monkeypatch.setattr(backends, "_kernels", functools.cache(backends._kernels.__wrapped__))


@pytest.mark.parametrize("cause", ["does not match torch", "failed to compile or run"])
def test_a_faulty_kernel_gives_way_to_torch_unless_it_was_asked_for(cause, first_use, monkeypatch):
    sound = backend._accelerated_call

    def miscompiled(problem, start, free, schedule, *rest):
        return sound(problem, start, free, 1.1 * schedule, *rest)

    if cause == "does not match torch":
        monkeypatch.setattr(backend, "_accelerated_call", miscompiled)
    else:
        monkeypatch.setattr(cpu.Program, "run", lambda *_: 1 / 0)
        with pytest.raises(KernelError, match="ZeroDivisionError"):
            rb.APSA.pretrained(backend="numba")(gaussian(), 5.0)
    with pytest.warns(RuntimeWarning, match=cause) as caught:
        found = [rb.APSA.pretrained()(gaussian(), 5.0).sinr for _ in range(2)]
    assert len(caught) == 1
    assert torch.equal(found[0], rb.APSA.pretrained(backend="torch")(gaussian(), 5.0).sinr)


@pytest.mark.parametrize("kernel", trust._TRIALS, ids=lambda kernel: kernel.function.__name__)
@pytest.mark.parametrize(
    "sizes", [(1, 1, 9, 1, 1), (4, 4, 4, 64, 4), (6, 2, 32, 100, 1), (12, 1, 4, 16, 1), (20, 10, 8, 64, 1)], ids=str
)
def test_rounding_alone_stays_far_from_failing_a_gpus_trial(kernel, sizes):
    """The CPU's kernels round much as a GPU's do."""
    trial_sizes = gpu.smallest_alike(Sizes(*sizes, torch.cfloat))
    assert trust.mismatch(Kernels(cpu), kernel, trial_sizes, torch.device("cpu")) < trust._TOLERANCE / 10


@pytest.fixture
def stored(tmp_path, monkeypatch, caplog):
    """`stored(details)` is the cached code for them, which is their name; `stored.made` lists what was compiled."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "_announce", functools.cache(cache._announce.__wrapped__))
    caplog.set_level(logging.WARNING)

    def load(details):
        make = lambda: load.made.append(details) or details.encode()  # noqa: E731
        return cache.cached(scaling.normalise_kernel, details, make, "Compiling.").decode()

    load.made = []
    return load


def test_compiling_is_announced_once_and_kept(stored, caplog):
    assert [stored(name) for name in ("single", "double") * 2] == ["single", "double"] * 2
    assert stored.made == ["single", "double"]
    assert caplog.messages == ["Compiling. They are kept for later runs."]


@pytest.mark.parametrize(
    "damage",
    [lambda own, other: b"", lambda own, other: own[:-1], lambda own, other: own[:-1] + b"?", lambda own, other: other],
    ids=["empty", "cut", "changed", "another-kernel"],
)
def test_a_file_that_is_not_the_one_asked_for_is_made_again(damage, stored, tmp_path):
    stored("single"), stored("double")
    files = {path: path.read_bytes() for path in tmp_path.rglob("*_kernel-*")}
    for (path, own), other in zip(files.items(), reversed(files.values()), strict=True):
        path.write_bytes(damage(own, other))
    assert [stored(name) for name in ("single", "double") * 2] == ["single", "double"] * 2
    assert stored.made == ["single", "double"] * 2


def test_kernels_go_once_no_installation_can_use_them(stored, tmp_path, monkeypatch):
    def use(installation, version, details="single"):
        monkeypatch.setattr(cache.sys, "prefix", installation)
        monkeypatch.setattr(cache, "_MAKERS", version)
        stored(details)
        return len(list(tmp_path.rglob("*_kernel-*")))

    assert (use("mine", 1), use("yours", 1), stored.made) == (1, 1, ["single"])
    assert use("mine", 2) == 2
    assert use("yours", 3) == 2
    others = [tmp_path / "risbf_torch" / name for name in ("notes.txt", f"apsa_kernel-{'0' * 24}")]
    for path in others:
        path.touch()
    assert use("mine", 2, "double") == 4
    for path in tmp_path.rglob("*"):
        os.utime(path, (0, 0))
    assert use("mine", 2, "third") == 3
    assert [path.exists() for path in others] == [True, False]


def test_it_runs_with_no_folder_to_cache_in(stored, tmp_path, caplog):
    """Permissions do not stop root, so a file stands in the folder's place."""
    (tmp_path / "risbf_torch").touch()
    assert stored("single") == "single"
    assert "set NUMBA_CACHE_DIR to a writable folder" in caplog.text


def test_precisions_and_processors_each_have_their_own_file(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cpu, "_program", cpu.Program)

    def files_after(dtype=torch.cfloat):
        assert Kernels(cpu).normalise(make_job(gaussian(dtype=dtype), 1.0, None))[2].all()
        return len(list(tmp_path.rglob("*_kernel-*")))

    assert (files_after(), files_after(torch.cdouble), files_after()) == (1, 2, 2)
    monkeypatch.setattr(cpu, "_features", lambda: "")
    monkeypatch.setattr(cpu.llvm, "get_host_cpu_name", lambda: "generic")
    assert files_after() == 3


def test_threads_that_start_together_keep_the_kernels(first_use, monkeypatch):
    monkeypatch.setattr(cpu, "_program", functools.cache(cpu.Program))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda _: rb.APSA.pretrained()(gaussian(), 5.0).sinr, range(4)))
    assert not backends._abandoned
    assert all(torch.equal(found[0], other) for other in found)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("family", [rb.AMBF, rb.APSA])
def test_ctrl_c_ends_an_instance_that_would_run_for_days(family, threads):
    solve(family.paper(max_steps=1), gaussian(2))
    endless = family.paper(max_steps=10**12, patience=10**12)
    torch.set_num_threads(threads)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
    threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            solve(endless, gaussian(2))
    finally:
        torch.set_num_threads(1)
        signal.signal(signal.SIGINT, handler)
