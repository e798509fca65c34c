"""A call's arguments as a `Job`: checked, broadcast, and cut into chunks."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

from risbf_torch.engine.batches import each
from risbf_torch.engine.problem import Goal, Job, Point, Problem
from risbf_torch.model.channels import Channels, flat_rows
from risbf_torch.model.solution import Solution
from risbf_torch.model.surface import Surface, imitation
from risbf_torch.support.arguments import Array, Values, as_complex, as_positive, widened

WarmStart: TypeAlias = Solution | Array | tuple[Array, Array] | None
"""An earlier solution, a reflection, or a (reflection, precoder) pair."""


def make_job(
    channels: Channels,
    target: Values,
    power: Values | None,
    start: WarmStart = None,
    reflection: Array | None = None,
    goal: Goal | None = None,
    surface: Surface | None = None,
) -> Job:
    """Raises at a mistake, and names the argument. Nothing is copied, and every argument may widen the batch."""
    if not isinstance(channels, Channels):
        raise TypeError(f"channels: expected risbf_torch.Channels, got {type(channels).__name__}")
    if surface is not None:
        surface.check(channels)
    batch: Sequence[int] = channels.batch_shape
    device = channels.device
    users = channels.users
    present = channels.present
    name = "target_sinr" if power is None else "weights"
    if goal == Goal.RATE:
        targets, present = _group_weights(channels, target)
    else:
        targets = as_positive(name, target, (*batch, users), device, present)
    batch = widened(name, targets, batch, users)
    budget = None if power is None else as_positive("power", power, batch, device, axes=0)
    batch = batch if budget is None else widened("power", budget, batch)
    if reflection is not None and not isinstance(start, Solution | tuple | None):
        raise ValueError("start: a reflection to start from has no use beside the fixed `reflection`")

    axes = _reflection_axes(channels, surface)

    def fitted(name: str, value: Array, **sizes: int) -> Tensor:
        nonlocal batch
        tensor = as_complex(name, value, list(sizes))
        if tensor.shape[-len(sizes) :] != tuple(sizes.values()):
            expected = f"{[*batch, *sizes.values()]} = [..., {', '.join(sizes)}]"
            raise ValueError(f"{name}: expected a shape that broadcasts with {expected}, got {list(tensor.shape)}")
        batch = widened(name, tensor, batch, *sizes.values())
        return tensor.to(device, channels.dtype)

    held = None if reflection is None else fitted("reflection", reflection, **axes)
    point = _warm_start(channels, _on_surface(start, surface, len(axes)), fitted, axes)
    if 0 in batch:
        raise ValueError(f"channels: expected at least one instance, got a batch of shape {list(batch)}")

    def spread(tensor: Any, axes: int) -> Any:
        return None if tensor is None else tensor.expand((*batch, *[-1] * axes))

    def by_stream(values: Tensor) -> Tensor:
        return channels._by_stream(values, batch)

    own = channels._own() if present is None else channels._own() & channels._by_stream(present)[..., None]
    present = torch.ones((), dtype=torch.bool, device=device) if present is None else present
    direct, incoming, outgoing = map(spread, channels._paths(), (2, 3, 2))
    return Job(
        Problem(direct, incoming, outgoing, by_stream(targets), spread(own, 2), by_stream(present)),
        noise=by_stream(channels.noise_power),
        power=spread(budget, 0),
        start=None if point is None else Point(*map(spread, point, (len(axes), 2, 1))),
        reflection=spread(held, len(axes)),
        error=None if channels.error_variance is None else by_stream(channels.error_variance),
        surface=surface,
        user_antennas=channels.user_antennas,
    )


def batch_shape(job: Job) -> torch.Size:
    return job.noise.shape[:-1]


def rows(job: Job, start: int, stop: int) -> Job:
    """Instances `start` to `stop` of the flattened batch."""
    batch = batch_shape(job)
    if len(batch) == 1 and start == 0 and stop >= batch[0]:
        return job
    return each(lambda tensor: flat_rows(tensor, batch, tensor.shape[len(batch) :], start, stop), job)


def in_bands(job: Job, band: int) -> Job:
    """A flat job with the batch `[bands, band]`."""
    return each(lambda tensor: tensor.unflatten(0, (-1, band)), job)


def chunks(job: Job, size: int) -> Iterator[Job]:
    return (rows(job, start, start + size) for start in range(0, math.prod(batch_shape(job)), size))


def _group_weights(channels: Channels, value: Values) -> tuple[Tensor, Tensor]:
    """The weight of each user's group, and who is present: a group with no weight is left out."""
    weights = as_positive("weights", value, (*channels.batch_shape, channels.group_count), channels.device, zero=True)
    weights = torch.where(channels.membership, torch.atleast_1d(weights)[..., None, :], 0).sum(-1)
    return weights, weights != 0 if channels.present is None else (weights != 0) & channels.present


def _reflection_axes(channels: Channels, surface: Surface | None) -> dict[str, int]:
    """Their sizes, by the names that a message gives them."""
    shape = (channels.elements,) if surface is None else tuple(surface.shape(channels.elements))
    if shape == (channels.elements,):
        return {"elements": channels.elements}
    return {f"axis {index + 1} of {type(surface).__name__}": size for index, size in enumerate(shape)}


def _on_surface(start: WarmStart, surface: Surface | None, axes: int) -> WarmStart:
    """A solution for the ideal surface can start one whose reflection has other axes."""
    if surface is None or axes == 1 or not isinstance(start, Solution) or start.reflection.ndim > start.power.ndim + 1:
        return start
    return dataclasses.replace(start, reflection=imitation(surface, start.reflection))


def _warm_start(
    channels: Channels, start: WarmStart, fitted: Callable[..., Tensor], axes: dict[str, int]
) -> Point | None:
    if start is None:
        return None
    shares = None
    if isinstance(start, Solution):
        shares, start = start.multipliers, (start.reflection, start.precoder)
    if not isinstance(start, tuple):
        return Point(fitted("start", start, **axes))
    if len(start) != 2:
        raise ValueError(f"start: expected a (reflection, precoder) pair, got {len(start)} items")
    streams, columns = channels.users * channels.streams, channels.group_count * channels.streams
    return Point(
        fitted("start's reflection", start[0], **axes),
        fitted("start's precoder", start[1], antennas=channels.antennas, groups=columns),
        shares.to(channels.device) if shares is not None and shares.shape[-1] == streams else None,
    )
