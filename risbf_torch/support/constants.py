"""Constant tensors, which are made once on each device."""

import functools
from collections.abc import Callable, Hashable

import torch
from torch import Tensor

from risbf_torch.support.arguments import on_device
from risbf_torch.support.transforms import outside_transforms

_MOST_KEPT = 256

_kept: dict[Hashable, Tensor] = {}
"""Those on a GPU, where each costs launches. None is ever dropped, since a captured graph may read it, and each stream
has its own, since another's may not be filled yet."""


def made_once(make: Callable[..., Tensor], *arguments: Hashable, device: torch.device) -> Tensor:
    """`make(*arguments, device)`, kept for later calls. Never write to it."""
    if device.type == "cpu":
        return _recently_made(make, *arguments, device)
    is_cuda = device.type == "cuda"
    key = make, arguments, device, torch.cuda.current_stream(device) if is_cuda else None
    if key in _kept:
        return _kept[key]
    tensor = _made(make, *arguments, device)
    is_only_recorded = is_cuda and torch.cuda.is_current_stream_capturing()
    if len(_kept) < _MOST_KEPT and not is_only_recorded:
        _kept[key] = tensor
    return tensor


def constant(values: tuple[complex, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Python numbers as a tensor. Never write to it."""
    return made_once(on_device, values, dtype, device=device)


@outside_transforms()
def _made(make: Callable[..., Tensor], *arguments: Hashable) -> Tensor:
    return make(*arguments)


_recently_made = functools.lru_cache(_MOST_KEPT)(_made)
