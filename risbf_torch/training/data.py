"""Training data: fresh channels from a mixture of scenarios, or the user's own."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import lightning
import numpy as np
import torch
from torch import Tensor

from risbf_torch.call.solve import faults_unreported
from risbf_torch.io import ChannelSource, SolvedSet
from risbf_torch.model.channels import Channels
from risbf_torch.model.scenario import Scenario
from risbf_torch.model.units import from_db, from_dbm
from risbf_torch.objectives.base import Objective
from risbf_torch.solvers.ambf import AMBF
from risbf_torch.solvers.tracker import inner_axes
from risbf_torch.support.arguments import as_tensor, one_of, positive, whole, widened
from risbf_torch.support.seeds import SEEDS
from risbf_torch.surfaces.records import from_record
from risbf_torch.training.own_channels import OwnChannels


class Batch(NamedTuple):
    """Channels with targets and a budget for each instance.

    Attributes:
        channels: the instances.
        target: the SINR targets or the weights. It broadcasts with `[batch, users]`. For the sum rate, a group's
            weight is its first user's.
        power: the budget. It broadcasts with `[batch]`. The least power ignores it.
    """

    channels: Channels
    target: Tensor
    power: Tensor

    def values(self, objective: Objective) -> tuple[Tensor, ...]:
        """The arguments of a solver's call."""
        channels, target = self.channels, self.target
        if objective.by_group:
            by_user = as_tensor("target", target)
            by_user = by_user.expand(*widened("target", by_user, (), channels.users), channels.users)
            target = by_user[..., [channels.groups.index(group) for group in range(channels.group_count)]]
        return objective.arguments(target, self.power)


class ModelBatch(NamedTuple):
    """A `Batch` under power limits, on another surface or with a start. Its values are plain, so Lightning moves them.

    Attributes:
        batch: the instances.
        limits: the arguments of `Limits`, or `None`.
        surface: a kind of surface, as in a sweep, on which the layers solve this batch. `None` keeps their own.
        start: a warm start, or `None`.
    """

    batch: Batch
    limits: dict[str, Any] | None = None
    surface: str | None = None
    start: Any = None


@dataclasses.dataclass
class Family:
    """A range of set-ups to train on.

    Each batch takes one value from each list. An empty list keeps the scenario's value.

    Attributes:
        scenario: the set-up that the lists change.
        antennas, elements, group_sizes: lists of sizes.
        weight: how often this family is drawn, relative to the others.
        direct_loss_db: a list of extra losses on the direct path. Infinity, or `.inf` in YAML, blocks it.
        rician: a list of Rician factors, for both links of the surface.
        target_db, power_dbm: ranges, from which each instance draws uniformly.
        target_spread_db: each user's target or weight is moved by up to this much.
        user_antennas: a list of the antennas of each user.
        surface: a list of the kinds `ideal` and `practical`.
        antenna_limit: a list of limits on each antenna's power, as multiples of an even share of the budget. Infinity
            sets none.
        needed_power: take as the budget what untrained layers need for the targets. Limits then suit the least power.
        slots, correlation: draw runs of this many slots, for a `Tracker`; and a list of their correlations.
    """

    scenario: Scenario = dataclasses.field(default_factory=Scenario)
    weight: float = 1.0
    antennas: list[int] = dataclasses.field(default_factory=list)
    elements: list[int] = dataclasses.field(default_factory=list)
    group_sizes: list[list[int]] = dataclasses.field(default_factory=list)
    direct_loss_db: list[float] = dataclasses.field(default_factory=list)
    rician: list[float] = dataclasses.field(default_factory=list)
    target_db: tuple[float, float] = (10.0, 10.0)
    target_spread_db: float = 0.0
    power_dbm: tuple[float, float] = (10.0, 10.0)
    user_antennas: list[int] = dataclasses.field(default_factory=list)
    surface: list[str] = dataclasses.field(default_factory=list)
    antenna_limit: list[float] = dataclasses.field(default_factory=list)
    needed_power: bool = False
    slots: int | None = None
    correlation: list[float] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        positive("weight", self.weight)
        if (self.slots is None) != (not self.correlation):
            raise ValueError("slots and correlation go together: give both, or neither")
        for kind in self.surface:
            one_of("surface", kind, ("ideal", "practical"))
        if not all(limit > 0 for limit in self.antenna_limit):
            raise ValueError(f"antenna_limit: expected positive multiples, got {self.antenna_limit}")

    def channels(self, count: int, rng: np.random.Generator) -> Channels:
        pick = functools.partial(_pick, rng)
        base = self.scenario.with_elements(pick(self.elements, 0)) if self.elements else self.scenario
        loss = pick(self.direct_loss_db, base.direct_loss_db)
        scenario = dataclasses.replace(
            base,
            antennas=pick(self.antennas, base.antennas),
            group_sizes=tuple(pick(self.group_sizes, list(base.group_sizes))),
            direct_loss_db=loss,
            direct_blocked=base.direct_blocked or loss == math.inf,
            bs_ris_rician=pick(self.rician, base.bs_ris_rician),
            ris_user_rician=pick(self.rician, base.ris_user_rician),
            user_antennas=pick(self.user_antennas, base.user_antennas),
        )
        seed = int(rng.integers(2**63)) % SEEDS  # as stored runs drew, so that those carry on alike
        return scenario.sample(count, seed, slots=self.slots, correlation=pick(self.correlation, None))

    def batch(self, channels: Channels, rng: np.random.Generator) -> Batch | ModelBatch:
        """A run of slots, or a band, keeps its targets and its budget throughout."""
        shape = len(channels), *[1] * (len(channels.batch_shape) - 1)
        spread = self.target_spread_db * rng.uniform(-1, 1, (*shape, channels.users))
        target = from_db(rng.uniform(*self.target_db, (*shape, 1)) + spread)
        power = from_dbm(rng.uniform(*self.power_dbm, shape))
        batch = Batch(channels, torch.from_numpy(target), torch.from_numpy(power))
        kind, limit = _pick(rng, self.surface, None), _pick(rng, self.antenna_limit, math.inf)
        if self.needed_power:
            with torch.no_grad(), faults_unreported():
                needed = AMBF.unrolled(12, surface=from_record(kind or "ideal"))(channels, batch.target)
            batch = batch._replace(power=torch.where(needed.solved, needed.power, 1).to(batch.power))
        limits = None if limit == math.inf else {"antenna": limit / channels.antennas * batch.power[..., None]}
        return batch if limits is None and kind is None else ModelBatch(batch, limits, kind)


def _pick(rng: np.random.Generator, choices: Sequence[Any], default: Any) -> Any:
    return choices[int(rng.integers(len(choices)))] if choices else default


def batch_number(trainer: lightning.Trainer, index: int) -> int:
    """A number for the training batch with this index in its epoch, which a resumed run gives it too."""
    accumulated = trainer.accumulate_grad_batches
    return trainer.global_step * accumulated + index % accumulated


class _Stream:
    """A sized iterable that makes each batch only when Lightning asks for it."""

    def __init__(self, length: int, draw: Callable[[int], Batch | ModelBatch]) -> None:
        self.length, self.draw = length, draw

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[Batch | ModelBatch]:
        return map(self.draw, range(self.length))


class ChannelData(lightning.LightningDataModule):
    """A Lightning data module that draws batches of channels, targets and budgets.

    A batch depends only on the seed, the optimiser's step and the process's rank. So a stopped run resumes exactly.

    Args:
        mixture: the families of set-ups to draw from. The default is the paper's set-up.
        source: your own channels, where to read them, or a solved set. The families then give only the targets and
            budgets. A set is read a batch at a time.
        batch_size: the instances in a batch, in each process.
        batches_per_epoch: the training steps between two validations.
        validation_batches: the number of fixed batches for validation.
        validation_share: the share of a `source` that is held out for those batches.
        seed: the seed of all the draws.
    """

    def __init__(
        self,
        mixture: list[Family] | None = None,
        source: ChannelSource | Channels | SolvedSet | None = None,
        batch_size: int = 32,
        batches_per_epoch: int = 25,
        validation_batches: int = 8,
        validation_share: float = 0.2,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.mixture = mixture or [Family()]
        self.seed = whole("seed", seed, 0)
        self.batch_size = whole("batch_size", batch_size)
        self.batches_per_epoch = whole("batches_per_epoch", batches_per_epoch)
        self.validation_batches = whole("validation_batches", validation_batches)
        self.own = None if source is None else OwnChannels.of(source)
        self.reading = [] if self.own is None else self.own.lines
        self.validation_share = validation_share if source is None else positive("validation_share", validation_share)
        self._split(0)

    def setup(self, stage: str) -> None:
        """A tracker's runs stay whole, and so do the bands of a shared surface."""
        solver = getattr(self.trainer and self.trainer.lightning_module, "solver", None)
        self._split(0 if solver is None else inner_axes(solver))

    def _split(self, axes: int) -> None:
        """Hold out some of the source's samples, each of which keeps its last `axes`."""
        if self.own is None:
            return
        self._inner = self.own.inner(axes)
        count = math.prod(self.own.batch) // math.prod(self._inner)
        held = math.ceil(self.validation_share * count)
        if held >= count:
            raise ValueError(f"source: {count} samples leave none to train on once {held} are held out")
        order = np.random.default_rng(self.seed).permutation(count)
        self._pools = order[held:], order[:held]

    def draw(self, validation: bool, index: int, rank: int = 0) -> Batch | ModelBatch:
        rng = np.random.default_rng([self.seed, validation, index, rank])
        weights = np.array([family.weight for family in self.mixture])
        family = self.mixture[rng.choice(len(weights), p=weights / weights.sum())]
        if self.own is None:
            return family.batch(family.channels(self.batch_size, rng), rng)
        pool = self._pools[validation]
        chosen = rng.choice(pool, min(self.batch_size, len(pool)), replace=False)
        return family.batch(self.own.samples(chosen, self._inner), rng)

    def train_dataloader(self) -> _Stream:
        trainer = self.trainer
        assert trainer is not None
        rank = trainer.global_rank
        return _Stream(self.batches_per_epoch, lambda index: self.draw(False, batch_number(trainer, index), rank))

    def val_dataloader(self) -> _Stream:
        rank = self.trainer.global_rank if self.trainer else 0
        return _Stream(self.validation_batches, lambda index: self.draw(True, index, rank))

    def test_dataloader(self) -> _Stream:
        """Further draws like those for validation. A `source` has no third part, so they are of its held-out one."""
        rank = self.trainer.global_rank if self.trainer else 0
        first = self.validation_batches
        return _Stream(self.validation_batches, lambda index: self.draw(True, first + index, rank))
