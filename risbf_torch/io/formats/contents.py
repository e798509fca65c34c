"""What a file holds, as a tree that is the same for every format: arrays in structs and in cells."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from risbf_torch.io.variables import Box, cause_of


class Leaf(NamedTuple):
    """The fields of a `Variable` after its name."""

    shape: tuple[int, ...]
    kind: str
    reader: Callable[[], Any]
    is_skipped: bool = False
    part_reader: Callable[[Box], Any] | None = None


@dataclasses.dataclass(frozen=True)
class Cells:
    """A cell array or a struct array, whose first index runs fastest; or a Python sequence, whose last one does."""

    entries: list[Node]
    shape: tuple[int, ...]
    is_python: bool = False

    def label(self, place: int) -> str:
        """How its own language names an entry."""
        return f"[{place}]" if self.is_python else f"{{{place + 1}}}"


Struct: TypeAlias = dict[str, "Node"]
Node: TypeAlias = Leaf | Cells | Struct


def skipped(what: str, shape: tuple[int, ...] = ()) -> Leaf:
    """Something that is not an array of numbers. It has a shape only if it was meant as one."""
    return Leaf(shape, what, lambda: None, is_skipped=True)


def text(reader: Callable[[], Any] = lambda: None) -> Leaf:
    """A leaf for text. It is no link, but the header of our own files is read from one."""
    return Leaf((), "text", reader, is_skipped=True)


def loaded(array: np.ndarray) -> Leaf:
    """An array that is in memory already."""
    if array.dtype.kind in "biufc":
        return Leaf(array.shape, array.dtype.name, array.copy)
    return text(array.copy) if array.dtype.kind in "US" else skipped(str(array.dtype))


def isolated(make: Callable[..., Node], *arguments: Any) -> Node:
    """One variable's tree. Whatever goes wrong with it does not stop the others."""
    try:
        return make(*arguments)
    except Exception as error:  # each library has its own kinds
        return skipped(f"unreadable ({cause_of(error)})")


def struct_array(fields: dict[str, Cells]) -> Node:
    """Make a struct array from the form in which Octave and MATLAB 7.3 store one: cells for each field."""
    if not fields:
        return {}
    columns = [cells.entries for cells in fields.values()]
    records: list[Node] = [dict(zip(fields, values, strict=True)) for values in zip(*columns, strict=True)]
    return Cells(records, next(iter(fields.values())).shape)


def merged(node: Node) -> Leaf | Struct:
    """Cells of arrays as one array, and cells of structs as one struct of cells."""
    if not isinstance(node, Cells):
        return node
    entries = [merged(entry) for entry in node.entries]
    structs = [entry for entry in entries if isinstance(entry, dict)]
    leaves = [entry for entry in entries if isinstance(entry, Leaf) and not entry.is_skipped]
    if not entries:
        return skipped("no entries")
    if len(entries) == 1 and not node.is_python:
        return entries[0]
    if len(structs) == len(entries):
        return _by_field(node, structs)
    if len(leaves) < len(entries):
        return skipped("entries that are not all arrays of numbers")
    return _stacked(node, leaves)


def _by_field(cells: Cells, structs: list[Struct]) -> Struct:
    fields = dict.fromkeys(field for struct in structs for field in struct)
    missing = skipped("nothing")
    return {
        field: dataclasses.replace(cells, entries=[struct.get(field, missing) for struct in structs])
        for field in fields
    }


def _stacked(cells: Cells, leaves: list[Leaf]) -> Leaf:
    """A sequence's axes come first, as in NumPy. A cell array's come last, less those of length 1."""
    first = leaves[0]
    other = next((leaf for leaf in leaves if leaf.shape != first.shape), None)
    if other is not None:
        sizes = f"entries that differ in size, as {first.shape} and {other.shape}"
        return skipped(f"{sizes}; take one by adding {cells.label(0)} to the name", cells.shape)
    # MATLAB stores a matrix with no imaginary part as real.
    kind = next((leaf.kind for leaf in leaves if leaf.kind.startswith("complex")), first.kind)
    if cells.is_python:
        shape = (*cells.shape, *first.shape)
    else:
        shape = (*first.shape, *(size for size in cells.shape if size > 1))
    read = functools.partial(_read_stacked, leaves, shape, cells.is_python)
    return Leaf(shape, kind, read, part_reader=functools.partial(_read_some, leaves, shape, cells.is_python))


def _read_some(leaves: list[Leaf], shape: tuple[int, ...], is_python: bool, box: Box) -> np.ndarray:
    """Read only the entries that the box touches, and of those only their part if they can give that."""
    inner = len(leaves[0].shape)
    of_cells, of_entry = (slice(len(shape) - inner), slice(len(shape) - inner, None))
    if not is_python:
        of_entry, of_cells = slice(inner), slice(inner, None)
    order: Literal["C", "F"] = "C" if is_python else "F"
    places = np.asarray(np.arange(len(leaves)).reshape(shape[of_cells], order=order)[box[of_cells]])
    chosen = (leaves[place] for place in places.ravel(order))
    arrays = [x.reader()[box[of_entry]] if x.part_reader is None else x.part_reader(box[of_entry]) for x in chosen]
    if is_python:
        return np.stack(arrays).reshape(*places.shape, *arrays[0].shape)
    return np.stack(arrays, -1).reshape((*arrays[0].shape, *places.shape), order="F")


def _read_stacked(leaves: list[Leaf], shape: tuple[int, ...], is_python: bool) -> np.ndarray:
    arrays = [leaf.reader() for leaf in leaves]
    return np.stack(arrays).reshape(shape) if is_python else np.stack(arrays, -1).reshape(shape, order="F")
