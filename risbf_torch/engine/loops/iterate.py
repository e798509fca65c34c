"""The one driver of every torch loop: per-instance stopping, curves and gradient checkpointing."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
import torch.utils.checkpoint
from torch import Tensor

from risbf_torch.engine.problem import Run, State
from risbf_torch.engine.settings import Rule
from risbf_torch.support.batches import choose, detached, joined, keep, taken
from risbf_torch.support.transforms import tensors_in

Given = TypeVar("Given")

LOOK_EVERY = 16
"""Steps between two looks at which instances have finished. Each look synchronises with the device."""


def iterate(
    step: Callable[[Given, State, int], State],
    given: Given,
    state: State,
    limit: int,
    *,
    finished: Callable[[State], Tensor] | None = None,
    measure: Callable[[Given, State], dict[str, Tensor]] | None = None,
    look_every: int = LOOK_EVERY,
    checkpointing: bool = False,
) -> Run[State]:
    """Apply `step` up to `limit` times. `given` and `state` are nested tuples of tensors with one batch axis.

    An instance freezes at the step where `finished` first holds, and leaves the batch at the next look. With no
    `finished`, nothing synchronises.
    """
    like = tensors_in(state)[0]
    place = torch.arange(len(like), device=like.device)
    steps = torch.zeros_like(place)
    done = place < 0
    left = []
    points = [] if measure is None else [detached(measure(given, state))]
    for index in range(limit):
        if checkpointing and torch.is_grad_enabled():
            moved = torch.utils.checkpoint.checkpoint(
                step, given, state, index, use_reentrant=False, preserve_rng_state=False
            )
        else:
            moved = step(given, state, index)
        runs = None if finished is None or index % look_every == 0 else ~done  # after a look, all do
        state = moved if runs is None else choose(runs, moved, state)
        steps = steps + (1 if runs is None else runs)
        if measure is not None:
            point = measure(given, state)
            for name, first in points[0].items():
                running = point[name].detach() if runs is None else keep(runs, point[name].detach(), torch.nan)
                point[name] = torch.full_like(first, torch.nan).index_copy(0, place, running)
            points.append(point)
        if finished is None:
            continue
        done = finished(state) if runs is None else done | finished(state)
        if (index + 1) % look_every == 0 and (count := int(done.sum())):
            if count == len(done):
                break
            going, ending = done.sort(stable=True).indices.split([len(done) - count, count])
            left.append(taken((place, state, steps, done), ending))
            given, place, state, steps, done = taken((given, place, state, steps, done), going)
    if left:
        place, state, steps, done = joined([(place, state, steps, done), *left])
        state, steps, done = taken((state, steps, done), place.argsort())
    names = points[0] if points else ()
    return Run(state, steps, done, {name: torch.stack([point[name] for point in points], -1) for name in names})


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

    def offer(self, point: tuple[Tensor, ...], value: Tensor, rule: Rule) -> "Best":
        better = value > self.value
        idle = torch.where(value > self.value + rule.tolerance, 0, self.idle + 1)
        return Best(choose(better, point, self.point), torch.where(better, value.detach(), self.value), idle)


def out_of_patience(rule: Rule) -> Callable[[Any], Tensor] | None:
    """The `finished` test of a loop whose state has a `best`."""
    return (lambda state: state.best.idle >= rule.patience) if rule.stops else None
