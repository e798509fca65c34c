import csv
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from support import as_cascade, gaussian

import risbf_torch as rb
from risbf_torch import io
from risbf_torch.cli import main, solve
from risbf_torch.io.config import read_config
from risbf_torch.measuring import mean_and_half_width
from risbf_torch.support.files import bundled
from risbf_torch.sweeps import points
from risbf_torch.sweeps.settings import read_sweep

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")  # as Python does outside pytest

SWEEP = """\
title: $5 of café_power$ \\frac
problem: qos
scenario: {ris: [3, 3], antennas: 1, group_sizes: [1, 1], noise_dbm: -1e2}
vary: target_db
values: [-10, 10]
methods: {paper: 4, joint: 3}
slow_methods: {slsqp: 1}
"""


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(("problem", "method"), [("qos", "joint"), ("mmf", "paper"), ("mmf", "learned")])
def test_solve_prints_what_it_saves(problem, method, capsys, tmp_path):
    flags = f"--problem {problem} --method {method} --count 19 --elements 20 --output s.npz --plot c.png"
    assert main(["solve", *flags.split()]) == 0
    found, printed = io.load_solution("s.npz"), capsys.readouterr().out
    level = rb.to_dbm(found.power) if problem == "qos" else rb.to_db(found.sinr.amin(-1))
    assert re.search(rf"{method} +{level.mean():.2f} dBm? +\+\d\.\d\d dB +19 of 19 +[\d.,]+ ms", printed)
    assert (tmp_path / "c.png").read_bytes().startswith(b"\x89PNG")


def test_one_variable_a_file_with_samples_last_and_users_as_columns():
    rng = np.random.default_rng(0)
    links = {"BI": (16, 6, 20), "IU": (16, 4, 20), "BU": (6, 4, 20)}
    links = {name: rng.normal(size=shape) + 1j * rng.normal(size=shape) for name, shape in links.items()}
    for name, array in links.items():
        scipy.io.savemat(f"{name}.mat", {f"H_{name}": array})
    flags = "--bs-ris BI.mat --ris-user IU.mat --direct BU.mat --conjugate direct,ris-user --groups 1,1,2,2"
    assert main(["solve", *flags.split(), "--noise-dbm", "30", "--output", "s.mat"]) == 0
    saved = scipy.io.loadmat("s.mat")
    for s, k in np.ndindex(20, 4):
        received = (
            links["BU"][:, k, s].conj()
            + links["IU"][:, k, s].conj() @ np.diag(saved["reflection"][s]) @ links["BI"][..., s]
        )
        gain = np.abs(received @ saved["precoder"][s]) ** 2
        assert gain[k // 2] / (gain[1 - k // 2] + 1) == pytest.approx(saved["sinr"][s, k])
    assert saved["sinr"].min() >= 10


def test_a_cascade_over_the_noise_with_a_dead_user(capsys):
    channels = as_cascade(gaussian(7, antennas=5, groups=range(3)))
    channels.cascade[1, 2], channels.direct[1, 2] = 0, 0
    stored = np.concatenate([channels.cascade, channels.direct[:, :, None]], 2).transpose(2, 3, 1, 0)
    scipy.io.savemat("c.mat", {"C": stored})
    flags = (
        "c.mat --cascade C --cascade-axes m,n,k,s --direct last-element --groups unicast --noise-power 1 --power 100"
    )
    assert main(f"solve {flags} --problem mmf --count 4 --drop-unreachable --output s.npz".split()) == 0
    expected = rb.JointMMF()(channels[:4].replace(present=channels.direct[:4].any(-1)), 100.0)
    np.testing.assert_allclose(io.load_solution("s.npz").sinr, expected.sinr)
    assert main(f"inspect {flags}".split()) == 0
    printed = capsys.readouterr().out
    for text in (
        "20.0 dB over the noise",
        "Left out 1 users with no path, in 1 of 4",
        "4 of 4",
        "complex double",
        "users [2]",
    ):
        assert text in printed


def test_the_power_from_a_variable_and_a_range_of_samples(capsys):
    channels = gaussian(7)
    scipy.io.savemat("a.mat", {"set": {"P": 4.0, "sigma2": 1.0}, **{k: x.numpy() for k, x in channels.links.items()}})
    flags = "a.mat --groups 0,0,1 --noise-power set.sigma2 --power set.P --samples 2:5"
    assert main(f"solve {flags} --problem mmf --output s.npz".split()) == 0
    np.testing.assert_allclose(io.load_solution("s.npz").sinr, rb.JointMMF()(channels[2:5], 4.0).sinr)
    assert main(f"inspect {flags}".split()) == 0
    printed = capsys.readouterr().out
    assert printed.count("Took samples 2 to 4 of 7") == printed.count("6.0 dB over the noise") == 2


def test_samples_with_no_path_are_not_counted_as_solved(capsys):
    channels = gaussian(40, direct=False)
    channels.ris_user[1:] = 0
    io.save_channels("a.npz", channels)
    assert main(["solve", "a.npz", "--problem=mmf", "--power=1"]) == 0
    printed = capsys.readouterr().out
    assert re.search(rf"{rb.to_db(rb.JointMMF()(channels[0], 1.0).objective):.2f} dB .* 1 of 40 ", printed)
    assert "The mean is over the 1 solved" in printed
    assert "39 of 40: a user whose channel is zero" in printed


def test_a_warning_is_one_line(capsys):
    assert main(["solve", "--problem=rate", "--count=20", "--elements=9", "--noise-dbm=-280"]) == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("risbf: warning: noise_power: the SNR is over 128 dB")


def test_the_sum_rate_under_one_surface_for_the_subcarriers(capsys, tmp_path):
    channels = rb.Scenario(antennas=4, ris=(3, 2), group_sizes=(1, 2)).sample(5, fadings=7)
    np.savez("a.npz", **{name: link.transpose(0, 1) for name, link in channels.links.items()})
    flags = "a.npz --bs-ris-axes f,s,m,n --groups 1,2,2 --noise-dbm -100 --problem rate --weights 1,2 --output s.npz"
    assert main(f"solve {flags}".split()) == 0
    assert "see --shared-surface" in capsys.readouterr().out
    assert main(f"solve {flags} --shared-surface --count 4 --plot c.png --tensorboard log".split()) == 0
    expected = rb.JointRate(shared_surface=True)(channels[:4], 0.01, [1.0, 2.0])
    np.testing.assert_allclose(io.load_solution("s.npz").objective, expected.objective)
    assert f"{expected.objective.mean():.2f} bit/s/Hz" in capsys.readouterr().out

    methods = "methods: {joint: 2, slsqp: 1, random-ris: 2, no-ris: 2}"
    (tmp_path / "r.yaml").write_text(
        f"problem: rate\nscenario: {{antennas: 4}}\nvary: elements\nvalues: [4]\n{methods}"
    )
    assert main(["reproduce", "r.yaml"]) == 0
    joint, _, random, _ = csv.DictReader((tmp_path / "results/r.csv").read_text().splitlines())
    assert float(random["mean_rate"]) < float(joint["mean_rate"]) < 30


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("solve missing.mat", "missing.mat: no such file"),
        ("solve empty.mat", "the file is empty"),
        ("solve cut.npz", "truncated"),
        ("solve text.mat", "a table of numbers as text"),
        ("solve .", "a folder"),
        ("solve own.npz --output own.npz", "this is an input"),
        ("solve own.npz --output link.npz", "this is an input"),
        ("solve own.npz --elements 5", "--elements is for simulated channels"),
        ("solve own.npz --conjugate direct", "conjugate does not apply"),
        ("solve --output nowhere/s.npz", "cannot write here"),
        ("solve --output s.csv", "ends in .npz or .mat"),
        ("solve --plot nowhere/c.png", "cannot write here"),
        ("solve --tensorboard own.npz/log", "own.npz"),
        ("solve --count 1000000000", "the limit is"),
        ("solve --elements 1000000000000000000", "the limit is"),
        ("solve --count 0", "count: expected"),
        ("solve --groups 1,2", "--groups is for channels from a file"),
        ("solve --target-db 1,2", "one for each of 6 users"),
        ("solve --power-dbm 3", "budget of a problem such as --problem mmf"),
        ("solve --problem rate --weights 1,2,3", "one for each of 2 groups"),
        ("solve --problem rate --target-db 3", "the sum rate has no targets"),
        ("solve --problem rate --method paper", "does not solve the rate problem"),
        ("solve --method paper --shared-surface", "--shared-surface goes with --method joint"),
        ("solve --layers 5", "shipped with 12 and 24 layers"),
        ("solve --method learned-paper --layers 5", "shipped with 24, 512 and 2048 layers"),
        ("solve --power 3", "--power is the budget"),
        ("solve --problem mmf --power -3", "--power: expected"),
        ("solve own.npz --samples 1:4", "within 0:3"),
        ("solve --samples 1:4", "--samples is for channels from a file"),
        ("solve --problem mmf --power P", "power: name its file"),
        ("solve own.npz --problem mmf --power P", "no variable 'P'"),
        ("solve own.npz --problem mmf --power groups", "power: expected one value"),
        ("solve --problem mmf --power own.npz:noise_power --output own.npz", "this is an input"),
        ("solve own.npz --count 4", "at most the 3 samples"),
        ("solve --method qos2mmf", "does not solve the qos problem"),
        ("solve --method paper --starts 2", "--starts goes with"),
        ("solve --checkpoint text.mat", "nor whole JSON"),
        ("solve --device cuda:99", "CUDA devices"),
        ("inspect cut.npz", "truncated"),
        ("train nothing", "no shipped config"),
        ("train quick --model.layer=3", "layer"),
        ("train quick --data.batch_size=1000000000", "the limit is"),
        ("train quick --channels empty.mat", "the file is empty"),
        ("reproduce text.mat", "expected lines of `key: value`"),
    ],
)
def test_a_failure_is_one_line_before_any_solve(command, message, tmp_path, capsys, monkeypatch):
    io.save_channels("own.npz", gaussian())
    own = (tmp_path / "own.npz").read_bytes()
    for name, content in {"empty.mat": b"", "cut.npz": own[:500], "text.mat": b"1, 2, 3"}.items():
        (tmp_path / name).write_bytes(content)
    link = Path.hardlink_to if sys.platform == "win32" else Path.symlink_to  # a symbolic one needs a privilege there
    link(tmp_path / "link.npz", tmp_path / "own.npz")
    monkeypatch.setattr(solve, "_solve", lambda *_: pytest.fail("it began to solve"))
    assert main(command.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("risbf: error: ")
    assert message in line
    assert (tmp_path / "own.npz").read_bytes() == own


@pytest.mark.slow
def test_ctrl_c_ends_a_long_solve_and_writes_nothing(tmp_path):
    flags = ["--method=paper", "--problem=mmf", "--count=20000", "--elements=16", "--output=s.npz"]
    assert main(["solve", *flags[:2], "--count=1"]) == 0  # so that the kernel is compiled
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    restore = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.default_int_handler)}
    with subprocess.Popen([sys.executable, "-m", "risbf_torch", "solve", *flags], **pipes, **restore) as process:
        process.stdout.readline()
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(4)
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 130
        assert process.stderr.read() == "risbf: interrupted\n"
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        (lambda c: c, None),
        (lambda c: c.replace(noise_power=1e-6), "wrong unit"),
        (
            lambda c: c.replace(ris_user=c.ris_user / 1e3),
            "too weak to matter: at best it adds under 0.3 dB to the direct one. An active",
        ),
        (lambda c: c.replace(direct=None, ris_user=c.ris_user * c.membership[:, :1]), "users [3, 4, 5]"),
        (lambda c: c.replace(bs_ris=c.bs_ris * np.nan), "4 samples hold NaN"),
    ],
)
def test_inspect_warns_of_slips(change, warning, capsys):
    io.save_channels("a.mat", channels := change(rb.Scenario().sample(4)))
    assert main(["inspect", "a.mat"]) == 0
    printed = capsys.readouterr().out
    assert "(4, 100, 32)" in printed
    assert warning in printed if warning else "Warning" not in printed
    if warning is None:
        assert f"{rb.to_db(0.01 / 1e-13 * channels.direct.norm(dim=-1).max() ** 2):.1f} dB" in printed


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_config_reads_alike_however_it_was_saved(encoding, line_end, tmp_path):
    (tmp_path / "a.yaml").write_bytes(
        "noise: 1e-13\ntitle: café\nproblem: no\n".replace("\n", line_end).encode(encoding)
    )
    assert read_config(tmp_path / "a.yaml") == {"noise": 1e-13, "title": "café", "problem": "no"}


def test_no_break_spaces_from_a_web_page_count_as_spaces(tmp_path):
    (tmp_path / "a.yaml").write_text("data:\n\xa0 size:\xa02\ntitle: a\xa0b", encoding="utf-8")
    assert read_config(tmp_path / "a.yaml") == {"data": {"size": 2}, "title": "a\xa0b"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SWEEP.replace("antennas", "antenas"), "antenas"),
        (SWEEP + "sed: 1", "sed"),
        (SWEEP + "vary: antennas", "line 8.*duplicate key"),
        (SWEEP + "\tseed: 1", "line 8"),
        (SWEEP + "target_db: 1,5", "target_db"),
        (SWEEP + "target_db:", "target_db has no value"),
        (SWEEP + "version: first", "version: expected a number"),
        (SWEEP + "version: 2", "format version 2"),
        (SWEEP.replace("joint", "jiont"), "'jiont' is no method"),
        (SWEEP.replace("target_db", "elements"), "values: expected an integer of at least 1"),
        (SWEEP.encode("cp1252"), "not UTF-8"),
        (SWEEP.encode("utf-32"), "not UTF-8"),
    ],
)
def test_a_wrong_config_names_the_cause(text, message, tmp_path):
    (tmp_path / "a.yaml").write_bytes(text if isinstance(text, bytes) else text.encode())
    with pytest.raises(rb.FileError, match=message):
        read_sweep(tmp_path / "a.yaml")


def test_shipped_sweeps_are_valid():
    assert len([read_sweep(path) for path in bundled("configs").glob("sweeps/*.yaml")]) == 11


def test_a_sweep_counts_failures_and_resumes(tmp_path, monkeypatch, capsys):
    (tmp_path / "a.yaml").write_text(SWEEP, encoding="utf-8")
    timed, solved = points.timed, []

    def stopped_at_the_third_point(solver, channels, *rest):
        if len(channels) > 1:
            solved.append(len(channels))
            if len(solved) == 3:
                raise KeyboardInterrupt
        return timed(solver, channels, *rest)

    monkeypatch.setattr(points, "timed", stopped_at_the_third_point)
    assert [main(["reproduce", "a.yaml"]) for _ in range(2)] == [130, 0]
    assert solved == [4, 4, 3, 3, 3]
    rows = list(csv.DictReader((tmp_path / "results/a.csv").read_text().splitlines()))
    assert [(row["instances"], row["failed"]) for row in rows] == [("4", "0"), ("4", "4"), ("3", "0"), ("3", "3")]
    assert "7 of 14 instances solved" in capsys.readouterr().out
    assert {x.name for x in (tmp_path / "results").glob("a*")} == {"a.csv", "a-seconds.csv", "a.png", "a.pdf"}


def test_the_confidence_interval_is_students():
    assert mean_and_half_width([1.0, 2.0, np.nan, 3.0]) == pytest.approx((2, 4.3027 / 3**0.5), rel=1e-4)


def test_names_in_a_config_are_read_in_any_letter_case(tmp_path):
    typed = """
Version: '1'
PROBLEM: MMF
Vary: Power_dBm
values: [0]
title: Keep Me
Scenario: {Antennas: 4}
methods: {Joint: 2, No-RIS: 2, Mine: 2}
solvers: {Mine: {Method: JOINT, Starts: 2, backend: Torch}}
surfaces: [Ideal, {Kind: Connected, Size: 4}]
"""
    (tmp_path / "a.yaml").write_text(typed)
    sweep = read_sweep(tmp_path / "a.yaml")
    assert (sweep.problem, sweep.vary, sweep.title, sweep.scenario.antennas) == ("mmf", "power_dbm", "Keep Me", 4)
    assert list(sweep.methods) == ["joint", "no-ris", "Mine"]
    assert sweep.solvers == {"Mine": {"method": "joint", "starts": 2, "backend": "torch"}}

    (tmp_path / "b.yaml").write_text("Model: {Problem: QoS, step: Paper, start_from: Runs/A.json}")
    model = {"problem": "qos", "step": "paper", "start_from": "Runs/A.json"}
    assert read_config(tmp_path / "b.yaml") == {"model": model}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("problem: mmf\nProblem: qos", "problem and Problem are the same name"),
        ("problem: mmf\nmethods: {joint: 1, Joint: 2}", "joint and Joint are the same name"),
        ("version: '2'", "format version 2"),
        ("version: one", "expected a number"),
    ],
)
def test_a_name_that_stands_twice_or_a_wrong_version_is_refused(tmp_path, text, cause):
    (tmp_path / "a.yaml").write_text(text)
    with pytest.raises(rb.FileError, match=cause):
        read_sweep(tmp_path / "a.yaml")


def test_each_surface_of_a_sweep_has_a_label_of_its_own():
    states = [[1, 2, 3, 4, 5], [1, 2, 3, 4, 6], [1, -1], [1.001, -1], [1, 0]]
    surfaces = [{"kind": "states", "values": values} for values in states]
    sweep = read_sweep({"problem": "mmf", "methods": {"joint": 1}, "curve": "objective", "surfaces": surfaces})
    names = [sweep.name_of(line) for line in sweep.lines("joint")]
    assert len(set(names)) == 5
    assert [" no. " in name for name in names] == [True] * 4 + [False]
