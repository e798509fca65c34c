"""The variables in a file, whatever its format. A format is told by the file's first bytes, not by its name."""

import zipfile
from pathlib import Path

import h5py

from risbf_torch.io.formats import hdf5, matlab, numpy_files, octave_text, pickles, torch_files
from risbf_torch.io.formats.contents import Struct
from risbf_torch.io.formats.others import refusal
from risbf_torch.io.formats.workspace import Workspace
from risbf_torch.io.variables import damage_reported
from risbf_torch.support.files import FileError, require_file


def list_variables(path: str | Path) -> Workspace:
    """A field of a struct or a dictionary is `outer.inner`, and a bare array has the stem of its file."""
    path = require_file(path)
    with damage_reported(path):
        workspace = Workspace(path, _contents(path))
    if not workspace:
        raise FileError(f"{path}: holds no arrays")
    return workspace


def _contents(path: Path) -> Struct:
    with path.open("rb") as file:
        head = file.read(1024)
    if head.startswith(numpy_files.MAGIC):
        return numpy_files.npy_contents(path)
    if head.startswith(b"PK\x03\x04"):
        return _archive_contents(path, head)
    if pickles.is_torch_legacy(head):
        return torch_files.contents(path, is_archive=False)
    if pickles.is_pickle(head):
        return pickles.contents(path)
    if head.startswith((b"\x89HDF", b"MATLAB 7.3")) or h5py.is_hdf5(path):
        return hdf5.contents(path)
    if octave_text.is_octave_text(head):
        return octave_text.contents(path)
    if matlab.is_v5(head):
        return matlab.v5_contents(path)
    if matlab.is_v4(head):
        return matlab.v4_contents(path)
    raise refusal(path, head)


def _archive_contents(path: Path, head: bytes) -> Struct:
    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    if torch_files.is_archive(members):
        return torch_files.contents(path, is_archive=True)
    if any(member.endswith(".npy") for member in members):
        return numpy_files.npz_contents(path, members)
    raise refusal(path, head, members)
