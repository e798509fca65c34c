"""The surface's side of the accelerated step: a Gauss-Newton model in the turn t of the phases.

A complex array `[batch, groups, users, ...]` is used as a real one with a row for each group, user and part.
Equations (A1) to (A18) are in `docs/algorithms.md`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.steps.algebra import back_substitute, cholesky, diagonal, forward_substitute, times
from risbf_torch.engine.steps.beams import Beams, Sources
from risbf_torch.engine.steps.metric import ForEachBeam
from risbf_torch.engine.steps.row import LEAST_VALUE, Row
from risbf_torch.engine.steps.sharing import Band
from risbf_torch.model.metrics import squared

FLAT = 1e-24
"""Added to an element's squared curvature, which is zero where the element reaches nobody."""


class Elements(NamedTuple):
    """How the elements have last turned, and the multipliers that they were turned for. Any of combiners come last."""

    last_turn: Tensor  # [batch, elements]
    free: Tensor  # [batch, elements]: 1 for an element that may turn, or 0
    multipliers: Tensor  # [batch, users]
    of_combiners: int = 0  # how many
    noise_weight: Tensor | None = None  # [batch, users]: `y n`, a combiner's curvature where it is the best


class TurnModel(NamedTuple):
    """(A9), factored on its smaller side. The turn is held as `τ = t / scale`."""

    response: Tensor  # [batch, groups, users, elements]: R = ∂z / ∂τ
    scale: Tensor  # [batch, elements]: one over the root of an element's own curvature
    carried: Tensor  # [batch, elements]: τ₀, the momentum
    lower: Tensor  # the Cholesky factor L, one for each band
    solved: Tensor  # L⁻¹ times the right sides: one column for each margin, and one for the momentum
    coupling: Tensor  # [batch, users, users + 1]: what each of those columns' turns adds to each margin

    def turn(self, multipliers: Tensor, band: Band) -> tuple[Tensor, Tensor]:
        """The turn t for these multipliers, and what it adds to z."""
        blend = band.total(band.weighted(times(self.solved[..., :-1], multipliers))) + self.solved[:: band.size, :, -1]
        turn = band.repeated(back_substitute(self.lower, blend[..., None]).to(self.scale.dtype).mT)
        groups, users, elements = self.response.shape[-3:]
        if not by_elements(users, groups, elements, band.size):
            turn = self.carried[..., None, :] + turn @ as_rows(self.response)
        received = (self.response @ turn.mT.to(self.response.dtype)[..., None, :, :])[..., 0]
        return self.scale * turn[..., 0, :], received.to(torch.cdouble)


def as_rows(values: Tensor) -> Tensor:
    """Complex `[batch, groups, users, n]` as real `[batch, groups · users · 2, n]`."""
    return torch.stack([values.real, values.imag], -2).flatten(-4, -2)


def by_elements(users: int, groups: int, elements: int, band: int) -> bool:
    """Whether the system in the elements is smaller than the one in what the users receive. A band always takes it."""
    return band > 1 or elements <= 2 * users * groups


def turn_scale(pull: Tensor, now: Elements, row: Row) -> Tensor:
    """(A8) and (A22): the scale b of each element's turn, from p."""
    strength, step = squared(pull).double(), row.phase_step.clamp_min(LEAST_VALUE)[..., None]
    own, of_combiners = strength.split([strength.shape[-1] - now.of_combiners, now.of_combiners], -1)
    curvature = floored_curvature(own, row.phase_floor[..., None]) if own.shape[-1] else own
    if now.noise_weight is not None:
        by_stream = of_combiners.unflatten(-1, (now.multipliers.shape[-1], -1))
        whole = floored_curvature(by_stream.sum(-1) / 2 + now.noise_weight**2, row.phase_floor[..., None])
        whole = whole / row.combiner_step.clamp_min(LEAST_VALUE)[..., None]
        curvature = torch.cat([curvature, whole.repeat_interleave(by_stream.shape[-1], -1)], -1)
    return (step / curvature).sqrt().to(pull.real.dtype)


def floored_curvature(strength: Tensor, floor: Tensor | float) -> Tensor:
    """Each element's curvature at its best phase, from `|p|²`, with a share of the mean added."""
    return 2 * (strength + floor * strength.mean(-1, keepdim=True) + FLAT).sqrt()


def carried_turn(last_turn: Tensor, scale: Tensor, row: Row) -> Tensor:
    """τ₀."""
    return row.phase_momentum.to(scale.dtype)[..., None] * last_turn / scale


def damping_weight(beams: Beams, row: Row) -> Tensor:
    """c, `[batch, 1, 1]`."""
    return (2 * row.phase_damping.clamp_min(LEAST_VALUE) * beams.sensitivity)[..., None, None]


def turn_model(
    response: Tensor, now: Elements, beams: Beams, margin_sources: Sources, overlap: Tensor, band: Band, row: Row
) -> TurnModel:
    """(A8) and (A9), from the `response` E."""
    assert isinstance(beams.metric, ForEachBeam)
    slope = margin_sources.slope(beams.metric, now.multipliers)
    pull = slope.conj().flatten(-2).to(response.dtype)[..., None, :] @ response.flatten(-3, -2)
    scale = turn_scale(band.mean(pull[..., 0, :]), now, row)
    carried, scale = carried_turn(now.last_turn, scale, row), scale * now.free
    response, sources = response * scale[..., None, None, :], margin_sources.whole()
    groups, users, elements = response.shape[-3:]
    weight = damping_weight(beams, row)
    if by_elements(users, groups, elements, band.size):
        root = beams.metric.root * weight.sqrt()[..., None]
        rows = as_rows(root.to(response.dtype) @ response)
        gradients = rows.mT @ (2 * as_rows(root @ sources) / weight).to(rows.dtype)
        rows = band.rooted().weighted(rows).unflatten(0, (-1, band.size))
        lower = cholesky(gram_plus(rows.flatten(1, 2).mT, torch.ones_like(scale[:: band.size]).double()))
        right = torch.cat([gradients, carried[..., None]], -1).double().unflatten(0, (-1, band.size)).transpose(1, 2)
        solved = forward_substitute(lower, right.flatten(2)).unflatten(2, (band.size, -1)).transpose(1, 2).flatten(0, 1)
        weighted = torch.cat([band.weighted(solved[..., :-1]), solved[..., -1:]], -1)
        return TurnModel(response, scale, carried, lower, solved, solved[..., :-1].mT @ weighted)
    rows = as_rows(response)
    inverse_load = beams.inverse_load.flatten(-2).repeat_interleave(2, -1) / weight[..., 0]
    lower = cholesky(gram_plus(rows, inverse_load) + real_blocks(beams.gram / weight, groups))
    solved = forward_substitute(lower, torch.cat([2 * as_rows(sources) / weight, -(rows @ carried[..., None])], -1))
    coupling = torch.nn.functional.pad(4 * overlap / weight, (0, 1)) - solved[..., :-1].mT @ solved
    return TurnModel(response, scale, carried, lower, solved, coupling)


def rotate(reflection: Tensor, turn: Tensor) -> Tensor:
    """Turn each element by the Cayley transform, `2 atan(turn / 2)`: about `turn`, and never past half a circle."""
    half = torch.complex(torch.ones_like(turn), turn / 2)
    return reflection * half * half / squared(half)


def gram_ridge(size: int, dtype: torch.dtype) -> float:
    """The share of its diagonal that keeps a rounded Gram matrix of this size positive definite."""
    return 4 * size**0.5 * torch.finfo(dtype).eps


def gram_plus(rows: Tensor, entries: Tensor) -> Tensor:
    """`rows rowsᵀ + diag(entries)`, where the entries are raised if they are too small to cover its rounding."""
    gram = (rows @ rows.mT).double()
    return gram + torch.diag_embed(entries.maximum(gram_ridge(gram.shape[-1], rows.dtype) * diagonal(gram)))


def real_blocks(matrix: Tensor, count: int) -> Tensor:
    """A real matrix with `count` copies of a complex one on its diagonal."""
    columns = torch.stack([matrix, 1j * matrix], -1).flatten(-2)[..., None, :, None, :]
    return as_rows((columns * torch.eye(count, dtype=torch.double, device=matrix.device)[:, None, :, None]).flatten(-2))
