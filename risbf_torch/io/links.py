"""The links in other people's files: which variables they are, and their values on our axes."""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from risbf_torch.io.axes import Axes, Reading, Stored, arrange, as_samples, settle_axes, sites_of
from risbf_torch.io.naming import Finder, long_axes
from risbf_torch.io.variables import Box, Variable, on_long_axes, shape_of
from risbf_torch.model.channels import LINK_AXES, MIMO_AXES
from risbf_torch.support.files import FileError
from risbf_torch.support.memory import require_memory


class LinkOptions(NamedTuple):
    """What the user said of one link."""

    variable: str | None
    imaginary: str | None
    axes: Axes | None
    is_conjugated: bool

    def says(self, word: str) -> bool:
        return (self.variable or "").lower().replace("_", "-") == word


class Links(NamedTuple):
    """Links whose axes are known, and which are yet to be read."""

    parts: Mapping[str, list[Variable]]
    options: Mapping[str, LinkOptions]
    axes: Reading

    @property
    def has_user_antennas(self) -> bool:
        return any("user_antennas" in (link.axes or ()) for link in self.options.values())

    @property
    def users(self) -> int:
        receiving = next(link for link in ("cascade", "ris_user", "direct") if link in self.parts)
        return math.prod(self._sizes(receiving, "users"))

    @property
    def batch(self) -> tuple[int, ...]:
        """The sample axes. Of several, those of length 1 are dropped, since the links may differ in them."""
        return max((self._batch_of(link) for link in self.parts), key=lambda sizes: (math.prod(sizes), len(sizes)))

    @property
    def sites(self) -> list[int] | None:
        """Each antenna's site, if the antennas lie on two axes."""
        return next(filter(None, (sites_of(self.axes[link], x[0].shape) for link, x in self.parts.items())), None)

    def read(self, box: Box) -> tuple[dict[str, np.ndarray], list[str]]:
        """The links for a box of the `batch`, in one complex dtype; and lines that say how each was read."""
        ranges = [part for part, size in zip(box, self.batch, strict=True) if size > 1]
        boxes = {
            link: on_long_axes(ranges, variables[0].shape, (axis == "samples" for axis in self.axes[link]))
            for link, variables in self.parts.items()
        }
        needed = sum(variables[0].size_to_read(boxes[link]) for link, variables in self.parts.items())
        require_memory(32 * needed, "reading these channels")
        arrays, lines = {}, []
        for link, variables in self.parts.items():
            own_axes = (MIMO_AXES if self.has_user_antennas else LINK_AXES)[link]
            values = arrange(_values(variables, boxes[link]), self.axes[link], own_axes)
            is_shared = math.prod(self._batch_of(link)) == 1
            batch = self._batch_of(link) if is_shared else shape_of(box, self.batch)
            values = values.reshape(*batch, *values.shape[-len(own_axes) :])
            arrays[link] = values.conj() if self.options[link].is_conjugated else values
            lines.append(_description(link, variables, self.axes[link], self.options[link], values))
        dtype = np.result_type(*arrays.values(), np.complex64)
        arrays = {link: values.astype(dtype, copy=False) for link, values in arrays.items()}
        if self.options["direct"].says("last-element"):
            arrays = {"direct": arrays["cascade"][..., -1, :], "cascade": arrays["cascade"][..., :-1, :]}
            lines.append("direct: the cascade's last element")
        if (sites := self.sites) is not None:
            lines.append(
                f"The antennas are merged, with the last of their axes running fastest. Their sites are {sites}"
            )
        return arrays, lines

    def _sizes(self, link: str, wanted: str) -> tuple[int, ...]:
        """The lengths of a link's axes of this name, with those that MATLAB drops at the end."""
        sizes = itertools.chain(self.parts[link][0].shape, itertools.repeat(1))
        return tuple(size for axis, size in zip(self.axes[link], sizes, strict=False) if axis == wanted)

    def _batch_of(self, link: str) -> tuple[int, ...]:
        has_several = any(axes.count("samples") > 1 for axes in self.axes.values())
        return tuple(size for size in self._sizes(link, "samples") if size > 1 or not has_several)


def find_links(options: Mapping[str, LinkOptions], finder: Finder, taken: list[str]) -> dict[str, list[Variable]]:
    """Each link's variable, and that of its imaginary part if there is one. Other options have `taken` some names."""

    def variables(link: str) -> list[Variable]:
        names = [options[link].variable or link, options[link].imaginary]
        return [finder.find(link, name) for name in names if name]

    has_factors = options["bs_ris"].variable or options["ris_user"].variable or finder.holds("bs_ris")
    is_cascade = options["cascade"].variable is not None or (finder.holds("cascade") and not has_factors)
    direct = options["direct"]
    if direct.says("last-element") and not is_cascade:
        raise FileError("direct: `last-element` is a part of a cascade, but none is named with --cascade")
    if not is_cascade and _has_no_surface(options, finder):
        parts = {"direct": variables("direct")}
        if not options["bs_ris"].says("none"):
            _require_no_surface(finder, parts["direct"], taken)
    else:
        parts = {link: variables(link) for link in (["cascade"] if is_cascade else ["bs_ris", "ris_user"])}
        if not is_cascade and parts["bs_ris"] == parts["ris_user"] and long_axes(parts["bs_ris"][0]) > 3:
            raise FileError(f"bs_ris and ris_user name one variable. {finder.inventory()}")
        if direct.variable is None and not finder.holds("direct"):
            if _spare(finder, [variable for found in parts.values() for variable in found], taken):
                raise FileError(
                    f"direct: name its variable with --direct, or say `--direct none`. {finder.inventory()}"
                )
        elif not (direct.says("none") or direct.says("last-element")):
            parts["direct"] = variables("direct")
    for link in options.keys() - parts.keys():
        variable, *settings = options[link]
        if any(settings) or (variable and link != "direct" and not options[link].says("none")):
            raise FileError(f"{link}: there are options for this link, but only {' and '.join(parts)} are read")
    return parts


def _spare(finder: Finder, used: list[Variable], taken: list[str]) -> list[Variable]:
    """The arrays in the files that no option reads."""
    arrays = [variable for variable in finder.variables() if variable not in used and math.prod(variable.shape) > 1]
    return [
        variable for variable in arrays if not any(name.replace("/", ".").endswith(variable.name) for name in taken)
    ]


def _has_no_surface(options: Mapping[str, LinkOptions], finder: Finder) -> bool:
    """Whether the user says so, or gives a direct link and no word of a surface."""
    if options["bs_ris"].says("none"):
        return True
    has_direct = finder.holds("direct") if options["direct"].variable is None else not options["direct"].says("none")
    return has_direct and not any(
        any(options[link]) or finder.holds(link) for link in ("bs_ris", "ris_user", "cascade")
    )


def _require_no_surface(finder: Finder, direct: list[Variable], taken: list[str]) -> None:
    """Raise if something in the files could be a link of a surface, since solving without it would look right.

    Only a real vector cannot be one, unless the direct link is as small.
    """
    is_small = long_axes(direct[0]) < 2
    if any(x.is_complex or x.is_skipped or is_small or long_axes(x) > 1 for x in _spare(finder, direct, taken)):
        raise FileError(
            f"bs_ris: no variable 'bs_ris' in {direct[0].file}; name one with --bs-ris, or say `--bs-ris none` if "
            f"there is no surface. {finder.inventory()}"
        )


def settle_links(
    parts: Mapping[str, list[Variable]], options: Mapping[str, LinkOptions], users: int | None, finder: Finder
) -> Links:
    if empty := [variables[0] for variables in parts.values() if 0 in variables[0].shape]:
        raise FileError(f"{empty[0].file}: {empty[0]} is empty")
    stored = {link: _outline(variables, options[link].axes) for link, variables in parts.items()}
    try:
        return Links(parts, options, settle_axes(stored, users))
    except FileError as error:
        raise FileError(f"{error}. {finder.inventory()}") from None


def _outline(variables: list[Variable], axes: Axes | None) -> Stored:
    is_real = len(variables) == 1 and not variables[0].is_complex
    return Stored(variables[0].shape, is_real, None if axes is None else as_samples(axes))


def _values(variables: list[Variable], box: Box) -> np.ndarray:
    if len(variables) == 1:
        return variables[0].part(box)
    real, imaginary = variables
    if real.shape != imaginary.shape or real.is_complex or imaginary.is_complex:
        raise FileError(f"{real} and {imaginary}: expected real and imaginary parts of one shape")
    return real.part(box) + 1j * imaginary.part(box)


def _description(link: str, variables: list[Variable], axes: Axes, options: LinkOptions, values: np.ndarray) -> str:
    notes = ["conjugated" if options.is_conjugated else "not conjugated"]
    if options.axes is None:
        notes.append("inferred axes")
    if not values.imag.any():
        notes.append("no imaginary part")
    name = " + j ".join(variable.name for variable in variables)
    return f"{link}: {name} {variables[0].shape} as ({', '.join(axes)}); {'; '.join(notes)}"
