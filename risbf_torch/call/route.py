"""What a solver asks for, and the route that a call then takes. `docs/limits.md` has the refusals as a table."""

from typing import NamedTuple

from risbf_torch.call import effort
from risbf_torch.engine.problem import Job
from risbf_torch.engine.working_set import has_working_set
from risbf_torch.estimates.outage import require_outage_model
from risbf_torch.gradients.attach import THROUGH_STEPS, GradientRule
from risbf_torch.methods.crowds import CrowdJoint, CrowdLayers, suits_fair_openings
from risbf_torch.methods.dual import Dual
from risbf_torch.methods.joint import Joint
from risbf_torch.methods.layers import Layers
from risbf_torch.methods.method import Method
from risbf_torch.methods.outer.loop import OuterLoop
from risbf_torch.model.surface import Surface, is_amplifying
from risbf_torch.objectives import SUM_RATE, Objective
from risbf_torch.rounds.bisection import Bisection
from risbf_torch.rounds.estimates import TwoRounds, UntilSettled
from risbf_torch.rounds.limits import WithinLimits
from risbf_torch.rounds.loop import Rounds
from risbf_torch.rounds.timetable import Timetable
from risbf_torch.rounds.utility import ForUtility
from risbf_torch.utility import Utility

WIDE_BAND = 2**21
"""Channels × elements², from which a shared surface goes to the outer loop.

The band inside the step factors a matrix in the elements, on one thread. Below this size it is the faster of the two,
by 20 times for 16 channels of 64 elements, and it ends nearer to a stationary point. It also serves both kinds of
gradient that move the beamformers, which need that matrix anyway. The outer loop is linear in the elements, and uses
all threads.
"""


class Recipe(NamedTuple):
    """All that a solver has to say about a call."""

    name: str  # of the solver, for messages
    objective: Objective
    method: Method  # for the paper's model: an ideal surface, and one antenna a user
    seed: int
    backend: str
    phase_bits: int | None
    memory_limit: int | None
    gradients: GradientRule = THROUGH_STEPS
    checkpointing: bool = False
    synchronises: bool = True  # whether a call may read from the device
    starts: int = 1
    shared_surface: bool = False
    outage: float | None = None
    bisection_steps: int | None = None  # if given, the method finds the least power, in a bisection
    keeps_precoder: bool = False  # the precoder is given, so its nulls stay as they are
    preferred: GradientRule | None = None  # stands for `gradients` on the paper's model with no limits
    may_stall: bool = False  # whether the method's steps on the phases may all come to nothing
    adapts: bool = False  # whether a joint solver's openings and second tries follow the problem's hardness
    loosens: bool = False  # whether its tolerance does


class Route(NamedTuple):
    """A recipe, and what follows from it for one job."""

    recipe: Recipe
    method: Method
    band: int  # this many neighbours in the batch share one surface
    rounds: Rounds | None

    @property
    def is_outer(self) -> bool:
        """Whether the method takes the whole signal model, and not the engine's normalised problem."""
        return isinstance(self.method, OuterLoop | Dual)


def choose_route(recipe: Recipe, job: Job) -> Route:
    """Choose a job's method and its rounds, or refuse the job."""
    if recipe.preferred is not None and _is_papers_model(job) and job.limits is None:
        recipe = recipe._replace(gradients=recipe.preferred)
    return route_for(recipe, job, band_size(recipe, job))


def _is_papers_model(job: Job) -> bool:
    return job.surface is None and job.user_antennas == 1


def _is_wide(job: Job, band: int) -> bool:
    return band > 1 and band * job.problem.outgoing.shape[-1] ** 2 >= WIDE_BAND


def route_for(recipe: Recipe, job: Job, band: int) -> Route:
    """The route of a job, or of a chunk of it, in which `band` neighbours share a surface. Every route is here."""
    joint = recipe.method if isinstance(recipe.method, Joint) else None
    if job.user_antennas > 1 and (joint is None or recipe.bisection_steps is not None):
        raise ValueError(
            f"channels: users with several antennas need a joint solver, not {recipe.name}. Use JointQoS, JointMMF, "
            "JointRate or JointUtility"
        )
    if job.limits is not None and (joint is None or recipe.bisection_steps is not None):
        raise ValueError(
            f"limits: power limits need a joint solver, not {recipe.name}. Use JointQoS, JointMMF, JointRate or "
            "JointUtility"
        )
    if joint is not None:
        _refuse_call(job, recipe.outage, recipe.gradients.option, band)

    rounds: Rounds | None
    if recipe.bisection_steps is not None:
        rounds = Bisection(recipe.bisection_steps, band, recipe.seed, recipe.phase_bits)
    elif joint is not None and (job.limits is not None or isinstance(recipe.objective, Utility)):
        rounds = _priced_rounds(recipe, job, band, joint.tolerance)
    elif job.error is None or (job.power is not None and recipe.outage is None):  # an error is then plain noise
        rounds = None
    elif joint is not None:
        rounds = UntilSettled(recipe.objective, band, joint.tolerance, recipe.outage)
    else:
        rounds = TwoRounds()
    return Route(recipe, _method_for(recipe, job, band, has_rounds=rounds is not None), band, rounds)


def _method_for(recipe: Recipe, job: Job, band: int, has_rounds: bool) -> Method:
    """The form of the recipe's method that suits the job's model and sizes."""
    method, is_crowd = recipe.method, _is_crowd(recipe, job, band)
    if isinstance(method, Layers) and is_crowd and has_working_set(job.problem):
        return CrowdLayers(method.phase_bits, recipe.seed)
    if not isinstance(method, Joint):
        return method
    if not has_rounds and _has_dual_form(recipe, job, band):
        return Dual(effort.with_dual_openings(method, job) if recipe.adapts else method)
    is_outer = not _is_papers_model(job) or (_is_wide(job, band) and recipe.gradients.move is None)
    is_plain = not (has_rounds or is_outer) and band == 1 and recipe.phase_bits is None
    joint = CrowdJoint(**vars(method)) if is_crowd else method
    if recipe.adapts:
        is_band_in_step = band > 1 and _is_papers_model(job) and not _is_wide(job, band)
        joint = effort.with_openings(joint, recipe.objective, job, is_band_in_step, is_plain)
    if recipe.loosens and is_plain:
        joint = effort.with_tolerance(joint, recipe.objective, job)
    return OuterLoop(joint) if is_outer else joint


def _is_crowd(recipe: Recipe, job: Job, band: int) -> bool:
    """Whether the groups are large and must all be served, on three links with an ideal surface of their own."""
    is_plain = _is_papers_model(job) and band == 1 and job.problem.incoming.shape[-3] == 1
    return suits_fair_openings(job.problem) and is_plain and not may_drop_groups(recipe, job)


def _has_dual_form(recipe: Recipe, job: Job, band: int) -> bool:
    """Whether it is the sum rate of unicast users with several antennas, on an ideal surface of their own.

    With more streams than antennas, the outer loop chooses better among them.
    """
    is_ideal = job.surface is None and recipe.phase_bits is None and band == 1
    return recipe.objective is SUM_RATE and job.user_antennas > 1 and is_ideal and effort.has_spare_antennas(job)


def _priced_rounds(recipe: Recipe, job: Job, band: int, tolerance: float) -> WithinLimits:
    """The rounds for limits, for a utility, or for both."""
    objective = recipe.objective
    reopens = may_drop_groups(recipe, job) or not objective.has_budget  # where a poor optimum costs most
    timetable = Timetable(has_grid(recipe, job), can_miss=job.power is None or job.least_sinr is not None)
    options = band, tolerance, recipe.outage, timetable, reopens, recipe.starts, recipe.seed
    return ForUtility(objective, *options) if isinstance(objective, Utility) else WithinLimits(objective, *options)


def may_drop_groups(recipe: Recipe, job: Job) -> bool:
    """Whether the best answer may leave some groups unserved."""
    return recipe.objective.chooses_groups and job.problem.own.shape[-1] > 1


def has_grid(recipe: Recipe, job: Job) -> bool:
    """Whether the reflection is chosen from a finite set."""
    has_choices = job.surface is not None and type(job.surface).choices is not Surface.choices
    return job.reflection is None and (has_choices or recipe.phase_bits is not None)


def band_size(recipe: Recipe, job: Job) -> int:
    """How many neighbours in the batch share one surface that is optimised."""
    if recipe.shared_surface and not job.batch:
        raise ValueError(
            "shared_surface: expected a last batch axis of channels that share the surface, got one channel"
        )
    return job.batch[-1] if recipe.shared_surface and job.has_surface and job.reflection is None else 1


def refuse_options(surface: Surface | None, outage: float | None, phase_bits: int | None, moving: str | None) -> None:
    """Raise if two options clash. `moving` names the one that makes the beamformers differentiable, if one is set."""
    if surface is not None and phase_bits is not None:
        raise ValueError("surface and phase_bits do not go together: for a grid of values, see surfaces.States")
    if surface is not None:
        refuse_moving(moving, "surface")
    if outage is not None:
        refuse_moving(moving, "outage")


def _refuse_call(job: Job, outage: float | None, moving: str | None, band: int) -> None:
    """Raise if an option clashes with the channels."""
    system = job.system()
    if job.user_antennas > 1:
        refuse_moving(moving, "users with several antennas")
    if job.limits is not None:
        refuse_moving(moving, "limits")
    if outage is not None:
        require_outage_model(system)
        if job.error is None:
            raise ValueError(
                "outage: the channels have no error_variance, so they count as exact. Give one with "
                "channels.replace(error_variance=...), or with --error-db on the command line"
            )
    if job.error is not None and is_amplifying(system.surface):
        raise ValueError(
            f"error_variance and surface={type(job.surface).__name__} do not go together: the model of the error is "
            "for surfaces that do not amplify"
        )
    if job.error is not None and job.power is None and band > 1:
        refuse_moving(moving, "the least power with error_variance under a shared_surface")


def refuse_moving(moving: str | None, other: str) -> None:
    """Raise if the option `moving` is set, since it cannot serve the `other` feature."""
    if moving is not None:
        raise ValueError(
            f"{moving} and {other} do not go together. Leave {moving} out: Solution.objective still has a gradient"
        )
