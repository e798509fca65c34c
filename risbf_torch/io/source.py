"""Reading channels from our files and from other people's."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from risbf_torch.io.axes import CASCADE_HINT, Stored, arrange, as_samples, parse_axes, settle_axes, subcarrier_axis
from risbf_torch.io.formats import list_variables
from risbf_torch.io.native import CONVENTION, native_kind, read_native
from risbf_torch.io.paths import without_unreachable
from risbf_torch.io.variables import Variable
from risbf_torch.model.channels import LINK_AXES, MIMO_AXES, Channels
from risbf_torch.model.units import from_db
from risbf_torch.support.arguments import whole
from risbf_torch.support.files import FileError
from risbf_torch.support.memory import require_memory

_BESIDE_LINKS = ("groups", "noise_power", "present", "error_variance")
"""What else may be a variable."""

Lister = Callable[[str], Mapping[str, Variable]]


@dataclasses.dataclass(kw_only=True)
class ChannelSource:
    """Where channels are stored, and how to read them.

    A variable is named as `NAME` (in `file`), `FILE:NAME`, or `FILE` if that holds only one.

    Attributes:
        file: the file of the variables that name no other.
        direct, bs_ris, ris_user: each link's variable, by default the one of that name. `direct="none"`: blocked.
        cascade: a variable of users, elements and antennas, in the place of `bs_ris` and `ris_user`. With
            `direct="last-element"`, its last element is the direct link.
        direct_imag, bs_ris_imag, ris_user_imag, cascade_imag: the imaginary part, where it is stored apart.
        direct_axes, bs_ris_axes, ris_user_axes, cascade_axes: the stored order, as `"elements,antennas,samples"` or
            `"m,n,s"`. Users are `k`; `parts` or `p` is an axis of real and imaginary parts; `samples` may repeat,
            and `subcarriers` or `f` is a sample axis that is put last. Inferred when the sizes leave one reading,
            but for `user_antennas` or `r`, which must be named.
        conjugate: the links whose stored values are the conjugates of ours, as the `h` of a model with `hᴴ`.
        groups: labels from 0 or from 1; a variable that holds them; or `"unicast"`.
        noise_power: linear, or a variable that holds it.
        present: a variable that is 1 for the users of each sample, and 0 for those who are absent.
        drop_unreachable: mark the users who have no path as absent.
        count: take only the first samples.
        streams: for each group, where users have several antennas; by default 1.
        error_variance: that of `Channels`, or a variable that holds it.
        error_db: in its place, the variance in dB over the mean square of each user's end-to-end channel.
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
    cascade: str | None = None
    cascade_imag: str | None = None
    cascade_axes: str | None = None
    present: str | None = None
    drop_unreachable: bool = False
    count: int | None = None
    streams: int | None = None
    error_variance: float | str | None = None
    error_db: float | None = None

    def files(self) -> list[str]:
        """Every file that is named."""
        names = [getattr(self, link + part) for link in LINK_AXES for part in ("", "_imag")]
        names += [getattr(self, name) for name in _BESIDE_LINKS]
        places = [_split(name)[0] for name in names if isinstance(name, str)]
        return list(dict.fromkeys(str(place) for place in (self.file, *places) if place))

    def read(self) -> tuple[Channels, list[str]]:
        """The channels, and lines that say how they were read."""
        listed = functools.cache(list_variables)
        if unknown := set(self.conjugate) - set(LINK_AXES):
            raise FileError(f"conjugate: expected a list of {', '.join(LINK_AXES)}, got {sorted(unknown)}")
        native = self.file is not None and native_kind(Path(self.file), listed(self.file))
        channels, lines = (self._read_native if native else self._read_foreign)(listed)
        if self.count is not None:
            if whole("count", self.count) > (stored := math.prod(channels.batch_shape)):
                raise FileError(f"count: expected at most the {stored} samples that are stored, got {self.count}")
            channels = channels.rows(0, self.count)
            lines = [*lines, f"Took the first {self.count} of {stored} samples."]
        channels = self.with_streams_and_error(channels)
        if self.drop_unreachable:
            channels, line = without_unreachable(channels)
            lines.append(line)
        return channels, [*lines, *_summary(channels)]

    def with_streams_and_error(self, channels: Channels) -> Channels:
        """What is said of them by a number, which serves simulated channels too."""
        if self.streams is not None:
            channels = channels.replace(streams=self.streams)
        if self.error_db is not None and self.error_variance is not None:
            raise FileError("error_db and error_variance are two forms of one thing: give one of them")
        if self.error_db is not None:
            return channels.with_relative_error(from_db(self.error_db))
        is_number = self.error_variance is not None and not isinstance(self.error_variance, str)
        return channels.replace(error_variance=self.error_variance) if is_number else channels

    def _read_foreign(self, listed: Lister) -> tuple[Channels, list[str]]:
        parts, stored, named = self._link_variables(listed), {}, self._named_axes()
        for link, (first, *imaginary) in parts.items():
            given = as_samples(named[link]) if link in named else None
            stored[link] = Stored(first.shape, not (first.is_complex or imaginary), given)
            if first.kind.startswith("cell"):
                first.numbers()  # says why it cannot be read
        require_memory(32 * sum(math.prod(link.shape) for link in stored.values()), "reading these channels")
        labels = self._labels(listed)
        try:
            axes = settle_axes(stored, None if labels is None else len(labels))
        except FileError as error:
            raise FileError(f"{error}. {self._inventory(listed)}") from None

        links, lines = {}, []
        own_axes = MIMO_AXES if any("user_antennas" in given for given in named.values()) else LINK_AXES
        for link, variables in parts.items():
            values = arrange(_values(variables), axes[link], own_axes[link])
            links[link] = values.conj() if link in self.conjugate else values
            notes = ["conjugated" if link in self.conjugate else "not conjugated"]
            notes += ["inferred axes"] * (not stored[link].given) + ["no imaginary part"] * (not values.imag.any())
            name = " + j ".join(variable.name for variable in variables)
            lines.append(f"{link}: {name} {stored[link].shape} as ({', '.join(axes[link])}); {'; '.join(notes)}")
        links = _on_one_batch(links, own_axes)
        if self._direct_is("last-element"):
            links = {"direct": links["cascade"][..., -1, :], "cascade": links["cascade"][..., :-1, :]}
            lines.append("direct: the cascade's last element")
        receiving = "cascade" if "cascade" in links else "ris_user"
        users = links[receiving].shape[-len(own_axes[receiving])]
        groups = list(range(users)) if labels is None else labels
        streams = 1 if own_axes is MIMO_AXES else None
        channels = Channels(**links, groups=groups, noise_power=self._noise(listed, users), streams=streams)
        if self.present is not None or self._holds("present", listed):
            channels = channels.replace(present=self._mask(listed, (*channels.batch_shape, users)))
        if isinstance(self.error_variance, str) or (
            self.error_variance is None and self._holds("error_variance", listed)
        ):
            channels = channels.replace(error_variance=self._variance(listed, (*channels.batch_shape, users)))
        if (axis := subcarrier_axis(named.values())) and len(channels.batch_shape) >= -axis:
            last = len(channels.batch_shape) - 1
            channels = channels[...]._map(lambda tensor, _: tensor.movedim(last + 1 + axis, last))
        return channels, lines

    def names_subcarriers(self) -> bool:
        return subcarrier_axis(self._named_axes().values()) is not None

    def _named_axes(self) -> dict[str, tuple[str, ...]]:
        return {link: parse_axes(link, text) for link in LINK_AXES if (text := getattr(self, f"{link}_axes"))}

    def _read_native(self, listed: Lister) -> tuple[Channels, list[str]]:
        free = ("file", "groups", "noise_power", "drop_unreachable", "count", "streams", "error_variance", "error_db")
        if fixed := [name for name, value in vars(self).items() if value and name not in free]:
            raise FileError(f"{self.file}: saved by risbf_torch in its own convention, so {fixed[0]} does not apply")
        tensors: dict[str, Any] = read_native(Path(str(self.file)), listed(str(self.file)), "channels")
        streams = tensors.pop("streams", None)
        channels = Channels(**tensors, streams=None if streams is None else int(streams))
        if self.groups is not None:
            channels = channels.replace(groups=self._labels(listed) or list(range(channels.users)))
        if self.noise_power is not None:
            channels = channels.replace(noise_power=self._noise(listed, channels.users))
        if isinstance(self.error_variance, str):
            channels = channels.replace(error_variance=self._variance(listed, (*channels.batch_shape, channels.users)))
        return channels, [f"{self.file}: saved by risbf_torch"]

    def _holds(self, name: str, listed: Lister) -> bool:
        return self.file is not None and name in listed(self.file)

    def _direct_is(self, word: str) -> bool:
        return (self.direct or "").lower().replace("_", "-") == word

    def _link_variables(self, listed: Lister) -> dict[str, list[Variable]]:
        def variables(link: str) -> list[Variable]:
            names = [getattr(self, link) or link, getattr(self, f"{link}_imag")]
            return [self._find(link, name, listed) for name in names if name]

        factors = self.bs_ris or self.ris_user or self._holds("bs_ris", listed)
        is_cascade = self.cascade is not None or (self._holds("cascade", listed) and not factors)
        parts = {link: variables(link) for link in (("cascade",) if is_cascade else ("bs_ris", "ris_user"))}
        if self._direct_is("last-element") and not is_cascade:
            raise FileError("direct: `last-element` is a part of a cascade, but none is named with --cascade")
        if not is_cascade and parts["bs_ris"] == parts["ris_user"] and sum(n > 1 for n in parts["bs_ris"][0].shape) > 3:
            raise FileError(f"bs_ris and ris_user name one variable. {self._inventory(listed)}")
        if not self._no_direct_variable(listed, [variable for found in parts.values() for variable in found]):
            parts["direct"] = variables("direct")
        for link in LINK_AXES.keys() - parts.keys():
            named = link != "direct" and getattr(self, link)
            if named or getattr(self, f"{link}_imag") or getattr(self, f"{link}_axes") or link in self.conjugate:
                raise FileError(f"{link}: there are options for this link, but only {' and '.join(parts)} are read")
        return parts

    def _no_direct_variable(self, listed: Lister, used: list[Variable]) -> bool:
        """With no word from the user, a direct link is absent only if nothing in the files could be one."""
        if self.direct is not None:
            return self._direct_is("none") or self._direct_is("last-element")
        if self._holds("direct", listed):
            return False
        spare = [v for file in self.files() for v in listed(file).values() if v not in used and v.kind != "char"]
        spare = [v for v in spare if math.prod(v.shape) > 1 and v.name not in _BESIDE_LINKS]
        if [v for v in spare if not any(str(getattr(self, name)).endswith(v.name) for name in _BESIDE_LINKS)]:
            raise FileError(
                f"direct: name its variable with --direct, or say `--direct none`. {self._inventory(listed)}"
            )
        return True

    def _find(self, role: str, name: str, listed: Lister) -> Variable:
        file, variable = (None, name) if self._holds(name, listed) else _split(name)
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
        if value is None and not self._holds(role, listed):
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

    def _mask(self, listed: Lister, shape: tuple[int, ...]) -> np.ndarray:
        mask, long = self._stored("present", listed, ""), tuple(size for size in shape if size > 1)
        if mask.shape not in (long, shape[-1:]) or not np.isin(mask, (0, 1)).all():
            raise FileError(
                f"present: expected 0 and 1 in the shape (samples, users) = {shape}, got the shape {mask.shape}"
            )
        return mask.reshape(shape if mask.shape == long else shape[-1]).astype(bool)

    def _variance(self, listed: Lister, shape: tuple[int, ...]) -> np.ndarray:
        variance, long = self._stored("error_variance", listed, ""), tuple(size for size in shape if size > 1)
        if variance.shape not in ((), long, shape[-1:]):
            raise FileError(
                f"error_variance: expected one value, one for each user, or the shape (samples, users) = {shape}; "
                f"got the shape {variance.shape}"
            )
        return variance.reshape(shape) if variance.shape == long else variance

    def _inventory(self, listed: Lister) -> str:
        files = {file: listed(file).values() for file in self.files()}
        found = "; ".join(f"{', '.join(map(str, variables))} in {file}" for file, variables in files.items())
        large = any(sum(n > 1 for n in variable.shape) > 3 for variables in files.values() for variable in variables)
        return f"Found: {found}" + f". {CASCADE_HINT}" * (large and self.cascade is None)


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


def _values(variables: list[Variable]) -> np.ndarray:
    values, *imaginary = (variable.numbers() for variable in variables)
    for part in imaginary:
        if part.shape != values.shape or np.iscomplexobj(part) or np.iscomplexobj(values):
            raise FileError(f"{variables[0]} and {variables[1]}: expected real and imaginary parts of one shape")
        values = values + 1j * part
    return values


def _on_one_batch(links: dict[str, np.ndarray], own_axes: Mapping[str, tuple[str, ...]]) -> dict[str, Any]:
    """In one complex dtype. Of several sample axes those of length 1 go, as the links need not agree in them."""
    dtype = np.result_type(*links.values(), np.complex64)
    batches = {name: link.shape[: -len(own_axes[name])] for name, link in links.items()}
    if max(map(len, batches.values())) > 1:
        links = {name: x.squeeze(tuple(i for i, n in enumerate(batches[name]) if n == 1)) for name, x in links.items()}
    return {name: link.astype(dtype, copy=False) for name, link in links.items()}


def _summary(channels: Channels) -> list[str]:
    samples = " × ".join(map(str, channels.batch_shape)) or 1
    sizes = f"{samples} samples, {channels.antennas} antennas, {channels.elements} elements"
    blocked = "" if channels.direct is not None else ", no direct link"
    cascade = ", where user u hears direct[u] + reflection @ cascade[u]" * (channels.cascade is not None)
    users = f"{channels.users} users in groups {list(channels.groups)}"
    if channels.user_antennas > 1:
        users += f", each with {channels.user_antennas} antennas and {channels.streams} stream(s)"
    estimate = ", as an estimate with an error_variance" * (channels.error_variance is not None)
    return [
        f"{sizes}, {users}{blocked}{estimate}",
        f"Convention: {CONVENTION}{cascade}",
        "A link that your model writes as hᴴ must be named in --conjugate: sizes cannot tell.",
    ]
