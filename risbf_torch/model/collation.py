"""How a `DataLoader` makes one batch of several `Channels`. Importing this tells torch."""

from collections.abc import Sequence
from typing import Any

import torch
from torch.utils.data._utils.collate import default_collate_fn_map

from risbf_torch.model.channels import Channels


def _collate(items: Sequence[Channels], **_: Any) -> Channels:
    first = items[0]
    if len({(item.groups, item.streams, *item.links) for item in items}) > 1:
        raise ValueError("channels in one batch must share their groups and streams, and hold the same links")
    if any(item.error_variance is not None for item in items):
        items = [item.replace(error_variance=0.0) if item.error_variance is None else item for item in items]
    if any(item.present is not None for item in items):
        items = [item.replace(present=True) if item.present is None else item for item in items]
    tables = [item[...]._tensors() for item in items]
    return first.replace(**{name: torch.stack([table[name] for table in tables]) for name in tables[0]})


default_collate_fn_map[Channels] = _collate
