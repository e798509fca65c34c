"""What AMBF, APSA and the rate's layers share: one class is both the paper's solver and an unrolled layer."""

import contextlib
import functools
import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np
import torch

from risbf_torch.call.route import Recipe
from risbf_torch.engine.problem import Job
from risbf_torch.engine.settings import Rule
from risbf_torch.engine.steps.row import Row
from risbf_torch.gradients.attach import THROUGH_STEPS
from risbf_torch.methods.method import Method
from risbf_torch.model.channels import Channels
from risbf_torch.model.solution import Solution
from risbf_torch.schedules import checkpoint
from risbf_torch.schedules.schedule import Columns, Schedule, untrained_columns
from risbf_torch.solvers.base import LayerSolver
from risbf_torch.stages.job import with_schedule
from risbf_torch.support.arguments import one_of, positive, whole
from risbf_torch.support.files import FileError

MOST_LAYERS = 100_000

SHALLOW = 12
"""The most layers through which a gradient is still of use."""

Plan = TypeVar("Plan")

STEPS = ("accelerated", "paper")


class ScheduledSolver(LayerSolver, Generic[Plan]):
    """A step rule with a schedule. Make one with `paper`, `unrolled` or `pretrained`.

    Args:
        plan: the lengths and stopping rules of the paper's loops; `None` for the accelerated step.

    Attributes:
        step: `"paper"` or `"accelerated"`.
        schedule: the per-iteration values; `schedule.columns()` gives them by name.
    """

    _NAME: ClassVar[str]
    _DEPTH: ClassVar[int] = 24
    _STEPS: ClassVar[tuple[str, ...]] = STEPS
    _CONSTANTS: ClassVar[dict[str, float]]
    """The columns of the paper's step, with the paper's values."""
    _RELATIVE: ClassVar[dict[str, tuple[float, float]]]
    """Their first and last values before training, where they are relative."""
    _FORMER_KNOTS: ClassVar[int]
    """The rows of `pretrained("paper")` in releases 0.2.0 and 0.3.0."""

    def __init__(self, schedule: Schedule, plan: Plan | None, *, checkpointing: bool = False, **options: Any) -> None:
        super().__init__(**options)
        self.step = "accelerated" if plan is None else "paper"
        self.schedule, self._plan, self._checkpointing = schedule, plan, checkpointing

    @classmethod
    def unrolled(
        cls,
        layers: int | None = None,
        step: str = "accelerated",
        *,
        checkpointing: bool = False,
        knots: int | None = None,
        **options: Any,
    ) -> Self:
        """A fixed number of layers with a learnable schedule, untrained. It never synchronises with a GPU.

        Args:
            layers: by default 24, and 16 for the sum rate.
            step: `"accelerated"`, or `"paper"` for the paper's exact step, starting from its constants.
            checkpointing: recompute each layer in the backward pass, to save memory in deep stacks.
            knots: learn only this many rows, evenly spaced, and interpolate the layers between them.
            options: those of `LayerSolver`; any column of the schedule, as its first value or as a list of its rows;
                and those of the paper's step, which follow.
            relative: the schedule holds the lengths of steps, which carry from one size and SNR to another.
            layers_per_round: AMBF solves for the precoder once in this many layers.
            weight_steps, refresh_basis: as in `APSA.paper`.
            separate_passes: APSA's two passes on the weights alone get the columns `first_pass_step` and
                `last_pass_step`. Without it, they take the first and the last layer's `weight_step`.
        """
        layers = cls._DEPTH if layers is None else layers
        rows = whole("layers", layers, 1, MOST_LAYERS) if knots is None else whole("knots", knots, 2, MOST_LAYERS)
        if one_of("step", step, cls._STEPS) == "accelerated":
            columns = cls._untrained(rows)
        else:
            columns = cls._paper_columns(rows, options)
        for name in columns.keys() & options.keys():
            columns[name] = _column(name, options.pop(name), columns[name])
        return cls._layers(step, columns, layers, checkpointing=checkpointing, **options)

    @classmethod
    def pretrained(cls, source: str | Path = "accelerated", *, layers: int | None = None, **options: Any) -> Self:
        """Trained layers, frozen; `requires_grad_()` lets them learn again.

        Args:
            source: a shipped schedule (`"accelerated"` or `"paper"`), a file from `save`, or a Lightning checkpoint.
            layers: which of the shipped depths. AMBF's and APSA's accelerated step has 24 (the default) and 12. The
                paper's step has 2,048 and 512 for AMBF, and 320 and 80 for APSA; the longer is the default. A saved
                schedule on knots is stretched to any depth.
            options: those of `LayerSolver`, and `checkpointing`.
        """
        if layers is not None and source in cls._STEPS:
            record = checkpoint.read_shipped(str(source), cls._NAME, whole("layers", layers))
        else:
            record = checkpoint.read_record(source, cls._NAME)
        step = record.get("step")
        columns = record["schedule"]
        recorded = record["options"] if isinstance(record.get("options"), dict) else {}
        names: Collection[str] = Row._fields
        if step == "paper" and step in cls._STEPS:
            names = cls._paper_columns(1, recorded)
        if step not in cls._STEPS or columns.keys() != set(names):
            raise FileError(f"{source}: step {step!r} with columns {list(columns)} is no schedule of {cls._NAME}")
        columns = {name: columns[name] for name in names}
        try:
            stored = cls._layers(step, columns, **record["options"])._structure()
        except (KeyError, TypeError, ValueError) as error:
            raise FileError(f"{source}: damaged options ({error})") from None
        if options.get("relative", relative := stored.get("relative")) != relative:
            raise ValueError(f"relative: the values in {source} are {'relative' if relative else 'absolute'}")
        if options.get("separate_passes", separate := stored.get("separate_passes")) != separate:
            raise ValueError(f"separate_passes: {source} has {'' if separate else 'no '}columns for the passes")
        if layers not in (None, depth := checkpoint.depth_of(record)):
            if "layers" not in stored:
                raise ValueError(f"layers: {source} holds {depth} layers, not {layers}")
            options["layers"] = layers
        solver = cls._layers(step, columns, **{**stored, **options})
        solver.schedule.log_gain.requires_grad = False  # `requires_grad_` is refused inside `torch.func`
        return solver

    def save(self, path: str | Path, config: Any = None) -> None:
        """Write the layers as a JSON file for `pretrained`. `config` is any plain record of how they were trained."""
        checkpoint.write_record(path, self._record(config))

    def capture(self, channels: Channels, *values: Any) -> Callable[..., Solution]:
        """Record these layers as a CUDA graph, for inference.

        Pass what you would pass to a call, by position. The result takes the same arguments, with the same
        shapes, and replays the graph on them.
        """
        from risbf_torch.solvers.graphs import Captured

        if self._synchronises:
            raise RuntimeError("only unrolled or pretrained layers can be captured: paper mode stops on convergence")
        return Captured(self, channels, values)

    @classmethod
    def _untrained(cls, rows: int) -> Columns:
        """The accelerated step's first schedule."""
        return untrained_columns(rows)

    @classmethod
    def _paper_columns(cls, rows: int, options: Mapping[str, Any]) -> Columns:
        """The first schedule of the paper's step, for these options of `unrolled`."""
        if options.get("relative"):
            return {name: np.geomspace(*ends, rows).tolist() for name, ends in cls._RELATIVE.items()}
        return {name: [value] * rows for name, value in cls._CONSTANTS.items()}

    @classmethod
    def _layers(cls, step: str, columns: Columns, layers: int | None = None, **options: Any) -> Self:
        schedule = Schedule(columns, True, None if layers is None else whole("layers", layers, 1, MOST_LAYERS))
        return cls._paper_layers(schedule, **options) if step == "paper" else cls(schedule, None, **options)

    @classmethod
    def _paper_layers(cls, schedule: Schedule, **options: Any) -> Self:
        """The paper's algorithm with fixed loop lengths."""
        raise NotImplementedError

    def _structure(self) -> dict[str, Any]:
        """The options of `_layers` that a file must keep."""
        return {} if len(self.schedule) == len(self.schedule.initial) else {"layers": len(self.schedule)}

    def _load_from_state_dict(self, state: dict[str, torch.Tensor], prefix: str, *rest: Any) -> None:
        """Let the shipped schedule of the paper's step take the smaller table that an earlier release's had."""
        stored, held = state.get(f"{prefix}schedule.initial"), self.schedule.initial
        structure = self._structure()
        if stored is not None and structure.get("relative") and "layers" in structure:
            former = self._FORMER_KNOTS, len(self._RELATIVE)
            if stored.shape == former and len(held) > len(stored):
                self.schedule.shrink(*former)
        super()._load_from_state_dict(state, prefix, *rest)

    @classmethod
    def _constant(cls, *values: float) -> Schedule:
        columns = {
            name: [positive(name, x, zero=name == "rho")] for name, x in zip(cls._CONSTANTS, values, strict=True)
        }
        return Schedule(columns, learnable=False)

    def _record(self, config: Any) -> dict[str, Any]:
        if self._synchronises:
            raise RuntimeError("paper mode has no learned schedule to save")
        rows = dict(zip(self.schedule.names, self.schedule.rows().detach().T.tolist(), strict=True))
        return checkpoint.make_record(self._NAME, self.step, self._structure(), rows, config)

    @property
    def _synchronises(self) -> bool:
        return not self.schedule.learnable

    def _method(self) -> Method:
        """The algorithm of this step rule."""
        raise NotImplementedError

    def _recipe(self) -> Recipe:
        return self._recipe_for(
            self._method(),
            gradients=self._gradients(THROUGH_STEPS),
            checkpointing=self._checkpointing,
            synchronises=self._synchronises,
        )

    def _ready(self, job: Job, trace: bool) -> Job:
        is_deep = self._synchronises or len(self.schedule) > SHALLOW
        is_frozen = not self.schedule.log_gain.requires_grad
        if self.gradient_steps is None and is_deep and is_frozen and _will_backpropagate(job):
            _hint_at_gradient_steps()
        with contextlib.nullcontext() if self.gradient_steps is None else torch.no_grad():
            return with_schedule(job, self.schedule())

    def extra_repr(self) -> str:
        return f"step={self.step!r}, backend={self.backend!r}"


def _column(name: str, given: float | Sequence[float], default: list[float]) -> list[float]:
    """A column's rows as they are given, or the default ones scaled to a first value."""
    if not isinstance(given, list | tuple):
        return [positive(name, given) * (value / default[0]) for value in default]
    if len(given) != len(default):
        raise ValueError(f"{name}: expected one number, or one for each of {len(default)} rows; got {len(given)}")
    return [positive(name, value) for value in given]


def _will_backpropagate(job: Job) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in job.tensors())


@functools.cache
def _hint_at_gradient_steps() -> None:
    """Suggest `gradient_steps`, once in a process."""
    logging.getLogger("risbf_torch").warning(
        "Gradients through many frozen layers are slow, and too noisy to train on. Try gradient_steps=2."
    )


def stopping_rule(max_steps: int, patience: int, tolerance: float) -> Rule:
    return Rule(whole("max_steps", max_steps, 0), whole("patience", patience), positive("tolerance", tolerance, True))


def fixed_length(steps: int, relative: bool) -> Rule:
    return Rule(steps, steps + 1, 0.0, bool(relative))
