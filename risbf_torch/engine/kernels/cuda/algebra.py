"""Small dense algebra in Triton, in float64."""

import triton
import triton.language as tl
from triton.language import tensor as Block


@triton.jit
def dot(left: Block, right: Block) -> Block:
    """In full precision, whatever the TF32 setting."""
    return tl.dot(left, right, input_precision="ieee", out_dtype=left.dtype)


@triton.jit
def times(matrix: Block, vector: Block) -> Block:
    return tl.sum(matrix * vector[None, :], 1)


@triton.jit
def as_diagonal(vector: Block) -> Block:
    index = tl.arange(0, vector.shape[0])
    return tl.where(index[:, None] == index[None, :], vector[:, None], 0.0)


@triton.jit
def diagonal(matrix: Block) -> Block:
    index = tl.arange(0, matrix.shape[0])
    return tl.sum(tl.where(index[:, None] == index[None, :], matrix, 0.0), 1)


@triton.jit
def solve(matrix: Block, right: Block, vector: Block, size: Block) -> tuple[Block, Block]:
    """`matrix⁻¹ right` and `matrix⁻¹ vector`, by Gauss-Jordan elimination on the first `size` rows. It is definite."""
    index, k = tl.arange(0, matrix.shape[0]), size * 0
    while k < size:
        chosen = index == k
        column = tl.sum(tl.where(chosen[None, :], matrix, 0.0), 1)
        inverse = 1 / tl.sum(tl.where(chosen, column, 0.0), 0)
        factor, kept = tl.where(chosen, inverse, -column * inverse), tl.where(chosen, 0.0, 1.0)
        matrix = kept[:, None] * matrix + factor[:, None] * tl.sum(tl.where(chosen[:, None], matrix, 0.0), 0)[None, :]
        right = kept[:, None] * right + factor[:, None] * tl.sum(tl.where(chosen[:, None], right, 0.0), 0)[None, :]
        vector = kept * vector + factor * tl.sum(tl.where(chosen, vector, 0.0), 0)
        k += 1
    return right, vector
