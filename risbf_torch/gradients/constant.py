"""Running without derivatives, on tensors that a kernel can read. Those that `torch.func` wraps have no memory."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from risbf_torch.engine.batches import Record
from risbf_torch.support.transforms import may_be_forward, tensors_in


def as_constant(work: Callable[..., Record], *arguments: Any) -> Record:
    """`work(*arguments)`, with no derivative in any mode. Every tensor that it takes or gives has the batch first."""
    if not may_be_forward():
        with torch.no_grad():
            return work(*arguments)
    results = []

    def on_plain(*tensors: Tensor) -> tuple[Tensor, ...]:
        results.append(work(*_refilled(arguments, tensors)))
        return tuple(tensors_in(results[0]))

    wrapped = _Constant.apply(on_plain, *(tensor.detach() for tensor in tensors_in(arguments)))
    return _refilled(results[0], wrapped)


def _refilled(record: Record, tensors: tuple[Tensor, ...]) -> Record:
    """The record with these tensors in the place of its own."""
    remaining = iter(tensors)
    return tree_map_only(Tensor, lambda _: next(remaining), record)


class _Constant(torch.autograd.Function):
    """Calls a function on unwrapped tensors, which is how torch hands them to an autograd function."""

    @staticmethod
    def forward(function: Callable[..., tuple[Tensor, ...]], *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(tensor.detach() for tensor in function(*tensors))

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: tuple[Tensor, ...]) -> None:
        context.mark_non_differentiable(*output)

    @staticmethod
    def vmap(info: Any, axes: tuple[int | None, ...], function: Any, *tensors: Tensor) -> tuple[Any, Any]:
        """Join the mapped axis to the batch."""
        joined = (
            (tensor.expand(info.batch_size, *tensor.shape) if axis is None else tensor.movedim(axis, 0)).flatten(0, 1)
            for tensor, axis in zip(tensors, axes[1:], strict=True)
        )
        results = _Constant.apply(function, *joined)
        return tuple(x.unflatten(0, (info.batch_size, len(x) // info.batch_size)) for x in results), 0
