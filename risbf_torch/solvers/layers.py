"""Running the accelerated layers, for either problem."""

from types import ModuleType

import torch
from torch import Tensor

from risbf_torch.call.solver import stop_status
from risbf_torch.engine.loops.driver import Mode
from risbf_torch.engine.problem import Problem, Run, Start
from risbf_torch.engine.steps.accelerated import first_guess
from risbf_torch.engine.steps.algebra import round_phases
from risbf_torch.schedules.schedule import UNTRAINED
from risbf_torch.support.arguments import on_device

MOST_STREAMS = 1024
"""The accelerated step solves a system of size 2 × users × groups; this bounds users × groups."""

SETTLING_LAYERS = 12
"""Layers that move only the beams, after the phases are rounded to a grid."""


def check_size(problem: Problem) -> None:
    _, users, groups = problem.own.shape
    if users * groups > MOST_STREAMS:
        raise ValueError(
            f"channels: the accelerated step takes users × groups up to {MOST_STREAMS}, got {users} × {groups}; "
            "paper mode has no such limit"
        )


def run_layers(
    problem: Problem, start: Start, schedule: Tensor, qos: bool, bits: int | None, loops: ModuleType, mode: Mode
) -> Run:
    check_size(problem)
    free = torch.ones_like(start.reflection.real)
    point, steps, done, curve = loops.accelerated_loop(
        problem, first_guess(problem, start, qos), free, schedule, qos, mode
    )
    if bits is not None:
        start = Start(round_phases(point.reflection, bits), point.precoder, point.shares)
        settle = on_device([*UNTRAINED.values()], torch.float64, free.device).expand(len(free), SETTLING_LAYERS, -1)
        point = loops.accelerated_loop(problem, first_guess(problem, start, qos), 0 * free, settle, qos, Mode()).state
    curves = {"objective": curve[..., 0]} if mode.trace else {}
    return Run(point.reflection, point.precoder, steps, stop_status(done), curves, point.shares)
