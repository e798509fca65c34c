"""Fitting Lightning to the process that it runs in: signals, clusters and the disk."""

import contextlib
import os
import signal
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins import CheckpointIO, TorchCheckpointIO
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.pytorch.utilities.exceptions import SIGTERMException

from risbf_torch.support.files import write_atomically

TERMINATED = 128 + signal.SIGTERM
"""The exit status of a process that SIGTERM has ended."""


@contextlib.contextmanager
def with_usual_signals(trainer: lightning.Trainer) -> Iterator[None]:
    """Make Ctrl-C a `KeyboardInterrupt`, and SIGTERM an exit with its status. Lightning exits with 1 and with 0."""
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SIGTERMException:
        raise SystemExit(TERMINATED) from None
    except SystemExit as stop:
        if not isinstance(stop.__context__, KeyboardInterrupt):
            raise
        signal.signal(signal.SIGINT, on_interrupt)  # which Lightning leaves ignored
        raise stop.__context__ from None
    if trainer.received_sigterm:  # after the last step
        raise SystemExit(TERMINATED)


def with_own_plugins(given: Any) -> list[Any]:
    """A config's plugins, and ours where it has none of their kind."""
    plugins = list(given) if isinstance(given, list) else [] if given is None else [given]
    if not any(isinstance(plugin, CheckpointIO) for plugin in plugins):
        plugins.append(_AtomicCheckpoints())
    if _is_batch_script() and not any(isinstance(plugin, ClusterEnvironment) for plugin in plugins):
        plugins.append(LightningEnvironment())
    return plugins


def _is_batch_script() -> bool:
    """Whether this is in a Slurm job, but not started by `srun` or `torchrun`. It is then none of its tasks."""
    return SLURMEnvironment.detect() and "SLURM_STEP_ID" not in os.environ and not TorchElasticEnvironment.detect()


class _AtomicCheckpoints(TorchCheckpointIO):
    """Renames a whole checkpoint into place. Lightning may copy it there, and a kill then leaves a part."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None) -> None:
        if "://" in str(path):
            super().save_checkpoint(checkpoint, path, storage_options)
            return
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with write_atomically(path) as temporary:
            torch.save(checkpoint, temporary)
