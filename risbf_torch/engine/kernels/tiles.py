"""Which sizes the Triton kernels can hold in registers. This needs no Triton."""

from typing import NamedTuple

MOST_STREAMS = 16
"""Users × groups in the accelerated step."""


class Tile(NamedTuple):
    """Sizes padded to powers of two, and the warps of one program."""

    users: int
    groups: int
    antennas: int
    elements: int
    warps: int


def tile_shape(loop: str, users: int, groups: int, antennas: int, elements: int, double: bool) -> Tile | None:
    """The tile of a loop; `None` if it does not fit. For the accelerated step, `groups` counts its real rows."""
    if loop in ("layers", "joint"):
        fits = users <= 16 and users * groups <= MOST_STREAMS and antennas <= 64
        return Tile(16, 32, max(16, 1 << (antennas - 1).bit_length()), 0, 8) if fits else None
    users, groups, antennas, elements = (max(2, 1 << (n - 1).bit_length()) for n in (users, groups, antennas, elements))
    words = 2 if double else 1
    if loop == "surface":
        size = users * groups * elements * words
        return Tile(users, groups, 0, elements, 8) if size <= 16384 else None
    fits = (antennas + users) * elements * words <= 10240 and users * users * antennas <= 4096
    return Tile(users, groups, antennas, elements, 8) if fits else None
