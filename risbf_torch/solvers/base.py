"""What all solvers share: their options, and the call for each objective."""

import copy
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from risbf_torch.call.route import Recipe
from risbf_torch.call.solve import solve
from risbf_torch.engine import backends
from risbf_torch.engine.problem import Job
from risbf_torch.gradients.attach import GradientRule, closing_steps
from risbf_torch.jobs.arguments import WarmStart, make_job
from risbf_torch.methods.method import Method
from risbf_torch.model.channels import Channels, require_channels
from risbf_torch.model.limits import Limits
from risbf_torch.model.solution import Solution
from risbf_torch.model.surface import Surface
from risbf_torch.objectives.base import Objective
from risbf_torch.objectives.built_in import LEAST_POWER, MAX_MIN, SUM_RATE
from risbf_torch.support.arguments import Array, Values, one_of, whole
from risbf_torch.support.transforms import eager, is_differentiated, tensors_in
from risbf_torch.support.warning import warn

MOST_GRADIENT_STEPS = 1000

_MODEL_OPTIONS = ("surface", "shared_surface", "shared_power", "outage", "gradient_steps", "implicit_gradients")
"""The options that only some solvers take."""

_OPTIONS = {*_MODEL_OPTIONS, "seed", "backend", "phase_bits", "memory_limit", "objective", "utility", "step", "solver"}
_OPTIONS |= {"starts", "openings", "tolerance", "max_steps", "terms", "constraints"}
"""What a solver checks, and draws conclusions from, when it is made."""


class Solver(nn.Module):
    """The base of all solvers. A solver is a `torch.nn.Module` that keeps nothing between calls.

    Its options are attributes, which cannot be assigned. Make another solver instead.

    Args:
        seed: picks the random starting phases. They are the same for every instance.
        backend: which code runs. `"numba"` is the compiled code for a CPU, and `"cuda"` that for a GPU. `"torch"` uses
            torch's operators. `"auto"` takes the fastest that can serve the call.
        phase_bits: if given, each phase takes one of `2**phase_bits` evenly spaced values.
        memory_limit: the working memory, in bytes. A larger batch is solved in chunks. The default is 512 MiB on a
            CPU, and half of the free memory on a GPU.
    """

    objective: ClassVar[Objective]
    shared_surface = shared_power = False

    def __init__(
        self,
        *,
        seed: int = 0,
        backend: str = "auto",
        phase_bits: int | None = None,
        memory_limit: int | None = None,
        **others: Any,
    ) -> None:
        super().__init__()
        refuse_others(type(self).__name__, others)
        self.seed = whole("seed", seed, 0)
        self.backend = one_of("backend", backend, backends.BACKENDS)
        self.phase_bits = None if phase_bits is None else whole("phase_bits", phase_bits, 1, 16)
        self.memory_limit = None if memory_limit is None else whole("memory_limit", memory_limit)
        self.surface: Surface | None = None
        self.outage: float | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Add what a solver from an earlier release lacks. A default on the class would hide a module's value."""
        super().__setstate__(state | {"backend": backends.stored_name(state["backend"])})
        for name in ("surface", "outage"):
            if not hasattr(self, name):
                setattr(self, name, None)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _OPTIONS and hasattr(self, name):
            raise AttributeError(
                f"{name}: a solver's options are fixed when it is made. Make another {type(self).__name__}"
            )
        super().__setattr__(name, value)

    def _set(self, **options: Any) -> None:
        """Replace the defaults of some options, while the solver is made."""
        for name, value in options.items():
            super().__setattr__(name, value)

    def _with(self, **options: Any) -> Self:
        """A copy with other options, which shares this solver's parameters."""
        other = copy.copy(self)
        other._set(**options)
        return other

    @property
    def _most_steps(self) -> int | None:
        """The limit that `_stopped_after` lowers, if this solver has one."""
        return getattr(self, "max_steps", None)

    def _stopped_after(self, steps: int) -> Self:
        """This solver with another limit on the steps of its main loop."""
        return self._with(max_steps=steps)

    @property
    def _takes_bands(self) -> bool:
        """Whether the last batch axis must be solved as a whole."""
        return self.shared_surface or self.shared_power

    @property
    def _options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("seed", "backend", "phase_bits", "memory_limit")}

    def _recipe(self) -> Recipe:
        """What this solver asks of a call."""
        raise NotImplementedError

    def _ready(self, job: Job, trace: bool) -> Job:
        """The job with what this solver adds to it, such as its schedule."""
        raise NotImplementedError

    def _recipe_for(self, method: Method, **fields: Any) -> Recipe:
        """A recipe with this solver's objective and options."""
        return Recipe(type(self).__name__, self.objective, method, **self._options | fields)

    def _values(self, *values: Any, **named: Any) -> tuple[Values, Values | None, Values | None]:
        """A call's targets or weights, its budget, and its floors under the SINRs."""
        raise NotImplementedError

    def _columns(self, schedule: Mapping[str, Values], device: torch.device) -> dict[int, Tensor]:
        """Check a call's `schedule`, and give its columns by their place."""
        raise ValueError(f"schedule: {type(self).__name__} has no schedule. Only AMBF, APSA and RateLayers have one")

    def _job(
        self,
        channels: Channels,
        *values: Any,
        start: WarmStart = None,
        reflection: Array | None = None,
        schedule: Mapping[str, Values] | None = None,
        limits: Limits | None = None,
        **named: Any,
    ) -> Job:
        """Check a call's arguments."""
        require_channels(channels)
        target, power, floors = self._values(*values, **named)
        columns = None if schedule is None else self._columns(schedule, channels.device)
        return make_job(
            channels, target, power, start, reflection, self.objective, self.surface, columns, limits, floors
        )

    @eager
    def _call(self, *arguments: Any, trace: bool, **named: Any) -> Solution:
        job = self._job(*arguments, **named)
        return solve(self._recipe(), self._ready(job, trace), trace)


class LayerSolver(Solver):
    """The base of all solvers but the baselines.

    Args:
        gradient_steps: makes the answer differentiable at little cost. Two is a good choice. The answer is the one
            that the call gives without gradients. Its gradient is that of this many accelerated steps, taken from
            the answer. A schedule and a warm start then get no gradient; `smoothed` can train those.
        options: those of `Solver`.
    """

    gradient_steps: int | None = None
    _checkpointing = False

    def __init__(self, *, gradient_steps: int | None = None, **options: Any) -> None:
        super().__init__(**options)
        if gradient_steps is not None:
            self._set(gradient_steps=whole("gradient_steps", gradient_steps, 1, MOST_GRADIENT_STEPS))

    def _job(self, *arguments: Any, **named: Any) -> Job:
        job = super()._job(*arguments, **named)
        if self.gradient_steps is not None:
            for name, given in (("start", job.start), ("schedule", job.columns)):
                if given is not None and any(map(is_differentiated, tensors_in(given))):
                    warn(
                        f"{name}: with gradient_steps it gets no gradient. To train a network that produces it, use "
                        "risbf_torch.smoothed. Otherwise detach it"
                    )
        return job

    def _gradients(self, otherwise: GradientRule) -> GradientRule:
        """The rule for `gradient_steps`, if that is set."""
        return otherwise if self.gradient_steps is None else closing_steps(self.gradient_steps, self._checkpointing)


class QoSSolver(Solver):
    """A solver for the least transmit power under SINR targets: problem (2)."""

    objective = LEAST_POWER

    def forward(
        self,
        channels: Channels,
        target_sinr: Values,
        *,
        start: WarmStart = None,
        reflection: Array | None = None,
        trace: bool = False,
        schedule: Mapping[str, Values] | None = None,
        limits: Limits | None = None,
    ) -> Solution:
        """Find the least power that meets the targets, for every instance.

        Args:
            channels: the instances.
            target_sinr: each user's SINR target, linear. It broadcasts with `[..., users]`.
            start: a warm start. It is an earlier `Solution`, a reflection, or a (reflection, precoder) pair.
            reflection: fixes the surface at these values, `[..., elements]`. They may have any amplitude. Only the
                precoder is then optimised.
            trace: record the objective at each step, in `Solution.trace`.
            schedule: for layers and paper mode, values that replace columns of the schedule, by name. Each broadcasts
                with `[..., layers]`. With `knots`, the last axis may instead have a value for each knot.
            limits: power limits on antennas, sites or an active surface. The paper's step refuses them.
        """
        return self._call(
            channels, target_sinr, start=start, reflection=reflection, trace=trace, schedule=schedule, limits=limits
        )

    def _values(self, target_sinr: Values) -> tuple[Values, None, None]:
        return target_sinr, None, None


class _BudgetSolver(Solver):
    def forward(
        self,
        channels: Channels,
        power: Values,
        weights: Values = 1.0,
        *,
        start: WarmStart = None,
        reflection: Array | None = None,
        trace: bool = False,
        schedule: Mapping[str, Values] | None = None,
        limits: Limits | None = None,
    ) -> Solution:
        """Maximise the objective within the power budget, for every instance.

        Args:
            channels: the instances.
            power: the budget, linear and in the unit of the noise power. It broadcasts with `[...]`.
            weights: for max-min, each user's SINR is divided by its weight, the paper's γ. They are linear, and
                broadcast with `[..., users]`. For the sum rate, each group's rate is multiplied by its weight. They
                then broadcast with `[..., groups]`, and a group of weight 0 gets no power.
            start: a warm start. It is an earlier `Solution`, a reflection, or a (reflection, precoder) pair.
            reflection: fixes the surface at these values, `[..., elements]`. They may have any amplitude. Only the
                precoder is then optimised.
            trace: record the objective at each step, in `Solution.trace`.
            schedule: for layers and paper mode, values that replace columns of the schedule, by name. Each broadcasts
                with `[..., layers]`. With `knots`, the last axis may instead have a value for each knot.
            limits: power limits on antennas, sites or an active surface. The paper's step refuses them.
        """
        return self._call(
            channels, power, weights, start=start, reflection=reflection, trace=trace, schedule=schedule, limits=limits
        )

    def _values(self, power: Values, weights: Values = 1.0) -> tuple[Values, Values, None]:
        return weights, required_budget(power), None


class MaxMinSolver(_BudgetSolver):
    """A solver for the largest smallest SINR / weight within a power budget: problem (26)."""

    objective = MAX_MIN


class RateSolver(_BudgetSolver):
    """A solver for the largest `Σ_g weights_g · log2(1 + the smallest SINR in group g)` within a power budget."""

    objective = SUM_RATE


def refuse_others(solver: str, options: Mapping[str, Any]) -> None:
    """Raise for an option that this solver does not take, unless it is another solver's and is switched off."""
    for name, value in options.items():
        if name not in _MODEL_OPTIONS:
            raise TypeError(f"{solver} got an unexpected keyword argument {name!r}")
        if value is not None and value is not False:
            layers = ", and so do layers with the accelerated step" * ("surface" in name)
            taker = "JointRate" if name == "shared_power" else "A joint solver, such as JointMMF,"
            raise ValueError(f"{name} and {solver} do not go together. {taker} takes it{layers}")


def required_budget(power: Values | None) -> Values:
    if power is None:
        raise TypeError("power: expected a positive budget, got None")
    return power


def solve_either(
    solver: Solver, channels: Channels, target: Values, power: Values | None, **options: object
) -> Solution:
    """Call a solver of any kind: `target` is the targets or the weights, and QoS ignores `power`."""
    return solver(channels, *solver.objective.arguments(target, power), **options)
