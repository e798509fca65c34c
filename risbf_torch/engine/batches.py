"""Working on the instances of a batch apart from each other."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from risbf_torch.support.transforms import is_mapped

Record = TypeVar("Record")


def each(change: Callable[..., Any], first: Any, *others: Any) -> Any:
    """Map over the tensors of nested dictionaries and tuples, which may be named. The rest stays as it is."""
    if isinstance(first, dict):
        return {name: each(change, value, *(other[name] for other in others)) for name, value in first.items()}
    if not isinstance(first, tuple):
        return change(first, *others) if isinstance(first, Tensor) else first
    parts = [each(change, *group) for group in zip(first, *others, strict=True)]
    return type(first)(*parts) if hasattr(first, "_fields") else tuple(parts)


def taken(record: Record, places: Tensor | slice) -> Record:
    """Some of the instances."""
    return each(lambda tensor: tensor[places], record)


def leaves(record: Any) -> list[Tensor]:
    found: list[Tensor] = []
    each(found.append, record)
    return found


def keep(mask: Tensor, kept: Tensor, other: Tensor | complex) -> Tensor:
    """`kept` where `mask` holds on its first axes, and `other` elsewhere."""
    return torch.where(mask.reshape(*mask.shape, *[1] * (kept.ndim - mask.ndim)), kept, other)


def choose(mask: Tensor, kept: Record, other: Record) -> Record:
    """`keep` for whole records."""
    return each(lambda a, b: a if a is b else keep(mask, a, b), kept, other)


def certain(mask: Tensor) -> bool:
    """Whether `mask` is known to hold everywhere, so that work can be skipped. Only on the CPU is it free to look."""
    return mask.is_cpu and not is_mapped(mask) and bool(mask.all())


def finite(*tensors: Tensor) -> Tensor:
    """Whether each instance is free of NaN and infinity in all of them, which their sum would carry."""
    sums = (x.detach().sum(tuple(range(1, x.ndim))) if x.ndim > 1 else x.detach() for x in tensors)
    total = functools.reduce(torch.add, sums)
    return total - total == 0  # two operators, where `isfinite` is seven
