"""Seeing through `torch.func`, whose transforms wrap tensors. torch has no public way to ask these things."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch._C import _functorch
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.autograd import forward_ad
from torch.utils._pytree import tree_leaves, tree_map_only

Record = TypeVar("Record")
"""A pytree, such as a named tuple, whose tensors have the batch as their first axis."""


Arguments = ParamSpec("Arguments")


def eager(function: Callable[Arguments, Record]) -> Callable[Arguments, Record]:
    """Make `torch.compile` step around a function: complex code is slower compiled. It imports no compiler."""

    @functools.wraps(function)
    def uncompiled(*arguments: Arguments.args, **named: Arguments.kwargs) -> Record:
        chosen = torch.compiler.disable(function) if torch.compiler.is_compiling() else function
        return chosen(*arguments, **named)

    return uncompiled


def tensors_in(record: object) -> list[Tensor]:
    """The tensors in a pytree, in order."""
    return [leaf for leaf in tree_leaves(record) if isinstance(leaf, Tensor)]


def is_transforming() -> bool:
    """Whether this is inside `grad`, `vmap` or their like, where a tensor may have no memory of its own."""
    return torch._C._are_functorch_transforms_active()


def is_mapped(tensor: Tensor) -> bool:
    """Whether `vmap` hides an axis of it, so that Python cannot read its values."""
    return is_transforming() and any(map(_functorch.is_batchedtensor, _layers(tensor)))


def is_differentiated(tensor: Tensor) -> bool:
    """Whether a derivative may be taken through it: backward, forward, or by any transform around this call."""
    if not may_be_forward():
        return tensor.requires_grad and torch.is_grad_enabled()
    if not (tensor.is_floating_point() or tensor.is_complex()):
        return False
    for layer in _layers(tensor):
        if _functorch.is_gradtrackingtensor(layer) or (layer.requires_grad and torch.is_grad_enabled()):
            return True
    return forward_ad.unpack_dual(layer).tangent is not None


def may_be_forward() -> bool:
    """Whether forward mode may be at work. If not, only `requires_grad` asks for a derivative."""
    return is_transforming() or forward_ad._current_level >= 0


@contextlib.contextmanager
def outside_transforms() -> Iterator[None]:
    """Leave all transforms and inference mode, as for making tensors that are kept between calls."""
    with temporarily_clear_interpreter_stack(), torch._C._DisableFuncTorch(), torch.inference_mode(False):
        yield


def expanded(tensor: Tensor, shape: Sequence[int]) -> Tensor:
    """`tensor.expand(shape)`, unseen by any transform that has not wrapped `tensor`, and may be about to."""
    left = []
    try:
        while (top := _functorch.peek_interpreter_stack()) and top.level() > _functorch.maybe_get_level(tensor):
            left.append(_functorch.pop_dynamic_layer_stack())
        return tensor if tensor.shape == tuple(shape) else tensor.expand(shape)
    finally:
        for layer in reversed(left):
            _functorch.push_dynamic_layer_stack(layer)


def in_numpy(tensor: Tensor) -> np.ndarray:
    """The values of a tensor that is not mapped."""
    if not is_transforming():
        return tensor.numpy(force=True)
    *_, plain = _layers(tensor)
    with torch._C._DisableFuncTorch():
        return plain.numpy(force=True)


def _layers(tensor: Tensor) -> Iterator[Tensor]:
    """The tensor, and what it wraps."""
    yield tensor
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
        yield tensor


def as_constant(work: Callable[..., Record], *arguments: Any) -> Record:
    """`work(*arguments)`, with no derivative in any mode. Every tensor that it takes or gives has the batch first.

    It sees tensors that a kernel can read, where those that `torch.func` wraps have no memory.
    """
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
