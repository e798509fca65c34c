"""Steps whose lengths adapt, each coordinate by itself."""

from typing import NamedTuple

import torch
from torch import Tensor

GROWTH, SHRINKAGE = 1.3, 0.5
"""What a factor is multiplied by when its wanted move keeps its sign, and when that flips."""

SLOWEST, FASTEST = 0.2, 30.0
"""The range of the factors."""

KINK = 100.0
"""At a kink the wanted move stays long however near the answer is. So the longer it is, the lower its factor may go."""

LONGEST_MOVE = 1.0
"""The coordinates are logarithms, so this is a factor of e."""


class Stride(NamedTuple):
    """How boldly one round may move."""

    fastest: float  # the highest factor
    damping: float


class Pace(NamedTuple):
    """The factors on the moves that a model wants. They make up for what the model gets wrong."""

    factor: Tensor
    wanted: Tensor  # the latest moves

    @staticmethod
    def first(like: Tensor) -> "Pace":
        return Pace(torch.ones_like(like), torch.zeros_like(like))

    def restarted(self) -> "Pace":
        return Pace.first(self.factor)

    def after(self, wanted: Tensor, fastest: float = FASTEST) -> "Pace":
        """The pace for these next moves."""
        agreement = wanted * self.wanted
        change = torch.where(agreement > 0, GROWTH, torch.where(agreement < 0, SHRINKAGE, 1.0))
        return Pace((self.factor * change).clamp_max(fastest).maximum(SLOWEST / (1 + KINK * wanted.square())), wanted)

    def move(self) -> Tensor:
        return (self.factor * self.wanted).clamp(-LONGEST_MOVE, LONGEST_MOVE)

    def damped_move(self, last: "Pace", damping: float) -> Tensor:
        """The move, with a share of the change in the wanted one since the `last`. That calms a swing.

        A high factor does not lengthen that share, which would then start a swing of its own.
        """
        ahead = damping * self.factor.clamp_max(1) * (self.wanted - last.wanted)
        return (self.factor * self.wanted + ahead).clamp(-LONGEST_MOVE, LONGEST_MOVE)
