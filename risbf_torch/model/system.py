"""The whole signal model: any surface, users with any number of antennas, and an error in the channel."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.model.beamformers import as_beamformers, as_reflection
from risbf_torch.model.channels import Channels, require_channels
from risbf_torch.model.metrics import (
    by_feed,
    exact_product,
    signal_and_interference,
    squared,
    total_power,
    without_absent,
)
from risbf_torch.model.surface import Ideal, Surface, is_amplifying, require_elements, require_surface
from risbf_torch.support.arguments import Array

_SILENT = 1e-30
"""Added to the noise after a combiner, which is zero for a stream that is not sent."""

_COVARIANCE_RIDGE = 1e-14
"""The share of its diagonal that keeps a covariance positive definite where the noise is lost in its rounding."""


class Reception(NamedTuple):
    """What reaches the receiving antennas, over the amplitude of their own noise."""

    received: Tensor  # [..., rows, columns]
    white: Tensor | None  # [..., streams]: the power of the noise and of the channel's error, if that is not 1
    element_noise: Tensor | None  # [..., rows, elements]: the amplitude of each element's noise

    def through(self, combiners: Tensor | None) -> Tensor:
        """What each stream receives after its combiner, over its whole noise amplitude: `[..., streams, columns]`."""
        noise = self.white
        if combiners is not None:
            gain = squared(combiners).sum(-1).flatten(-2)
            noise = (gain if noise is None else gain * noise) + _SILENT
        if self.element_noise is not None:
            noise = (1 if noise is None else noise) + squared(combined(combiners, self.element_noise)).sum(-1)
        received = combined(combiners, self.received)
        return received if noise is None else received * noise.rsqrt()[..., None]


class Spent(NamedTuple):
    """A power `[...]` in two parts."""

    growing: Tensor  # with the precoder's power
    idle: Tensor  # what an amplifying surface spends on its own noise

    @property
    def total(self) -> Tensor:
        return self.growing + self.idle


class System(NamedTuple):
    """Links under a kind of surface. A *row* is one antenna of a user, and a *stream* one signal that a user wants.

    Both go user by user. The links are held as in `engine.problem.Problem`, with zeros for absent users.
    """

    direct: Tensor  # [..., rows, antennas]
    incoming: Tensor  # [..., feeds, elements, antennas]
    outgoing: Tensor  # [..., rows, elements]
    own: Tensor  # [..., streams, columns]: true at the precoder's column for the stream
    noise: Tensor  # [..., streams]: at each antenna of the stream's user
    error: Tensor | None  # [..., streams]: the variance of each entry of that user's true channel
    surface: Surface
    user_antennas: int

    @staticmethod
    def of(channels: Channels, surface: Surface | None) -> System:
        require_channels(channels)
        if (surface := require_surface(surface)) is not None:
            require_elements(channels, surface)
        surface = surface or Ideal()
        surface.check(channels)
        paths = channels._paths()
        noise = channels.noise_power
        error = channels.error_variance
        if (present := channels.present) is not None:
            paths = without_absent(*paths, present.expand(*present.shape[:-1], channels.users))
            noise = torch.where(present, noise, 1)
            error = None if error is None else torch.where(present, error, 0)
        noise = channels._by_stream(noise)
        error = None if error is None else channels._by_stream(error)
        return System(*paths, channels._own(), noise, error, surface, channels.user_antennas)

    @property
    def users(self) -> int:
        return self.direct.shape[-2] // self.user_antennas

    def double(self) -> System:
        return self._replace(
            direct=self.direct.to(torch.cdouble),
            incoming=self.incoming.to(torch.cdouble),
            outgoing=self.outgoing.to(torch.cdouble),
            noise=self.noise.double(),
            error=None if self.error is None else self.error.double(),
        )

    def leaving(self, reflection: Tensor) -> Tensor:
        return self.surface.leaving(self.outgoing, reflection)

    def channel(self, leaving: Tensor) -> Tensor:
        """The channel from the base station's antennas to the rows."""
        return self.direct + by_feed(leaving, self.incoming)

    def over_noise(self, rows: Tensor) -> Tensor:
        """Values `[..., rows, n]`, each over the amplitude of its row's noise."""
        by_user = self.noise.unflatten(-1, (self.users, -1))[..., 0]
        gain = by_user.rsqrt().repeat_interleave(self.user_antennas, -1)
        return rows * gain.to(rows.dtype.to_real())[..., None]

    def element_noise(self, leaving: Tensor) -> Tensor | None:
        power = self.surface.noise()
        return None if power is None else self.over_noise(leaving) * power**0.5

    def white(self, precoder: Tensor) -> Tensor | None:
        if self.error is None:
            return None
        power = total_power(precoder)[..., None]
        return 1 + (self.error / self.noise).to(power.dtype) * power

    def reception(self, precoder: Tensor, reflection: Tensor) -> Reception:
        leaving = self.leaving(reflection)
        received = exact_product(self.over_noise(self.channel(leaving)), precoder)
        return Reception(received, self.white(precoder), self.element_noise(leaving))

    def best_combiners(self, reception: Reception) -> Tensor | None:
        """The linear MMSE ones, `[..., users, streams a user, user_antennas]`; `None` for users with one antenna."""
        if self.user_antennas == 1:
            return None
        received = reception.received.to(torch.cdouble).unflatten(-2, (self.users, -1))
        noise = torch.eye(self.user_antennas, dtype=received.dtype, device=received.device)
        if reception.white is not None:
            noise = noise * reception.white.unflatten(-1, (self.users, -1))[..., :1, None]
        if reception.element_noise is not None:
            element_noise = reception.element_noise.to(torch.cdouble).unflatten(-2, (self.users, -1))
            noise = noise + element_noise @ element_noise.mH
        wanted = received @ self.own.unflatten(-2, (self.users, -1)).mT.to(received.dtype)
        covariance = received @ received.mH + noise
        ridge = _COVARIANCE_RIDGE * covariance.diagonal(dim1=-2, dim2=-1).detach()
        lower, _ = torch.linalg.cholesky_ex(covariance + torch.diag_embed(ridge))
        halfway = torch.linalg.solve_triangular(lower, wanted, upper=False)  # `cholesky_solve` may loop on a GPU
        return torch.linalg.solve_triangular(lower.mH, halfway, upper=True).mH.to(reception.received.dtype)

    def unscaled(self, combiners: Tensor) -> Tensor:
        """Combiners for a `Reception`, as they apply to the signals themselves."""
        return combiners * self.noise.unflatten(-1, (self.users, -1)).rsqrt()[..., None]

    def sinr(self, reception: Reception, combiners: Tensor | None) -> Tensor:
        signal, interference = signal_and_interference(reception.through(combiners), self.own)
        return signal / (interference + 1)

    def spent(self, precoder: Tensor, reflection: Tensor) -> Spent:
        """What the base station and the surface radiate together."""
        power = total_power(precoder)
        if not is_amplifying(self.surface):
            return Spent(power, torch.zeros_like(power))
        amplified, idle = self.radiated(precoder, reflection)
        return Spent(power + amplified, idle)

    def by_source(self, precoder: Tensor, reflection: Tensor) -> Tensor:
        """The power of each antenna, and last that of an amplifying surface."""
        by_antenna = squared(precoder).sum(-1)
        if not is_amplifying(self.surface):
            return by_antenna
        return torch.cat([by_antenna, self.radiated(precoder, reflection).total[..., None]], -1)

    def radiated(self, precoder: Tensor, reflection: Tensor) -> Spent:
        """The surface's part of `spent`."""
        drawn = self.surface.drawn(reflection)
        if drawn is None:
            nothing = precoder.real.new_zeros(precoder.shape[:-2])
            return Spent(nothing, nothing)
        amplified = (drawn * self.falling(precoder)).sum(-1)
        return Spent(amplified, self.idle_power(drawn).expand_as(amplified))

    def falling(self, precoder: Tensor) -> Tensor:
        """The power that falls on each element, `[..., elements]`."""
        return squared(exact_product(precoder.to(self.incoming.dtype).mT, self.incoming[..., 0, :, :].mT)).sum(-2)

    def idle_power(self, drawn: Tensor) -> Tensor:
        return drawn.double().sum(-1) * (self.surface.noise() or 0.0)


def combined(combiners: Tensor | None, rows: Tensor) -> Tensor:
    """Values `[..., rows, n]` as the streams take them, `[..., streams, n]`."""
    if combiners is None:
        return rows
    by_user = rows.unflatten(-2, (combiners.shape[-3], -1))
    return exact_product(combiners.to(rows.dtype), by_user).flatten(-3, -2)


def effective_channel(channels: Channels, reflection: Array | None = None, *, surface: Surface | None = None) -> Tensor:
    """Return the end-to-end channel under `reflection`, in the shape of a direct link. It is 0 for absent users."""
    system = System.of(channels, surface)
    values = as_reflection(channels, system.surface, reflection, channels.dtype)
    rows = system.channel(system.leaving(values))
    return rows if channels.user_antennas == 1 else rows.unflatten(-2, (channels.users, -1))


def sinr(
    channels: Channels, precoder: Array, reflection: Array | None = None, *, surface: Surface | None = None
) -> Tensor:
    """Return each user's SINR, linear, `[..., users]`. It is equation (1) of the paper, and is differentiable.

    The precoder and the reflection may be tensors or NumPy arrays. They are brought to the channels' device and
    precision. Channels with no surface need no `reflection`. Give `surface` if it is not the ideal one.

    The channels' `error_variance` counts as noise. A user with several antennas takes each stream through an MMSE
    combiner, and the result is then `[..., users · streams]`.
    """
    system, reception = _reception(channels, precoder, reflection, surface)
    return system.sinr(reception, system.best_combiners(reception))


def received_powers(
    channels: Channels, precoder: Array, reflection: Array | None, surface: Surface | None
) -> tuple[Tensor, Tensor]:
    """Each stream's signal and its interference, both over its noise."""
    system, reception = _reception(channels, precoder, reflection, surface)
    return signal_and_interference(reception.through(system.best_combiners(reception)), system.own)


def _reception(
    channels: Channels, precoder: Array, reflection: Array | None, surface: Surface | None
) -> tuple[System, Reception]:
    system = System.of(channels, surface)
    beams, values = as_beamformers(channels, system.surface, precoder, reflection, channels.dtype)
    return system, system.reception(beams, values)
