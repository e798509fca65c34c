"""Unrolled layers for the weighted sum rate."""

import functools

import torch
from torch import Tensor

from risbf_torch.call.solver import RateSolver
from risbf_torch.engine.backends import Backend
from risbf_torch.engine.batches import each
from risbf_torch.engine.phases import random_phases
from risbf_torch.engine.problem import BUDGET, Aim, Mode, Point, Problem, Run
from risbf_torch.engine.ranking import better_run
from risbf_torch.engine.steps.balance import group_levels
from risbf_torch.model.metrics import squared
from risbf_torch.schedules.schedule import untrained_columns
from risbf_torch.solvers.scheduled import ScheduledSolver

OPENING_SHARE = 5
"""One layer in this many belongs to the openings."""

FAINT = 0.2
"""The amplitude at which an opening starts a group that it does not favour. It can still grow from there."""


class RateLayers(RateSolver, ScheduledSolver[None]):
    """The largest weighted sum of the groups' rates within a budget, in a fixed number of accelerated layers.

    Which groups are switched off decides the optimum. So the first fifth of the layers run from three openings, which
    favour different groups, and the rest carry on from the best. A warm start with a precoder is the only opening.

    >>> import risbf_torch as rb
    >>> solution = rb.RateLayers.unrolled()(rb.Scenario().sample(2), power=0.01, weights=[1.0, 2.0])
    >>> solution.feasible.tolist()
    [True, True]
    """

    _NAME = "RateLayers"
    _DEPTH = 16
    _STEPS = ("accelerated",)

    @classmethod
    def _untrained(cls, rows: int) -> dict[str, list[float]]:
        """The openings settle too, so that they can be compared."""
        opening = untrained_columns(rows // OPENING_SHARE)
        return {name: opening[name] + rest for name, rest in untrained_columns(rows - rows // OPENING_SHARE).items()}

    def _run_layers(
        self, problem: Problem, start: Point, schedule: Tensor, aim: Aim, backend: Backend, mode: Mode
    ) -> Run[Point]:
        depth = schedule.shape[1] // OPENING_SHARE
        points = [start] if start.precoder is not None else self._openings(problem, start)
        if depth == 0:
            return backend.layers_loop(problem, points[0], schedule, aim, mode)
        runs = (backend.layers_loop(problem, x, schedule[:, :depth], aim, mode._replace(score=True)) for x in points)
        opening = functools.reduce(better_run, runs)
        run = backend.layers_loop(problem, opening.state, schedule[:, depth:], aim, mode)
        curves = each(lambda first, rest: torch.cat([first, rest[:, 1:]], -1), opening.curves, run.curves)
        return run._replace(steps=opening.steps + run.steps, curves=curves)

    def _openings(self, problem: Problem, start: Point) -> list[Point]:
        """Amplitudes that fall with a group's rank, gently and steeply; and one that favours all but the last.

        Where the antennas cannot serve everybody, the best two groups may clash, so the steep one gives way to one
        that passes the second over.
        """
        rank = _ranks(each(Tensor.detach, problem))
        count, users, antennas = problem.direct.shape
        elements = start.reflection.shape[-1]
        favoured = (problem.own.any(1).sum(-1, keepdim=True) - 1).clamp(1, antennas)
        amplitudes = [0.5**rank, FAINT**rank, torch.where(rank < favoured, 1.0, FAINT)]
        if users > antennas:
            amplitudes[1] = torch.where((rank == 0) | (rank == 2), 1.0, FAINT)
        points = []
        for index, amplitude in enumerate(amplitudes):
            phases = random_phases(elements + users, self.seed + (index << 32), start.reflection).expand(count, -1)
            reflection = phases[:, :elements] if index else start.reflection
            points.append(Point(reflection, user_phases=phases[:, elements:] * amplitude))
        return points


def _ranks(problem: Problem) -> Tensor:
    """Each user's group's place `[batch, users]`, from 0, by a guess at its weighted rate if it alone were served.

    The guess has all elements in phase, and judges the paths by way of them from one antenna.
    """
    _, _, elements, antennas = problem.incoming.shape
    through = squared(problem.outgoing * problem.incoming[..., 0]).sum(-1)
    gain = squared(problem.direct).sum(-1) + through * (elements * antennas)
    members = (problem.own * problem.own.sum(1, keepdim=True)).sum(-1).clamp_min(1)
    weight, sinr = group_levels(problem, BUDGET * gain / members.sqrt())
    places = (weight * sinr.log1p()).argsort(dim=-1, descending=True, stable=True).argsort(dim=-1)
    return (problem.own * places[:, None]).sum(-1).double()
