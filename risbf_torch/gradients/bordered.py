"""The linear system behind implicit gradients: a block for each channel, bordered by the turn θ of their surface."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.algebra import identity, solve
from risbf_torch.engine.steps.sharing import Band
from risbf_torch.support.batches import finite, keep

DEGENERATE = 1e9
"""The condition number, after scaling, from which the system counts as singular."""


class Bordered(NamedTuple):
    """`local @ change + border @ turn = -residual` for each channel, and for each surface

    `Σ borderᵀ @ change + (diag(bend) - tie tieᵀ) @ turn = -pull`.
    """

    local: Tensor  # [channels, unknowns, unknowns]
    border: Tensor  # [channels, unknowns, elements]
    bend: Tensor  # [surfaces, elements], as are `tie` and `pull`
    tie: Tensor
    residual: Tensor  # [channels, unknowns]
    pull: Tensor


def solve_bordered(system: Bordered, band: Band) -> tuple[Tensor, Tensor, Tensor]:
    """The turn, the change, and whether each surface's system is regular. Where it is not, the turn is zero."""
    return _by_channel(system) if band.size == 1 else _by_surface(system, band)


def _by_channel(system: Bordered) -> tuple[Tensor, Tensor, Tensor]:
    """Eliminate θ, whose block is diagonal. `tie` becomes the border of one more unknown."""
    border = torch.cat([system.border, system.tie[:, None]], 1)
    local = pad(system.local, (0, 1, 0, 1))
    local[:, -1, -1] = 1
    follow = border / system.bend[:, None]
    inverse, is_regular = _inverse(local - follow @ border.mT)
    follow = keep(is_regular, follow, 0)
    right = follow @ system.pull[..., None] - pad(system.residual, (0, 1))[..., None]
    change = (inverse @ right).mT
    turn = -system.pull * keep(is_regular, 1 / system.bend, 0) - (change @ follow)[:, 0]
    return turn, change[:, 0], is_regular


def _by_surface(system: Bordered, band: Band) -> tuple[Tensor, Tensor, Tensor]:
    """Eliminate each channel's own unknowns, which is linear in the channels of a band."""

    def stacked(blocks: Tensor) -> Tensor:
        return blocks.unflatten(0, (-1, band.size)).flatten(1, 2)

    local_inverse, is_local_regular = _inverse(system.local)
    follow = keep(is_local_regular, local_inverse @ system.border, 0)
    in_turn = torch.diag_embed(system.bend) - system.tie[:, None] * system.tie[..., None]
    inverse, is_regular = _inverse(in_turn - stacked(system.border).mT @ stacked(follow))
    is_regular = is_regular & (band.total(~is_local_regular) == 0)
    residual = system.residual[..., None]
    turn = keep(is_regular, inverse, 0) @ (band.total(follow.mT @ residual) - system.pull[..., None])
    change = -(local_inverse @ residual + follow @ band.repeated(turn))
    return turn[..., 0], change[..., 0], is_regular


def _inverse(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Invert symmetric matrices, after scaling their rows to like size. A degenerate one gives zero."""
    scale = torch.ones_like(matrix[:, 0])
    for _ in range(6):
        largest = (matrix * scale[:, None]).abs().amax(-1) * scale
        scale = scale * (largest + TINY).rsqrt()
    outer = scale[:, None] * scale[..., None]
    inverse = solve(matrix * outer, identity(matrix).expand_as(matrix))
    is_regular = finite(inverse) & (inverse.abs().amax((1, 2)) < DEGENERATE)
    return keep(is_regular, inverse * outer, 0), is_regular
