"""Exact power control: the least scaling of fixed beams that meets every target."""

import torch
from torch import Tensor

from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.algebra import solve_dominant, times
from risbf_torch.support.batches import keep

POLICY_ROUNDS = 5

LEAST_ROOM = 1e-12
"""Where interference leaves less than this share of a signal, only rounding would meet the target."""

UNREACHED = 1 / TINY**0.8
"""A user who alone would need this factor on its beam's power does not receive that beam."""


def group_powers(gain: Tensor, own: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """The factor on each beam's power `[batch, groups]` (1 where none serves), and whether it serves `[batch]`.

    `gain[u, j]` is `|h_uᴴ w_j|²`. Each round takes every group's neediest user and meets those targets with equality,
    which is equation (25); with one user a group, one round is exact. A last common factor covers all the others.
    The rounds are policy iteration (Howard, 1960).
    """
    present = own.any(-1)
    users, groups = own.shape[-2:]
    alone = present * target / ((gain * own).sum(-1).clamp_min(0) + TINY)
    cross = alone[..., None] * gain * ~own
    powers = ones = torch.ones_like(gain[..., 0, :])
    served = own.any(-2)[..., None]
    base_need = torch.where(own, alone[..., None], -torch.inf)
    table = torch.cat([own.to(cross.dtype) - cross, alone[..., None]], -1)
    idle = torch.cat([torch.diag_embed(ones), ones[..., None]], -1)  # the equations of groups with no user
    for _ in range(1 if users == groups else POLICY_ROUNDS):
        neediest = (times(cross, powers)[..., None] + base_need).argmax(-2)
        rows = table.gather(-2, neediest[..., None].expand(*neediest.shape, groups + 1))
        powers = solve_dominant(torch.where(served, rows, idle))
        positive = ((powers > 0) & (powers < torch.inf)).all(-1)
        powers = keep(positive, powers, ones)
    own_power = times(own, powers)
    room = torch.where(present, own_power - times(cross, powers), 1)
    serves = positive & ((room > LEAST_ROOM * own_power) & (alone < UNREACHED)).all(-1)
    common = (alone / keep(serves, room, 1.0)).amax(-1, keepdim=True)
    return keep(serves, powers * common, ones), serves
