"""NumPy's `.npy` and `.npz`. Arrays of objects go through `pickles`, so that no code in them runs."""

import contextlib
import functools
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO

import numpy as np

from risbf_torch.io.formats import pickles
from risbf_torch.io.formats.contents import Leaf, Node, Struct, isolated, skipped, text
from risbf_torch.support.memory import require_memory

MAGIC = b"\x93NUMPY"

Opener = Callable[[], contextlib.AbstractContextManager[IO[bytes]]]


def npy_contents(path: Path) -> Struct:
    node = _node(path, lambda: path.open("rb"))
    if isinstance(node, Leaf) and _holds_numbers(path):
        node = node._replace(part_reader=lambda box: np.array(np.load(path, mmap_mode="r")[box]))
    return node if isinstance(node, dict) else {path.stem: node}


def npz_contents(path: Path, members: Sequence[str]) -> Struct:
    @contextlib.contextmanager
    def opened(member: str) -> Iterator[IO[bytes]]:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            yield file

    return {
        member.removesuffix(".npy"): isolated(_node, path, functools.partial(opened, member))
        for member in members
        if member.endswith(".npy")
    }


def read_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and the dtype of a `.npy`. The file is left at its first value."""
    is_first_version = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def _holds_numbers(path: Path) -> bool:
    with path.open("rb") as file:
        return read_header(file)[1].kind in "biufc"


def _node(path: Path, opened: Opener) -> Node:
    def read() -> np.ndarray:
        with opened() as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    with opened() as file:
        shape, dtype = read_header(file)
        if dtype.kind == "O":
            require_memory(4 * path.stat().st_size, f"reading {path}")
            return pickles.tree(pickles.load(file))
    if dtype.kind in "biufc":
        return Leaf(shape, dtype.name, read)
    return text(read) if dtype.kind in "US" else skipped(f"NumPy values of the type {dtype}")
