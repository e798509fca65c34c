"""Exact power control: the least scaling of fixed beams that meets every target."""

import torch
from torch import Tensor

from risbf_torch.engine.problem import keep
from risbf_torch.engine.steps.algebra import TINY, identity, solve, times

POLICY_ROUNDS = 5


def group_powers(gain: Tensor, own: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """The factor on each beam's power `[batch, groups]` (1 where none serves), and whether it serves `[batch]`.

    `gain[u, j]` is `|h_uᴴ w_j|²`. Each round takes every group's neediest user and meets those targets with equality,
    which is equation (25); with one user a group, one round is exact. A last common factor covers all the others.
    """
    alone = target / ((gain * own).sum(-1).clamp_min(0) + TINY)
    cross = alone[..., None] * gain * ~own
    powers = torch.ones_like(gain[:, 0])
    for _ in range(1 if gain.shape[-2] == gain.shape[-1] else POLICY_ROUNDS):
        need = times(cross, powers) + alone
        neediest = torch.where(own, need[..., None], -torch.inf).argmax(1)
        rows = cross.gather(1, neediest[..., None].expand(-1, -1, cross.shape[-1]))
        powers = solve(identity(rows) - rows, alone.gather(1, neediest)[..., None])[..., 0]
        positive = ((powers > 0) & powers.isfinite()).all(-1)
        powers = keep(positive, powers, 1.0)
    room = (own * powers[:, None]).sum(-1) - times(cross, powers)
    serves = positive & (room > 0).all(-1) & (alone < 1 / TINY**0.8).all(-1)
    common = (alone / keep(serves, room, 1.0)).amax(-1, keepdim=True)
    return keep(serves, powers * common, 1.0), serves
