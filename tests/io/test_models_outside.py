"""Surfaces, users with several antennas, and estimates: in files, on the command line and in sweeps."""

import csv
import re

import numpy as np
import pytest
import scipy.io
import torch
from support import SURFACES, gaussian, mimo, solve

import risbf_torch as rb
from risbf_torch import io
from risbf_torch.cli import main
from risbf_torch.support.progress import listening

SMALL = "--count 2 --antennas 4 --elements 8 --group-sizes 2,1"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_our_files_hold_all_of_it(suffix):
    channels = mimo(2, streams=2).replace(error_variance=[0.1, 0.0, 0.2])
    io.save_channels(f"c.{suffix}", channels)
    read = io.load_channels(f"c.{suffix}", quiet=True)
    assert (read.streams, read.user_antennas) == (2, 2)
    torch.testing.assert_close(read._tensors(), channels._tensors(), rtol=0, atol=0)
    solution = solve(rb.JointMMF(surface=SURFACES["connected"], max_steps=1, openings=1, tolerance=0.01), channels)
    for surface in (None, *SURFACES.values()):
        io.save_solution(f"s.{suffix}", solution, surface=surface)
        assert io.load_surface(f"s.{suffix}") == surface
    torch.testing.assert_close(io.load_solution(f"s.{suffix}").tensors(), solution.tensors(), rtol=0, atol=0)
    io.save_solution(f"s.{suffix}", solution, surface=type("Mine", (rb.surfaces.Surface,), {})())
    with pytest.raises(rb.FileError, match="your own class Mine"):
        io.load_surface(f"s.{suffix}")


def test_other_peoples_files_name_the_users_antennas_and_the_variance():
    channels, variance = mimo(5), np.arange(15.0).reshape(5, 3)
    links = {"D": channels.direct.permute(2, 3, 1, 0), "G": channels.bs_ris, "R": channels.ris_user.permute(3, 2, 1, 0)}
    scipy.io.savemat("f.mat", {name: link.numpy() for name, link in links.items()} | {"e": variance})
    names = {"direct": "D", "bs_ris": "G", "ris_user": "R", "groups": [1, 1, 2], "noise_power": 1.0, "quiet": True}
    axes = {"direct_axes": "user_antennas,antennas,users,samples", "ris_user_axes": "m,r,k,s"}
    read = io.load_channels("f.mat", **names, **axes, streams=2, error_variance="e")
    torch.testing.assert_close(read._tensors(), channels.replace(error_variance=variance)._tensors())
    assert read.streams == 2
    for partly in ({}, {"direct_axes": axes["direct_axes"]}):
        with pytest.raises(rb.FileError, match="user_antennas"):
            io.load_channels("f.mat", **names, **partly)


def test_the_adapters_take_receivers_with_several_antennas():
    channels = mimo(5, streams=2)
    links = channels.links | {"bs_ris": channels.bs_ris[:, None]}
    rest = {"groups": channels.groups, "noise_power": 1.0, "streams": 2}
    deep = io.from_deepmimo(**{name: x.movedim(0, -1) for name, x in links.items()}, subcarriers=1, **rest)
    traced = io.from_sionna(**{name: x.movedim(0, -1)[:, :, None, :, None] for name, x in links.items()}, **rest)
    for read in (deep, traced[0]):
        torch.testing.assert_close(read.links, channels.links)
        assert read.streams == 2


@pytest.mark.parametrize(
    ("flags", "surface"),
    [
        ("--surface states --states=-0.9,0.1+0.7i --method random-ris", rb.surfaces.States([-0.9, 0.1 + 0.7j])),
        ("--surface STAR --transmitted 0,1,1 --tensorboard log", rb.surfaces.STAR([False, True, True])),
        ("--surface connected --block-size 4 --non-reciprocal --plot c.png", rb.surfaces.Connected(4, False)),
        ("--surface active --surface-noise-dbm -100 --most-gain 10", rb.surfaces.Active(1e-13, 10.0)),
        ("--surface practical --least 0.5 --method ideal-design", rb.surfaces.Practical(0.5)),
        ("--user-antennas 2 --streams 2", None),
    ],
)
def test_solve_takes_each_surface(flags, surface, capsys):
    assert main(f"solve --problem mmf {SMALL} {flags} --output s.mat".split()) == 0
    assert "2 of 2" in capsys.readouterr().out
    assert io.load_surface("s.mat") == surface
    several = 1 + (surface is None)
    channels = rb.Scenario(antennas=4, ris=(4, 2), group_sizes=(2, 1), user_antennas=several, streams=several).sample(2)
    found = io.load_solution("s.mat")
    torch.testing.assert_close(
        rb.sinr(channels, found.precoder, found.reflection, surface=surface), found.sinr, rtol=1e-3, atol=0
    )


@pytest.mark.parametrize("problem", ["qos --target-db 0", "mmf", "rate"])
def test_solve_shows_the_worst_users_outage(problem, capsys):
    assert main(f"solve --problem {problem} {SMALL} --error-db -20 --outage 0.02 --output s.npz".split()) == 0
    assert re.search(r"outage at .*: (2|1\.99)% on average, and at most (2|1\.99)%", capsys.readouterr().out)
    assert main(["inspect", "s.npz"]) == 0
    assert "at an outage of 0.02" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--least 0.3", "--least goes with --surface practical, not ideal"),
        ("--surface active", "needs --surface-noise-dbm or --surface-noise-power"),
        ("--surface states --states 1,one", "complex numbers such as"),
        ("--surface practical --method paper", "--surface goes with --method joint"),
        ("--streams 2", "at most one for each of a user's 1 antennas"),
        ("--outage 0.05", "no error_variance"),
        ("--error-db -10 --outage 0.05 --method paper", "--outage goes with --method joint"),
        ("--error-variance e", "--error-variance is for channels from a file"),
    ],
)
def test_flags_that_do_not_fit_get_a_message(flags, message, capsys):
    assert main(f"solve {SMALL} {flags}".split()) != 0
    assert message in capsys.readouterr().err


def test_the_outer_loop_reports_its_steps():
    steps = []
    with listening(lambda: steps.append(1)):
        found = solve(rb.JointMMF(surface=SURFACES["connected"]), gaussian(1))
    after_openings = found.iterations - 3 * 12
    assert 0 < after_openings <= len(steps) <= after_openings + 1


def swept(tmp_path, lines):
    common = "scenario: {antennas: 4, ris: [4, 2], group_sizes: [2], direct_loss_db: 30}\n"
    (tmp_path / "mine.yaml").write_text(common + lines)
    code = main(["reproduce", "mine.yaml"])
    return list(csv.DictReader((tmp_path / "results/mine.csv").read_text().splitlines())) if code == 0 else None


def test_a_sweep_has_a_line_for_each_surface(tmp_path, capsys):
    head = "problem: mmf\nvary: power_dbm\nvalues: [20]\nmethods: {joint: 2, ideal-design: 2}\n"
    rows = swept(tmp_path, head + "surfaces: [ideal, {kind: connected, size: 4}]")
    names = [(row["method"], row["surface"]) for row in rows]
    assert names == [("joint", "Ideal"), ("joint", "Connected(size=4)"), ("ideal-design", "Connected(size=4)")]
    ideal, connected, imitated = (float(row["mean_db"]) for row in rows)
    assert connected > ideal == pytest.approx(imitated, abs=0.01)
    for wrong, message in (("{kind: connected, size: 3}", "divisor"), ("{kind: connected, sise: 4}", "no 'sise'")):
        assert swept(tmp_path, f"{head}surfaces: [{wrong}]") is None
        assert message in capsys.readouterr().err


def test_a_sweep_over_the_error(tmp_path):
    rows = swept(
        tmp_path, "problem: qos\nvary: error_db\nvalues: [-20]\nmethods: {naive: 2, joint: 2}\noutages: [0.05]"
    )
    naive, default, guarded = (float(row["mean_worst_outage"]) for row in rows)
    assert naive > default > guarded == pytest.approx(0.05, rel=0.01)
    assert sorted(rows, key=lambda row: float(row["mean_db"])) == rows
