"""Steps whose lengths adapt, each coordinate by itself."""

from typing import NamedTuple

import torch
from torch import Tensor

GROWTH, SHRINKAGE = 1.3, 0.5
SLOWEST, FASTEST = 0.05, 30.0
LONGEST_MOVE = 1.0


class Pace(NamedTuple):
    """The factors on some wanted moves. One grows while its move keeps its sign, and falls when that flips."""

    factor: Tensor
    wanted: Tensor  # the last time

    @staticmethod
    def first(like: Tensor, factor: float) -> "Pace":
        return Pace(torch.full_like(like, factor), torch.zeros_like(like))

    def after(self, wanted: Tensor, fastest: float = FASTEST) -> "Pace":
        agreement = wanted * self.wanted
        change = torch.where(agreement > 0, GROWTH, torch.where(agreement < 0, SHRINKAGE, 1.0))
        return Pace((self.factor * change).clamp(SLOWEST, fastest), wanted)

    def move(self) -> Tensor:
        return (self.factor * self.wanted).clamp(-LONGEST_MOVE, LONGEST_MOVE)
