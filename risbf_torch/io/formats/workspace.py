"""A file's variables by name."""

import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from risbf_torch.io.formats.contents import Cells, Leaf, Node, Struct, merged, skipped
from risbf_torch.io.variables import Variable
from risbf_torch.support.files import FileError

MOST_LISTED = 12
"""Cells that make no single array are listed one by one if there are no more than this."""

_INDEX = re.compile(r"([{(\[])\s*(\d+(?:\s*,\s*\d+)*)\s*[})\]]")


class Workspace(Mapping[str, Variable]):
    """A file's arrays, each listed once. `find` takes other spellings too, and single cells."""

    def __init__(self, path: Path, contents: Struct) -> None:
        self.path = path
        self._contents = contents
        self._listed = {
            name: Variable(path, name, *leaf) for key, node in contents.items() for name, leaf in _leaves(key, node)
        }

    def __getitem__(self, name: str) -> Variable:
        return self._listed[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._listed)

    def __len__(self) -> int:
        return len(self._listed)

    @property
    def arrays(self) -> list[Variable]:
        return [variable for variable in self.values() if not variable.is_skipped]

    def find(self, name: str) -> Variable | None:
        """`a.b` or `a/b` is a field. `a{3}`, `a(3)` and `a{2,3}` count entries from 1, and `a[2]` from 0."""
        dotted = name.removeprefix("/").replace("/", ".")
        if found := self.get(name) or self.get(dotted):
            return found
        try:
            node = _follow(self._contents, "." + dotted)
        except IndexError as error:
            raise FileError(f"{self.path}: {name}: {error}") from None
        leaf = None if node is None else merged(node)
        return Variable(self.path, dotted, *leaf) if isinstance(leaf, Leaf) else None


def _leaves(name: str, node: Node) -> Iterator[tuple[str, Leaf]]:
    whole = merged(node)
    if isinstance(whole, dict):
        if not whole:
            yield name, skipped("no fields")
        for field, inner in whole.items():
            yield from _leaves(f"{name}.{field}", inner)
        return
    yield name, whole
    if isinstance(node, Cells) and whole.is_skipped and 1 < len(node.entries) <= MOST_LISTED:
        for place, entry in enumerate(node.entries):
            inside = _leaves(name + node.label(place), entry)
            yield from ((inner_name, leaf) for inner_name, leaf in inside if not leaf.is_skipped)


def _follow(node: Node, rest: str) -> Node | None:
    """The node that the `rest` of a name leads to."""
    if not rest:
        return node
    if (index := _INDEX.match(rest)) and not isinstance(node, Leaf):
        cells = node if isinstance(node, Cells) else Cells([node], (1, 1))
        return _follow(_entry(cells, index), rest[index.end() :])
    struct = merged(node)
    if not isinstance(struct, dict):
        return None
    for field, inner in struct.items():
        if rest.startswith(f".{field}") and (found := _follow(inner, rest[1 + len(field) :])) is not None:
            return found
    return None


def _entry(cells: Cells, index: re.Match[str]) -> Node:
    first = 0 if index[1] == "[" else 1
    places = [int(number) - first for number in index[2].split(",")]
    shape = cells.shape if len(places) > 1 else (math.prod(cells.shape),)
    if len(places) != len(shape) or not all(0 <= place < size for place, size in zip(places, shape, strict=True)):
        raise IndexError(f"{index[0]} counts from {first}, and there are {' x '.join(map(str, cells.shape))} entries")
    return cells.entries[np.ravel_multi_index(places, shape, order="C" if cells.is_python else "F")]
