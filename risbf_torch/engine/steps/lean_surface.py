"""The surface's side of the step where groups are many. It forms no array of users × groups × elements.

The margins' gradients are exact. Their curvature is that of one beam, which lights the surface as all do
together, and of the rest only its diagonal.
Equations (A1) to (A18) are in `docs/algorithms.md`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.algebra import back_substitute, cholesky, forward_substitute, times
from risbf_torch.engine.steps.beams import Beams, Sources
from risbf_torch.engine.steps.metric import ForAllBeams
from risbf_torch.engine.steps.row import Row
from risbf_torch.engine.steps.sharing import Band
from risbf_torch.engine.steps.surface import (
    Elements,
    as_rows,
    carried_turn,
    damping_weight,
    gram_plus,
    real_blocks,
    turn_scale,
)
from risbf_torch.model.metrics import squared


class LeanTurnModel(NamedTuple):
    """(A18), factored in what the users receive of the one beam."""

    incident: Tensor  # [batch, groups, elements]: ∂ / ∂τ of what each element passes on of each beam
    outgoing: Tensor  # [batch, users, elements]
    scale: Tensor  # [batch, elements]: b
    gradients: Tensor  # [batch, users + 1, elements]: Jᵀ, and last τ₀
    rows: Tensor  # [batch, 2 · users, elements]: R
    lower: Tensor  # the Cholesky factor L
    solved: Tensor  # L⁻¹ R times the gradients
    coupling: Tensor  # [batch, users, users + 1]: what each gradient's turn adds to each margin

    def turn(self, multipliers: Tensor, band: Band) -> tuple[Tensor, Tensor]:
        """The turn t for these multipliers, and what it adds to z."""
        blend = torch.nn.functional.pad(multipliers, (0, 1), value=1)
        undone = back_substitute(self.lower, times(self.solved, blend)[..., None]).mT
        turn = blend[..., None, :].to(self.scale.dtype) @ self.gradients - undone.to(self.scale.dtype) @ self.rows
        return self.scale * turn[..., 0, :], ((self.incident * turn) @ self.outgoing.mT).to(torch.cdouble)


def lean_turn_model(
    incident: Tensor, outgoing: Tensor, direction: Tensor, now: Elements, beams: Beams, sources: Sources, row: Row
) -> LeanTurnModel:
    """(A8), (A17) and (A18), for the response `E[g, u, k] = incident[g, k] outgoing[u, k]`. `direction` is v."""
    metric = beams.metric
    assert isinstance(metric, ForAllBeams)
    real, weight = outgoing.real.dtype, damping_weight(beams, row)
    dominant = direction.conj()[..., None, :] @ incident

    resisted = metric.inverse.to(outgoing.dtype) @ outgoing
    by_power = ((sources.echo.conj().to(outgoing.dtype) @ outgoing) * incident).sum(-2, keepdim=True)
    slopes = metric.summed(sources.own, resisted, incident) + sources.noise_share.to(real)[..., None] * by_power

    stray = (squared(incident).sum(-2) - squared(dominant[..., 0, :])).clamp_min(0)
    curvature = weight[..., 0].to(real) * stray * (outgoing.conj() * resisted).real.sum(-2).clamp_min(0)
    scale = turn_scale((now.multipliers[..., None, :].to(slopes.dtype) @ slopes)[..., 0, :], now, row)
    scale = (scale**-2 + curvature).rsqrt()
    carried, scale = carried_turn(now.last_turn, scale, row)[..., None, :], (scale * now.free)[..., None, :]
    gradients = torch.cat([2 * slopes.real * scale, carried], -2)

    rows = as_rows((outgoing * (dominant * scale))[..., None, :, :])
    load = (squared(direction).double()[..., None] / beams.inverse_load).sum(-2)
    entries = (1 / (load * weight[..., 0])).repeat_interleave(2, -1)
    lower = cholesky(gram_plus(rows, entries) + real_blocks(beams.gram / weight, 1))
    solved = forward_substitute(lower, (rows @ gradients.mT).double())
    coupling = (gradients[..., :-1, :] @ gradients.mT).double() - solved[..., :-1].mT @ solved
    return LeanTurnModel(incident * scale, outgoing, scale[..., 0, :], gradients, rows, lower, solved, coupling)


def dominant_direction(incident: Tensor) -> Tensor:
    """The first left singular vector `[batch, groups]`, by one power iteration from what the first element receives.

    That is exact where the surface sees the base station along one path, which is where the curvature matters most.
    """
    first = _unit(incident[..., 0])
    return _unit((incident @ (first.conj()[..., None, :] @ incident).mH)[..., 0])


def _unit(vector: Tensor) -> Tensor:
    exact = vector.to(torch.cdouble) + TINY**2
    return (exact * squared(exact).sum(-1, keepdim=True).rsqrt()).to(vector.dtype)
