"""`torch.save`'s files. torch reads the storages, and `pickles` the rest, so that no code in them runs."""

import os
import pickle
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from risbf_torch.io.formats import pickles
from risbf_torch.io.formats.contents import Struct
from risbf_torch.support.files import FileError
from risbf_torch.support.memory import require_memory

_LEGACY_MAGIC = (0x1950A86A20F9469CFC6C).to_bytes(10, "little")


def is_legacy(head: bytes) -> bool:
    """The format before the zip archive begins with a pickle of one number."""
    return head.startswith(b"\x80") and _LEGACY_MAGIC in head[:32]


def is_archive(members: Sequence[str]) -> bool:
    """Whether a zip is from `torch.save`. A TorchScript program is not: `torch.load` would compile it."""
    names = {member.partition("/")[2] for member in members}
    return "data.pkl" in names and "constants.pkl" not in names


def contents(path: Path, is_archive: bool) -> Struct:
    if not is_archive:  # an archive is mapped, and not read
        require_memory(2 * path.stat().st_size, f"reading {path}")
    with warnings.catch_warnings(action="ignore"):  # of the source of modules, which are skipped
        node = pickles.tree(_load(path, is_archive))
    return node if isinstance(node, dict) else {path.stem: node}


def _load(path: Path, is_archive: bool) -> Any:
    if os.environ.get("TORCH_FORCE_WEIGHTS_ONLY_LOAD", "0").lower() not in ("1", "y", "yes", "true"):
        return torch.load(path, "cpu", pickle_module=pickles, weights_only=False, mmap=is_archive)
    try:
        return torch.load(path, "cpu", weights_only=True, mmap=is_archive)
    except pickle.UnpicklingError:
        raise FileError(f"{path}: holds more than tensors, which TORCH_FORCE_WEIGHTS_ONLY_LOAD forbids") from None
