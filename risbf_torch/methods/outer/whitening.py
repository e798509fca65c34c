"""The precoder under an amplifying surface, which spends `‖W‖² + ‖B W‖²` with `B = diag(|reflection|) bs_ris`.

In other coordinates that is a plain power. They are found in the smaller of two spaces: the antennas' or the elements'.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from risbf_torch.engine.problem import Job, Slopes
from risbf_torch.engine.settings import TINY, UNSERVED
from risbf_torch.engine.steps.algebra import identity, solve_definite
from risbf_torch.methods.outer.precoder import Engine, Precoding, best_precoding, unit_for
from risbf_torch.model.metrics import exact_product, total_power

LEAST_BUDGET = 1e-12
"""The share of the budget that the precoder is solved for where the surface's own noise takes it all."""


class _ByAntennas(NamedTuple):
    """The coordinates `U W`, with `Uᴴ U = I + Bᴴ B`. They keep the channels' precision."""

    upper: Tensor

    @staticmethod
    def of(radiating: Tensor) -> "_ByAntennas":
        gram = exact_product(radiating.mH, radiating)
        gram.diagonal(dim1=-2, dim2=-1).add_(1)
        upper, _ = torch.linalg.cholesky_ex(gram, upper=True)
        return _ByAntennas(upper)

    def channel(self, channel: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.upper, channel, upper=True, left=False)

    def inward(self, precoder: Tensor) -> Tensor:
        return exact_product(self.upper, precoder.to(self.upper))

    def outward(self, precoder: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.upper, precoder.to(self.upper), upper=True).to(precoder)


class _ByElements(NamedTuple):
    """The coordinates `[W; B W]`. The channel is projected onto all such pairs, so the best precoder is one."""

    radiating: Tensor

    def channel(self, channel: Tensor) -> Tensor:
        exact, gram = channel.to(self.radiating), self.radiating @ self.radiating.mH
        by_element = solve_definite(identity(gram) + gram, self.radiating @ exact.mH).mH
        return torch.cat([exact - by_element @ self.radiating, by_element], -1).to(channel)

    def inward(self, precoder: Tensor) -> Tensor:
        return torch.cat([precoder, self.radiating @ precoder], -2)

    def outward(self, precoder: Tensor) -> Tensor:
        return precoder[..., : self.radiating.shape[-1], :]


def amplified_precoding(
    engine: Engine, job: Job, channel: Tensor, drawn: Tensor, near: Precoding | None, afresh: bool
) -> tuple[Precoding, Slopes, Tensor]:
    """As `best_precoding`, and also the score's derivative in what each element has `drawn`."""
    bs_ris = job.problem.incoming[..., 0, :, :]
    elements, antennas = bs_ris.shape[-2:]
    radiating = bs_ris * drawn.sqrt()[..., None]
    if spare := channel.shape[-1] - antennas:
        radiating = pad(radiating, (0, spare))
    space = _ByElements(radiating.to(torch.cdouble)) if antennas > elements else _ByAntennas.of(radiating)

    idle, element_noise = job.system().idle_power(drawn), job.system().surface.noise() or 0.0
    budget = None if job.power is None else (job.power - idle).maximum(LEAST_BUDGET * job.power)
    near = near and near._replace(precoder=space.inward(near.precoder))
    unit = None if budget is None else unit_for(budget)
    beams, slopes = best_precoding(engine, job, space.channel(channel), unit, near, afresh)
    growing = total_power(beams.precoder) + TINY**2
    beams = beams._replace(precoder=space.outward(beams.precoder))

    falling = job.system().falling(beams.precoder[..., :antennas, :])
    if budget is None:
        beams, slopes = _with_idle_power(beams, slopes, idle)
    by_idle = element_noise / (growing if budget is None else budget)
    return beams, slopes, -slopes.by_power[..., None] * (falling / growing[..., None] + by_idle[..., None])


def _with_idle_power(beams: Precoding, slopes: Slopes, idle: Tensor) -> tuple[Precoding, Slopes]:
    """Count the surface's own noise in the least power, where some power meets the targets."""
    assert beams.score is not None
    share = torch.where(beams.score < -UNSERVED / 2, 1, 1 / (1 + idle * beams.score.exp()))
    slopes = Slopes(slopes.received, slopes.by_received * share[..., None, None], slopes.by_power * share)
    return beams._replace(score=beams.score + share.log()), slopes
