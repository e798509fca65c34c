"""Reading a pickle without running it.

A pickle names classes and functions, and calls them. Here each name gives a `Record`, which only notes how it was
called. Afterwards the records of arrays, tensors and containers are turned into data. A plain object's
attributes are fields, and the rest is skipped.
"""

from __future__ import annotations

import io
import numbers
import os
import pickle
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from risbf_torch.io.formats.contents import Cells, Leaf, Node, Struct, isolated, loaded, skipped, text
from risbf_torch.support.files import FileError
from risbf_torch.support.memory import require_memory

Shape = tuple[int, ...]

_LEGACY_MAGIC = (0x1950A86A20F9469CFC6C).to_bytes(10, "little")

_TENSORS = ("_rebuild_tensor", "_rebuild_tensor_v2")
_PARAMETERS = ("_rebuild_parameter", "_rebuild_parameter_with_state")
_MAPPINGS = ("collections.OrderedDict", "collections.defaultdict")


class Record:
    """What a pickle asked of the class or function `name`."""

    name = ""
    dtype = torch.uint8  # torch asks this of the class of an untyped storage
    arguments: tuple[Any, ...]
    state: Any
    items: dict[Any, Any]
    was_called = False  # and not only made, as an object or a named tuple is

    def __new__(cls, *arguments: Any, **_: Any) -> Record:
        record = super().__new__(cls)
        record.arguments = arguments
        record.state = None
        record.items = {}
        return record

    def __init__(self, *_: Any) -> None:
        self.was_called = True

    def __call__(self, *arguments: Any) -> Record:
        return type(self)(*arguments)

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __setitem__(self, key: Any, value: Any) -> None:
        self.items[key] = value

    def extend(self, _: Iterable[Any]) -> None:
        """The entries of a list or a set of another class are not kept."""

    append = add = extend


class Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> type[Record]:
        return type("Named", (Record,), {"name": f"{module}.{name}"})


def load(file: IO[bytes], **options: Any) -> Any:
    """Unpickle with no code run. With `Unpickler`, this is what `torch.load` takes of a `pickle_module`."""
    return Unpickler(file, **options).load()


def load_torch_file(file: Path | IO[bytes], mmap: bool = False) -> Any:
    """Let torch read the storages of one of its files, and this module all else."""
    if os.environ.get("TORCH_FORCE_WEIGHTS_ONLY_LOAD", "0").lower() not in ("1", "y", "yes", "true"):
        return torch.load(file, "cpu", pickle_module=sys.modules[__name__], weights_only=False, mmap=mmap)
    try:
        return torch.load(file, "cpu", weights_only=True, mmap=mmap)
    except pickle.UnpicklingError:
        raise FileError(f"{file}: holds more than tensors, which TORCH_FORCE_WEIGHTS_ONLY_LOAD forbids") from None


def is_torch_legacy(head: bytes) -> bool:
    """Torch's format before the zip archive begins with a pickle of one number."""
    return head.startswith(b"\x80") and _LEGACY_MAGIC in head[:32]


def is_pickle(head: bytes) -> bool:
    """Whether a file begins with the number of a binary protocol. A file of safetensors may begin so by chance."""
    return head.startswith((b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")) and head[4:10] != b'\0\0\0\0{"'


def contents(path: Path) -> Struct:
    """A file from `pickle.dump`. What was dumped one after another is a sequence."""
    size = path.stat().st_size
    require_memory(4 * size, f"reading {path}")
    dumps = []
    with path.open("rb") as file:
        while file.tell() < size:
            dumps.append(load(file, encoding="latin-1"))  # in which Python 2 left an array's bytes as they are
    node = tree(dumps[0] if len(dumps) == 1 else dumps)
    return node if isinstance(node, dict) else {path.stem: node}


def tree(value: Any, around: tuple[int, ...] = ()) -> Node:
    """The tree of what `load` gave. `around` has the identities of the containers that it lies in."""
    if id(value) in around:
        return skipped("a reference to what holds it")
    around = (*around, id(value))
    if isinstance(value, Record):
        return _record_tree(value, around)
    if isinstance(value, dict):
        return {str(key): isolated(tree, inner, around) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        if value and all(isinstance(entry, numbers.Number) for entry in value):
            return loaded(np.array(value))
        return Cells([isolated(tree, entry, around) for entry in value], (len(value),), is_python=True)
    if isinstance(value, torch.Tensor):
        return _tensor_leaf(value.detach())
    if isinstance(value, numbers.Number):
        return loaded(np.array(value))
    return text() if isinstance(value, str | bytes) else skipped(f"a Python {type(value).__name__}")


def _record_tree(record: Record, around: tuple[int, ...]) -> Node:
    module, _, function = record.name.rpartition(".")
    arguments = record.arguments
    if record.name in _MAPPINGS or record.items:
        return tree(record.items, around)
    if module.startswith("numpy") and function in ("_reconstruct", "_frombuffer", "scalar"):
        return _numpy_tree(function, record, around)
    if module == "torch._utils" and function in _TENSORS:
        return tree(_tensor(*arguments))
    if record.name == "torch._utils._rebuild_tensor_v3":  # for the newer dtypes
        return tree(_tensor_of_dtype(*arguments))
    if module == "torch._utils" and function in _PARAMETERS:
        return tree(arguments[0], around)
    if record.name == "torch._tensor._rebuild_from_type_v2":  # a subclass, or a tensor with attributes
        rebuild, _, inner, _ = arguments
        return tree(rebuild(*inner), around)
    if record.name in ("builtins.complex", "__builtin__.complex"):
        return tree(complex(*arguments))
    is_module = isinstance(record.state, dict) and "_modules" in record.state
    if isinstance(record.state, dict) and not arguments and not is_module:
        return tree(record.state, around)
    if arguments and not record.was_called:
        return tree(arguments, around)
    return skipped(f"a Python object ({record.name})")


def _tensor(storage: Any, offset: int, size: Shape, stride: Shape, *rest: Any) -> torch.Tensor:
    tensor = torch._utils._rebuild_tensor(_storage(storage), offset, size, stride)
    return _resolved(tensor, rest[2:])


def _tensor_of_dtype(storage: Any, offset: int, size: Shape, stride: Shape, *rest: Any) -> torch.Tensor:
    dtype = vars(torch)[rest[2].name.removeprefix("torch.")]
    tensor = torch._utils._rebuild_tensor_v3(_storage(storage), offset, size, stride, False, {}, dtype)
    return _resolved(tensor, rest[3:])


def _storage(storage: Any) -> Any:
    """A tensor's values. `torch.save` keeps them apart, while a plain pickle holds them as a small file of torch's."""
    if not isinstance(storage, Record):
        return storage
    stored = _bytes(storage.arguments[0])
    if not is_torch_legacy(stored):  # torch would compile a TorchScript program
        raise ValueError("a tensor's values are not in torch's format")
    return load_torch_file(io.BytesIO(stored))


def _resolved(tensor: torch.Tensor, metadata: tuple[Any, ...]) -> torch.Tensor:
    """Conjugate or negate the stored values, if a last argument says so."""
    bits = metadata[0] if metadata and metadata[0] else {}
    tensor = tensor.conj() if bits.get("conj") else tensor
    return -tensor if bits.get("neg") else tensor


def _tensor_leaf(tensor: torch.Tensor) -> Leaf:
    """NumPy lacks some of torch's narrow types."""
    is_narrow = tensor.is_floating_point() and tensor.itemsize < 4
    wide = torch.complex64 if tensor.dtype == torch.complex32 else torch.float32 if is_narrow else tensor.dtype
    kind = str(tensor.dtype).removeprefix("torch.")
    return Leaf(tuple(tensor.shape), kind, lambda: tensor.to(wide).numpy(force=True).copy())


def _numpy_tree(function: str, record: Record, around: tuple[int, ...]) -> Node:
    """NumPy pickles an array in one of two ways, by the protocol, and a scalar in a third."""
    axes = None
    if function == "scalar":
        dtype, data = record.arguments
        shape = ()
        order = "C"
    elif function == "_frombuffer":
        data, dtype, shape, order, *rest = record.arguments
        if order == "K":  # neither C's order nor Fortran's
            order = "C"
            axes = rest[0]
    else:
        *_, shape, dtype, is_fortran, data = record.state
        order = "F" if is_fortran else "C"
    code, byte_order = dtype.arguments[0], dtype.state[1]
    if code.startswith("O"):
        entries = [isolated(tree, entry, around) for entry in data]
        return entries[0] if shape == () else Cells(entries, tuple(shape), is_python=True)
    if code[0] not in "biufc":
        return text() if code[0] in "US" else skipped(f"NumPy values of the type {code}")
    values = np.frombuffer(_bytes(data), np.dtype(code).newbyteorder(byte_order))
    array = values.reshape(shape, order=order)  # type: ignore[call-overload]
    return loaded(array if axes is None else array.transpose(axes))


def _bytes(data: Any) -> Any:
    """Recover bytes. torch's protocol has none, and writes a call that encodes text or makes empty bytes."""
    if isinstance(data, Record):
        data = data.arguments[0] if data.arguments else b""
    return data.encode("latin-1") if isinstance(data, str) else data
