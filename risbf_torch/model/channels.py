"""The input of every solver: a batch of channels, with its groups and noise."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from risbf_torch.model.errors import draw_errors, mean_square_gain
from risbf_torch.model.groups import labels_of, membership_of
from risbf_torch.support.arguments import (
    Array,
    Values,
    as_complex,
    as_mask,
    as_positive,
    broadcast_shapes,
    positive,
    whole,
    widened,
)

LINK_AXES = {
    "direct": ("users", "antennas"),
    "bs_ris": ("elements", "antennas"),
    "ris_user": ("users", "elements"),
    "cascade": ("users", "elements", "antennas"),
}


MIMO_AXES = LINK_AXES | {
    name: ("users", "user_antennas", *axes[1:]) for name, axes in LINK_AXES.items() if axes[0] == "users"
}


class Channels:
    """A batch of channels, with the users' groups and the noise.

    The model is `y = (direct + ris_user @ diag(reflection) @ bs_ris) @ precoder @ s + noise`. Rows are receivers, and
    nothing is conjugated. The batch axes `...` broadcast, and may be absent. Pass tensors or NumPy arrays. Tensors are
    held as given, so gradients reach them. You can index the batch axes, and pass channels through a `DataLoader`.

    Args:
        direct: from the base station to the users, `[..., users, antennas]`. `None` means that this path is blocked.
        bs_ris: from the base station to the surface, `[..., elements, antennas]`.
        ris_user: from the surface to the users, `[..., users, elements]`. Leave out this and `bs_ris` for no surface.
        groups: each user's group, `[users]`, numbered from 0. Column `g` of the precoder serves group `g`.
        noise_power: linear, and in the unit of the transmit power. It broadcasts with `[..., users]`.
        present: whether each user is there. It broadcasts with `[..., users]`. An absent user constrains nothing, and
            has an SINR of 0. Its channel may hold anything. A group with no user present gets a zero beam.
        cascade: takes the place of `bs_ris` and `ris_user`; see `from_cascade`.
        error_variance: marks the channels as an estimate. It is the variance of the error in each entry of a user's
            end-to-end channel, and broadcasts with `[..., users]`. `sinr` and the solvers count that error as noise.
        streams: for users with several antennas; see `from_mimo`.
    """

    direct: Any
    bs_ris: Any
    ris_user: Any
    cascade: Any
    error_variance: Tensor | None = None
    streams = 1
    _is_mimo = False  # whether the links have an axis for the users' antennas

    def __init__(
        self,
        *,
        direct: Array | None = None,
        bs_ris: Array | None = None,
        ris_user: Array | None = None,
        groups: Sequence[int] | Array,
        noise_power: Values,
        present: Sequence[bool] | Array | None = None,
        cascade: Array | None = None,
        error_variance: Values | None = None,
        streams: int | None = None,
    ) -> None:
        if (bs_ris is None) != (ris_user is None) or (bs_ris is not None and cascade is not None):
            raise TypeError("expected either bs_ris and ris_user, or a cascade; or none of them, for no surface")
        if direct is None and bs_ris is None and cascade is None:
            raise TypeError("expected either bs_ris and ris_user, or a cascade, or a direct link")
        self._is_mimo = streams is not None
        for name, link in zip(LINK_AXES, (direct, bs_ris, ris_user, cascade), strict=True):
            setattr(self, name, None if link is None else as_complex(name, link, self._axes[name]))
        batch = self._check_links()
        if streams is not None:
            self._set_streams(streams)
        self.groups = labels_of("groups", groups, self.users, "user", "group")
        self.present = None
        if present is not None:
            mask = as_mask("present", present)
            batch = widened("present", mask, batch, self.users)
            self.present = mask.to(self.device)
        self.noise_power = as_positive("noise_power", noise_power, (*batch, self.users), self.device, self.present)
        if error_variance is not None:
            shape = *widened("noise_power", self.noise_power, batch, self.users), self.users
            self.error_variance = as_positive(
                "error_variance", error_variance, shape, self.device, self.present, zero=True
            )

    @classmethod
    def from_cascade(
        cls,
        *,
        direct: Array | None = None,
        cascade: Array,
        groups: Sequence[int] | Array,
        noise_power: Values,
        present: Sequence[bool] | Array | None = None,
        error_variance: Values | None = None,
    ) -> Channels:
        """Make channels from a `cascade`, `[..., users, elements, antennas]`.

        The cascade is each user's channel by way of each element, the paper's `G_ik`. User `u` receives
        `direct[u] + reflection @ cascade[u]`. The cascade need not be a product of two links.
        """
        return cls(
            direct=direct,
            cascade=cascade,
            groups=groups,
            noise_power=noise_power,
            present=present,
            error_variance=error_variance,
        )

    @classmethod
    def from_mimo(cls, *, streams: int = 1, **arguments: Any) -> Channels:
        """Make channels for users with several antennas. The other `arguments` are the constructor's.

        `direct` is `[..., users, user_antennas, antennas]`. `ris_user` is `[..., users, user_antennas, elements]`. A
        `cascade` is `[..., users, user_antennas, elements, antennas]`.

        Each group is sent `streams` signals. Group `g` has the precoder's columns from `g · streams` on. With one
        antenna a user, the result is ordinary channels.
        """
        return cls(streams=whole("streams", streams), **arguments)

    @classmethod
    def from_columns(
        cls,
        *,
        h_d: Array | None = None,
        H_r: Array | None = None,
        h_r: Array | None = None,
        groups: Sequence[int] | Array,
        noise_power: Values,
        error_variance: Values | None = None,
    ) -> Channels:
        """Make channels from the paper's column vectors.

        User `k` receives `h_d[:, k]^H + h_r[:, k]^H diag(reflection) H_r`. `h_d` is `[..., antennas, users]`, `H_r` is
        `[..., elements, antennas]` and `h_r` is `[..., elements, users]`. With only `h_d` there is no surface. The
        paper's `e` is the conjugate of a solution's `reflection`.
        """
        return cls(
            direct=None if h_d is None else as_complex("h_d", h_d, ("antennas", "users")).mH,
            bs_ris=H_r,
            ris_user=None if h_r is None else as_complex("h_r", h_r, ("elements", "users")).mH,
            groups=groups,
            noise_power=noise_power,
            error_variance=error_variance,
        )

    @property
    def links(self) -> dict[str, Tensor]:
        """The channel tensors that are held, by name."""
        return {name: link for name in LINK_AXES if (link := getattr(self, name)) is not None}

    @property
    def batch_shape(self) -> torch.Size:
        shapes = {x.shape[: -len(self._axes.get(name, "u"))] for name, x in self._tensors().items()} - {torch.Size()}
        return shapes.pop() if len(shapes) == 1 else torch.Size(broadcast_shapes(*shapes))

    @property
    def users(self) -> int:
        return self._size("users")

    @property
    def user_antennas(self) -> int:
        return self._size("user_antennas") if self._is_mimo else 1

    @property
    def elements(self) -> int:
        return 0 if self.bs_ris is None and self.cascade is None else self._incoming.shape[-2]

    @property
    def antennas(self) -> int:
        return self._incoming.shape[-1]

    @property
    def group_count(self) -> int:
        return max(self.groups) + 1

    @property
    def device(self) -> torch.device:
        return self._incoming.device

    @property
    def dtype(self) -> torch.dtype:
        return self._incoming.dtype

    @property
    def membership(self) -> Tensor:
        """`[users, groups]`, true where the user belongs to the group."""
        return membership_of(self.groups, self.device)

    def replace(self, **changes: Any) -> Channels:
        """A copy with some of the constructor's arguments changed."""
        arguments = {**self._tensors(), "groups": self.groups, "streams": self.streams, **changes}
        if not self._is_mimo:
            _require_streams(arguments.pop("streams"), 1)
        return Channels(**arguments)

    def with_relative_error(self, relative: float) -> Channels:
        """Return these channels as an estimate, with an error in proportion to each user's channel.

        The `error_variance` is `relative` times the mean square of the user's end-to-end channel. That mean is over
        the antennas, and over random phases of the surface.
        """
        by_user = mean_square_gain(*self._paths()).unflatten(-1, (self.users, -1)).mean(-1)
        return self.replace(error_variance=positive("relative", relative, zero=True) * by_user)

    def sample_truth(self, draws: int, seed: int = 0) -> Channels:
        """Draw true channels around this estimate.

        The batch is `[draws, ...]`, so a solution broadcasts with it. The whole error goes into the direct link.
        Torch's global random generator is not used.
        """
        if self.error_variance is None:
            raise ValueError("sample_truth: these channels have no error_variance, so there is no error to draw")
        shape = whole("draws", draws), *self.batch_shape, self.users, self.user_antennas, self.antennas
        error = draw_errors(self.error_variance, shape, self.dtype, seed)
        error = error if self._is_mimo else error[..., 0, :]
        return self.replace(direct=error if self.direct is None else self.direct + error, error_variance=None)

    def to(self, *args: Any, **kwargs: Any) -> Channels:
        """Move or cast the channels, as `Tensor.to` does. `torch.float64` gives complex128."""
        probe = self._incoming.real.new_empty(0).to(*args, **kwargs)
        if probe.dtype not in (torch.float32, torch.float64, torch.complex64, torch.complex128):
            raise TypeError(f"dtype: expected single or double precision, got {probe.dtype}")
        dtype = probe.dtype.to_complex()
        wait = kwargs.get("non_blocking", False)
        return self._map(lambda x, _: x.to(probe.device, dtype if x.is_complex() else x.dtype, non_blocking=wait))

    def detach(self) -> Channels:
        """The same channels, cut from the autograd graph."""
        return self._map(lambda tensor, _: tensor.detach())

    def pin_memory(self) -> Channels:
        """What `DataLoader(pin_memory=True)` calls."""
        return self._map(lambda tensor, _: tensor.contiguous().pin_memory())

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError("these channels are one instance, with no batch axis")
        return self.batch_shape[0]

    def __iter__(self) -> Iterator[Channels]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: Any) -> Channels:
        """Index the batch axes."""
        batch = self.batch_shape
        index = index if isinstance(index, tuple) else (index,)
        return self._map(lambda x, tail: x.expand(*batch, *tail)[(*index, *[slice(None)] * len(tail))])

    def __getitems__(self, indices: Sequence[int]) -> Channels:
        """What a `DataLoader` calls for a batch. The result is a sequence of the instances, and is already collated."""
        batch, places = self.batch_shape, torch.as_tensor(indices, device=self.device) % len(self)
        if max(indices) >= len(self) or min(indices) < -len(self):
            raise IndexError(f"indices: expected them within the {len(self)} instances")
        return self._map(lambda x, tail: x.expand(*batch, *tail).index_select(0, places))

    def rows(self, start: int, stop: int) -> Channels:
        """Instances `start` to `stop` of the flattened batch. Nothing outside them is copied."""
        batch = self.batch_shape
        return self._map(lambda tensor, tail: flat_rows(tensor, batch, tail, start, stop))

    def __repr__(self) -> str:
        sizes = f"antennas={self.antennas}, elements={self.elements}, groups={list(self.groups)}"
        sizes += ", cascade=True" * (self.cascade is not None) + ", present=..." * (self.present is not None)
        sizes += f", user_antennas={self.user_antennas}, streams={self.streams}" * self._is_mimo
        sizes += ", error_variance=..." * (self.error_variance is not None)
        return f"Channels(batch={list(self.batch_shape)}, {sizes}, direct={self.direct is not None}, {self.dtype})"

    @property
    def _incoming(self) -> Tensor:
        """The link that the sizes, the device and the precision are read from."""
        if self.cascade is not None:
            return self.cascade
        return self.direct if self.bs_ris is None else self.bs_ris

    def _size(self, axis: str) -> int:
        """The length of one of the users' axes."""
        name = "cascade" if self.cascade is not None else "direct" if self.ris_user is None else "ris_user"
        axes = self._axes[name]
        return getattr(self, name).shape[axes.index(axis) - len(axes)]

    @property
    def _axes(self) -> dict[str, tuple[str, ...]]:
        return MIMO_AXES if self._is_mimo else LINK_AXES

    def _set_streams(self, streams: int) -> None:
        self.streams = _require_streams(streams, self.user_antennas)
        if self.user_antennas == 1:
            vars(self).update(self._by_rows())
            self._is_mimo = False

    def _tensors(self) -> dict[str, Tensor]:
        by_user = {"noise_power": self.noise_power, "present": self.present, "error_variance": self.error_variance}
        return self.links | {name: tensor for name, tensor in by_user.items() if tensor is not None}

    def _by_rows(self) -> dict[str, Tensor]:
        """The links with a row for each antenna of each user."""
        links = self.links
        for name in links.keys() - {"bs_ris"} if self._is_mimo else ():
            first = -len(MIMO_AXES[name])
            links[name] = links[name].flatten(first, first + 1)
        return links

    def _paths(self) -> tuple[Tensor, Tensor, Tensor]:
        """Any kind of channels as the `direct`, `incoming` and `outgoing` of `engine.problem.Problem`."""
        links = self._by_rows()
        rows = self.users * self.user_antennas
        direct = links["direct"] if "direct" in links else self._incoming.new_zeros(()).expand(rows, self.antennas)
        if self.elements == 0:
            return direct, direct.new_zeros(1, 0, self.antennas), direct.new_zeros(rows, 0)
        if self.cascade is None:
            return direct, self.bs_ris.unsqueeze(-3), links["ris_user"]
        return direct, links["cascade"], self.cascade.new_ones(()).expand(rows, self.elements)

    def _by_stream(self, values: Tensor, batch: Sequence[int] | None = None) -> Tensor:
        """Values that broadcast with `[..., users]`, as `[..., users · streams]`; on `batch` if that is given."""
        values = values.expand(*(values.shape[:-1] if batch is None else batch), self.users)
        return values if self.streams == 1 else values.repeat_interleave(self.streams, -1)

    def _own(self) -> Tensor:
        """`[users · streams, groups · streams]`, true at the precoder's column for each stream of each user."""
        if self.streams == 1:
            return self.membership
        columns = (group * self.streams + stream for group in self.groups for stream in range(self.streams))
        return membership_of(tuple(columns), self.device)

    def _map(self, change: Callable[[Tensor, Sequence[int]], Tensor]) -> Channels:
        """Apply `change(tensor, the shape of one instance)` to every tensor."""
        changed = copy.copy(self)
        for name, tensor in self._tensors().items():
            setattr(changed, name, change(tensor, self._tail(name)))
        return changed

    def _tail(self, name: str) -> Sequence[int]:
        """The shape of one instance of a tensor."""
        return getattr(self, name).shape[-len(self._axes[name]) :] if name in LINK_AXES else (self.users,)

    def _check_links(self) -> tuple[int, ...]:
        """Check that the links fit each other, and return their batch shape."""
        sizes = {axis: getattr(self, axis) for axis in ("users", "user_antennas", "elements", "antennas")}
        batches = {}
        first, source = ("bs_ris", " and the rows of ris_user") if self.bs_ris is not None else ([*self.links][-1], "")
        for name, link in self.links.items():
            axes = self._axes[name]
            batches[name], tail = list(link.shape[: -len(axes)]), list(link.shape[-len(axes) :])
            if 0 in tail:
                raise ValueError(f"{name}: expected at least one of {' and of '.join(axes)}, got {list(link.shape)}")
            if tail != [sizes[axis] for axis in axes]:
                raise ValueError(
                    f"{name}: expected shape [..., {', '.join(f'{axis}={sizes[axis]}' for axis in axes)}], got "
                    f"{list(link.shape)} (sizes read from {first} {list(self._incoming.shape)}{source})"
                )
            if (link.dtype, link.device) != (self.dtype, self.device):
                raise TypeError(
                    f"{name}: expected {self.dtype} on {self.device} like {first}, got {link.dtype} on {link.device}"
                )
        try:
            return broadcast_shapes(*batches.values())
        except ValueError:
            found = ", ".join(f"{name} {batch}" for name, batch in batches.items())
            raise ValueError(f"expected batch axes that broadcast, got {found}") from None


def require_channels(value: object) -> None:
    if not isinstance(value, Channels):
        raise TypeError(f"channels: expected risbf_torch.Channels, got {type(value).__name__}")


def flat_rows(tensor: Tensor, batch: Sequence[int], tail: Sequence[int], start: int, stop: int) -> Tensor:
    """Rows `start:stop` of `tensor`, once it is broadcast to `[*batch, *tail]` and its batch axes are merged."""
    if len(batch) > 1 and start == 0 and stop >= math.prod(batch):
        return tensor.expand(*batch, *tail).flatten(0, len(batch) - 1)
    if len(batch) <= 1:
        return tensor.expand(math.prod(batch), *tail)[start:stop]
    flat = torch.arange(start, min(stop, math.prod(batch)), device=tensor.device)
    index = tuple(flat // math.prod(batch[axis + 1 :]) % size for axis, size in enumerate(batch))
    return tensor.expand(*batch, *tail)[index]


def _require_streams(streams: int, user_antennas: int) -> int:
    if whole("streams", streams) > user_antennas:
        raise ValueError(f"streams: expected at most one for each of a user's {user_antennas} antennas, got {streams}")
    return int(streams)
