"""L-BFGS (Liu and Nocedal, 1989) on a batch, in which each instance has its own memory, step length and end."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from risbf_torch.engine.loops.iterate import iterate
from risbf_torch.engine.problem import Run
from risbf_torch.methods.outer.step_length import StepState, first_step_state, next_step_state
from risbf_torch.model.metrics import has_fast_products
from risbf_torch.support.batches import choose
from risbf_torch.support.progress import report

Given = TypeVar("Given")

PAIRS = 24
"""The moves that it remembers."""

FIRST_MOVE, LONGEST_MOVE = 0.2, 1.0
"""Root mean squares over the parameters, which are taken to be like angles."""


class Evaluation(NamedTuple):
    """A loss at a point."""

    parameters: Tensor  # [instances, P]
    loss: Tensor  # [instances]
    gradient: Tensor  # [instances, P]
    found: Any  # the tensors that were found on the way
    softness: Tensor | None = None  # [instances, P]: a guess at the inverse of the Hessian's diagonal, if there is one


class _CurvaturePairs(NamedTuple):
    """The last moves S and changes Y of the gradient in rings that are written in place.

    This is the compact form of Byrd, Nocedal and Schnabel (1994).
    With R the upper triangle of `S Yᵀ`, D its diagonal and `Z = R⁻¹ S`, the inverse Hessian is
    `γ (I - Zᵀ Y)(I - Yᵀ Z) + Zᵀ D Z`. Step n has the place `n % PAIRS`. A pair that is left out is zero in Z.
    """

    duals: Tensor  # [instances, PAIRS, P]: Z
    changes: Tensor  # [instances, PAIRS, P]: Y
    curvatures: Tensor  # [instances, 1, PAIRS]: D

    @staticmethod
    def empty(gradient: Tensor) -> "_CurvaturePairs":
        count, size = gradient.shape
        duals, changes = gradient.new_zeros(2, count, PAIRS, size)
        return _CurvaturePairs(duals, changes, gradient.new_zeros(count, 1, PAIRS))

    def filled(self, steps: int) -> "_CurvaturePairs":
        """A view of the places that this many steps have filled."""
        if steps >= PAIRS:
            return self
        return _CurvaturePairs(self.duals[:, :steps], self.changes[:, :steps], self.curvatures[..., :steps])

    def newton_step(self, gradient: Tensor, scale: Tensor) -> Tensor:
        """The inverse Hessian times the gradient. `scale` is γ, the inverse curvature in other directions.

        It is `[instances, 1]`, or has a value for each parameter.
        """
        slope = gradient[:, None]
        back = slope @ self.duals.mT
        step = scale[:, None] * slope.baddbmm(back, self.changes, alpha=-1)
        forth = (back * self.curvatures).baddbmm(step, self.changes.mT, alpha=-1)
        return step.baddbmm(forth, self.duals)[:, 0]

    def remember(self, move: Tensor, change: Tensor, step_state: StepState, index: int) -> None:
        """No row of Z depends on an older pair, so the oldest is simply written over."""
        place, dual = index % PAIRS, step_state.weight[:, None] * move
        self.duals.addcmul_((change[:, None] @ self.duals.mT).mT, dual[:, None], value=-1)
        self.duals[:, place] = dual
        self.changes[:, place] = change
        self.curvatures[:, 0, place] = step_state.curvature


class _State(NamedTuple):
    now: Evaluation
    step_state: Tensor
    has_ended: Tensor


def descend(
    evaluate: Callable[[Given, Tensor, Evaluation], Evaluation],
    given: Given,
    first: Evaluation,
    limit: int,
    tolerance: float,
    measure: Callable[[Evaluation], dict[str, Tensor]] | None = None,
    look_every: int = 1,
    is_enough: Callable[[Given, Evaluation, int], Tensor] | None = None,
) -> Run[Evaluation]:
    """Lower the loss of `evaluate(given, parameters, a nearby evaluate)`, with one evaluation a step.

    There is no line search. A step that fails is not taken, but it teaches its curvature, and the next is shorter.
    An instance also ends where `is_enough(given, its evaluate, the steps taken)`.
    """
    real = torch.double if has_fast_products() else first.gradient.dtype  # which TF32 leaves alone
    root = max(1, first.gradient.shape[-1]) ** 0.5

    def step(constants: tuple[Given, _CurvaturePairs], state: _State, index: int) -> _State:
        (given, memory), now, last = constants, state.now, StepState.of(state.step_state)
        gradient = now.gradient.to(real)
        softness = 1 if now.softness is None else now.softness
        whole = memory.filled(max(index, 1)).newton_step(gradient, last.scale[:, None] * softness).nan_to_num(0, 0, 0)
        excess = whole.norm(dim=-1).clamp_min(LONGEST_MOVE * root) / (-LONGEST_MOVE * root)
        move = whole * (last.length / excess)[:, None]
        trial = evaluate(given, now.parameters + move.to(now.parameters), now)

        change = trial.gradient.to(real) - gradient
        left = (
            (move, move, change, whole) if now.softness is None else (move / softness, move, change * softness, whole)
        )
        products = torch.stack(left, 1) * torch.stack([move, change, change, gradient], 1)
        table = next_step_state(state.step_state, products.sum(-1), now.loss, trial.loss, tolerance)
        step_state = StepState.of(table)
        memory.filled(index + 1).remember(move, change, step_state, index)
        report()
        now, is_done = choose(step_state.is_kept > 0, trial, now), step_state.is_done > 0
        return _State(now, table, is_done if is_enough is None else is_done | is_enough(given, now, index + 1))

    gradient = first.gradient.to(real)
    scale = FIRST_MOVE / (gradient.norm(dim=-1) / root + 1e-12)
    run = iterate(
        step,
        (given, _CurvaturePairs.empty(gradient)),
        _State(
            first, first_step_state(scale if first.softness is None else torch.ones_like(scale), tolerance), scale < 0
        ),
        limit,
        finished=lambda state: state.has_ended,
        measure=None if measure is None else lambda _, state: measure(state.now),
        look_every=look_every,
    )
    now, step_state = run.state.now, StepState.of(run.state.step_state)
    residual = torch.minimum(step_state.promise.abs(), step_state.mean_fall).double()
    return Run(now, run.steps, step_state.is_done > 0, run.curves, -now.loss, residual)


def better_evaluation(held: Evaluation, challenger: Evaluation) -> Evaluation:
    return choose(challenger.loss < held.loss - 1e-9, challenger, held)
