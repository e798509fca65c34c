"""What all reading and writing shares: errors, text decoding, format versions and atomic writes."""

import codecs
import contextlib
import os
import secrets
from collections.abc import Iterable, Iterator
from pathlib import Path


class FileError(ValueError):
    """A file cannot be read or written as asked. The message names the file and the cause."""


def bundled(folder: str) -> Path:
    """`checkpoints` or `configs`: inside the installed package, or beside it in a checkout."""
    package = Path(__file__).parents[1]
    return package / folder if (package / folder).is_dir() else package.parent / folder


def require_file(path: str | Path) -> Path:
    path = Path(path)
    if not path.is_file():
        raise FileError(f"{path}: {'a folder, not a file' if path.is_dir() else 'no such file'}")
    if path.stat().st_size == 0:
        raise FileError(f"{path}: the file is empty")
    return path


def read_text(path: str | Path) -> str:
    """A file of at most 16 MiB in UTF-8, UTF-16 or UTF-32, with any line ends."""
    path = require_file(path)
    if path.stat().st_size > 2**24:
        raise FileError(f"{path}: over 16 MiB, which is too large for a config or a schedule")
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    else:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le" if data[1:2] == b"\0" else "utf-8-sig"
    try:
        return data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise FileError(f"{path}: line {line} is not UTF-8 or UTF-16 text; if it is text, save it as UTF-8") from None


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
    probe = _beside(path)
    try:
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise FileError(f"{path}: cannot write here ({error.strerror})") from None


@contextlib.contextmanager
def write_atomically(path: str | Path) -> Iterator[Path]:
    """Yield a temporary name; the file written there takes the place of `path` only once it is whole."""
    check_writable(path)
    temporary = _beside(Path(path))
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(Path(path).resolve())
    finally:
        temporary.unlink(missing_ok=True)


def _beside(path: Path) -> Path:
    return path.resolve().with_name(f".risbf-{secrets.token_hex(6)}{path.suffix}")
