"""How much memory an instance needs while it is solved."""

import enum

from risbf_torch.engine.problem import Problem
from risbf_torch.model.channels import Channels
from risbf_torch.outer.descent import PAIRS


class Loops(enum.Flag):
    """The engine's loops that a solver runs."""

    NONE = 0
    ACCELERATED = enum.auto()
    AMBF = enum.auto()
    APSA = enum.auto()


def working_bytes(
    users: int, groups: int, antennas: int, elements: int, feeds: int = 1, loops: Loops = Loops.ACCELERATED
) -> int:
    """An upper estimate for any back end with no gradients, for a solver that runs these `loops`."""
    values = elements * (2 * feeds * antennas + users * (6 + 2 * groups)) + 12 * users * antennas + 8 * users**2
    if Loops.ACCELERATED in loops:
        values += 4 * elements * users * groups + 3 * min(2 * users * groups, elements) ** 2
    if loops & (Loops.ACCELERATED | Loops.AMBF):
        values += 12 * groups * users**2
    return 16 * values + 2**14


def bytes_for(channels: Channels, loops: Loops) -> int:
    rows = channels.users * channels.user_antennas
    columns = channels.group_count * channels.streams
    feeds = 1 if channels.cascade is None else rows
    return working_bytes(rows, columns, channels.antennas, channels.elements, feeds, loops)


def bytes_each(problem: Problem, loops: Loops, band: int = 1) -> int:
    """For one instance, or for one band with the system in its elements."""
    users, groups = problem.own.shape[-2:]
    feeds, elements, antennas = problem.incoming.shape[-3:]
    each = working_bytes(users, groups, antennas, elements, feeds, loops)
    return each if band == 1 else band * each + 48 * elements**2


def outer_bytes(problem: Problem, band: int, parameters: int) -> int:
    """For one band in the outer loop, whose surface has that many `parameters`."""
    streams, columns = problem.own.shape[-2:]
    feeds, elements, antennas = problem.incoming.shape[-3:]
    rows = problem.direct.shape[-2]
    links = problem.direct.itemsize * elements * (2 * feeds * antennas + 8 * rows)
    precoder = working_bytes(streams, columns, antennas + streams, 1) + 64 * antennas**2
    descent = 8 * (4 * PAIRS + 32) * (parameters + 2 * band * streams * rows)
    return band * (links + precoder) + descent + working_bytes(rows, columns, antennas, elements, feeds)
