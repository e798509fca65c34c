"""The limits' part of the Lagrangian at an answer."""

from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.problem import Job
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.prices import LEAST_PRICE, water_levels
from risbf_torch.jobs.results import Outcome
from risbf_torch.support.batches import keep


class Priced(NamedTuple):
    prices: Tensor  # [batch, sources]: the cheapest is 1
    allowed: Tensor  # [batch, sources]: the answer's powers, which follow the limits and the budget that hold them
    allowance: Tensor  # [batch]: their cost. For the least power, less the power itself


def priced_at(job: Job, outcome: Outcome) -> Priced | None:
    """`None` for a job with no limits."""
    if job.limits is None or outcome.prices is None:
        return None
    found = outcome.scores
    sent = job.system().by_source(found.precoder, found.reflection).detach().double()
    sent, prices = keep(outcome.is_sound, sent, 1.0) + TINY**2, keep(outcome.is_sound, outcome.prices, 1.0)
    prices = prices / prices.amin(-1, keepdim=True)
    demand, least = sent * prices**2, torch.ones_like(sent[:, 0])
    if job.power is None:
        allowed = demand * water_levels(demand, job.limits, None, least)
        return Priced(prices, allowed, ((prices - 1) * allowed).sum(-1))
    share = LEAST_PRICE if job.error_share is None else job.error_share.clamp_min(LEAST_PRICE)
    least = share * (prices * sent).sum(-1) / sent.sum(-1)
    allowed = demand * water_levels(demand, job.limits, job.power.double(), least)
    return Priced(prices, allowed, (prices * allowed).sum(-1))


def planned_power(job: Job, outcome: Outcome) -> Tensor:
    """The power that an answer under a budget spends, with its derivative."""
    priced = priced_at(job, outcome)
    return job.budget.double() if priced is None else priced.allowed.sum(-1)
