"""The probability that a quadratic form in complex Gaussians is negative.

It is the inverse Laplace transform `(1 / 2πj) ∫ E[exp(-s Q)] ds / s`, along any path that rises through the real axis
between 0 and the first pole. A path that leaves the saddle point downhill has no cancellation, so that a small
probability keeps its digits.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from risbf_torch.engine.batches import certain, each
from risbf_torch.engine.derivatives import needs_derivatives
from risbf_torch.model.metrics import squared

MOST_SEGMENTS = 24
NODES, WEIGHTS = np.polynomial.legendre.leggauss(8)
"""Gauss-Legendre on each straight segment of the path."""

NEGLIGIBLE = 1e-9
"""The part of the integral that may be left out."""

MOST_TILT = math.radians(40)
"""From the vertical. It keeps the path away from the real axis, where all singularities lie."""


class _Form(NamedTuple):
    """`Q = constant + Σ_j (values_j |x_j|² + 2 √weights_j Re x_j)`, with a last batch axis for the points s."""

    constant: Tensor  # [..., 1]
    values: Tensor  # [..., 1, terms]
    weights: Tensor  # [..., 1, terms]

    def integrand(self, s: Tensor) -> Tensor:
        inverse = 1 / (1 + s[..., None] * self.values)
        exponent = s * (s * (self.weights * inverse).sum(-1) - self.constant)
        return exponent.exp() * inverse.prod(-1) / s

    def slope(self, s: Tensor) -> Tensor:
        """Of the integrand's logarithm."""
        inverse = 1 / (1 + s[..., None] * self.values)
        terms = inverse * (s[..., None] * self.weights * (1 + inverse) - self.values)
        return terms.sum(-1) - self.constant - 1 / s

    def bend(self, s: Tensor) -> Tensor:
        """Its second derivative."""
        inverse = 1 / (1 + s[..., None] * self.values)
        return (2 * self.weights * inverse**3 + (self.values * inverse) ** 2).sum(-1) + 1 / s**2


def negative_probability(matrix: Tensor, vector: Tensor, constant: Tensor, variance: Tensor) -> Tensor:
    """`P(xᴴ matrix x + 2 Re(xᴴ vector) + constant < 0)` for `x ~ CN(0, variance · I)`, in double precision.

    The matrix is Hermitian. The result has right first derivatives, even where eigenvalues meet.
    """
    is_finite = (matrix.sum((-2, -1)) + vector.sum(-1) + constant + variance).isfinite()
    values, basis = torch.linalg.eigh(torch.where(is_finite[..., None, None], matrix.detach(), 0))
    turned = (basis.mH @ vector[..., None])[..., 0]
    spread = variance[..., None, None]
    form = _Form(constant[..., None], spread * values[..., None, :], spread * squared(turned)[..., None, :])
    points, steps = _path(each(Tensor.detach, form))
    integrand = form.integrand(points)
    if needs_derivatives(matrix):
        change = spread * (basis.mH @ (matrix - matrix.detach()) @ basis)
        integrand = integrand * (1 + _first_order(each(Tensor.detach, form), points, change, turned, spread))
    probability = (integrand * steps).sum(-1).imag / math.pi
    return torch.where(is_finite, probability.clamp(0, 1), torch.nan)


def _first_order(form: _Form, s: Tensor, change: Tensor, turned: Tensor, spread: Tensor) -> Tensor:
    """What a small `change` of the matrix, in its own eigenvectors, adds to the integrand's logarithm."""
    inverse = 1 / (1 + s[..., None] * form.values)
    left, right = (inverse * x.detach()[..., None, :] for x in (turned.conj(), turned))
    by_exponent = s**2 * (spread.detach() * (left @ change) * right).sum(-1)
    by_determinant = (inverse * change.diagonal(dim1=-2, dim2=-1)[..., None, :]).sum(-1)
    return -s * (by_exponent + by_determinant)


def _saddle(form: _Form) -> Tensor:
    """By bisection on the logarithm of `1 / s`'s distance from the first pole."""
    pole = (-form.values.amin(-1)).clamp_min(0)
    size = form.constant.abs() + form.values.abs().sum(-1) + form.weights.sum(-1).sqrt() + 1e-100
    place, width = torch.full_like(size, -16.0), 18.0
    for _ in range(12):
        width /= 2
        place = place + width * form.slope(1 / (pole + size * place.exp())).sign()
    return 1 / (pole + size * place.exp())


def _path(form: _Form) -> tuple[Tensor, Tensor]:
    """The nodes of the path's upper half, and their weights. The lower half is its mirror image."""
    saddle = _saddle(form)
    width = form.bend(saddle).rsqrt()
    least = NEGLIGIBLE * form.integrand(saddle) * width
    corners = [saddle + 0j, saddle + 1j * width]
    for _ in range(MOST_SEGMENTS - 1):
        here = corners[-1]
        is_spent = ~(form.integrand(here).abs() * here.imag > least)
        if certain(is_spent):
            break
        slope = form.slope(here)
        tilt = torch.atan2(slope.real, slope.imag).clamp(-MOST_TILT, MOST_TILT)
        length = torch.minimum(2 * here.imag, 6 / slope.abs())
        corners.append(torch.where(is_spent, here, here + 1j * torch.polar(length, tilt)))
    ends = torch.cat(corners, -1)
    half = (ends[..., 1:, None] - ends[..., :-1, None]) / 2
    nodes, weights = (torch.as_tensor(x, device=ends.device) for x in (NODES, WEIGHTS))
    return (ends[..., :-1, None] + half * (1 + nodes)).flatten(-2), (half * weights).flatten(-2)
