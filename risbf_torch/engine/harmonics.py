"""A surface whose elements all move along one closed curve, as a Fourier series that a kernel can sum."""

import dataclasses
import functools

import numpy as np
import torch
from torch import Tensor

from risbf_torch.model.metrics import phasor
from risbf_torch.model.surface import Surface, has_choices, is_diagonal
from risbf_torch.support.constants import constant
from risbf_torch.support.transforms import outside_transforms

ORDERS = 4, 8, 16, 32, 64
"""The highest harmonics that are tried."""

SAMPLES = 4 * ORDERS[-1]

ACCURACY = 1e-4
"""The error of the series, over the largest amplitude. An answer is scored on the surface itself."""


@dataclasses.dataclass(frozen=True)
class Harmonics:
    """The reflection `Σ coefficients[k] · exp(j (k - order) θ)` of an element whose parameter is θ."""

    coefficients: tuple[complex, ...]

    def at(self, phasors: Tensor) -> Tensor:
        """The reflection at `exp(jθ)`, in double precision, so that its change in a small step is not rounding."""
        return self._terms(phasors.to(torch.cdouble)).sum(-1)

    def tangent(self, phasors: Tensor, smoothing: Tensor) -> Tensor:
        """(A23): its derivative in θ, with the higher harmonics damped by the `smoothing` `[batch]`."""
        orders = self._orders(phasors)
        damping = 1 + smoothing.to(orders.dtype)[:, None, None] * (orders**2 - 1).clamp_min(0)
        return (self._terms(phasors) * (1j * orders / damping)).sum(-1)

    @functools.cached_property
    def bend(self) -> float:
        """The size of its second derivative over that of its first, which is 1 for a circle."""
        orders, powers = np.arange(len(self.coefficients)) - len(self.coefficients) // 2, np.abs(self.coefficients) ** 2
        return float(np.sqrt(orders**4 @ powers / (orders**2 @ powers)))

    @functools.cached_property
    def brightest(self) -> float:
        """The θ of the largest amplitude."""
        return float(np.abs(np.fft.ifft(self.coefficients, SAMPLES)).argmax()) * 2 * np.pi / SAMPLES

    def table(self, device: torch.device) -> Tensor:
        return constant(self.coefficients, torch.cdouble, device)

    def _orders(self, like: Tensor) -> Tensor:
        order = len(self.coefficients) // 2
        return constant(tuple(range(-order, order + 1)), like.real.dtype, like.device)

    def _terms(self, phasors: Tensor) -> Tensor:
        table = constant(self.coefficients, phasors.dtype, phasors.device)
        return phasor(phasors.angle()[..., None] * self._orders(phasors)) * table


def harmonics_of(surface: Surface | None, elements: int) -> Harmonics | None:
    """The series of a surface, if each element has one parameter and follows the same smooth curve in it."""
    if surface is None or not is_diagonal(surface) or has_choices(surface):
        return None
    is_built_in = type(surface).__module__.startswith("risbf_torch.")  # and so can never change
    return (_remembered if is_built_in else _fitted)(surface, elements)


@outside_transforms()
@torch.enable_grad()
def _fitted(surface: Surface, elements: int) -> Harmonics | None:
    """Sample the first element around a circle, and try the series on all of them at other angles.

    A surface with tensors that learn has no series, which would hide them from autograd.
    """
    grid = torch.arange(SAMPLES, dtype=torch.double, device="cpu") * (2 * torch.pi / SAMPLES)
    angles = 20 * torch.arange(SAMPLES + elements, dtype=torch.double, device="cpu").sin().unfold(0, elements, 16)
    try:
        if surface.start(phasor(angles)).shape != angles.shape:
            return None
        samples = surface.reflection(grid[:, None].expand(-1, elements))[:, 0]
        expected = surface.reflection(angles)
        if expected.requires_grad or expected.shape != angles.shape or not expected.is_complex():
            return None
    except Exception:  # it holds tensors on another device, or has a mistake, which `examine` will name
        return None
    if (samples - samples[0]).abs().max() <= ACCURACY * samples.abs().max():  # it does not move
        return None
    spectrum = torch.fft.fft(samples, norm="forward")
    for order in ORDERS:
        series = Harmonics(tuple(spectrum.roll(order)[: 2 * order + 1].tolist()))
        if (series.at(phasor(angles)) - expected).abs().max() <= ACCURACY * expected.abs().max():
            return series
    return None


_remembered = functools.lru_cache(64)(_fitted)
