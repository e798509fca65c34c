"""MATLAB's files from v4 to v7, through SciPy. A v7.3 file is HDF5."""

import functools
import io
import struct
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse
from scipy.io.matlab import MatlabFunction, MatlabObject, MatlabOpaque

from risbf_torch.io.formats.contents import Cells, Leaf, Node, Struct, isolated, loaded, skipped, text
from risbf_torch.support.files import FileError
from risbf_torch.support.memory import require_memory

_HEADER_BYTES = 128
_COMPRESSED = 15
_COMPLEX, _LOGICAL = 0x800, 0x200
_INTEGERS = [f"{sign}int{bits}" for bits in (8, 16, 32, 64) for sign in ("", "u")]
_CLASSES = dict(enumerate(["cell", "struct", "object", "char", "sparse", "double", "single", *_INTEGERS], 1))
_CLASSES |= {16: "function", 17: "opaque"}


class _Head(NamedTuple):
    """What the first bytes of a variable say. Of an opaque one, as a string or a table is, `detail` is the class."""

    name: str
    kind: str
    shape: tuple[int, ...]
    flags: int
    detail: str = ""


def is_v5(head: bytes) -> bool:
    return head.startswith(b"MATLAB 5.0") or head[124:128] in (b"\0\1IM", b"\1\0MI")


def is_v4(head: bytes) -> bool:
    """Whether a file begins as version 4 does: a type code, two sizes, a flag, and a name that ends in a zero."""
    for order in "<>":
        code, rows, columns, is_complex, length = struct.unpack_from(f"{order}5I", head.ljust(20, b"\xff"))
        name = head[20 : 20 + length]
        is_plausible = code < 1100 and max(rows, columns) < 2**31 and is_complex <= 1
        if is_plausible and name.endswith(b"\0") and name[:-1].decode("latin-1").isidentifier():
            return True
    return False


def v4_contents(path: Path) -> Struct:
    require_memory(4 * path.stat().st_size, f"reading {path}")
    return {name: _tree(value) for name, value in scipy.io.loadmat(path, appendmat=False).items()}


def v5_contents(path: Path) -> Struct:
    """Outline a file, one variable at a time: one that SciPy cannot list would otherwise stop it.

    The tags are read here, since SciPy's listing does not say which arrays are complex.
    """
    contents = {}
    for head, start, stop in _heads(path):
        if head.name:  # the one with no name holds the insides of the opaque ones
            contents[head.name] = isolated(_node, head, functools.partial(_load, path, head, start, stop))
    return contents


def _heads(path: Path) -> Iterator[tuple[_Head, int, int]]:
    """Each variable's, and where it starts and stops in the file."""
    start, size = _HEADER_BYTES, path.stat().st_size
    with path.open("rb") as file:
        order = "<" if file.read(_HEADER_BYTES)[126:] == b"IM" else ">"
        while start != size:
            file.seek(start)
            first = file.read(4096)
            kind, length = struct.unpack_from(f"{order}2I", first.ljust(8, b"\xff"))
            stop = start + 8 + length
            if stop > size:
                raise FileError(f"{path}: truncated: it ends in the middle of a variable")
            matrix = zlib.decompressobj().decompress(first[8:], 4096) if kind == _COMPRESSED else first
            if length:
                yield _head(matrix[8:], order), start, stop
            start = stop


def _head(matrix: bytes, order: str) -> _Head:
    elements = _elements(matrix, order)
    (flags,) = struct.unpack_from(f"{order}I", next(elements))
    kind = _CLASSES.get(flags & 0xFF, "unknown class")
    if kind == "opaque":
        name, _, detail = (next(elements).decode("latin-1") for _ in range(3))
        return _Head(name, kind, (), flags, detail)
    shape = tuple(np.frombuffer(next(elements), f"{order}i4").tolist())
    return _Head(next(elements).decode("latin-1"), kind, shape, flags)


def _elements(data: bytes, order: str) -> Iterator[bytes]:
    """Split data into its elements. Up to four bytes share a word with their type and length; more are padded."""
    place = 0
    while True:
        first, length = struct.unpack_from(f"{order}2I", data, place)
        if small_length := first >> 16:
            yield data[place + 4 : place + 4 + small_length]
            place += 8
        else:
            yield data[place + 8 : place + 8 + length]
            place += 8 + -(-length // 8) * 8


def _node(head: _Head, load: Callable[[], Any]) -> Node:
    if head.kind in ("struct", "cell"):
        return _tree(load())
    if head.kind == "char":
        return text(load)
    if head.kind not in ("sparse", "double", "single", *_INTEGERS):
        return skipped(f"a MATLAB {head.detail or head.kind}")
    kind = "logical" if head.flags & _LOGICAL else head.kind
    return Leaf(head.shape, f"complex {kind}" if head.flags & _COMPLEX else kind, load)


def _load(path: Path, head: _Head, start: int, stop: int) -> Any:
    require_memory(3 * (stop - start), f"reading {head.name} from {path}")
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        file.seek(start)
        alone = io.BytesIO(header + file.read(stop - start))
    value = scipy.io.loadmat(alone)[head.name]
    if head.kind == "double":  # MATLAB stores whole numbers as small integers
        return value.astype(np.result_type(value.dtype, np.float64), copy=False)
    return value.toarray() if scipy.sparse.issparse(value) else value


def _tree(value: Any) -> Node:
    """The tree of what SciPy has read."""
    if value is None:  # a struct with no fields
        return {}
    if scipy.sparse.issparse(value):
        return Leaf(value.shape, value.dtype.name, value.toarray)
    if isinstance(value, MatlabOpaque | MatlabFunction | MatlabObject) or not isinstance(value, np.ndarray):
        return skipped("a MATLAB object")
    if fields := value.dtype.names:
        records: list[Node] = [{field: _tree(record[field]) for field in fields} for record in value.ravel("F")]
        return Cells(records, value.shape)
    if value.dtype == object:
        return Cells([_tree(entry) for entry in value.ravel("F")], value.shape)
    return loaded(value)
