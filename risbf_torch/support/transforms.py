"""Seeing through `torch.func`, whose transforms wrap tensors. torch has no public way to ask these things."""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad
from torch.utils._pytree import tree_leaves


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
    with torch._C._DisableFuncTorch(), torch.inference_mode(False):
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
