"""Keeping the best schedule, and showing training in TensorBoard."""

import math
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger

from risbf_torch import board
from risbf_torch.call.solve import faults_unreported
from risbf_torch.model.solution import Solution
from risbf_torch.solvers.base import Solver
from risbf_torch.solvers.scheduled import ScheduledSolver
from risbf_torch.solvers.tracker import solver_in
from risbf_torch.support.files import write_atomically
from risbf_torch.training.task import Instances


class KeepBest(lightning.Callback):
    """A callback that writes the schedule to `path` whenever `val/gain_db` is the best so far.

    `pretrained` reads that file, also of layers in a `Tracker`. For a module of your own it writes the `state_dict`,
    which `torch.load` reads.

    With no validation, it writes the latest schedule after each epoch. It also keeps the latest if the learner has a
    `pull`. Such a run converges, and its schedules then differ by less than the validation's noise.
    """

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.best = -math.inf

    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        gain = float(trainer.callback_metrics["val/gain_db"])
        if (gain > self.best or module.converges) and not trainer.sanity_checking:
            self.best = gain
            self._write(trainer, module, {"best": {"step": trainer.global_step, "gain_db": gain}})

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: Any) -> None:
        if self.best == -math.inf:
            self._write(trainer, module, {})

    def on_fit_end(self, trainer: lightning.Trainer, module: Any) -> None:
        self.on_train_epoch_end(trainer, module)  # a limit on the time may end a run before its first epoch

    def _write(self, trainer: lightning.Trainer, module: Any, record: dict[str, Any]) -> None:
        if not trainer.is_global_zero:
            return
        if isinstance(layers := solver_in(module.solver), ScheduledSolver):
            layers.save(self.path, module.config | record)
        else:
            with write_atomically(self.path) as temporary:
                torch.save(module.solver.state_dict(), temporary)

    def state_dict(self) -> dict[str, float]:
        return {"best": self.best}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best = state_dict["best"]


class LogPictures(lightning.Callback):
    """A callback that draws the layers beside paper mode in TensorBoard, at each validation.

    It draws the first `instances` of the first batch.
    """

    def __init__(self, instances: int = 8) -> None:
        self.instances = instances
        self._solved: tuple[Solution, Solution | None] | None = None

    def on_fit_start(self, trainer: lightning.Trainer, module: Any) -> None:
        if not isinstance(solver_in(module.solver), Solver):
            raise TypeError(
                "LogPictures: it draws this library's solvers; for your own module, see board.log_solutions"
            )
        self._solved = None

    def on_validation_batch_end(
        self,
        trainer: lightning.Trainer,
        module: Any,
        outputs: Any,
        batch: Instances,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if (
            batch_idx
            or dataloader_idx
            or not trainer.is_global_zero
            or not isinstance(trainer.logger, TensorBoardLogger)
        ):
            return
        first = slice(self.instances)
        channels, values = module.task.call_for(batch)
        solver, named = module.task.module_for(batch), module.task.named_for(batch)
        with faults_unreported():  # the whole batch, since the call's arguments may have a value for each instance
            if self._solved is None:
                paper = board.in_paper_mode(solver_in(solver), channels, *values, **named)
            else:
                _, paper = self._solved
            solution = solver(channels, *values, **named | {"trace": True})
        self._solved = solution[first], None if paper is None else paper[first]
        step = max(trainer.global_step - 1, 0)  # at which Lightning logs the validation
        board.write_pictures(trainer.logger.experiment, solver_in(solver), channels, *self._solved, step)

    def on_train_end(self, trainer: lightning.Trainer, module: Any) -> None:
        if self._solved and isinstance(trainer.logger, TensorBoardLogger):
            board.write_curves(trainer.logger.experiment, solver_in(module.solver), *self._solved)
