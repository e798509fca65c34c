"""Compiled code on disk. A file begins with a digest of its content and of all that it was made from.

So a file that is cut short, or that holds another kernel, is never run: it is made again.
"""

import contextlib
import functools
import hashlib
import inspect
import logging
import os
from collections.abc import Callable, Iterator
from pathlib import Path

import llvmlite
import numba

from risbf_torch.engine.kernels.simd import Kernel
from risbf_torch.support.files import FileError, check_writable, write_atomically

_ENGINE = Path(__file__).parents[2]


@functools.cache
def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


_MAKERS = numba.__version__, llvmlite.__version__, *map(_digest, sorted(_ENGINE.rglob("*.py")))
"""A kernel reads constants from all over the engine. Its files are read now, since they may change later."""


def cached(kernel: Kernel, details: object, make: Callable[[], bytes], notice: str) -> bytes:
    """What `make` gives for this kernel and these `details`, whose `repr` tells it apart. Making it is announced."""
    own_file = _digest(Path(inspect.getfile(kernel.function)))
    recipe = repr((_MAKERS, own_file, kernel.function.__qualname__, details)).encode()
    name = f"{kernel.function.__name__}-{hashlib.sha256(recipe).hexdigest()[:24]}"
    for folder in _folders():
        with contextlib.suppress(OSError):
            stored = (folder / name).read_bytes()
            digest, content = stored[:32], stored[32:]
            if digest == hashlib.sha256(recipe + content).digest():
                return content
    writable = next(filter(_can_write, _folders()), None)
    _announce(notice, writable is not None)
    content = make()
    if writable is not None:
        with contextlib.suppress(OSError, FileError), write_atomically(writable / name) as temporary:
            temporary.write_bytes(hashlib.sha256(recipe + content).digest() + content)
    return content


def _folders() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "risbf_torch")
    else:
        yield _ENGINE / "kernels" / "__pycache__"
        yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "risbf_torch")


def _can_write(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        check_writable(folder / "kernel")
    except (OSError, FileError):
        return False
    return True


@functools.cache
def _announce(notice: str, is_kept: bool) -> None:
    """Once in a process."""
    kept = "They are kept for later runs." if is_kept else "To keep them, set NUMBA_CACHE_DIR to a writable folder."
    logging.getLogger("risbf_torch").warning("%s %s", notice, kept)
