"""The LightningModule."""

import copy
import math
from typing import Any, Literal

import lightning
import numpy as np
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn
from torch.nn.functional import pad

from risbf_torch import board
from risbf_torch.engine.backends import stored_name
from risbf_torch.model.solution import Solution
from risbf_torch.model.surface import Surface
from risbf_torch.objectives.built_in import OBJECTIVES
from risbf_torch.schedules.checkpoint import LIGHTNING_KEY
from risbf_torch.schedules.schedule import ADDED_COLUMNS, Schedule, lacks_added_columns, with_added_columns
from risbf_torch.solvers.ambf import AMBF
from risbf_torch.solvers.apsa import APSA
from risbf_torch.solvers.rate import RateLayers
from risbf_torch.solvers.scheduled import STEPS, ScheduledSolver
from risbf_torch.solvers.tracker import Tracker, solver_in
from risbf_torch.support.arguments import one_of, positive, whole
from risbf_torch.support.warning import warn
from risbf_torch.surfaces.records import from_record, to_record
from risbf_torch.training.data import batch_number
from risbf_torch.training.gradients import by_backpropagation, by_evolution
from risbf_torch.training.task import Instances, Loss, Task, objective_of

_FAMILIES: dict[str, type[ScheduledSolver]] = {"qos": AMBF, "mmf": APSA, "rate": RateLayers}

GAIN_CAP = 10.0
"""In validation, an instance gains or loses at most this many dB; one solved by only one side counts in full."""

SHARED_DRAWS = 8
"""The random changes in a step of `evolution`, for a module whose instances must all have the same schedules."""

_PRECISIONS = ("32-true", "64-true", "16-mixed", "bf16-mixed")

_FOR_LAYERS = ("problem", "step", "layers", "options", "start_from", "tracks")

_OWN_KEY = "risbf_learner"
"""Where a checkpoint holds the module's first tensors, and the `arguments`."""


class ScheduleLearner(lightning.LightningModule):
    """A LightningModule that trains unrolled layers, or a module of your own.

    By default the loss is the objective in dB, so it needs no labels. The loader yields a `Batch`, a `ModelBatch`, or
    `Channels` that are solved with `arguments`. Of a `SolvedSet`, it takes the channels.

    Args:
        problem: `qos` trains AMBF, `mmf` trains APSA, and `rate` trains RateLayers.
        step: `accelerated` or `paper`.
        layers: the depth.
        options: further arguments of `unrolled`. A `surface` may be named, as in a sweep.
        start_from: a schedule to fine-tune, named as for `pretrained`. It must have this step and depth.
        estimator: how gradients are found. `evolution` takes finite differences, and trains only schedules. The
            paper's step needs it. `backprop` uses autograd.
        learning_rate: Adam's first rate, on the logarithms of a schedule. It falls to zero along a cosine.
        clip: the bound on one instance's gradient. With `backprop` it bounds the norm in a schedule. With `evolution`
            it bounds the difference of the two losses.
        spread: the size of the random changes that `evolution` makes to the logarithms.
        knots: those changes are drawn at this many layers, and are linear between them.
        seed: the seed of those changes.
        smoothness: a penalty on a jagged schedule. It adds this many dB for each squared second difference of the
            logarithms' changes, from row to row.
        pull: a penalty on leaving the start. It adds this many dB for each squared change of a logarithm. Without
            these two penalties, values that hardly affect the loss drift with the noise.
        solver: a module to train, in place of the first five arguments. It is called as a solver is, and returns a
            `Solution`. It is trained in place.
        loss: `loss(solution, channels)` gives each instance's loss. A loss that is not finite is left out.
        arguments: keyword arguments for every call of the solver, such as its `power`.
        tracks: train the layers in a `Tracker`. The batches are then runs, `[batch, slots]`.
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
        solver: nn.Module | None = None,
        loss: Loss | None = None,
        arguments: dict[str, Any] | None = None,
        tracks: bool = False,
    ) -> None:
        super().__init__()
        if isinstance(surface := (options or {}).get("surface"), Surface):
            options = (options or {}) | {"surface": _named(surface)}
        self.save_hyperparameters(ignore=["solver", "loss", "arguments"], logger=False)
        one_of("problem", problem, list(_FAMILIES))
        if solver is None:
            self.solver: Any = _layers(problem, step, layers, options or {}, start_from)
            self.solver = Tracker(self.solver) if tracks else self.solver
        elif not isinstance(solver, nn.Module):
            raise TypeError(f"solver: expected a torch.nn.Module, got {type(solver).__name__}")
        elif (step, layers, options, start_from, tracks) != ("accelerated", 24, None, None, False):
            raise ValueError(
                "solver: it takes the place of step, layers, options, start_from and tracks, so give none of them"
            )
        else:
            self.solver = solver
        if loss is not None and not callable(loss):
            raise TypeError(f"loss: expected a function of a solution and its channels, got {type(loss).__name__}")
        self.loss = loss  # one that is a module moves with this one
        self.arguments = dict(arguments or {})
        self.objective = objective_of(self.solver, self.arguments, OBJECTIVES[problem])
        self.estimator = one_of("estimator", estimator, ("backprop", "evolution"))
        self.learning_rate = positive("learning_rate", learning_rate)
        self.clip = positive("clip", clip)
        self.spread = positive("spread", spread)
        self.knots = whole("knots", knots)
        self.seed = whole("seed", seed, 0)
        self.smoothness = positive("smoothness", smoothness, zero=True)
        self.pull = positive("pull", pull, zero=True)
        self.config: dict[str, Any] = {"model": copy.deepcopy(dict(self.hparams))}
        """What saved schedules record of their training."""
        self._has_own_solver = solver is not None
        self._at_start = {name: tensor.detach().clone() for name, tensor in _learned_tensors(self.solver).items()}
        self._sums: list[Tensor] = []
        self._is_checked = False
        self._is_apart: dict[torch.Size, bool] = {}

    @property
    def task(self) -> Task:
        return Task(self.solver, self.objective, self.loss, self.arguments)

    @property
    def converges(self) -> bool:
        """Whether a prior holds every value, so that the latest schedule is the best guess."""
        return self.pull > 0

    def forward(self, batch: Instances) -> Solution:
        """Solve a batch as training does. `Trainer.predict` calls this."""
        return self.task.solution(batch, {})

    def setup(self, stage: str) -> None:
        """Refuse a trainer that would round the solver's double precision away, before it does."""
        if self.trainer.precision not in _PRECISIONS:
            raise ValueError(
                f"precision: {self.trainer.precision} would round the schedule and the channels too far. Use one of "
                f"{', '.join(_PRECISIONS)}"
            )
        if self.trainer.strategy.root_device.type == "mps":
            raise ValueError("accelerator: MPS has no float64, which the solvers need. Give accelerator='cpu'")

    def on_train_start(self) -> None:
        """Log the settings. With a solver of your own, those that would have made one are left out."""
        settings = dict(self.hparams)
        if self._has_own_solver:
            settings = {name: x for name, x in settings.items() if name not in _FOR_LAYERS}
        settings["solver"] = type(self.solver).__name__
        for logger in self.loggers if self.trainer.is_global_zero else ():
            if isinstance(logger, TensorBoardLogger):
                board.write_settings(logger.experiment, settings)
            else:
                logger.log_hyperparams(settings)

    def on_fit_start(self) -> None:
        """Refuse a parameter that the estimator cannot reach."""
        self._is_checked = False
        learning = [name for name, parameter in self.named_parameters() if parameter.requires_grad]
        schedules = [f"solver.{name}" for name in self.task.schedules()]
        if self.estimator == "evolution" and (others := [name for name in learning if name not in schedules]):
            raise ValueError(
                f"{others[0]} would not train: the estimator `evolution` moves schedules alone. Give "
                "estimator='backprop', or freeze it"
            )

    def training_step(self, batch: Instances, batch_idx: int = 0) -> Tensor:
        task = self.task
        channels, _ = task.call_for(batch)
        log_gains, solved = task.schedules_for(batch), []
        if channels.batch_shape not in self._is_apart:
            self._is_apart[channels.batch_shape] = task.keeps_instances_apart(batch)
        is_apart = self._is_apart[channels.batch_shape]
        count = len(channels) if is_apart else 1 if self.estimator == "backprop" else SHARED_DRAWS

        def each_its_own(gains: dict[str, Tensor]) -> Tensor:
            losses, is_solved = task.losses(batch, gains)
            solved.append(is_solved.float().mean())
            return losses

        def one_for_all(gains: dict[str, Tensor]) -> Tensor:
            """The batch's mean loss under each set of schedules."""
            sets = ({name: x[index] for name, x in gains.items()} for index in range(count))
            return torch.stack([torch.div(*_sum_and_count(each_its_own(shared))) for shared in sets])

        losses_under = each_its_own if is_apart else one_for_all
        if self.estimator == "backprop":
            losses = by_backpropagation(losses_under, log_gains, count, self.clip)
            to_descend = torch.where(losses.isfinite(), losses, 0).mean()
        else:
            rng = np.random.default_rng([self.seed, batch_number(self.trainer, batch_idx), self.global_rank])
            losses = by_evolution(losses_under, log_gains, count, self.clip, self.spread, self.knots, rng)
            to_descend = losses.mean()  # an instance that only one of its two solves serves counts too
        if not self._is_checked:
            self._require_gradients(to_descend, batch)
        total, finite = _sum_and_count(losses.detach())
        self.log_dict(
            {"train/loss_db": total / finite, "train/solved": sum(solved) / len(solved)}, batch_size=len(channels)
        )
        return to_descend + sum(map(self._prior, task.schedules().values()))

    def _prior(self, log_gain: Tensor) -> Tensor:
        bends = log_gain[2:] - 2 * log_gain[1:-1] + log_gain[:-2]
        return self.smoothness * bends.square().sum() + self.pull * log_gain.square().sum()

    def _require_gradients(self, loss: Tensor, batch: Instances) -> None:
        """Refuse a parameter that the first batch's loss does not depend on."""
        self._is_checked = True
        if self.estimator == "evolution":
            idle = [f"solver.{name}" for name in self.task.unread_schedules(batch)]
            cause = "the solver never reads that schedule"
        else:
            reached = _leaves_of(loss)
            idle = [name for name, x in self.named_parameters() if x.requires_grad and id(x) not in reached]
            cause = "the loss has no gradient in it. With gradient_steps a schedule and a start get none"
        if idle:
            raise ValueError(f"{idle[0]} would not train: {cause}. Freeze it, or take it out")

    def on_train_end(self) -> None:
        """Name the parameters that only ever got a gradient of zero, which no first step can foresee."""
        learning = {name: x for name, x in self.solver.named_parameters() if x.requires_grad and name in self._at_start}
        still = [f"solver.{name}" for name, x in learning.items() if torch.equal(x, self._at_start[name].to(x))]
        if still and self.global_step > 0:
            warn(
                f"{', '.join(still)} did not train: every gradient was zero. Check that some instances are solved, "
                "that the call's `schedule` does not replace it, and that the loss depends on it"
            )

    def validation_step(self, batch: Instances, index: int, dataloader_idx: int = 0) -> None:
        """Compare the solver with its start on this very batch, since a loader may never repeat one."""
        held = _learned_tensors(self.solver)
        before, _ = self.task.losses(
            batch, {name: x.to(held[name]) for name, x in self._at_start.items() if name in held}
        )
        losses, is_solved = self.task.losses(batch, {})
        gains = (before - losses).clamp(-GAIN_CAP, GAIN_CAP)  # NaN where neither side solves
        self._sums.append(torch.stack([_sum_and_count(x.to(losses)) for x in (gains, losses, is_solved)]))

    test_step = validation_step

    def _clear_sums(self) -> None:
        self._sums.clear()

    on_validation_epoch_start = on_test_epoch_start = _clear_sums

    def on_validation_epoch_end(self) -> None:
        self._log_means("val")

    def on_test_epoch_end(self) -> None:
        self._log_means("test")

    def _log_means(self, stage: str) -> None:
        """Log the means, which are of the solved instances of all batches and ranks together."""
        sums = self.trainer.strategy.reduce(torch.stack(self._sums).sum(0), reduce_op="sum")
        (gain, compared), (loss, finite), (solved, count) = sums
        self.log(f"{stage}/gain_db", gain / compared.clamp_min(1), prog_bar=True, sync_dist=True)
        self.log_dict({f"{stage}/loss_db": loss / finite, f"{stage}/solved": solved / count}, sync_dist=True)

    def configure_optimizers(self) -> Any:
        """Adam, with a rate that depends on the step alone, so that a run can be resumed to a later end."""
        learning = [parameter for parameter in self.parameters() if parameter.requires_grad]
        if not learning:
            raise ValueError("solver: it has no parameter that learns; pretrained layers need .requires_grad_()")
        optimiser = torch.optim.Adam(learning, self.learning_rate)
        trainer = self.trainer
        steps, epochs = trainer.estimated_stepping_batches, trainer.max_epochs or 0

        def share_done(step: int) -> float:
            if 0 < steps < math.inf:
                return min(step / steps, 1)
            return trainer.current_epoch / epochs if epochs > 0 else 0  # a loader with no length, or a run with no end

        def cosine(step: int) -> float:
            return (1 + math.cos(math.pi * share_done(step))) / 2

        scheduler = torch.optim.lr_scheduler.LambdaLR(optimiser, cosine)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Store no code, so that the file opens with `weights_only`."""
        plain = {name: value for name, value in self.arguments.items() if _is_plain(value)}
        lacking = ["loss"] * (self.loss is not None) + sorted(self.arguments.keys() - plain.keys())
        record = {"start": self._at_start, "own_solver": self._has_own_solver, "arguments": plain, "lacking": lacking}
        checkpoint[_OWN_KEY] = record
        if isinstance(layers := solver_in(self.solver), ScheduledSolver):
            checkpoint[LIGHTNING_KEY] = layers._record(self.config)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        _add_columns(checkpoint, self)
        record = checkpoint.get(_OWN_KEY)
        if record is None:  # releases up to 0.3.0 trained one schedule, from log gains of zero
            log_gain = checkpoint["state_dict"]["solver.schedule.log_gain"]
            self._at_start = {"schedule.log_gain": torch.zeros_like(log_gain)}
            return
        if record["own_solver"] and not self._has_own_solver:
            raise ValueError("solver: give a module to restore, as in load_from_checkpoint(path, solver=Module())")
        self._at_start = record["start"]
        self.arguments = record["arguments"] | self.arguments
        given = ["loss"] * (self.loss is not None) + list(self.arguments)
        if lacking := [name for name in record["lacking"] if name not in given]:
            warn(
                f"{', '.join(lacking)}: a checkpoint cannot hold that, so pass it to load_from_checkpoint again "
                "before you train or validate"
            )


def _named(surface: Surface) -> dict[str, Any]:
    """A surface as the plain values that a checkpoint can hold."""
    if (record := to_record(surface))["kind"] == "own":
        raise ValueError("options: a checkpoint cannot hold a surface of your own. Give layers on it as the `solver`")
    return record


def _add_columns(checkpoint: dict[str, Any], learner: ScheduleLearner) -> None:
    """Give the accelerated schedules of a checkpoint from up to release 0.4 their last columns, in Adam's state too."""
    learning = [id(parameter) for parameter in learner.parameters() if parameter.requires_grad]
    for name, schedule in learner.named_modules():
        if not (isinstance(schedule, Schedule) and set(ADDED_COLUMNS) <= set(schedule.names)):
            continue
        checkpoint["state_dict"] |= with_added_columns(checkpoint["state_dict"], f"{name}.")
        start = checkpoint.get(_OWN_KEY, {}).get("start", {})
        start |= with_added_columns(start, f"{name}.".removeprefix("solver."))
        for optimiser in checkpoint.get("optimizer_states", ()) if schedule.log_gain.requires_grad else ():
            moments = optimiser["state"].get(learning.index(id(schedule.log_gain)), {})
            moments |= {key: pad(x, (0, len(ADDED_COLUMNS))) for key, x in moments.items() if lacks_added_columns(x)}


def _is_plain(value: object) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return isinstance(value, Tensor) or type(value) in (bool, int, float, str)


def _layers(problem: str, step: str, layers: int, options: dict[str, Any], start_from: str | None) -> ScheduledSolver:
    """The layers that a config describes."""
    family = _FAMILIES[problem]
    if "backend" in options:
        options = options | {"backend": stored_name(options["backend"])}
    if isinstance(options.get("surface"), str | dict):
        options = options | {"surface": from_record(options["surface"])}
    solver = family.unrolled(layers, step, **options)
    if start_from is not None:
        depth = layers if start_from in STEPS else None
        solver = family.pretrained(start_from, layers=depth, **options).requires_grad_()
        if (found := (solver.step, len(solver.schedule))) != (step, layers):
            raise ValueError(f"start_from: expected the step and layers {(step, layers)}, got {found}")
    if solver.gradient_steps is not None:
        raise ValueError("options: with gradient_steps a schedule gets no gradient; leave it out to train one")
    return solver


def _learned_tensors(module: nn.Module) -> dict[str, Tensor]:
    """What training can change: the parameters, and buffers such as a batch norm's."""
    return dict(module.named_parameters()) | dict(module.named_buffers())


def _leaves_of(loss: Tensor) -> set[int]:
    """The ids of the tensors that a backward pass from `loss` would reach."""
    seen, waiting = set(), [loss.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            waiting.extend(earlier for earlier, _ in node.next_functions)
    return {id(node.variable) for node in seen if hasattr(node, "variable")}


def _sum_and_count(values: Tensor) -> Tensor:
    """The sum and the number of the finite values."""
    finite = values.isfinite()
    return torch.stack([torch.where(finite, values, 0).sum(), finite.sum()])
