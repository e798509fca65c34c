"""The variance that stands for an outage, from one round to the next.

Beams that are made for one variance shift the outage to other users, so taking each new variance whole can swing ever
wider. Aitken's relaxation (Irons and Tuck, 1969) takes the share of each change that would have ended the last swing.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.settings import TINY

LEAST_SHARE = 0.2


class Damped(NamedTuple):
    error: Tensor  # [batch, users]: the variance for the next round
    wanted: Tensor  # [batch, users]: the change that was last asked for, over the sum of its two ends
    share: Tensor  # [batch, 1]: the part of that change which was taken

    @staticmethod
    def first(error: Tensor) -> "Damped":
        return Damped(error, torch.zeros_like(error), torch.ones_like(error[:, :1]))

    def toward(self, error: Tensor) -> "Damped":
        """The next variance, once the beams for this one have been found to meet that `error`."""
        wanted = (error - self.error) / (error + self.error + TINY**2)
        change = wanted - self.wanted
        ending = -self.share * (self.wanted * change).sum(-1, keepdim=True) / change.square().sum(-1, keepdim=True)
        share = torch.where(ending > 0, ending, 1).clamp(LEAST_SHARE, 1)
        return Damped(torch.lerp(self.error, error, share), wanted, share)
