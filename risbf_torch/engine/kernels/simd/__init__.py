"""What the kernels are written in: numba, with vectors, array views and records of our own.

numba's arrays count references and its loops vectorise badly at these sizes. Here a kernel owns nothing: it gets
records of views into memory that was set aside before the call, and it names its vectors itself:

    for at in lanes(out):
        out[row, at] = scale * values[row, at]

On a CPU a vector is a register. On a GPU it is a group of threads, one for each lane, and all of them repeat the
scalar work. So within a loop over lanes, no lane may read what another writes.

No index is checked, and a negative one does not wrap.
"""

from risbf_torch.engine.kernels.simd.arrays import Array, gather, lane_count, lanes, zero
from risbf_torch.engine.kernels.simd.elementary import exp, log, log1p, tanh
from risbf_torch.engine.kernels.simd.frontend import Kernel, Stop, helper, interrupted, kernel
from risbf_torch.engine.kernels.simd.layout import ALIGNED, ModelSizes, Sizes, aligned, planes, repeated, variable
from risbf_torch.engine.kernels.simd.products import add_product, dot_rows, gram_matrix, product
from risbf_torch.engine.kernels.simd.vectors import conj, fma, maximum, pair, sqrt, squared, total, where

__all__ = [
    "ALIGNED",
    "Array",
    "Kernel",
    "ModelSizes",
    "Sizes",
    "Stop",
    "add_product",
    "aligned",
    "conj",
    "dot_rows",
    "exp",
    "fma",
    "gather",
    "gram_matrix",
    "helper",
    "interrupted",
    "kernel",
    "lane_count",
    "lanes",
    "log",
    "log1p",
    "maximum",
    "pair",
    "planes",
    "product",
    "repeated",
    "sqrt",
    "squared",
    "tanh",
    "total",
    "variable",
    "where",
    "zero",
]
