"""The accelerated step in a loop: from a schedule (the unrolled layers), or with safeguards (the joint solvers)."""

from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.loops.iterate import iterate, schedule_row
from risbf_torch.engine.problem import Aim, Mode, Point, Problem, Run
from risbf_torch.engine.settings import (
    BACKTRACKING,
    DUAL_TOLERANCE_FACTOR,
    JOINT_CONTROL,
    LAYERS_HEADROOM,
    PRICE_CONTROL,
    ROUNDING,
    SHORTEST_STEP,
    SLACK,
    SLACK_STEPS,
    SWING,
    joint_headroom,
)
from risbf_torch.engine.steps.accelerated import (
    advance,
    first_iterate,
    gap_at,
    repriced,
    resumed_iterate,
    slopes_at,
    steer,
)
from risbf_torch.engine.steps.iterate import Iterate, Memory
from risbf_torch.engine.steps.row import JOINT, Row
from risbf_torch.support.batches import choose, keep


class _Pricing(NamedTuple):
    """What the joint solvers remember of the prices."""

    lengths: Tensor  # [batch, sources]: Rprop's factor on each one's step
    distance: Tensor  # [batch, sources]: of the last `Gap`
    dual_residual: Tensor  # [batch]: of that too, over the band


class _Safeguarded(NamedTuple):
    """The joint solvers' state."""

    now: Iterate
    length: Tensor  # the factor on the step
    streak: Tensor  # steps accepted in a row
    residual: Tensor
    pricing: _Pricing | None


def layers_loop(
    problem: Problem,
    start: Point,
    schedule: Tensor,
    aim: Aim,
    mode: Mode,
    memory: Memory | None = None,
    layers: int | None = None,
) -> Run[Point]:
    """Take `layers` steps, by default one for each row of the schedule.

    With the `memory` of the run that ended at `start`, this carries that run on. Its score leaves out what is
    still over a limit, which says little of where a run will end.
    """

    def layer(problem: Problem, now: Iterate, index: int) -> Iterate:
        (now, weighting), row = steer(problem, now, aim), Row(*schedule_row(schedule, index))
        now, _ = advance(problem, now, weighting, row, free)
        if now.view.prices is None:
            return now
        gap = gap_at(problem, now, aim.goal, LAYERS_HEADROOM)
        return repriced(problem, now, weighting, gap, row.price_step[:, None], row)

    if memory is None:
        first = first_iterate(problem, start, aim, Row(*schedule_row(schedule, 0)))
    else:
        first = resumed_iterate(problem, start, memory, aim)
    free = torch.ones_like(start.reflection.real)
    run = iterate(
        layer,
        problem,
        first,
        schedule.shape[1] if layers is None else layers,
        measure=(lambda problem, now: {"objective": now.assessed(problem, aim)[0]}) if mode.trace else None,
        checkpointing=mode.checkpointing,
    )
    last = run.state
    score = last.assessed(problem, aim, keeps_limits=False)[1] if mode.score else None
    return Run(last.point(), run.steps, run.done, run.curves, score, memory=last.memory() if mode.resumable else None)


def joint_loop(
    problem: Problem,
    start: Point,
    free: Tensor,
    aim: Aim,
    max_steps: int,
    tolerance: float,
    mode: Mode,
    before: Tensor | None = None,
) -> Run[Point]:
    """Step until the predicted gain is below `tolerance`. Only the elements where `free` is 1 turn.

    A step is kept if it raises the Lagrangian `y·f` and costs the weakest user little. Otherwise the momentum is
    dropped and the step shortened. A rise that is lost in rounding drops the momentum too, which could swing unseen.
    Prices move after every step. Where they begin to swing, the momentum is dropped and the step shortened too.
    An instance also ends once its step is too short to matter. `before` is that of `first_iterate`.
    """

    def step(given: tuple[Problem, Tensor], state: _Safeguarded, index: int) -> _Safeguarded:
        (problem, free), (_, length, streak, _, pricing) = given, state
        (now, weighting), row = steer(problem, state.now, aim), _joint_row(length, streak)
        trial, gain = advance(problem, now, weighting, row, free)
        (_, pools, band, unmet), before, after = weighting, now.margins.value, trial.margins.value
        residual = gain.abs() / length**2 + band.mean(unmet)
        residual = residual if pricing is None else residual + pricing.dual_residual / DUAL_TOLERANCE_FACTOR
        slack = SLACK / (1 + (index / SLACK_STEPS) ** 3)
        rise = band.mean((trial.multipliers * (after - before)).sum(-1))
        lift = band.mean(pools.floor(after) - pools.floor(before))
        accept = is_steady = (rise >= -rounding) & (lift > -slack) & (residual > tolerance)
        multipliers = keep(residual.isfinite(), trial.multipliers, now.multipliers)
        now = choose(accept, trial, now._replace(multipliers=multipliers))
        if pricing is not None:
            gap = gap_at(problem, now, aim.goal, joint_headroom(tolerance))
            dual_residual = band.largest(gap.dual_residual)
            residual = residual.maximum(dual_residual / DUAL_TOLERANCE_FACTOR)
            is_steady = accept & ((dual_residual <= SWING * pricing.dual_residual) | (dual_residual**2 <= rise))
            lengths = PRICE_CONTROL.rprop(pricing.lengths, gap.distance, pricing.distance)
            pricing = _Pricing(lengths, gap.distance, dual_residual)
            is_far = gap.dual_residual > DUAL_TOLERANCE_FACTOR * tolerance  # the last move must not overshoot
            now = repriced(problem, now, weighting, gap, row.price_step[:, None] * keep(is_far, lengths, 1.0), row)
        shrinkage = torch.full_like(length, BACKTRACKING).masked_fill(accept | (streak > 0), JOINT_CONTROL.shrinkage)
        length = JOINT_CONTROL._replace(shrinkage=shrinkage).after(length, is_steady, ~is_steady)
        return _Safeguarded(now, length, torch.where(is_steady & (rise > 0), streak + 1, 0), residual, pricing)

    one = torch.ones_like(problem.target[..., 0])
    rounding = ROUNDING[problem.direct.dtype]
    first = first_iterate(problem, start, aim, _joint_row(one, 0 * one), before)
    prices = start.prices
    pricing = None if prices is None else _Pricing(torch.ones_like(prices), torch.zeros_like(prices), one)
    run = iterate(
        step,
        (problem, free),
        _Safeguarded(first, one, 0 * one, torch.inf * one, pricing),
        max_steps,
        finished=lambda state: (state.residual <= tolerance) | (state.length < SHORTEST_STEP),
        measure=(lambda given, state: {"objective": state.now.assessed(given[0], aim)[0]}) if mode.trace else None,
    )
    now, residual = run.state.now, run.state.residual
    _, score = now.assessed(problem, aim)
    slopes = slopes_at(problem, now, aim) if mode.slopes else None
    return Run(now.point(), run.steps, residual <= tolerance, run.curves, score, residual, slopes)


def _joint_row(length: Tensor, streak: Tensor) -> Row:
    """The step at `length`, with Nesterov's momentum and its adaptive restart (O'Donoghue and Candès, 2015)."""
    row = Row(*(torch.full_like(length, value) for value in JOINT))
    momentum = streak / (streak + 3)
    return row._replace(
        phase_step=row.phase_step * length**2,
        phase_damping=row.phase_damping / length,
        beam_step=row.beam_step * length,
        phase_momentum=momentum,
        beam_momentum=momentum,
    )
