"""How often a user's true SINR falls under a level, and the level that it falls under only so often."""

from __future__ import annotations

import numbers
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize
from torch.special import ndtri

from risbf_torch.engine.steps.factors import orthonormal
from risbf_torch.model.beamformers import as_beamformers
from risbf_torch.model.channels import Channels
from risbf_torch.model.metrics import signal_and_interference, squared, total_power
from risbf_torch.model.surface import Surface, is_amplifying
from risbf_torch.model.system import System
from risbf_torch.outages.quadratic import negative_probability
from risbf_torch.outages.roots import reaching
from risbf_torch.support.arguments import Array, Values, as_positive
from risbf_torch.support.transforms import is_differentiated, tensors_in

LEAST_OUTAGE, MOST_OUTAGE = 1e-5, 0.5

_SPAN_RIDGE = 1e-13
"""Lets beams be parallel, or zero."""

_LEAST_SPREAD = 1e-16
"""The error's power over all that a user receives, which stands for no error."""


class Hint(NamedTuple):
    """What shortens the search for a quantile."""

    backoff: Tensor | None = None  # [..., users]: the error counts about as this much more noise, in units of that
    rough: float | None = None  # see `reaching`


NO_HINT = Hint()


class SinrDistribution(NamedTuple):
    """Over its noise amplitude, user u receives `mean[u] + x @ root`, with `x ~ CN(0, variance[u] · I)`."""

    mean: Tensor  # [..., users, groups]
    root: Tensor  # [..., rank, groups]: R, with `Rᴴ R = Wᴴ W` at a power of 1
    variance: Tensor  # [..., users]
    own: Tensor  # [..., users, groups]

    @staticmethod
    def of(system: System, precoder: Tensor, reflection: Tensor) -> SinrDistribution:
        """What the users receive under these beamformers. All three arguments are in double precision."""
        mean = system.reception(precoder, reflection).received
        power = total_power(precoder)[..., None]
        beams = precoder * (power[..., None] + 1e-100).rsqrt()
        span = orthonormal(normalize(beams.detach(), dim=-2, eps=1e-150), _SPAN_RIDGE)
        least = _LEAST_SPREAD * squared(mean.detach()).sum(-1)
        variance = least if system.error is None else least + system.error / system.noise * power
        return SinrDistribution(mean, span.mH @ beams, variance, system.own)

    def probability(self, threshold: Tensor, noise: Tensor | float = 1.0) -> Tensor:
        """Each user's probability that `signal < threshold · (interference + noise)`."""
        signs = torch.where(self.own, 1.0, -threshold[..., None])
        signed = self.root[..., None, :, :] * signs[..., None, :]
        matrix = signed @ self.root[..., None, :, :].mH
        vector = (signed * self.mean.conj()[..., None, :]).sum(-1)
        constant = (signs * squared(self.mean)).sum(-1) - threshold * noise
        return negative_probability(matrix, vector, constant, self.variance)

    def quantile(self, outage: float, near: Hint = NO_HINT) -> Tensor:
        """The SINR that each user falls under with this probability; 0 for one who is sent nothing."""
        rough = self._roughly(outage)
        guess = rough.signal / (rough.interference + 1)
        if near.backoff is not None:
            signal, interference = signal_and_interference(self.mean, self.own)
            guess = torch.where(signal > 0, signal / (interference + 1 + near.backoff), guess)
        slope = rough.signal / rough.deviation(guess)
        log_guess = torch.where(rough.is_sent, guess.log(), torch.nan)
        derivatives = any(map(is_differentiated, tensors_in(self)))
        return reaching(lambda x: self.probability(x.exp()), outage, log_guess, slope, derivatives, near.rough).exp()

    def tolerated_noise(self, threshold: Tensor, outage: float, near: Hint = NO_HINT) -> Tensor:
        """The noise, in units of its own, under which each user misses `threshold` with this probability.

        It is negative where interference and error alone do that. It grows in proportion to the power.
        """
        rough = self._roughly(outage)
        guess = rough.signal / threshold - rough.interference
        if near.backoff is not None:
            signal, interference = signal_and_interference(self.mean, self.own)
            guess = signal / threshold - interference - near.backoff
        guess = torch.where(rough.is_sent, guess, torch.nan)
        slope = threshold / rough.deviation(threshold)
        derivatives = any(map(is_differentiated, tensors_in((self, threshold))))
        return reaching(lambda x: self.probability(threshold, x), outage, guess, slope, derivatives, near.rough)

    @torch.no_grad()
    def _roughly(self, outage: float) -> _Rough:
        signal, interference = signal_and_interference(self.mean, self.own)
        by_beam = self.variance[..., None] * squared(self.root).sum(-2, keepdim=True)
        own_error = (by_beam * self.own).sum(-1)
        others_error = (by_beam * ~self.own).sum(-1)
        sigmas = -ndtri(torch.tensor(outage, dtype=torch.double)).item()
        amplitude = (signal + own_error / 2).sqrt() - sigmas * (own_error / 2).sqrt()
        low_signal = torch.maximum(amplitude.clamp_min(0) ** 2, outage * own_error)
        return _Rough(
            signal=low_signal,
            interference=interference + others_error,
            signal_variance=torch.minimum(2 * low_signal * own_error, 25 * low_signal**2),
            interference_variance=others_error * (2 * interference + others_error),
            is_sent=own_error > 1e-60,
        )


class _Rough(NamedTuple):
    """A normal approximation near the quantile, from which the search for it starts."""

    signal: Tensor
    interference: Tensor
    signal_variance: Tensor
    interference_variance: Tensor
    is_sent: Tensor

    def deviation(self, threshold: Tensor) -> Tensor:
        return (self.signal_variance + threshold**2 * self.interference_variance).sqrt()


def outage(
    channels: Channels,
    precoder: Array,
    reflection: Array | None,
    target_sinr: Values,
    *,
    surface: Surface | None = None,
) -> Tensor:
    """Return the probability that each user's true SINR is under its target, `[..., users]`.

    The true channel is the estimate plus a white Gaussian error, of the channels' `error_variance`. The probability is
    computed, and not sampled. It has first derivatives, and is 0 for an absent user.

    >>> import risbf_torch as rb
    >>> estimate = rb.Scenario(error_db=-15).sample(1)
    >>> design = rb.JointQoS(outage=0.05)(estimate, 10.0)
    >>> round(rb.outage(estimate, design.precoder, design.reflection, 10.0).max().item(), 3)
    0.05
    """
    system = System.of(channels, surface).double()
    beams, values = as_beamformers(channels, system.surface, precoder, reflection, torch.cdouble)
    require_outage_model(system)
    shape = *channels.batch_shape, channels.users
    target = as_positive("target_sinr", target_sinr, shape, channels.device, channels.present, zero=True).double()
    counts = target != 0 if channels.present is None else (target != 0) & channels.present
    threshold = torch.where(counts, target, 1).expand(*counts.shape[:-1], channels.users)
    probability = SinrDistribution.of(system, beams, values).probability(threshold)
    return torch.where(counts, probability, 0).to(channels.dtype.to_real())


def require_outage(value: object) -> float | None:
    if value is None:
        return None
    if not isinstance(value, numbers.Real) or not LEAST_OUTAGE <= float(value) <= MOST_OUTAGE:
        raise ValueError(f"outage: expected a probability from {LEAST_OUTAGE:g} to {MOST_OUTAGE}, got {value!r}")
    return float(value)


def require_outage_model(system: System) -> None:
    if system.user_antennas > 1:
        raise ValueError(
            "outage and users with several antennas do not go together: the outage probability is computed for one "
            "antenna a user"
        )
    if is_amplifying(system.surface):
        raise ValueError(
            f"outage and surface={type(system.surface).__name__} do not go together: the model of the error is for "
            "surfaces that do not amplify"
        )
