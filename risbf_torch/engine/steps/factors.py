"""Factorisations of many small matrices, in forms that a GPU can take as one batch."""

from typing import Any

import torch
from torch import Tensor

from risbf_torch.engine.steps.algebra import identity
from risbf_torch.model.metrics import exact_product

MOST_EIGEN_BATCH = 2048
"""cuSOLVER takes about 270 kB for each matrix of an eigenproblem, and fails near 32,000 of them."""


def eigen(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The rising eigenvalues of Hermitian matrices, and their eigenvectors as columns."""
    parts = [torch.linalg.eigh(part) for part in matrix.reshape(-1, *matrix.shape[-2:]).split(MOST_EIGEN_BATCH)]
    values, vectors = parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts, strict=True))
    return values.reshape(matrix.shape[:-1]), vectors.reshape(matrix.shape)


def orthonormal(matrix: Tensor, ridge: float = 0.0) -> Tensor:
    """The Q of `matrix = Q R`, where R has a positive diagonal. A `ridge` lets the columns be dependent.

    torch's own QR loops over the batch on a GPU.
    """
    return _CholeskyQR.apply(matrix, ridge)[0]


class _CholeskyQR(torch.autograd.Function):
    """It works in double precision, since it squares the condition. Its backward pass is shorter than autograd's."""

    generate_vmap_rule = True

    @staticmethod
    def forward(matrix: Tensor, ridge: float) -> tuple[Tensor, Tensor]:
        exact = matrix.to(torch.cdouble)
        gram = exact.mH @ exact
        upper, _ = torch.linalg.cholesky_ex(gram + ridge * identity(gram) if ridge else gram, upper=True)
        return torch.linalg.solve_triangular(upper, exact, upper=True, left=False).to(matrix), upper.to(matrix)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: tuple[Tensor, Tensor]) -> None:
        context.mark_non_differentiable(output[1])
        context.save_for_backward(inputs[0], *output)
        context.save_for_forward(*output)

    @staticmethod
    def jvp(context: Any, change: Tensor, _: None) -> tuple[Tensor, None]:
        unitary, upper = context.saved_tensors
        moved = torch.linalg.solve_triangular(upper, change, upper=True, left=False)
        seen = exact_product(unitary.mH, moved)
        seen = seen + seen.mH
        return moved - exact_product(unitary, (seen.triu() + seen.triu(1)) / 2), None

    @staticmethod
    def backward(context: Any, gradient: Tensor, _: Tensor) -> tuple[Tensor, None]:
        matrix, unitary, upper = context.saved_tensors
        if torch.is_grad_enabled():  # for a second derivative, R must follow the matrix
            upper = exact_product(unitary.mH, matrix).triu()
        seen = exact_product(unitary.mH, gradient)
        above = (seen.triu() + seen.triu(1)) / 2
        tangent = gradient - exact_product(unitary, above + above.mH)
        return torch.linalg.solve_triangular(upper.mH, tangent, upper=False, left=False), None
