"""What a round's beamformers take and achieve, once they are scaled for the true job."""

from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.problem import Job, Point
from risbf_torch.engine.settings import TINY
from risbf_torch.model.metrics import signal_and_interference, squared
from risbf_torch.objectives import Objective, smallest_margin
from risbf_torch.rounds.estimates import appraise, power_for_next_round, roughness
from risbf_torch.stages.results import Outcome
from risbf_torch.stages.scoring import OUTAGE_MARGIN, Outage, room_for

ROUNDING = 1e-3
"""The share by which an SINR that is read in single precision may seem to miss its target."""


class Reading(NamedTuple):
    """Under a budget the precoder is scaled into the limits; otherwise to the least power that meets the targets."""

    taken: Tensor  # [batch, outlets]: each antenna's power and the surface's. Under a budget, before that scaling
    room: Tensor  # [batch]: the largest factor on those that keeps the budget and the limits
    power: Tensor  # [batch]
    sinr: Tensor  # [batch, users]
    is_served: Tensor  # [batch]: whether some power meets the targets
    sensitivity: Tensor  # [batch]: what the level `y·log SINR` gains as the log of the power rises
    error_share: Tensor  # [batch]: the error's share in the noise that limits the level
    error: Tensor | None  # [batch, users]: the variance that, counted as noise, does as much as the error
    error_power: Tensor  # [batch]: the power at which the next round counts it

    def noise_change(self, job: Job, counted: Tensor) -> Tensor:
        """The largest share by which a user's noise differs from that with the `counted` power of the error."""
        assert self.error is not None
        return ((self.error * self.error_power[:, None] - counted).abs() / (job.noise + counted)).amax(-1)


def read(
    job: Job, objective: Objective, outcome: Outcome, outage: float | None, last_error: Tensor | None, tolerance: float
) -> Reading:
    """Read the beamformers of an `outcome`, which are in the job's units."""
    found, system = outcome.scores, job.system()
    by_antenna = squared(found.precoder).sum(-1).double()
    amplified, idle = (x.double() for x in system.radiated(found.precoder, found.reflection))
    sent = by_antenna.sum(-1)
    room = room_for(job, by_antenna, amplified, idle)
    taken = torch.cat([by_antenna, (amplified + idle)[:, None]], -1)
    factor = torch.ones_like(room) if job.power is None else room

    if job.error is None:
        reception = system.reception(found.precoder, found.reflection)
        heard = reception.through(system.best_combiners(reception))
        signal, interference = (x.double() * factor[:, None] for x in signal_and_interference(heard, system.own))
        rest, error, backoff, error_power = interference + 1, None, torch.zeros_like(signal), sent * factor
        is_served = smallest_margin(job.problem, signal / rest) > 1 - ROUNDING
    else:
        point = Point(found.reflection, found.precoder * factor.sqrt().to(found.power)[:, None, None])
        rough = roughness(job, tolerance)
        aimed = job if outage is None or job.power is not None else _with_outage_margin(job)
        appraisal = appraise(aimed, objective, point, None if outage is None else Outage(outage, last_error), rough)
        signal, rest, error, error_power = appraisal.signal, appraisal.rest, appraisal.error, sent * factor
        backoff = error * error_power[:, None] / job.noise
        is_served = appraisal.value < torch.inf
        if job.power is None:
            error_power = power_for_next_round(job, appraisal, sent)
            factor = torch.where(is_served, appraisal.value / (sent + TINY**2), 1)
            taken, room = taken * factor[:, None], room / factor

    pressure = outcome.shares_or_even(job.problem.present) / rest
    by_noise, by_error = pressure.sum(-1), (pressure * backoff).sum(-1)
    power = (sent + amplified) * factor + idle
    error_share = by_error / (by_noise + by_error + TINY)
    return Reading(taken, room, power, signal / rest, is_served, by_noise, error_share, error, error_power)


def _with_outage_margin(job: Job) -> Job:
    """The job with the targets that the answer will be scaled to. Near the error's cap they need much more power."""
    return job._replace(problem=job.problem._replace(target=job.problem.target * (1 + OUTAGE_MARGIN)))
