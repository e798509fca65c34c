"""Utilities for `JointUtility`. Each takes the groups' smallest SINRs `[..., groups]` and the power `[...]`.

Set their other arguments with `functools.partial`:

>>> import functools, risbf_torch as rb
>>> solver = rb.JointUtility(functools.partial(rb.utilities.energy_efficiency, circuit_power=0.5))
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from risbf_torch.support.arguments import positive

__all__ = ["alpha_fairness", "energy_efficiency", "sum_rate"]


def sum_rate(sinr: Tensor, power: Tensor, weights: float | Sequence[float] | Tensor = 1.0) -> Tensor:
    """Return the weighted sum rate `Σ_g weights_g · log2(1 + sinr_g)`, in bit/s/Hz."""
    return (torch.as_tensor(weights, dtype=sinr.dtype, device=sinr.device) * _rates(sinr)).sum(-1)


def energy_efficiency(
    sinr: Tensor,
    power: Tensor,
    circuit_power: float | Tensor = 0.1,
    amplifier_efficiency: float | Tensor = 0.4,
    weights: float | Sequence[float] | Tensor = 1.0,
) -> Tensor:
    """Return the sum rate divided by all the power that is drawn, `power / amplifier_efficiency + circuit_power`."""
    drawn = power / _setting("amplifier_efficiency", amplifier_efficiency) + _setting("circuit_power", circuit_power)
    return sum_rate(sinr, power, weights) / drawn


def alpha_fairness(sinr: Tensor, power: Tensor, alpha: float = 1.0) -> Tensor:
    """Return the α-fair mean of the groups' rates, in bit/s/Hz: their power mean with the exponent `1 - alpha`.

    It has the same optimum as the usual α-fair sum. An α of 0 gives the mean rate, and 1 gives proportional fairness.
    A large α comes near to max-min. A group whose SINR is exactly 0 has no user, and is left out.
    """
    exponent = 1 - positive("alpha", alpha, zero=True)
    counts = sinr > 0
    shares = counts / counts.sum(-1, keepdim=True).to(sinr.dtype)
    logs = _rates(torch.where(counts, sinr, 1)).log()
    if exponent == 0:
        return (shares * logs).sum(-1).exp()
    return ((exponent * logs + shares.log()).logsumexp(-1) / exponent).exp()


def _setting(name: str, value: float | Tensor) -> float | Tensor:
    """One positive number. A tensor is left unread, since it may be learning."""
    return value if isinstance(value, Tensor) and value.ndim == 0 else positive(name, value)


def _rates(sinr: Tensor) -> Tensor:
    return sinr.log1p() / math.log(2)
