"""How usual a reading of the stored axes is. This only orders suggestions: no file is ever read on a guess."""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple


class _Usual(NamedTuple):
    """A size is 1 in a share of the files, and else spread around a typical one."""

    share_of_one: float
    typical: float
    spread: float  # the standard deviation of its logarithm

    def surprise(self, size: int) -> float:
        if size == 1:
            return -math.log(self.share_of_one)
        distance = math.log(size / self.typical) / self.spread
        return distance**2 / 2 + math.log(size * self.spread * math.sqrt(2 * math.pi))


_USUAL = {
    "antennas": _Usual(0.2, 12, 1.1),
    "users": _Usual(0.25, 4, 0.8),
    "elements": _Usual(0.001, 64, 1.2),
    "samples": _Usual(0.3, 300, 1.8),
}

_INTERLEAVED, _AT_BOTH_ENDS, _TRANSPOSED = 3.0, 2.0, 0.1
"""The surprise at samples between a link's own axes, at samples first in one link and last in another, and at a link
with its antennas before its elements."""


def surprise(sizes: Mapping[str, int], orders: Collection[tuple[str, ...]]) -> float:
    """Minus the logarithm of a rough probability. `orders` has the names of each link's axes that are longer than 1."""
    total = sum(_USUAL[axis].surprise(size) for axis, size in sizes.items())
    ends = set()
    for order in orders:
        own = [place for place, axis in enumerate(order) if axis not in ("samples", "parts")]
        if own and own[-1] - own[0] >= len(own):
            total += _INTERLEAVED
        if own and "samples" in order:
            ends.add(order.index("samples") < own[0])
        if {"antennas", "elements"} <= set(order) and order.index("antennas") < order.index("elements"):
            total += _TRANSPOSED
    return total + _AT_BOTH_ENDS * (len(ends) > 1)
