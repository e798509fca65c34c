"""How much memory an instance needs while it is solved."""

from collections.abc import Sequence

from risbf_torch.engine.problem import Problem
from risbf_torch.model.channels import Channels


def working_bytes(
    users: int, groups: int, antennas: int, elements: int, feeds: int = 1, loops: Sequence[str] = ("accelerated",)
) -> int:
    """An upper estimate for any back end with no gradients, for a solver that runs these `loops`."""
    values = elements * (2 * feeds * antennas + users * (6 + 2 * groups)) + 12 * users * antennas + 8 * users**2
    if "accelerated" in loops:
        values += 4 * elements * users * groups + 3 * min(2 * users * groups, elements) ** 2
    if set(loops) - {"apsa"}:
        values += 12 * groups * users**2
    return 16 * values + 2**14


def bytes_for(channels: Channels, loops: Sequence[str]) -> int:
    feeds = 1 if channels.cascade is None else channels.users
    return working_bytes(channels.users, channels.group_count, channels.antennas, channels.elements, feeds, loops)


def bytes_each(problem: Problem, loops: Sequence[str], band: int = 1) -> int:
    """For one instance, or for one band with the system in its elements."""
    (users, groups), (feeds, elements, antennas) = problem.own.shape[-2:], problem.incoming.shape[-3:]
    each = working_bytes(users, groups, antennas, elements, feeds, loops)
    return each if band == 1 else band * each + 48 * elements**2
