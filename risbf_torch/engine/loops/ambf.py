"""The loops of Algorithm 1."""

from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.loops.iterate import Best, iterate, out_of_patience, schedule_row
from risbf_torch.engine.loops.precoder import qos_precoder
from risbf_torch.engine.problem import Mode, Point, Problem, Run
from risbf_torch.engine.settings import Alternation, Rule
from risbf_torch.engine.steps.psa import (
    pick,
    ranking_rho,
    reflection_step,
    relaxed_objective,
    surface_tile,
    weakest_user,
)
from risbf_torch.support.batches import choose


class _Surface(NamedTuple):
    reflection: Tensor
    weakest: tuple[Tensor, Tensor, Tensor]
    best: Best


class _Round(NamedTuple):
    reflection: Tensor
    precoder: Tensor
    cost: Tensor  # the power, or `UNMET` over the margin


class _Rounds(NamedTuple):
    last: _Round
    best: _Round
    stalled: Tensor
    psa_steps: Tensor


def surface_loop(
    problem: Problem, precoder: Tensor, reflection: Tensor, schedule: Tensor, rule: Rule, mode: Mode
) -> Run[Tensor]:
    """PSA on the relaxed RIS subproblem (12), for schedule rows (α, ρ).

    Returns the best reflection; or for a relative schedule the last, since the next precoder mends the interference
    that holds it back. The curves are the smallest margin and the relaxed objective. A resumable run has the last
    reflection as its memory, and the best relaxed objective as its score.
    """

    def weakest(given: tuple[Tensor, ...], reflection: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        offset, tile, own, target, _ = given
        return weakest_user(offset + (tile @ reflection[:, None, :, None])[..., 0], own, target)

    def step(given: tuple[Tensor, ...], state: _Surface, index: int) -> _Surface:
        _, user, slope = state.weakest
        tile = given[1]
        schedule = given[-1]
        alpha, rho = schedule_row(schedule, index)
        reflection = reflection_step(pick(tile, user), slope, state.reflection, alpha, rho, rule.relative)
        found = weakest(given, reflection)
        value = relaxed_objective(found[0], reflection, ranking_rho(schedule, rule.relative))
        return _Surface(reflection, found, state.best.offer((reflection,), value, rule))

    def measure(given: tuple[Tensor, ...], state: _Surface) -> dict[str, Tensor]:
        margin = state.weakest[0]
        return {
            "objective": margin,
            "psa_objective": relaxed_objective(margin, state.reflection, ranking_rho(given[-1], rule.relative)),
        }

    given = *surface_tile(problem, precoder), problem.own, problem.target, schedule
    found = weakest(given, reflection)
    best = Best.first((reflection,), relaxed_objective(found[0], reflection, ranking_rho(schedule, rule.relative)))
    run = iterate(
        step,
        given,
        _Surface(reflection, found, best),
        rule.max_steps,
        finished=out_of_patience(rule),
        measure=measure if mode.trace else None,
    )
    last, _, best = run.state
    ended = Run(last if rule.relative else best.point[0], run.steps, run.done, run.curves)
    return ended._replace(score=best.value, memory=last) if mode.resumable else ended


def ambf_loop(
    problem: Problem,
    precoder: Tensor,
    reflection: Tensor,
    schedule: Tensor,
    rule: Rule,
    limits: Alternation,
    mode: Mode,
) -> Run[Point]:
    """Lines 2 to 6 of Algorithm 1. Returns the best round, and for each round its cost and the PSA steps so far.

    A schedule of one row is constant; a longer one is dealt out to the rounds, `rule.max_steps` rows to each.
    """

    def step(given: tuple[Problem, Tensor], state: _Rounds, index: int) -> _Rounds:
        (problem, rows), last, this_rule = given, state.last, rule
        if rows.shape[1] > 1:
            rows = rows[:, index * rule.max_steps : (index + 1) * rule.max_steps]
            this_rule = rule._replace(max_steps=rows.shape[1])
        surface = surface_loop(problem, last.precoder, last.reflection, rows, this_rule, Mode())
        last = _Round(surface.state, *qos_precoder(problem, surface.state, last.precoder, limits))
        stalled = ~(last.cost < state.best.cost * (1 - limits.round_tolerance))
        best = choose(last.cost < state.best.cost, last, state.best)
        return _Rounds(last, best, stalled, state.psa_steps + surface.steps)

    def measure(_: object, state: _Rounds) -> dict[str, Tensor]:
        return {"objective": state.last.cost, "steps": state.psa_steps.double()}

    first = _Round(reflection, *qos_precoder(problem, reflection, precoder, limits))
    run = iterate(
        step,
        (problem, schedule),
        _Rounds(first, first, first.cost < 0, torch.zeros_like(first.cost, dtype=torch.int64)),
        limits.max_rounds,
        finished=(lambda state: state.stalled) if limits.round_tolerance else None,
        measure=measure if mode.trace else None,
        look_every=1,
        checkpointing=mode.checkpointing,
    )
    return Run(Point(run.state.best.reflection, run.state.best.precoder), run.state.psa_steps, run.done, run.curves)
