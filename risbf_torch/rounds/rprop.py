"""Rprop (Riedmiller and Braun, 1993): steps whose lengths adapt, each coordinate by itself."""

from typing import NamedTuple

import torch
from torch import Tensor

GROWTH, SHRINKAGE = 1.3, 0.5
"""What a factor is multiplied by when its wanted move keeps its sign, and when that flips."""

SLOWEST, FASTEST = 0.2, 30.0
"""The range of the factors."""

SLOWEST_UNDER_LIMITS = 0.005
"""A group with antennas to itself cannot trade with the others, so a small change of its aim changes its cost much."""

KINK = 100.0
"""At a kink the wanted move stays long however near the answer is. So the longer it is, the lower its factor may go."""

LONGEST_MOVE = 1.0
"""The coordinates are logarithms, so this is a factor of e."""


class Pace(NamedTuple):
    """The factors on the moves that a model wants. They make up for what the model gets wrong."""

    factor: Tensor
    wanted: Tensor  # the latest moves

    @staticmethod
    def first(like: Tensor) -> "Pace":
        return Pace(torch.ones_like(like), torch.zeros_like(like))

    def after(self, wanted: Tensor, slowest: float) -> "Pace":
        """The pace for these next moves."""
        agreement = wanted * self.wanted
        change = torch.where(agreement > 0, GROWTH, torch.where(agreement < 0, SHRINKAGE, 1.0))
        return Pace((self.factor * change).clamp_max(FASTEST).maximum(slowest / (1 + KINK * wanted.square())), wanted)
