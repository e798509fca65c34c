"""`risbf check`, on the CPU."""

from unittest import mock

import pytest
import torch
from support import run_python

from risbf_torch.cli import main
from risbf_torch.cli.check import cases, checks
from risbf_torch.engine.kernels.backend import Kernels
from risbf_torch.engine.kernels.targets import cpu


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))


@pytest.fixture
def short_check(monkeypatch):
    """Three checks. It returns the mock that gives their answers."""
    monkeypatch.setattr(cases, "STEPS", dict(list(cases.STEPS.items())[:3]))
    monkeypatch.setattr(cases, "SOLVES", {})
    for part in ("_gradients", "_speeds"):
        monkeypatch.setattr(checks, part, lambda device: ())
    monkeypatch.setattr(checks, "_answer", checks._answer.__wrapped__)
    monkeypatch.setattr(checks, "_compared", compared := mock.Mock(wraps=checks._compared))
    return compared


@pytest.mark.slow
def test_it_holds_on_every_route(capsys):
    assert main(["check", "--count=4"]) == 0
    table, report = capsys.readouterr().out.split("For a report")
    assert table.count(" ok\n") == len(cases.STEPS) + len(cases.SOLVES) + 4
    assert table.count("gradient of") == 2
    assert f"torch {torch.__version__}" in report
    assert "speed of JointMMF" in report
    assert len(report.splitlines()) < 8


def test_it_runs_without_the_libraries_for_training():
    program = """
import sys
sys.modules.update(dict.fromkeys(["lightning", "jsonargparse", "ruamel", "tensorboard", "matplotlib"]))
from risbf_torch.cli import check, main
every = check.checks_of
check.checks_of = lambda *given: every(*given)[:1]
sys.exit(main(["check", "--count=1"]))
"""
    assert "All 1 checks hold" in run_python(program).stdout


def test_it_finds_a_fault_in_one_instance(short_check, monkeypatch, capsys):
    sound = Kernels.whole_call

    def faulty(self, job, *rest):
        return sound(self, job._replace(schedule=job.schedule * torch.tensor([1, 1, 1, 0.3, 1])[:, None, None]), *rest)

    monkeypatch.setattr(Kernels, "whole_call", faulty)
    assert main(["check", "--count=5"]) == 1
    table, report = capsys.readouterr().out.split("For a report")
    assert (table.count("FAILED"), report.count("1 wrong, as at 3")) == (2, 2)


def test_it_reports_a_lost_device_and_then_carries_on_past_that_check(short_check, capsys):
    with mock.patch.object(cpu.Program, "run", side_effect=RuntimeError("CUDA error: misaligned address")):
        assert main(["check", "--count=2"]) == 1
    assert "The device was lost, so 2 checks were not run" in capsys.readouterr().out
    assert main(["check", "--count=2"]) == 1
    assert "1 faults in 3 checks" in capsys.readouterr().out
    assert short_check.call_count == 3


@pytest.mark.parametrize(
    ("flags", "damaged", "runs"), [([], False, 1), (["--restart"], False, 3), (["--count=3"], False, 3), ([], True, 3)]
)
def test_a_stopped_check_carries_on(flags, damaged, runs, short_check, tmp_path, capsys):
    short_check.side_effect = [mock.DEFAULT, mock.DEFAULT, KeyboardInterrupt]
    assert main(["check", "--count=2"]) == 130
    assert "carry on" in capsys.readouterr().err
    (kept,) = tmp_path.glob("*/check-*")
    if damaged:
        kept.write_bytes(kept.read_bytes()[:20])
    short_check.reset_mock(side_effect=True)
    assert main(["check", "--count=2", *flags]) == 0
    assert capsys.readouterr().out.count(" ok\n") == 3
    assert short_check.call_count == runs
    assert kept.exists() == ("--count=3" in flags)
