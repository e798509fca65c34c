"""The GPU's kernels against torch: on a GPU where there is one, and otherwise with their PTX in the emulator."""

import functools
import re
import shutil
import subprocess

import emulator
import pytest
import torch
from support import (
    SURFACES,
    Operators,
    as_cascade,
    gaussian,
    layer_by_layer,
    mimo,
    phases,
    solve,
    values_for,
    with_one_precoder_step,
)

import risbf_torch as rb
from risbf_torch.call.footprint import Loops, working_bytes
from risbf_torch.engine import backends
from risbf_torch.engine.kernels import KernelError, driver
from risbf_torch.engine.kernels.simd import Sizes
from risbf_torch.engine.kernels.targets import gpu
from risbf_torch.engine.kernels.targets.syncs import without_needless_syncs
from risbf_torch.engine.kernels.twins import accelerated, ambf, apsa, scaling

SHORT = {
    "ambf": lambda **k: rb.AMBF.paper(
        max_steps=5, patience=2, tolerance=0.02, max_rounds=1, multiplier_steps=3, sca_steps=2, admm_steps=2, **k
    ),
    "apsa": lambda **k: rb.APSA.paper(max_steps=5, patience=2, tolerance=0.05, weight_steps=1, **k),
    "qos-layers": lambda **k: rb.AMBF.unrolled(2, **k),
    "rate": lambda **k: rb.JointRate(starts=1, max_steps=2, **k),
}
"""Between them, with their traces, they launch all six kernels."""

PRECISIONS = {torch.cfloat: 2e-3, torch.cdouble: 1e-8}
PRESENT = torch.tensor([[1, 1, 1], [0, 1, 1], [1, 1, 0], [1, 1, 1], [1, 0, 1]]) > 0
"""Five instances, so that the second warp holds only one."""


def small(count=5, elements=13, **options):
    return gaussian(count, antennas=5, elements=elements, **options)


def warm(channels):
    """A start with a precoder spares a joint solver its openings."""
    return phases(channels.elements).to(channels.dtype), phases(channels.antennas, 2).to(channels.dtype)


@pytest.fixture
def device():
    if torch.cuda.is_available():
        yield "cuda"
    else:
        with emulator.as_driver():
            yield "cpu"


@pytest.fixture
def only_compiled(monkeypatch):
    """The PTX of each launch, which is not run."""
    launched = []
    monkeypatch.setattr(driver, "unusable", lambda device: None)
    monkeypatch.setattr(driver, "launch", lambda ptx, *_: launched.append(ptx))
    monkeypatch.setattr("risbf_torch.call.solve._may_read", lambda *_: False)
    return launched


@torch.no_grad()
def assert_matches_torch(make, channels, device, **named):
    expected = solve(make(backend="torch"), channels, 1.0, trace=True, **named)
    found = solve(make(backend="cuda").to(device), channels.to(device), 1.0, trace=True, **named).to("cpu")
    tolerance = PRECISIONS[channels.dtype]
    torch.testing.assert_close(found.tensors(), expected.tensors(), rtol=tolerance, atol=tolerance, equal_nan=True)
    return found


@pytest.mark.parametrize("dtype", PRECISIONS, ids=str)
@pytest.mark.parametrize("name", SHORT)
def test_every_iterate_matches_torch_with_absent_users_and_a_part_of_a_warp(name, dtype, device):
    channels = small(dtype=dtype).replace(present=PRESENT)
    assert_matches_torch(SHORT[name], channels, device, start=warm(channels) if name == "rate" else None)


@pytest.mark.parametrize(
    "make",
    [
        lambda **k: rb.APSA.unrolled(2, **k),
        lambda **k: rb.APSA.unrolled(2, "paper", weight_steps=1, **k),
        lambda **k: with_one_precoder_step(rb.AMBF.unrolled(2, "paper", **k)),
    ],
    ids=["accelerated", "apsa", "ambf"],
)
@torch.no_grad()
def test_the_kernels_resume_from_a_state(make, device):
    channels, layers = small(3, dtype=torch.cfloat), make(backend="cuda").to(device)
    state = layers.init(channels.to(device), *values_for(layers))
    found, expected = layer_by_layer(layers, state).to("cpu"), solve(make(backend="torch"), channels)
    torch.testing.assert_close(found.tensors(), expected.tensors(), rtol=2e-3, atol=2e-3)


def test_the_lean_step_matches_torch(device):
    channels = gaussian(2, antennas=8, elements=11, groups=(0, 1, 2, 3, 4, 5, 2), dtype=torch.cfloat)
    present = torch.arange(7) != torch.tensor([[9], [1]])
    assert_matches_torch(SHORT["qos-layers"], channels.replace(present=present), device)


def test_the_instances_of_a_warp_reject_steps_and_stop_each_by_itself(device):
    channels = small(3)
    start = solve(rb.JointMMF(tolerance=1e-4, backend="torch"), channels, 1.0)
    start.reflection[1] *= phases(13)
    found = assert_matches_torch(
        lambda **k: rb.JointMMF(starts=1, tolerance=1e-3, max_steps=5, **k), channels, device, start=start
    )
    assert found.iterations[0] < found.iterations[1]


def test_a_shared_surface_of_cascades(device):
    channels = as_cascade(small(2, elements=18, dtype=torch.cfloat))
    shared = {"shared_surface": True, "starts": 1, "max_steps": 1}
    assert_matches_torch(lambda **k: rb.JointQoS(**shared, **k), channels, device, start=warm(channels))


@pytest.mark.parametrize("make", [lambda **k: rb.AMBF.unrolled(2, **k), lambda **k: rb.JointRate(1, max_steps=3, **k)])
def test_prices_combiners_and_a_curve_match_torch(make, device, monkeypatch):
    monkeypatch.setattr("risbf_torch.methods.layers.SETTLING", ())  # which is one more program
    channels = mimo(5, groups=(0, 1), antennas=3, elements=18, dtype=torch.cfloat)
    limits = rb.Limits(antenna=2.0, site=[3.0, 1.0], sites=[0, 1, 0])
    make = functools.partial(make, surface=SURFACES["practical"])
    assert_matches_torch(make, channels, device, start=warm(channels), limits=limits)


@pytest.mark.parametrize(
    ("options", "error"), [({"surface": SURFACES["active"]}, None), ({"outage": 0.05}, 0.01)], ids=["active", "outage"]
)
def test_the_outer_loop_and_the_rounds(options, error, device, monkeypatch):
    """Each takes a step or two, in the programs of the tests above and the one for a fixed surface."""
    monkeypatch.setattr("risbf_torch.methods.outer.precoder.MOST_STEPS", 1)
    monkeypatch.setattr("risbf_torch.rounds.estimates.UntilSettled.limit", 1)
    channels = small(dtype=torch.cfloat).replace(error_variance=error)
    make = functools.partial(rb.JointMMF, starts=1, max_steps=1, **options)
    assert_matches_torch(make, channels, device, start=warm(channels))


def test_a_nan_stays_in_its_own_threads(device):
    channels = small(3, dtype=torch.cfloat)
    channels.bs_ris[1, 0, 0] = torch.nan
    assert assert_matches_torch(SHORT["qos-layers"], channels, device).feasible.tolist() == [True, False, True]


def test_one_program_serves_every_surface_array_and_batch(only_compiled):
    for antennas, elements, count in ((5, 13, 1), (64, 128, 9), (3, 1000, 2)):
        channels = gaussian(count, antennas, elements, dtype=torch.cfloat).to("meta")
        solve(rb.APSA.pretrained(backend="cuda"), channels)
    assert (len(only_compiled), len(set(only_compiled))) == (9, 3)


@pytest.mark.parametrize(("make", "most"), [(rb.AMBF.pretrained, 100), (rb.JointMMF, 200), (rb.AMBF.paper, 150)])
def test_a_call_takes_few_launches(make, most, only_compiled):
    """On meta tensors, which take the path of a GPU, and raise if the host reads one."""
    solver, channels = make(backend="cuda").to("meta"), small(64, dtype=torch.cfloat).to("meta")
    solve(solver, channels)
    only_compiled.clear()
    with Operators() as seen:
        solve(solver, channels)
    assert 3 <= len(only_compiled) <= seen.count + len(only_compiled) <= most


@pytest.mark.skipif(shutil.which("ptxas") is None, reason="needs NVIDIA's ptxas")
@pytest.mark.parametrize("card", ["sm_75", "sm_80", "sm_89", "sm_90"])
@torch.no_grad()
@pytest.mark.slow
def test_every_kernel_assembles(card, only_compiled, tmp_path):
    """The oldest card has both precisions, the driver's full optimisation, and a bound on the spills."""
    precisions = PRECISIONS if card == "sm_75" else [torch.cfloat]
    for dtype in precisions:
        for name in ("ambf", "apsa", "qos-layers"):
            solver = SHORT[name](backend="cuda")
            solve(solver, small(dtype=dtype).to("meta"), 1.0, trace=True)
    assert len(set(only_compiled)) == 6 * len(precisions)
    for ptx in set(only_compiled):
        assert ".version 7.0\n.target sm_75" in ptx
        (tmp_path / "kernel.ptx").write_text(driver.prefetching(ptx))
        command = ["ptxas", "-v", f"--gpu-name={card}", f"--opt-level={3 if card == 'sm_75' else 0}", "kernel.ptx"]
        report = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stderr
        assert card != "sm_75" or int(re.findall(r"(\d+) bytes spill stores", report)[0]) < 2048


@torch.no_grad()
def test_a_planted_race_is_caught(monkeypatch):
    """With the syncs taken out, lanes read what others may not have written yet."""
    run = emulator.run
    monkeypatch.setattr(emulator, "run", lambda ptx, *rest: run(re.sub(r"bar\.warp\.sync.*", "", ptx), *rest))
    with emulator.as_driver(), pytest.raises(KernelError, match=r"Hazard.*no sync between"):
        solve(SHORT["qos-layers"](backend="cuda"), small(1))


@pytest.mark.parametrize(
    ("shift", "room", "cause"), [(0, 8, "out of bounds"), (8, 24, "misaligned vector")], ids=["bounds", "alignment"]
)
def test_a_planted_stray_access_is_caught(shift, room, cause):
    """Each thread reads 16 bytes, which begin too late or end too late."""
    ptx = """.visible .entry solve(.param .u64 solve_param_0)
{
ld.param.u64 %rd1, [solve_param_0];
ld.global.v2.f64 {%fd1, %fd2}, [%rd1];
ret;
}"""
    memory = torch.zeros(8, dtype=torch.double)
    first = memory.data_ptr()
    emulator.execute(ptx, "solve", 1, 32, 0, [first], [(first, first + 16)])
    with pytest.raises(RuntimeError, match=cause):
        emulator.execute(ptx, "solve", 1, 32, 0, [first + shift], [(first, first + room)])


def test_code_that_holds_a_call_is_refused():
    assert gpu._with_no_call("ld.param.u64 %rd1, [call_param];")
    for call in ("\tcall.uni (retval0), helper, (param0);", "\t@%p1 call helper;"):
        with pytest.raises(KernelError, match="left a call"):
            gpu._with_no_call(f"{{\n{call}\n}}")


@pytest.mark.parametrize(
    ("code", "kept"),
    [
        ("ld bar ld", 0),
        ("st bar ld", 1),
        ("ld bar st", 1),
        ("st bar bar ld", 1),
        ("st bar ld.param bar st.local", 0),
        ("$L: ld bar @p_bra_$L", 0),
        ("$L: st bar @p_bra_$L", 1),
        ("st @p_bra_$L bar ld $L: bar ld", 2),
        ("st bra_$L bar ld $L: ret", 0),
    ],
)
def test_only_syncs_that_order_nothing_are_dropped(code, kept):
    ptx = "\n".join(word.replace("_", " ") + ";" * (word[-1] != ":") for word in code.split())
    assert without_needless_syncs(ptx).count("bar") == kept


@pytest.mark.parametrize(
    "call",
    [
        lambda channels: rb.JointMMF(starts=1, tolerance=1e-7, max_steps=1)(channels, 1.0, start=warm(channels)),
        lambda channels: rb.APSA.unrolled(1)(channels, 1.0, reflection=warm(channels)[0]),
    ],
    ids=["steps-in-double", "fixed-surface"],
)
@torch.no_grad()
def test_auto_first_tries_the_very_programs_that_it_launches(call, monkeypatch):
    monkeypatch.setitem(backends._TARGETS, "cpu", "gpu")
    monkeypatch.setattr(backends, "_kernels", functools.cache(backends._kernels.__wrapped__))
    channels = small(1, dtype=torch.cfloat)
    with emulator.as_driver() as launches:
        call(channels)
        first = [launch.ptx for launch in launches]
        call(channels)
    second = [launch.ptx for launch in launches[len(first) :]]
    assert len(second) == 3
    assert all(first.count(ptx) > 1 for ptx in second)


@pytest.mark.parametrize(
    "sizes",
    [
        (1, 1, 1, 1, 1),
        (6, 2, 32, 100, 1),
        (6, 2, 32, 100, 6),
        (16, 16, 16, 400, 1),
        (16, 16, 8, 400, 1),
        (60, 6, 64, 9, 1),
    ],
)
def test_the_estimate_of_memory_covers_the_workspaces(sizes):
    kernels = {
        accelerated.accelerated_kernel: Loops.ACCELERATED,
        ambf.ambf_kernel: Loops.AMBF,
        apsa.apsa_kernel: Loops.APSA,
        scaling.denormalise_kernel: Loops.APSA,
    }
    for kernel, loop in kernels.items():
        assert gpu.workspace_bytes(kernel, Sizes(*sizes, torch.cdouble)) <= working_bytes(*sizes, loops=loop)
