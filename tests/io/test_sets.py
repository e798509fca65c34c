"""Sets that are solved into a folder a part at a time, and read back."""

import errno
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from support import TESTS, gaussian
from torch.utils.data import DataLoader, StackDataset, Subset

import risbf_torch as rb
from risbf_torch import io
from risbf_torch.cli import main, sets
from risbf_torch.support.files import FileError
from risbf_torch.training import ChannelData

SOLVE = "solve --problem mmf --method learned --antennas 4 --elements 6 --group-sizes 2,1 --count 18"


@pytest.fixture(autouse=True)
def _small_parts_in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sets, "MOST_IN_PART", 4)


def run(command=SOLVE, output="set/"):
    return main([*command.split(), "--output", output])


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@pytest.fixture
def unbroken():
    assert run(output="whole/") == 0
    return contents("whole")


def failing_at(call, error):
    """In the place of `os.fsync`, which comes between the writing of a file and its naming."""
    calls = iter(range(100))

    def fsync(_):
        if next(calls) == call:
            raise error

    return fsync


@pytest.mark.parametrize(
    "flags",
    [
        "",
        "--elements 0",
        "--user-antennas 2 --streams 2",
        "--surface practical --error-db -20",
        "--shared-surface --fadings 2",
        "--problem qos --target-db 3",
    ],
)
def test_a_set_holds_channels_with_their_own_solutions_and_fixed_phases(flags):
    assert run(f"{SOLVE} {flags}") == 0
    stored = io.SolvedSet("set")
    channels, solution = stored[:]
    assert len(stored) == len(solution) == len(set(channels.direct.flatten(1)[:, 0].tolist())) == 18
    assert solution.solved.all()
    sinr = rb.sinr(channels.to(torch.cdouble), solution.precoder, solution.reflection, surface=stored.surface)
    torch.testing.assert_close(sinr.float(), solution.sinr, rtol=1e-4, atol=0)

    link = rb.effective_channel(channels, solution.reflection, surface=stored.surface)
    if channels.user_antennas > 1:
        received = solution.combiners @ link @ solution.precoder[:, None]
        wanted = torch.stack([received[:, 0, 0, 0], received[:, 0, 1, 1], received[:, 2, 0, 2], received[:, 2, 1, 3]])
        assert wanted.angle().abs().max() < 1e-3  # so the combiners were turned with the beams
        link = link[..., 0, :]
    first_users = torch.tensor([0, 2]).repeat_interleave(channels.streams)
    assert (link[..., first_users, :] @ solution.precoder).diagonal(0, -2, -1).angle().abs().max() < 1e-3


@pytest.mark.parametrize("target_db", [10, 60, 100])
def test_the_turned_beams_still_meet_their_targets_in_single_precision(target_db):
    assert run(f"solve --antennas 8 --elements 6 --count 18 --target-db {target_db}") == 0
    channels, solution = io.SolvedSet("set")[:]
    assert solution.feasible.all()
    assert (rb.sinr(channels.to(torch.cdouble), solution.precoder, solution.reflection) >= 10 ** (target_db / 10)).all()


def test_infinite_settings_are_written_as_standard_json():
    assert run(f"{SOLVE} --direct-loss-db inf") == 0
    assert json.loads(Path("set/set.json").read_text(), parse_constant=pytest.fail)["settings"]["direct_loss_db"]
    assert run(f"{SOLVE} --direct-loss-db inf") == 0


def test_a_files_set_holds_its_channels_and_what_the_solver_answers():
    present = torch.ones(10, 3, dtype=torch.bool)
    present[::2, 0] = False
    io.save_channels("own.npz", own := gaussian(10).replace(present=present))
    assert run("solve own.npz --problem mmf --method learned --power-dbm 30 --samples 1:") == 0
    channels, solution = io.SolvedSet("set")[:]
    torch.testing.assert_close(channels._tensors(), own[1:]._tensors())
    torch.testing.assert_close(solution.objective, rb.APSA.pretrained()(own[1:], 1.0).objective)
    received = rb.effective_channel(channels, solution.reflection) @ solution.precoder
    assert received[1::2, 1, 0].angle().abs().max() < 1e-9
    torch.testing.assert_close(io.load_channels("set", samples="2:7").links, own[3:8].links)


@pytest.mark.parametrize("call", [0, 1, 3, 5])
def test_a_stopped_run_carries_on_to_the_same_set(call, unbroken, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", failing_at(call, KeyboardInterrupt))
        assert run() != 0
    finished = {path: path.stat().st_ino for path in Path("set").glob("part-*")}
    assert len(finished) == max(call - 1, 0)
    assert run() == 0
    assert contents("set") == unbroken
    assert all(path.stat().st_ino == inode for path, inode in finished.items())


KILLED = """
import itertools, os, signal, sys
from risbf_torch.cli import main, sets
sets.MOST_IN_PART, calls = 4, itertools.count()
os.fsync = lambda _: next(calls) == int(sys.argv[1]) and os.kill(os.getpid(), signal.SIGKILL)
main(sys.argv[2:])
"""


@pytest.mark.slow
def test_a_run_that_is_killed_again_and_again_ends_as_an_unbroken_one(unbroken):
    for call in (0, 1, 2, 1):
        killed = subprocess.run([sys.executable, "-c", KILLED, str(call), *SOLVE.split(), "--output", "set/"])
        assert killed.returncode == -signal.SIGKILL
    assert run() == 0
    (unnamed,) = Path("set").glob(".*.json")  # of the first run, and not told from one that another process writes
    unnamed.unlink()
    assert contents("set") == unbroken


def test_a_full_disk_loses_no_finished_part(unbroken, monkeypatch, capsys):
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", failing_at(3, OSError(errno.ENOSPC, "No space left on device")))
        assert run() != 0
    assert "No space left on device). The finished parts are kept" in capsys.readouterr().err
    with pytest.raises(FileError, match="only 2 of its 5 parts"):
        io.SolvedSet("set")
    partial = io.SolvedSet("set", partial=True)[:]
    torch.testing.assert_close(partial.solution.tensors(), io.SolvedSet("whole")[:8].solution.tensors())
    assert run() == 0
    assert contents("set") == unbroken


def test_each_process_takes_its_own_parts(unbroken, monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    for rank, parts in (("1", [1, 3]), ("0", [0, 1, 2, 3, 4])):
        monkeypatch.setenv("RANK", rank)
        assert run() == 0
        assert sorted(int(path.stem[-6:]) for path in Path("set").glob("part-*")) == parts
    assert contents("set") == unbroken


def test_a_truncated_part_is_named_and_solved_again(unbroken):
    Path("whole/part-000001.npy").write_bytes(unbroken["part-000001.npy"][:-5])
    with pytest.raises(FileError, match=r"part-000001\.npy: truncated"):
        io.SolvedSet("whole")[5]
    assert run(output="whole") == 0
    assert contents("whole") == unbroken


@pytest.mark.parametrize("flag", ["--seed 1", "--count 19", "--power-dbm 3", "--method joint", "--antennas 5"])
def test_other_settings_for_a_folder_are_refused(flag, unbroken, capsys):
    assert run(f"{SOLVE} {flag}", "whole/") != 0
    assert f"holds a set with another {flag.split()[0][2:]}" in capsys.readouterr().err
    assert contents("whole") == unbroken


def test_a_file_in_the_folders_place_is_named_and_kept(capsys):
    Path("set").write_text("mine")
    assert run() == 1
    assert "a file, not a folder" in capsys.readouterr().err
    assert Path("set").read_text() == "mine"


def test_another_file_of_the_same_name_is_refused(capsys):
    for seed in (0, 1):
        io.save_channels("own.npz", gaussian(5, seed=seed))
        assert run("solve own.npz --problem mmf --method learned") == 0 or seed
    assert "holds a set with another input" in capsys.readouterr().err


def test_indices_and_loaders(unbroken):
    stored = io.SolvedSet("whole")
    channels, solution = stored[:]
    for index in (5, -1, slice(2, 15, 3), [17, 3, 4, 4]):
        torch.testing.assert_close(stored[index].channels.links, channels[index].links)
        torch.testing.assert_close(stored[index].solution.tensors(), solution[index].tensors())
    with pytest.raises(IndexError, match="within the set's 18"):
        stored[18]
    order = [9, 2, 17, 0]
    for data in (stored, Subset(stored, range(18)), list(stored), StackDataset(channels, solution)):
        ((some, answers),) = DataLoader(data, batch_sampler=[order])
        torch.testing.assert_close(some.links, channels[order].links)
        torch.testing.assert_close(answers.tensors(), solution[order].tensors())
    ((*items,),) = DataLoader(stored, batch_sampler=[order], collate_fn=list)
    assert [float(answer.objective) for _, answer in items] == solution.objective[order].tolist()


def test_solutions_with_curves_of_other_lengths_collate():
    found = [rb.APSA.unrolled(depth).requires_grad_(False)(gaussian()[0], 1.0, trace=True) for depth in (2, 4)]
    (batch,) = DataLoader(found, batch_size=2)
    assert batch.trace["objective"].isnan().sum(-1).tolist() == [2, 0]
    with pytest.raises(TypeError, match="one instance"):
        len(found[0])


def test_training_reads_a_set_as_it_would_take_the_same_channels(unbroken):
    stored = io.SolvedSet("whole")
    sources = stored[:].channels, stored, io.ChannelSource(file="whole")
    first, *others = (ChannelData(source=source, batch_size=5).draw(False, 3).channels.links for source in sources)
    torch.testing.assert_close(others, [first, first])
    short = "--model.layers=2 --trainer.max_epochs=1 --data.batches_per_epoch=2 --data.validation_batches=1"
    assert run(f"train quick --channels whole/ {short} --trainer.accelerator=cpu", "run") == 0
    assert rb.APSA.pretrained("run/last.ckpt").schedule.columns() != rb.APSA.unrolled(2).schedule.columns()


def test_a_set_of_version_1_opens_whole():
    channels, solution = io.SolvedSet(TESTS / "io" / "set-version-1")[:]
    assert (len(channels), channels.groups) == (3, (0, 0, 1))
    assert {"multipliers", "residual"} <= solution.tensors().keys()
    torch.testing.assert_close(rb.sinr(channels, solution.precoder, solution.reflection), solution.sinr)


def test_a_later_version_is_refused(unbroken):
    Path("whole/set.json").write_text(json.dumps(json.loads(unbroken["set.json"]) | {"version": 2}))
    with pytest.raises(FileError, match="version"):
        io.SolvedSet("whole")
