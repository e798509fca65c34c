"""The one driver of every torch loop: per-instance stopping, curves and gradient checkpointing."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import torch
import torch.utils.checkpoint
from torch import Tensor

from risbf_torch.engine.problem import keep
from risbf_torch.engine.settings import Patience

State = TypeVar("State")
Given = TypeVar("Given")

LOOK_EVERY = 16
"""Steps between two looks at which instances have finished. Each look synchronises with the device."""


class Mode(NamedTuple):
    """What a caller wants besides the result."""

    trace: bool = False
    checkpointing: bool = False


class Outcome(NamedTuple, Generic[State]):
    state: State
    steps: Tensor  # [batch]
    done: Tensor  # [batch]: false where the limit ended the loop
    curve: Tensor  # [batch, steps + 1, values], NaN after an instance's end; empty with no `measure`


def each(change: Callable[..., Tensor], first: Any, *others: Any) -> Any:
    """Map over the tensors of nested, possibly named, tuples."""
    if not isinstance(first, tuple):
        return None if first is None else change(first, *others)
    parts = [each(change, *group) for group in zip(first, *others, strict=True)]
    return type(first)(*parts) if hasattr(first, "_fields") else tuple(parts)


def choose(mask: Tensor, kept: State, other: State) -> State:
    """`kept` for the instances in `mask`, and `other` for the rest."""
    return each(lambda a, b: a if a is b else keep(mask, a, b), kept, other)


def iterate(
    step: Callable[[Given, State, int], State],
    given: Given,
    state: State,
    limit: int,
    *,
    finished: Callable[[State], Tensor] | None = None,
    measure: Callable[[Given, State], Tensor] | None = None,
    look_every: int = LOOK_EVERY,
    checkpointing: bool = False,
) -> Outcome[State]:
    """Apply `step` up to `limit` times. `given` and `state` are nested tuples of tensors with one batch axis.

    An instance freezes at the step where `finished` first holds, and leaves the batch at the next look. With no
    `finished`, nothing synchronises.
    """
    like: Any = state
    while isinstance(like, tuple):
        like = like[0]
    place = torch.arange(len(like), device=like.device)
    steps, done = torch.zeros_like(place), place < 0
    left, points = [], [] if measure is None else [measure(given, state).detach()]
    for index in range(limit):
        if checkpointing and torch.is_grad_enabled():
            moved = torch.utils.checkpoint.checkpoint(
                step, given, state, index, use_reentrant=False, preserve_rng_state=False
            )
        else:
            moved = step(given, state, index)
        state, steps = moved if finished is None else choose(done, state, moved), steps + ~done
        if measure is not None:
            point = keep(~done, measure(given, state).detach(), torch.nan)
            points.append(torch.full_like(points[0], torch.nan).index_copy(0, place, point))
        if finished is None:
            continue
        done = done | finished(state)
        if (index + 1) % look_every == 0 and (count := int(done.sum())):
            if count == len(done):
                break
            left.append(_rows((place, state, steps, done), done))
            given, place, state, steps, done = _rows((given, place, state, steps, done), ~done)
    if left:
        joined = each(lambda *parts: torch.cat(parts), (place, state, steps, done), *left)
        order = joined[0].argsort()
        state, steps, done = each(lambda tensor: tensor[order], joined[1:])
    return Outcome(state, steps, done, torch.stack(points, 1) if points else like.real.new_empty(len(steps), 0, 2))


def _rows(tensors: Any, mask: Tensor) -> Any:
    index = mask.nonzero()[:, 0]
    return each(lambda tensor: tensor[index], tensors)


def schedule_row(schedule: Tensor, index: int) -> tuple[Tensor, ...]:
    """The values `[batch]` of step `index` in a schedule `[batch, rows, columns]`, whose last row repeats."""
    return schedule[:, min(index, schedule.shape[1] - 1)].unbind(-1)


class Best(NamedTuple):
    """The best iterate of a subgradient method so far."""

    point: tuple[Tensor, ...]
    value: Tensor
    idle: Tensor  # steps since the last gain above the tolerance

    @staticmethod
    def first(point: tuple[Tensor, ...], value: Tensor) -> "Best":
        return Best(point, value.detach(), torch.zeros_like(value, dtype=torch.int64))

    def offer(self, point: tuple[Tensor, ...], value: Tensor, rule: Patience) -> "Best":
        better = value > self.value
        idle = torch.where(value > self.value + rule.tolerance, 0, self.idle + 1)
        return Best(choose(better, point, self.point), torch.where(better, value.detach(), self.value), idle)


def out_of_patience(rule: Patience) -> Callable[[Any], Tensor] | None:
    """The `finished` test of a loop whose state has a `best`."""
    return (lambda state: state.best.idle >= rule.patience) if rule.stops else None
