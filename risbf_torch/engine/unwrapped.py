"""The kernels inside a `torch.func` transform, whose wrapped tensors have no memory for a kernel to read."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from risbf_torch.engine.batches import each, leaves


class Unwrapped:
    """A back end whose calls see plain tensors, and give constants."""

    def __init__(self, backend: Any) -> None:
        self._backend = backend

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return functools.partial(on_plain_tensors, getattr(self._backend, name))


def on_plain_tensors(loop: Callable[..., Any], *arguments: Any) -> Any:
    """`loop(*arguments)` as a constant. Every tensor that it takes or gives has the batch as its first axis."""
    given, structure = pytree.tree_flatten(arguments)
    results = []

    def on_plain(*tensors: Tensor) -> tuple[Tensor, ...]:
        plain = iter(tensors)
        replaced = [next(plain) if isinstance(x, Tensor) else x for x in given]
        results.append(loop(*pytree.tree_unflatten(replaced, structure)))
        return tuple(leaves(results[0]))

    wrapped = iter(_Constant.apply(on_plain, *(x.detach() for x in given if isinstance(x, Tensor))))
    return each(lambda _: next(wrapped), results[0])


class _Constant(torch.autograd.Function):
    """torch unwraps the arguments of such a function."""

    @staticmethod
    def forward(function: Callable[..., tuple[Tensor, ...]], *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(tensor.detach() for tensor in function(*tensors))

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: tuple[Tensor, ...]) -> None:
        context.mark_non_differentiable(*output)

    @staticmethod
    def vmap(info: Any, axes: tuple[int | None, ...], function: Any, *tensors: Tensor) -> tuple[Any, Any]:
        """The mapped axis joins the batch."""
        joined = (
            (tensor.expand(info.batch_size, *tensor.shape) if axis is None else tensor.movedim(axis, 0)).flatten(0, 1)
            for tensor, axis in zip(tensors, axes[1:], strict=True)
        )
        results = _Constant.apply(function, *joined)
        return tuple(x.unflatten(0, (info.batch_size, len(x) // info.batch_size)) for x in results), 0
