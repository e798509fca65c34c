"""Our own `.npz` and `.mat` files, which round-trip exactly."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import torch
from torch import Tensor

from risbf_torch.io.formats import list_variables
from risbf_torch.io.variables import Variable
from risbf_torch.model.channels import Channels
from risbf_torch.model.limits import Limits
from risbf_torch.model.solution import Solution
from risbf_torch.model.surface import Surface, require_surface
from risbf_torch.outages.outage import require_outage
from risbf_torch.support.arguments import Values, as_tensor
from risbf_torch.support.files import FileError, check_version, write_atomically
from risbf_torch.surfaces.records import from_record, to_record

VERSION = 4
"""Version 2 adds the variables `cascade` and `present`, and a status. Version 3 adds `streams`, `error_variance` and
`combiners`, and a solution's surface and outage. Version 4 adds channels with no surface, and a solution's limits,
floors and utility. Earlier versions are read as they are."""

HEADER = "risbf_format"
"""The variable that marks our files: JSON with the kind, the version, and each array's shape and dtype."""

CONVENTION = "y = (direct + ris_user @ diag(reflection) @ bs_ris) @ precoder @ s + noise"

_LIMIT, _FLOOR = "limit_", "least_sinr"
"""How the names of a solution's limits begin, and the name of its floors."""


def save_channels(path: str | Path, channels: Channels) -> None:
    """Write channels as `.npz` or `.mat`, by the path's suffix. The write is atomic."""
    tensors = {**channels._tensors(), "groups": torch.tensor(channels.groups)}
    if channels.user_antennas > 1:
        tensors["streams"] = torch.tensor(channels.streams)
    _save(path, "channels", tensors)


def save_solution(
    path: str | Path,
    solution: Solution,
    *,
    surface: Surface | None = None,
    outage: float | None = None,
    limits: Limits | None = None,
    least_sinr: Values | None = None,
    utility: str | None = None,
) -> None:
    """Write a solution as `.npz` or `.mat`, by the path's suffix. The write is atomic.

    Each field is a variable, with its batch axes first. The other arguments record what the solution is for. They are
    the solver's `surface` and `outage`, the call's `limits` and `least_sinr`, and a description of its `utility`.
    """
    if limits is not None and not isinstance(limits, Limits):
        raise TypeError(f"limits: expected risbf_torch.Limits(...), got {type(limits).__name__}")
    if utility is not None and not isinstance(utility, str):
        raise TypeError(f"utility: expected words that say what it is, got {type(utility).__name__}")
    bounds = {_LIMIT + name: value for name, value in (vars(limits) if limits else {}).items()} | {_FLOOR: least_sinr}
    tensors = solution.tensors() | {name: as_tensor(name, x) for name, x in bounds.items() if x is not None}
    purpose = {"surface": to_record(require_surface(surface)), "outage": require_outage(outage), "utility": utility}
    _save(path, "solution", tensors, **purpose)


def load_limits(path: str | Path) -> Limits | None:
    """Read the limits that `save_solution` recorded, or `None` if there are none."""
    tensors = read_native(Path(path), list_variables(path), "solution")
    given = {name.removeprefix(_LIMIT): values for name, values in tensors.items() if name.startswith(_LIMIT)}
    try:
        return Limits(**given) if given else None
    except (TypeError, ValueError) as error:
        raise FileError(f"{path}: its limits are damaged ({error})") from None


def load_surface(path: str | Path) -> Surface | None:
    """Read the surface that `save_solution` recorded, or `None` for the ideal one."""
    record, _, _ = purpose_of(Path(path), list_variables(path))
    if record["kind"] == "own":
        raise FileError(
            f"{path}: its surface is your own class {record.get('class')}. The file holds only that name, so build "
            "the surface yourself"
        )
    try:
        return from_record(record)
    except ValueError as error:
        raise FileError(f"{path}: its surface is damaged ({error})") from None


def purpose_of(path: Path, variables: Mapping[str, Variable]) -> tuple[dict[str, Any], float | None, str | None]:
    """A saved solution's surface, as a record, its outage, and the words for its utility."""
    _require_kind(path, variables, "solution")
    header = _header(path, variables)
    record = header.get("surface", {"kind": "ideal"})
    if not isinstance(record, dict) or "kind" not in record:
        raise FileError(f"{path}: its variable {HEADER} is damaged")
    return record, header.get("outage"), header.get("utility")


def load_solution(path: str | Path) -> Solution:
    """Read a file from `save_solution`."""
    tensors = read_native(Path(path), list_variables(path), "solution")
    try:
        return Solution.from_tensors({name: x for name, x in tensors.items() if not name.startswith((_LIMIT, _FLOOR))})
    except TypeError as error:
        raise FileError(f"{path}: damaged ({error})") from None


def check_suffix(path: str | Path) -> None:
    if Path(path).suffix.lower() not in (".npz", ".mat"):
        raise FileError(f"{path}: expected a name that ends in .npz or .mat")


def native_kind(path: Path, variables: Mapping[str, Variable]) -> str | None:
    """What one of our files holds; `None` for any other file."""
    return _header(path, variables)["kind"] if HEADER in variables else None


def read_native(path: Path, variables: Mapping[str, Variable], kind: str) -> dict[str, Tensor]:
    _require_kind(path, variables, kind)
    tensors = {}
    for name, (shape, dtype) in _header(path, variables)["arrays"].items():
        stored = variables.get(name)
        if stored is not None and 0 in shape:  # as the reflection of no surface, whose other axes MATLAB may drop
            tensors[name] = torch.from_numpy(np.zeros(shape, dtype))
            continue
        if stored is None or [n for n in stored.shape if n != 1] != [n for n in shape if n != 1]:
            raise FileError(
                f"{path}: {name} is {'missing' if stored is None else list(stored.shape)}, where {shape} was saved; "
                f"to read an edited file, delete its variable {HEADER}"
            )
        array = stored.numbers().reshape(shape)
        tensors[name] = torch.from_numpy(np.array(array, dtype=dtype, order="C"))
    return tensors


def _require_kind(path: Path, variables: Mapping[str, Variable], kind: str) -> None:
    if (found := native_kind(path, variables)) != kind:
        raise FileError(f"{path}: holds {'a ' * (found == 'solution')}{found or 'other data'}, not saved {kind}")


def _header(path: Path, variables: Mapping[str, Variable]) -> dict[str, Any]:
    text = variables[HEADER].read()
    try:
        header = json.loads(text.item())
        version = header["version"]
        _ = header["kind"]
        _ = header["arrays"]
    except (ValueError, TypeError, KeyError):
        raise FileError(f"{path}: its variable {HEADER} is damaged") from None
    check_version(path, version, VERSION)
    return header


def _save(path: str | Path, kind: str, tensors: Mapping[str, Tensor], **more: Any) -> None:
    check_suffix(path)
    arrays: dict[str, Any] = {name: tensor.numpy(force=True) for name, tensor in tensors.items()}
    matlab = Path(path).suffix.lower() == ".mat"
    if matlab and max(math.prod(array.shape) * array.itemsize for array in arrays.values()) >= 2**31:
        raise FileError(f"{path}: a .mat file takes under 2 GiB a variable; use .npz")
    layout = {name: [list(array.shape), array.dtype.name] for name, array in arrays.items()}
    arrays[HEADER] = json.dumps({"kind": kind, "version": VERSION, "convention": CONVENTION, "arrays": layout, **more})
    with write_atomically(path) as temporary, temporary.open("wb") as file:
        if matlab:
            scipy.io.savemat(file, arrays, oned_as="column")
        else:
            np.savez(file, **arrays)
