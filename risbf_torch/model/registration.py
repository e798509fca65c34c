"""Tells torch, on import, how to collate `Channels` and a `Solution`, and that they are pytrees."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch.utils._pytree import register_pytree_node
from torch.utils.data._utils.collate import default_collate_fn_map

from risbf_torch.model.channels import LINK_AXES, Channels
from risbf_torch.model.solution import Solution
from risbf_torch.support.transforms import expanded


def _collate(items: Sequence[Channels], **_: Any) -> Channels:
    """Stack channels into one batch, as a `DataLoader` does."""
    if isinstance(items, Channels):
        return items
    first = items[0]
    if len({(item.groups, item.streams, *item.links) for item in items}) > 1:
        raise ValueError("channels in one batch must share their groups and streams, and hold the same links")
    if any(item.error_variance is not None for item in items):
        items = [item.replace(error_variance=0.0) if item.error_variance is None else item for item in items]
    if any(item.present is not None for item in items):
        items = [item.replace(present=True) if item.present is None else item for item in items]
    tables = [item[...]._tensors() for item in items]
    return first.replace(**{name: torch.stack([table[name] for table in tables]) for name in tables[0]})


def _collate_solutions(items: Sequence[Solution], **_: Any) -> Solution:
    """Stack solutions into one batch. Shorter curves are filled with NaN."""
    if len({tuple(item.tensors()) for item in items}) > 1:
        raise ValueError("solutions in one batch must hold the same fields and curves")
    return Solution.cat([item.map(lambda tensor: tensor[None]) for item in items])


def _flatten_channels(channels: Channels) -> tuple[list[Any], Any]:
    """The tensors, each broadcast to the whole batch so that `vmap` finds its axis; and the other attributes."""
    leaves = channels._tensors()
    if all(isinstance(leaf, torch.Tensor) for leaf in leaves.values()):  # a map may have put anything there
        batch = channels.batch_shape
        leaves = channels._map(lambda tensor, tail: expanded(tensor, (*batch, *tail)))._tensors()
    return list(leaves.values()), (tuple(leaves), channels.groups, channels.streams, channels._is_mimo)


def _unflatten_channels(leaves: Iterable[Any], context: Any) -> Channels:
    channels = Channels.__new__(Channels)
    names, channels.groups, channels.streams, channels._is_mimo = context
    vars(channels).update(dict.fromkeys([*LINK_AXES, "present"]) | dict(zip(names, leaves, strict=True)))
    return channels


def _flatten_solution(solution: Solution) -> tuple[list[Any], Any]:
    fields = {name: value for name, value in vars(solution).items() if value is not None}
    return list(fields.values()), tuple(fields)


def _unflatten_solution(fields: Iterable[Any], names: Any) -> Solution:
    return Solution(**dict(zip(names, fields, strict=True)))


default_collate_fn_map[Channels] = _collate
default_collate_fn_map[Solution] = _collate_solutions
register_pytree_node(Channels, _flatten_channels, _unflatten_channels, serialized_type_name="risbf_torch.Channels")
register_pytree_node(Solution, _flatten_solution, _unflatten_solution, serialized_type_name="risbf_torch.Solution")
