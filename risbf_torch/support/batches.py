"""Working on the instances of a batch apart from each other."""

import cmath
import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from risbf_torch.support.transforms import Record, in_numpy, is_mapped, is_transforming


def taken(record: Record, places: Tensor | slice) -> Record:
    """Some of the instances."""
    if isinstance(places, Tensor) and places.dtype == torch.long:  # which is quicker than indexing
        return _combined(lambda tensor: tensor.index_select(0, places), record)
    return _combined(lambda tensor: tensor[places], record)


def replaced(record: Record, places: Tensor, rows: Record) -> Record:
    """The record with other `rows` at these places."""
    return _combined(lambda whole, part: whole.index_copy(0, places, part), record, rows)


def joined(records: Sequence[Record]) -> Record:
    """The instances of all the records, in order."""
    return records[0] if len(records) == 1 else _combined(lambda *parts: torch.cat(parts), *records)


def detached(record: Record) -> Record:
    """The record, cut from the autograd graph."""
    return _combined(Tensor.detach, record)


def keep(mask: Tensor, kept: Tensor, other: Tensor | complex) -> Tensor:
    """`kept` where `mask` holds on its first axes, and `other` elsewhere."""
    return torch.where(mask.reshape(*mask.shape, *[1] * (kept.ndim - mask.ndim)), kept, other)


def choose(mask: Tensor, kept: Record, other: Record) -> Record:
    """`keep` for whole records."""
    if known_true(mask):
        return kept
    return _combined(lambda a, b: a if a is b else keep(mask, a, b), kept, other)


def _combined(combine: Callable[..., Tensor], first: Any, *rest: Any) -> Any:
    """Combine the matching tensors of several records. What is no tensor comes from the first.

    Tuples are walked here, since torch's pytree would take a tenth of the outer loop's time over them.
    """
    if isinstance(first, Tensor):
        return combine(first, *rest)
    if isinstance(first, tuple):
        parts = [
            None if matching[0] is None else _combined(combine, *matching)
            for matching in zip(first, *rest, strict=True)
        ]
        return getattr(first, "_make", tuple)(parts)
    return tree_map(lambda one, *others: combine(one, *others) if isinstance(one, Tensor) else one, first, *rest)


def known_true(mask: Tensor) -> bool:
    """Whether `mask` is known to hold everywhere, so that work can be skipped. Only on the CPU is it free to look."""
    return mask.is_cpu and not is_mapped(mask) and bool(in_numpy(mask).all())


def known_finite(*tensors: Tensor) -> bool:
    """As `known_true(finite(*tensors))`, with one operator a tensor."""
    if is_transforming() or not tensors[0].is_cpu:
        return False
    return cmath.isfinite(sum(tensor.detach().sum().tolist() for tensor in tensors))  # type: ignore[misc]


def finite(*tensors: Tensor) -> Tensor:
    """Whether each instance is free of NaN and infinity in all of them, which their sum would carry."""
    sums = (x.detach().sum(tuple(range(1, x.ndim))) if x.ndim > 1 else x.detach() for x in tensors)
    total = functools.reduce(torch.add, sums)
    return total - total == 0  # two operators, where `isfinite` is seven
