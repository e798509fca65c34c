"""The probability that a quadratic form in complex Gaussians is negative.

It is the inverse Laplace transform `(1 / 2πj) ∫ E[exp(-s Q)] ds / s`, along any path that rises through the real axis
between 0 and the first pole. A path that leaves the saddle point downhill has no cancellation, so that a small
probability keeps its digits (Rice, 1980).
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from risbf_torch.engine.steps.factors import eigen
from risbf_torch.model.metrics import squared
from risbf_torch.support import constants
from risbf_torch.support.batches import detached, known_true
from risbf_torch.support.transforms import is_differentiated

MOST_SEGMENTS = 24
NODES, WEIGHTS = (tuple(x.tolist()) for x in np.polynomial.legendre.leggauss(8))
"""Gauss-Legendre on each straight segment of the path."""

NEGLIGIBLE = 1e-8
"""The part of the integral that may be left out."""

MOST_TILT = math.radians(40)
"""From the vertical. It keeps the path away from the real axis, where all singularities lie."""


class _Form(NamedTuple):
    """`Q = constant + Σ_j (values_j |x_j|² + 2 √weights_j Re x_j)`. The points s are `[points, ...]`."""

    constant: Tensor  # [...]
    values: Tensor  # [terms, 1, ...]
    weights: Tensor  # [terms, 1, ...]

    def inverse(self, s: Tensor) -> Tensor:
        """`1 / (1 + s · values)`, with no complex division, which is slow."""
        if not s.is_complex():
            return (1 + s * self.values).reciprocal()
        real = 1 + s.real * self.values
        imaginary = s.imag * self.values
        size = real * real + imaginary * imaginary
        return torch.complex(real / size, -imaginary / size)

    def integrand(self, s: Tensor) -> Tensor:
        inverse = self.inverse(s)
        exponent = s * (s * (self.weights * inverse).sum(0) - self.constant)
        if not s.is_complex():
            return exponent.exp() * inverse.prod(0) / s
        size = exponent.real.exp() / squared(s)
        angle = exponent.imag.contiguous()
        return torch.complex(size * angle.cos(), size * angle.sin()) * s.conj() * functools.reduce(torch.mul, inverse)

    def slope(self, s: Tensor) -> Tensor:
        """The derivative of the integrand's logarithm."""
        inverse = self.inverse(s)
        terms = inverse * (s * self.weights * (1 + inverse) - self.values)
        return terms.sum(0) - self.constant - s.reciprocal()

    def bend(self, s: Tensor) -> Tensor:
        """The second derivative of the integrand's logarithm."""
        inverse = self.inverse(s)
        return (2 * self.weights * inverse**3 + (self.values * inverse) ** 2).sum(0) + s**-2


def negative_probability(matrix: Tensor, vector: Tensor, constant: Tensor, variance: Tensor) -> Tensor:
    """`P(xᴴ matrix x + 2 Re(xᴴ vector) + constant < 0)` for `x ~ CN(0, variance · I)`, in double precision.

    The matrix is Hermitian. The result has right first derivatives, even where eigenvalues meet.
    """
    constant, variance = torch.broadcast_tensors(constant, variance)
    is_finite = (matrix.sum((-2, -1)) + vector.sum(-1) + constant + variance).isfinite()
    values, basis = eigen(torch.where(is_finite[..., None, None], matrix.detach(), 0))
    turned = (basis.mH @ vector[..., None])[..., 0]
    terms = (variance[..., None] * x for x in (values, squared(turned)))
    form = _Form(constant, *(x.movedim(-1, 0)[:, None].contiguous() for x in terms))
    points, steps = _path(detached(form))
    integrand = form.integrand(points)
    if is_differentiated(matrix):
        change = basis.mH @ (matrix - matrix.detach()) @ basis
        inverse = form.inverse(points).detach().movedim(0, -1)
        integrand = integrand * (1 + _first_order(points, variance.detach(), inverse, change, turned.detach()))
    probability = (integrand * steps).sum(0).imag / math.pi
    return torch.where(is_finite, probability.clamp(0, 1), torch.nan)


def _first_order(s: Tensor, variance: Tensor, inverse: Tensor, change: Tensor, turned: Tensor) -> Tensor:
    """What a small `change` of the matrix, in its own eigenvectors, adds to the integrand's logarithm."""
    by_exponent = torch.einsum("p...i,...ij,p...j->p...", inverse * turned.conj(), change, inverse * turned)
    by_determinant = (inverse * change.diagonal(dim1=-2, dim2=-1)).sum(-1)
    return -s * variance * (s**2 * variance * by_exponent + by_determinant)


def _saddle(form: _Form) -> Tensor:
    """Find the saddle point, by bisection on the logarithm of `1 / s`'s distance from the first pole."""
    pole = (-form.values.amin(0)).clamp_min(0)
    size = form.constant.abs() + form.values.abs().sum(0) + form.weights.sum(0).sqrt() + 1e-100
    place = torch.full_like(size, -16.0)
    width = 18.0
    for _ in range(9):
        width /= 2
        place = place + width * form.slope((pole + size * place.exp()).reciprocal()).sign()
    return (pole + size * place.exp()).reciprocal()


def _path(form: _Form) -> tuple[Tensor, Tensor]:
    """The nodes of the path's upper half, and their weights. The lower half is its mirror image."""
    saddle = _saddle(form)
    width = form.bend(saddle).rsqrt()
    least = NEGLIGIBLE * form.integrand(saddle) * width
    corners = [saddle + 0j, saddle + 1j * width]
    for _ in range(MOST_SEGMENTS - 1):
        here = corners[-1]
        is_spent = ~(form.integrand(here).abs() * here.imag > least)
        if known_true(is_spent):
            break
        slope = form.slope(here)
        tilt = torch.atan2(slope.real, slope.imag).clamp(-MOST_TILT, MOST_TILT)
        length = torch.minimum(2 * here.imag, 8 / slope.abs())
        corners.append(torch.where(is_spent, here, here + 1j * torch.polar(length, tilt)))
    ends = torch.stack(corners)
    half = (ends[1:] - ends[:-1]) / 2
    shape = -1, *[1] * form.constant.ndim
    nodes, weights = (constants.constant(x, torch.double, ends.device).reshape(shape) for x in (NODES, WEIGHTS))
    return (ends[:-1] + half * (1 + nodes)).flatten(0, 1), (half * weights).flatten(0, 1)
