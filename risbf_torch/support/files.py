"""What all reading and writing shares: errors, format versions and atomic writes."""

import contextlib
import os
import secrets
from collections.abc import Iterable, Iterator
from pathlib import Path

_PREFIX = ".risbf-"


class FileError(ValueError):
    """A file cannot be read or written as asked. The message names the file and the cause."""


def bundled(folder: str) -> Path:
    """`checkpoints` or `configs`: inside the installed package, or beside it in a checkout."""
    package = Path(__file__).parents[1]
    return package / folder if (package / folder).is_dir() else package.parent / folder


def user_cache() -> Path:
    """The user's folder for what the library keeps between runs."""
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "risbf_torch")


def require_file(path: str | Path) -> Path:
    path = Path(path)
    if not path.is_file():
        raise FileError(f"{path}: {'a folder, not a file' if path.is_dir() else 'no such file'}")
    if path.stat().st_size == 0:
        raise FileError(f"{path}: the file is empty")
    return path


def read_small(path: str | Path) -> bytes:
    """A file of at most 16 MiB."""
    path = require_file(path)
    if path.stat().st_size > 2**24:
        raise FileError(f"{path}: over 16 MiB, which is too large for a config or a schedule")
    return path.read_bytes()


def check_version(path: Path, found: object, newest: int) -> None:
    if type(found) not in (int, float):
        raise FileError(f"{path}: version: expected a number such as {newest}, got {found!r}")
    if found not in range(1, newest + 1):
        raise FileError(f"{path}: format version {found}, but this release reads up to {newest}; upgrade risbf_torch")


def check_writable(path: str | Path, inputs: Iterable[str | Path] = ()) -> None:
    """Raise now, before any long work, if writing `path` would fail or replace one of `inputs`."""
    path = Path(path)
    if path.is_dir():
        raise FileError(f"{path}: a folder, where a file name is needed")
    if path.exists() and any(Path(source).exists() and path.samefile(source) for source in inputs):
        raise FileError(f"{path}: this is an input; choose another name for the output")
    if path.exists() and not (path.stat().st_mode & 0o222 and os.access(path, os.W_OK)):
        raise FileError(f"{path}: this file is read-only; choose another name for the output")
    probe = _beside(path)
    try:
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise FileError(f"{path}: cannot write here ({error.strerror})") from None


@contextlib.contextmanager
def write_atomically(path: str | Path, prefix: str = _PREFIX) -> Iterator[Path]:
    """Yield a temporary name that begins with `prefix`. That file takes the place of `path` only once it is whole."""
    check_writable(path)
    temporary = _beside(Path(path), prefix)
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        _put_in_place(temporary, Path(path).resolve())
    finally:
        temporary.unlink(missing_ok=True)


def _put_in_place(temporary: Path, path: Path) -> None:
    """Windows cannot replace a file that another program has open. The new one is then kept beside it."""
    try:
        temporary.replace(path)
    except PermissionError:
        kept = temporary.replace(path.with_name(f"{path.stem}-{secrets.token_hex(3)}{path.suffix}"))
        raise FileError(f"{path}: cannot be replaced; is it open in another program? The new file is {kept}") from None


def _beside(path: Path, prefix: str = _PREFIX) -> Path:
    return path.resolve().with_name(f"{prefix}{secrets.token_hex(6)}{path.suffix}")
