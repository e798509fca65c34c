"""Matrix products and row operations, written as vector instructions.

At these sizes a BLAS call costs as much as the product, and LLVM does not keep the sums of a plain loop in
registers. Rows are "planes": a complex vector is a row of real parts and a row of imaginary parts, zero-padded to
a whole number of vectors.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, codegen

from risbf_torch.engine.kernels.cpu.jit import helper

intrinsic: Any = extending.intrinsic

VECTOR_BYTES = 64 if "+avx512f" in codegen.get_host_cpu_features() else 32


@helper
def planes(rows: int, length: int, like: np.ndarray) -> np.ndarray:
    """Zeros of `like`'s dtype, aligned to a cache line, padded to a multiple of 4 rows and to whole vectors."""
    lanes = VECTOR_BYTES // like.itemsize
    height, width = (rows + 3) // 4 * 4, (length + lanes - 1) // lanes * lanes
    memory = np.zeros(height * width + 16, like.dtype)
    skip = np.int64(-np.int64(memory.ctypes.data) % 64) // memory.itemsize
    return memory[skip : skip + height * width].reshape(height, width)


class _Vectors:
    """Emits vector code on the C-contiguous 2-D arrays of an intrinsic."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.builder = builder
        self.arrays = [
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args, arguments, strict=True)
            if isinstance(kind, types.Array)
        ]
        self.bits = signature.args[0].dtype.bitwidth
        self.lanes = VECTOR_BYTES * 8 // self.bits
        self.kind = ir.VectorType(context.get_value_type(signature.args[0].dtype), self.lanes)
        self.zero = ir.Constant(self.kind, None)

    def width(self, array: int) -> Any:
        return self.builder.extract_value(self.arrays[array].shape, 1)

    def address(self, array: int, row: Any, below: int, column: Any) -> Any:
        start = self.builder.mul(self.builder.add(row, row.type(below)), self.width(array))
        return self.builder.gep(self.arrays[array].data, [self.builder.add(start, column)])

    def load(self, address: Any) -> Any:
        return self.builder.load(self.builder.bitcast(address, self.kind.as_pointer()), align=self.bits // 8)

    def store(self, value: Any, address: Any) -> None:
        self.builder.store(value, self.builder.bitcast(address, value.type.as_pointer()), align=self.bits // 8)

    def shuffle(self, first: Any, second: Any, lanes: Any) -> Any:
        return self.builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes))

    def splat(self, value: Any) -> Any:
        single = self.builder.insert_element(self.zero, value, ir.IntType(32)(0))
        return self.shuffle(single, single, [0] * self.lanes)

    def sums(self, count: int) -> list[Any]:
        slots = [cgutils.alloca_once(self.builder, self.kind) for _ in range(count)]
        for slot in slots:
            self.builder.store(self.zero, slot)
        return slots

    def accumulate(self, slot: Any, left: Any, right: Any) -> None:
        product = self.builder.fmul(left, right, flags=["contract"])
        self.builder.store(self.builder.fadd(self.builder.load(slot), product, flags=["contract"]), slot)

    def fold(self, first: Any, second: Any, lanes: int) -> Any:
        """The sums of neighbouring lanes, along the first `lanes` of two vectors laid end to end."""
        even, odd = (self.shuffle(first, second, list(range(start, lanes, 2))) for start in (0, 1))
        return self.builder.fadd(even, odd)

    def loop(self, stop: Any, stride: int, start: Any = None) -> Any:
        return cgutils.for_range_slice(self.builder, start or stop.type(0), stop, stop.type(stride))


def _dot_tile(height: int) -> Any:
    """`out[row:row + height, column:column + 4] = left[row:row + height] @ right[column:column + 4].T`."""

    @intrinsic
    def tile(_: Any, out: Any, left: Any, right: Any, row: Any, column: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            code, (row, column) = _Vectors(context, builder, signature, arguments), arguments[3:]
            slots = code.sums(4 * height)
            with code.loop(code.width(1), code.lanes) as (lane, _):
                lefts = [code.load(code.address(1, row, i, lane)) for i in range(height)]
                for j in range(4):
                    right = code.load(code.address(2, column, j, lane))
                    for i in range(height):
                        code.accumulate(slots[4 * i + j], lefts[i], right)
            for i in range(height):
                a, b, c, d = (builder.load(slot) for slot in slots[4 * i : 4 * i + 4])
                total = code.fold(code.fold(a, b, 2 * code.lanes), code.fold(c, d, 2 * code.lanes), 2 * code.lanes)
                while total.type.count > 4:
                    total = code.fold(total, total, total.type.count)
                code.store(total, code.address(0, row, i, column))

        return types.void(out, left, right, types.intp, types.intp), emit

    return tile


_TALL = 4 if VECTOR_BYTES == 64 else 2  # sixteen sums need AVX-512's thirty-two registers
_short_tile, _tall_tile = _dot_tile(2), _dot_tile(_TALL)


@intrinsic
def mix_rows(_: Any, out: Any, to: Any, weights: Any, rows: Any, first: Any) -> Any:
    """`out[to:to + 2] = weights @ rows[first:first + n]`, for `weights` of shape `[2, n]` with n even."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        code, to, first = _Vectors(context, builder, signature, arguments), arguments[1], arguments[4]
        top = first.type(0)
        with code.loop(code.width(2), code.lanes) as (lane, _):
            slots = code.sums(4)
            with code.loop(code.width(1), 2) as (pair, _):
                for j in range(2):
                    values = code.load(code.address(2, builder.add(first, pair), j, lane))
                    for i in range(2):
                        weight = code.splat(builder.load(code.address(1, top, i, builder.add(pair, pair.type(j)))))
                        code.accumulate(slots[2 * i + j], weight, values)
            for i in range(2):
                total = builder.fadd(builder.load(slots[2 * i]), builder.load(slots[2 * i + 1]))
                code.store(total, code.address(0, to, i, lane))

    return types.void(out, types.intp, weights, rows, types.intp), emit


@intrinsic
def _subtract_row(_: Any, matrix: Any, factors: Any, pivot: Any, start: Any) -> Any:
    """`matrix[i] -= factors[0, i] · matrix[pivot]` for every i, from the vector that holds column `start` on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        code, (pivot, start) = _Vectors(context, builder, signature, arguments), arguments[2:]
        with code.loop(code.width(0), code.lanes, builder.and_(start, start.type(-code.lanes))) as (lane, _):
            values = code.load(code.address(0, pivot, 0, lane))
            with code.loop(code.width(1), 1) as (row, _):
                factor, address = builder.load(code.address(1, row.type(0), 0, row)), code.address(0, row, 0, lane)
                change = builder.fmul(code.splat(factor), values, flags=["contract"])
                code.store(builder.fsub(code.load(address), change, flags=["contract"]), address)

    return types.void(matrix, factors, types.intp, types.intp), emit


@helper
def solve_planes(system: np.ndarray, size: int, solved: np.ndarray) -> None:
    """Fill `solved` with `(A⁻¹ B)ᵀ`, from real planes `system = [A B]`: Gauss-Jordan with partial pivoting."""
    pivots, scales, factors = np.empty(size, np.int64), np.zeros(size), np.empty((1, size))
    for k in range(size):
        pivot, largest = 0, 0.0
        for i in range(size):
            factors[0, i] = system[i, k]
            if scales[i] == 0 and abs(factors[0, i]) > largest:
                pivot, largest = i, abs(factors[0, i])
        scale = 1 / factors[0, pivot]
        for i in range(size):
            factors[0, i] *= scale
        pivots[k], scales[pivot], factors[0, pivot] = pivot, scale, 0.0
        _subtract_row(system, factors, pivot, k + 1)
    for k in range(size):
        pivot = pivots[k]
        scale = scales[pivot]
        for j in range(len(solved)):
            solved[j, k] = system[pivot, size + j] * scale


@helper
def dot_rows(out: np.ndarray, left: np.ndarray, right: np.ndarray, lower: bool) -> None:
    """`out = left[:len(out)] @ right.T`, for planes and an even `len(out)`. `lower` skips tiles above the diagonal."""
    tall = len(out) // _TALL * _TALL
    for column in range(0, len(right), 4):
        for row in range(column if lower else 0, tall, _TALL):
            _tall_tile(out, left, right, row, column)
        if tall < len(out):
            _short_tile(out, left, right, tall, column)
