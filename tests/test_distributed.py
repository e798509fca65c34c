"""Two real processes, joined by gloo on the loopback interface."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import ranks
import torch

from risbf_torch import io
from risbf_torch.cli import main


def torchrun(*arguments):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    subprocess.run([*command, f"--master-port={port}", *arguments], env=os.environ | loopback, check=True, timeout=400)


@pytest.mark.slow
def test_ranks_train_on_other_channels_to_equal_weights_and_solve_an_odd_set(tmp_path):
    alone = ranks.solves(lambda solver, *values, **named: solver(*values, **named))
    torchrun(Path(ranks.__file__), tmp_path)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    assert first["backend"] == "gloo"
    assert len({complex(x) for x in (*first["seen"], *second["seen"])}) == 8
    assert torch.equal(first["gains"], second["gains"])
    assert first["gains"].any()
    torch.testing.assert_close(first["own"], second["own"], rtol=0, atol=0)
    assert first["own"]["log_factor"] > 0
    for rank in (first, second):
        torch.testing.assert_close(rank["solved"], alone, equal_nan=True)


@pytest.mark.slow
def test_the_command_under_torchrun(tmp_path):
    arguments = ["solve", "--count=5", "--elements=9", "--output"]
    assert main([*arguments, str(tmp_path / "one.npz")]) == 0
    torchrun("-m", "risbf_torch", *arguments, tmp_path / "two.npz")
    torch.testing.assert_close(*(io.load_solution(tmp_path / name).tensors() for name in ("one.npz", "two.npz")))


@pytest.mark.slow
def test_two_processes_write_the_set_of_one(tmp_path):
    arguments = [
        "solve",
        "--problem=mmf",
        "--method=learned",
        "--count=9000",
        "--antennas=2",
        "--elements=4",
        "--output",
    ]
    assert main([*arguments, f"{tmp_path}/one/"]) == 0
    torchrun("-m", "risbf_torch", *arguments, f"{tmp_path}/two/")
    one, two = ({path.name: path.read_bytes() for path in (tmp_path / name).iterdir()} for name in ("one", "two"))
    assert len(one) == 4
    assert one == two
