"""What a learner trains: a module, how it is called on a batch, and each instance's loss."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from risbf_torch.call.solve import faults_unreported
from risbf_torch.model.channels import Channels
from risbf_torch.model.solution import Solution
from risbf_torch.objectives import LEAST_POWER, Objective
from risbf_torch.schedules.schedule import Schedule
from risbf_torch.solvers.base import Solver
from risbf_torch.training.data import Batch
from risbf_torch.utility import Utility

Loss = Callable[[Solution, Channels], Tensor]


@dataclasses.dataclass(frozen=True)
class Task:
    """A `loss` of `None` is the objective in dB."""

    module: nn.Module
    objective: Objective
    loss: Loss | None
    arguments: Mapping[str, Any]

    def call_for(self, batch: Batch | Channels) -> tuple[Channels, tuple[Tensor, ...]]:
        """A batch's channels, and the values that go after them in a call."""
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
        if isinstance(self.module, Solver) and not self.arguments:
            example = "{'power': 0.01}" if self.objective.has_budget else "{'target_sinr': 10.0}"
            raise ValueError(f"arguments: a loader of Channels needs the rest of the call, such as {example}")
        return batch, ()

    def solution(self, batch: Batch | Channels, tensors: Mapping[str, Tensor]) -> Solution:
        """Solve a batch, with these `tensors` in the place of the module's own."""
        channels, values = self.call_for(batch)
        solution = torch.func.functional_call(self.module, dict(tensors), (channels, *values), dict(self.arguments))
        if not isinstance(solution, Solution):
            raise TypeError(f"solver: expected it to return a Solution, got {type(solution).__name__}")
        return solution

    def losses(self, batch: Batch | Channels, tensors: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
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

    @torch.no_grad()
    def unread_schedules(self, batch: Batch | Channels) -> list[str]:
        """Those of `schedules` that a call on this batch never looks at."""
        by_name = {name: self.module.get_submodule(name.rpartition(".")[0]) for name in self.schedules()}
        read: list[nn.Module] = []
        with contextlib.ExitStack() as hooks:
            for schedule in by_name.values():
                hooks.enter_context(schedule.register_forward_hook(lambda module, *_: read.append(module)))
            self.losses(batch, {})
        return [name for name, schedule in by_name.items() if schedule not in read]

    def _in_db(self, solution: Solution) -> Tensor:
        """The power in dBm, or minus any other objective in dB. It is infinite where an instance is not solved."""
        if isinstance(self.objective, Utility) and (solution.objective < 0).any():
            raise ValueError(
                "loss: a negative utility has no value in dB. Give a `loss` of your own, such as minus the objective"
            )
        solved = solution.solved & (solution.objective > 0)
        level = self.objective.in_db(torch.where(solved, solution.objective, 1))
        return torch.where(solved, -self.objective.sign * level, torch.inf)


def objective_of(module: nn.Module, arguments: Mapping[str, Any], otherwise: Objective) -> Objective:
    """What a module optimises: that of the solvers in it if they agree, or what its arguments show."""
    if isinstance(module, Solver):
        return module.objective
    inner = {solver.objective for solver in module.modules() if isinstance(solver, Solver)}
    if len(inner) == 1:
        return inner.pop()
    return LEAST_POWER if "target_sinr" in arguments else otherwise
