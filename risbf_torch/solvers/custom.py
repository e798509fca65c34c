"""The solver for a user's own objective and constraints."""

from collections.abc import Mapping
from typing import Any

from risbf_torch.call.route import Recipe, refuse_options
from risbf_torch.custom.design import Function, Functions
from risbf_torch.custom.method import MethodOfMultipliers
from risbf_torch.engine.problem import Job
from risbf_torch.gradients.attach import ENVELOPE
from risbf_torch.jobs.arguments import WarmStart, make_job
from risbf_torch.model.channels import Channels
from risbf_torch.model.limits import Limits
from risbf_torch.model.solution import Solution
from risbf_torch.model.surface import Surface, require_surface
from risbf_torch.objectives.built_in import CUSTOM
from risbf_torch.solvers.base import Solver, required_budget
from risbf_torch.support.arguments import Array, Values, positive, whole


class JointCustom(Solver):
    """Maximises your own function of the beamformers, under your own constraints and a budget, to a local optimum.

    Both functions get a `Design`, and the rows of the call's `data` as keyword arguments. They must be differentiable
    torch code that treats each instance apart from the others. They may be modules.

    The solution's `feasible` includes the constraints. Its `multipliers` are those of the terms, which sum to 1, and
    then those of the constraints. Its `objective` is differentiable in the call's inputs and in whatever else the
    functions use.

    Args:
        objective: it returns `[batch]`; or `[batch, terms]`, of which the smallest is maximised.
        constraints: it returns `[batch]` or `[batch, constraints]`. Each must be at least 0.
        starts: keep each instance's best answer of this many starts. Four times as many openings race for them. The
            default is 2, or a warm start alone if that holds a precoder.
        surface: one of `risbf_torch.surfaces`, or your own. The default is the ideal surface.
        tolerance: stop once the `residual` is this small. That is the larger of what the last round has gained, and of
            how far it has left any constraint from holding, or from binding if it has a multiplier. Each is measured
            against how much its function changes over a large step.
        max_steps: the most steps of each start.
        options: those of every solver: `seed`, `phase_bits` and `memory_limit`.

    >>> import risbf_torch as rb
    >>> def secrecy(design):
    ...     return ((1 + design.sinr[:, 0]) / (1 + design.sinr[:, 1])).log2()
    >>> channels = rb.Scenario(antennas=4, ris=(4, 4), group_sizes=(2,)).sample(2)
    >>> rb.JointCustom(secrecy)(channels, power=0.1).solved.tolist()
    [True, True]
    """

    objective = CUSTOM

    def __init__(
        self,
        objective: Function,
        constraints: Function | None = None,
        *,
        starts: int | None = None,
        surface: Surface | None = None,
        tolerance: float = 1e-4,
        max_steps: int = 2000,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        if not callable(objective):
            raise TypeError(f"objective: expected a function of a design, got {type(objective).__name__}")
        if not (constraints is None or callable(constraints)):
            raise TypeError(
                f"constraints: expected one function of a design, got {type(constraints).__name__}. For several "
                "constraints, let it return [batch, constraints]"
            )
        if self.backend not in ("auto", "torch"):
            raise ValueError(f"backend={self.backend!r} and JointCustom do not go together: it runs in torch")
        self.terms, self.constraints = objective, constraints  # those that are modules move and train with this one
        self.starts = None if starts is None else whole("starts", starts)
        self.tolerance = positive("tolerance", tolerance)
        self.max_steps = whole("max_steps", max_steps)
        self._set(surface=require_surface(surface))
        refuse_options(surface, None, self.phase_bits, None)

    def forward(
        self,
        channels: Channels,
        power: Values,
        *,
        data: Mapping[str, Values] | None = None,
        serving: Array | None = None,
        limits: Limits | None = None,
        start: WarmStart = None,
        reflection: Array | None = None,
        trace: bool = False,
    ) -> Solution:
        """Maximise the objective, for every instance.

        Args:
            channels: the instances. An eavesdropper or a protected receiver is one of their users, in any group.
            power: the budget. The answer may spend less. It broadcasts with `[...]`.
            data: what else the functions need of each instance, by name. Each value begins with the batch axes `...`,
                or is a single number. The functions get real and complex values in double precision.
            serving: which antennas may send to which group. It broadcasts with `[..., antennas, groups]`. Where it is
                false, the precoder is exactly 0.
            limits, start, reflection: as for `JointQoS`.
            trace: record the best feasible objective after each round, in `Solution.trace`.
        """
        named = {"data": data, "serving": serving, "limits": limits, "start": start, "reflection": reflection}
        return self._call(channels, power, trace=trace, **named)

    def _job(self, channels: Channels, power: Values, **named: Any) -> Job:  # type: ignore[override]
        return make_job(channels, 1.0, required_budget(power), surface=self.surface, **named)

    def _recipe(self) -> Recipe:
        options = self.starts, self.tolerance, self.max_steps, self.seed, self.phase_bits
        method = MethodOfMultipliers(Functions(self.terms, self.constraints), *options)
        return self._recipe_for(method, gradients=ENVELOPE, keeps_precoder=True)

    def _ready(self, job: Job, trace: bool) -> Job:
        return job
