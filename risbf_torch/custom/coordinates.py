"""The coordinates in which a round of L-BFGS moves a design.

They are centred on the round's first design, and a step of 1 in any of them is a large one. Every value of them keeps
the budget, the surface's own form and the zeros of the precoder.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.custom.design import Design, Link
from risbf_torch.engine.problem import Job
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.algebra import back_substitute, cholesky, forward_substitute, identity
from risbf_torch.model.metrics import squared, total_power
from risbf_torch.support.batches import detached, keep
from risbf_torch.support.transforms import is_differentiated
from risbf_torch.surfaces.common import as_values

REACH = 2.0
"""The log of the factor by which one round may change the power. If it fell to nothing, no SINR would have a slope."""

REFITS = 3
"""The order to which a beam keeps its nulls as the surface turns. At 1, a high SNR takes three times the steps."""

HIGHEST_SNR = 1e12
"""The SNR up to which the beams' coordinates are stretched. Beyond it their Gram matrix is lost in rounding."""


class Variables(NamedTuple):
    """A design, as the method holds it."""

    setting: Tensor  # [batch, P]: the surface's parameters; none if it is fixed
    beams: Tensor  # [batch, antennas, groups]: the precoder at a power of 1
    log_power: (
        Tensor  # [batch]: the log of the share that they spend of what the surface's own noise leaves of the budget
    )
    held: Tensor | None = None  # the values of the reflection that stand; NaN where it is free


def may_send(job: Job) -> Tensor:
    """Which entries of the precoder may be other than 0, `[batch, antennas, groups]`."""
    problem = job.problem
    allowed = problem.own.any(-2, keepdim=True).expand(-1, problem.direct.shape[-1], -1)
    if job.limits is not None:
        allowed = allowed & job.limits.is_on(allowed[..., 0])[..., None]
    return allowed if job.serving is None else allowed & job.serving


def reflection_of(job: Job, setting: Tensor, held: Tensor | None) -> Tensor:
    if not job.turns_surface:
        return torch.ones_like(job.problem.outgoing[:, 0]) if job.reflection is None else job.reflection
    reflection = job.system().surface.reflection(setting).to(torch.cdouble)
    if job.limits is not None and job.limits.surface is not None:
        reflection = keep(job.limits.surface > 0, reflection, 0)
    return reflection if held is None else torch.where(held.isnan(), reflection, held)


def amplitude_of(job: Job, reflection: Tensor, beams: Tensor, log_power: Tensor) -> Tensor:
    """The factor `[batch, 1, 1]` at which the beams spend their share."""
    growing, idle = job.system().spent(beams, reflection)
    return (log_power.exp() * (job.budget - idle).clamp_min(TINY**2) / (growing + TINY)).sqrt()[:, None, None]


def beamformers_of(job: Job, variables: Variables) -> tuple[Tensor, Tensor]:
    """The reflection and the precoder."""
    setting, beams, log_power, held = variables
    reflection = reflection_of(job, setting, held)
    return reflection, beams * amplitude_of(job, reflection, beams, log_power)


def variables_of(job: Job, setting: Tensor, precoder: Tensor) -> Variables:
    """The inverse of `beamformers_of`, but that a precoder over the budget, or at no power, takes the whole budget."""
    growing, idle = job.system().spent(precoder, reflection_of(job, setting, None))
    share = (growing / (job.budget - idle).clamp_min(TINY**2)).clamp_max(1)
    return Variables(setting, normalised(precoder), torch.where(share > 0, share, 1).log())


class Coordinates(NamedTuple):
    """A *position* `[batch, P + 2 · antennas · groups + 1]` holds the moves of the surface, the beams and the level."""

    centre: Variables
    rows: Tensor  # [batch, rows, antennas]: the channel there
    whitening: (
        Tensor  # [batch, groups, antennas, rows]: takes from each beam for what the rows would receive of its move
    )
    refit: Tensor  # the same, for what they would receive of it as the surface turns
    allowed: Tensor

    @staticmethod
    def around(job: Job, centre: Variables) -> "Coordinates":
        job = detached(job)
        link, allowed = Link.under(job, reflection_of(job, centre.setting, centre.held)), may_send(job)
        return Coordinates(centre, link.rows, *_fit(job, link, centre, allowed), allowed)

    @property
    def sizes(self) -> tuple[int, int, int]:
        return self.centre.setting.shape[-1], 2 * self.allowed[0].numel(), 1

    def origin(self) -> Tensor:
        return self.centre.log_power.new_zeros(len(self.rows), sum(self.sizes))

    def at(self, job: Job, position: Tensor) -> tuple[Variables, Design]:
        """The design at a position."""
        centre = self.centre
        turn, shift, swing = position.double().split(self.sizes, -1)
        setting = centre.setting + turn
        link = Link.under(job, reflection_of(job, setting, centre.held))
        shift = as_values(shift / shift.shape[-1] ** 0.5, *centre.beams.shape[1:]) * self.allowed
        shifted = beams = centre.beams + shift - _by_beam(self.whitening, self.rows @ shift)
        if (job.turns_surface or is_differentiated(link.rows)) and beams.shape[-1] > 1:  # one beam has no nulls
            change = link.rows - self.rows
            for _ in range(REFITS):
                beams = shifted - _by_beam(self.refit, change @ beams)
        beams = torch.where(self.allowed, beams, 0)
        log_power = _log_power_at(centre.log_power, swing[:, 0])
        precoder = beams * amplitude_of(job, link.reflection, beams, log_power)
        return Variables(setting, beams, log_power, centre.held), link.design(job, precoder)


def _by_beam(matrices: Tensor, received: Tensor) -> Tensor:
    """Each group's matrix times its column of `received`."""
    return (matrices @ received.mT[..., None])[..., 0].mT


def _log_power_at(centre: Tensor, swing: Tensor) -> Tensor:
    """A sine, whose top is the whole budget if that is within `REACH`. So a budget that binds is a smooth optimum."""
    top = (centre + REACH).clamp_max(0)
    half = (top - centre + REACH) / 2
    at_centre = (1 - (top - centre) / half).acos()
    return top - half * (1 - (at_centre + swing).cos())


def normalised(beams: Tensor) -> Tensor:
    return beams * (total_power(beams) + TINY**4).rsqrt()[:, None, None]


def _fit(job: Job, link: Link, centre: Variables, allowed: Tensor) -> tuple[Tensor, Tensor]:
    """Whiten each beam in the metric (A3) at even multipliers, and let it keep its nulls as the surface turns.

    The metric is `I + Bᴴ B`, where B has each stream's channel over the amplitude that it receives already. With
    `L Lᴴ = I + B Bᴴ`, a root of its inverse is `I - Bᴴ L⁻ᴴ (L + I)⁻¹ B`, as in a square-root Kalman filter.
    """
    system, own = job.system(), job.problem.own
    amplitude = amplitude_of(job, link.reflection, centre.beams, centre.log_power)
    reception = link.reception(job, centre.beams * amplitude)
    eye = identity(link.rows.mT).expand(len(own), -1, -1)
    combiners = system.best_combiners(reception)
    if combiners is not None:
        combiners = torch.nn.functional.normalize(combiners, dim=-1, eps=TINY**4)
    to_streams = reception._replace(received=eye).through(combiners) * amplitude
    channel = to_streams @ link.rows
    gain = squared(channel @ centre.beams)
    received_power = (
        gain * own + (gain * ~own).sum(-1, keepdim=True) + 1 + squared(channel).sum(-1, keepdim=True) / HIGHEST_SNR
    )
    load = (
        (received_power * job.problem.present.sum(-1)[:, None, None]).rsqrt().mT[..., None]
    )  # [batch, groups, streams, 1]

    whitened = load * channel[:, None] * allowed.mT[:, :, None]
    gram = whitened @ whitened.mH
    lower, weighted = cholesky(gram + identity(gram)), load * to_streams[:, None]
    by_shift = forward_substitute(lower + identity(gram), weighted)
    by_turn = forward_substitute(lower, weighted * ~own.mT[..., None])
    return whitened.mH @ back_substitute(lower, by_shift), whitened.mH @ back_substitute(lower, by_turn)
