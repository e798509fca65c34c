"""The search over a finite set of values for each element: gradual rounding, and a local search by the gradient."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from risbf_torch.engine.loops.iterate import iterate
from risbf_torch.engine.problem import Run
from risbf_torch.support.progress import report

Given = TypeVar("Given")
Candidate = TypeVar("Candidate")

PATIENCE = 16
"""The search ends once this many single changes in a row have failed."""


class Neighbourhood(NamedTuple):
    """A reflection, and the changes that may be made to it."""

    reflection: Tensor  # [batch, elements]
    choices: Tensor  # [batch, elements, values]
    gradient: Tensor  # [batch, elements]: of the loss


class _Search(NamedTuple):
    best: Any
    width: Tensor  # how many of the most promising changes the next trial makes at once
    misses: Tensor  # the single changes that have failed since the last success
    left: Tensor  # how many there are to try


def nearest_share(reflection: Tensor, nearest: Tensor, share: Tensor | float) -> Tensor:
    """A stage of gradual rounding: the `nearest` values for that share of the elements which is closest, or NaN."""
    rank = (nearest - reflection).abs().argsort(stable=True).argsort()
    return torch.where(rank < share * reflection.shape[-1], nearest, torch.nan)


def search_locally(
    neighbourhood: Callable[[Given, Candidate], Neighbourhood],
    challenge: Callable[[Given, Candidate, Tensor], tuple[Candidate, Tensor]],
    given: Given,
    first: Candidate,
    limit: int,
) -> Run[Candidate]:
    """Try the changes that the gradient favours: many at once, then fewer, and then one by one.

    `challenge(given, best, reflection)` solves at that reflection. It returns the better of the two candidates, and
    whether that is the new one.
    """

    def trial(given: Given, search: _Search, _: int) -> _Search:
        proposal, width, singles = _proposal(neighbourhood(given, search.best), search.width, search.misses)
        best, has_gained = challenge(given, search.best, proposal)
        misses = torch.where(has_gained, 0, search.misses + (width == 1))
        width = torch.where(has_gained, width, width // 2).clamp_min(1)
        report()
        return _Search(best, width, misses, singles.clamp_max(PATIENCE) - misses)

    reflection = neighbourhood(given, first).reflection
    none = torch.zeros_like(reflection[:, 0], dtype=torch.long)
    start = _Search(first, none + reflection.shape[-1], none, none)
    run = iterate(trial, given, start, limit, finished=lambda search: search.left <= 0, look_every=1)
    return run.at(run.state.best)


def _proposal(around: Neighbourhood, width: Tensor, misses: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The next reflection to try, how many elements it changes, and how many single changes there are."""
    reflection, choices, gradient = around
    moves = choices - reflection[..., None]
    is_change = moves.abs() > 1e-6
    promise = torch.where(is_change, -(gradient.conj()[..., None] * moves).real, -torch.inf)

    best, best_choice = promise.max(-1)
    width = torch.minimum(width, (best > 0).sum(1)).clamp_min(1)
    is_among_best = best.argsort(descending=True, stable=True).argsort() < width[:, None]
    several = torch.where(is_among_best, choices.gather(-1, best_choice[..., None])[..., 0], reflection)

    order = promise.flatten(1).argsort(descending=True, stable=True)
    place = order.gather(1, misses[:, None].clamp_max(order.shape[1] - 1))
    single = reflection.scatter(1, place // choices.shape[-1], choices.flatten(1).gather(1, place))
    return torch.where(width[:, None] > 1, several, single), width, is_change.flatten(1).sum(1)
