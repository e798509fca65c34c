"""Solvers that take phases and precoder together to a stationary point."""

from typing import Any

from torch import Tensor

from risbf_torch.call.route import Recipe, refuse_moving, refuse_options
from risbf_torch.engine.problem import Job
from risbf_torch.estimates.outage import require_outage
from risbf_torch.gradients.attach import ENVELOPE, IMPLICIT
from risbf_torch.methods.joint import Joint
from risbf_torch.model.channels import Channels
from risbf_torch.model.limits import Limits
from risbf_torch.model.solution import Solution
from risbf_torch.model.surface import Surface, require_surface
from risbf_torch.solvers.ambf import AMBF
from risbf_torch.solvers.apsa import APSA
from risbf_torch.solvers.base import LayerSolver, MaxMinSolver, QoSSolver, RateSolver, required_budget
from risbf_torch.stages.job import WarmStart, with_schedule
from risbf_torch.support.arguments import Array, Values, positive, whole
from risbf_torch.utility import Function, Utility

OPENING_LAYERS = 12


class JointSolver(LayerSolver):
    """The pretrained layers, then safeguarded Gauss-Newton steps until no gain is left.

    The solution carries `multipliers` and `residual`. Its `objective` and `power` are differentiable in the
    channels, the noise, the targets and the budget, by the envelope theorem.

    Args:
        starts: keep each instance's best of this many starts. With neither this nor `openings`, the effort follows the
            problem's hardness: crowded groups get more openings, and a doubtful answer gets a second try.
        openings: each start runs the layers from this many random points, and carries on from the best. A warm start
            that holds a precoder skips them. Beside `starts`, the default is 3, and 8 for the sum rate.
        tolerance: the `residual` at which to stop: the relative gain in SINR that one more step predicts.
        max_steps: the limit for each start.
        shared_surface: the last batch axis lists channels that share one reflection, such as subcarriers or fading
            draws. Each keeps its own precoder, targets and budget, and the surface serves their mean: of the power,
            of the smallest SINR / weight in dB, or of the sum rate.
        implicit_gradients: `precoder`, `reflection` and `sinr` are differentiable too, by the KKT system. An
            instance that is not converged, or is degenerate, then passes back no gradient.
        surface: one of `risbf_torch.surfaces`, or your own; by default the ideal one. This, users with several
            antennas, and a large shared surface go to the outer loop, which ends at ten times `tolerance`.
        outage: from 1e-5 to 0.5, for channels with an `error_variance`. `sinr` is then the level that each user's true
            SINR falls under with this probability, and targets and objectives are on that.
        options: those of `LayerSolver`. With `phase_bits`, the grid is searched and not only rounded to.
    """

    _opening: Tensor
    _adapts = False  # for a solver that an earlier release has pickled

    def __init__(
        self,
        starts: int | None = None,
        *,
        openings: int | None = None,
        tolerance: float = 1e-5,
        max_steps: int = 1000,
        shared_surface: bool = False,
        implicit_gradients: bool = False,
        surface: Surface | None = None,
        outage: float | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self._adapts = starts is None and openings is None
        self.starts = whole("starts", 1 if starts is None else starts)
        self.max_steps = whole("max_steps", max_steps)
        self.openings = whole("openings", self.objective.openings if openings is None else openings)
        self.tolerance = positive("tolerance", tolerance)
        self.shared_surface = bool(shared_surface)
        self.implicit_gradients = bool(implicit_gradients)
        if self.implicit_gradients and self.gradient_steps is not None:
            raise ValueError("implicit_gradients and gradient_steps are two kinds of gradient: give one of them")
        self.surface = require_surface(surface)
        self.outage = require_outage(outage)
        refuse_options(surface, outage, self.phase_bits, self._recipe().gradients.option)
        layers = (AMBF if self.qos else APSA).pretrained(layers=OPENING_LAYERS)
        self.register_buffer("_opening", layers.schedule(), persistent=False)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        state.pop(f"{prefix}_opening.initial", None)  # release 0.1.0 saved its opening layers with a model's state
        super()._load_from_state_dict(state, prefix, *rest)

    def _recipe(self) -> Recipe:
        return self._recipe_for(
            Joint(self.openings, self.tolerance, self.max_steps, self.seed, self.phase_bits),
            gradients=self._gradients(IMPLICIT if self.implicit_gradients else ENVELOPE),
            starts=self.starts,
            shared_surface=self.shared_surface,
            outage=self.outage,
            adapts=self._adapts,
        )

    def _ready(self, job: Job, trace: bool) -> Job:
        return with_schedule(job, self._opening.double())

    def extra_repr(self) -> str:
        chosen = (f", {name}={value}" for name in ("surface", "outage") if (value := getattr(self, name)) is not None)
        return f"starts={self.starts}, phase_bits={self.phase_bits}, backend={self.backend!r}{''.join(chosen)}"


class JointQoS(QoSSolver, JointSolver):
    """The least power that meets SINR targets, to a stationary point. See `JointSolver` for the options."""


class JointMMF(MaxMinSolver, JointSolver):
    """The largest smallest SINR / weight within a budget, to a stationary point. See `JointSolver` for the options."""


class JointRate(RateSolver, JointSolver):
    """The largest weighted sum of the groups' rates within a budget. See `JointSolver` for the options.

    Groups may be switched off, and which ones are decides the optimum, so its openings differ in that.

    >>> import risbf_torch as rb
    >>> solution = rb.JointRate()(rb.Scenario().sample(2), power=0.01, weights=[1.0, 0.0])
    >>> bool(solution.precoder[..., 1].any())
    False
    """


class JointUtility(JointSolver):
    """The largest value of your own function within a budget. See `JointSolver` for the `options`.

    Args:
        utility: `utility(sinr, power)` takes each group's smallest SINR `[..., groups]` and the transmit power `[...]`,
            in double precision, and gives `[...]`. It is any differentiable torch function that does not fall as an
            SINR rises, and treats all instances alike. With several streams, each counts as a group; a group with no
            user has an SINR of 0. `risbf_torch.utilities` has some.

    >>> import risbf_torch as rb
    >>> per_joule = lambda sinr, power: (1 + sinr).log2().sum(-1) / (power / 0.4 + 0.01)
    >>> solution = rb.JointUtility(per_joule)(rb.Scenario().sample(2), power=1.0, least_sinr=1.0)
    >>> bool((solution.power < 0.1).all()), solution.feasible.tolist()
    (True, [True, True])
    """

    qos = False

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
        """Solve every instance.

        Args:
            power: the budget, of which the answer may spend less; broadcasts with `[...]`.
            least_sinr: a floor under each user's SINR, linear; broadcasts with `[..., users]`.
            start, reflection, trace, limits: as for the other joint solvers.
        """
        return self._call(channels, power, least_sinr, start=start, reflection=reflection, trace=trace, limits=limits)

    def _values(self, power: Values, least_sinr: Values = 0.0) -> tuple[Values, Values, Values]:
        return 1.0, required_budget(power), least_sinr
