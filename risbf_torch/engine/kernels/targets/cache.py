"""Compiled code on disk. A file begins with a digest of its content and of all that it was made from.

So a file that is cut short, or that holds another kernel, is never run: it is made again.

Each version of the engine, numba and llvmlite has a folder, with a mark from every installation that uses it. A folder
goes once its last mark has.
"""

import contextlib
import functools
import hashlib
import inspect
import logging
import os
import re
import shutil
import sys
import time
from collections.abc import Callable
from pathlib import Path

import llvmlite
import numba

from risbf_torch.engine.kernels.simd import Kernel
from risbf_torch.support.files import FileError, check_writable, user_cache, write_atomically

_ENGINE = Path(__file__).parents[2]
_IN_PACKAGE = _ENGINE / "kernels" / "__pycache__"

FORGOTTEN_DAYS = 90

_FOLDER = re.compile(r"kernels-[0-9a-f]{24}")
_LOOSE_KERNEL = re.compile(r"\w+_kernel-[0-9a-f]{24}")
"""As release 0.3 kept them, with no folder."""


@functools.cache
def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


_MAKERS = numba.__version__, llvmlite.__version__, *map(_digest, sorted(_ENGINE.rglob("*.py")))
"""A kernel reads constants from all over the engine. Its files are read now, since they may change later."""


def cached(kernel: Kernel, details: object, make: Callable[[], bytes], notice: str) -> bytes:
    """What `make` gives for this kernel and these `details`, whose `repr` tells it apart. Making it is announced."""
    own_file = _digest(Path(inspect.getfile(kernel.function)))
    recipe = repr((_MAKERS, own_file, kernel.function.__qualname__, details)).encode()
    name = f"{kernel.function.__name__}-{_short(recipe)}"
    for folder in _folders():
        with contextlib.suppress(OSError):
            stored = (folder / name).read_bytes()
            digest, content = stored[:32], stored[32:]
            if digest == hashlib.sha256(recipe + content).digest():
                _mark(folder)
                return content
    writable = next(filter(_can_write, _folders()), None)
    _announce(notice, writable is not None)
    content = make()
    if writable is not None:
        with contextlib.suppress(OSError, FileError), write_atomically(writable / name) as temporary:
            temporary.write_bytes(hashlib.sha256(recipe + content).digest() + content)
        _mark(writable)
        _remove_unused(writable)
    return content


def _short(what: object) -> str:
    return hashlib.sha256(repr(what).encode()).hexdigest()[:24]


def _folders() -> list[Path]:
    own = f"kernels-{_short(_MAKERS)}"
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "risbf_torch", own)]
    return [_IN_PACKAGE / own, user_cache() / own]


def _own_mark() -> str:
    return f"used-by-{_short((_ENGINE, sys.prefix))}"


def _mark(folder: Path) -> None:
    with contextlib.suppress(OSError):
        (folder / _own_mark()).touch()


def _remove_unused(own: Path) -> None:
    """Remove what no installed version can use, beside this version's folder."""
    for other in own.parent.iterdir():
        with contextlib.suppress(OSError):
            if _FOLDER.fullmatch(other.name) and other != own and not _is_in_use(other):
                shutil.rmtree(other)
            elif _LOOSE_KERNEL.fullmatch(other.name) and (own.parent == _IN_PACKAGE or _is_forgotten(other)):
                other.unlink()


def _is_in_use(folder: Path) -> bool:
    """This installation has moved on from it. One that was deleted cannot say so, and its mark grows old."""
    marks = list(folder.glob("used-by-*"))
    if not marks:  # its first kernel may be compiling now
        return not _is_forgotten(folder)
    (folder / _own_mark()).unlink(missing_ok=True)
    return any(mark.name != _own_mark() and not _is_forgotten(mark) for mark in marks)


def _is_forgotten(path: Path) -> bool:
    return time.time() - path.stat().st_mtime > FORGOTTEN_DAYS * 86400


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
