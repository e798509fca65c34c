"""The LightningModule."""

import copy
import math
from typing import Any, Literal

import lightning
import numpy as np
import torch
from torch import Tensor

from risbf_torch.call.solve import faults_unreported
from risbf_torch.model.units import to_db, to_dbm
from risbf_torch.schedules.checkpoint import LIGHTNING_KEY
from risbf_torch.solvers.ambf import AMBF
from risbf_torch.solvers.apsa import APSA
from risbf_torch.solvers.rate import RateLayers
from risbf_torch.solvers.scheduled import STEPS, ScheduledSolver
from risbf_torch.support.arguments import one_of, positive, whole
from risbf_torch.training.data import Batch
from risbf_torch.training.gradients import by_backpropagation, by_evolution

_FAMILIES: dict[str, type[ScheduledSolver]] = {"qos": AMBF, "mmf": APSA, "rate": RateLayers}

GAIN_CAP = 10.0
"""In validation, an instance gains or loses at most this many dB; one solved by only one side counts in full."""


class ScheduleLearner(lightning.LightningModule):
    """Learns the schedule of unrolled layers. The loss is the objective in dB, so it needs no labels.

    Args:
        problem: `qos` trains AMBF, `mmf` APSA, and `rate` RateLayers.
        step: the step rule.
        layers: the depth.
        options: further arguments of `unrolled`.
        start_from: a schedule to fine-tune, as `pretrained` takes it. It must have this step rule and depth.
        estimator: how gradients are found. The paper's step needs `evolution`.
        learning_rate: Adam's, on the logarithms of the schedule; it falls to zero along a cosine.
        clip: the bound on one instance's gradient norm (`backprop`) or difference in dB (`evolution`).
        spread: the size of `evolution`'s perturbations, in logarithms.
        knots: the number of layers between which those perturbations are linear.
        seed: of the perturbations.
        smoothness: dB that are added to the loss for each squared second difference of the logarithms, row to row.
        pull: dB that are added for each squared change of a logarithm from its start. Many changes of a schedule
            hardly change the loss. Without these two, such values end wherever the noise leaves them.
    """

    def __init__(
        self,
        problem: Literal["qos", "mmf", "rate"] = "mmf",
        step: Literal["accelerated", "paper"] = "accelerated",
        layers: int = 24,
        options: dict[str, Any] | None = None,
        start_from: str | None = None,
        estimator: Literal["evolution", "backprop"] = "evolution",
        learning_rate: float = 0.05,
        clip: float = 1.5,
        spread: float = 0.25,
        knots: int = 6,
        seed: int = 0,
        smoothness: float = 0.0,
        pull: float = 0.0,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(logger=False)
        family = _FAMILIES[one_of("problem", problem, list(_FAMILIES))]
        options = options or {}
        self.solver: ScheduledSolver = family.unrolled(layers, step, **options)
        if start_from is not None:
            depth = layers if start_from in STEPS else None
            self.solver = family.pretrained(start_from, layers=depth, **options).requires_grad_()
            if (found := (self.solver.step, len(self.solver.schedule))) != (step, layers):
                raise ValueError(f"start_from: expected the step and layers {(step, layers)}, got {found}")
        self.estimator = one_of("estimator", estimator, ("backprop", "evolution"))
        if self.solver.gradient_steps is not None:
            raise ValueError("options: with gradient_steps a schedule gets no gradient; leave it out to train one")
        self.learning_rate = positive("learning_rate", learning_rate)
        self.clip = positive("clip", clip)
        self.spread = positive("spread", spread)
        self.knots = whole("knots", knots)
        self.seed = whole("seed", seed, 0)
        self.smoothness = positive("smoothness", smoothness, zero=True)
        self.pull = positive("pull", pull, zero=True)
        self.config: dict[str, Any] = {"model": copy.deepcopy(dict(self.hparams))}
        """What saved schedules record of their training."""
        self._at_start: dict[int, Tensor] = {}
        self._validation: list[Tensor] = []
        self._validated = 0

    def losses(self, batch: Batch, log_gain: Tensor) -> Tensor:
        """Each instance's power in dBm, or minus its smallest SINR / weight or its sum rate in dB; infinite where it
        is unsolved."""
        values = batch.values(self.solver.objective)
        with faults_unreported():
            solution = torch.func.functional_call(
                self.solver, {"schedule.log_gain": log_gain}, (batch.channels, *values)
            )
        solved = solution.solved & (solution.objective > 0)
        objective = torch.where(solved, solution.objective, 1)
        return torch.where(solved, to_dbm(objective) if self.solver.qos else -to_db(objective), torch.inf)

    @property
    def converges(self) -> bool:
        """Whether a prior holds every value, so that the latest schedule is the best guess."""
        return self.pull > 0

    def training_step(self, batch: Batch) -> Tensor:
        log_gain = self.solver.schedule.log_gain
        count = len(batch.power)
        common = lambda gains: self.losses(batch, gains), log_gain, count, self.clip
        if self.estimator == "backprop":
            gradient, losses = by_backpropagation(*common)
        else:
            rng = np.random.default_rng([self.seed, self.global_step, self.global_rank])
            gradient, losses = by_evolution(*common, self.spread, self.knots, rng)
        total, solved = _sum_and_count(losses)
        loss = total / solved.clamp_min(1)
        logged = {"train/loss_db": total / solved, "train/solved": solved / losses.numel()}
        self.log_dict(logged, batch_size=count)
        # This has the value of the loss and the estimated gradient, which DDP then averages like any other.
        return loss + (gradient * (log_gain - log_gain.detach())).sum() + self._prior()

    def _prior(self) -> Tensor:
        log_gain = self.solver.schedule.log_gain
        bends = log_gain[2:] - 2 * log_gain[1:-1] + log_gain[:-2]
        return self.smoothness * bends.square().sum() + self.pull * log_gain.square().sum()

    def validation_step(self, batch: Batch, index: int) -> None:
        log_gain = self.solver.schedule.log_gain
        if index not in self._at_start:
            self._at_start[index] = self.losses(batch, torch.zeros_like(log_gain))
        losses = self.losses(batch, log_gain)
        gains = (self._at_start[index] - losses).clamp(-GAIN_CAP, GAIN_CAP)  # NaN where neither side solves
        self._validation.append(torch.stack([_sum_and_count(gains), _sum_and_count(losses)]))
        self._validated += len(losses)

    def on_validation_epoch_start(self) -> None:
        self._validation.clear()
        self._validated = 0

    def on_validation_epoch_end(self) -> None:
        """Log the means, which are of the solved instances of all batches and ranks together."""
        sums = torch.stack(self._validation).sum(0)
        own_totals = torch.cat([sums.flatten(), sums.new_tensor([self._validated])])
        totals = self.trainer.strategy.reduce(own_totals, reduce_op="sum")
        gain, compared, loss, solved, count = totals
        self.log("val/gain_db", gain / compared.clamp_min(1), prog_bar=True, sync_dist=True)
        self.log_dict({"val/loss_db": loss / solved, "val/solved": solved / count}, sync_dist=True)

    def setup(self, stage: str) -> None:
        self._at_start.clear()

    def configure_optimizers(self) -> Any:
        optimiser = torch.optim.Adam(self.parameters(), self.learning_rate)
        total = self.trainer.estimated_stepping_batches
        cosine = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda step: (1 + math.cos(math.pi * step / total)) / 2)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": cosine, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[LIGHTNING_KEY] = self.solver._record(self.config)


def _sum_and_count(values: Tensor) -> Tensor:
    """The sum and the number of the finite values."""
    finite = values.isfinite()
    return torch.stack([torch.where(finite, values, 0).sum(), finite.sum()])
