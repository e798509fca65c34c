"""How an answer moves with the inputs, from a few accelerated steps taken after it.

Through a whole solve a gradient follows every accident of the path. Near the answer, a Gauss-Newton step goes most of
the way to where a changed input would put it.
"""

import torch

from risbf_torch.engine import loops
from risbf_torch.engine.batches import keep
from risbf_torch.engine.problem import BUDGET, Aim, Mode, Point, Problem
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.row import UNTRAINED
from risbf_torch.engine.working_set import has_working_set, on_working_set
from risbf_torch.gradients.envelope import Movement, UnitAnswer
from risbf_torch.model.metrics import total_power
from risbf_torch.objectives import Objective
from risbf_torch.stages.inputs import with_stand_ins
from risbf_torch.support.constants import constant


def after_steps(answer: UnitAnswer, objective: Objective, band: int, steps: int, mode: Mode) -> Movement:
    """Move the beamformers as some steps from them do.

    The steps set the beams' direction. Their power is the budget, or what the envelope theorem says is needed.
    """
    problem = with_stand_ins(answer.problem.scaled((answer.budget / BUDGET).sqrt()[:, None]), answer.sound)
    start = Point(answer.reflection, answer.beams * BUDGET**0.5, keep(answer.sound, answer.shares, 1.0))
    rows = constant(UNTRAINED, torch.float64, answer.budget.device).expand(len(answer.budget), steps, -1)
    aim = Aim(objective.goal, band)

    def stepped(problem: Problem, start: Point) -> Point:
        return loops.layers_loop(problem, start, rows, aim, mode).state

    is_narrowed = band == 1 and has_working_set(problem)
    reflection, precoder, shares, _ = (
        on_working_set(problem, start, aim, stepped) if is_narrowed else stepped(problem, start)
    )
    assert precoder is not None
    assert shares is not None
    direction = precoder * (total_power(precoder) + TINY).rsqrt()[:, None, None]
    moved = answer._replace(reflection=reflection, beams=direction, shares=shares.detach())
    change = moved.change(objective)
    power = answer.budget if objective.has_budget else 1 + (change - change.detach())
    return Movement(moved._replace(beams=direction * power.sqrt()[:, None, None]), change)
