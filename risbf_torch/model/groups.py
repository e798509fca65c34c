"""Which user belongs to which group."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from risbf_torch.support.arguments import Array, as_tensor, on_device
from risbf_torch.support.transforms import in_numpy, outside_transforms


def group_labels(groups: Sequence[int] | Array, users: int) -> tuple[int, ...]:
    tensor = as_tensor("groups", groups)
    if tensor.shape != (users,):
        raise ValueError(f"groups: expected one label for each of {users} users, got shape {list(tensor.shape)}")
    labels = in_numpy(tensor).tolist()
    if tensor.is_complex() or not all(0 <= label < math.inf and label == int(label) for label in labels):
        raise ValueError(f"groups: expected whole numbers from 0 up, got {labels}")
    empty = min(set(range(users + 1)) - set(labels))
    if empty < max(labels):
        raise ValueError(f"groups: expected labels 0, 1, ... with no gap, but group {empty} is empty in {labels}")
    return tuple(map(int, labels))


def membership_of(groups: tuple[int, ...], device: torch.device) -> Tensor:
    """`[users, groups]`, true where the user belongs to the group."""
    return _on_cpu(groups).clone() if device.type == "cpu" else _membership(groups, device)


@outside_transforms()
def _membership(groups: tuple[int, ...], device: torch.device) -> Tensor:
    return on_device(groups, torch.int64, device)[:, None] == torch.arange(max(groups) + 1, device=device)


_on_cpu = functools.lru_cache(16)(functools.partial(_membership, device=torch.device("cpu")))
