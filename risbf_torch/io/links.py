"""The links in other people's files: which variables they are, and their values on our axes."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from risbf_torch.io.axes import Axes, Stored, arrange, as_samples, settle_axes, sites_of
from risbf_torch.io.naming import Finder, long_axes
from risbf_torch.io.variables import Variable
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
    arrays: dict[str, np.ndarray]
    users: int
    has_user_antennas: bool
    sites: list[int] | None  # if the antennas lie on two axes
    lines: list[str]  # how each was read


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


def read_links(
    parts: Mapping[str, list[Variable]], options: Mapping[str, LinkOptions], users: int | None, finder: Finder
) -> Links:
    if empty := [variables[0] for variables in parts.values() if 0 in variables[0].shape]:
        raise FileError(f"{empty[0].file}: {empty[0]} is empty")
    stored = {link: _outline(variables, options[link].axes) for link, variables in parts.items()}
    require_memory(32 * sum(math.prod(link.shape) for link in stored.values()), "reading these channels")
    try:
        axes = settle_axes(stored, users)
    except FileError as error:
        raise FileError(f"{error}. {finder.inventory()}") from None

    has_user_antennas = any("user_antennas" in (link.axes or ()) for link in options.values())
    own_axes = MIMO_AXES if has_user_antennas else LINK_AXES
    arrays = {}
    lines = []
    for link, variables in parts.items():
        values = arrange(_values(variables), axes[link], own_axes[link])
        arrays[link] = values.conj() if options[link].is_conjugated else values
        lines.append(_description(link, variables, axes[link], options[link], values))
    arrays = _on_one_batch(arrays, own_axes)
    if options["direct"].says("last-element"):
        arrays = {"direct": arrays["cascade"][..., -1, :], "cascade": arrays["cascade"][..., :-1, :]}
        lines.append("direct: the cascade's last element")
    receiving = next(link for link in ("cascade", "ris_user", "direct") if link in arrays)
    sites = next(filter(None, (sites_of(axes[link], stored[link].shape) for link in parts)), None)
    if sites is not None:
        lines.append(f"The antennas are merged, with the last of their axes running fastest. Their sites are {sites}")
    return Links(arrays, arrays[receiving].shape[-len(own_axes[receiving])], has_user_antennas, sites, lines)


def _outline(variables: list[Variable], axes: Axes | None) -> Stored:
    is_real = len(variables) == 1 and not variables[0].is_complex
    return Stored(variables[0].shape, is_real, None if axes is None else as_samples(axes))


def _values(variables: list[Variable]) -> np.ndarray:
    values, *imaginary = (variable.numbers() for variable in variables)
    for part in imaginary:
        if part.shape != values.shape or np.iscomplexobj(part) or np.iscomplexobj(values):
            raise FileError(f"{variables[0]} and {variables[1]}: expected real and imaginary parts of one shape")
        values = values + 1j * part
    return values


def _description(link: str, variables: list[Variable], axes: Axes, options: LinkOptions, values: np.ndarray) -> str:
    notes = ["conjugated" if options.is_conjugated else "not conjugated"]
    if options.axes is None:
        notes.append("inferred axes")
    if not values.imag.any():
        notes.append("no imaginary part")
    name = " + j ".join(variable.name for variable in variables)
    return f"{link}: {name} {variables[0].shape} as ({', '.join(axes)}); {'; '.join(notes)}"


def _on_one_batch(links: dict[str, np.ndarray], own_axes: Mapping[str, Axes]) -> dict[str, np.ndarray]:
    """Cast the links to one complex dtype. Of several sample axes, drop those of length 1, in which they may differ."""
    dtype = np.result_type(*links.values(), np.complex64)
    batches = {name: link.shape[: -len(own_axes[name])] for name, link in links.items()}
    if max(map(len, batches.values())) > 1:
        units = {name: tuple(axis for axis, size in enumerate(batch) if size == 1) for name, batch in batches.items()}
        links = {name: link.squeeze(units[name]) for name, link in links.items()}
    return {name: link.astype(dtype, copy=False) for name, link in links.items()}
