"""Switching groups back on in a warm start for the sum rate.

The step moves the logs of the SINRs, so it finds next to no gain in a group that is off, even if its rate has become
cheap. Here each such group is offered its best beam, and pays for the power and the interference at today's prices.
"""

import torch
from torch import Tensor

from risbf_torch.engine.phases import unit_modulus
from risbf_torch.engine.problem import BUDGET, Goal, Point, Problem
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.algebra import covariance_inverse, diagonal, times
from risbf_torch.engine.steps.balance import group_sinrs, log_margins, pools_of
from risbf_torch.engine.steps.view import view_at
from risbf_torch.model.metrics import squared, total_power
from risbf_torch.support.batches import known_true

ASLEEP = 1e-2
"""A group is off if its SINR is under this share of the best group's, and of 1."""

MOST_COST = 0.05
"""The share of the budget's worth that a group may cost at first. Within it the prices hold."""


def with_groups_woken(problem: Problem, start: Point) -> Point:
    """The start of a normalised problem, with a new beam for each group that is off and would pay for it."""
    assert start.precoder is not None
    view = view_at(problem, Goal.RATE, start)
    channel, given = view.channel, view.beams(start.precoder)
    power = total_power(given).double()[:, None, None]
    received = channel @ (given * (BUDGET / power).sqrt())
    margins = log_margins(problem, received.mT, torch.ones_like(power[:, 0, 0]))
    weight, sinr = group_sinrs(problem, margins.signal / margins.interference_plus_noise)
    is_off = (weight > 0) & is_asleep(sinr)
    if known_true(~is_off):
        return start

    pools = pools_of(problem, Goal.RATE, margins)
    multipliers = pools.filled(problem.present.double() if start.multipliers is None else start.multipliers)
    by_interference = pools.gain[:, None] * multipliers / margins.interference_plus_noise
    by_power = by_interference.sum(-1, keepdim=True) / BUDGET
    beams, cost = _cheapest_beams(
        problem, channel, received, margins.interference_plus_noise, by_interference / by_power
    )
    cost = cost * by_power

    wanted = (weight / cost - 1).minimum(MOST_COST * BUDGET * by_power / cost)  # where the rate's slope is the cost
    wakes = is_off & (wanted > 2 * sinr)
    woken = view.precoder(beams * (torch.where(wakes, wanted, 1)[:, None] * power / BUDGET).sqrt())
    return start._replace(precoder=torch.where(wakes[:, None], woken.to(start.precoder.dtype), start.precoder))


def is_asleep(sinr: Tensor) -> Tensor:
    """Whether each group is off, from the groups' smallest SINRs."""
    return sinr < ASLEEP * sinr.amax(-1, keepdim=True).clamp_max(1)


def _cheapest_beams(
    problem: Problem, channel: Tensor, received: Tensor, interference_plus_noise: Tensor, load: Tensor
) -> tuple[Tensor, Tensor]:
    """Each group's beam for an SINR of 1, and its cost: its power, and each user's received power at their `load`."""
    gram = channel @ channel.mH
    mix = covariance_inverse(gram, load + TINY)
    reach = diagonal(gram @ mix) + TINY
    wanted = problem.own * unit_modulus(received) * (interference_plus_noise.sqrt() / reach)[..., None]
    beams = channel.mH @ (mix @ wanted)
    gains = squared(channel @ beams)
    _, sinr = group_sinrs(problem, (gains * problem.own).sum(-1) / interference_plus_noise)
    cost = squared(beams).sum(-2) + times(gains.mT, load)
    sinr, cost = (torch.where(problem.own.any(-2), x, 1) for x in (sinr, cost))  # a group may have no user
    return beams * sinr.rsqrt()[:, None], cost / sinr
