"""What the rounds under limits, or for a utility, carry from one to the next."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from risbf_torch.engine.problem import Job
from risbf_torch.engine.steps.scaling import Scored
from risbf_torch.engine.steps.sharing import Band
from risbf_torch.objectives import Objective
from risbf_torch.rounds.damping import Damped
from risbf_torch.rounds.loop import band_loss
from risbf_torch.rounds.pace import Pace
from risbf_torch.rounds.prices import Prices
from risbf_torch.stages.results import Outcome

MARGIN = 1e-3
"""The share by which the rounds aim inside a bound that no scaling of the answer can mend afterwards."""

WIDEST_MARGIN, WIDENING = 0.05, 1.6
"""The most that this margin becomes in the late rounds, and the factor by which each miss widens it."""


class Terms(NamedTuple):
    """All that a round's plainer job is made from, besides the job."""

    prices: Prices
    damped: Damped | None  # the variance that counts as noise
    error_power: Tensor  # [batch]: the power at which it does
    error_share: Tensor  # [batch]: its share in the noise that limits the level
    is_given_up: Tensor
    was_calm: Tensor  # in some round since the surface was held for good
    margin: Tensor  # [batch]: the share by which the round aims inside its targets' limits, or over its floors
    aims: Any = None  # of a utility

    @staticmethod
    def first(job: Job, fault: Tensor) -> "Terms":
        """Even prices, and the error at the whole budget."""
        prices = Prices.even(fault, job.problem.direct.shape[-1])
        zero, never = torch.zeros_like(prices.least), torch.zeros_like(fault, dtype=torch.bool)
        return Terms(
            prices,
            damped=None if job.error is None else Damped.first(job.error.double()),
            error_power=zero if job.power is None else job.power.double(),
            error_share=zero,
            is_given_up=never,
            was_calm=never,
            margin=zero + MARGIN,
        )

    @property
    def error(self) -> Tensor | None:
        return None if self.damped is None else self.damped.error

    def at_first_pace(self) -> "Terms":
        """These terms, with the next steps of the prices and the aims at their first lengths."""
        restarted: Terms = tree_map_only(Pace, Pace.restarted, self, is_leaf=lambda x: isinstance(x, Pace))
        return restarted

    def next_margin(self, misses: Tensor, is_late: bool) -> Tensor:
        """The next round's margin. Prices that swing may never land within a narrow one, so late misses widen it."""
        if not is_late:
            return self.margin
        return (self.margin * torch.where(misses, WIDENING, 1 / WIDENING)).clamp(MARGIN, WIDEST_MARGIN)


class Standing(NamedTuple):
    """What ranks one channel's round."""

    value: Tensor
    penalty: Tensor  # for targets, limits or floors that it misses

    def loss(self, objective: Objective, outcome: Outcome, band: int) -> Tensor:
        """That of its band."""
        return band_loss(objective, self.value, outcome, band) + Band(band).repeated(Band(band).total(self.penalty))


class Memory(NamedTuple):
    """What a round leaves for the next one, and for the gradients."""

    terms: Terms  # of this round
    plain: Scored  # what the method found under them
    following: Terms
    shares: Tensor | None
    standing: Standing
