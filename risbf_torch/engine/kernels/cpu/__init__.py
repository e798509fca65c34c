"""The numba back end: the calls of `loops`, on CPU tensors and with no gradients."""

import torch
from torch import Tensor

from risbf_torch.engine.kernels.cpu.accelerated import accelerated_kernel
from risbf_torch.engine.kernels.cpu.ambf import ambf_kernel
from risbf_torch.engine.kernels.cpu.apsa import apsa_kernel
from risbf_torch.engine.kernels.cpu.jit import launch
from risbf_torch.engine.kernels.cpu.psa import surface_kernel
from risbf_torch.engine.loops.accelerated import Point
from risbf_torch.engine.loops.ambf import Round
from risbf_torch.engine.loops.driver import Mode, Outcome
from risbf_torch.engine.problem import Problem
from risbf_torch.engine.settings import JOINT_ROW, Alternation, Patience
from risbf_torch.engine.steps.accelerated import Guess


def _zeros(like: Tensor) -> Tensor:
    return like.new_zeros(like.shape)


def _records(count: int, limit: int, values: int, mode: Mode) -> tuple[Tensor, Tensor, Tensor]:
    """Empty steps, done flags and curve."""
    steps = torch.zeros(count, dtype=torch.int64, device="cpu")
    return steps, steps > 0, steps.new_full((count, (limit + 1) * mode.trace, values), torch.nan, dtype=torch.float64)


def surface_loop(
    problem: Problem, precoder: Tensor, reflection: Tensor, schedule: Tensor, rule: Patience, mode: Mode
) -> Outcome[Tensor]:
    best, records = _zeros(reflection), _records(len(reflection), rule.max_steps, 2, mode)
    launch(surface_kernel, (*problem, precoder.mT, reflection, schedule), (best, *records), rule)
    return Outcome(best, *records)


def ambf_loop(
    problem: Problem,
    precoder: Tensor,
    reflection: Tensor,
    schedule: Tensor,
    rule: Patience,
    limits: Alternation,
    mode: Mode,
) -> Outcome[Round]:
    best = Round(_zeros(reflection), _zeros(precoder.mT), _zeros(problem.target[:, 0]))
    records = _records(len(reflection), limits.max_rounds, 1, mode)
    launch(ambf_kernel, (*problem, precoder.mT, reflection, schedule), (*best, *records), rule, limits)
    return Outcome(best._replace(precoder=best.precoder.mT), *records)


def apsa_pass(
    problem: Problem,
    reflection: Tensor,
    weights: Tensor,
    basis: Tensor,
    schedule: Tensor,
    rule: Patience,
    move_surface: bool,
    refresh: bool,
    mode: Mode,
) -> Outcome[tuple[Tensor, ...]]:
    best, records = (_zeros(reflection), _zeros(weights)), _records(len(weights), rule.max_steps, 2, mode)
    inputs = *problem, reflection, weights, basis, schedule
    launch(apsa_kernel, inputs, (*best, *records), rule, move_surface, refresh)
    return Outcome(best, *records)


def _accelerated(
    problem: Problem, guess: Guess, free: Tensor, schedule: Tensor, qos: bool, limit: int, tolerance: float, mode: Mode
) -> Outcome[Point]:
    beams = guess.mix.new_zeros(*guess.mix.shape[:2], problem.direct.shape[-1])
    point = Point(_zeros(guess.reflection), beams, _zeros(guess.shares), _zeros(guess.noise))
    steps, _, curve = _records(len(free), limit, 1, mode)
    inputs = *problem, *guess[:5], free, schedule
    launch(accelerated_kernel, inputs, (*point, steps, curve), qos, tolerance > 0, limit, tolerance)
    return Outcome(point._replace(precoder=beams.mT), steps, point.residual <= tolerance, curve)


def accelerated_loop(
    problem: Problem, guess: Guess, free: Tensor, schedule: Tensor, qos: bool, mode: Mode
) -> Outcome[Point]:
    return _accelerated(problem, guess, free, schedule, qos, schedule.shape[1], 0.0, mode)


def joint_loop(
    problem: Problem, guess: Guess, free: Tensor, qos: bool, max_steps: int, tolerance: float, mode: Mode
) -> Outcome[Point]:
    schedule = guess.noise.new_tensor(JOINT_ROW).expand(len(free), 1, -1)
    return _accelerated(problem, guess, free, schedule, qos, max_steps, tolerance, mode)
