"""An array in a file, and what is said when the file is damaged."""

import contextlib
import dataclasses
import math
import pickle
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from risbf_torch.support.files import FileError
from risbf_torch.support.memory import require_memory


@dataclasses.dataclass(frozen=True)
class Variable:
    """An array whose shape is known before it is read."""

    file: Path
    name: str
    shape: tuple[int, ...]
    kind: str
    reader: Callable[[], Any]

    def __str__(self) -> str:
        return f"{self.name} {self.shape}"

    @property
    def is_complex(self) -> bool:
        return self.kind.startswith("complex")

    def read(self) -> np.ndarray:
        require_memory(32 * math.prod(self.shape), f"reading {self} from {self.file}")
        with damage_reported(self.file):
            value = self.reader()
        return value.toarray() if scipy.sparse.issparse(value) else np.asarray(value)

    def numbers(self) -> np.ndarray:
        array = None if self.kind.startswith(("object", "cell")) else self.read()
        if array is None or array.dtype.kind not in "biufc":
            raise FileError(f"{self.file}: {self.name} holds {self.kind}, not numbers; store it as one numeric array")
        return array


@contextlib.contextmanager
def damage_reported(path: Path) -> Iterator[None]:
    try:
        yield
    except (FileError, MemoryError):
        raise
    except pickle.UnpicklingError:
        raise FileError(f"{path}: holds objects other than tensors, and loading those could run code") from None
    except PermissionError:
        raise FileError(f"{path}: no permission to read it") from None
    except Exception as error:  # each library has its own kinds
        cause = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise FileError(f"{path}: truncated or damaged ({cause})") from None
