"""A user's channels for training, in memory or in a solved set."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch

from risbf_torch.io import ChannelSource, SolvedSet
from risbf_torch.model.channels import Channels


class OwnChannels(NamedTuple):
    batch: tuple[int, ...]
    take: Callable[[Sequence[int]], Channels]  # along the first axis
    lines: list[str]  # that say how they were read

    @staticmethod
    def of(source: ChannelSource | Channels | SolvedSet) -> "OwnChannels":
        if isinstance(source, SolvedSet):
            return OwnChannels(source._batch, lambda places: source[places].channels, [])
        if isinstance(source, ChannelSource) and source._names_set():
            return _of_set(source)
        channels, lines = (source, []) if isinstance(source, Channels) else source.read()
        channels = channels if channels.batch_shape else channels.rows(0, 1)
        return OwnChannels(tuple(channels.batch_shape), channels.__getitems__, lines)

    def inner(self, axes: int) -> tuple[int, ...]:
        """The sizes of up to this many last axes. The first axis is never among them."""
        return self.batch[max(len(self.batch) - axes, 1) :]

    def samples(self, places: np.ndarray, inner: Sequence[int]) -> Channels:
        """The samples at these places of the flattened batch, less its `inner` last axes."""
        middle = self.batch[1 : len(self.batch) - len(inner)]
        first, *others = np.unravel_index(places, (self.batch[0], *middle))
        channels = self.take(first.tolist())
        return channels[torch.arange(len(places)), *map(torch.from_numpy, others)] if middle else channels


def _of_set(source: ChannelSource) -> OwnChannels:
    """The source's options apply to each batch. Its `count` and `samples` go along the first axis."""
    solved = SolvedSet(str(source.file))
    span = source.span(len(solved)) or range(len(solved))

    def read(places: Sequence[int]) -> tuple[Channels, list[str]]:
        channels, _, lines = source._finished(source._of_ours(solved[[span[x] for x in places]].channels), None, [])
        return channels, lines

    lines = [f"{source.file}: {len(span):,} of a solved set, read a batch at a time. The first:", *read([0])[1]]
    return OwnChannels((len(span), *solved._batch[1:]), lambda places: read(places)[0], lines)
