"""The variables in a file, whatever its format. A format is told by the file's first bytes, not by its name."""

import contextlib
import functools
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import torch

from risbf_torch.io.matlab import hdf5_variables, v5_variables
from risbf_torch.io.variables import Variable, damage_reported
from risbf_torch.support.files import FileError, require_file


def list_variables(path: str | Path) -> dict[str, Variable]:
    """By name. A field of a struct or a dictionary is `outer.inner`, and a bare array has the stem of its file."""
    path = require_file(path)
    with damage_reported(path):
        with path.open("rb") as file:
            head = file.read(128)
        if head.startswith(b"\x93NUMPY"):
            found = [_npy(path, path.stem, lambda: path.open("rb"))]
        elif head.startswith(b"PK"):
            found = _archive(path)
        elif head.startswith((b"\x89HDF", b"MATLAB 7.3")) or h5py.is_hdf5(path):
            found = hdf5_variables(path)
        elif head.startswith(b"MATLAB") or head[126:128] in (b"IM", b"MI"):
            found = list(v5_variables(path))
        else:
            raise FileError(f"{path}: not a .mat (v5 to v7.3), .npy, .npz, HDF5 or .pt file")
    if not found:
        raise FileError(f"{path}: holds no arrays")
    return {variable.name: variable for variable in found}


def _npy(path: Path, name: str, opened: Callable[[], contextlib.AbstractContextManager[IO[bytes]]]) -> Variable:
    with opened() as file:
        first = np.lib.format.read_magic(file) == (1, 0)
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(file)

    def read() -> np.ndarray:
        with opened() as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    return Variable(path, name, shape, str(dtype), read)


def _archive(path: Path) -> list[Variable]:
    @contextlib.contextmanager
    def member(name: str) -> Iterator[IO[bytes]]:
        with zipfile.ZipFile(path) as archive, archive.open(name) as file:
            yield file

    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if any(name.endswith("data.pkl") for name in names):
        content = torch.load(path, map_location="cpu", weights_only=True, mmap=True)
        return list(_nested(path, "" if isinstance(content, Mapping) else path.stem, content))
    return [_npy(path, name[:-4], functools.partial(member, name)) for name in names if name.endswith(".npy")]


def _nested(path: Path, name: str, value: Any) -> Iterator[Variable]:
    if isinstance(value, Mapping):
        for key, inner in value.items():
            yield from _nested(path, f"{name}.{key}" if name else str(key), inner)
        return
    if isinstance(value, torch.Tensor):
        value = (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    yield Variable(path, name, array.shape, str(array.dtype), array.copy)
