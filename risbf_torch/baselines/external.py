"""What the baselines on SciPy and CVXPY share: one instance at a time, on the CPU, with failure as a status."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from risbf_torch.call.route import Recipe
from risbf_torch.engine.problem import Job, Point, Problem, Run
from risbf_torch.engine.steps.power import group_powers
from risbf_torch.gradients.attach import NO_GRADIENTS
from risbf_torch.jobs.arguments import with_schedule
from risbf_torch.methods.method import Loops, Method, State
from risbf_torch.model.metrics import squared
from risbf_torch.solvers.base import Solver
from risbf_torch.support.warning import warn


class SolverFailure(Exception):
    """An external solver gave no answer."""


class Instance(NamedTuple):
    """One row of a `Problem`, in NumPy and double precision, with only the users and groups that are present."""

    direct: np.ndarray
    incoming: np.ndarray
    outgoing: np.ndarray
    target: np.ndarray
    own: np.ndarray

    @staticmethod
    def of(problem: Problem, index: int) -> "Instance":
        direct, incoming, outgoing, target, own, present = (x[index].numpy(force=True) for x in problem[:6])
        links = direct[present], incoming if len(incoming) == 1 else incoming[present], outgoing[present]
        return Instance(*(link.astype(complex) for link in links), target[present], own[present][:, own.any(0)])  # type: ignore[call-arg]

    def effective(self, reflection: np.ndarray) -> np.ndarray:
        scaled = (self.outgoing * reflection).reshape(len(self.incoming), -1, len(reflection))
        return self.direct + (scaled @ self.incoming).reshape(self.direct.shape)

    def through(self, precoder: np.ndarray) -> np.ndarray:
        """What each user receives of each beam by way of each element, `[users, elements, groups]`."""
        return self.outgoing[..., None] * (self.incoming @ precoder)

    def margins(self, received: np.ndarray) -> np.ndarray:
        """SINR / target, from `received` `[..., users, groups]`."""
        gain = np.abs(received) ** 2
        return (gain * self.own).sum(-1) / ((gain * ~self.own).sum(-1) + 1) / self.target

    def least_power(self, reflection: np.ndarray, candidates: np.ndarray) -> tuple[np.ndarray, float]:
        """The best of `candidates` `[n, antennas, groups]` after power control, and its power or infinity."""
        gain = squared(torch.from_numpy(self.effective(reflection) @ candidates))
        own, target = (torch.from_numpy(x).expand(len(gain), *x.shape) for x in (self.own, self.target))
        powers, serves = (x.numpy() for x in group_powers(gain, own, target))
        scaled = candidates * np.sqrt(powers)[:, None]
        spent = np.where(serves, np.linalg.norm(scaled, axis=(1, 2)) ** 2, np.inf)
        return scaled[spent.argmin()], float(spent.min())


class Answer(NamedTuple):
    reflection: np.ndarray
    precoder: np.ndarray
    iterations: int
    converged: bool


class ExternalSolver(Solver):
    """A solver on SciPy or CVXPY, with no gradients, curves or `phase_bits`. It reads only a start's reflection."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        if self.phase_bits is not None:
            raise ValueError(f"phase_bits: {type(self).__name__} has continuous phases only")

    def _solve_instance(self, instance: Instance, reflection: np.ndarray) -> Answer:
        raise NotImplementedError

    def _recipe(self) -> Recipe:
        backend = "torch" if self.backend == "auto" else self.backend  # too little is left to be worth compiling
        return self._recipe_for(_OneByOne(self._solve_instance), backend=backend, gradients=NO_GRADIENTS)

    def _ready(self, job: Job, trace: bool) -> Job:
        if trace:
            warn(f"trace: {type(self).__name__} records no curve, so Solution.trace is None")
        return with_schedule(job, job.noise.new_zeros(0, 0))


@dataclasses.dataclass(frozen=True)
class _OneByOne(Method):
    """Hands each instance, and its first reflection, to an external solver."""

    solve_instance: Callable[[Instance, np.ndarray], Answer]

    @property
    def loops(self) -> Loops:
        return Loops.NONE

    def advance(self, state: State, rows: Tensor) -> State:
        problem = state.inputs.job.problem
        starts = state.iterate.reflection.to(torch.cdouble).numpy(force=True)
        with threadpool_limits(1, "blas"):  # at these sizes BLAS threads only slow SciPy down
            answers = [self._answer(problem, index, reflection) for index, reflection in enumerate(starts)]
        columns = (torch.from_numpy(np.array(column)) for column in zip(*answers, strict=True))
        reflections, precoders, steps, done = (column.to(problem.target.device) for column in columns)
        return state.after(Run(Point(reflections, precoders), steps, done, {}))

    def _answer(self, problem: Problem, index: int, reflection: np.ndarray) -> Answer:
        """One instance's answer, with a column for every group."""
        try:
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                answer = self.solve_instance(Instance.of(problem, index), reflection)
        except (SolverFailure, np.linalg.LinAlgError):
            answer = Answer(reflection, np.array(np.nan), 0, False)  # which ends as SOLVER_FAILED
        precoder = np.zeros((problem.direct.shape[-1], problem.own.shape[-1]), complex)
        precoder[:, problem.own[index].any(0).numpy(force=True)] = answer.precoder
        return answer._replace(precoder=precoder)


def import_cvxpy() -> Any:
    try:
        import cvxpy
    except ImportError:
        raise ImportError('this method needs CVXPY: pip install cvxpy clarabel, or the extra ".[convex]"') from None
    return cvxpy


def solve_convex(objective: Any, constraints: list[Any], solver: str = "CLARABEL", **settings: Any) -> bool:
    """Minimise, and say whether the problem was feasible."""
    cp = import_cvxpy()
    program = cp.Problem(cp.Minimize(objective), constraints)
    try:
        program.solve(solver=solver, **settings)
    except cp.SolverError as error:
        raise SolverFailure from error
    if program.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE, cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        raise SolverFailure
    return program.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
