"""Writing arrays as other programs do. An array of objects is a cell array, and a record array or a dict a struct."""

import itertools

import h5py
import numpy as np
import scipy.io
import torch


def as_matlab(value):
    """With at least two axes; a dict is a 1 × 1 struct."""
    if not isinstance(value, dict):
        return np.atleast_2d(value)
    record = np.empty((1, 1), [(field, object) for field in value])
    for field, inner in value.items():
        record[field][0, 0] = inner
    return record


def as_pairs(array):
    return np.rec.fromarrays([array.real, array.imag], names="real,imag") if np.iscomplexobj(array) else array


def write_v73(path, arrays):
    """As MATLAB does: reversed axes, a compound for complex numbers, references for cells and structs, a header."""

    def write(name, value, kind="cell"):
        array = as_matlab(value).T
        if array.dtype.names:
            file.create_group(name).attrs["MATLAB_class"] = np.bytes_("struct")
            for field in array.dtype.names:
                write(f"{name}/{field}", *([array[field].item()] if array.size == 1 else [array[field].T, None]))
            return file[name]
        if array.dtype == object:
            cells = [write(f"#refs#/{next(numbers)}", cell).ref for cell in array.flat]
            array = np.array(cells, h5py.ref_dtype).reshape(array.shape)
        else:
            kind, array = "double", as_pairs(array)
        file.create_dataset(name, data=array).attrs.update({"MATLAB_class": np.bytes_(kind)} if kind else {})
        return file[name]

    numbers = itertools.count()
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            write(name, array)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def octave_type(array):
    if array.dtype.names:
        return "scalar struct" if array.size == 1 else "struct"
    return "cell" if array.dtype == object else "complex " * np.iscomplexobj(array) + "matrix"


def fields_of(array):
    return {field: array[field].item() if array.size == 1 else array[field] for field in array.dtype.names}


def write_octave_hdf5(path, arrays):
    def write(parent, name, value):
        array, group = as_matlab(value), parent.create_group(name)
        group.attrs["OCTAVE_NEW_FORMAT"], group["type"] = 1, np.bytes_(octave_type(array))
        if array.dtype.kind in "iufc":
            group["value"] = as_pairs(array.T)
            return
        inside = group.create_group("value")
        if array.dtype == object:
            inside["dims"] = array.shape[::-1]
        entries = fields_of(array) if array.dtype.names else {f"_{i}": x for i, x in enumerate(array.ravel("F"))}
        for field, entry in entries.items():
            write(inside, field, entry)

    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            write(file, name, array)


def write_octave_text(path, arrays):
    def number(x):
        return f"({x.real:.17g},{x.imag:.17g})" if np.iscomplexobj(x) else f"{x:.17g}"

    def lines(name, value):
        array = as_matlab(value)
        yield from (f"# name: {name}", f"# type: {octave_type(array)}")
        if array.ndim > 2 or array.dtype.names:
            yield from (f"# ndims: {array.ndim}", " " + " ".join(map(str, array.shape)))
        else:
            yield from (f"# rows: {len(array)}", f"# columns: {array.shape[1]}")
        if array.dtype.names:
            yield f"# length: {len(array.dtype.names)}"
            for field, entry in fields_of(array).items():
                yield from lines(field, entry)
        elif array.dtype == object:
            for entry in array.ravel("F"):
                yield from lines("<cell-element>", entry)
        else:
            rows = array if array.ndim == 2 else array.reshape(-1, 1, order="F")
            yield from (" " + " ".join(map(number, row)) for row in rows)
        yield ""

    body = [line for name, array in arrays.items() for line in lines(name, array)]
    path.write_text("\n".join(["# Created by Octave", *body, ""]))


def write_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def write_npz(path, arrays):
    with open(path, "wb") as file:
        np.savez_compressed(file, **arrays)


def write_npy(path, arrays):
    with open(path, "wb") as file:
        np.save(file, arrays)


def as_tensors(arrays):
    return {name: torch.from_numpy(np.array(array)) for name, array in arrays.items()}


MATLAB_LIKE = {
    "v5": lambda path, arrays: scipy.io.savemat(path, arrays, appendmat=False, do_compression=True),
    "v7.3": write_v73,
    "octave-text": write_octave_text,
    "octave-hdf5": write_octave_hdf5,
}

PICKLED = {
    "pt-numpy": lambda path, arrays: torch.save(arrays, path),
    "pt-protocol-5": lambda path, arrays: torch.save(arrays, path, pickle_protocol=5),
    "npy-dict": write_npy,
}

WRITERS = {
    **MATLAB_LIKE,
    **PICKLED,
    "hdf5": write_hdf5,
    "npz": write_npz,
    "pt": lambda path, arrays: torch.save(as_tensors(arrays), path),
    "pt-legacy": lambda path, arrays: torch.save(as_tensors(arrays), path, _use_new_zipfile_serialization=False),
}


def write_v4(path, arrays):
    """It holds only matrices."""
    scipy.io.savemat(path, arrays, appendmat=False, format="4")


def as_cells(array, entry=lambda matrix: matrix):
    """A row of cells, one for each index of the last axis."""
    cells = np.empty((1, array.shape[-1]), object)
    for index in range(array.shape[-1]):
        cells[0, index] = entry(array[..., index])
    return cells
