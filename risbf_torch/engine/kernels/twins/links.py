"""One instance of a `Problem` as planes, and the two products that run over its surface."""

from typing import Any

import torch

from risbf_torch.engine.kernels.simd import (
    Array,
    Sizes,
    dot_rows,
    helper,
    lanes,
    planes,
    product,
    variable,
)
from risbf_torch.engine.kernels.twins.dense import load


class Users:
    def __init__(self, sizes: Sizes) -> None:
        self.target = planes(sizes.users)
        self.own = planes(sizes.groups, sizes.users)  # 1 or 0
        self.present = planes(sizes.users)  # 1 or 0
        self.group = planes(sizes.users, dtype=torch.int64)  # -1 if absent
        self.count = variable()  # of those present


class Links:
    def __init__(self, sizes: Sizes) -> None:
        users, groups, antennas, elements, feeds, dtype, *_ = sizes
        rows = sizes.model.rows
        self.direct = planes(rows or users, antennas, dtype=torch.cdouble)
        self.incoming = planes(feeds, antennas, elements, dtype=dtype)
        self.outgoing = planes(users, elements, dtype=dtype)
        self.to_rows = planes(rows, elements, dtype=dtype)  # with several antennas a user; `outgoing` is then combined
        self.own_elements = elements - sizes.combiner_elements
        self.combiner_light = planes(groups if rows else 0, elements, dtype=dtype)  # what the other elements pass on
        self.listeners = users // feeds  # the users of one feed
        self.reflected = planes(rows or users, elements, dtype=dtype)  # scratch
        self.beams = planes(groups, antennas, dtype=dtype)  # the input of `illuminate`
        self.incident = planes(feeds, groups, elements, dtype=dtype)  # and its output
        self.is_dark = variable(int)  # whether the surface is one element that reaches nobody, which stands for none


@helper
def load_users(users: Users, problem: Any, b: int) -> None:
    for u in range(len(users.target)):
        users.target[u], users.present[u], users.group[u] = problem.target[b, u], problem.present[b, u], -1
        users.count += problem.present[b, u]
        for g in range(len(users.own)):
            if problem.own[b, u, g]:
                users.own[g, u], users.group[u] = 1.0, g


@helper
def load_incoming(incoming: Array, problem: Any, b: int) -> None:
    for feed in range(len(incoming)):
        load(incoming[feed], problem.incoming[b, feed].T)


@helper
def _to_rows(links: Links) -> Array:
    return links.to_rows if len(links.to_rows) else links.outgoing


@helper
def load_links(links: Links, problem: Any, b: int) -> None:
    load(links.direct, problem.direct[b])
    load(_to_rows(links), problem.outgoing[b])
    load_incoming(links.incoming, problem, b)
    is_dark = links.outgoing.shape[1] == 1
    for u in range(len(links.outgoing) if is_dark else 0):
        is_dark = is_dark and links.outgoing[u, 0] == 0
    links.is_dark = is_dark


@helper
def add_reflected(channel: Array, base: Array, links: Links, reflection: Array) -> None:
    """`channel` becomes `base` and the paths by way of the surface under `reflection` `[1, elements]`."""
    add_paths(channel, base, links.incoming, _to_rows(links), reflection, links.reflected)


@helper
def add_paths(channel: Array, base: Array, incoming: Array, outgoing: Array, reflection: Array, scratch: Array) -> None:
    """The same for these links, in the precision of `scratch`."""
    for u in range(len(channel)):
        for at in lanes(reflection):
            scratch[u, at] = outgoing[u, at] * reflection[0, at]
    listeners = len(channel) // len(incoming)
    for feed in range(len(incoming)):
        first, last = feed * listeners, (feed + 1) * listeners
        dot_rows(channel[first:last], scratch[first:last], incoming[feed])
    for u in range(len(channel)):
        for at in lanes(channel):
            channel[u, at] += base[u, at]


@helper
def effective(channel: Array, links: Links, reflection: Array) -> None:
    add_reflected(channel, links.direct, links, reflection)


@helper
def illuminate(links: Links, feed: int, count: int) -> None:
    """What the elements receive of the first `count` of `links.beams`, for the users of `feed`."""
    product(links.incident[feed, :count], links.beams[:count], links.incoming[feed])


@helper
def add_combiner_light(links: Links) -> None:
    """Complete what `illuminate` gives with the combiners' elements."""
    for g in range(len(links.combiner_light)):
        for at in lanes(links.combiner_light):
            links.incident[0, g, at] += links.combiner_light[g, at]
