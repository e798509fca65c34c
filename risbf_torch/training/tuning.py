"""Fitting a schedule to one set of channels, in seconds."""

import copy
import tempfile
import warnings
from collections.abc import Iterator
from typing import Any, TypeVar

import lightning
import numpy as np
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment

from risbf_torch.model.channels import Channels
from risbf_torch.model.metrics import phasor
from risbf_torch.solvers.scheduled import ScheduledSolver
from risbf_torch.support.arguments import whole
from risbf_torch.training.console import without_lightnings_notices
from risbf_torch.training.data import Batch
from risbf_torch.training.module import ScheduleLearner
from risbf_torch.training.process import with_usual_signals

Layers = TypeVar("Layers", bound=ScheduledSolver)

FEWEST = 8
"""Instances, of which a quarter are held out."""

MOST_HELD_OUT = 512

BATCH_SIZE = 64

STEPS = 400

SETTINGS: dict[str, Any] = {"learning_rate": 0.05, "clip": 0.15, "spread": 0.2, "knots": 3}
"""The learner's. Few knots and a tight clip suit a short run from a good schedule."""


def tune(layers: Layers, channels: Channels, *values: Any, steps: int = STEPS, seed: int = 0, **named: Any) -> Layers:
    """Return a copy of the layers whose schedule is tuned to these channels.

    A quarter of the instances, up to 512, are held out. If tuning gains nothing on those, the copy is unchanged.

    Args:
        layers: unrolled or pretrained layers.
        channels: at least 8 instances. A few hundred are enough.
        values, named: the targets, or the budget and the weights, as in a call.
        steps: the number of updates. Each solves up to 64 instances twice.
        seed: the seed of the split, the batches and the random changes. Torch's global generator is not used.
    """
    return tune_and_judge(layers, channels, values, named, steps, seed)[0]


def tune_and_judge(
    layers: Layers,
    channels: Channels,
    values: tuple[Any, ...],
    named: dict[str, Any],
    steps: int = STEPS,
    seed: int = 0,
) -> tuple[Layers, float, int]:
    """As `tune`. Also returns the dB that training gained on the held-out instances, and their number."""
    if not isinstance(layers, ScheduledSolver) or not layers.schedule.learnable:
        raise TypeError(f"layers: expected unrolled or pretrained layers, got {_described(layers)}")
    steps, rng = whole("steps", steps), np.random.default_rng(whole("seed", seed, 0))
    with torch.inference_mode(False), torch.enable_grad():
        everything = _as_batch(layers, channels, values, named)
        order = rng.permutation(len(everything.power))
        held_out, rest = np.split(order, [min(len(order) // 4, MOST_HELD_OUT)])

        def batches() -> Iterator[Batch]:
            for _ in range(steps):
                batch = _taken(everything, rng.choice(rest, BATCH_SIZE, replace=len(rest) < BATCH_SIZE))
                yield batch._replace(channels=_with_turned_elements(batch.channels, rng))

        learner = ScheduleLearner(solver=copy.deepcopy(layers).requires_grad_(), seed=seed, **SETTINGS)
        gain = _fit(learner, batches(), _taken(everything, held_out), steps)
        tuned = copy.deepcopy(layers)
        if gain > 0:
            tuned.load_state_dict(learner.solver.state_dict())
    return tuned, gain, len(held_out)


def _described(solver: object) -> str:
    return "paper mode" if isinstance(solver, ScheduledSolver) else type(solver).__name__


def _as_batch(layers: ScheduledSolver, channels: Channels, values: tuple[Any, ...], named: dict[str, Any]) -> Batch:
    """A call's arguments, with one flat row for each instance."""
    if others := sorted(named.keys() & {"start", "reflection", "schedule", "trace", "limits"}):
        raise TypeError(f"{others[0]}: tune takes only the targets, or the budget and the weights")
    job = layers._job(channels, *values, **named)
    count = job.batch.numel()
    if count < FEWEST:
        raise ValueError(
            f"channels: tuning needs at least {FEWEST} instances, so that some can be held out; got {count}"
        )
    power = job.noise.new_ones(job.batch) if job.power is None else job.power
    flat = channels.detach()._map(lambda tensor, tail: tensor.expand(*job.batch, *tail)).rows(0, count)
    return Batch(flat, job.problem.target.detach().reshape(count, -1), power.detach().reshape(count))


def _taken(batch: Batch, places: np.ndarray) -> Batch:
    index = torch.from_numpy(places).to(batch.power.device)
    return Batch(batch.channels[index], batch.target[index], batch.power[index])


def _with_turned_elements(channels: Channels, rng: np.random.Generator) -> Channels:
    """The same problems with each element's phase offset at random, which the layers meet as a new start.

    Otherwise a schedule would learn the luck of a few hundred runs.
    """
    if channels.elements == 0:
        return channels
    angles = torch.from_numpy(rng.uniform(-np.pi, np.pi, (len(channels), channels.elements, 1)))
    turns = phasor(angles).to(channels.device, channels.dtype)
    if channels.cascade is None:
        return channels.replace(bs_ris=channels.bs_ris * turns)
    return channels.replace(cascade=channels.cascade * turns[:, None])


def _fit(learner: ScheduleLearner, batches: Iterator[Batch], held_out: Batch, steps: int) -> float:
    """Train on the channels' device, with nothing printed or written. Returns the gain on the held-out instances."""
    device = held_out.power.device
    with without_lightnings_notices(), warnings.catch_warnings(), tempfile.TemporaryDirectory() as empty:
        warnings.filterwarnings("ignore", module=r"lightning\.")
        trainer = lightning.Trainer(
            accelerator=device.type,
            devices=1 if device.index is None else [device.index],
            plugins=LightningEnvironment(),  # so that a rank of a cluster's job tunes by itself
            default_root_dir=empty,  # under Slurm, Lightning resumes any checkpoint that it finds there
            max_steps=steps,
            max_epochs=1,
            num_sanity_val_steps=0,
            inference_mode=False,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        with with_usual_signals(trainer):
            trainer.fit(learner, batches)
        with with_usual_signals(trainer):
            (found,) = trainer.validate(learner, iter([held_out]), verbose=False)
    return found["val/gain_db"]
