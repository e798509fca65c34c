"""How strong each user's paths are, and leaving out the users who have none."""

import math

import torch
from torch import Tensor

from risbf_torch.model.channels import Channels


def path_amplitudes(channels: Channels) -> Tensor:
    """`[3, instances, users]`: the direct path; the surface's under random phases; and a bound on it when aligned."""
    columns = []
    count = math.prod(channels.batch_shape)
    for start in range(0, count, 256):
        some = channels.rows(start, start + 256).detach().to(torch.cdouble)
        direct, incoming, outgoing = some._paths()
        through = (outgoing.abs() * incoming.norm(dim=-1)).expand(len(some), -1, -1)
        by_row = torch.stack([direct.norm(dim=-1).expand(through.shape[:-1]), through.norm(dim=-1), through.sum(-1)])
        columns.append(by_row.unflatten(-1, (channels.users, -1)).norm(dim=-1))
    return torch.cat(columns, 1)


def without_unreachable(channels: Channels) -> tuple[Channels, str]:
    """The channels with those users absent whose every path is zero, and a line that counts them."""
    reached = (path_amplitudes(channels) != 0).any(0).reshape(*channels.batch_shape, channels.users)
    before = torch.ones_like(reached) if channels.present is None else channels.present.expand_as(reached)
    gone = before & ~reached
    where = f"in {int(gone.any(-1).sum())} of {gone[..., 0].numel()} samples"
    return channels.replace(present=before & reached), f"Left out {int(gone.sum())} users with no path, {where}."
