"""Reading channels from our files and from other people's."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from risbf_torch.io.axes import arrange, parse_axes, settle_axes
from risbf_torch.io.formats import Variable, list_variables
from risbf_torch.io.native import CONVENTION, native_kind, read_native
from risbf_torch.model.channels import LINK_AXES, Channels
from risbf_torch.support.files import FileError
from risbf_torch.support.memory import require_memory

Lister = Callable[[str], Mapping[str, Variable]]


@dataclasses.dataclass(kw_only=True)
class ChannelSource:
    """Where channels are stored, and how to read them.

    A variable is named as `NAME` (in `file`), `FILE:NAME`, or `FILE` if that holds only one.

    Attributes:
        file: the file of the variables that name no other.
        direct, bs_ris, ris_user: each link's variable, by default the one of that name. `direct="none"`: blocked.
        direct_imag, bs_ris_imag, ris_user_imag: the imaginary part, where it is stored apart.
        direct_axes, bs_ris_axes, ris_user_axes: the stored order, as `"elements,antennas,samples"` or `"m,n,s"`
            (users are `k`). Inferred when the sizes leave one reading.
        conjugate: the links whose stored values are the conjugates of ours, as the `h` of a model with `hᴴ`.
        groups: labels from 0 or from 1; a variable that holds them; or `"unicast"`.
        noise_power: linear, or a variable that holds it.
    """

    file: str | None = None
    direct: str | None = None
    bs_ris: str | None = None
    ris_user: str | None = None
    direct_imag: str | None = None
    bs_ris_imag: str | None = None
    ris_user_imag: str | None = None
    direct_axes: str | None = None
    bs_ris_axes: str | None = None
    ris_user_axes: str | None = None
    conjugate: list[str] = dataclasses.field(default_factory=list)
    groups: list[int] | str | None = None
    noise_power: float | str | None = None

    def files(self) -> list[str]:
        """Every file that is named."""
        names = [getattr(self, link + part) for link in LINK_AXES for part in ("", "_imag")]
        places = [_split(name)[0] for name in (*names, self.groups, self.noise_power) if isinstance(name, str)]
        return list(dict.fromkeys(str(place) for place in (self.file, *places) if place))

    def read(self) -> tuple[Channels, list[str]]:
        """The channels, and lines that say how they were read."""
        listed = functools.cache(list_variables)
        if unknown := set(self.conjugate) - set(LINK_AXES):
            raise FileError(f"conjugate: expected a list of {', '.join(LINK_AXES)}, got {sorted(unknown)}")
        if self.file is not None and native_kind(Path(self.file), listed(self.file)):
            return self._read_native(Path(self.file), listed)
        parts = self._link_variables(listed)
        shapes = {link: variables[0].shape for link, variables in parts.items()}
        require_memory(32 * sum(map(math.prod, shapes.values())), "reading these channels")
        given = {link: parse_axes(link, text) for link in parts if (text := getattr(self, f"{link}_axes"))}
        labels = self._labels(listed)
        try:
            axes = settle_axes(shapes, given, None if labels is None else len(labels))
        except FileError as error:
            raise FileError(f"{error}. {self._inventory(listed)}") from None

        links, lines = {}, []
        for link, variables in parts.items():
            values, notes = _complex_values(variables), ["conjugated" if link in self.conjugate else "not conjugated"]
            links[link] = arrange(link, values.conj() if link in self.conjugate else values, axes[link])
            notes += ["inferred axes"] * (link not in given) + ["no imaginary part"] * (not values.imag.any())
            name = " + j ".join(variable.name for variable in variables)
            lines.append(f"{link}: {name} {shapes[link]} as ({', '.join(axes[link])}); {'; '.join(notes)}")
        dtype, users = np.result_type(*links.values()), links["ris_user"].shape[-2]
        channels = Channels(
            **{link: values.astype(dtype, copy=False) for link, values in links.items()},
            groups=list(range(users)) if labels is None else labels,
            noise_power=self._noise(listed, users),
        )
        return channels, [*lines, *_summary(channels)]

    def _read_native(self, path: Path, listed: Lister) -> tuple[Channels, list[str]]:
        fixed = [name for name, value in vars(self).items() if value and name not in ("file", "groups", "noise_power")]
        if fixed:
            raise FileError(f"{path}: saved by risbf_torch in its own convention, so {fixed[0]} does not apply")
        tensors: dict[str, Any] = read_native(path, listed(str(path)), "channels")
        channels = Channels(**tensors)
        if self.groups is not None:
            channels = channels.replace(groups=self._labels(listed) or list(range(channels.users)))
        if self.noise_power is not None:
            channels = channels.replace(noise_power=self._noise(listed, channels.users))
        return channels, [f"{path}: saved by risbf_torch", *_summary(channels)]

    def _link_variables(self, listed: Lister) -> dict[str, list[Variable]]:
        parts: dict[str, list[Variable]] = {}
        for link in ("bs_ris", "ris_user", "direct"):
            name, imag = getattr(self, link), getattr(self, f"{link}_imag")
            if link == "direct" and self._blocked(listed, [v for found in parts.values() for v in found]):
                if imag or self.direct_axes or link in self.conjugate:
                    raise FileError("direct: there are options for this link, but no variable is named for it")
                continue
            parts[link] = [self._find(link, name or link, listed), *([self._find(link, imag, listed)] if imag else [])]
        return parts

    def _blocked(self, listed: Lister, used: list[Variable]) -> bool:
        """With no word from the user, a direct link is absent only if nothing in the files could be one."""
        if self.direct is not None:
            return self.direct.lower() == "none"
        if self.file is not None and "direct" in listed(self.file):
            return False
        spare = [v for file in self.files() for v in listed(file).values() if v not in used and v.kind != "char"]
        spare = [v for v in spare if math.prod(v.shape) > 1 and not {v.name} & {"groups", "noise_power"}]
        spare = [v for v in spare if not any(str(x).endswith(v.name) for x in (self.groups, self.noise_power))]
        if spare:
            raise FileError(
                f"direct: name its variable with --direct, or say `--direct none`. {self._inventory(listed)}"
            )
        return True

    def _find(self, role: str, name: str, listed: Lister) -> Variable:
        file, variable = (None, name) if self.file is not None and name in listed(self.file) else _split(name)
        if (file := file or self.file) is None:
            raise FileError(f"{role}: name its file, as in `--{role.replace('_', '-')} FILE:VARIABLE`")
        variables = listed(file)
        if variable is None and len(variables) == 1:
            return next(iter(variables.values()))
        if variable is None or variable not in variables:
            problem = f"no variable {variable!r} in {file}" if variable else f"{file} holds several variables"
            raise FileError(f"{role}: {problem}; name one with --{role.replace('_', '-')}. {self._inventory(listed)}")
        return variables[variable]

    def _stored(self, role: str, listed: Lister, remedy: str) -> np.ndarray:
        value = getattr(self, role)
        if value is None and (self.file is None or role not in listed(self.file)):
            raise FileError(f"{role}: not among the variables; {remedy}. {self._inventory(listed)}")
        if value is None or isinstance(value, str):
            return self._find(role, value or role, listed).numbers().squeeze()
        return np.asarray(value)

    def _labels(self, listed: Lister) -> list[Any] | None:
        if isinstance(self.groups, str) and self.groups == "unicast":
            return None
        labels = np.atleast_1d(
            self._stored("groups", listed, "give `--groups 1,1,2,2`, a variable, or `--groups unicast`")
        )
        if labels.ndim != 1 or labels.size == 0:
            raise FileError(f"groups: expected one label a user, got shape {labels.shape}")
        return (labels - 1 if labels.min() == 1 else labels).tolist()

    def _noise(self, listed: Lister, users: int) -> np.ndarray:
        noise = self._stored(
            "noise_power", listed, "give --noise-dbm, or --noise-power with a linear value or a variable"
        )
        if noise.shape not in ((), (users,)):
            raise FileError(
                f"noise_power: expected one value, or one for each of {users} users; got shape {noise.shape}"
            )
        return noise

    def _inventory(self, listed: Lister) -> str:
        return "Found: " + "; ".join(f"{', '.join(map(str, listed(file).values()))} in {file}" for file in self.files())


def load_channels(file: str | Path | None = None, *, quiet: bool = False, **reading: Any) -> Channels:
    """Read `.mat` (v5 to v7.3), `.npz`, `.npy`, HDF5 or `.pt` files, and print how they were read unless `quiet`.

    `reading` takes the fields of `ChannelSource`; a file from `save_channels` needs none.
    """
    reading = {name: str(value) if isinstance(value, Path) else value for name, value in reading.items()}
    channels, lines = ChannelSource(file=None if file is None else str(file), **reading).read()
    if not quiet:
        print("\n".join(lines))
    return channels


def _split(name: str) -> tuple[str | None, str | None]:
    """(file, variable)."""
    file, colon, variable = name.rpartition(":")
    if Path(name).is_file():
        return name, None
    if colon and len(file) > 1:
        return file, variable
    looks_like_file = "/" in name or Path(name).suffix.lower() in (".mat", ".npy", ".npz", ".h5", ".hdf5", ".pt")
    return (name, None) if looks_like_file else (None, name)


def _complex_values(variables: list[Variable]) -> np.ndarray:
    values, *imaginary = (variable.numbers() for variable in variables)
    for part in imaginary:
        if part.shape != values.shape or np.iscomplexobj(part) or np.iscomplexobj(values):
            raise FileError(f"{variables[0]} and {variables[1]}: expected real and imaginary parts of one shape")
        values = values + 1j * part
    return values.astype(np.result_type(values, np.complex64), copy=False)


def _summary(channels: Channels) -> list[str]:
    sizes = f"{math.prod(channels.batch_shape)} samples, {channels.antennas} antennas, {channels.elements} elements"
    blocked = "" if channels.direct is not None else ", no direct link"
    return [
        f"{sizes}, {channels.users} users in groups {list(channels.groups)}{blocked}",
        f"Convention: {CONVENTION}",
        "A link that your model writes as hᴴ must be named in --conjugate: sizes cannot tell.",
    ]
