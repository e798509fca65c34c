"""One call's inputs: checked, cut into chunks, and cleared of values that could harm other instances."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from risbf_torch.engine.problem import Start, finite, guarded, keep
from risbf_torch.model.channels import Channels, flat_rows
from risbf_torch.model.solution import Solution
from risbf_torch.support.arguments import Array, Values, as_complex, as_positive

WarmStart: TypeAlias = Solution | Array | tuple[Array, Array] | None
"""An earlier solution, a reflection, or a (reflection, precoder) pair."""


class Job(NamedTuple):
    channels: Channels
    target: Tensor
    power: Tensor | None  # the budget; None for QoS
    reflection: Tensor | None  # from here on, the warm start
    precoder: Tensor | None
    shares: Tensor | None

    @staticmethod
    def checked(channels: Channels, target: Values, power: Values | None, start: WarmStart) -> Job:
        if not isinstance(channels, Channels):
            raise TypeError(f"channels: expected risbf_torch.Channels, got {type(channels).__name__}")
        batch, device = channels.batch_shape, channels.device
        if 0 in batch:
            raise ValueError(f"channels: expected at least one instance, got a batch of shape {list(batch)}")
        return Job(
            channels,
            as_positive("target_sinr" if power is None else "weights", target, (*batch, channels.users), device),
            None if power is None else as_positive("power", power, batch, device),
            *_warm_start(channels, start),
        )

    def tensors(self) -> list[Tensor]:
        return [*self.channels.links.values(), self.channels.noise_power, *(x for x in self[1:] if x is not None)]

    def rows(self, start: int, stop: int) -> Job:
        """Instances `start` to `stop` of the flattened batch."""
        channels, users = self.channels, (self.channels.users,)
        tails = users, (), (channels.elements,), (channels.antennas, channels.group_count), users
        rows = [
            None if tensor is None else flat_rows(tensor, channels.batch_shape, tail, start, stop)
            for tensor, tail in zip(self[1:], tails, strict=True)
        ]
        return Job(channels.rows(start, stop), *rows)  # type: ignore[arg-type]

    def chunks(self, size: int) -> Iterator[Job]:
        return (self.rows(start, start + size) for start in range(0, math.prod(self.channels.batch_shape), size))

    def cleaned(self) -> tuple[Job, Tensor]:
        """A chunk with a direct path, in which bad instances have zero channels; and which instances are good."""
        channels = self.channels
        scales = [x for x in (channels.noise_power, self.target, self.power) if x is not None]
        checks = [*map(finite, self.tensors()), *((x[..., None] > 0).flatten(1).all(1) for x in scales)]
        good, links = torch.stack(checks).all(0), channels.links
        if good.device.type != "cpu" or not good.all():  # only on the CPU is it free to look
            links = {name: keep(good, link, 0) for name, link in links.items()}
        links = {name: guarded(link) for name, link in links.items()}
        links.setdefault("direct", channels.bs_ris.new_zeros(len(good), channels.users, channels.antennas))
        channels = channels.replace(**links, noise_power=guarded(keep(good, channels.noise_power, 1.0).double()))
        rest = [None if x is None else guarded(keep(good, x if x.is_complex() else x.double(), 1.0)) for x in self[1:]]
        return Job(channels, *rest), good  # type: ignore[arg-type]

    def start(self, reflection: Tensor, unit: Tensor) -> Start:
        """The warm start's precoder and shares in the problem's units, beside `reflection`."""
        precoder = None if self.precoder is None else self.precoder.to(torch.complex128) / unit[:, None, None]
        shares = None if self.shares is None else self.shares.clamp_min(0) + 1e-12
        return Start(reflection, precoder, None if shares is None else shares / shares.sum(-1, keepdim=True))


def _warm_start(channels: Channels, start: WarmStart) -> tuple[Tensor | None, Tensor | None, Tensor | None]:
    if start is None:
        return None, None, None

    def fitted(name: str, value: Array, **sizes: int) -> Tensor:
        tensor, shape = as_complex(name, value, list(sizes)), (*channels.batch_shape, *sizes.values())
        batch = zip(tensor.shape[::-1][len(sizes) :], channels.batch_shape[::-1], strict=False)
        fits = tensor.ndim <= len(shape) and all(n in (1, m) for n, m in batch)
        if not fits or tensor.shape[-len(sizes) :] != tuple(sizes.values()):
            expected = f"{list(shape)} = [..., {', '.join(sizes)}]"
            raise ValueError(f"{name}: expected a shape that broadcasts to {expected}, got {list(tensor.shape)}")
        return tensor.to(channels.device, channels.dtype)

    shares = None
    if isinstance(start, Solution):
        shares, start = start.multipliers, (start.reflection, start.precoder)
    if not isinstance(start, tuple):
        return fitted("start", start, elements=channels.elements), None, None
    if len(start) != 2:
        raise ValueError(f"start: expected a (reflection, precoder) pair, got {len(start)} items")
    return (
        fitted("start's reflection", start[0], elements=channels.elements),
        fitted("start's precoder", start[1], antennas=channels.antennas, groups=channels.group_count),
        shares.to(channels.device) if shares is not None and shares.shape[-1] == channels.users else None,
    )
