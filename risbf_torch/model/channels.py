"""The input of every solver: a batch of channels, with its groups and noise."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from risbf_torch.support.arguments import Array, Values, as_complex, as_positive, as_tensor, on_device

LINK_AXES = {"direct": ("users", "antennas"), "bs_ris": ("elements", "antennas"), "ris_user": ("users", "elements")}


class Channels:
    """Channels of the model `y = (direct + ris_user @ diag(reflection) @ bs_ris) @ precoder @ s + noise`.

    Rows are receivers and nothing is conjugated. Batch axes broadcast and may be absent. Tensors are held as
    given, so gradients reach them.

    Args:
        direct: `[..., users, antennas]`, or `None` where the direct path is blocked.
        bs_ris: `[..., elements, antennas]`.
        ris_user: `[..., users, elements]`.
        groups: `[users]`, each user's group, numbered from 0. Group `g` is served by column `g` of the precoder.
        noise_power: linear, in the unit of the transmit power; broadcasts to `[..., users]`.
    """

    def __init__(
        self,
        *,
        direct: Array | None = None,
        bs_ris: Array,
        ris_user: Array,
        groups: Sequence[int] | Array,
        noise_power: Values,
    ) -> None:
        self.direct = None if direct is None else as_complex("direct", direct, LINK_AXES["direct"])
        self.bs_ris = as_complex("bs_ris", bs_ris, LINK_AXES["bs_ris"])
        self.ris_user = as_complex("ris_user", ris_user, LINK_AXES["ris_user"])
        self._check_links()
        self.groups = _group_labels(groups, self.users)
        self.noise_power = as_positive("noise_power", noise_power, (*self.batch_shape, self.users), self.device)

    @classmethod
    def from_columns(
        cls, *, h_d: Array | None = None, H_r: Array, h_r: Array, groups: Sequence[int] | Array, noise_power: Values
    ) -> Channels:
        """From the paper's column vectors, where user `k` hears `h_d[:, k]^H + h_r[:, k]^H diag(reflection) H_r`.

        `h_d` is `[..., antennas, users]`, `H_r` is `[..., elements, antennas]` and `h_r` is `[..., elements, users]`.
        The paper's `e` is the conjugate of a solution's `reflection`.
        """
        return cls(
            direct=None if h_d is None else as_complex("h_d", h_d, ("antennas", "users")).mH,
            bs_ris=H_r,
            ris_user=as_complex("h_r", h_r, ("elements", "users")).mH,
            groups=groups,
            noise_power=noise_power,
        )

    @property
    def links(self) -> dict[str, Tensor]:
        """The channel tensors that are present, by name."""
        return {name: link for name in LINK_AXES if (link := getattr(self, name)) is not None}

    @property
    def batch_shape(self) -> torch.Size:
        shapes = {link.shape[:-2] for link in self.links.values()}
        return shapes.pop() if len(shapes) == 1 else torch.Size(np.broadcast_shapes(*shapes))

    @property
    def users(self) -> int:
        return self.ris_user.shape[-2]

    @property
    def elements(self) -> int:
        return self.bs_ris.shape[-2]

    @property
    def antennas(self) -> int:
        return self.bs_ris.shape[-1]

    @property
    def group_count(self) -> int:
        return max(self.groups) + 1

    @property
    def device(self) -> torch.device:
        return self.bs_ris.device

    @property
    def dtype(self) -> torch.dtype:
        return self.bs_ris.dtype

    @property
    def membership(self) -> Tensor:
        """`[users, groups]`, true where the user belongs to the group."""
        return (
            _membership(self.groups, self.device) if self.device.type != "cpu" else _cpu_membership(self.groups).clone()
        )

    def replace(self, **changes: Any) -> Channels:
        """A copy with some of the constructor's arguments changed."""
        return Channels(**{**self.links, "groups": self.groups, "noise_power": self.noise_power, **changes})

    def to(self, *args: Any, **kwargs: Any) -> Channels:
        """As `Tensor.to`. A real dtype names a precision: `torch.float64` gives complex128."""
        probe = self.bs_ris.real.new_empty(0).to(*args, **kwargs)
        if probe.dtype not in (torch.float32, torch.float64, torch.complex64, torch.complex128):
            raise TypeError(f"dtype: expected single or double precision, got {probe.dtype}")
        dtype, wait = probe.dtype.to_complex(), kwargs.get("non_blocking", False)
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
        batch, index = self.batch_shape, index if isinstance(index, tuple) else (index,)
        return self._map(lambda x, tail: x.expand(*batch, *tail)[(*index, *[slice(None)] * len(tail))])

    def rows(self, start: int, stop: int) -> Channels:
        """Instances `start` to `stop` of the flattened batch. Nothing outside them is copied."""
        batch = self.batch_shape
        return self._map(lambda tensor, tail: flat_rows(tensor, batch, tail, start, stop))

    def __repr__(self) -> str:
        sizes = f"antennas={self.antennas}, elements={self.elements}, groups={list(self.groups)}"
        return f"Channels(batch={list(self.batch_shape)}, {sizes}, direct={self.direct is not None}, {self.dtype})"

    def _map(self, change: Callable[[Tensor, Sequence[int]], Tensor]) -> Channels:
        """Apply `change(tensor, the shape of one instance)` to every tensor."""
        changed = copy.copy(self)
        for name, link in self.links.items():
            setattr(changed, name, change(link, link.shape[-2:]))
        changed.noise_power = change(self.noise_power, (self.users,))
        return changed

    def _check_links(self) -> None:
        sizes = {"users": self.users, "elements": self.elements, "antennas": self.antennas}
        for name, link in self.links.items():
            rows, columns = LINK_AXES[name]
            if 0 in link.shape[-2:]:
                raise ValueError(f"{name}: expected at least one of {rows} and of {columns}, got {list(link.shape)}")
            if link.shape[-2:] != (sizes[rows], sizes[columns]):
                raise ValueError(
                    f"{name}: expected shape [..., {rows}={sizes[rows]}, {columns}={sizes[columns]}], got "
                    f"{list(link.shape)} (sizes read from bs_ris {list(self.bs_ris.shape)} and the rows of ris_user)"
                )
            if (link.dtype, link.device) != (self.dtype, self.device):
                raise TypeError(
                    f"{name}: expected {self.dtype} on {self.device} like bs_ris, got {link.dtype} on {link.device}"
                )
        try:
            _ = self.batch_shape
        except ValueError:
            found = ", ".join(f"{name} {list(link.shape[:-2])}" for name, link in self.links.items())
            raise ValueError(f"expected batch axes that broadcast, got {found}") from None


def flat_rows(tensor: Tensor, batch: Sequence[int], tail: Sequence[int], start: int, stop: int) -> Tensor:
    """Rows `start:stop` of `tensor`, once it is broadcast to `[*batch, *tail]` and its batch axes are merged."""
    if len(batch) <= 1:
        return tensor.expand(math.prod(batch), *tail)[start:stop]
    flat = torch.arange(start, min(stop, math.prod(batch)), device=tensor.device)
    index = tuple(flat // math.prod(batch[axis + 1 :]) % size for axis, size in enumerate(batch))
    return tensor.expand(*batch, *tail)[index]


@torch.inference_mode(False)
def _membership(groups: tuple[int, ...], device: torch.device) -> Tensor:
    return on_device(groups, torch.int64, device)[:, None] == torch.arange(max(groups) + 1, device=device)


_cpu_membership = functools.lru_cache(16)(functools.partial(_membership, device=torch.device("cpu")))


def _group_labels(groups: Sequence[int] | Array, users: int) -> tuple[int, ...]:
    tensor = as_tensor("groups", groups)
    if tensor.shape != (users,):
        raise ValueError(f"groups: expected one label for each of {users} users, got shape {list(tensor.shape)}")
    labels = tensor.tolist()
    if tensor.is_complex() or not all(0 <= label < math.inf and label == int(label) for label in labels):
        raise ValueError(f"groups: expected whole numbers from 0 up, got {labels}")
    empty = min(set(range(users + 1)) - set(labels))
    if empty < max(labels):
        raise ValueError(f"groups: expected labels 0, 1, ... with no gap, but group {empty} is empty in {labels}")
    return tuple(map(int, labels))


def _collate(items: Sequence[Channels], **_: Any) -> Channels:
    first, whole = items[0], [item[...] for item in items]
    if any(item.groups != first.groups or item.links.keys() != first.links.keys() for item in items):
        raise ValueError("channels in one batch must share their groups, and all have or all lack a direct path")
    names = [*first.links, "noise_power"]
    return first.replace(**{name: torch.stack([getattr(item, name) for item in whole]) for name in names})


default_collate_fn_map[Channels] = _collate
