"""Channels whose batch is known, and of which any samples can be read."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from risbf_torch.io.variables import Box
from risbf_torch.model.channels import Channels
from risbf_torch.support.batches import joined


class StoredChannels(NamedTuple):
    batch: tuple[int, ...]
    read: Callable[[Box], tuple[Channels, list[str]]]  # a box of the batch, with lines that say how it was read
    sites: list[int] | None = None  # each antenna's, if a file has them on an axis of their own

    @staticmethod
    def in_memory(channels: Channels, lines: list[str]) -> "StoredChannels":
        batch = tuple(channels.batch_shape)
        return StoredChannels(batch, lambda box: (channels if box == everything(batch) else channels[box], lines))

    def rows(self, span: range) -> tuple[Channels, list[str]]:
        """These instances of the flattened batch."""
        parts = [self.read(box) for box in boxes_of(span.start, span.stop, self.batch)]
        flat = [channels.rows(0, math.prod(channels.batch_shape)) for channels, _ in parts]
        return joined(flat), list(parts[0][1])


def everything(batch: Sequence[int]) -> Box:
    return (slice(None),) * len(batch)


def boxes_of(start: int, stop: int, batch: Sequence[int]) -> Iterator[Box]:
    """The few boxes that hold just these instances of the flattened batch, in order."""
    if not batch:
        yield ()
        return
    inner = math.prod(batch[1:])
    while start < stop:
        index, offset = divmod(start, inner)
        if offset == 0 and (whole := (stop - start) // inner):
            yield slice(index, index + whole), *everything(batch[1:])
            start += whole * inner
        else:
            end = min(stop - index * inner, inner)
            yield from ((slice(index, index + 1), *box) for box in boxes_of(offset, end, batch[1:]))
            start = index * inner + end
