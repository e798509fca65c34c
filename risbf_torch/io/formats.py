"""The variables in a file, whatever its format. A format is told by the file's first bytes, not by its name."""

import contextlib
import dataclasses
import functools
import math
import pickle
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse
import torch

from risbf_torch.support.files import FileError, require_file
from risbf_torch.support.memory import require_memory


@dataclasses.dataclass(frozen=True)
class Variable:
    """An array whose shape is known before it is read."""

    file: Path
    name: str
    shape: tuple[int, ...]
    kind: str
    reader: Callable[[], Any]

    def __str__(self) -> str:
        return f"{self.name} {self.shape}"

    def read(self) -> np.ndarray:
        require_memory(32 * math.prod(self.shape), f"reading {self} from {self.file}")
        with _damage_reported(self.file):
            value = self.reader()
        return value.toarray() if scipy.sparse.issparse(value) else np.asarray(value)

    def numbers(self) -> np.ndarray:
        array = None if self.kind in ("object", "cell") else self.read()
        if array is None or array.dtype.kind not in "biufc":
            raise FileError(f"{self.file}: {self.name} holds {self.kind}, not numbers; store it as one numeric array")
        return array


def list_variables(path: str | Path) -> dict[str, Variable]:
    """By name. A field of a struct or a dictionary is `outer.inner`, and a bare array has the stem of its file."""
    path = require_file(path)
    with _damage_reported(path):
        with path.open("rb") as file:
            head = file.read(128)
        if head.startswith(b"\x93NUMPY"):
            found = [_npy(path, path.stem, lambda: path.open("rb"))]
        elif head.startswith(b"PK"):
            found = _archive(path)
        elif head.startswith((b"\x89HDF", b"MATLAB 7.3")) or h5py.is_hdf5(path):
            found = _hdf5(path)
        elif head.startswith(b"MATLAB") or head[126:128] in (b"IM", b"MI"):
            found = _matlab(path)
        else:
            raise FileError(f"{path}: not a .mat (v5 to v7.3), .npy, .npz, HDF5 or .pt file")
    if not found:
        raise FileError(f"{path}: holds no arrays")
    return {variable.name: variable for variable in found}


@contextlib.contextmanager
def _damage_reported(path: Path) -> Iterator[None]:
    try:
        yield
    except (FileError, MemoryError):
        raise
    except pickle.UnpicklingError:
        raise FileError(f"{path}: holds objects other than tensors, and loading those could run code") from None
    except PermissionError:
        raise FileError(f"{path}: no permission to read it") from None
    except Exception as error:  # each library has its own kinds
        cause = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise FileError(f"{path}: truncated or damaged ({cause})") from None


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
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        value = {field: value[field].item() for field in value.dtype.names}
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


def _matlab(path: Path) -> list[Variable]:
    def read(name: str) -> Any:
        return scipy.io.loadmat(path, appendmat=False, variable_names=[name])[name]

    found: list[Variable] = []
    for name, shape, kind in scipy.io.whosmat(path, appendmat=False):
        if kind == "struct":
            found += _nested(path, name, read(name))
        else:
            found.append(Variable(path, name, shape, kind, functools.partial(_as_class, read, name, kind)))
    _require_whole(path)
    return found


def _as_class(read: Callable[[str], Any], name: str, kind: str) -> Any:
    """MATLAB stores doubles that are whole numbers as small integers."""
    value = read(name)
    return value.astype(np.result_type(value.dtype, np.float64), copy=False) if kind == "double" else value


def _require_whole(path: Path) -> None:
    """SciPy lists a cut file's first variables without complaint; walk the lengths of its elements."""
    with path.open("rb") as file:
        little, end, size = file.read(128)[126:] == b"IM", 128, path.stat().st_size
        while end < size:
            file.seek(end + 4)
            end += 8 + int.from_bytes(file.read(4), "little" if little else "big")
    if end > size:
        raise FileError(f"{path}: truncated: it ends in the middle of a variable")


def _hdf5(path: Path) -> list[Variable]:
    found = []

    def read(name: str, matlab: str) -> np.ndarray:
        with h5py.File(path) as file:
            array = np.asarray(file[name][()])
        if (parts := array.dtype.names) in (("real", "imag"), ("re", "im"), ("r", "i")):
            array = array[parts[0]] + 1j * array[parts[1]]
        if matlab == "char":
            return np.asarray("".join(map(chr, array.flat)))
        return array.T if matlab else array

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and not name.startswith("#") and item.shape is not None:
            matlab = np.asarray(item.attrs.get("MATLAB_class", ""), dtype=str).item()
            shape = item.shape[::-1] if matlab else item.shape  # MATLAB writes its axes in reverse
            reader = functools.partial(read, name, matlab)
            found.append(Variable(path, name.replace("/", "."), shape, matlab or str(item.dtype), reader))

    with h5py.File(path) as file:
        file.visititems(visit)
    return found
