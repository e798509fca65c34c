"""What every solver does around its loop: checks, units, chunks, the back end, and the warning."""

import contextlib
import warnings
from types import ModuleType
from typing import ClassVar

import torch
from torch import Tensor, nn

from risbf_torch.call.finish import finish
from risbf_torch.call.job import Job, WarmStart
from risbf_torch.engine import backends
from risbf_torch.engine.loops.driver import Mode
from risbf_torch.engine.problem import Problem, Run, Start, normalise, random_phases
from risbf_torch.engine.steps.algebra import unit_modulus
from risbf_torch.model.channels import Channels
from risbf_torch.model.solution import Solution, Status
from risbf_torch.support.arguments import Values, one_of, whole


class SolverWarning(UserWarning):
    """Some instances of a call were not solved; `Solution.status` says which and why."""


def faults_unreported() -> contextlib.AbstractContextManager[object]:
    """Silences `SolverWarning`, for callers that count the statuses themselves."""
    return warnings.catch_warnings(action="ignore", category=SolverWarning)


def working_bytes(users: int, groups: int, antennas: int, elements: int) -> int:
    """An upper estimate of the memory that solving one instance takes, with no gradients."""
    surface = elements * (4 * antennas + users * (6 + 4 * groups))
    return 16 * (surface + 12 * users * antennas + 16 * (users * groups) ** 2 + 16 * groups * users**2) + 4096


class Solver(nn.Module):
    """The base of all solvers. They keep nothing between calls.

    Args:
        seed: picks the random start, which is the same for every instance.
        backend: `"torch"`, `"numba"`, `"triton"`, or `"auto"` for the fastest that can serve the call.
        phase_bits: if given, phases lie on the grid of `2**phase_bits` values.
        memory_limit: bytes of working memory; a larger batch is solved in chunks.
    """

    qos: ClassVar[bool]
    """Whether this solves for the least power, and not for the largest smallest SINR."""

    def __init__(
        self, *, seed: int = 0, backend: str = "auto", phase_bits: int | None = None, memory_limit: int = 2**29
    ) -> None:
        super().__init__()
        self.seed = whole("seed", seed, 0)
        self.backend = one_of("backend", backend, backends.BACKENDS)
        self.phase_bits = None if phase_bits is None else whole("phase_bits", phase_bits, 1, 16)
        self.memory_limit = whole("memory_limit", memory_limit)
        self._triton_loop: str | None = None
        self._synchronises = True
        self._checkpointing = False

    def _run(self, problem: Problem, start: Start, loops: ModuleType, mode: Mode) -> Run:
        """Solve a normalised batch."""
        raise NotImplementedError

    def _solve(
        self, channels: Channels, target: Values, power: Values | None, start: WarmStart, trace: bool
    ) -> Solution:
        job = Job.checked(channels, target, power, start)
        device, batch = channels.device.type, channels.batch_shape
        each = working_bytes(channels.users, channels.group_count, channels.antennas, channels.elements)
        mode, parts = Mode(trace, self._checkpointing), []
        exact = torch.autocast(device, enabled=False) if device != "meta" else contextlib.nullcontext()
        with exact:
            for chunk in job.chunks(max(1, self.memory_limit // each)):
                parts.append(self._solve_chunk(*chunk.cleaned(), mode))
        solution = parts[0] if len(parts) == 1 else Solution.cat(parts)
        if self._synchronises or device == "cpu":
            _warn_of_faults(solution.status)
            solution.trace = solution.trace and {name: _trimmed(curve) for name, curve in solution.trace.items()}
        return solution if len(batch) == 1 else solution.reshape(batch)

    def _solve_chunk(self, job: Job, good: Tensor, mode: Mode) -> Solution:
        inputs = [*job.tensors(), *self.parameters()]
        gradients = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)
        loops = backends.select(self.backend, job.channels, gradients, self._triton_loop)
        problem, unit, reachable = normalise(job.channels, job.target, job.power)
        if job.reflection is None:
            reflection = random_phases(job.channels.elements, self.seed, problem.bs_ris).expand(len(unit), -1)
        else:
            reflection = unit_modulus(job.reflection)
        return finish(job, self._run(problem, job.start(reflection, unit), loops, mode), unit, good, reachable)

    def _call(self, *arguments: object) -> Solution:
        """Complex code is slower compiled than eager, so `torch.compile` steps around a solver."""
        solve = torch.compiler.disable(self._solve) if torch.compiler.is_compiling() else self._solve
        return solve(*arguments)  # type: ignore[arg-type]


class QoSSolver(Solver):
    """A solver for the least transmit power under SINR targets: problem (2)."""

    qos = True

    def forward(
        self, channels: Channels, target_sinr: Values, *, start: WarmStart = None, trace: bool = False
    ) -> Solution:
        """Solve every instance.

        Args:
            target_sinr: linear; broadcasts to `[..., users]`.
            start: an earlier `Solution`, a reflection, or a (reflection, precoder) pair.
            trace: record convergence curves.
        """
        return self._call(channels, target_sinr, None, start, trace)


class MaxMinSolver(Solver):
    """A solver for the largest smallest SINR / weight within a power budget: problem (26)."""

    qos = False

    def forward(
        self, channels: Channels, power: Values, weights: Values = 1.0, *, start: WarmStart = None, trace: bool = False
    ) -> Solution:
        """Solve every instance.

        Args:
            power: the budget, linear and in the unit of the noise power; broadcasts to `[...]`.
            weights: the paper's γ, linear; broadcasts to `[..., users]`.
            start: an earlier `Solution`, a reflection, or a (reflection, precoder) pair.
            trace: record convergence curves.
        """
        if power is None:
            raise TypeError("power: expected a positive budget, got None")
        return self._call(channels, weights, power, start, trace)


def solve_either(
    solver: Solver, channels: Channels, target: Values, power: Values | None, **options: object
) -> Solution:
    """Call a solver of either kind: `target` is the targets or the weights, and QoS ignores `power`."""
    return solver(channels, target, **options) if solver.qos else solver(channels, power, target, **options)


def stop_status(done: Tensor) -> Tensor:
    return torch.where(done, int(Status.CONVERGED), int(Status.ITERATION_LIMIT))


def _trimmed(curve: Tensor) -> Tensor:
    return curve[:, : max(1, int((~curve.isnan()).any(0).sum()))].clone()


def _warn_of_faults(status: Tensor) -> None:
    counts = torch.bincount(status, minlength=len(Status)).tolist()
    faults = [f"{counts[kind]} with {kind.advice}" for kind in Status if kind >= Status.INFEASIBLE and counts[kind]]
    if faults:
        message = f"of {len(status)} instances, {'; '.join(faults)}. See Solution.status."
        warnings.warn(message, SolverWarning, stacklevel=7)
