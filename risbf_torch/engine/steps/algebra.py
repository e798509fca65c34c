"""Small batched linear algebra that never synchronises and never raises.

A system that cannot be solved gives NaN, which ends in the instance's status.
"""

import torch
from torch import Tensor

from risbf_torch.support.transforms import may_be_forward

LOAD_RIDGE = 1e-13
"""`1 / λ_u` is raised by this share of `‖h_u‖²`, so that rounding leaves `diag(1 / λ) + H Hᴴ` positive definite."""

_MOST_BATCHED_ROWS = 64
"""MKL's batched LU can hang from about 150 rows on, once the thread count has been set (pytorch issue 141358)."""


def identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def diagonal(matrix: Tensor) -> Tensor:
    """The real diagonal of a Hermitian matrix."""
    return matrix.diagonal(dim1=-2, dim2=-1).real


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """A small matrix times a vector."""
    return (matrix * vector[..., None, :]).sum(-1)


def cholesky(matrix: Tensor) -> Tensor:
    """The lower L with `L Lᴴ = matrix`."""
    lower, info = torch.linalg.cholesky_ex(matrix)
    return torch.where(info[..., None, None] == 0, lower, torch.nan)


def forward_substitute(lower: Tensor, right: Tensor) -> Tensor:
    """`L⁻¹ right`."""
    return torch.linalg.solve_triangular(lower, right, upper=False)


def back_substitute(lower: Tensor, right: Tensor) -> Tensor:
    """`L⁻ᴴ right`."""
    return torch.linalg.solve_triangular(lower.mH, right, upper=True)


def solve_definite(matrix: Tensor, right: Tensor) -> Tensor:
    """`matrix⁻¹ right`, for a positive definite matrix."""
    lower = cholesky(matrix)
    return back_substitute(lower, forward_substitute(lower, right))


def solve(matrix: Tensor, right: Tensor) -> Tensor:
    """`matrix⁻¹ right`, for any square matrix."""
    if matrix.is_cpu and matrix.ndim > 2 and matrix.shape[-1] > _MOST_BATCHED_ROWS:
        return torch.stack([solve(*pair) for pair in zip(matrix, right, strict=True)])
    solved, info = torch.linalg.solve_ex(matrix, right)
    return torch.where(info[..., None, None] == 0, solved, torch.nan)


def solve_dominant(table: Tensor) -> Tensor:
    """`A⁻¹ b` for `table = [A b]`, where A needs no pivoting.

    On a GPU this is plain elimination: torch hands a batched LU, or its backward pass, to MAGMA, which synchronises.
    So it is in forward mode, where a second derivative through torch's LU is wrong.
    """
    if table.is_cpu and not may_be_forward():
        return solve(table[..., :-1], table[..., -1:])[..., 0]
    return eliminate(table)


def eliminate(table: Tensor) -> Tensor:
    for k, pivot in enumerate(identity(table[..., :-1])[..., None]):
        table = torch.addcmul(
            table, pivot - table[..., k : k + 1], table[..., k : k + 1, :] / table[..., k : k + 1, k : k + 1]
        )
    return table[..., -1]


def inverse_root(gram: Tensor, inverse_load: Tensor) -> Tensor:
    """The lower triangle V with `Vᴴ V = (diag(inverse_load) + gram)⁻¹`."""
    return forward_substitute(cholesky(gram + torch.diag_embed(inverse_load)), identity(gram))


def covariance_inverse(gram: Tensor, load: Tensor) -> Tensor:
    """Z with `(I + Hᴴ diag(load) H)⁻¹ Hᴴ = Hᴴ Z`, from `gram = H Hᴴ`: R⁻¹ of (14) at a size of users × users."""
    inverse_load = 1 / load + LOAD_RIDGE * diagonal(gram)
    root = inverse_root(gram, inverse_load)
    return root.mH @ root * inverse_load[..., None, :]
