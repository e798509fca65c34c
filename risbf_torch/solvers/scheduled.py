"""What AMBF, APSA and the rate's layers share: one class is both the paper's solver and an unrolled layer."""

import contextlib
import functools
import logging
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np
import torch

from risbf_torch.call.route import Recipe, refuse_options
from risbf_torch.call.stepping import LayerState, first_state, last_solution, next_state
from risbf_torch.engine.problem import Job
from risbf_torch.engine.settings import Rule
from risbf_torch.engine.steps.row import Row
from risbf_torch.gradients.attach import THROUGH_STEPS
from risbf_torch.jobs.arguments import with_schedule
from risbf_torch.methods.method import Method
from risbf_torch.model.channels import Channels
from risbf_torch.model.limits import Limits
from risbf_torch.model.solution import Solution
from risbf_torch.model.surface import Surface, require_surface
from risbf_torch.schedules import checkpoint
from risbf_torch.schedules.schedule import Columns, Schedule, untrained_columns, with_added_columns
from risbf_torch.solvers.base import LayerSolver
from risbf_torch.solvers.graphs import Captured
from risbf_torch.solvers.replay import Replay
from risbf_torch.support.arguments import Values, as_tensor, one_of, positive, whole
from risbf_torch.support.files import FileError
from risbf_torch.support.transforms import eager, tensors_in
from risbf_torch.support.warning import warn

MOST_LAYERS = 100_000

SHALLOW = 12
"""The most layers through which a gradient is still of use."""

Plan = TypeVar("Plan")

STEPS = ("accelerated", "paper")

TABLE_KINDS = ("AMBF's absolute steps", "AMBF's relative steps", "APSA's absolute steps", "APSA's relative steps")
"""A `state_dict` of the paper's step holds the place of its kind here, so the order must stay."""

_KIND_KEY = "table_kind"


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
        model = {name: options.pop(name, None) for name in ("surface", "shared_surface") if plan is None}
        super().__init__(**options)
        if model:
            self._set(surface=require_surface(model["surface"]), shared_surface=bool(model["shared_surface"]))
            refuse_options(self.surface, None, self.phase_bits, None)
        self.step = "accelerated" if plan is None else "paper"
        self.schedule, self._plan, self._checkpointing = schedule, plan, checkpointing

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self.step == "accelerated":
            self.schedule.add_columns()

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
        """Make untrained layers: a fixed number of steps, with a schedule that can learn.

        The *schedule* has a row for each layer, and a column for each value of the step, such as its step size.

        Args:
            layers: the depth. The default is 24, or 16 for the sum rate.
            step: `"accelerated"` for this library's step, or `"paper"` for the paper's. `RateLayers` has only the
                first.
            checkpointing: recompute each layer in the backward pass, to save memory.
            knots: learn only this many evenly spaced rows, and interpolate the layers between them.
            options: those of every solver: `seed`, `backend`, `phase_bits`, `memory_limit` and `gradient_steps`.
                A column of the schedule is an option too, as in `phase_step=0.5`. Give its first value, or a value
                for each row.
            surface, shared_surface: as for a joint solver. The paper's step refuses them, and has the options below.
            relative: measure each step against the size of its subgradient. The same schedule then suits any size and
                SNR. Without it, the schedule starts from the paper's constants.
            layers_per_round: AMBF solves for the precoder once in this many layers. The default is 8.
            weight_steps, refresh_basis: as in `APSA.paper`. Here `weight_steps` is 24 by default.
            separate_passes: give APSA's two passes on the beam weights their own columns, `first_pass_step` and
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
        """Load trained layers. They are frozen; `requires_grad_()` lets them learn again.

        Args:
            source: `"accelerated"` is the shipped schedule for this library's step. `"paper"` is the one for the
                paper's step. A path names a file from `save`, or a Lightning checkpoint.
            layers: one of the shipped depths, of which the longest is the default. For AMBF and APSA, the accelerated
                step has 24 and 12. The paper's step has 2,048, 512 and 24 for AMBF, and 320, 80 and 24 for APSA. A
                saved schedule with `knots` is stretched to any depth.
            options: those of every solver: `seed`, `backend`, `phase_bits`, `memory_limit` and `gradient_steps`.
                It also takes `checkpointing`, `surface` and `shared_surface`, as `unrolled` does.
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

    @eager
    def init(self, channels: Channels, *values: Any, trace: bool = False, **named: Any) -> LayerState:
        """Return the state before the first layer. It takes the arguments of a call.

        >>> import risbf_torch as rb
        >>> layers = rb.APSA.pretrained()
        >>> state = layers.init(rb.Scenario().sample(2), power=0.01)
        >>> while state.layer < len(layers.schedule):
        ...     state = layers.advance(state, phase_step=0.5)
        >>> layers.finish(state).feasible.tolist()
        [True, True]
        """
        if self._synchronises:
            raise RuntimeError('paper mode has no layers, since it stops on convergence; use unrolled(layers, "paper")')
        job = self._job(channels, *values, **named)
        return first_state(self._recipe(), with_schedule(job, self._table()), trace)

    @eager
    def advance(self, state: LayerState, **values: Values) -> LayerState:
        """Take one layer, and return the new state.

        Args:
            state: what `init` or `advance` returned.
            values: this layer's values, by the column's name. Each is a number or a tensor `[...]`. A column that you
                leave out comes from the schedule.
        """
        self._require_own(state)
        if state.layer == len(self.schedule):
            raise ValueError(f"state: it has taken all {state.layer} layers. Call `finish` to get its solution")
        if passes := [name for name in values if name in self.schedule.names and name.endswith("_pass_step")]:
            raise ValueError(f"{passes[0]}: this column belongs to no layer. Give it to init, in `schedule`")
        columns = self.schedule.for_layer(values, state._batch, state._device)
        return next_state(state, self._table()[..., state.layer, :], columns)

    @eager
    def finish(self, state: LayerState) -> Solution:
        """Turn a state into a `Solution`, after any number of layers."""
        self._require_own(state)
        return last_solution(state, self._table())

    def save(self, path: str | Path, config: Any = None) -> None:
        """Write the layers as a JSON file for `pretrained`. `config` is any plain record of how they were trained."""
        checkpoint.write_record(path, self._record(config))

    def capture(self, channels: Channels, *values: Any, limits: Limits | None = None) -> Callable[..., Solution]:
        """Prepare these layers for many calls of one shape, with no gradients.

        Pass the arguments of a call, by position. It returns a function that takes the same arguments, with the same
        shapes. On a GPU, that replays a CUDA graph. On a CPU, it skips the checks and the routing of each call.
        That function may take `limits` of the same shapes too, and otherwise keeps these.
        """
        if self._synchronises:
            raise RuntimeError("only unrolled or pretrained layers can be captured: paper mode stops on convergence")
        return (Replay if channels.device.type == "cpu" else Captured)(self, channels, values, limits)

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

    def _on(self, surface: Surface | None) -> Self:
        """Layers that share this schedule, on another surface."""
        options = self._options | {"surface": surface, "shared_surface": self.shared_surface}
        return type(self)(self.schedule, self._plan, checkpointing=self._checkpointing, **options)

    def _structure(self) -> dict[str, Any]:
        """The options of `_layers` that a file must keep."""
        return {} if len(self.schedule) == len(self.schedule.initial) else {"layers": len(self.schedule)}

    def _save_to_state_dict(self, state: dict[str, torch.Tensor], prefix: str, *rest: Any) -> None:
        super()._save_to_state_dict(state, prefix, *rest)
        if self._table_kind is not None:
            state[prefix + _KIND_KEY] = torch.tensor(TABLE_KINDS.index(self._table_kind))

    def _load_from_state_dict(self, state: dict[str, torch.Tensor], prefix: str, *rest: Any) -> None:
        """Refuse a table of another kind. Releases up to 0.3.0 did not record the kind."""
        kind, table = state.pop(prefix + _KIND_KEY, None), state.get(f"{prefix}schedule.initial")
        own = self._table_kind
        if own is not None and kind is not None and TABLE_KINDS[round(float(kind))] != own:
            *_, errors = rest
            errors.append(f"{prefix}schedule: it holds {TABLE_KINDS[round(float(kind))]}, and these layers take {own}")
            state |= self.schedule.state_dict(prefix=f"{prefix}schedule.")  # so that nothing is overwritten
        elif own is not None and kind is None and table is not None:
            self._take_former_table(table, own)
        elif self.step == "accelerated":
            state |= with_added_columns(state, f"{prefix}schedule.")
        super()._load_from_state_dict(state, prefix, *rest)

    def _take_former_table(self, table: torch.Tensor, own_kind: str) -> None:
        """Make room for the smaller table that the shipped schedule had, or warn of one that starts unlike ours."""
        held, structure = self.schedule.initial, self._structure()
        former = self._FORMER_KNOTS, len(self._RELATIVE)
        if structure["relative"] and "layers" in structure and table.shape == former:
            if len(held) > len(table):
                self.schedule.shrink(*former)
        elif table.shape == held.shape and not torch.allclose(table.to(held), held):
            warn(f"this state_dict does not say whether its steps are relative; they are taken as {own_kind}")

    @property
    def _table_kind(self) -> str | None:
        """What the columns mean, where tables of the same shape can differ in that."""
        if self.step != "paper" or self._synchronises:
            return None
        return f"{self._NAME}'s {'relative' if self._structure()['relative'] else 'absolute'} steps"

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

    @property
    def _turns_phases(self) -> bool:
        """Whether paper mode takes any step on the phases."""
        raise NotImplementedError

    def _method(self) -> Method:
        """The algorithm of this step rule."""
        raise NotImplementedError

    def _recipe(self) -> Recipe:
        return self._recipe_for(
            self._method(),
            gradients=self._gradients(THROUGH_STEPS),
            checkpointing=self._checkpointing,
            synchronises=self._synchronises,
            shared_surface=self.shared_surface,
            may_stall=self._synchronises and self._turns_phases,
        )

    def _columns(self, schedule: Mapping[str, Values], device: torch.device) -> dict[int, torch.Tensor]:
        return self.schedule.for_call(schedule, device)

    def _table(self) -> torch.Tensor:
        """The schedule, with a gradient only where autograd goes through the layers."""
        with contextlib.nullcontext() if self.gradient_steps is None else torch.no_grad():
            return self.schedule()

    def _ready(self, job: Job, trace: bool) -> Job:
        is_deep = self._synchronises or len(self.schedule) > SHALLOW
        is_frozen = not self.schedule.log_gain.requires_grad
        if self.gradient_steps is None and is_deep and is_frozen and _will_backpropagate(job):
            _hint_at_other_gradients(any(x.requires_grad for x in tensors_in((job.start, job.columns))))
        return with_schedule(job, self._table())

    def _require_own(self, state: LayerState) -> None:
        if not isinstance(state, LayerState):
            raise TypeError(f"state: expected what init or advance returned, got {type(state).__name__}")
        if not state._suits(self.objective, self._method(), len(self.schedule), len(self.schedule.names)):
            raise ValueError(f"state: {state} comes from other layers than these {len(self.schedule)} of {self._NAME}")

    def extra_repr(self) -> str:
        surface = "" if self.surface is None else f", surface={self.surface}"
        return f"step={self.step!r}, backend={self.backend!r}{surface}"


def _column(name: str, given: Values, default: list[float]) -> list[float]:
    """A column's rows as they are given, or the default ones scaled to a first value."""
    values = as_tensor(name, given)
    if values.ndim == 0:
        return [positive(name, values.item(), zero=True) * (value / default[0]) for value in default]
    if values.shape != (len(default),):
        got = len(values) if values.ndim == 1 else f"the shape {list(values.shape)}; a call's `schedule` takes a batch"
        raise ValueError(f"{name}: expected one number, or one for each of {len(default)} rows; got {got}")
    return [positive(name, value, zero=True) for value in values.tolist()]


def _will_backpropagate(job: Job) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in job.tensors())


@functools.cache
def _hint_at_other_gradients(is_for_settings: bool) -> None:
    """Suggest a better gradient, once in a process. A start and a schedule get none from `gradient_steps`."""
    remedy = "risbf_torch.smoothed for a start or a schedule" if is_for_settings else "gradient_steps=2"
    logging.getLogger("risbf_torch").warning(
        f"Gradients through many frozen layers are slow, and too noisy to train on. Try {remedy}."
    )


def stopping_rule(max_steps: int, patience: int, tolerance: float) -> Rule:
    return Rule(whole("max_steps", max_steps, 0), whole("patience", patience), positive("tolerance", tolerance, True))


def fixed_length(steps: int, relative: bool) -> Rule:
    return Rule(steps, steps + 1, 0.0, bool(relative))
