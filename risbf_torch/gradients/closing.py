"""How an answer moves with the inputs, from a few accelerated steps taken after it.

Through a whole solve a gradient follows every accident of the path. Near the answer, a Gauss-Newton step goes most of
the way to where a changed input would put it.
"""

import torch
from torch import Tensor

from risbf_torch.engine import loops
from risbf_torch.engine.phases import unit_modulus
from risbf_torch.engine.problem import BUDGET, Aim, Job, Mode, Point, Problem
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.starts import reflection_of
from risbf_torch.engine.steps.row import UNTRAINED
from risbf_torch.engine.working_set import has_working_set, on_working_set
from risbf_torch.gradients.envelope import Movement, UnitAnswer
from risbf_torch.jobs.inputs import for_engine, sharing_surface, with_stand_ins
from risbf_torch.model.metrics import total_power
from risbf_torch.model.solution import Status
from risbf_torch.model.surface import has_choices, is_diagonal
from risbf_torch.objectives.base import Objective
from risbf_torch.support.batches import detached, keep
from risbf_torch.support.constants import constant


def after_steps(answer: UnitAnswer, objective: Objective, band: int, steps: int, mode: Mode) -> Movement:
    """Move the beamformers as some steps from them do.

    The steps set the beams' direction. Their power is the budget, or what the envelope theorem says is needed.
    """
    problem = with_stand_ins(answer.problem.scaled((answer.budget / BUDGET).sqrt()[:, None]), answer.sound)
    start = Point(answer.reflection, answer.beams * BUDGET**0.5, keep(answer.sound, answer.multipliers, 1.0))
    reflection, precoder, multipliers, *_ = _stepped(problem, start, Aim(objective.goal, band), steps, mode)
    assert precoder is not None
    assert multipliers is not None
    direction = precoder * (total_power(precoder) + TINY).rsqrt()[:, None, None]
    moved = answer._replace(reflection=reflection, beams=direction, multipliers=multipliers.detach())
    change = moved.change(objective)
    power = answer.budget if objective.has_budget else 1 + (change - change.detach())
    return Movement(moved._replace(beams=direction * power.sqrt()[:, None, None]), change)


def after_steps_under_model(
    job: Job, aim: Aim, answer: Point, sound: Tensor, steps: int, mode: Mode
) -> tuple[Tensor, Tensor]:
    """The precoder and the reflection that some steps from an answer lead to, in the job's units.

    Elements that have a finite set of values turn as ideal ones do, which is the straight-through estimator.
    """
    assert answer.precoder is not None
    amplitude = None
    if job.turns_surface and job.surface is not None and has_choices(job.surface) and is_diagonal(job.surface):
        amplitude = answer.reflection.abs()
        job = job._replace(
            problem=job.problem._replace(outgoing=job.problem.outgoing * amplitude[:, None]), surface=None
        )
    fault = ~sound * int(Status.INFEASIBLE)
    scaled, unit, fault = for_engine(job._replace(start=answer), fault, loops, 0)
    aim = aim if job.turns_surface else Aim(aim.goal)
    scaled = sharing_surface(scaled, unit, fault, aim.band)
    assert scaled.start is not None
    end = _stepped(with_stand_ins(scaled.problem, sound), detached(scaled.start), aim, steps, mode)
    assert end.precoder is not None
    precoder = end.precoder * unit[:, None, None]
    to_answers_power = total_power(answer.precoder) / (total_power(precoder) + TINY**2)
    precoder = precoder * to_answers_power.detach().sqrt()[:, None, None]
    if not job.turns_surface:
        return precoder, answer.reflection if job.reflection is None else job.reflection
    reflection = reflection_of(scaled.problem, end.reflection)
    if job.surface is None:  # turn back what the phases have drifted
        reflection = reflection * unit_modulus(answer.reflection * reflection.detach().conj())
    return precoder, reflection if amplitude is None else amplitude * reflection


def _stepped(problem: Problem, start: Point, aim: Aim, steps: int, mode: Mode) -> Point:
    rows = constant(UNTRAINED, torch.float64, problem.direct.device).expand(len(problem.direct), steps, -1)

    def loop(problem: Problem, start: Point) -> Point:
        return loops.layers_loop(problem, start, rows, aim, mode).state

    is_narrowed = aim.band == 1 and has_working_set(problem)
    return on_working_set(problem, start, aim, loop) if is_narrowed else loop(problem, start)
