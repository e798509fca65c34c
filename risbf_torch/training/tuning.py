"""Fitting a schedule to one set of channels, in seconds."""

import copy
import math
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import lightning
import numpy as np
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Tensor

from risbf_torch.engine.harmonics import harmonics_of
from risbf_torch.model.channels import Channels
from risbf_torch.model.metrics import phasor
from risbf_torch.model.surface import Surface
from risbf_torch.solvers.scheduled import ScheduledSolver
from risbf_torch.solvers.tracker import Tracker, inner_axes, solver_in
from risbf_torch.support.arguments import whole
from risbf_torch.support.batches import detached, taken
from risbf_torch.training.console import without_lightnings_notices
from risbf_torch.training.data import Batch, ModelBatch
from risbf_torch.training.module import ScheduleLearner
from risbf_torch.training.process import with_usual_signals

Layers = TypeVar("Layers", bound=ScheduledSolver | Tracker)

FEWEST = 8
"""Instances, of which a quarter are held out."""

MOST_HELD_OUT, MOST_TRIALS = 512, 8
"""Fewer held-out instances are each tried several times, from other starts. One run's luck could hide a gain."""

BATCH_SIZE = 128

STEPS = 350

SETTINGS: dict[str, Any] = {"learning_rate": 0.08, "clip": 0.08, "spread": 0.2, "knots": 5}
"""The learner's. Few knots and a tight clip suit a short run from a good schedule."""


def tune(layers: Layers, channels: Channels, *values: Any, steps: int = STEPS, seed: int = 0, **named: Any) -> Layers:
    """Return a copy of the layers whose schedule is tuned to these channels.

    A quarter of the instances, up to 512, are held out. If tuning gains nothing on those, the copy is unchanged.

    Args:
        layers: unrolled or pretrained layers, or a `Tracker` of them.
        channels: at least 8 instances. A few hundred are enough. A band is one, and so is a tracker's run of slots.
        values, named: the targets, or the budget and the weights; and any `limits` and `start`, as in a call.
        steps: the number of updates. Each solves 128 instances twice.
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
    solver = solver_in(layers)
    if not isinstance(solver, ScheduledSolver) or not solver.schedule.learnable:
        raise TypeError(f"layers: expected unrolled or pretrained layers, got {_described(solver)}")
    steps, rng = whole("steps", steps), np.random.default_rng(whole("seed", seed, 0))
    with torch.inference_mode(False), torch.enable_grad():
        everything = _as_batch(layers, channels, values, named)
        order = rng.permutation(len(everything.batch.power))
        held_out, rest = np.split(order, [min(len(order) // 4, MOST_HELD_OUT)])

        def drawn(places: np.ndarray) -> ModelBatch:
            some = _taken(everything, places)
            if some.start is not None:  # which would not suit other phase offsets
                return some
            turned = _with_turned_elements(some.batch.channels, solver.surface, rng)
            return some._replace(batch=some.batch._replace(channels=turned))

        batches = (drawn(rng.choice(rest, BATCH_SIZE, replace=len(rest) < BATCH_SIZE)) for _ in range(steps))
        trials = (drawn(held_out) for _ in range(min(MOST_HELD_OUT // len(held_out), MOST_TRIALS)))
        learner = ScheduleLearner(solver=copy.deepcopy(layers).requires_grad_(), seed=seed, **SETTINGS)
        gain = _fit(learner, batches, trials, steps, everything.batch.power.device)
        tuned = copy.deepcopy(layers)
        if gain > 0:
            tuned.load_state_dict(learner.solver.state_dict())
    return tuned, gain, len(held_out)


def _described(solver: object) -> str:
    return "paper mode" if isinstance(solver, ScheduledSolver) else type(solver).__name__


def _as_batch(module: Layers, channels: Channels, values: tuple[Any, ...], named: dict[str, Any]) -> ModelBatch:
    """A call's arguments, with one flat row for each instance, band or run of slots."""
    is_tracker = isinstance(module, Tracker)
    if others := sorted(named.keys() & {"reflection", "schedule", "trace", *["start"] * is_tracker}):
        also = "limits" if is_tracker else "limits and start"
        raise TypeError(f"{others[0]}: tune takes only the targets, or the budget and the weights, and any {also}")
    job = detached(solver_in(module)._job(channels, *values, **named))
    inner = job.batch[max(len(job.batch) - inner_axes(module), 0) :]

    def in_rows(tensor: Tensor, tail: Sequence[int]) -> Tensor:
        return tensor.expand(*job.batch, *tail).reshape(job.batch.numel() // math.prod(inner), *inner, *tail)

    power = in_rows(job.noise.new_ones(job.batch) if job.power is None else job.power, ())
    if len(power) < FEWEST:
        raise ValueError(
            f"channels: tuning needs at least {FEWEST} instances, so that some can be held out; got {len(power)}"
        )
    target = in_rows(job.problem.target[..., :: channels.streams], [channels.users])
    batch = Batch(channels.detach()._map(in_rows), target, power)
    start = None
    if job.start is not None:
        reflection, precoder = (x if x is None else in_rows(x, x.shape[len(job.batch) :]) for x in job.start[:2])
        reflection = reflection if job.has_surface else reflection[..., :0]  # type: ignore[index]
        start = reflection if precoder is None else (reflection, precoder)
    if job.limits is None:
        return ModelBatch(batch, start=start)
    limits = {name: x for name, x in job.limits._asdict().items() if isinstance(x, Tensor)}
    limits = {name: in_rows(x, x.shape[len(job.batch) :]) for name, x in limits.items()}
    return ModelBatch(batch, limits | ({"sites": job.limits.sites.labels} if "site" in limits else {}), start=start)


def _taken(whole: ModelBatch, places: np.ndarray) -> ModelBatch:
    channels, target, power = whole.batch
    index = torch.from_numpy(places).to(power.device)
    limits, start = taken((whole.limits, whole.start), index)
    return ModelBatch(Batch(channels[index], target[index], power[index]), limits, start=start)


def _with_turned_elements(channels: Channels, surface: Surface | None, rng: np.random.Generator) -> Channels:
    """Like problems with each element's phase offset at random, which the layers meet as a new start.

    Otherwise a schedule would learn the luck of a few hundred runs. Elements that may depend on their neighbours all
    get the same offset.
    """
    if channels.elements == 0:
        return channels
    are_apart = surface is None or harmonics_of(surface, channels.elements) is not None
    shape = len(channels), *[1] * (len(channels.batch_shape) - 1), channels.elements if are_apart else 1, 1
    turns = phasor(torch.from_numpy(rng.uniform(-np.pi, np.pi, shape))).to(channels.device, channels.dtype)
    if channels.cascade is None:
        return channels.replace(bs_ris=channels.bs_ris * turns)
    by_row = turns[..., None, :, :] if channels.user_antennas == 1 else turns[..., None, None, :, :]
    return channels.replace(cascade=channels.cascade * by_row)


def _fit(
    learner: ScheduleLearner,
    batches: Iterator[ModelBatch],
    held_out: Iterator[ModelBatch],
    steps: int,
    device: torch.device,
) -> float:
    """Train on that device, with nothing printed or written. Returns the gain on the held-out instances."""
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
            (found,) = trainer.validate(learner, held_out, verbose=False)
    return found["val/gain_db"]
