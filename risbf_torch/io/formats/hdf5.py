"""HDF5 files: plain ones, MATLAB's v7.3 and Octave's. The last two write their axes in reverse."""

import functools
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.sparse

from risbf_torch.io.formats.contents import Cells, Leaf, Node, Struct, isolated, skipped, struct_array, text
from risbf_torch.io.formats.octave_types import array_kind, range_leaf
from risbf_torch.io.variables import Box

_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"))
_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")


def contents(path: Path) -> Struct:
    with h5py.File(path) as file:
        return _Reader(path).members(file)


class _Reader:
    """Outlines an open file. Each array opens the file again when it is read."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.around: list[Any] = []  # the items that the present one lies in

    def members(self, group: h5py.Group) -> Struct:
        """A group's members, but for those with a `#`, in which MATLAB keeps the insides of cells and objects."""
        return {name: isolated(self._member, group, name) for name in group if not name.startswith("#")}

    def _member(self, group: h5py.Group, name: str) -> Node:
        if isinstance(group.get(name, getlink=True), h5py.ExternalLink):
            return skipped("a link to another file")
        return self._node(group[name])

    def _node(self, item: Any) -> Node:
        if item.id in self.around:
            return skipped("a link to what holds it")
        self.around.append(item.id)
        try:
            if "OCTAVE_NEW_FORMAT" in item.attrs:
                return self._octave(item)
            if "MATLAB_class" in item.attrs:
                return self._matlab(item, _as_text(item.attrs["MATLAB_class"]))
            return self._plain(item)
        finally:
            self.around.pop()

    def _plain(self, item: Any) -> Node:
        if isinstance(item, h5py.Group):
            return self.members(item)
        if not isinstance(item, h5py.Dataset) or item.shape is None:
            return skipped("no values")
        if _is_references(item):
            return self._references(item)
        if h5py.check_string_dtype(item.dtype):
            return text(functools.partial(self._read, item.ref, False))
        return self._array(item, "" if item.dtype.names else item.dtype.name, is_reversed=False)

    def _matlab(self, item: Any, kind: str) -> Node:
        if "MATLAB_sparse" in item.attrs:
            return self._sparse(item, int(item.attrs["MATLAB_sparse"]), "ir", "jc")
        if item.attrs.get("MATLAB_empty"):
            return skipped(f"an empty {kind}")
        if kind == "struct":
            return self._matlab_struct(item)
        if kind == "cell":
            return self._references(item)
        if kind == "char":
            return text(functools.partial(self._read_characters, item.ref))
        if "MATLAB_object_decode" in item.attrs or not kind.startswith(_MATLAB_NUMBERS):
            return skipped(f"a MATLAB {kind}")
        return self._array(item, kind, is_reversed=True)

    def _matlab_struct(self, group: h5py.Group) -> Node:
        """Read a struct. The fields of a struct array are references, with no class of their own."""
        if any(_is_references(field) and "MATLAB_class" not in field.attrs for field in group.values()):
            return struct_array({name: self._references(group[name]) for name in group})
        return self.members(group)

    def _octave(self, group: h5py.Group) -> Node:
        """Read one of Octave's variables, which is a group of its `type` and its `value`."""
        name = _as_text(group["type"][()])
        value = group["value"]
        if "OCTAVE_EMPTY_MATRIX" in group.attrs:
            return skipped(f"an empty {name}")
        if name == "scalar struct":
            return self.members(value)
        if name == "struct":
            return struct_array({field: self._octave_cells(value[field]["value"]) for field in value})
        if name == "cell":
            return self._octave_cells(value)
        if name.endswith("range"):
            return range_leaf(*value[()].tolist()[:3])
        if name.startswith("sparse"):
            return self._sparse(value, int(value["nr"][()]), "ridx", "cidx")
        if name.endswith("string"):
            return text()
        kind = array_kind(name)
        return skipped(f"an Octave {name}") if kind is None else self._array(value, kind, is_reversed=True)

    def _octave_cells(self, value: h5py.Group) -> Cells:
        """Read Octave's cells. The entries are `_0`, `_1` and so on, with zeros in front to make one length."""
        names = sorted((name for name in value if name != "dims"), key=lambda name: int(name[1:]))
        return Cells([isolated(self._node, value[name]) for name in names], tuple(value["dims"][()][::-1].tolist()))

    def _references(self, item: h5py.Dataset) -> Cells:
        file = item.file
        return Cells([isolated(self._node, file[entry]) for entry in np.ravel(item[()])], item.shape[::-1])

    def _array(self, item: h5py.Dataset, kind: str, is_reversed: bool) -> Leaf:
        shape = item.shape[::-1] if is_reversed else item.shape
        if not _is_complex(item) and item.dtype.kind not in "biuf":
            return skipped(f"values of the type {item.dtype}")
        if (missing := _missing_filter(item)) is not None:
            return skipped(f"values packed by HDF5 filter {missing}; save them with gzip, or with none", shape)
        if _is_complex(item) and not kind.startswith("complex"):
            kind = f"complex {kind}".strip()
        read = functools.partial(self._read, item.ref, is_reversed)
        return Leaf(shape, kind, read, part_reader=read)

    def _sparse(self, group: h5py.Group, rows: int, row_indices: str, column_starts: str) -> Leaf:
        starts = group[column_starts][()].ravel()
        shape = rows, len(starts) - 1
        matrix = scipy.sparse.csc_array(shape)
        if starts[-1] > 0:
            values = _values(group["data"]).ravel()
            indices = group[row_indices][()].ravel()
            matrix = scipy.sparse.csc_array((values, indices, starts), shape)
            matrix.check_format()
        return Leaf(shape, matrix.dtype.name, matrix.toarray)

    def _read(self, reference: h5py.Reference, is_reversed: bool, box: Box = ()) -> np.ndarray:
        with h5py.File(self.path) as file:
            values = _values(file[reference], box[::-1] if is_reversed else box)
        return values.T if is_reversed else values

    def _read_characters(self, reference: h5py.Reference) -> str:
        return "".join(map(chr, self._read(reference, False).flat))


def _as_text(value: Any) -> str:
    return np.asarray(value, dtype=str).item()


def _is_references(item: Any) -> bool:
    return isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype) is h5py.Reference


def _is_complex(item: h5py.Dataset) -> bool:
    return item.dtype.kind == "c" or item.dtype.names in _COMPLEX_FIELDS


def _missing_filter(item: h5py.Dataset) -> int | None:
    properties = item.id.get_create_plist()
    filters = (properties.get_filter(index)[0] for index in range(properties.get_nfilters()))
    return next((number for number in filters if not h5py.h5z.filter_avail(number)), None)


def _values(item: h5py.Dataset, box: Box = ()) -> np.ndarray:
    array: Any = np.asarray(item[box])
    if array.dtype.names in _COMPLEX_FIELDS:
        real, imaginary = array.dtype.names
        return np.asarray(array[real] + 1j * array[imaginary])
    return array
