"""Which user belongs to which group."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from risbf_torch.support.arguments import Array, as_tensor, on_device
from risbf_torch.support.transforms import in_numpy, outside_transforms


def labels_of(name: str, value: Sequence[int] | Array, count: int, item: str, kind: str) -> tuple[int, ...]:
    """Check the labels that put each of `count` items, such as users, in a `kind` of set, such as a group."""
    tensor = as_tensor(name, value)
    if tensor.shape != (count,):
        raise ValueError(f"{name}: expected one label for each of {count} {item}s, got shape {list(tensor.shape)}")
    labels = in_numpy(tensor).tolist()
    if tensor.is_complex() or not all(0 <= label < math.inf and label == int(label) for label in labels):
        raise ValueError(f"{name}: expected whole numbers from 0 up, got {labels}")
    empty = min(set(range(count + 1)) - set(labels))
    if empty < max(labels):
        raise ValueError(f"{name}: expected labels 0, 1, ... with no gap, but {kind} {empty} is empty in {labels}")
    return tuple(map(int, labels))


def membership_of(groups: tuple[int, ...], device: torch.device) -> Tensor:
    """`[users, groups]`, true where the user belongs to the group."""
    return _on_cpu(groups).clone() if device.type == "cpu" else _membership(groups, device)


@outside_transforms()
def _membership(groups: tuple[int, ...], device: torch.device) -> Tensor:
    return on_device(groups, torch.int64, device)[:, None] == torch.arange(max(groups) + 1, device=device)


_on_cpu = functools.lru_cache(16)(functools.partial(_membership, device=torch.device("cpu")))
