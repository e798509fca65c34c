"""Working out which axis of each stored link is which."""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from risbf_torch.model.channels import LINK_AXES, MIMO_AXES
from risbf_torch.support.arguments import flag
from risbf_torch.support.files import FileError

Axes = tuple[str, ...]
Shape = tuple[int, ...]
Reading = dict[str, Axes]

UNUSED = "1"
"""The name of an axis of length 1 that stands for nothing."""

MERGED = ("antennas", "elements")
"""Axes that may be named more than once, as for several access points or surfaces. They merge in their order."""

MOST_AXES = 6
"""Axes longer than 1 among which the order is inferred."""

CASCADE_HINT = (
    "An array with four axes may be a cascade of users, elements and antennas: see --cascade. If users have several "
    "antennas, name that axis `user_antennas` in each of their links"
)

_LETTERS = {
    "s": "samples",
    "k": "users",
    "r": "user_antennas",
    "m": "elements",
    "n": "antennas",
    "p": "parts",
    "f": "subcarriers",
}


class Stored(NamedTuple):
    """What is known of a link before it is read."""

    shape: Shape
    is_real: bool
    given: Axes | None


def parse_axes(link: str, text: str) -> Axes:
    """`"elements,antennas,samples"`, or its letters `"m,n,s"`."""
    axes = tuple(_LETTERS.get(word, word) for word in text.lower().replace("-", "_").replace(",", " ").split())
    allowed = {*MIMO_AXES[link], "parts", "subcarriers", "samples", UNUSED}
    once = allowed - {*MERGED, "samples", UNUSED}
    if not set(LINK_AXES[link]) <= set(axes) <= allowed or any(axes.count(axis) > 1 for axis in once):
        raise FileError(
            f"{link}_axes: expected {', '.join(LINK_AXES[link])} in any order, and maybe samples, "
            f"{'user_antennas, ' * (link != 'bs_ris')}subcarriers, parts (real and imaginary) and 1. "
            f"Only samples, {' and '.join(MERGED)} may repeat; got {text!r}"
        )
    return axes


def as_samples(axes: Axes) -> Axes:
    """Rename subcarriers as samples, which `subcarrier_axis` puts last."""
    return tuple("samples" if axis == "subcarriers" else axis for axis in axes)


def subcarrier_axis(named: Collection[Axes]) -> int | None:
    """Which of the sample axes, counted from the end, these links name as the subcarriers."""
    places = {-1 - axes[axes.index("subcarriers") :].count("samples") for axes in named if "subcarriers" in axes}
    if len(places) > 1:
        raise FileError("subcarriers: the links must hold their sample axes and subcarriers in one order")
    return places.pop() if places else None


def settle_axes(links: Mapping[str, Stored], users: int | None) -> Reading:
    """The one reading under which the links agree: a name for each stored axis. Raises, with the remedy, otherwise.

    Several sample axes are inferred only where one cannot serve. An axis of real and imaginary parts is never
    inferred, but where there could be one, the axes must be named.
    """
    readings = _readings(links, users, several=False) or _with_several_sample_axes(links, users)
    _require_named_parts(links, readings)
    if len(links) == 3 and all(len(link.shape) == 2 and 1 not in link.shape for link in links.values()):
        snapshots = [reading for reading in readings if not any("samples" in axes for axes in reading.values())]
        readings = snapshots or readings
    if len(readings) == 1 and not _may_hide_sites(links, readings[0]):
        return readings[0]
    needs = "; ".join(f"{name} needs {', '.join(LINK_AXES[name])}" for name in links)
    if not readings:
        raise FileError(
            f"no order of axes makes {_shapes(links)} agree{f' for {users} users' if users else ''}: {needs}. If a "
            "link is shared by the samples, or its layout is unusual, name the axes. An axis of `user_antennas` must "
            "always be named. If antennas or elements lie on two axes, name both in every link"
        )
    unnamed = [name for name, link in links.items() if not link.given] or list(links)
    raise FileError(
        f"the sizes {_shapes(links)} can be read in several ways; name the axes in their stored order, with "
        f"{_flags(unnamed)} (in Python and YAML: {unnamed[0]}_axes). {needs}. Any other axis is `samples` or "
        "`user_antennas`; or `antennas` or `elements` again, for several access points or surfaces"
    )


def _may_hide_sites(links: Mapping[str, Stored], reading: Reading) -> bool:
    """Whether several sample axes were inferred that do not stand together at one end of a link.

    Those are as likely to be access points, surfaces or a user's antennas, which happen to be equal in number.
    """
    for name, axes in reading.items():
        long = [axis for axis, size in zip(axes, links[name].shape, strict=False) if size > 1]
        block = ["samples"] * long.count("samples")
        if len(block) > 1 and not links[name].given and block not in (long[: len(block)], long[-len(block) :]):
            return True
    return False


def _with_several_sample_axes(links: Mapping[str, Stored], users: int | None) -> list[Reading]:
    """The readings with several sample axes. A lone one that lacks an axis too is dropped: these are hardly links."""
    readings = _readings(links, users, several=True)
    if len(readings) != 1:
        return readings
    inferred = {name: axes for name, axes in readings[0].items() if not links[name].given}
    return [] if any(_completed(axes, LINK_AXES[name]) != axes for name, axes in inferred.items()) else readings


def _require_named_parts(links: Mapping[str, Stored], readings: list[Reading]) -> None:
    """Raise if real and imaginary parts would be guessed."""
    if not any("parts" in axes and not links[name].given for reading in readings for name, axes in reading.items()):
        return
    real = [name for name, link in links.items() if link.is_real and not link.given and 2 in link.shape]
    raise FileError(
        f"in {_shapes(links)}, a real array has an axis of length 2, which may hold real and imaginary parts; name the "
        f"axes in their stored order, with {_flags(real)}. Call that axis `parts` if it holds them"
    )


def arrange(array: np.ndarray, axes: Axes, own_axes: Axes) -> np.ndarray:
    """The array with its sample axes first, and then the link's `own_axes`."""
    axes = _completed(axes, own_axes)
    array = array.reshape(*array.shape, *[1] * (len(axes) - array.ndim))
    order = [i for name in (UNUSED, "parts", "samples", *own_axes) for i, axis in enumerate(axes) if axis == name]
    array = array.transpose(order)[(0,) * axes.count(UNUSED)]
    array = array[0] + 1j * array[1] if "parts" in axes else array
    sizes = iter(array.shape[axes.count("samples") :])
    merged = [math.prod(itertools.islice(sizes, axes.count(axis))) for axis in own_axes]
    return array.reshape(*array.shape[: axes.count("samples")], *merged)


def sites_of(axes: Axes, shape: Shape) -> list[int] | None:
    """Each antenna's site, if the antennas lie on several axes: its place along the last of them."""
    sizes = [size for axis, size in zip(axes, (*shape, *[1] * len(axes)), strict=False) if axis == "antennas"]
    return [antenna % sizes[-1] for antenna in range(math.prod(sizes))] if len(sizes) > 1 else None


def _completed(axes: Axes, own_axes: Axes) -> Axes:
    """Add the axes of length 1 that were not stored, as MATLAB drops them at the end."""
    return (*axes, *(axis for axis in own_axes if axis not in axes))


def _flags(links: Collection[str]) -> str:
    return " and ".join(f"{flag(link)}-axes" for link in links)


def _shapes(links: Mapping[str, Stored]) -> str:
    return ", ".join(f"{name} {link.shape}" for name, link in links.items())


def _readings(links: Mapping[str, Stored], users: int | None, several: bool) -> list[Reading]:
    """The readings that fit all links, and that differ in an axis longer than 1."""
    partial: list[tuple[Reading, dict[str, object]]] = [({}, {} if users is None else {"users": users})]
    for name, link in links.items():
        orders = _named(link) if link.given else _inferred(name, link, several)
        distinct = {
            tuple(x if n > 1 else UNUSED for x, n in zip(axes, link.shape, strict=False)): axes for axes in orders
        }
        options = [(axes, _sizes(name, link, axes)) for axes in distinct.values()]
        partial = [
            (reading | {name: axes}, seen | sizes)
            for reading, seen in partial
            for axes, sizes in options
            if all(seen.get(axis, size) == size for axis, size in sizes.items())
        ]
    return [reading for reading, _ in partial]


def _sizes(name: str, link: Stored, axes: Axes) -> dict[str, object]:
    """What this order says of each size. It leaves out the samples of a link that they all share."""
    pairs = list(zip(axes, link.shape, strict=False))

    def lengths(wanted: str) -> Shape:
        return tuple(size for axis, size in pairs if axis == wanted and size > 1)

    sizes: dict[str, object] = {
        axis: lengths(axis) if axis in MERGED else math.prod(lengths(axis)) for axis in MIMO_AXES[name]
    }
    samples = lengths("samples")
    return sizes if not samples and (name == "bs_ris" or link.given) else sizes | {"samples": samples}


def _named(link: Stored) -> Iterator[Axes]:
    """Put the given names on the stored axes. Surplus axes of length 1 are passed over."""
    given = link.given or ()
    shape = link.shape
    units = [index for index, size in enumerate(shape) if size == 1]
    for skipped in itertools.combinations(units, max(0, len(shape) - len(given))):
        names = iter(given)
        axes = (*(UNUSED if index in skipped else next(names) for index in range(len(shape))), *names)
        sizes = list(zip(axes, (*shape, *[1] * len(given)), strict=False))
        if all(size == {"parts": 2 * link.is_real, UNUSED: 1}.get(axis, size) for axis, size in sizes):
            yield axes


def _inferred(name: str, link: Stored, several: bool) -> Iterator[Axes]:
    long = [index for index, size in enumerate(link.shape) if size > 1]
    if len(long) > MOST_AXES:
        return
    for order in itertools.product([*LINK_AXES[name], "samples", *["parts"] * link.is_real], repeat=len(long)):
        if any(order.count(axis) > 1 for axis in order if not (several and axis == "samples")):
            continue
        placed = dict(zip(long, order, strict=True))
        missing = set(LINK_AXES[name]) - set(order)
        if any(axis == "parts" and link.shape[index] != 2 for index, axis in placed.items()):
            continue
        if "elements" not in missing or 1 in link.shape[:3]:
            spare = itertools.chain(
                sorted(missing, reverse=True), ["samples"] * ("samples" not in order), itertools.repeat(UNUSED)
            )
            yield tuple(placed.get(index) or next(spare) for index in range(len(link.shape)))
