"""Reading channels from our files and from other people's."""

import dataclasses
import itertools
import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from risbf_torch.io.axes import parse_axes, subcarrier_axis
from risbf_torch.io.links import LinkOptions, find_links, settle_links
from risbf_torch.io.naming import Finder, files_named
from risbf_torch.io.native import CONVENTION, native_kind, read_native
from risbf_torch.io.paths import without_unreachable
from risbf_torch.io.sets.dataset import SolvedSet
from risbf_torch.io.sets.folder import is_set
from risbf_torch.io.stored import StoredChannels, everything
from risbf_torch.io.variables import Box, Variable, on_long_axes, shape_of
from risbf_torch.model.channels import LINK_AXES, Channels
from risbf_torch.model.units import from_db
from risbf_torch.support.arguments import whole
from risbf_torch.support.files import FileError

_BESIDE_LINKS = ("groups", "noise_power", "present", "error_variance")
"""What else may be a variable."""

_FOR_OUR_FILES = (
    "file",
    "groups",
    "noise_power",
    "drop_unreachable",
    "count",
    "samples",
    "streams",
    "error_variance",
    "error_db",
)


@dataclasses.dataclass(kw_only=True)
class ChannelSource:
    """Says where channels are stored, and how to read them.

    Name a variable as `NAME` if it is in `file`, or as `FILE:NAME`. `FILE` alone will do if it holds only one array.
    A struct's field is `a.b` or `a/b`. One cell is `a{3}`, counted from 1, or `a[2]`, counted from 0.

    Attributes:
        file: the main file, or the folder of a solved set.
        direct, bs_ris, ris_user: each link's variable. The default is the link's own name. `direct="none"` means that
            the direct path is blocked, and `bs_ris="none"` that there is no surface. Say so only if the files hold
            arrays that could be such a link.
        cascade: a variable of users, elements and antennas, in place of `bs_ris` and `ris_user`. With
            `direct="last-element"`, its last element is the direct link.
        direct_imag, bs_ris_imag, ris_user_imag, cascade_imag: the imaginary part, if it is stored apart.
        direct_axes, bs_ris_axes, ris_user_axes, cascade_axes: the order of the axes, as in
            `"elements,antennas,samples"` or `"m,n,s"`. It is inferred if the sizes allow only one order. Users are
            `k`. `parts` or `p` holds real and imaginary parts. `samples` may repeat. `subcarriers` or `f` is a sample
            axis that is put last. `user_antennas` or `r` is never inferred. For several access points or surfaces,
            name `antennas` or `elements` twice. The two axes merge, with the second running fastest.
        conjugate: the links that your model conjugates, as `h` in a model with `hᴴ`.
        groups: each user's group, counted from 0 or 1. It may be a variable, `"unicast"` for one user a group, or
            `"multicast"` for one group.
        noise_power: linear, or a variable that holds it.
        present: a variable with a 1 for each user who is in a sample, and a 0 for each who is not.
        drop_unreachable: mark the users who have no path as absent.
        count: take only the first samples.
        samples: take a range instead, as in Python. `"100:200"` is the 100 samples after the first 100.
        streams: the signals for each group, if users have several antennas. The default is 1.
        error_variance: as in `Channels`, or a variable that holds it.
        error_db: that variance in dB instead, relative to the mean square of each user's end-to-end channel.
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
    samples: str | None = None
    streams: int | None = None
    error_variance: float | str | None = None
    error_db: float | None = None

    def files(self) -> list[str]:
        """Every file that is named."""
        names = [getattr(self, link + part) for link in LINK_AXES for part in ("", "_imag")]
        names += [getattr(self, name) for name in _BESIDE_LINKS]
        return files_named(self.file, names)

    def read(self) -> tuple[Channels, list[str]]:
        """Return the channels, and lines of text that say how they were read."""
        channels, _, lines = self.read_with_sites()
        return channels, lines

    def read_with_sites(self) -> tuple[Channels, list[int] | None, list[str]]:
        """Return the channels, each antenna's site, and those lines. The second `antennas` axis gives the sites."""
        stored = self._opened()
        count = math.prod(stored.batch)
        if span := self.span(count):
            channels, lines = stored.rows(span)
            lines = [*lines, describe_span(span, count) + "."]
        else:
            channels, lines = stored.read(everything(stored.batch))
        return self._finished(channels, stored.sites, lines)

    def _opened(self) -> StoredChannels:
        """All the samples, of which nothing is read yet where the format allows that."""
        if unknown := set(self.conjugate) - set(LINK_AXES):
            raise FileError(f"conjugate: expected a list of {', '.join(LINK_AXES)}, got {sorted(unknown)}")
        if self._names_set():
            solved = SolvedSet(str(self.file))

            def read(box: Box) -> tuple[Channels, list[str]]:
                return self._of_ours(solved[box[0]].channels[:, *box[1:]]), [f"{self.file}: a solved set"]

            return StoredChannels(solved._batch, read)
        finder = Finder(self.file, self.files(), suggests_cascade=self.cascade is None)
        is_native = self.file is not None and native_kind(Path(self.file), finder.listed(self.file))
        return self._native(finder) if is_native else self._foreign(finder)

    def _names_set(self) -> bool:
        return self.file is not None and is_set(self.file)

    def _finished(
        self, channels: Channels, sites: list[int] | None, lines: list[str]
    ) -> tuple[Channels, list[int] | None, list[str]]:
        """Apply the options that do not depend on the file."""
        channels = self.with_streams_and_error(channels)
        if self.drop_unreachable:
            channels, line = without_unreachable(channels)
            lines = [*lines, line]
        return channels, sites, [*lines, *_summary(channels)]

    def span(self, stored: int) -> range | None:
        """The samples that `count` or `samples` takes of so many; `None` if neither is given."""
        if self.samples is None:
            if self.count is not None and whole("count", self.count) > stored:
                raise FileError(f"count: expected at most the {stored} samples that are stored, got {self.count}")
            return None if self.count is None else range(self.count)
        if self.count is not None:
            raise FileError("count and samples both choose the samples: give one of them")
        ends = re.fullmatch(r"\s*(\d*)\s*:\s*(\d*)\s*", str(self.samples))
        span = range(int(ends[1] or 0), int(ends[2] or stored)) if ends else None
        if not span or span.stop > stored:
            raise FileError(
                f"samples: expected START:STOP within 0:{stored}, counted from 0 and without STOP; got {self.samples!r}"
            )
        return span

    def with_streams_and_error(self, channels: Channels) -> Channels:
        """What is said of them by a number, which serves simulated channels too."""
        if self.streams is not None:
            channels = channels.replace(streams=self.streams)
        if self.error_db is not None and self.error_variance is not None:
            raise FileError("error_db and error_variance both set the error of the estimate: give one of them")
        if self.error_db is not None:
            return channels.with_relative_error(from_db(self.error_db))
        is_number = self.error_variance is not None and not isinstance(self.error_variance, str)
        return channels.replace(error_variance=self.error_variance) if is_number else channels

    def names_subcarriers(self) -> bool:
        return self._subcarrier_axis() is not None

    def _subcarrier_axis(self) -> int | None:
        return subcarrier_axis([link.axes for link in self._link_options().values() if link.axes])

    def _link_options(self) -> dict[str, LinkOptions]:
        def options(link: str) -> LinkOptions:
            axes = getattr(self, f"{link}_axes")
            return LinkOptions(
                variable=getattr(self, link),
                imaginary=getattr(self, f"{link}_imag"),
                axes=parse_axes(link, axes) if axes else None,
                is_conjugated=link in self.conjugate,
            )

        return {link: options(link) for link in LINK_AXES}

    def _foreign(self, finder: Finder) -> StoredChannels:
        options = self._link_options()
        taken = [*_BESIDE_LINKS, *(str(getattr(self, name)) for name in _BESIDE_LINKS)]
        parts = find_links(options, finder, taken)
        labels = None if self._names_grouping() else self._labels(finder)
        links = settle_links(parts, options, None if labels is None else len(labels), finder)
        groups, noise = labels or self._groups(finder, links.users), self._noise(finder, links.users)
        order = _order_with_last(len(links.batch), self._subcarrier_axis())

        def read(wanted: Box) -> tuple[Channels, list[str]]:
            box = tuple(wanted[order.index(axis)] for axis in range(len(order)))
            arrays: dict[str, Any]
            arrays, lines = links.read(box)
            channels = Channels(
                **arrays, groups=groups, noise_power=noise, streams=1 if links.has_user_antennas else None
            )
            samples = _Samples(links.batch, box, links.users)
            if self.present is not None or finder.holds("present"):
                channels = channels.replace(present=self._mask(finder, samples))
            is_variance_stored = self.error_variance is None and finder.holds("error_variance")
            if isinstance(self.error_variance, str) or is_variance_stored:
                channels = channels.replace(error_variance=self._variance(finder, samples))
            return _permuted(channels, order), lines

        return StoredChannels(tuple(links.batch[axis] for axis in order), read, links.sites)

    def _native(self, finder: Finder) -> StoredChannels:
        tensors: dict[str, Any] = read_native(Path(str(self.file)), finder.listed(str(self.file)), "channels")
        streams = tensors.pop("streams", None)
        channels = self._of_ours(Channels(**tensors, streams=None if streams is None else int(streams)))
        return StoredChannels.in_memory(channels, [f"{self.file}: saved by risbf_torch"])

    def _of_ours(self, channels: Channels) -> Channels:
        """Channels that this library has saved, with any other groups, noise and error."""
        if fixed := [name for name, value in vars(self).items() if value and name not in _FOR_OUR_FILES]:
            raise FileError(f"{self.file}: saved by risbf_torch in its own convention, so {fixed[0]} does not apply")
        if self._names_set() and isinstance(self.error_variance, str):
            raise FileError(f"error_variance: for the set {self.file}, expected a number and not a variable")
        finder = Finder(None, self.files()[1:]) if self._names_set() else Finder(self.file, self.files())
        if self.groups is not None:
            channels = channels.replace(groups=self._groups(finder, channels.users))
        if self.noise_power is not None:
            channels = channels.replace(noise_power=self._noise(finder, channels.users))
        if isinstance(self.error_variance, str):
            samples = _Samples(tuple(channels.batch_shape), everything(channels.batch_shape), channels.users)
            channels = channels.replace(error_variance=self._variance(finder, samples))
        return channels

    def _names_grouping(self) -> bool:
        return isinstance(self.groups, str) and self.groups in ("unicast", "multicast")

    def _groups(self, finder: Finder, users: int) -> list[Any]:
        """The group of each of so many users, from 0."""
        if not self._names_grouping():
            return self._labels(finder)
        return list(range(users)) if self.groups == "unicast" else [0] * users

    def _labels(self, finder: Finder) -> list[Any]:
        """The users' groups from 0, where those are numbers or a variable."""
        remedy = "give `--groups 1,1,2,2`, a variable, `--groups unicast` or `--groups multicast`"
        labels = np.atleast_1d(finder.values("groups", self.groups, remedy))
        if labels.ndim != 1 or labels.size == 0:
            raise FileError(f"groups: expected one label a user, got shape {labels.shape}")
        return (labels - 1 if labels.min() == 1 else labels).tolist()

    def _noise(self, finder: Finder, users: int) -> np.ndarray:
        remedy = "give --noise-dbm, or --noise-power with a linear value or a variable"
        noise = finder.values("noise_power", self.noise_power, remedy)
        if noise.shape not in ((), (users,)):
            raise FileError(
                f"noise_power: expected one value, or one for each of {users} users; got shape {noise.shape}"
            )
        return noise

    def _mask(self, finder: Finder, samples: "_Samples") -> np.ndarray:
        stored = finder.find("present", self.present or "present")
        mask = samples.by_user(stored)
        if mask is None or not np.isin(mask, (0, 1)).all():
            raise FileError(
                f"present: expected 0 and 1 in the shape (samples, users) = {samples.shape}, got the shape "
                f"{_long(stored.shape)}"
            )
        return mask.astype(bool)

    def _variance(self, finder: Finder, samples: "_Samples") -> np.ndarray:
        stored = finder.find("error_variance", str(self.error_variance or "error_variance"))
        variance = samples.by_user(stored) if _long(stored.shape) else stored.numbers().squeeze()
        if variance is None:
            raise FileError(
                "error_variance: expected one value, one for each user, or the shape (samples, users) = "
                f"{samples.shape}; got the shape {_long(stored.shape)}"
            )
        return variance


class _Samples(NamedTuple):
    """Some of the samples of a batch."""

    batch: tuple[int, ...]
    box: Box
    users: int

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.batch, self.users

    def by_user(self, stored: Variable) -> np.ndarray | None:
        """A variable's values for these samples and each user, or for each user; `None` if it has another shape."""
        if _long(stored.shape) != _long(self.shape):
            return stored.numbers().squeeze() if _long(stored.shape) == (self.users,) else None
        ranges = (part for part, size in zip(self.box, self.batch, strict=True) if size > 1)
        values = stored.part(on_long_axes(ranges, stored.shape, itertools.repeat(True)))
        return values.reshape(*shape_of(self.box, self.batch), self.users)


def load_channels(file: str | Path | None = None, *, quiet: bool = False, **reading: Any) -> Channels:
    """Read channels from MATLAB, Octave, NumPy, HDF5, torch or pickle files.

    `reading` takes the fields of `ChannelSource`. A file from `save_channels` needs none. It prints how the files were
    read, unless `quiet` is set.
    """
    reading = {name: str(value) if isinstance(value, Path) else value for name, value in reading.items()}
    channels, lines = ChannelSource(file=None if file is None else str(file), **reading).read()
    if not quiet:
        print("\n".join(lines))
    return channels


def describe_span(span: range, stored: int) -> str:
    if span.start == 0:
        return f"Took the first {len(span)} of {stored} samples"
    return f"Took samples {span.start} to {span.stop - 1} of {stored}, counted from 0"


def _long(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def _order_with_last(axes: int, axis: int | None) -> list[int]:
    """The order of so many axes in which this one, counted from their end, comes last."""
    order = list(range(axes))
    if axis is not None and -axis <= axes:
        order.append(order.pop(axis))
    return order


def _permuted(channels: Channels, order: list[int]) -> Channels:
    if order == sorted(order):
        return channels
    return channels[...]._map(lambda tensor, _: tensor.permute(*order, *range(len(order), tensor.ndim)))


def _summary(channels: Channels) -> list[str]:
    samples = " x ".join(map(str, channels.batch_shape)) or "1"
    sizes = f"{samples} sample{'s' * (samples != '1')}, {channels.antennas} antennas, "
    sizes += f"{channels.elements} elements" if channels.elements else "no surface"
    blocked = "" if channels.direct is not None else ", no direct link"
    cascade = ", where user u receives direct[u] + reflection @ cascade[u]" * (channels.cascade is not None)
    users = f"{channels.users} users in groups {list(channels.groups)}"
    if channels.user_antennas > 1:
        users += f", each with {channels.user_antennas} antennas and {channels.streams} stream(s)"
    estimate = ", as an estimate with an error_variance" * (channels.error_variance is not None)
    return [
        f"{sizes}, {users}{blocked}{estimate}",
        f"Convention: {CONVENTION}{cascade}",
        "A link that your model writes as h^H must be named in --conjugate: sizes cannot tell.",
    ]
