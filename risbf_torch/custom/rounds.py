"""One round of the method of multipliers: L-BFGS on the augmented Lagrangian, and then new multipliers."""

from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.custom.coordinates import Coordinates, Variables, normalised
from risbf_torch.custom.design import Functions
from risbf_torch.custom.lagrangian import Augmented, Rows, Scales, limit_count, scales_at, values_at
from risbf_torch.engine.problem import Job
from risbf_torch.engine.steps.surface import floored_curvature
from risbf_torch.methods.outer.descent import Evaluation, descend
from risbf_torch.model.metrics import squared
from risbf_torch.support.batches import choose, detached, finite, keep

FIRST_PENALTY, PENALTY_GROWTH, MOST_PENALTY = 30.0, 4.0, 1e8
"""The penalty ρ on functions of the scale 1. Under about 10, the multipliers of several terms swing."""

PROGRESS = 0.5
"""The penalty grows where a round leaves more than this share of the violation (Birgin and Martínez, 2014)."""

HEADROOM = 2
"""The multiple of the tolerance by which a user's constraints are aimed over 0, so that they hold at the end."""

ROUND_STEPS = 60
"""The most steps of a round. Its coordinates suit the design less as that moves."""

STALE, SLACK = 1.0, 0.05
"""A round's scales are stale once it has gained this much, or has broken a constraint that had this much to spare."""

MOST_CUTS = 4
"""The rounds of a start that may end on that account. Their multipliers stand still, so they could cycle."""

OFF_TOP = 1e-2
"""The share of the budget that a round begins without, if less power would gain. At the top, the level has no slope."""

LOOK_EVERY = 4
"""The steps between two looks at which descents have ended. Taking them out of the batch copies all the others."""


class Iterate(NamedTuple):
    """The method between two rounds. All but the first three are `[batch]`."""

    variables: Variables
    multipliers: Rows
    spans: Tensor  # [batch, constraints]: their last scales
    penalty: Tensor
    scale: Tensor  # of the Lagrangian
    violation: Tensor  # the largest change of a multiplier over its penalty, on its function's scale
    residual: Tensor  # the larger of that, and of what the round has gained on the Lagrangian's scale
    merit: Tensor  # the objective, less twice what the broken constraints are worth
    steps: Tensor
    cuts: Tensor  # the rounds that were cut short

    @staticmethod
    def first(variables: Variables, multipliers: Rows) -> "Iterate":
        """All instances begin with these `multipliers` `[1, n]`."""
        zero = torch.zeros_like(variables.log_power)
        even = Rows(*(zero[:, None] + x for x in multipliers))
        unknown, none = zero + torch.inf, zero.long()
        return Iterate(
            variables,
            even,
            even.constraints + torch.inf,
            zero + FIRST_PENALTY,
            zero,
            unknown,
            unknown,
            zero,
            none,
            none,
        )


class _Round(NamedTuple):
    """What is constant in a round."""

    job: Job
    coordinates: Coordinates
    augmented: Augmented
    scale: Tensor
    stale_loss: Tensor  # at which the scales no longer hold
    is_slack: Tensor  # [batch, constraints]
    steps_left: Tensor


def next_round(functions: Functions, job: Job, last: Iterate, most_steps: int, tolerance: float) -> Iterate:
    """Descend in fresh coordinates, up to `most_steps` over all rounds, and set the multipliers and the penalty."""
    coordinates = Coordinates.around(job, last.variables)
    values = values_at(functions, job, coordinates.at(job, coordinates.origin())[1])
    scales = scales_at(functions, job, coordinates, values, last.multipliers)
    is_slack = values.constraints > SLACK * scales.rows.constraints
    spans = torch.where(is_slack, scales.rows.constraints.minimum(last.spans), scales.rows.constraints)
    scales = scales._replace(rows=scales.rows._replace(constraints=spans))  # it is the boundary's scale that counts
    augmented = _augmented(job, last, scales, tolerance)
    first_loss = -augmented.value(values, augmented.next_multipliers(values)) / scales.whole
    may_cut = last.cuts < MOST_CUTS
    ends = keep(may_cut, first_loss - STALE, -torch.inf), is_slack & may_cut[:, None], most_steps - last.steps
    constants = _Round(job, _off_top(coordinates, scales, tolerance), augmented, scales.whole, *ends)

    def evaluate(constants: _Round, position: Tensor, _: Evaluation | None = None) -> Evaluation:
        return _evaluate(functions, constants, position)

    first = evaluate(constants, coordinates.origin().float())  # moves need few digits, and L-BFGS reads many of them
    least_gain = min(FIRST_PENALTY * (HEADROOM * tolerance) ** 2 / 2, tolerance / 10)  # the penalty on the headroom
    run = descend(evaluate, constants, first, ROUND_STEPS, least_gain, look_every=LOOK_EVERY, is_enough=_is_enough)
    variables, multipliers, reached = run.state.found

    gain = (first_loss - run.state.loss).abs()
    moved = multipliers.minus(last.multipliers).times(scales.rows)
    violation = torch.cat(moved, -1).abs().amax(-1) / (last.penalty * scales.whole)
    is_whole = run.done | (run.steps == ROUND_STEPS)  # the multipliers of a round that was cut short say little
    has_arrived = run.done | (is_whole & (gain < last.penalty * violation.square()))
    is_slow = has_arrived & (violation > (PROGRESS * last.violation).clamp_min(tolerance))
    swings = is_whole & (gain > STALE) & (violation > tolerance)
    return Iterate(
        variables._replace(beams=normalised(variables.beams)),
        choose(is_whole, multipliers, last.multipliers),
        spans,
        penalty=torch.where(is_slow | swings, PENALTY_GROWTH * last.penalty, last.penalty),
        scale=scales.whole,
        violation=violation,
        residual=violation.maximum(gain).nan_to_num(torch.inf, torch.inf),
        merit=reached.terms.amin(-1) + 2 * (multipliers.constraints * reached.constraints.clamp_max(0)).sum(-1),
        steps=last.steps + run.steps,
        cuts=last.cuts + ~is_whole,
    )


def _is_enough(constants: _Round, now: Evaluation, steps: int) -> Tensor:
    """Whether the round's scales no longer hold, or its steps are used up."""
    *_, values = now.found
    has_met_boundary = (constants.is_slack & (values.constraints < 0)).any(-1)
    return (now.loss < constants.stale_loss) | has_met_boundary | (constants.steps_left <= steps)


def _augmented(job: Job, last: Iterate, scales: Scales, tolerance: float) -> Augmented:
    """The limits need no headroom, since the answer is scaled into them."""
    penalties = Rows(*((last.penalty * scales.whole)[:, None] / scale.square() for scale in scales.rows))
    headroom = HEADROOM * tolerance * scales.rows.constraints
    headroom[:, headroom.shape[1] - limit_count(job) :] = 0
    return Augmented(last.multipliers, penalties, headroom)


def _off_top(coordinates: Coordinates, scales: Scales, tolerance: float) -> Coordinates:
    centre, wants_less = coordinates.centre, scales.by_log_power < -tolerance * scales.whole
    log_power = torch.where(wants_less, centre.log_power.clamp_max(-OFF_TOP), centre.log_power)
    return coordinates._replace(centre=centre._replace(log_power=log_power))


def _evaluate(functions: Functions, constants: _Round, position: Tensor) -> Evaluation:
    """Minus the augmented Lagrangian, on its scale."""
    job, coordinates, augmented, scale, *_ = constants
    with torch.enable_grad():
        free = position.detach().requires_grad_()
        variables, design = coordinates.at(job, free)
        moving = values_at(functions, job, design)
    values = detached(moving)
    multipliers = augmented.next_multipliers(values)
    seeds = {x: -by / scale[:, None] for x, by in zip(moving, multipliers, strict=True) if x.requires_grad}
    wanted = [free, design.reflection] if job.turns_surface else [free]
    gradient, *by_reflection = torch.autograd.grad(list(seeds), wanted, list(seeds.values()))

    surface, beams, _ = coordinates.sizes
    softness = torch.ones_like(gradient)
    softness[:, surface:-1] = beams
    if job.turns_surface:
        softness[:, :surface] = _softness(by_reflection[0] * design.reflection.detach(), surface)
    loss = -augmented.value(values, multipliers) / scale
    loss = keep(finite(loss, gradient), loss, torch.inf)
    return Evaluation(
        position, loss, gradient.nan_to_num(0, 0, 0), (detached(variables), multipliers, values), softness
    )


def _softness(pull: Tensor, parameters: int) -> Tensor:
    """A phase bends the loss by as much as the loss pulls on its element. Other parameters share that evenly."""
    strength = squared(pull).flatten(1)
    if (count := strength.shape[1]) != parameters:
        strength = strength.mean(-1, keepdim=True) * (count / parameters) ** 2
    return 4 / floored_curvature(strength, 1.0)
