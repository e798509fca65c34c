"""The ways in which a call gets its gradients, and giving them to an answer that was found with none."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from risbf_torch.engine.phases import unit_modulus
from risbf_torch.engine.problem import Aim, Job, Mode
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.scaling import Scored
from risbf_torch.gradients.closing import after_steps, after_steps_under_model
from risbf_torch.gradients.envelope import Move, Optimum, UnitAnswer, objective_change
from risbf_torch.gradients.implicit import implicitly
from risbf_torch.gradients.limits import planned_power, priced_at
from risbf_torch.jobs.results import Outcome
from risbf_torch.model.metrics import has_fast_products, total_power
from risbf_torch.model.solution import Status
from risbf_torch.model.system import Reception
from risbf_torch.objectives.base import Objective
from risbf_torch.support.batches import finite, keep
from risbf_torch.support.derivatives import first_order, with_derivative_of


class GradientRule(NamedTuple):
    """Autograd goes `through` the method's steps; or the method runs without it, and gradients are `attached` after.

    Attached gradients cost the same however many steps found the answer. With neither, there are none.
    """

    through: bool = False
    attached: bool = False
    move: Move | None = None  # says how the beamformers move; without it only the objective and the power do
    option: str | None = None  # the solver's option that asks for that
    steps: int = 0  # of `gradient_steps`
    mode: Mode = Mode()  # of those
    in_double: bool = True
    only_converged: bool = False


NO_GRADIENTS = GradientRule()
THROUGH_STEPS = GradientRule(through=True)
ENVELOPE = GradientRule(attached=True)
IMPLICIT = GradientRule(attached=True, move=implicitly, option="implicit_gradients", only_converged=True)


def closing_steps(steps: int, checkpointing: bool) -> GradientRule:
    """The rule that takes this many accelerated steps from the answer, with autograd."""
    mode = Mode(checkpointing=checkpointing)
    move = functools.partial(after_steps, steps=steps, mode=mode)
    return GradientRule(attached=True, move=move, option="gradient_steps", steps=steps, mode=mode, in_double=False)


def with_gradients(rule: GradientRule, job: Job, objective: Objective, outcome: Outcome, band: int) -> Scored:
    """Give the objective and the power their gradients, and the beamformers and SINRs too if the rule moves them.

    The job is `cleaned`, has no error, and holds the reflection if that cannot move. No value changes.
    """
    job = tree_map_only(Tensor, first_order, job)
    if rule.in_double or has_fast_products():  # TF32 would spoil single precision
        job = job._replace(problem=job.problem.double())
    scores = outcome.scores
    sound = outcome.status == Status.CONVERGED if rule.only_converged else outcome.is_sound
    optimum = Optimum(
        scores.reflection if job.reflection is None else job.reflection,
        keep(sound, scores.precoder.to(torch.cdouble), 0),
        keep(sound, outcome.multipliers_or_even(job.problem.present), 0.0),
        keep(sound, scores.objective.double(), 1.0),
        priced_at(job, outcome),
    )
    if rule.move is None:
        change = _change_at_rest(job, objective, optimum, scores.combiners)
    elif not job.is_papers_model:
        change = _change_at_rest(job, objective, optimum, scores.combiners)
        start = outcome.point._replace(precoder=optimum.precoder)
        precoder, reflection = after_steps_under_model(
            job, Aim(objective.goal, band), start, sound, rule.steps, rule.mode
        )
        scores = _moved_under_model(job, scores, precoder, reflection, sound & finite(precoder, reflection))
    else:
        power = keep(sound, total_power(optimum.precoder), 1.0)
        answer = _in_units_of(power, job, optimum, sound, band)
        answer, change = rule.move(answer, objective, band if job.reflection is None else 1)
        sound = answer.sound & finite(change, answer.beams, answer.reflection)
        scores = _moved(scores, answer._replace(sound=sound), power, job.reflection)
        change = change * power if job.power is None else change

    value = with_derivative_of(scores.objective, keep(sound, change, 0))
    spent = (
        value if job.power is None else with_derivative_of(scores.power, keep(sound, planned_power(job, outcome), 0))
    )
    return scores._replace(objective=value, power=spent)


def _change_at_rest(job: Job, objective: Objective, optimum: Optimum, combiners: Tensor | None) -> Tensor:
    """The objective's change under the whole signal model, while the beamformers stand still."""
    job = job._replace(problem=job.problem.double())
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
    return UnitAnswer(problem, budget, reflection, beams, optimum.multipliers, optimum.value, sound)


def _moved(scores: Scored, moved: UnitAnswer, power: Tensor, fixed: Tensor | None) -> Scored:
    margins = moved.margins()
    precoder = moved.beams * power.sqrt()[:, None, None]
    reflection = moved.reflection if fixed is None else fixed
    return moving_as(scores, precoder, reflection, margins.signal / margins.interference_plus_noise, moved.sound)


def _moved_under_model(job: Job, scores: Scored, precoder: Tensor, reflection: Tensor, sound: Tensor) -> Scored:
    """Give the beamformers the derivatives of nearby ones, and the SINRs and combiners those that follow."""
    beam_turn = unit_modulus((scores.precoder * precoder.conj()).detach().sum(-2, keepdim=True))
    precoder = with_derivative_of(scores.precoder, keep(sound, precoder * beam_turn, 0))
    reflection = with_derivative_of(scores.reflection, keep(sound, reflection, 0))
    system = job.system().double()
    reception = system.reception(precoder.to(torch.cdouble), reflection.to(torch.cdouble))
    best = system.best_combiners(reception)
    sinr, combiners = with_derivative_of(scores.sinr, keep(sound, system.sinr(reception, best), 0)), None
    if best is not None and scores.combiners is not None:
        combiners = with_derivative_of(scores.combiners, keep(sound, system.unscaled(best), 0))
    return scores._replace(precoder=precoder, reflection=reflection, sinr=sinr, combiners=combiners)


def moving_as(scores: Scored, precoder: Tensor, reflection: Tensor, sinr: Tensor, sound: Tensor) -> Scored:
    """Give the beamformers and SINRs the derivatives of nearby ones, turned back by what their phases have drifted."""
    beam_turn = unit_modulus((scores.precoder * precoder.conj()).detach().sum(-2, keepdim=True))
    element_turn = unit_modulus((scores.reflection * reflection.conj()).detach())

    def following(value: Tensor, other: Tensor) -> Tensor:
        return with_derivative_of(value, keep(sound, other, 0))

    return scores._replace(
        precoder=following(scores.precoder, precoder * beam_turn),
        reflection=following(scores.reflection, reflection * element_turn),
        sinr=following(scores.sinr, sinr),
    )
