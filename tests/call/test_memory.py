"""What cannot fit is refused before it is allocated, and what can fit is not."""

import psutil
import pytest
import torch
from support import gaussian

import risbf_torch as rb
from risbf_torch.support import memory

GIB = 2**30


@pytest.fixture
def one_gib(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda device=None: GIB)


class Untouchable(rb.surfaces.Connected):
    def start(self, ideal):
        raise AssertionError("the surface was tried before the refusal")


@pytest.mark.parametrize("make", [rb.JointMMF, rb.baselines.RandomRISMMF, rb.baselines.IdealDesignMMF])
def test_a_surface_that_is_too_large_is_refused_untried(make, one_gib):
    with pytest.raises(MemoryError, match=r"one instance of .* 4000 elements"):
        make(surface=Untouchable(4000))(gaussian(1, elements=4000), 1.0)


@pytest.mark.parametrize(
    ("solver", "count"), [(rb.JointMMF(surface=Untouchable(100)), 10**4), (rb.APSA.unrolled(1), 10**6)]
)
def test_results_that_are_too_large_are_refused(solver, count, one_gib):
    with pytest.raises(MemoryError, match=f"the solutions of {count:,} instances"):
        solver(gaussian(1, elements=100), torch.ones(count))


def test_no_surface_is_charged_for_the_square_of_the_antennas_alone(one_gib):
    channels = gaussian(1, antennas=5000, elements=2, groups=[0])
    for surface in (rb.surfaces.Practical(), rb.surfaces.Active(0.1)):
        assert rb.JointMMF(surface=surface)(channels, 1.0).solved.all()
    with pytest.raises(MemoryError):
        rb.JointMMF(surface=rb.surfaces.Active(0.1))(gaussian(1, antennas=3000, elements=3000, groups=[0]), 1.0)


@pytest.mark.parametrize(
    ("files", "left"),
    [
        ({"memory.max": 9000, "memory.current": 7000, "memory.stat": "anon 6500\ninactive_file 500"}, 2500),
        ({"memory.max": 9000}, 9000),
        (
            {
                "memory/memory.limit_in_bytes": 9000,
                "memory/memory.usage_in_bytes": 8000,
                "memory/memory.stat": "inactive_file 1\ntotal_inactive_file 300",
            },
            1300,
        ),
    ],
    ids=["version-2", "only-a-limit", "version-1"],
)
def test_what_a_container_uses_counts_but_not_its_idle_cache(files, left, tmp_path, monkeypatch):
    (tmp_path / "memory").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "CGROUP", tmp_path)
    assert memory.available_bytes() == left


def test_a_container_with_no_limit_has_the_systems_memory(tmp_path, monkeypatch):
    (tmp_path / "memory.max").write_text("max\n")
    monkeypatch.setattr(memory, "CGROUP", tmp_path)
    assert memory.available_bytes() > 2**24


def test_a_jobs_control_group_counts_and_so_does_each_that_holds_it(tmp_path, monkeypatch):
    (tmp_path / "slurm/job/step").mkdir(parents=True)
    (tmp_path / "slurm/job/step/memory.max").write_text("max\n")
    (tmp_path / "slurm/job/memory.max").write_text("9000\n")
    (tmp_path / "cgroup").write_text("0::/slurm/job/step\n")
    monkeypatch.setattr(memory, "CGROUP", tmp_path)
    monkeypatch.setattr(memory, "MEMBERSHIP", tmp_path / "cgroup")
    assert memory.available_bytes() == 9000


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux enforces this limit")
def test_a_limit_on_the_address_space_counts():
    process = psutil.Process()
    before = process.rlimit(psutil.RLIMIT_AS)
    process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + GIB // 4, before[1]))
    try:
        assert memory.available_bytes() == pytest.approx(GIB / 4, rel=0.1)
    finally:
        process.rlimit(psutil.RLIMIT_AS, before)
