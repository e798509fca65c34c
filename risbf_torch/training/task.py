"""What a learner trains: a module, how it is called on a batch, and each instance's loss."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

from risbf_torch.call.solve import faults_unreported
from risbf_torch.io.sets.dataset import Solved
from risbf_torch.model.channels import Channels
from risbf_torch.model.limits import Limits
from risbf_torch.model.solution import Solution
from risbf_torch.objectives.base import Objective
from risbf_torch.objectives.built_in import LEAST_POWER
from risbf_torch.objectives.utility import Utility
from risbf_torch.schedules.schedule import Schedule
from risbf_torch.solvers.base import Solver
from risbf_torch.solvers.scheduled import ScheduledSolver
from risbf_torch.solvers.tracker import Tracker, inner_axes, solver_in
from risbf_torch.surfaces.records import from_record
from risbf_torch.training.data import Batch, ModelBatch

Instances: TypeAlias = ModelBatch | Batch | Solved | Channels
"""What a loader may yield."""

Loss = Callable[[Solution, Channels], Tensor]


@dataclasses.dataclass(frozen=True)
class Task:
    """A `loss` of `None` is the objective in dB."""

    module: nn.Module
    objective: Objective
    loss: Loss | None
    arguments: Mapping[str, Any]

    def call_for(self, batch: Instances) -> tuple[Channels, tuple[Tensor, ...]]:
        """A batch's channels, and the values that go after them in a call."""
        channels, values = self._call_for(batch)
        if isinstance(self.module, Tracker) and len(channels.batch_shape) <= inner_axes(self.module):
            raise ValueError(
                f"slots: a Tracker trains on runs, [batch, slots], got the batch {list(channels.batch_shape)}. Give "
                "`slots` and `correlation` to Scenario.sample, or to each family of the data"
            )
        return channels, values

    def _call_for(self, batch: Instances) -> tuple[Channels, tuple[Tensor, ...]]:
        batch = batch.batch if isinstance(batch, ModelBatch) else batch
        batch = batch.channels if isinstance(batch, Solved) else batch
        if isinstance(batch, Batch):
            if twice := sorted(self.arguments.keys() & {"power", "weights", "target_sinr"}):
                raise ValueError(
                    f"arguments: each Batch already holds its {twice[0]}, as those of ChannelData do. Leave it out of "
                    "`arguments`"
                )
            return batch.channels, batch.values(self.objective)
        if not isinstance(batch, Channels):
            raise TypeError(f"expected a loader of Channels or of training.Batch, got a {type(batch).__name__}")
        if not batch.batch_shape:
            raise ValueError("expected a loader of batches, got one instance; wrap the channels in a DataLoader")
        if isinstance(solver_in(self.module), Solver) and not self.arguments:
            example = "{'power': 0.01}" if self.objective.has_budget else "{'target_sinr': 10.0}"
            raise ValueError(f"arguments: a loader of Channels needs the rest of the call, such as {example}")
        return batch, ()

    def solution(self, batch: Instances, tensors: Mapping[str, Tensor]) -> Solution:
        """Solve a batch, with these `tensors` in the place of the module's own."""
        (channels, values), module, named = self.call_for(batch), self.module_for(batch), self.named_for(batch)
        solution = torch.func.functional_call(module, dict(tensors), (channels, *values), named)
        if not isinstance(solution, Solution):
            raise TypeError(f"solver: expected it to return a Solution, got {type(solution).__name__}")
        return solution

    def module_for(self, batch: Instances) -> Any:
        """The module, on the batch's own surface if that has one."""
        if not isinstance(batch, ModelBatch) or batch.surface is None:
            return self.module
        if not isinstance(layers := solver_in(self.module), ScheduledSolver):
            raise ValueError("surface: a batch can set that of layers alone. Give your module's solvers their own")
        layers = layers._on(from_record(batch.surface))
        return Tracker(layers) if isinstance(self.module, Tracker) else layers

    def named_for(self, batch: Instances) -> dict[str, Any]:
        """A call's named arguments."""
        if not isinstance(batch, ModelBatch):
            return dict(self.arguments)
        given = {"limits": batch.limits and Limits(**batch.limits), "start": batch.start}
        given = {name: value for name, value in given.items() if value is not None}
        if twice := sorted(given.keys() & self.arguments.keys()):
            raise ValueError(f"arguments: each batch already holds its {twice[0]}. Leave that out of `arguments`")
        return {**self.arguments, **given}

    def losses(self, batch: Instances, tensors: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        """Each instance's loss and whether it is solved, with these `tensors` in the place of the module's own."""
        channels, _ = self.call_for(batch)
        with faults_unreported():
            solution = self.solution(batch, tensors)
        losses = self._in_db(solution) if self.loss is None else self.loss(solution, channels)
        if not isinstance(losses, Tensor) or losses.shape[:1] != (len(channels),):
            got = list(losses.shape) if isinstance(losses, Tensor) else type(losses).__name__
            raise ValueError(f"loss: expected one for each instance, of shape [{len(channels)}]; got {got}")
        return losses.reshape(len(losses), -1).mean(-1), solution.solved

    def schedules(self) -> dict[str, Tensor]:
        """The log gains of the module's schedules that learn, by name."""
        found = {name: x.log_gain for name, x in self.module.named_modules() if isinstance(x, Schedule)}
        return {f"{name}.log_gain": log_gain for name, log_gain in found.items() if log_gain.requires_grad}

    def schedules_for(self, batch: Instances) -> dict[str, Tensor]:
        """As `schedules`, with no gradient in the columns that this batch has no use for. Noise would move those."""
        module = solver_in(self.module_for(batch))
        is_idle = {
            "price_step": isinstance(module, Solver) and self.named_for(batch).get("limits") is None,
            "combiner_step": self.call_for(batch)[0].user_antennas == 1,
            "smoothing": isinstance(module, Solver) and module.surface is None,
        }
        found = {}
        for name, log_gain in self.schedules().items():
            columns = zip(self._schedule(name).names, log_gain.unbind(-1), strict=True)
            found[name] = torch.stack([x.detach() if is_idle.get(column) else x for column, x in columns], -1)
        return found

    def _schedule(self, log_gain: str) -> Any:
        return self.module.get_submodule(log_gain.rpartition(".")[0])

    @torch.no_grad()
    def unread_schedules(self, batch: Instances) -> list[str]:
        """Those of `schedules` that a call on this batch never looks at."""
        by_name = {name: self._schedule(name) for name in self.schedules()}
        read: list[nn.Module] = []
        with contextlib.ExitStack() as hooks:
            for schedule in by_name.values():
                hooks.enter_context(schedule.register_forward_hook(lambda module, *_: read.append(module)))
            self.losses(batch, {})
        return [name for name, schedule in by_name.items() if schedule not in read]

    @torch.no_grad()
    def keeps_instances_apart(self, batch: Instances) -> bool:
        """Whether each instance can be given schedules of its own.

        That holds if the module hands its layers the first batch axis as it is. It is tried with two sets of schedules.
        """
        if isinstance(solver_in(self.module), Solver) or not (own := self.schedules()):
            return True
        channels, _ = self.call_for(batch)
        other = {name: log_gain - 0.1 for name, log_gain in own.items()}
        is_own = torch.from_numpy(np.random.default_rng(0).permutation(len(channels)) % 2 == 0).to(channels.device)
        mixed = {name: torch.where(is_own[:, None, None], own[name], other[name]) for name in own}

        def losses(gains: dict[str, Tensor]) -> Tensor:
            buffers = {name: buffer.clone() for name, buffer in self.module.named_buffers()}
            with torch.random.fork_rng([channels.device] if channels.device.type == "cuda" else []):
                return self.losses(batch, buffers | gains)[0]

        right = torch.where(is_own, losses(own), losses(other))
        try:
            return torch.allclose(losses(mixed), right, atol=1e-3, equal_nan=True)
        except (RuntimeError, ValueError, IndexError):  # the shapes do not fit
            return False

    def _in_db(self, solution: Solution) -> Tensor:
        """The power in dBm, or minus any other objective in dB. It is infinite where an instance is not solved."""
        if isinstance(self.objective, Utility) and (solution.objective < 0).any():
            raise ValueError(
                "loss: a negative utility has no value in dB. Give a `loss` of your own, such as minus the objective"
            )
        solved = solution.solved & (solution.objective > 0)
        decibels = self.objective.in_db(torch.where(solved, solution.objective, 1))
        return torch.where(solved, -self.objective.sign * decibels, torch.inf)


def objective_of(module: nn.Module, arguments: Mapping[str, Any], otherwise: Objective) -> Objective:
    """What a module optimises: that of the solvers in it if they agree, or what its arguments show."""
    if isinstance(module, Solver):
        return module.objective
    inner = {solver.objective for solver in module.modules() if isinstance(solver, Solver)}
    if len(inner) == 1:
        return inner.pop()
    return LEAST_POWER if "target_sinr" in arguments else otherwise
