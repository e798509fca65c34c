"""The base station's side of the accelerated step.

The precoder has unit power and is held as `w_g = Hᴴ x_g`, so that its algebra is users × users. Arrays about beams
are `[batch, groups, users, ...]`. Equations (A1) to (A18) are in `docs/algorithms.md`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.problem import Problem
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.algebra import LOAD_RIDGE, diagonal, times
from risbf_torch.engine.steps.balance import Margins, log_margins
from risbf_torch.engine.steps.metric import Metric, for_all_beams, for_each_beam
from risbf_torch.engine.steps.row import LEAST_VALUE, Row
from risbf_torch.model.metrics import squared


class Beams(NamedTuple):
    """Beams on a channel, and the metric in which they move."""

    channel: Tensor  # [batch, users, antennas]: H
    gram: Tensor  # [batch, users, users]: Γ = H Hᴴ
    mix: Tensor  # x
    received: Tensor  # z = Γ x
    sensitivity: Tensor  # [batch]: ν
    inverse_load: Tensor  # 1 / λ
    metric: Metric  # P

    @property
    def precoder(self) -> Tensor:
        return self.channel.mH @ self.mix.mT


def inner(left: Tensor, right: Tensor) -> Tensor:
    """`Re Σ conj(left) right` over the groups and users."""
    return (left.conj() * right).real.sum((-2, -1))


def unit_power(gram: Tensor, mix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`mix` scaled to `‖W‖ = 1`, what the users then receive, and the factor."""
    received = mix @ gram.mT
    scale = (inner(mix, received).abs() + TINY).rsqrt()[..., None, None]
    return mix * scale, received * scale, scale


def fit_beams(
    problem: Problem,
    channel: Tensor,
    mix: Tensor,
    received: Tensor,
    multipliers: Tensor,
    inverse_power: Tensor,
    members: Tensor,
    row: Row,
    lean: bool,
) -> Beams:
    """(A3) and (A12): the beams nearest to `mix` that give the `received` signals, and so keep their nulls.

    `members` are those of the `Pools`.
    """
    gram = channel @ channel.mH
    expected = log_margins(problem, received, inverse_power)
    floor, stiffness = (value.clamp_min(LEAST_VALUE)[..., None] for value in (row.share_floor, row.beam_stiffness))
    even = times(members, times(members.mT, multipliers) / members.sum(-2).clamp_min(1))
    multipliers = torch.where(problem.present, (multipliers + floor * even) / (1 + floor), 1)
    sensitivity = (multipliers * expected.noise_share).sum(-1)
    received_power = torch.where(
        problem.own.mT, (expected.signal / stiffness)[..., None, :], expected.interference_plus_noise[..., None, :]
    )
    inverse_load = (
        received_power * (sensitivity[..., None] / multipliers)[..., None, :]
        + LOAD_RIDGE * diagonal(gram)[..., None, :]
    )
    metric = metric_of(problem, gram, inverse_load, lean)
    mix, received, _ = unit_power(gram, metric.times(inverse_load * mix + received))
    return Beams(channel, gram, mix, received, sensitivity, inverse_load, metric)


def metric_of(problem: Problem, gram: Tensor, inverse_load: Tensor, lean: bool) -> Metric:
    return for_all_beams(gram, inverse_load, problem.own) if lean else for_each_beam(gram, inverse_load)


class Sources(NamedTuple):
    """(A5): `a_gu = own[g, u] e_u + noise_share[u] z_g`. `P a` is margin u's slope in z as the beams follow."""

    own: Tensor  # [batch, groups, users]
    noise_share: Tensor  # [batch, users]
    received: Tensor  # z
    echo: Tensor  # P z

    def whole(self) -> Tensor:
        """a, `[batch, groups, users, one column a margin]`."""
        return torch.diag_embed(self.own) + self.received[..., None] * self.noise_share[..., None, None, :]

    def slope(self, metric: Metric, multipliers: Tensor) -> Tensor:
        """`P a y`."""
        sensitivity = (multipliers * self.noise_share).sum(-1)[..., None, None]
        return metric.times(self.own * multipliers[..., None, :]) + sensitivity * self.echo

    def overlap(self, metric: Metric) -> Tensor:
        """`Re Σ_g aᴴ P a`."""
        cross = (self.echo.conj() * self.own).real.sum(-2) + self.noise_share * inner(self.received, self.echo)[
            ..., None
        ] / 2
        mixed = cross[..., None] * self.noise_share[..., None, :]
        return metric.between(self.own).real + mixed + mixed.mT


def margin_sources(beams: Beams, margins: Margins) -> Sources:
    return Sources(
        margins.slope * beams.inverse_load, margins.noise_share, beams.received, beams.metric.times(beams.received)
    )


def beam_coupling(beams: Beams, margins: Margins, overlap: Tensor, row: Row) -> Tensor:
    """(A6): how the move of the beams for each margin changes each margin, from `overlap = Re Σ_g aᴴ P a`."""
    alone = torch.diag_embed((squared(margins.slope) * beams.inverse_load).sum(-2))
    by_power = margins.noise_share[..., None] * margins.noise_share[..., None, :]
    return (2 * row.beam_step / beams.sensitivity)[..., None, None] * (alone + by_power - overlap)


def beam_momentum(beams: Beams, margins: Margins, last_move: Tensor, row: Row) -> tuple[Tensor, Tensor]:
    """(A7): the part of the last move that is carried on, and what it adds to each margin."""
    carried = row.beam_momentum[..., None, None] * last_move
    mix = beams.metric.times(beams.inverse_load * carried)
    received = mix @ beams.gram.mT
    size = inner(mix, received).abs() + beams.sensitivity * inner(received, received / beams.inverse_load)
    change = (margins.slope.conj() * received).real.sum(-2) - margins.noise_share * inner(beams.mix, received)[
        ..., None
    ]
    bound = (1 + size).rsqrt()[..., None]
    return bound[..., None] * carried, 2 * bound * change


def move_beams(
    beams: Beams, margins: Margins, multipliers: Tensor, carried: Tensor, turn_received: Tensor, row: Row
) -> tuple[Tensor, Tensor, Tensor]:
    """(A11): the new mix, what the users should receive once the surface has turned, and the move d."""
    by_power = (multipliers * margins.noise_share).sum(-1)[..., None, None] * beams.mix
    length = (row.beam_step / beams.sensitivity)[..., None, None]
    move = carried + length * (margins.slope * multipliers[..., None, :] - by_power)
    mix, received, scale = unit_power(
        beams.gram, beams.mix + beams.metric.times(beams.inverse_load * move - turn_received)
    )
    return mix, received + scale * turn_received, scale * move
