"""What a solver asks for, and the route that a call then takes. `docs/limits.md` has the refusals as a table."""

import dataclasses
from typing import NamedTuple

from risbf_torch.call import effort
from risbf_torch.custom.method import MethodOfMultipliers
from risbf_torch.engine.problem import Job, Model
from risbf_torch.engine.working_set import has_working_set
from risbf_torch.gradients.attach import IMPLICIT, THROUGH_STEPS, GradientRule
from risbf_torch.methods.dual import Dual
from risbf_torch.methods.joint import Joint
from risbf_torch.methods.large_groups import LargeGroupJoint, LargeGroupLayers, suits_fair_openings
from risbf_torch.methods.layers import Layers
from risbf_torch.methods.method import Method
from risbf_torch.methods.outer.loop import OuterLoop
from risbf_torch.methods.outer.loss import LOOSENESS
from risbf_torch.model.surface import Surface, has_choices, is_amplifying
from risbf_torch.objectives.base import Objective
from risbf_torch.objectives.built_in import SUM_RATE
from risbf_torch.objectives.utility import Utility
from risbf_torch.outages.outage import require_outage_model
from risbf_torch.rounds.bisection import Bisection
from risbf_torch.rounds.estimates import TwoRounds, UntilSettled
from risbf_torch.rounds.loop import Rounds
from risbf_torch.rounds.utility import ForUtility
from risbf_torch.rounds.water_filling import WaterFilling

WIDE_BAND = 2**21
"""Channels × elements², from which a shared surface goes to the outer loop.

The band inside the step factors a matrix in the elements, on one thread. Near this size it takes about as long as the
outer loop, which is linear in the elements and uses all threads; `benchmarks/models.py --only bands` times both.
The step also serves both kinds of gradient that move the beamformers, which need that matrix anyway.
"""


class Recipe(NamedTuple):
    """All that a solver has to say about a call."""

    name: str  # of the solver, for messages
    objective: Objective
    method: Method
    seed: int
    backend: str
    phase_bits: int | None
    memory_limit: int | None
    gradients: GradientRule = THROUGH_STEPS
    checkpointing: bool = False
    synchronises: bool = True  # whether a call may read from the device
    starts: int = 1
    shared_surface: bool = False
    shared_power: bool = False
    outage: float | None = None
    bisection_steps: int | None = None  # if given, the method finds the least power, in a bisection
    keeps_precoder: bool = False  # its nulls stay as they are: it is given, or not made for the SINRs alone
    preferred: GradientRule | None = None  # stands for `gradients` on the paper's model
    may_stall: bool = False  # whether the method's steps on the phases may all come to nothing
    adapts: bool = False  # whether a joint solver's openings and second tries follow the problem's hardness
    loosens: bool = False  # whether its tolerance does


class Route(NamedTuple):
    """A recipe, and what follows from it for one job."""

    recipe: Recipe
    method: Method
    band: int  # this many neighbours in the batch share one surface, or one budget
    rounds: Rounds | None

    @property
    def is_outer(self) -> bool:
        """Whether the method takes the whole signal model, and not the engine's normalised problem."""
        return isinstance(self.method, OuterLoop | Dual)

    @property
    def spends_budget(self) -> bool:
        """Whether each channel's answer takes all of its own budget, where no limits hold it back."""
        return not isinstance(self.method, MethodOfMultipliers) and not isinstance(
            self.rounds, ForUtility | WaterFilling
        )


def choose_route(recipe: Recipe, job: Job) -> Route:
    """Choose a job's method and its rounds, or refuse the job."""
    if recipe.preferred is not None and job.is_papers_model:
        recipe = recipe._replace(gradients=recipe.preferred)
    return route_for(recipe, job, band_size(recipe, job))


def _is_wide(job: Job, band: int) -> bool:
    return band > 1 and band * job.problem.outgoing.shape[-1] ** 2 >= WIDE_BAND


def route_for(recipe: Recipe, job: Job, band: int) -> Route:
    """The route of a job, or of a chunk of it, in which `band` neighbours share a surface. Every route is here."""
    joint = recipe.method if isinstance(recipe.method, Joint) else None
    if isinstance(recipe.method, Joint | Layers | MethodOfMultipliers) and recipe.bisection_steps is None:
        _refuse_call(job, recipe, band)
    elif job.user_antennas > 1 or job.limits is not None:
        cause = "limits: power limits" if job.user_antennas == 1 else "channels: users with several antennas"
        raise ValueError(
            f"{cause} need a joint solver or the accelerated step's layers, not {recipe.name} with the paper's step "
            "or as a baseline. Use JointQoS, JointMMF, JointRate, JointUtility, or pretrained()"
        )

    rounds: Rounds | None
    if recipe.bisection_steps is not None:
        rounds = Bisection(recipe.bisection_steps, band, recipe.seed, recipe.phase_bits)
    elif joint is not None and isinstance(recipe.objective, Utility):
        options = band, joint.tolerance, recipe.outage, has_grid(recipe, job), may_drop_groups(recipe, job)
        rounds = ForUtility(recipe.objective, *options, recipe.starts, recipe.seed)
    elif joint is not None and recipe.shared_power and recipe.objective is SUM_RATE:
        rounds = WaterFilling(band, joint.tolerance)
    elif job.error is None or isinstance(recipe.method, MethodOfMultipliers):
        rounds = None
    elif joint is not None and (job.power is None or recipe.outage is not None or job.limits is not None):
        rounds = UntilSettled(recipe.objective, band, joint.tolerance, recipe.outage)
    else:
        rounds = TwoRounds() if job.power is None else None  # under a budget, an error is plain noise
    method = _method_for(recipe, job, surface_band(recipe, job, band), has_rounds=rounds is not None)
    return Route(recipe, method, band, rounds)


def _method_for(recipe: Recipe, job: Job, band: int, has_rounds: bool) -> Method:
    """The form of the recipe's method that suits the job's model and sizes."""
    method, has_large_groups = recipe.method, _has_large_groups(recipe, job, band)
    if isinstance(method, Layers) and has_large_groups and has_working_set(job.problem) and job.limits is None:
        return LargeGroupLayers(method.phase_bits, recipe.seed)
    if not isinstance(method, Joint):
        return method
    if not has_rounds and _has_dual_form(recipe, job, band):
        return Dual(effort.with_dual_openings(method, job) if recipe.adapts else method)
    is_outer = _takes_outer_loop(recipe, job, band, has_rounds)
    is_plain = not (has_rounds or is_outer) and band == job.user_antennas == 1 and recipe.phase_bits is None
    joint = LargeGroupJoint(**vars(method)) if has_large_groups else method
    if recipe.adapts:
        joint = effort.with_openings(joint, recipe.objective, job, band > 1 and not is_outer, is_plain)
    if recipe.loosens and is_plain and job.limits is None:
        joint = effort.with_tolerance(joint, recipe.objective, job)
    if is_outer:
        return OuterLoop(joint)
    if job.calls_surface and job.turns_surface:
        return dataclasses.replace(joint, tolerance=LOOSENESS * joint.tolerance)
    return joint


def _takes_outer_loop(recipe: Recipe, job: Job, band: int, has_rounds: bool) -> bool:
    """Whether L-BFGS moves the surface, with the kernel under it for all else.

    That is quicker than a step in torch, but under rounds it would be a third loop. It also searches a finite set of
    values, and needs no matrix in the elements. It cannot price an amplifying surface.
    """
    surface = job.surface
    if not job.turns_surface or (job.limits is not None and surface is not None and is_amplifying(surface)):
        return False
    if (_is_wide(job, band) and recipe.gradients.move is None) or (surface is not None and has_choices(surface)):
        return True
    model = Model(job.user_antennas, surface, job.harmonics)
    return not (job.problem._replace(model=model).has_kernel(band) or has_rounds)


def _has_large_groups(recipe: Recipe, job: Job, band: int) -> bool:
    """Whether the groups are large and must all be served, on three links with an ideal surface of their own."""
    is_plain = job.surface is None and band == job.user_antennas == job.problem.incoming.shape[-3] == 1
    return suits_fair_openings(job.problem) and is_plain and not may_drop_groups(recipe, job)


def _has_dual_form(recipe: Recipe, job: Job, band: int) -> bool:
    """Whether it is the sum rate of unicast users with several antennas, on an ideal surface of their own.

    With more streams than antennas, the accelerated step chooses better among them.
    """
    is_ideal = job.surface is None and job.limits is None and recipe.phase_bits is None and band == 1
    return recipe.objective is SUM_RATE and job.user_antennas > 1 and is_ideal and effort.has_spare_antennas(job)


def may_drop_groups(recipe: Recipe, job: Job) -> bool:
    """Whether the best answer may leave some groups unserved."""
    return recipe.objective.chooses_groups and job.problem.own.shape[-1] > 1


def has_grid(recipe: Recipe, job: Job) -> bool:
    """Whether the reflection is chosen from a finite set."""
    is_finite = recipe.phase_bits is not None or (job.surface is not None and has_choices(job.surface))
    return job.reflection is None and is_finite


def band_size(recipe: Recipe, job: Job) -> int:
    """How many neighbours in the batch share one budget, or one surface that is optimised."""
    if not (recipe.shared_surface or recipe.shared_power):
        return 1
    if not job.batch:
        shared = "surface" if recipe.shared_surface else "power"
        raise ValueError(
            f"shared_{shared}: expected a last batch axis of channels that share the {shared}, got one channel"
        )
    return job.batch[-1] if recipe.shared_power or job.turns_surface else 1


def surface_band(recipe: Recipe, job: Job, band: int) -> int:
    """How many of a band's channels share a surface that is optimised."""
    return band if recipe.shared_surface and job.turns_surface else 1


def refuse_options(
    surface: Surface | None,
    outage: float | None,
    phase_bits: int | None,
    moving: str | None,
    shared_power: bool = False,
) -> None:
    """Raise if two options clash. `moving` names the one that makes the beamformers differentiable, if one is set."""
    if surface is not None and phase_bits is not None:
        raise ValueError("surface and phase_bits do not go together: for a grid of values, see surfaces.States")
    if surface is not None and moving == IMPLICIT.option:
        refuse_moving(moving, "surface")
    if outage is not None:
        refuse_moving(moving, "outage")
    if shared_power:
        amplifies = surface is not None and is_amplifying(surface)
        _refuse_with_shared_power(moving)
        _refuse_with_shared_power(None if outage is None else "outage")
        _refuse_with_shared_power(f"surface={type(surface).__name__}" if amplifies else None)


def _refuse_with_shared_power(other: str | None) -> None:
    """Raise if `other` names a feature that one budget for a band cannot serve."""
    if other is not None:
        raise ValueError(f"shared_power and {other} do not go together. Give each channel a budget of its own")


def _refuse_call(job: Job, recipe: Recipe, band: int) -> None:
    """Raise if an option clashes with the channels."""
    outage, moving = recipe.outage, recipe.gradients.option
    if recipe.gradients == IMPLICIT and not job.is_papers_model:
        refuse_moving(moving, "users with several antennas" if job.user_antennas > 1 else "limits")
    if recipe.shared_power and job.limits is not None:
        _refuse_with_shared_power("limits")
    if outage is not None:
        require_outage_model(job.system())
        if job.error is None:
            raise ValueError(
                "outage: the channels have no error_variance, so they count as exact. Give one with "
                "channels.replace(error_variance=...), or with --error-db on the command line"
            )
    if job.error is not None and job.surface is not None and is_amplifying(job.surface):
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
