"""What every solver does around its loop: checks, units, chunks, the back end, and the warning."""

import contextlib
import warnings
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from risbf_torch.call.devices import exact_arithmetic, memory_limit
from risbf_torch.call.estimates import in_two_rounds, with_error_in_noise
from risbf_torch.call.finish import finish
from risbf_torch.call.footprint import Loops, bytes_each
from risbf_torch.call.high_snr import with_deeper_nulls
from risbf_torch.call.job import WarmStart, batch_shape, chunks, make_job
from risbf_torch.call.prepare import first_point, prepare, share_surface
from risbf_torch.engine import backends, loops
from risbf_torch.engine.backends import Backend
from risbf_torch.engine.batches import each
from risbf_torch.engine.derivatives import needs_derivatives
from risbf_torch.engine.kernels import KernelError
from risbf_torch.engine.phases import round_phases
from risbf_torch.engine.problem import Aim, Goal, Job, Point, Problem, Run
from risbf_torch.engine.settings import CEILING, Ceiling
from risbf_torch.model.channels import Channels
from risbf_torch.model.solution import Solution, Status
from risbf_torch.model.surface import Surface
from risbf_torch.support.arguments import Array, Values, one_of, whole
from risbf_torch.support.memory import require_memory
from risbf_torch.support.transforms import is_mapped
from risbf_torch.support.warning import warn

_SMALL = 2**26
"""Bytes for which it is not worth asking the system whether they are free."""


class SolverWarning(UserWarning):
    """Some instances of a call were not solved; `Solution.status` says which and why."""


def faults_unreported() -> contextlib.AbstractContextManager[object]:
    """Silences `SolverWarning`, for callers that count the statuses themselves."""
    return warnings.catch_warnings(action="ignore", category=SolverWarning)


class Result(NamedTuple):
    solution: Solution
    shares: Tensor | None  # where the accelerated step ended


class Solver(nn.Module):
    """The base of all solvers. They keep nothing between calls.

    Args:
        seed: picks the random start, which is the same for every instance.
        backend: `"torch"`, the kernels for the CPU (`"numba"`) or a GPU (`"cuda"`, or `"triton"`), or `"auto"`
            for the fastest that can serve the call.
        phase_bits: if given, phases lie on the grid of `2**phase_bits` values.
        memory_limit: bytes of working memory; a larger batch is solved in chunks. The default is 512 MiB, and on a
            GPU half of what is free.
    """

    goal: ClassVar[Goal]
    qos: ClassVar[bool]
    """Whether this solves for the least power, and not for the largest smallest SINR."""

    def __init__(
        self, *, seed: int = 0, backend: str = "auto", phase_bits: int | None = None, memory_limit: int | None = None
    ) -> None:
        super().__init__()
        self.seed = whole("seed", seed, 0)
        self.backend = one_of("backend", backend, backends.BACKENDS)
        self.phase_bits = None if phase_bits is None else whole("phase_bits", phase_bits, 1, 16)
        self.memory_limit = None if memory_limit is None else whole("memory_limit", memory_limit)
        self.surface: Surface | None = None
        self.outage: float | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A solver that an earlier release pickled lacks these. A default on the class would hide a module's value."""
        super().__setstate__(state)
        for name in ("surface", "outage"):
            if not hasattr(self, name):
                setattr(self, name, None)

    @property
    def _options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("seed", "backend", "phase_bits", "memory_limit")}

    @property
    def _loops(self) -> Loops:
        """The loops that it runs, which decide its memory."""
        return Loops.NONE

    @property
    def _synchronises(self) -> bool:
        """Whether a call reads from the device."""
        return True

    def _band(self, job: Job) -> int:
        """How many neighbours in the batch share one surface."""
        return 1

    def _refuse(self, job: Job) -> None:
        """Raise if the call asks for something that this solver does not do."""
        if job.user_antennas > 1:
            raise ValueError(f"channels: users with several antennas need a joint solver, not {type(self).__name__}")

    def _bytes_each(self, job: Job, aim: Aim) -> int:
        """The working memory of one instance, or of one band."""
        return bytes_each(job.problem, self._loops, aim.band)

    def _run(self, problem: Problem, start: Point, aim: Aim, backend: Backend, trace: bool) -> Run[Point]:
        """Solve a normalised batch."""
        raise NotImplementedError

    def _call(
        self,
        channels: Channels,
        target: Values,
        power: Values | None,
        start: WarmStart,
        reflection: Array | None,
        trace: bool,
    ) -> Solution:
        """`torch.compile` steps around a solver: complex code is slower compiled."""

        def call() -> Solution:
            return self._solve(make_job(channels, target, power, start, reflection, self.goal, self.surface), trace)

        return (torch.compiler.disable(call) if torch.compiler.is_compiling() else call)()

    def _solve(self, job: Job, trace: bool) -> Solution:
        self._refuse(job)
        if job.error is not None and job.power is not None and self.outage is None:
            job = with_error_in_noise(job)
        aim = Aim(self.goal, self._band(job))
        size = self._chunk_size(job, aim)
        parts = []
        with exact_arithmetic(job.noise.device):
            for chunk in chunks(job, size):
                part = self._solve_chunk(chunk, aim, trace)
                parts.append(self._with_deeper_nulls(chunk, aim, part))
        solution = parts[0] if len(parts) == 1 else Solution.cat(parts)
        if self._may_read(solution.status):
            _warn_of_faults(solution.status)
            solution.trace = solution.trace and {name: _trimmed(curve) for name, curve in solution.trace.items()}
        batch = batch_shape(job)
        return solution if len(batch) == 1 else solution.reshape(batch)

    def _chunk_size(self, job: Job, aim: Aim) -> int:
        """Raises if not even one instance fits in the memory."""
        device = job.noise.device
        needed = self._bytes_each(job, aim)
        if needed > _SMALL:
            users, groups = job.problem.own.shape[-2:]
            sizes = f"{users} users, {groups} groups and {job.problem.outgoing.shape[-1]} elements"
            band = f"{aim.band} channels, " if aim.band > 1 else ""
            require_memory(needed, f"channels: one instance of {band}{sizes}", device)
        bands = batch_shape(job).numel() // aim.band
        limit = memory_limit(self.memory_limit, needed * bands, device)
        return aim.band * max(1, limit // needed)

    def _may_read(self, result: Tensor) -> bool:
        return (result.is_cpu or self._synchronises) and not is_mapped(result)

    def _with_deeper_nulls(self, job: Job, aim: Aim, solution: Solution) -> Solution:
        if not self._may_read(solution.sinr):
            return solution
        return with_deeper_nulls(job, self.goal, solution, self._ceiling(job, aim), self.outage)

    def _ceiling(self, job: Job, aim: Aim) -> Ceiling:
        """To which this job's SNRs are held while it is solved."""
        return CEILING

    def _solve_chunk(self, job: Job, aim: Aim, trace: bool) -> Solution:
        return self._result(job, aim, trace, needs_derivatives(job, *self.parameters(), *self.buffers())).solution

    @torch.no_grad()
    def _constant_result(self, job: Job, aim: Aim, trace: bool) -> Result:
        """With no derivative in any mode, so that the kernels can serve."""
        result = self._result(each(Tensor.detach, job), aim, trace, derivatives=False)
        return Result(result.solution.map(Tensor.detach), each(Tensor.detach, result.shares))

    def _result(self, job: Job, aim: Aim, trace: bool, derivatives: bool) -> Result:
        if job.error is None:
            return self._ordinary_result(job, aim, trace, derivatives)
        results = []

        def solve(job: Job, trace: bool) -> Solution:
            results.append(self._ordinary_result(job, aim, trace, derivatives))
            return results[-1].solution

        return Result(in_two_rounds(solve, job, trace), results[-1].shares)

    def _ordinary_result(self, job: Job, aim: Aim, trace: bool, derivatives: bool) -> Result:
        """For a job with no error."""
        try:
            return self._result_on(self._backend(job, aim, derivatives), job, aim, trace)
        except KernelError as error:
            if self.backend != "auto":
                raise
            backends.abandon(job.noise.device, str(error))
        return self._result_on(loops, job, aim, trace)

    def _result_on(self, backend: Backend, job: Job, aim: Aim, trace: bool) -> Result:
        job, problem, unit, fault = prepare(self._on_grid(job), backend)
        start = first_point(job, problem, unit, self.seed)
        if aim.band > 1:
            problem, start = share_surface(problem, start, unit, fault, aim)
        run = self._run(problem, start, aim, backend, trace)
        return Result(finish(job, run, unit, fault, self.goal, backend), run.state.shares)

    def _on_grid(self, job: Job) -> Job:
        """A surface that is given keeps its amplitudes, and has its phases rounded."""
        if job.reflection is None or self.phase_bits is None:
            return job
        return job._replace(reflection=job.reflection.abs() * round_phases(job.reflection, self.phase_bits))

    def _backend(self, job: Job, aim: Aim, derivatives: bool) -> Backend:
        return backends.select(self.backend, job.problem, aim.band, derivatives)


class QoSSolver(Solver):
    """A solver for the least transmit power under SINR targets: problem (2)."""

    goal, qos = Goal.POWER, True

    def forward(
        self,
        channels: Channels,
        target_sinr: Values,
        *,
        start: WarmStart = None,
        reflection: Array | None = None,
        trace: bool = False,
    ) -> Solution:
        """Solve every instance.

        Args:
            target_sinr: linear; broadcasts with `[..., users]`.
            start: an earlier `Solution`, a reflection, or a (reflection, precoder) pair.
            reflection: a surface `[..., elements]` to keep as it is, of any amplitude; only the precoder is optimised.
            trace: record convergence curves.
        """
        return self._call(channels, target_sinr, None, start, reflection, trace)


class MaxMinSolver(Solver):
    """A solver for the largest smallest SINR / weight within a power budget: problem (26)."""

    goal, qos = Goal.MARGIN, False

    def forward(
        self,
        channels: Channels,
        power: Values,
        weights: Values = 1.0,
        *,
        start: WarmStart = None,
        reflection: Array | None = None,
        trace: bool = False,
    ) -> Solution:
        """Solve every instance.

        Args:
            power: the budget, linear and in the unit of the noise power; broadcasts with `[...]`.
            weights: the paper's γ, linear; broadcasts with `[..., users]`.
            start: an earlier `Solution`, a reflection, or a (reflection, precoder) pair.
            reflection: a surface `[..., elements]` to keep as it is, of any amplitude; only the precoder is optimised.
            trace: record convergence curves.
        """
        return self._call(channels, weights, _budget(power), start, reflection, trace)


class RateSolver(Solver):
    """A solver for the largest `Σ_g weights_g · log2(1 + the smallest SINR in group g)` within a power budget."""

    goal, qos = Goal.RATE, False

    def forward(
        self,
        channels: Channels,
        power: Values,
        weights: Values = 1.0,
        *,
        start: WarmStart = None,
        reflection: Array | None = None,
        trace: bool = False,
    ) -> Solution:
        """Solve every instance. The arguments are those of a max-min solver, but for the weights.

        Args:
            weights: broadcasts with `[..., groups]`. A group of weight 0 gets no power.
        """
        return self._call(channels, weights, _budget(power), start, reflection, trace)


def _budget(power: Values | None) -> Values:
    if power is None:
        raise TypeError("power: expected a positive budget, got None")
    return power


def solve_either(
    solver: Solver, channels: Channels, target: Values, power: Values | None, **options: object
) -> Solution:
    """Call a solver of any kind: `target` is the targets or the weights, and QoS ignores `power`."""
    return solver(channels, target, **options) if solver.qos else solver(channels, power, target, **options)


def _trimmed(curve: Tensor) -> Tensor:
    return curve[:, : max(1, int((~curve.isnan()).any(0).sum()))].clone()


def _warn_of_faults(status: Tensor) -> None:
    if int(status.max()) < Status.INFEASIBLE:
        return
    counts = torch.bincount(status, minlength=len(Status)).tolist()
    faults = [f"{counts[kind]} with {kind.advice}" for kind in Status if kind >= Status.INFEASIBLE and counts[kind]]
    warn(f"of {len(status)} instances, {'; '.join(faults)}. See Solution.status.", SolverWarning)
