"""L-BFGS on a batch, in which each instance has its own memory, step length and end."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from risbf_torch.engine.batches import choose, keep
from risbf_torch.engine.loops.driver import iterate
from risbf_torch.engine.problem import Run
from risbf_torch.engine.settings import SHORTEST_STEP, TINY
from risbf_torch.support.progress import report

Given = TypeVar("Given")

PAIRS = 16
"""The moves that it remembers."""

FIRST_MOVE, LONGEST_MOVE = 0.2, 1.0
"""Root mean squares over the parameters, which are taken to be like angles."""

CALM_STEPS = 3
"""An instance ends once this many steps in a row have promised less than the tolerance."""

CLIFF = 10.0
"""A loss that changes by this much has passed from feasible to infeasible, which says nothing of its curvature."""


class Probe(NamedTuple):
    """A loss at a point."""

    parameters: Tensor  # [instances, P]
    loss: Tensor  # [instances]
    gradient: Tensor  # [instances, P]
    found: Any  # the tensors that were found on the way


class _Memory(NamedTuple):
    """The last moves s, oldest first, and the changes y of the gradient. A pair that is left out is zero."""

    moves: Tensor  # [instances, PAIRS, P]
    changes: Tensor  # [instances, PAIRS, P]
    products: Tensor  # [instances, PAIRS, PAIRS]: `s_i · y_j` for i ≤ j, and 1 on the diagonal of a zero pair
    scale: Tensor  # [instances]: the inverse curvature in all other directions

    @staticmethod
    def empty(gradient: Tensor) -> "_Memory":
        nothing = gradient.new_zeros(()).expand(len(gradient), PAIRS, gradient.shape[-1])
        identity = torch.eye(PAIRS, dtype=gradient.dtype, device=gradient.device).expand(len(gradient), -1, -1)
        return _Memory(nothing, nothing, identity, FIRST_MOVE / (_size(gradient) + 1e-12))

    def newton_step(self, gradient: Tensor) -> Tensor:
        """The two-loop recursion, as two triangular systems."""
        slope = gradient[:, None]
        back = torch.linalg.solve_triangular(self.products, self.moves @ slope.mT, upper=True)
        step = self.scale[:, None, None] * (slope - back.mT @ self.changes)
        left = self.products.diagonal(dim1=1, dim2=2)[..., None] * back - self.changes @ step.mT
        forth = torch.linalg.solve_triangular(self.products.mT, left, upper=False)
        return -(step + forth.mT @ self.moves)[:, 0]

    def with_pair(self, move: Tensor, change: Tensor, is_smooth: Tensor) -> "_Memory":
        """Where the loss bends down, no pair can say so, and the scale grows instead."""
        curvature, steepness = (move * change).sum(-1), change.square().sum(-1)
        counts = is_smooth & (curvature > 1e-4 * move.norm(dim=-1) * steepness.sqrt())
        moves = torch.cat([self.moves[:, 1:], keep(counts, move, 0)[:, None]], 1)
        changes = torch.cat([self.changes[:, 1:], keep(counts, change, 0)[:, None]], 1)
        column = moves @ changes[:, -1, :, None]
        column[:, -1, 0] += ~counts
        products = torch.cat([pad(self.products[:, 1:, 1:], (0, 0, 0, 1)), column], -1)
        grown = torch.where(is_smooth, 2 * self.scale, self.scale)
        return _Memory(moves, changes, products, torch.where(counts, curvature / steepness, grown))


class _Search(NamedTuple):
    now: Probe
    memory: _Memory
    length: Tensor  # the factor on the step
    promise: Tensor  # the fall in the loss that the last step promised at full length
    calm: Tensor  # the steps in a row that promised less than the tolerance


def descend(
    probe: Callable[[Given, Tensor, Probe], Probe],
    given: Given,
    first: Probe,
    limit: int,
    tolerance: float,
    measure: Callable[[Probe], dict[str, Tensor]] | None = None,
) -> Run[Probe]:
    """Lower the loss of `probe(given, parameters, a nearby probe)`, with one probe a step.

    There is no line search. A step that fails is not taken, but it teaches its curvature, and the next is shorter.
    """

    def step(given: Given, search: _Search, _: int) -> _Search:
        now = search.now
        whole = search.memory.newton_step(now.gradient).nan_to_num(0, 0, 0)
        promise = -(whole * now.gradient).sum(-1) / 2
        length = search.length * (LONGEST_MOVE / (_size(whole) + TINY)).clamp_max(1)
        move = whole * length[:, None]
        trial = probe(given, now.parameters + move, now)
        is_smooth = (trial.loss - now.loss).abs() < CLIFF
        accept = trial.loss < now.loss
        report()
        return _Search(
            now=choose(accept, trial, now),
            memory=search.memory.with_pair(move, trial.gradient - now.gradient, is_smooth),
            length=torch.where(accept, (2 * search.length).clamp_max(1), search.length / 2),
            promise=promise,
            calm=torch.where(promise > tolerance, 0, search.calm + 1),
        )

    one = first.parameters.new_ones(len(first.loss))
    run = iterate(
        step,
        given,
        _Search(first, _Memory.empty(first.gradient), one, torch.inf * one, 0 * one),
        limit,
        finished=lambda search: (search.calm >= CALM_STEPS) | (search.length < SHORTEST_STEP),
        measure=None if measure is None else lambda _, search: measure(search.now),
        look_every=2,
    )
    now, promise = run.state.now, run.state.promise.double().abs()
    return Run(now, run.steps, promise <= tolerance, run.curves, -now.loss, promise)


def _size(values: Tensor) -> Tensor:
    return values.norm(dim=-1) / max(1, values.shape[-1]) ** 0.5
