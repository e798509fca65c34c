"""The Triton back end: the calls of `loops`, with no gradients.

AMBF's outer loop and base-station subproblem stay in torch, and so does the scaling before and after a loop.
"""

import functools
from typing import Any

import torch
from torch import Tensor

from risbf_torch.engine import loops
from risbf_torch.engine.batches import each
from risbf_torch.engine.kernels.cuda.ops import accelerated_op, apsa_op, surface_op
from risbf_torch.engine.kernels.cuda.trust import trusted
from risbf_torch.engine.loops import denormalise, normalise
from risbf_torch.engine.problem import Aim, Goal, Mode, Point, Problem, Run
from risbf_torch.engine.settings import Rule
from risbf_torch.engine.steps.accelerated import assess
from risbf_torch.engine.steps.psa import surface_tile
from risbf_torch.engine.steps.row import JOINT
from risbf_torch.support.arguments import on_device

__all__ = ["ambf_loop", "apsa_pass", "denormalise", "joint_loop", "layers_loop", "normalise", "surface_loop", "trusted"]


def _psa_run(best: Any, steps: Tensor, idle: Tensor, curve: Tensor, rule: Rule) -> Run[Any]:
    curves = {"objective": curve[..., 0], "psa_objective": curve[..., 1]} if curve.shape[1] else {}
    return Run(best, steps, (idle >= rule.patience) & rule.stops, curves)


def surface_loop(
    problem: Problem, precoder: Tensor, reflection: Tensor, schedule: Tensor, rule: Rule, mode: Mode
) -> Run[Tensor]:
    tiles = surface_tile(problem, precoder)
    best, steps, idle, curve = surface_op(*tiles, problem.target, problem.own, reflection, schedule, *rule, mode.trace)
    return _psa_run(best, steps, idle, curve, rule)


ambf_loop = functools.partial(loops.ambf_loop, surface_loop=surface_loop)


def apsa_pass(
    problem: Problem,
    reflection: Tensor,
    weights: Tensor,
    basis: Tensor,
    schedule: Tensor,
    rule: Rule,
    move_surface: bool,
    refresh: bool,
    mode: Mode,
) -> Run[tuple[Tensor, ...]]:
    flags = mode.trace, move_surface, refresh
    *best, steps, idle, curve = apsa_op(*problem[:5], reflection, weights, basis, schedule, *rule, *flags)
    return _psa_run(tuple(best), steps, idle, curve, rule)


def _accelerated(
    problem: Problem, start: Point, free: Tensor, schedule: Tensor, aim: Aim, limit: int, tolerance: float, mode: Mode
) -> Run[Point]:
    (count, users, groups), one = problem.own.shape, problem.target.new_ones((), dtype=torch.cdouble)
    *end, steps, residual, noise, records = accelerated_op(
        *problem[:5],
        start.reflection,
        (0 * one).expand(count, problem.direct.shape[-1], groups) if start.precoder is None else start.precoder,
        problem.present.double() if start.shares is None else start.shares,
        one.expand(count, users) if start.user_phases is None else start.user_phases.to(torch.cdouble),
        *(free, schedule, aim.goal == Goal.POWER, limit, tolerance, mode.trace),
    )
    (mix, heard), curves = records.unbind(2), {}
    score = assess(problem, mix[:, -1], heard[:, -1], noise, aim)[1] if mode.score else None
    if mode.trace:
        by_step = each(lambda tensor: tensor[:, None], (problem, noise))
        objective, _ = assess(by_step[0], mix[:, :-1], heard[:, :-1], by_step[1], aim)
        curves["objective"] = torch.where(heard[:, :-1, 0, 0].isnan(), torch.nan, objective)
    return Run(Point(*end), steps, residual <= tolerance, curves, score, residual if tolerance else None)


def layers_loop(problem: Problem, start: Point, schedule: Tensor, aim: Aim, mode: Mode) -> Run[Point]:
    return _accelerated(
        problem, start, torch.ones_like(start.reflection.real), schedule, aim, schedule.shape[1], 0.0, mode
    )


def joint_loop(
    problem: Problem, start: Point, free: Tensor, aim: Aim, max_steps: int, tolerance: float, mode: Mode
) -> Run[Point]:
    schedule = on_device(JOINT, torch.float64, free.device).expand(len(free), 1, -1)
    return _accelerated(problem, start, free, schedule, aim, max_steps, tolerance, mode._replace(score=True))
