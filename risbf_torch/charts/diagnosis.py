"""Why an instance is poor: the way that its users took, what limits them, and what other starts reach."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from risbf_torch.call.solve import faults_unreported, solve
from risbf_torch.call.stepping import first_state, last_solution, next_state
from risbf_torch.charts.curves import merit
from risbf_torch.engine.problem import Job
from risbf_torch.model.channels import Channels
from risbf_torch.model.solution import Solution, Status
from risbf_torch.model.system import received_powers
from risbf_torch.solvers.base import Solver
from risbf_torch.solvers.custom import JointCustom
from risbf_torch.solvers.joint import JointSolver
from risbf_torch.solvers.scheduled import ScheduledSolver

OTHER_STARTS = 8

MOST_POINTS = 32
"""On an instance's way. Each costs a solve, or the end of one."""


class Diagnosis(NamedTuple):
    place: tuple[int, ...]  # of the instance, in the batch
    answer: Solution
    steps: np.ndarray  # after which the solver was stopped
    sinr: Tensor  # [steps, users]: of the answer that it then gave
    objective: Tensor  # [steps]: likewise, and NaN where that answer solved nothing
    signal: Tensor  # [users]: over the noise
    interference: Tensor  # [users]: over the noise
    others: Tensor  # [starts]: the objectives from other random starts, with NaN likewise


def worst_instances(solution: Solution, solver: Solver, count: int) -> list[tuple[int, ...]]:
    """The places of the worst answers, from the worst on. An instance with no feasible point is the worst of all."""
    has_answer = (solution.status <= Status.INFEASIBLE).cpu().flatten()
    order = merit(solution, solver.objective).flatten().argsort(stable=True)
    return [places(int(flat), solution.power.shape) for flat in order[has_answer[order]][:count]]


def places(flat: int, batch: torch.Size) -> tuple[int, ...]:
    return tuple(map(int, np.unravel_index(flat, batch)))


def diagnose(
    solver: Solver, solution: Solution, index: tuple[int, ...], channels: Channels, *values: Any, **named: Any
) -> Diagnosis:
    """Look into one instance of a call's solution. That instance, or its band, is solved again in several ways."""
    whole = solver._ready(solver._job(channels, *values, **named), False)
    band = len(index) - min(solver._takes_bands, len(index))
    job, within = tree_map_only(Tensor, lambda tensor: tensor[index[:band]], whole), index[band:]
    answer = solution[index]
    way, others = {}, []
    if isinstance(solver, ScheduledSolver | JointSolver | JointCustom):  # a baseline is slow, or wraps another solver
        with faults_unreported():
            way = {steps: found[within] for steps, found in _stopped_early(solver, job)}
            others = [found[within] for found in _from_other_starts(solver, job)]
    way = way or {int(answer.iterations): answer}
    alone = channels._map(lambda tensor, tail: tensor.expand(*whole.batch, *tail)[index])
    signal, interference = received_powers(alone, answer.precoder, answer.reflection, solver.surface)
    steps, sinr = np.array(list(way)), torch.stack([found.sinr for found in way.values()])
    return Diagnosis(index, answer, steps, sinr, _objectives(way.values()), signal, interference, _objectives(others))


def _objectives(answers: Iterable[Solution]) -> Tensor:
    return torch.tensor([float(answer.objective) if answer.solved else math.nan for answer in answers])


def _stopped_early(solver: Solver, job: Job) -> Iterator[tuple[int, Solution]]:
    """The answers that the solver gives if it is stopped after more and more steps. The last is its own."""
    if isinstance(solver, ScheduledSolver) and solver.schedule.learnable:
        yield from _after_layers(solver, job)
        return
    if (most := solver._most_steps) is None:
        return
    whole = solve(solver._recipe(), job, False)
    for steps in _spaced(most):
        found = solve(solver._stopped_after(steps)._recipe(), job, False)
        yield steps, found
        if torch.equal(found.iterations, whole.iterations) and torch.equal(found.sinr, whole.sinr):
            return


def _after_layers(layers: ScheduledSolver[Any], job: Job) -> Iterator[tuple[int, Solution]]:
    if not layers.objective.has_budget and job.error is not None:  # those layers run twice, so they cannot be cut open
        return
    table, stops = layers._table(), _spaced(len(layers.schedule))
    state = first_state(layers._recipe(), job, False)
    while state.layer < stops[-1]:
        state = next_state(state, table[..., state.layer, :], {})
        if state.layer in stops:
            yield state.layer, last_solution(state, table)


def _spaced(most: int) -> list[int]:
    """Every number of steps up to `most`, or as many as are drawn, evenly on a log scale."""
    if most <= MOST_POINTS:
        return list(range(min(most, 1), most + 1))
    return np.unique(np.geomspace(1, most, MOST_POINTS).round().astype(int)).tolist()


def _from_other_starts(solver: Solver, job: Job) -> Iterator[Solution]:
    for seed in range(solver.seed + 1, solver.seed + 1 + OTHER_STARTS):
        yield solve(solver._with(seed=seed)._recipe(), job._replace(start=None), False)
