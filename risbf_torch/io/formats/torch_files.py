"""`torch.save`'s files. torch reads the storages, and `pickles` the rest, so that no code in them runs."""

import warnings
from collections.abc import Sequence
from pathlib import Path

from risbf_torch.io.formats import pickles
from risbf_torch.io.formats.contents import Struct
from risbf_torch.support.memory import require_memory


def is_archive(members: Sequence[str]) -> bool:
    """Whether a zip is from `torch.save`. A TorchScript program is not: `torch.load` would compile it."""
    names = {member.partition("/")[2] for member in members}
    return "data.pkl" in names and "constants.pkl" not in names


def contents(path: Path, is_archive: bool) -> Struct:
    if not is_archive:  # an archive is mapped, and not read
        require_memory(2 * path.stat().st_size, f"reading {path}")
    with warnings.catch_warnings(action="ignore"):  # of the source of modules, which are skipped
        node = pickles.tree(pickles.load_torch_file(path, mmap=is_archive))
    return node if isinstance(node, dict) else {path.stem: node}
