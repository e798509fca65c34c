"""L-BFGS on a batch, in which each instance has its own memory, step length and end."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from risbf_torch.engine.batches import choose, keep
from risbf_torch.engine.loops.driver import iterate
from risbf_torch.engine.problem import Run
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.algebra import diagonal
from risbf_torch.support.progress import report

Given = TypeVar("Given")

PAIRS = 16
"""The moves that it remembers."""

FIRST_MOVE, LONGEST_MOVE = 0.2, 1.0
"""Root mean squares over the parameters, which are taken to be like angles."""

CALM_STEPS = 2
"""An instance ends once this many steps in a row have promised less than the tolerance."""

PACE_MEMORY = 0.8
"""It also ends once its steps have gained less than the tolerance on a running mean, which forgets by this factor."""

CLIFF = 10.0
"""A loss that changes by this much has passed from feasible to infeasible, which says nothing of its curvature."""


class Probe(NamedTuple):
    """A loss at a point."""

    parameters: Tensor  # [instances, P]
    loss: Tensor  # [instances]
    gradient: Tensor  # [instances, P]
    found: Any  # the tensors that were found on the way


class _Memory(NamedTuple):
    """The last moves s and the changes y of the gradient, in rings that are written in place.

    Step n has the place `n % PAIRS`, and a pair that is left out is zero.
    """

    moves: Tensor  # [instances, PAIRS, P]
    changes: Tensor  # [instances, PAIRS, P]
    products: Tensor  # [instances, PAIRS, PAIRS]: `s_i · y_j` where i is no newer than j; 1 for a zero pair with itself

    @staticmethod
    def empty(gradient: Tensor) -> "_Memory":
        count, size = gradient.shape
        identity = torch.eye(PAIRS, dtype=gradient.dtype, device=gradient.device)
        moves, changes = gradient.new_zeros(2, count, PAIRS, size)
        return _Memory(moves, changes, identity.repeat(count, 1, 1))

    def newton_step(self, gradient: Tensor, scale: Tensor, index: int) -> Tensor:
        """The two-loop recursion, as two triangular systems. `scale` is the inverse curvature in other directions."""
        oldest = index % PAIRS
        by_age = self.products.roll((-oldest, -oldest), (1, 2))

        def solved(row: Tensor, transposed: bool) -> Tensor:
            matrix = by_age.mT if transposed else by_age
            right = row.roll(-oldest, -1)
            return torch.linalg.solve_triangular(matrix, right, upper=not transposed, left=False).roll(oldest, -1)

        slope = gradient[:, None]
        back = solved(slope @ self.moves.mT, transposed=True)
        step = scale[:, None, None] * (slope - back @ self.changes)
        forth = solved(back * diagonal(self.products)[:, None] - step @ self.changes.mT, transposed=False)
        return -(step + forth @ self.moves)[:, 0]

    def remember(self, move: Tensor, change: Tensor, counts: Tensor, index: int) -> None:
        place = index % PAIRS
        self.moves[:, place] = keep(counts, move, 0)
        self.changes[:, place] = keep(counts, change, 0)
        self.products[:, :, place] = (self.changes[:, place, None] @ self.moves.mT)[:, 0]
        self.products[:, place, place] += ~counts


class _State(NamedTuple):
    now: Probe
    scale: Tensor  # the inverse curvature along the last move
    length: Tensor  # the factor on the step
    promise: Tensor  # the fall in the loss that the last step promised
    pace: Tensor  # the running mean of the falls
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

    fast = 100 * tolerance  # the most that one step counts for in the pace

    def step(constants: tuple[Given, _Memory], state: _State, index: int) -> _State:
        (given, memory), now = constants, state.now
        whole = memory.newton_step(now.gradient, state.scale, index).nan_to_num(0, 0, 0)
        promise = -(whole * now.gradient).sum(-1) * state.length / 2
        length = state.length * (LONGEST_MOVE / (_size(whole) + TINY)).clamp_max(1)
        move = whole * length[:, None]
        trial = probe(given, now.parameters + move, now)

        change = trial.gradient - now.gradient
        curvature = (move * change).sum(-1)
        steepness = change.square().sum(-1)
        is_smooth = (trial.loss - now.loss).abs() < CLIFF
        bends_up = is_smooth & (curvature > 1e-4 * move.norm(dim=-1) * steepness.sqrt())
        memory.remember(move, change, bends_up, index)
        accept = trial.loss < now.loss
        fall = torch.where(accept & is_smooth, now.loss - trial.loss, accept).clamp_max(fast)
        report()
        return _State(
            now=choose(accept, trial, now),
            scale=torch.where(bends_up, curvature / steepness, state.scale * (1 + (accept & is_smooth))),
            length=torch.where(accept, (2 * state.length).clamp_max(1), state.length / 2),
            promise=promise,
            pace=torch.lerp(fall, state.pace, PACE_MEMORY),
            calm=torch.where(promise > tolerance, 0, state.calm + 1),
        )

    one = first.parameters.new_ones(len(first.loss))
    scale = FIRST_MOVE / (_size(first.gradient) + 1e-12)
    pace = torch.full_like(first.loss, fast)
    run = iterate(
        step,
        (given, _Memory.empty(first.gradient)),
        _State(first, scale, length=one, promise=torch.inf * one, pace=pace, calm=0 * one),
        limit,
        finished=lambda state: (state.calm >= CALM_STEPS) | (state.pace <= tolerance),
        measure=None if measure is None else lambda _, state: measure(state.now),
        look_every=2,
    )
    now = run.state.now
    residual = torch.minimum(run.state.promise.abs(), run.state.pace)
    return Run(now, run.steps, run.done, run.curves, -now.loss, residual)


def better_probe(held: Probe, challenger: Probe) -> Probe:
    return choose(challenger.loss < held.loss - 1e-9, challenger, held)


def _size(values: Tensor) -> Tensor:
    return values.norm(dim=-1) / max(1, values.shape[-1]) ** 0.5
