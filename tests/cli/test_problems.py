"""Limits, utilities, links with no surface and several access points, in files and on the command line."""

import functools
import json

import numpy as np
import pytest
import scipy.io
import torch
from support import bands, gaussian

import risbf_torch as rb
from risbf_torch import io
from risbf_torch.cli import main


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def solved(flags, capsys):
    assert main(["solve", *flags.split(), "--output", "out.mat"]) == 0, capsys.readouterr().err
    return io.load_solution("out.mat"), capsys.readouterr().out


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("batch", [slice(3), 0])
def test_our_files_hold_links_with_no_surface_and_a_solutions_limits(suffix, batch):
    channels = gaussian()[batch].replace(bs_ris=None, ris_user=None)
    limits = rb.Limits(antenna=torch.tensor([1.0, np.inf, 2, 0]), site=[1.5, 1], sites=[0, 0, 1, 1])
    found = rb.JointUtility(rb.utilities.sum_rate)(channels, 5.0, 0.01, limits=limits)
    io.save_channels(f"c.{suffix}", channels)
    io.save_solution(f"s.{suffix}", found, limits=limits, least_sinr=0.01, utility="mine")
    again, stored = io.load_channels(f"c.{suffix}", quiet=True), io.load_limits(f"s.{suffix}")
    torch.testing.assert_close(io.load_solution(f"s.{suffix}").tensors(), found.tensors(), rtol=0, atol=0)
    assert torch.equal(rb.JointUtility(rb.utilities.sum_rate)(again, 5.0, 0.01, limits=stored).precoder, found.precoder)
    io.save_solution(f"s.{suffix}", found)
    assert io.load_limits(f"s.{suffix}") is None


def test_a_file_with_no_surface_is_solved_and_inspected(capsys):
    direct = gaussian(5).direct
    scipy.io.savemat("a.mat", {"H": direct.permute(1, 2, 0).numpy(), "snr_db": np.arange(7.0), "P": 5.0})
    flags = "a.mat --direct H --direct-axes k,n,s --groups unicast --noise-power 1 --power P"
    found, printed = solved(f"{flags} --problem rate", capsys)
    right = rb.JointRate()(rb.Channels(direct=direct, groups=range(3), noise_power=1.0), 5.0)
    torch.testing.assert_close(found.objective, right.objective)
    assert "no surface" in printed
    assert "random phases" not in printed
    assert "The budget is 5." in printed
    assert main(["inspect", *flags.split()]) == 0
    assert "too weak" not in capsys.readouterr().out
    assert solved("--elements 0 --count 2 --antennas 6", capsys)[0].reflection.shape == (2, 0)


@pytest.mark.parametrize(
    "other", [np.ones((6, 4)) + 0j, np.ones((6, 4)), np.ones(6) + 0j], ids=["matrix", "real", "vector"]
)
def test_a_surface_under_another_name_is_never_passed_over(other):
    np.savez("a.npz", direct=gaussian().direct[0].numpy(), G=other)
    reading = {"groups": "unicast", "noise_power": 1.0, "direct_axes": "k,n", "quiet": True}
    with pytest.raises(rb.FileError, match=r"no variable 'bs_ris' .* `--bs-ris none`.* G \("):
        io.load_channels("a.npz", **reading)
    assert io.load_channels("a.npz", bs_ris="none", **reading).elements == 0


def test_antennas_and_elements_on_two_axes_merge_and_give_the_sites(capsys):
    channels = gaussian(1, antennas=6, elements=8)[0]
    stored = {
        "d": channels.direct.unflatten(1, (2, 3)).permute(1, 2, 0),
        "g": channels.bs_ris.reshape(4, 2, 2, 3).permute(0, 2, 3, 1),
        "u": channels.ris_user.unflatten(1, (4, 2)).permute(1, 2, 0)[:, None],
        "most": torch.tensor([0.5, 1.0, 0.2]),
    }
    scipy.io.savemat("a.mat", {name: array.numpy() for name, array in stored.items()})
    flags = "a.mat --direct d --bs-ris g --ris-user u --direct-axes n,n,k --ris-user-axes m,1,m,k --groups 1,1,2"
    flags += " --noise-power 1 --problem mmf --power 5 --site-power most"
    found, printed = solved(f"{flags} --bs-ris-axes m,n,n,m", capsys)
    right = rb.JointMMF()(channels, 5.0, limits=rb.Limits(site=stored["most"], sites=[0, 1, 2] * 2))
    torch.testing.assert_close(found.precoder, right.precoder)
    assert "Their sites are [0, 1, 2, 0, 1, 2]" in printed
    assert "at 100.0%" in printed
    assert io.load_limits("out.mat").sites.tolist() == [0, 1, 2] * 2

    scipy.io.savemat("g.mat", {"g": channels.bs_ris.numpy()})
    assert main(["solve", *flags.split(), "--bs-ris", "g.mat", "--bs-ris-axes", "m,n"]) == 1
    assert "lie on two axes, name both in every link" in capsys.readouterr().err


def test_a_default_budget_far_under_the_limits_is_pointed_out(capsys):
    flags = "--count 2 --antennas 4 --elements 0 --problem mmf --antenna-power 1"
    assert "Only the budget binds" in solved(flags, capsys)[1]
    assert "Only the budget binds" not in solved(f"{flags} --power 4", capsys)[1]


def test_layers_take_limits_another_surface_and_a_shared_one_and_are_tuned_there(capsys):
    io.save_channels("a.npz", channels := bands(8, 2))
    flags = "a.npz --problem mmf --power 5 --method learned --layers 12 --antenna-power 1.3"
    found, _ = solved(f"{flags} --surface practical --shared-surface --tune tuned.json", capsys)
    layers = rb.APSA.pretrained("tuned.json", surface=rb.surfaces.Practical(), shared_surface=True)
    torch.testing.assert_close(found.objective, layers(channels, 5.0, limits=rb.Limits(antenna=1.3)).objective)


def test_a_sweep_has_a_line_of_layers_for_each_surface_under_its_limits():
    sweep = {
        "problem": "mmf",
        "scenario": {"antennas": 4, "ris": [4, 4], "direct_loss_db": 20, "user_antennas": 2},
        "methods": {"learned": 4},
        "surfaces": ["ideal", "practical"],
        "vary": "antenna_power",
        "values": [1e-4, 1e-3],
    }
    ideal, practical = np.reshape([row["mean_db"] for row in rb.sweeps.run(sweep, "out")], (2, 2))
    assert (practical < ideal - 0.1).all()
    assert practical[1] == pytest.approx(practical[0] + 10, abs=2)


def test_the_utilities_and_their_floors_are_those_of_python(capsys):
    io.save_channels("a.npz", channels := gaussian())
    efficiency = functools.partial(rb.utilities.energy_efficiency, circuit_power=2.0, weights=[1.0, 2.0])
    cases = {
        "efficiency --circuit-power 2 --weights 1,2": (efficiency, 0.0, None),
        "fairness --alpha 2 --antenna-power 0.5": (functools.partial(rb.utilities.alpha_fairness, alpha=2), 0.0, 0.5),
        "rate --least-sinr-db 0,0,3": (rb.utilities.sum_rate, [1, 1, rb.from_db(3.0)], None),
    }
    for flags, (utility, floors, most) in cases.items():
        found, printed = solved(f"a.npz --power 9 --problem {flags} --tensorboard log --plot a.png", capsys)
        right = rb.JointUtility(utility)(channels, 9.0, floors, limits=most and rb.Limits(antenna=most))
        torch.testing.assert_close(found.objective, right.objective)
        assert json.loads(scipy.io.loadmat("out.mat")["risbf_format"].item())["utility"] in printed
    assert "No SINR is under 0, 0, 3 dB" in printed


def test_every_flag_of_a_power_or_a_noise_takes_a_variable(capsys):
    channels = gaussian(1)[0]
    numbers = {"n": 0.5, "n_dbm": rb.to_dbm(0.5), "p_dbm": rb.to_dbm(5.0), "ris": 0.2}
    scipy.io.savemat("a.mat", {name: link.numpy() for name, link in channels.links.items()} | numbers)
    solver = rb.JointMMF(surface=rb.surfaces.Active(0.5))
    right = solver(channels.replace(noise_power=0.5), 5.0, limits=rb.Limits(surface=0.2)).objective
    for noises in ("--noise-power n --surface-noise-power n", "--noise-dbm n_dbm --surface-noise-dbm n_dbm"):
        flags = f"a.mat --groups 1,1,2 --problem mmf --power-dbm p_dbm --surface active --surface-power ris {noises}"
        torch.testing.assert_close(solved(flags, capsys)[0].objective, right, rtol=1e-3, atol=0)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--antenna-power 1,2", "--antenna-power: expected one value, or one for each of 4 antennas; got 2"),
        ("--site-power 1,2", "give each antenna's site with --sites"),
        ("--site-power 1,2,3 --sites 1,1,2,2", "one for each of 2 sites; got 3"),
        ("--antenna-power=-1", "antenna: expected zero or positive"),
        ("--antenna-power 1 --method paper", "limits: power limits need a joint solver"),
        ("--antenna-power most", "antenna_power: name its file"),
        ("--sites 1,1,2,2", "--sites goes with --site-power"),
        ("--surface-power 1", "this limit is for an active surface"),
        ("--least-sinr-db 3", "--least-sinr-db goes with --problem rate or efficiency or fairness, not qos"),
        ("--problem rate --alpha 2", "--alpha goes with --problem fairness, not rate"),
        ("--problem rate --least-sinr-db 0 --method learned", "learned does not solve the rate problem with floors"),
        ("--problem efficiency --circuit-power 0", "circuit_power: expected a finite number above 0"),
        ("--problem fairness --target-db 3", "has no targets"),
        ("--elements 0 --surface practical", "channels with no surface do not go together"),
    ],
)
def test_a_flag_that_does_not_fit_is_named(flags, message, capsys):
    assert main(["solve", "--count", "1", "--antennas", "4", *flags.split()]) == 1
    assert message in capsys.readouterr().err
