"""Dense algebra on user-sized arrays, in double precision."""

import numpy as np

from risbf_torch.engine.kernels.cpu.jit import helper


@helper
def squared(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@helper
def copy_into(target: np.ndarray, source: np.ndarray) -> None:
    """`target[...] = source` for contiguous arrays of one shape, without the broadcasting that is slow to compile."""
    for index in range(target.size):
        target.flat[index] = source.flat[index]


@helper
def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`left @ right`."""
    out = np.empty((left.shape[0], right.shape[1]), right.dtype)
    for i in range(left.shape[0]):
        for j in range(right.shape[1]):
            total = right.dtype.type(0)
            for k in range(left.shape[1]):
                total += left[i, k] * right[k, j]
            out[i, j] = total
    return out


@helper
def adjoint(matrix: np.ndarray) -> np.ndarray:
    out = np.empty((matrix.shape[1], matrix.shape[0]), np.complex128)
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            out[j, i] = matrix[i, j].conjugate()
    return out


@helper
def apply_rows(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`rows @ matrix.T`: the matrix applied to each row."""
    out = np.empty((rows.shape[0], matrix.shape[0]), np.complex128)
    for g in range(rows.shape[0]):
        for i in range(matrix.shape[0]):
            total = 0j
            for k in range(matrix.shape[1]):
                total += matrix[i, k] * rows[g, k]
            out[g, i] = total
    return out


@helper
def apply_each(matrices: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`matrices[g] @ rows[g]` for every g."""
    out = np.empty_like(rows)
    for g in range(rows.shape[0]):
        for i in range(rows.shape[1]):
            total = 0j
            for k in range(rows.shape[1]):
                total += matrices[g, i, k] * rows[g, k]
            out[g, i] = total
    return out


@helper
def gram_matrix(channel: np.ndarray) -> np.ndarray:
    """`H Hᴴ`."""
    users = len(channel)
    gram = np.empty((users, users), np.complex128)
    for u in range(users):
        for v in range(u + 1):
            total = 0j
            for n in range(channel.shape[1]):
                total += channel[u, n] * channel[v, n].conjugate()
            gram[u, v], gram[v, u] = total, total.conjugate()
    return gram


@helper
def solve_augmented(system: np.ndarray) -> np.ndarray:
    """`A⁻¹ B` from `system = [A B]`, which is overwritten: elimination with partial pivoting."""
    size, width = np.uint64(system.shape[0]), np.uint64(system.shape[1])  # unsigned: no test for negative indices
    one = np.uint64(1)
    for k in range(size):
        pivot = k
        for i in range(k + one, size):
            if squared(system[i, k]) > squared(system[pivot, k]):
                pivot = i
        scale = system[pivot, k].conjugate() * (1 / squared(system[pivot, k]))
        for j in range(k, width):
            value = system[pivot, j]
            system[pivot, j] = system[k, j]
            system[k, j] = value * scale
        for i in range(k + one, size):
            factor = system[i, k]
            for j in range(k + one, width):
                system[i, j] -= factor * system[k, j]
    solved = np.empty((system.shape[0], system.shape[1] - system.shape[0]), system.dtype)
    for back in range(size):
        row = size - one - back
        for j in range(width - size):
            total = system[row, size + j]
            for k in range(row + one, size):
                total -= system[row, k] * solved[k, j]
            solved[row, j] = total
    return solved


@helper
def covariance_inverse(gram: np.ndarray, load: np.ndarray) -> np.ndarray:
    """`(I + diag(load) gram)⁻¹`, in place and with no pivoting: it is a row scaling of a positive definite matrix."""
    size = len(gram)
    matrix = np.empty_like(gram)
    for u in range(size):
        for v in range(size):
            matrix[u, v] = load[u] * gram[u, v]
        matrix[u, u] += 1
    for k in range(size):
        scale = 1 / matrix[k, k].real
        matrix[k, k] = 1
        for j in range(size):
            matrix[k, j] = complex(matrix[k, j].real * scale, matrix[k, j].imag * scale)
        for i in range(size):
            if i != k:
                factor = matrix[i, k]
                matrix[i, k] = 0
                for j in range(size):
                    matrix[i, j] -= factor * matrix[k, j]
    return matrix
