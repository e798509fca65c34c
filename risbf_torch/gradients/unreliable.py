"""The answers whose gradient is lost in the depth of their nulls."""

from torch import Tensor

from risbf_torch.engine.problem import Problem
from risbf_torch.gradients.attach import GradientRule
from risbf_torch.jobs.high_snr import deep_nulls, has_nulls_by_alignment

DEEPEST_MOVING = 1e7
"""The SINR up to which the derivatives of the beamformers hold, where there is a null."""


def is_unreliable(rule: GradientRule, problem: Problem, sinr: Tensor) -> Tensor:
    """Whether each instance's attached gradient would be wrong. Only a null of the precoder's has a sure slope."""
    is_lost = has_nulls_by_alignment(problem, sinr)
    if rule.move is None:
        return is_lost
    return is_lost | ((deep_nulls(problem, sinr) > 0).any(-1) & (sinr.amax(-1) > DEEPEST_MOVING))
