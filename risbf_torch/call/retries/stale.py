"""A warm start leads to the local optimum that is nearest to it, which is the right one only if the start was near."""

import torch
from torch import Tensor

from risbf_torch.call.retries.climb import solved_cold
from risbf_torch.call.route import may_drop_groups
from risbf_torch.call.trial import Trial, challenged, mostly
from risbf_torch.engine.settings import TINY
from risbf_torch.jobs.results import Outcome
from risbf_torch.model.metrics import total_power

FAR_POWER, FAR_BEAMS = 4.0, 0.9
"""A start was far if its power is off by this factor, or if the cosine of its beams with the answer's is under this."""


def without_stale_start(trial: Trial, held: Outcome) -> Outcome:
    """Solve cold as well where the start was far from its answer, or that is not sound; or if groups may be dropped.

    Each choice of the groups to serve has its own local optimum, and nothing near one shows that another is better.
    """
    is_stale = _are_far(trial.job.warm_start.precoder, held.scores.precoder) | ~held.is_sound
    is_stale = is_stale | may_drop_groups(trial.route.recipe, trial.job)
    return challenged(trial, held, mostly(trial, is_stale), lambda trial, _: solved_cold(trial))


def _are_far(first: Tensor, second: Tensor) -> Tensor:
    """Whether two precoders are far apart, whatever each beam's phase."""
    first, second = first.to(torch.cdouble), second.to(torch.cdouble)
    one, other = total_power(first) + TINY**2, total_power(second) + TINY**2
    cosine = (first.conj() * second).sum(-2).abs().sum(-1) / (one * other).sqrt()
    return (cosine < FAR_BEAMS) | (one > FAR_POWER * other) | (other > FAR_POWER * one)
