"""Rprop on the moves of a utility's targets, each group by itself."""

from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.steps.control import StepControl

CONTROL = StepControl(growth=1.3, shrinkage=0.5, shortest=0.0, longest=30.0)

SHORTEST, SHORTEST_UNDER_LIMITS = 0.2, 0.005
"""The least factors. Under limits, a group with antennas to itself cannot trade with the others. A small change of its
target then changes its cost much."""

KINK = 100.0
"""At a kink the wanted move stays long however near the answer is. So the longer it is, the lower its factor may go."""

LONGEST_MOVE = 1.0
"""The coordinates are logarithms, so this is a factor of e."""


class Rprop(NamedTuple):
    """The factors on the moves that a model wants. They make up for what the model gets wrong."""

    factor: Tensor
    wanted: Tensor  # the latest moves

    @staticmethod
    def first(like: Tensor) -> "Rprop":
        return Rprop(torch.ones_like(like), torch.zeros_like(like))

    def after(self, wanted: Tensor, shortest: float) -> "Rprop":
        """The factors for these next moves."""
        factor = CONTROL.rprop(self.factor, wanted, self.wanted)
        return Rprop(factor.maximum(shortest / (1 + KINK * wanted.square())), wanted)
