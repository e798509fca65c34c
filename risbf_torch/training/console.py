"""What a training run prints."""

import contextlib
import logging
from collections.abc import Iterator
from typing import Any

import lightning
from lightning.pytorch.callbacks import ProgressBar

from risbf_torch.solvers.tracker import solver_in
from risbf_torch.support.console import progress_bar


@contextlib.contextmanager
def without_lightnings_notices() -> Iterator[None]:
    """Silence Lightning's notices. Its warnings still show."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.WARNING)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


class ShowProgress(ProgressBar):
    """A line for each validation, and on a terminal a bar of the steps."""

    def __init__(self) -> None:
        super().__init__()
        self._is_enabled = True
        self._bar: Any = None  # made in the process that trains, since it cannot be pickled

    def enable(self) -> None:
        self._is_enabled = True

    def disable(self) -> None:
        self._is_enabled = False

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        if not self._is_enabled:
            return
        solver, done = solver_in(module.solver), trainer.global_step
        steps = trainer.estimated_stepping_batches
        where = f"{trainer.world_size} x " * (trainer.world_size > 1) + module.device.type
        line = f"Training {len(solver.schedule)} layers of {type(solver).__name__} for {steps} steps on {where}"
        print(line + f", from step {done}" * (done > 0) + ".", flush=True)
        self._bar = progress_bar()
        self._bar.add_task("steps", total=steps, completed=done)
        self._bar.start()

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        if self._bar is not None:
            self._bar.update(self._bar.task_ids[0], completed=trainer.global_step)

    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        if self._bar is None or trainer.sanity_checking:
            return
        gain, solved = (float(trainer.callback_metrics[name]) for name in ("val/gain_db", "val/solved"))
        line = f"Step {trainer.global_step}: {gain:+.3f} dB over the starting schedule"
        self._bar.stop()  # so that the line goes to the standard output, and not to the bar's stream
        print(f"{line}; {100 * solved:.4g}% of the validation instances solved", flush=True)
        self._bar.start()

    def on_train_end(self, *_: Any) -> None:
        if self._bar is not None:
            self._bar.stop()
        self._bar = None

    on_exception = on_train_end  # type: ignore[assignment]
