"""Solvers that take phases and precoder together to a stationary point."""

from typing import Any

import torch
from torch import Tensor

from risbf_torch.call.route import Recipe, refuse_moving, refuse_options
from risbf_torch.engine.problem import Job
from risbf_torch.engine.steps.metric import MANY_GROUPS
from risbf_torch.gradients.attach import ENVELOPE, IMPLICIT
from risbf_torch.jobs.arguments import WarmStart, with_schedule
from risbf_torch.methods.joint import Joint
from risbf_torch.model.channels import Channels
from risbf_torch.model.limits import Limits
from risbf_torch.model.solution import Solution
from risbf_torch.model.surface import Surface, require_surface
from risbf_torch.objectives.utility import Function, Utility
from risbf_torch.outages.outage import require_outage
from risbf_torch.schedules.openings import opening_table
from risbf_torch.schedules.schedule import lacks_added_columns, with_added_columns
from risbf_torch.solvers.base import LayerSolver, MaxMinSolver, QoSSolver, RateSolver, refuse_others, required_budget
from risbf_torch.support.arguments import Array, Values, positive, whole

TOLERANCE = 1e-5


class JointSolver(LayerSolver):
    """The base of the joint solvers, which move the phases and the precoder together until no gain is left.

    The solution holds `multipliers` and `residual`. Its `objective` and `power` are differentiable in the channels,
    the noise, the targets and the budget.
    """

    _opening: Tensor
    _adapts = _loosens = False  # for a solver that an earlier release has pickled

    def __init__(
        self,
        starts: int | None = None,
        *,
        openings: int | None = None,
        tolerance: float | None = None,
        max_steps: int = 1000,
        shared_surface: bool = False,
        shared_power: bool = False,
        implicit_gradients: bool = False,
        surface: Surface | None = None,
        outage: float | None = None,
        **options: Any,
    ) -> None:
        """Set the options of a joint solver.

        A *start* runs a few pretrained layers from several random points, its *openings*. From the best of them it
        takes accelerated steps until no gain is left. With neither `starts` nor `openings`, the solver chooses its
        own effort: the openings follow the sizes, and a doubtful answer gets a second try.

        Args:
            starts: keep each instance's best answer of this many starts.
            openings: the random points of each start. With `starts` given, the default is 3, or 8 for the sum rate.
                A warm start that holds a precoder skips them.
            tolerance: stop once a further step predicts less than this relative gain in SINR. The default is 1e-5,
                and up to 64 times that for 24 or more unicast users on a surface. Most other surfaces, and a large
                shared one, stop at ten times this.
            max_steps: the most steps of each start.
            shared_surface: the channels along the last batch axis share one reflection. They may be subcarriers or
                fading draws. Each keeps its own precoder, targets and budget. The surface optimises their mean power,
                their mean smallest SINR / weight in dB, or their mean sum rate.
            shared_power: only for `JointRate`. The channels along the last batch axis share one budget. `power` is
                then the most for their mean power, and the solver maximises their mean rate.
            implicit_gradients: make `precoder`, `reflection` and `sinr` differentiable, by the optimality (KKT)
                conditions. An instance that has not converged, or is degenerate, then passes back no gradient.
            surface: one of `risbf_torch.surfaces`, or your own. The default is the ideal surface.
            outage: a probability from 1e-5 to 0.5, for channels with an `error_variance`. Each user's true SINR falls
                under its `sinr` with this probability. Targets and objectives then apply to that `sinr`.
            options: those of every solver: `seed`, `backend`, `phase_bits`, `memory_limit` and `gradient_steps`. With
                `phase_bits`, a joint solver searches the allowed phases, and does not only round to them.
        """
        super().__init__(**options)
        if not isinstance(self, RateSolver):
            refuse_others(type(self).__name__, {"shared_power": bool(shared_power)})
        self._adapts = starts is None and openings is None
        self.starts = whole("starts", 1 if starts is None else starts)
        self.max_steps = whole("max_steps", max_steps)
        self.openings = whole("openings", self.objective.openings if openings is None else openings)
        self.tolerance = positive("tolerance", TOLERANCE if tolerance is None else tolerance)
        self._loosens = tolerance is None and not implicit_gradients
        self.implicit_gradients = bool(implicit_gradients)
        if self.implicit_gradients and self.gradient_steps is not None:
            raise ValueError("implicit_gradients and gradient_steps are two kinds of gradient: give one of them")
        self._set(surface=require_surface(surface), shared_surface=bool(shared_surface), outage=require_outage(outage))
        self._set(shared_power=bool(shared_power))
        refuse_options(surface, outage, self.phase_bits, self._recipe().gradients.option, self.shared_power)
        table = opening_table("APSA" if self.objective.has_budget else "AMBF")
        self.register_buffer("_opening", table.to(torch.get_default_device(), copy=True), persistent=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if lacks_added_columns(self._buffers.get("_opening")):
            self._opening = with_added_columns({"initial": self._opening}, "")["initial"]

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        state.pop(f"{prefix}_opening.initial", None)  # release 0.1.0 saved its opening layers with a model's state
        super()._load_from_state_dict(state, prefix, *rest)

    def _recipe(self) -> Recipe:
        return self._recipe_for(
            Joint(self.openings, self.tolerance, self.max_steps, self.seed, self.phase_bits),
            gradients=self._gradients(IMPLICIT if self.implicit_gradients else ENVELOPE),
            starts=self.starts,
            shared_surface=self.shared_surface,
            shared_power=self.shared_power,
            outage=self.outage,
            adapts=self._adapts,
            loosens=self._loosens,
        )

    def _ready(self, job: Job, trace: bool) -> Job:
        return with_schedule(job, self._opening.double())

    def extra_repr(self) -> str:
        chosen = (f", {name}={value}" for name in ("surface", "outage") if (value := getattr(self, name)) is not None)
        return f"starts={self.starts}, phase_bits={self.phase_bits}, backend={self.backend!r}{''.join(chosen)}"


class JointQoS(QoSSolver, JointSolver):
    """Finds the least power that meets SINR targets, at a local optimum.

    >>> import risbf_torch as rb
    >>> solution = rb.JointQoS()(rb.Scenario().sample(2), target_sinr=rb.from_db(10.0))
    >>> solution.solved.tolist()
    [True, True]
    """


class JointMMF(MaxMinSolver, JointSolver):
    """Maximises the smallest SINR / weight within a budget, to a local optimum. It has the options of `JointQoS`."""


class JointRate(RateSolver, JointSolver):
    """Maximises the weighted sum of the groups' rates within a budget. It has the options of `JointQoS`.

    A group's rate is `log2(1 + its smallest SINR)`. The best answer may switch some groups off. So the openings
    leave out different groups. With `shared_power=True`, the channels along the last batch axis share one budget.

    >>> import risbf_torch as rb
    >>> solution = rb.JointRate()(rb.Scenario().sample(2), power=0.01, weights=[1.0, 0.0])
    >>> bool(solution.precoder[..., 1].any())
    False
    """

    def _ready(self, job: Job, trace: bool) -> Job:
        """Among many groups, the opening of max-min would switch off some that pay."""
        if job.problem.own.shape[-1] < MANY_GROUPS:
            return super()._ready(job, trace)
        return with_schedule(job, opening_table("RateLayers"))


class JointUtility(JointSolver):
    """Maximises your own function of the SINRs and the power, within a budget.

    Args:
        utility: the function, `utility(sinr, power)`. It gets each group's smallest SINR `[..., groups]` and the
            transmit power `[...]`, in double precision. It returns `[...]`. It must be differentiable torch code,
            must not fall as an SINR rises, and must treat all instances alike. With several streams, each stream
            counts as a group. Only a group with no user has an SINR of exactly 0. One that is switched off has the
            smallest positive number. `risbf_torch.utilities` has some utilities.
        starts, options: as for `JointQoS`.

    >>> import risbf_torch as rb
    >>> per_joule = lambda sinr, power: (1 + sinr).log2().sum(-1) / (power / 0.4 + 0.01)
    >>> solution = rb.JointUtility(per_joule)(rb.Scenario().sample(2), power=1.0, least_sinr=1.0)
    >>> bool((solution.power < 0.1).all()), solution.feasible.tolist()
    (True, [True, True])
    """

    def __init__(self, utility: Function, starts: int | None = None, **options: Any) -> None:
        if not callable(utility):
            raise TypeError(f"utility: expected a function of the SINRs and the power, got {type(utility).__name__}")
        self.objective = Utility(utility)  # type: ignore[misc]
        super().__init__(starts, **options)
        self.utility = utility  # one that is a module moves and trains with this one
        refuse_moving(self._recipe().gradients.option, "JointUtility")

    def forward(
        self,
        channels: Channels,
        power: Values,
        least_sinr: Values = 0.0,
        *,
        start: WarmStart = None,
        reflection: Array | None = None,
        trace: bool = False,
        limits: Limits | None = None,
    ) -> Solution:
        """Maximise the utility, for every instance.

        Args:
            channels: the instances.
            power: the budget. The answer may spend less. It broadcasts with `[...]`.
            least_sinr: the least SINR that each user must get, linear. It broadcasts with `[..., users]`.
            start, reflection, trace, limits: as for `JointQoS`.
        """
        return self._call(channels, power, least_sinr, start=start, reflection=reflection, trace=trace, limits=limits)

    def _values(self, power: Values, least_sinr: Values = 0.0) -> tuple[Values, Values, Values]:
        return 1.0, required_budget(power), least_sinr
