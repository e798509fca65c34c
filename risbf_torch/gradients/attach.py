"""Giving gradients to an answer that was found with none. No value changes."""

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from risbf_torch.engine.batches import finite, keep
from risbf_torch.engine.derivatives import first_order, with_derivative_of
from risbf_torch.engine.phases import unit_modulus
from risbf_torch.engine.problem import Job
from risbf_torch.engine.settings import TINY
from risbf_torch.gradients.envelope import Optimum, objective_change
from risbf_torch.gradients.movement import UnitAnswer
from risbf_torch.gradients.rules import GradientRule
from risbf_torch.model.metrics import has_fast_products, total_power
from risbf_torch.model.solution import Status
from risbf_torch.model.system import Reception
from risbf_torch.objectives import Objective
from risbf_torch.stages.results import Outcome, Scores


def with_gradients(rule: GradientRule, job: Job, objective: Objective, outcome: Outcome, band: int) -> Scores:
    """Give the objective and the power their gradients, and the beamformers and SINRs too if the rule moves them.

    The job is `cleaned`, has no error, and holds the reflection if that cannot move.
    """
    job = tree_map_only(Tensor, first_order, job)
    if rule.in_double or has_fast_products():  # TF32 would spoil single precision
        job = job._replace(problem=job.problem.double())
    scores = outcome.scores
    sound = outcome.status == Status.CONVERGED if rule.only_converged else outcome.is_sound
    optimum = Optimum(
        scores.reflection if job.reflection is None else job.reflection,
        keep(sound, scores.precoder.to(torch.cdouble), 0),
        keep(sound, outcome.shares_or_even(job.problem.present), 0.0),
        keep(sound, scores.objective.double(), 1.0),
    )
    if rule.move is None:
        change = _change_at_rest(job, objective, optimum, scores.combiners)
    else:
        power = keep(sound, total_power(optimum.precoder), 1.0)
        answer = _in_units_of(power, job, optimum, sound, band)
        answer, change = rule.move(answer, objective, band if job.reflection is None else 1)
        sound = answer.sound & finite(change, answer.beams, answer.reflection)
        scores = _moved(scores, answer._replace(sound=sound), power, job.reflection)
        change = change * power if job.power is None else change

    value = with_derivative_of(scores.objective, keep(sound, change, 0))
    spent = value if job.power is None else with_derivative_of(scores.power, keep(sound, job.power, 0))
    return scores._replace(objective=value, power=spent)


def _change_at_rest(job: Job, objective: Objective, optimum: Optimum, combiners: Tensor | None) -> Tensor:
    """The objective's change under the whole signal model, while the beamformers stand still."""
    system = job.system()
    optimum = optimum._replace(reflection=optimum.reflection.to(torch.cdouble))
    leaving = system.leaving(optimum.reflection)
    reception = Reception(system.over_noise(system.channel(leaving)), None, system.element_noise(leaving))
    if combiners is not None:
        combiners = combiners / combiners.norm(dim=-1, keepdim=True).clamp_min(TINY)
    return objective_change(objective, job, reception.through(combiners), optimum)


def _in_units_of(power: Tensor, job: Job, optimum: Optimum, sound: Tensor, band: int) -> UnitAnswer:
    given = job.problem
    problem = given.scaled((power[:, None] / job.noise).sqrt())._replace(target=given.target.double())
    reflection = optimum.reflection.to(given.direct.dtype)
    if job.reflection is not None:
        problem = problem.under(reflection)
        reflection = torch.ones_like(reflection[:, :1])
    if band > 1:
        problem = problem._replace(base_weight=sound * (power if job.power is None else torch.ones_like(power)))
    budget = torch.ones_like(power) if job.power is None else job.power.double() / job.power.detach()
    beams = optimum.precoder * power.rsqrt()[:, None, None]
    return UnitAnswer(problem, budget, reflection, beams, optimum.shares, optimum.value, sound)


def _moved(scores: Scores, moved: UnitAnswer, power: Tensor, fixed: Tensor | None) -> Scores:
    """Give the beamformers and SINRs the derivatives of `moved`, turned back by what its phases have drifted."""
    margins = moved.margins()
    beam_turn = unit_modulus((scores.precoder * moved.beams.detach().conj()).sum(-2, keepdim=True))
    element_turn = unit_modulus(scores.reflection * moved.reflection.detach().conj())

    def following(value: Tensor, other: Tensor) -> Tensor:
        return with_derivative_of(value, keep(moved.sound, other, 0))

    return scores._replace(
        precoder=following(scores.precoder, moved.beams * beam_turn * power.sqrt()[:, None, None]),
        reflection=following(scores.reflection, moved.reflection * element_turn if fixed is None else fixed),
        sinr=following(scores.sinr, margins.signal / margins.rest),
    )
