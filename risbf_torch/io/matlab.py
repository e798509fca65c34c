"""The variables of MATLAB's files and of other HDF5 files.

A cell array of matrices, or a field of a struct array, is one variable: the matrices' axes, and then those of the
array that are longer than 1.
"""

import functools
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from risbf_torch.io.variables import Variable
from risbf_torch.support.files import FileError

_COMPRESSED, _COMPLEX = 15, 0x800


def v5_variables(path: Path) -> Iterator[Variable]:
    def read(name: str) -> Any:
        return _whole_numbers_as_double(
            scipy.io.loadmat(path, appendmat=False, variable_names=[name])[name], kinds[name]
        )

    listed, flags = scipy.io.whosmat(path, appendmat=False), _array_flags(path)
    kinds = {name: kind for name, _, kind in listed}
    for (name, shape, kind), bits in zip(listed, flags, strict=False):
        if kind in ("struct", "cell"):
            yield from _unpacked(path, name, read(name))
        else:
            yield Variable(path, name, shape, "complex " * bool(bits & _COMPLEX) + kind, functools.partial(read, name))


def _whole_numbers_as_double(value: Any, kind: str) -> Any:
    """MATLAB stores doubles that are whole numbers as small integers."""
    return value.astype(np.result_type(value.dtype, np.float64), copy=False) if kind == "double" else value


def _array_flags(path: Path) -> list[int]:
    """Each variable's. SciPy does not tell them, and it lists a cut file's first variables without complaint."""
    flags, end, size = [], 128, path.stat().st_size
    with path.open("rb") as file:
        word = "<u4" if file.read(128)[126:] == b"IM" else ">u4"
        while end < size:
            file.seek(end)
            head = file.read(1024)
            kind, length = np.frombuffer(head.ljust(8, b"\xff"), word, 2).tolist()
            if (end := end + 8 + length) > size:
                raise FileError(f"{path}: truncated: it ends in the middle of a variable")
            head = zlib.decompressobj().decompress(head[8:], 20) if kind == _COMPRESSED else head
            flags.append(int(np.frombuffer(head.ljust(20, b"\0"), word, 5)[4]))
    return flags


def _unpacked(path: Path, name: str, value: Any) -> Iterator[Variable]:
    """The arrays within a struct or a cell array that has been read."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        for field in value.dtype.names:
            yield from _unpacked(path, f"{name}.{field}", value[field])
    elif isinstance(value, np.ndarray) and value.dtype == object and value.size == 1:
        yield from _unpacked(path, name, value.item())
    else:
        try:
            array = _stacked(value, lambda cell: cell)
            yield Variable(path, name, array.shape, str(array.dtype), array.copy)
        except ValueError as error:
            yield Variable(path, name, value.shape, f"cell ({error})", lambda: None)


def _stacked(value: Any, opened: Callable[[Any], Any]) -> np.ndarray:
    array = value.toarray() if scipy.sparse.issparse(value) else np.asarray(value)
    if array.dtype != object:
        return array
    cells = [_stacked(opened(cell), opened) for cell in array.flat]
    if not cells or any(cell.dtype.kind not in "biufc" for cell in cells):
        raise ValueError("not all of its entries are numbers")
    if other := next((cell.shape for cell in cells if cell.shape != cells[0].shape), None):
        raise ValueError(f"its entries differ in size, as {cells[0].shape} and {other}")
    return np.stack(cells, -1).reshape(*cells[0].shape, *(size for size in array.shape if size > 1))


def hdf5_variables(path: Path) -> list[Variable]:
    found = []

    def read(name: str) -> np.ndarray:
        with h5py.File(path) as file:
            try:
                return _stacked(_contents(file[name]), lambda cell: _contents(file[cell]))
            except ValueError as error:
                raise FileError(f"{path}: {name} holds cell ({error}); store it as one numeric array") from None

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and not name.startswith("#") and item.shape is not None:
            found.append(Variable(path, name.replace("/", "."), *_outline(item), functools.partial(read, name)))

    with h5py.File(path) as file:
        file.visititems(visit)
    return found


def _matlab_class(item: Any) -> str:
    """A struct array's fields have none of their own."""
    is_list = isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype) is not None
    return "cell" if is_list else np.asarray(item.attrs.get("MATLAB_class", ""), dtype=str).item()


def _outline(item: Any) -> tuple[tuple[int, ...], str]:
    """The shape and the kind, with nothing read. MATLAB writes its axes in reverse."""
    kind = _matlab_class(item)
    if not isinstance(item, h5py.Dataset):
        return (), "cell (not all of its entries are numbers)"
    if item.attrs.get("MATLAB_empty"):
        return (0, 0), kind
    if kind == "cell":
        entries = [item.file[cell] for cell in item[()].flat]
        shape, kind = _outline(entries[0])
        if any(_is_complex(entry) for entry in entries if isinstance(entry, h5py.Dataset)):
            kind = f"complex {kind.removeprefix('complex ')}"  # MATLAB stores a matrix with no imaginary part as real
        return (*shape, *(size for size in item.shape[::-1] if size > 1)), kind
    if kind:
        return item.shape[::-1], "complex " * _is_complex(item) + kind
    return item.shape, "complex" if item.dtype.names and _is_complex(item) else str(item.dtype)


def _is_complex(item: Any) -> bool:
    return item.dtype.kind == "c" or item.dtype.names in (("real", "imag"), ("re", "im"), ("r", "i"))


def _contents(item: Any) -> np.ndarray:
    if not isinstance(item, h5py.Dataset):
        return np.asarray("struct")
    array: Any
    array, kind = np.zeros((0, 0)) if item.attrs.get("MATLAB_empty") else np.asarray(item[()]), _matlab_class(item)
    if array.dtype.names and _is_complex(item):
        array = array[array.dtype.names[0]] + 1j * array[array.dtype.names[1]]
    return np.asarray("".join(map(chr, array.flat))) if kind == "char" else array.T if kind else array
