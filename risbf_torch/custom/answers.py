"""From the method's variables to an answer in the caller's precision, and the gradient of its objective."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from risbf_torch.custom.coordinates import Coordinates, beamformers_of, variables_of
from risbf_torch.custom.design import Functions, Link
from risbf_torch.custom.lagrangian import HUGE, Rows, limit_count, values_at
from risbf_torch.custom.rounds import Iterate
from risbf_torch.engine.problem import Job
from risbf_torch.engine.steps.scaling import Scored
from risbf_torch.jobs.models import within_surface_limit
from risbf_torch.jobs.results import Outcome
from risbf_torch.jobs.scoring import score
from risbf_torch.model.surface import nearest_choice
from risbf_torch.objectives.built_in import MAX_MIN
from risbf_torch.support.batches import choose, detached, keep, taken
from risbf_torch.support.derivatives import first_order, with_derivative_of
from risbf_torch.support.transforms import is_differentiated, is_mapped, may_be_forward

SLACK = 10
"""The multiple of the tolerance that an answer may lose to another, if only it has converged."""


class Answer(NamedTuple):
    scores: Scored
    multipliers: Rows
    residual: Tensor
    rank: Tensor  # higher is better. Those that are not feasible come last, by how far they are from that


def in_double(job: Job) -> Job:
    """The job with all its numbers in double precision."""

    def widened(tensor: Tensor) -> Tensor:
        is_number = tensor.is_floating_point() or tensor.is_complex()
        return tensor.to(torch.promote_types(tensor.dtype, torch.double)) if is_number else tensor

    return tree_map_only(Tensor, widened, job)


def answer_at(functions: Functions, job: Job, now: Iterate, dtype: torch.dtype, tolerance: float) -> Answer:
    """Bring a design onto the surface's choices and into the limits, round it to `dtype`, and judge that."""
    reflection, precoder = beamformers_of(job, now.variables)
    if job.turns_surface:
        reflection = within_surface_limit(job, nearest_choice(job.system().surface, reflection), precoder, 1)
    spent = job.system().spent(precoder, reflection).total
    scores = score(job._replace(power=job.budget.minimum(spent)), MAX_MIN, reflection, precoder, dtype=dtype)

    design = Link.under(job, scores.reflection.to(torch.cdouble)).design(job, scores.precoder.to(torch.cdouble))
    terms, constraints = values_at(functions, job, design)
    shortfall = -constraints[:, : constraints.shape[1] - limit_count(job)].clamp_max(0).sum(-1)
    value, feasible = terms.amin(-1), scores.feasible & (shortfall == 0)
    bonus = torch.where(now.residual <= tolerance, SLACK * tolerance * now.scale, 0)
    rank = torch.where(feasible, value + bonus, -2 * HUGE * (1 + shortfall)).nan_to_num(-torch.inf)
    value = torch.where(value.abs() < HUGE, value, value * torch.inf)
    scores = scores._replace(objective=value.to(scores.power), feasible=feasible)
    return Answer(scores, now.multipliers, now.residual, rank)


def better_answer(held: Answer, challenger: Answer) -> Answer:
    """A start that no round has improved has no multipliers of its own, so it takes the latest."""
    held = held._replace(multipliers=choose(held.residual.isfinite(), held.multipliers, challenger.multipliers))
    return choose(challenger.rank >= held.rank, challenger, held)


def with_gradient(functions: Functions, job: Job, outcome: Outcome) -> Scored:
    """Give the objective the gradient of the Lagrangian at the answer, by the envelope theorem.

    It is taken in the method's coordinates, where the beams follow the budget and keep their nulls. So it does not rest
    on the little that is left in a null. The functions may have parameters of their own, so they are always asked.
    """
    scores, is_sound = outcome.scores, outcome.is_sound
    if not (torch.is_grad_enabled() or may_be_forward()):
        return scores
    places = torch.arange(len(is_sound), device=is_sound.device)
    if not is_mapped(is_sound):  # the others could give a NaN to those parameters
        places = places[is_sound]
    if len(places) == 0:
        return scores
    job = in_double(tree_map_only(Tensor, first_order, job._replace(start=None)))
    if job.turns_surface:
        job = job._replace(reflection=scores.reflection.to(torch.cdouble))
    job, precoder, multipliers = taken((job, scores.precoder.to(torch.cdouble), outcome.memory), places)
    coordinates = Coordinates.around(job, variables_of(detached(job), precoder.real[:, 0, :0], precoder))
    lagrangian = values_at(functions, job, coordinates.at(job, coordinates.origin())[1]).dot(multipliers)
    if not is_differentiated(lagrangian):
        return scores
    change = lagrangian.new_zeros(len(is_sound)).index_copy(0, places, lagrangian)
    return scores._replace(objective=with_derivative_of(scores.objective, keep(is_sound, change, 0)))
