"""The answers whose gradient is lost in the depth of their nulls."""

from torch import Tensor

from risbf_torch.engine.problem import Problem
from risbf_torch.gradients.attach import GradientRule

DEEP = 1e5
"""The SINR from which a null that the surface makes, and not the precoder, has no reliable slope."""

DEEPEST_MOVING = 1e7
"""The SINR up to which the derivatives of the beamformers hold, where there is a null."""


def is_blurred(rule: GradientRule, problem: Problem, sinr: Tensor) -> Tensor:
    """Whether each instance's attached gradient would be wrong.

    A beam can make one null fewer than there are antennas. Any more of them come from the surface or the combiners.
    """
    is_in_use = (problem.own & (sinr >= 1)[..., None]).any(-2)
    deep_nulls = (~problem.own & (sinr >= DEEP)[..., None]).sum(-2) * is_in_use
    is_lost = (deep_nulls >= problem.direct.shape[-1]).any(-1)
    if rule.move is None:
        return is_lost
    return is_lost | ((deep_nulls > 0).any(-1) & (sinr.amax(-1) > DEEPEST_MOVING))
