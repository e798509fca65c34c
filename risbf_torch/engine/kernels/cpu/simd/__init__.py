"""What the CPU kernels are written in: numba, with vectors, array views and records of our own.

numba's arrays count references and its loops vectorise badly at these sizes. Here a kernel owns nothing: it gets
records of views into memory that was set aside before the call, and it names its vectors itself:

    for at in lanes(out):
        out[row, at] = scale * values[row, at]

No index is checked, and a negative one does not wrap.
"""

from risbf_torch.engine.kernels.cpu.simd.arrays import Array, gather, lanes, zero
from risbf_torch.engine.kernels.cpu.simd.compiler import helper, kernel
from risbf_torch.engine.kernels.cpu.simd.launcher import launch
from risbf_torch.engine.kernels.cpu.simd.products import add_product, dot_rows, gram_matrix, product
from risbf_torch.engine.kernels.cpu.simd.records import Sizes, clear, padded, planes
from risbf_torch.engine.kernels.cpu.simd.vectors import conj, fma, maximum, pair, sqrt, squared, total

__all__ = [
    "Array",
    "Sizes",
    "add_product",
    "clear",
    "conj",
    "dot_rows",
    "fma",
    "gather",
    "gram_matrix",
    "helper",
    "kernel",
    "lanes",
    "launch",
    "maximum",
    "padded",
    "pair",
    "planes",
    "product",
    "sqrt",
    "squared",
    "total",
    "zero",
]
