"""What differs on other systems: code pages, shells, and files that cannot be replaced."""

import io
import sys
from pathlib import Path

import pytest
from support import gaussian

import risbf_torch as rb
from risbf_torch.cli import common, main


def test_output_that_is_piped_in_a_narrow_code_page(tmp_path, monkeypatch):
    rb.io.save_channels(path := tmp_path / "信道.npz", gaussian())
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(piped := io.BytesIO(), "cp1251", write_through=True))
    assert main(["solve", str(path), "--problem", "mmf"]) == 0
    assert b"h^H" in piped.getvalue()
    assert b"3 of 3" in piped.getvalue()


@pytest.mark.parametrize(("platform", "quoted"), [("win32", r'"my runs\a"'), ("linux", r"'my runs\a'")])
def test_a_printed_command_has_its_shells_quotes(platform, quoted):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "platform", platform)
        assert common.quoted(r"my runs\a") == quoted


def test_a_read_only_output_is_kept(tmp_path, capsys):
    (path := tmp_path / "a.npz").write_text("mine")
    path.chmod(0o444)
    assert main(["solve", "--count", "1", "--output", str(path)]) == 1
    assert "read-only" in capsys.readouterr().err
    assert path.read_text() == "mine"


def test_a_result_whose_file_is_open_elsewhere_is_kept_beside_it(tmp_path, monkeypatch):
    def replace(self, target, unlocked=Path.replace):
        if target.name == "a.npz":
            raise PermissionError
        return unlocked(self, target)

    monkeypatch.setattr(Path, "replace", replace)
    with pytest.raises(rb.FileError, match="open in another program") as refusal:
        rb.io.save_channels(tmp_path / "a.npz", gaussian())
    (kept,) = tmp_path.iterdir()
    assert str(refusal.value).endswith(kept.name)
    assert len(rb.io.load_channels(kept)) == 3
