"""An array in a file, and what is said when the file is damaged."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from risbf_torch.support.files import FileError
from risbf_torch.support.memory import require_memory

Box = tuple[slice, ...]
"""A range on each axis of an array."""


@dataclasses.dataclass(frozen=True)
class Variable:
    """An array whose shape is known before it is read. Of one that `is_skipped`, `kind` says what it holds instead."""

    file: Path
    name: str
    shape: tuple[int, ...]
    kind: str
    reader: Callable[[], Any] = dataclasses.field(compare=False)
    is_skipped: bool = False
    part_reader: Callable[[Box], Any] | None = dataclasses.field(default=None, compare=False)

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

    def size_to_read(self, box: Box) -> int:
        """How many values `part` takes into memory."""
        return math.prod(self.shape if self.part_reader is None else shape_of(box, self.shape))

    def part(self, box: Box) -> np.ndarray:
        """The numbers in a box. If the format cannot read part of an array, the whole is read once and kept."""
        if self.part_reader is None:
            return np.asarray(self._whole[box])
        require_memory(32 * self.size_to_read(box), f"reading {self} from {self.file}")
        with damage_reported(self.file):
            return np.asarray(self.part_reader(box))

    @functools.cached_property
    def _whole(self) -> np.ndarray:
        return self.numbers()


def shape_of(box: Box, shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(len(range(size)[part]) for part, size in zip(box, shape, strict=True))


def on_long_axes(ranges: Iterable[slice], shape: Sequence[int], is_candidate: Iterable[bool]) -> Box:
    """A box with these `ranges` on those candidate axes that are longer than 1, in order; and all of the other axes."""
    left = iter(ranges)
    return tuple(
        next(left, slice(None)) if may and size > 1 else slice(None)
        for size, may in zip(shape, is_candidate, strict=False)
    )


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
