"""A call's arguments as a `Job`: checked, broadcast, and cut into chunks."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils._pytree import tree_map_only

from risbf_torch.engine.harmonics import harmonics_of
from risbf_torch.engine.problem import Job, Point, Problem
from risbf_torch.model.beamformers import warn_of_slips
from risbf_torch.model.channels import Channels, flat_rows, require_channels
from risbf_torch.model.limits import Limits, LimitTable
from risbf_torch.model.solution import Solution
from risbf_torch.model.surface import Surface, imitation, require_elements
from risbf_torch.objectives.base import Objective
from risbf_torch.support.arguments import (
    Array,
    Values,
    as_complex,
    as_mask,
    as_not_negative,
    as_positive,
    as_tensor,
    widened,
)
from risbf_torch.support.transforms import Record

WarmStart: TypeAlias = Solution | Array | tuple[Array, Array] | None
"""An earlier solution, a reflection, or a (reflection, precoder) pair."""


def make_job(
    channels: Channels,
    target: Values,
    power: Values | None,
    start: WarmStart = None,
    reflection: Array | None = None,
    objective: Objective | None = None,
    surface: Surface | None = None,
    columns: Mapping[int, Tensor] | None = None,
    limits: Limits | None = None,
    least_sinr: Values | None = None,
    serving: Array | None = None,
    data: Mapping[str, Values] | None = None,
) -> Job:
    """Check a call's arguments, and broadcast them to one batch, which each of them may widen. Nothing is copied."""
    require_channels(channels)
    if surface is not None:
        require_elements(channels, surface)
        surface.check(channels)
    if reflection is not None and not isinstance(start, Solution | tuple | None):
        raise ValueError(
            "start: `reflection` fixes the surface, so a reflection to start from has no use. Give one of them"
        )

    given = _Arguments(channels, surface)
    present = channels.present
    if objective is not None and objective.by_group:
        targets, present = given.group_weights(target)
    else:
        targets = given.by_user("target_sinr" if power is None else "weights", target)
    budget = None if power is None else given.budget(power)
    fixed = None if reflection is None else given.reflection("reflection", reflection)
    point = given.warm_start(start)
    for values in (columns or {}).values():
        given.batch = widened("schedule", values, given.batch, values.shape[-1])
    floors = None if least_sinr is None else given.floors(least_sinr)
    mask = None if serving is None else given.serving(serving)
    table = None if limits is None else given.limit_table(limits)
    batch = tuple(given.batch)
    if 0 in batch:
        raise ValueError(f"channels: expected at least one instance, got a batch of shape {list(batch)}")

    def spread(tensor: Any, axes: int) -> Any:
        """Broadcast to the whole batch, before its own last `axes`."""
        if tensor is None or tensor.shape[: tensor.ndim - axes] == batch:
            return tensor
        return tensor.expand((*batch, *[-1] * axes))

    def by_stream(values: Tensor) -> Tensor:
        return channels._by_stream(values, batch)

    own = channels._own()
    if present is None:
        present = torch.ones((), dtype=torch.bool, device=channels.device)
    else:
        own = own & channels._by_stream(present)[..., None]
    direct, incoming, outgoing = channels._paths()
    if channels.elements == 0:  # every method can take one element that does nothing
        incoming, outgoing = pad(incoming, (0, 0, 0, 1)), pad(outgoing, (0, 1))
        point = point and point._replace(reflection=direct.new_ones(1))
        fixed = None
    problem = Problem(
        direct=spread(direct, 2),
        incoming=spread(incoming, 3),
        outgoing=spread(outgoing, 2),
        target=by_stream(targets),
        own=spread(own, 2),
        present=by_stream(present),
    )
    own_axes = len(given.reflection_axes)
    if point is not None:
        point = Point(spread(point.reflection, own_axes), spread(point.precoder, 2), spread(point.multipliers, 1))
    return Job(
        problem,
        noise=by_stream(channels.noise_power),
        power=spread(budget, 0),
        start=point,
        reflection=spread(fixed, own_axes),
        error=None if channels.error_variance is None else by_stream(channels.error_variance),
        surface=surface,
        user_antennas=channels.user_antennas,
        columns={place: spread(values, 1) for place, values in columns.items()} if columns else None,
        has_surface=channels.elements > 0,
        limits=table,
        least_sinr=None if floors is None else by_stream(floors),
        group_pairs=sum(size * (size - 1) for size in Counter(channels.groups).values()),
        harmonics=harmonics_of(surface, channels.elements),
        serving=spread(mask, 2),
        data=None if data is None else given.data(data),
    )


def rows(job: Job, start: int, stop: int) -> Job:
    """Instances `start` to `stop` of the flattened batch."""
    batch = job.batch
    if len(batch) == 1 and start == 0 and stop >= batch[0]:
        return job
    return rows_of(job, batch, start, stop)


def rows_of(record: Record, batch: Sequence[int], start: int, stop: int) -> Record:
    """The same for any record whose tensors all begin with this batch."""
    return tree_map_only(Tensor, lambda x: flat_rows(x, batch, x.shape[len(batch) :], start, stop), record)


def chunks(job: Job, size: int) -> Iterator[Job]:
    """The flattened batch, `size` instances at a time."""
    return (rows(job, start, start + size) for start in range(0, job.batch.numel(), size))


def in_bands(record: Record, band: int) -> Record:
    """Give a flat job, or another such record, the batch `[bands, band]`."""
    return tree_map_only(Tensor, lambda tensor: tensor.unflatten(0, (-1, band)), record)


def with_schedule(job: Job, table: Tensor) -> Job:
    """Give each instance the schedule `[layers, columns]`; or its own, as `on_batch` says."""
    return job._replace(schedule=on_batch(table.to(job.noise.device), job.batch, 2))


def on_batch(values: Tensor, batch: Sequence[int], axes: int) -> Tensor:
    """Spread a schedule's values over the batch, before their last `axes`.

    In training they have an axis for the instances. That is the batch's first, whatever a module makes of the others.
    """
    leading, tail = values.shape[:-axes], values.shape[-axes:]
    if leading and len(batch) > len(leading):
        values = values.reshape(*leading, *[1] * (len(batch) - len(leading)), *tail)
    return values.expand(*batch, *tail)


def overridden(table: Tensor, columns: Mapping[int, Tensor] | None) -> Tensor:
    """A table `[..., columns]` with other values in the columns at these places."""
    if not columns:
        return table
    mixed = (columns.get(place, column) for place, column in enumerate(table.unbind(-1)))
    return torch.stack(torch.broadcast_tensors(*mixed), -1)


class _Arguments:
    """Checks a call's arguments one after another. Each may widen `batch`."""

    def __init__(self, channels: Channels, surface: Surface | None) -> None:
        self.channels = channels
        self.surface = surface
        self.batch: Sequence[int] = channels.batch_shape
        self.reflection_axes = reflection_axes(channels.elements, surface)

    def by_user(self, name: str, value: Values) -> Tensor:
        channels = self.channels
        values = as_positive(name, value, (*self.batch, channels.users), channels.device, channels.present)
        self.batch = widened(name, values, self.batch, channels.users)
        return values

    def group_weights(self, value: Values) -> tuple[Tensor, Tensor]:
        """The weight of each user's group, and who is present: a group with no weight is left out."""
        channels = self.channels
        by_group = as_positive("weights", value, (*self.batch, channels.group_count), channels.device, zero=True)
        weights = torch.where(channels.membership, torch.atleast_1d(by_group)[..., None, :], 0).sum(-1)
        self.batch = widened("weights", weights, self.batch, channels.users)
        counts = weights != 0
        return weights, counts if channels.present is None else counts & channels.present

    def budget(self, value: Values) -> Tensor:
        power = as_positive("power", value, self.batch, self.channels.device, axes=0)
        self.batch = widened("power", power, self.batch)
        return power

    def floors(self, value: Values) -> Tensor:
        floors = as_not_negative("least_sinr", value, self.channels.device)
        self.batch = widened("least_sinr", floors, self.batch, self.channels.users)
        return floors

    def serving(self, value: Array) -> Tensor:
        """The mask, with a column for each stream."""
        channels, mask = self.channels, as_mask("serving", value)
        self.batch = widened("serving", mask, self.batch, channels.antennas, channels.group_count)
        mask = mask.to(channels.device).expand(*mask.shape[:-2], channels.antennas, channels.group_count)
        return mask.repeat_interleave(channels.streams, -1)

    def data(self, data: Mapping[str, Values]) -> dict[str, Tensor]:
        """Each value on the whole batch, which it cannot widen. A single number is for all instances."""
        if not (isinstance(data, Mapping) and all(isinstance(key, str) for key in data)):
            raise TypeError(f"data: expected a dict from names to tensors, got {type(data).__name__}")
        batch, spread = tuple(self.batch), {}
        for key, value in data.items():
            is_mask = getattr(value, "dtype", None) == np.bool_
            tensor = (as_mask if is_mask else as_tensor)(f"data[{key!r}]", value).to(self.channels.device)
            leading = tensor.shape[: len(batch)] if tensor.ndim else batch
            if len(leading) < len(batch) or any(
                size not in (1, whole) for size, whole in zip(leading, batch, strict=True)
            ):
                raise ValueError(
                    f"data[{key!r}]: expected a shape that begins with the batch {list(batch)}, got "
                    f"{list(tensor.shape)}. What all instances share needs axes of length 1 there"
                )
            spread[key] = tensor.expand((*batch, *tensor.shape[len(batch) :]))
        return spread

    def limit_table(self, limits: Limits) -> LimitTable:
        """The limits on the whole batch, so this must be the last argument that can widen it."""
        if not isinstance(limits, Limits):
            raise TypeError(f"limits: expected risbf_torch.Limits(...), got {type(limits).__name__}")
        table, self.batch = limits._table(self.channels, self.surface, self.batch)
        return table

    def reflection(self, name: str, value: Array) -> Tensor:
        tensor = as_tensor(name, value)
        if not tensor.is_complex():
            raise TypeError(f"{name}: expected complex values, got {tensor.dtype}; for angles, pass exp(1j * angles)")
        warn_of_slips(name, tensor, self.channels, self.surface)
        return self._complex(name, tensor, self.reflection_axes)

    def warm_start(self, start: WarmStart) -> Point | None:
        if start is None:
            return None
        if isinstance(start, Solution):
            return self._from_solution(start)
        if not isinstance(start, tuple):
            return Point(self.reflection("start", start))
        if len(start) != 2:
            raise ValueError(f"start: expected a (reflection, precoder) pair, got {len(start)} items")
        return Point(self.reflection("start's reflection", start[0]), self._precoder(start[1]))

    def _from_solution(self, solution: Solution) -> Point:
        """Start from a solution. One for the ideal surface can start a surface whose reflection has other axes."""
        reflection, multipliers = solution.reflection, solution.multipliers
        is_ideal = reflection.ndim == solution.power.ndim + 1
        if self.surface is not None and is_ideal and len(self.reflection_axes) > 1:
            reflection = imitation(self.surface, reflection)
        streams = self.channels.users * self.channels.streams
        return Point(
            self._complex("start's reflection", reflection, self.reflection_axes),
            self._precoder(solution.precoder),
            multipliers.detach().to(self.channels.device)
            if multipliers is not None and multipliers.shape[-1] == streams
            else None,
        )

    def _precoder(self, value: Array) -> Tensor:
        columns = self.channels.group_count * self.channels.streams
        return self._complex("start's precoder", value, {"antennas": self.channels.antennas, "groups": columns})

    def _complex(self, name: str, value: Array, axes: dict[str, int]) -> Tensor:
        """Check a complex array's shape, and bring it to the channels' device and precision."""
        tensor = as_complex(name, value, list(axes))
        sizes = tuple(axes.values())
        if tensor.shape[-len(sizes) :] != sizes:
            expected = f"{[*self.batch, *sizes]} = [..., {', '.join(axes)}]"
            raise ValueError(f"{name}: expected a shape that broadcasts with {expected}, got {list(tensor.shape)}")
        self.batch = widened(name, tensor, self.batch, *sizes)
        return tensor.to(self.channels.device, self.channels.dtype)


def reflection_axes(elements: int, surface: Surface | None) -> dict[str, int]:
    """The sizes of a reflection's axes, by the names that a message gives them."""
    shape = (elements,) if surface is None else tuple(surface.shape(elements))
    if shape == (elements,):
        return {"elements": elements}
    return {f"axis {index + 1} of {type(surface).__name__}": size for index, size in enumerate(shape)}
