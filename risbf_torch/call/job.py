"""A call's arguments as a `Job`: checked, broadcast, and cut into chunks."""

import functools
import math
from collections.abc import Iterator
from typing import TypeAlias

import torch
from torch import Tensor

from risbf_torch.engine.batches import each
from risbf_torch.engine.problem import Job, Point, Problem
from risbf_torch.model.channels import Channels, flat_rows
from risbf_torch.model.solution import Solution
from risbf_torch.support.arguments import Array, Values, as_complex, as_positive

WarmStart: TypeAlias = Solution | Array | tuple[Array, Array] | None
"""An earlier solution, a reflection, or a (reflection, precoder) pair."""


def make_job(
    channels: Channels, target: Values, power: Values | None, start: WarmStart = None, reflection: Array | None = None
) -> Job:
    """Raises at a mistake, and names the argument. Nothing is copied."""
    if not isinstance(channels, Channels):
        raise TypeError(f"channels: expected risbf_torch.Channels, got {type(channels).__name__}")
    batch, device, users, groups = channels.batch_shape, channels.device, channels.users, channels.group_count
    if 0 in batch:
        raise ValueError(f"channels: expected at least one instance, got a batch of shape {list(batch)}")
    targets = as_positive("target_sinr" if power is None else "weights", target, (*batch, users), device)
    budget = None if power is None else as_positive("power", power, batch, device).expand(batch)
    direct = channels.bs_ris.new_zeros(()) if channels.direct is None else channels.direct
    problem = Problem(
        direct.expand(*batch, users, channels.antennas),
        channels.bs_ris.unsqueeze(-3).expand(*batch, -1, -1, -1),
        channels.ris_user.expand(*batch, users, channels.elements),
        targets.expand(*batch, users),
        channels.membership.expand(*batch, users, groups),
        torch.ones((), dtype=torch.bool, device=device).expand(*batch, users),
    )
    held = (
        None if reflection is None else _fitted("reflection", reflection, channels, batch, elements=channels.elements)
    )
    if held is not None and not isinstance(start, Solution | tuple | None):
        raise ValueError("start: a reflection to start from has no use beside the fixed `reflection`")
    return Job(problem, channels.noise_power.expand(*batch, users), budget, _warm_start(channels, batch, start), held)


def batch_shape(job: Job) -> torch.Size:
    return job.noise.shape[:-1]


def rows(job: Job, start: int, stop: int) -> Job:
    """Instances `start` to `stop` of the flattened batch."""
    batch = batch_shape(job)
    if len(batch) == 1 and start == 0 and stop >= batch[0]:
        return job
    return each(lambda tensor: flat_rows(tensor, batch, tensor.shape[len(batch) :], start, stop), job)


def chunks(job: Job, size: int) -> Iterator[Job]:
    return (rows(job, start, start + size) for start in range(0, math.prod(batch_shape(job)), size))


def _fitted(name: str, value: Array, channels: Channels, batch: torch.Size, **sizes: int) -> Tensor:
    tensor, shape = as_complex(name, value, list(sizes)), (*batch, *sizes.values())
    pairs = zip(tensor.shape[::-1][len(sizes) :], batch[::-1], strict=False)
    fits = tensor.ndim <= len(shape) and all(n in (1, m) for n, m in pairs)
    if not fits or tensor.shape[-len(sizes) :] != tuple(sizes.values()):
        expected = f"{list(shape)} = [..., {', '.join(sizes)}]"
        raise ValueError(f"{name}: expected a shape that broadcasts to {expected}, got {list(tensor.shape)}")
    return tensor.to(channels.device, channels.dtype).expand(shape)


def _warm_start(channels: Channels, batch: torch.Size, start: WarmStart) -> Point | None:
    if start is None:
        return None
    fitted = functools.partial(_fitted, channels=channels, batch=batch)
    shares = None
    if isinstance(start, Solution):
        shares, start = start.multipliers, (start.reflection, start.precoder)
    if not isinstance(start, tuple):
        return Point(fitted("start", start, elements=channels.elements))
    if len(start) != 2:
        raise ValueError(f"start: expected a (reflection, precoder) pair, got {len(start)} items")
    return Point(
        fitted("start's reflection", start[0], elements=channels.elements),
        fitted("start's precoder", start[1], antennas=channels.antennas, groups=channels.group_count),
        shares.to(channels.device).expand(*batch, -1)
        if shares is not None and shares.shape[-1] == channels.users
        else None,
    )
