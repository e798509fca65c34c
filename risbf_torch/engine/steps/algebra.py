"""Small batched linear algebra that never synchronises and never raises."""

import torch
from torch import Tensor

from risbf_torch.model.metrics import squared

TINY = 1e-30
"""Added to denominators that are zero only on degenerate input."""


def solve(matrix: Tensor, right: Tensor) -> Tensor:
    """`matrix⁻¹ right`, for a matrix `right`. A singular system gives NaN, which ends in the instance's status."""
    solved, info = torch.linalg.solve_ex(matrix, right.expand(*matrix.shape[:-1], right.shape[-1]))
    return torch.where(info[..., None, None] == 0, solved, torch.nan)


def identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def diagonal(matrix: Tensor) -> Tensor:
    """The real diagonal of a Hermitian matrix."""
    return matrix.diagonal(dim1=-2, dim2=-1).real


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """A small matrix times a vector."""
    return (matrix * vector[..., None, :]).sum(-1)


def covariance_inverse(gram: Tensor, load: Tensor) -> Tensor:
    """Z with `(I + Hᴴ diag(load) H)⁻¹ Hᴴ = Hᴴ Z`, from `gram = H Hᴴ`: R⁻¹ of (14) at a size of users × users."""
    return solve(identity(gram) + load[..., None] * gram, identity(gram))


def unit_modulus(values: Tensor) -> Tensor:
    """`exp(j∠values)`, and 1 at zero."""
    values = torch.where(squared(values) > TINY, values, 1)
    return values * squared(values).rsqrt()


def round_phases(values: Tensor, bits: int | None) -> Tensor:
    """The nearest of the `2**bits` phases `exp(2πj k / 2**bits)`; with no bits, the nearest of any phase."""
    if bits is None:
        return unit_modulus(values)
    spacing = 2 * torch.pi / 2**bits
    return torch.exp(1j * (values.detach().angle().double() / spacing).round() * spacing).to(values.dtype)
