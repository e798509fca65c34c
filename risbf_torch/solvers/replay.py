"""`capture` on a CPU: a call of the layers whose checks, route and kernel's tables are made once."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from risbf_torch.call import one_launch
from risbf_torch.call.route import choose_route
from risbf_torch.engine import backends
from risbf_torch.jobs.arguments import rows
from risbf_torch.jobs.high_snr import CLEAR
from risbf_torch.model.channels import Channels
from risbf_torch.model.limits import Limits
from risbf_torch.model.solution import Solution
from risbf_torch.solvers.graphs import require_alike, signature_of
from risbf_torch.support.arguments import Values, as_tensor
from risbf_torch.support.transforms import outside_transforms

if TYPE_CHECKING:
    from risbf_torch.solvers.scheduled import ScheduledSolver


class Replay:
    """Copies new inputs into one prepared launch. Where that cannot serve, it makes an ordinary call."""

    @outside_transforms()
    @torch.no_grad()
    def __init__(
        self, solver: "ScheduledSolver", channels: Channels, values: Sequence[Values], limits: Limits | None
    ) -> None:
        self._solver, self._signature = solver, signature_of(channels, values, limits)
        self._limits = limits and limits._map(lambda value: as_tensor("limits", value).detach().clone())
        self._launch = None
        solver(channels, *values, limits=limits)  # which checks the arguments, and tries the kernel
        job = solver._ready(solver._job(channels, *values, limits=limits), False)
        if channels.present is None and job.error is None and job.has_surface and not solver.objective.by_group:
            route = choose_route(solver._recipe(), job)
            self._job = tree_map_only(Tensor, _buffer, rows(job, 0, job.batch.numel()))
            self._batch = job.batch
            self._launch = one_launch.prepared(route, self._job, backends.select(solver.backend, job.problem, 1, False))

    @torch.no_grad()
    def __call__(self, channels: Channels, *values: Values, limits: Limits | None = None) -> Solution:
        limits = limits or self._limits
        require_alike(self._signature, channels, values, limits)
        found = None if self._launch is None else self._replayed(channels, values)
        return self._solver(channels, *values, limits=limits) if found is None else found

    def _replayed(self, channels: Channels, values: Sequence[Values]) -> Solution | None:
        """The solution, unless it needs an error, a warning or deeper nulls."""
        assert self._launch is not None
        assert self._job.schedule is not None
        problem, noise, power = self._launch.given
        if channels.dtype != problem.direct.dtype or channels.device != noise.device:
            return None
        target, budget, _ = self._solver._values(*values)
        buffers = *problem[:4], noise, self._job.schedule, power
        news = *channels._paths(), as_tensor("values", target), channels.noise_power, self._solver._table(), budget
        for buffer, new in zip(buffers, news, strict=True):
            if new is not None:
                buffer.view((*self._batch, *buffer.shape[1:])).copy_(as_tensor("values", new))
        outcome = one_launch.launched(self._launch, torch.zeros_like(self._launch.run.steps))
        if outcome is None or not outcome.scores.feasible.all() or outcome.scores.sinr.max() >= CLEAR:
            return None
        scores: dict[str, Any] = {name: x.clone() for name, x in outcome.scores._asdict().items() if x is not None}
        solution = Solution(**scores, status=outcome.status, iterations=outcome.steps.clone())
        return solution if len(self._batch) == 1 else solution.reshape(self._batch)


def _buffer(tensor: Tensor) -> Tensor:
    return tensor.clone(memory_format=torch.contiguous_format)
