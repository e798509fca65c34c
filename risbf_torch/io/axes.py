"""Working out which axis of each stored link is which."""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from risbf_torch.model.channels import LINK_AXES
from risbf_torch.support.files import FileError

Axes = tuple[str, ...]
Shape = tuple[int, ...]

_LETTERS = {"s": "samples", "k": "users", "m": "elements", "n": "antennas"}


def parse_axes(link: str, text: str) -> Axes:
    """`"elements,antennas,samples"`, or its letters `"m,n,s"`."""
    axes = tuple(_LETTERS.get(word, word) for word in text.lower().replace(",", " ").split())
    if len(set(axes)) != len(axes) or set(axes) - {"samples"} != set(LINK_AXES[link]):
        raise FileError(
            f"{link}_axes: expected {', '.join(LINK_AXES[link])} and maybe samples, in any order; got {text!r}"
        )
    return axes


def settle_axes(shapes: Mapping[str, Shape], given: Mapping[str, Axes], users: int | None) -> dict[str, Axes]:
    """The one reading of `shapes` under which the links agree. Raises, with the remedy, at none or several."""
    readings: dict[tuple[Axes, ...], dict[str, Axes]] = {}
    for choice in itertools.product(*(_orders(link, shape, given.get(link)) for link, shape in shapes.items())):
        reading = dict(zip(shapes, choice, strict=True))
        if _agree(shapes, reading, given, users):
            long_axes = tuple(tuple(a for a, n in _sizes(shapes[x], reading[x]).items() if n > 1) for x in shapes)
            readings.setdefault(long_axes, reading)
    if len(readings) == 1:
        return next(iter(readings.values()))
    found = ", ".join(f"{link} {shape}" for link, shape in shapes.items())
    if not readings:
        raise FileError(
            f"no order of axes makes {found} agree{f' for {users} users' if users else ''}: bs_ris needs elements and "
            "antennas, ris_user users and elements, and direct users and antennas"
        )
    open_links = [x for i, x in enumerate(shapes) if len({key[i] for key in readings}) > 1]
    options = [
        " ".join(f"--{link.replace('_', '-')}-axes {','.join(reading[link])}" for link in open_links)
        for reading in sorted(readings.values(), key=lambda r: sum("samples" in x[1:-1] for x in r.values()))[:2]
    ]
    raise FileError(
        f"the sizes {found} can be read in {len(readings)} ways; name the axes, as in `{options[0]}` or `{options[1]}` "
        f"(in Python and YAML: {open_links[0]}_axes)"
    )


def arrange(link: str, array: np.ndarray, axes: Axes) -> np.ndarray:
    """The array in the library's order, with its samples first if it has them."""
    array = array.reshape(tuple(_sizes(array.shape, axes).values()))
    return array.transpose([axes.index(axis) for axis in ("samples", *LINK_AXES[link]) if axis in axes])


def _sizes(shape: Shape, axes: Axes) -> dict[str, int]:
    """MATLAB drops trailing axes of length 1."""
    return dict(zip(axes, (*shape, 1, 1, 1), strict=False))


def _orders(link: str, shape: Shape, given: Axes | None) -> Iterator[Axes]:
    names = LINK_AXES[link]
    for axes in [given] if given else [*itertools.permutations(names), *itertools.permutations((*names, "samples"))]:
        dropped_surface = not given and "elements" in axes[len(shape) :]
        if set(shape[len(axes) :]) <= {1} and not dropped_surface:
            yield axes


def _agree(
    shapes: Mapping[str, Shape], reading: Mapping[str, Axes], given: Mapping[str, Axes], users: int | None
) -> bool:
    seen = {} if users is None else {"users": users}
    for link, axes in reading.items():
        sizes = {"samples": 1} | _sizes(shapes[link], axes)
        if sizes["samples"] == 1 and (link == "bs_ris" or link in given):
            del sizes["samples"]  # shared by all samples
        if any(seen.setdefault(axis, size) != size for axis, size in sizes.items()):
            return False
    return True
