"""An array in a file, and what is said when the file is damaged."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from risbf_torch.support.files import FileError
from risbf_torch.support.memory import require_memory


@dataclasses.dataclass(frozen=True)
class Variable:
    """An array whose shape is known before it is read. Of one that `is_skipped`, `kind` says what it holds instead."""

    file: Path
    name: str
    shape: tuple[int, ...]
    kind: str
    reader: Callable[[], Any] = dataclasses.field(compare=False)
    is_skipped: bool = False

    def __str__(self) -> str:
        return f"{self.name} {self.shape}"

    @property
    def is_complex(self) -> bool:
        return self.kind.startswith("complex")

    def read(self) -> np.ndarray:
        require_memory(32 * math.prod(self.shape), f"reading {self} from {self.file}")
        with damage_reported(self.file):
            return np.asarray(self.reader())

    def require_numbers(self) -> None:
        if self.is_skipped:
            raise FileError(f"{self.file}: {self.name} is not one array of numbers: {self.kind}")

    def numbers(self) -> np.ndarray:
        self.require_numbers()
        return self.read()


def cause_of(error: Exception) -> str:
    return str(error).splitlines()[0] if str(error) else type(error).__name__


@contextlib.contextmanager
def damage_reported(path: Path) -> Iterator[None]:
    """Around the reading of a format that is known, once all that we cannot use has been set aside."""
    try:
        yield
    except (FileError, MemoryError):
        raise
    except PermissionError:
        raise FileError(f"{path}: no permission to read it") from None
    except BlockingIOError:
        raise FileError(f"{path}: another program has it open for writing") from None
    except Exception as error:  # each library has its own kinds
        raise FileError(f"{path}: truncated or damaged ({cause_of(error)})") from None
