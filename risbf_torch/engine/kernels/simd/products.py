"""Matrix products on `planes`, in tiles whose sums stay in registers. At these sizes a BLAS call would cost as much.

What a product writes must lie apart from what it reads.
"""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types

from risbf_torch.engine.kernels.simd import tiles_cpu, tiles_gpu
from risbf_torch.engine.kernels.simd.arrays import ArrayType, View
from risbf_torch.engine.kernels.simd.extending import builtin, call_shared, define
from risbf_torch.engine.kernels.simd.machines import Threads
from risbf_torch.engine.kernels.simd.vectors import value_of


def is_product(function: Any) -> bool:
    """Whether a function of a translated kernel is one of these."""
    return function.name.startswith("product.")


def _product(context: Any, builder: Any, name: str, kinds: Sequence[Any], arguments: Sequence[Any]) -> None:
    machine = kinds[0].machine
    operands = [
        (View if isinstance(kind, ArrayType) else value_of)(context, builder, kind, argument)
        for kind, argument in zip(kinds, arguments, strict=True)
    ]
    machine.sync(builder)
    if isinstance(machine, Threads):
        getattr(tiles_gpu, name)(*operands)
    else:
        getattr(tiles_cpu, name)(*operands)
        builder.function.attributes.add("noinline")
    machine.sync(builder)


def _routine(name: str, *pattern: Any) -> Any:
    def lowered(context: Any, builder: Any, signature: Any, arguments: Sequence[Any]) -> Any:
        call_shared(context, builder, _product, (name, signature.args), ir.VoidType(), *arguments)
        return context.get_dummy_value()

    def result(*kinds: Any) -> Any:
        return types.none if all(kind.ndim == 2 for kind in kinds if isinstance(kind, ArrayType)) else None

    return define(builtin(name), result, lowered, [pattern])


product = _routine("product", ArrayType, ArrayType, ArrayType)
"""`product(out, weights, rows)` is `out = weights @ rows`, in the precision of `rows`. `weights` may be any view."""
add_product = _routine("product", ArrayType, ArrayType, ArrayType, types.Float)
"""`add_product(out, weights, rows, scale)` is `out += scale · weights @ rows`."""
dot_rows = _routine("dot_rows", ArrayType, ArrayType, ArrayType)
"""`dot_rows(out, left, right)` is `out = left @ right.T`, in the precision of `left`.

`out` may be any view, and the other two have whole rows."""
gram_matrix = _routine("gram_matrix", ArrayType, ArrayType)
"""`gram_matrix(out, rows)` is `out = conj(rows) @ rows.T`. Of a real one, only the upper triangle has a meaning."""
