"""What a round's beamformers achieve on the true job, and what more power would buy."""

from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.problem import Job
from risbf_torch.engine.settings import TINY
from risbf_torch.jobs.results import Outcome
from risbf_torch.jobs.scoring import Outage
from risbf_torch.model.metrics import signal_and_interference
from risbf_torch.objectives.base import Objective
from risbf_torch.rounds.estimates import appraise, error_share, roughness


class Measurement(NamedTuple):
    power: Tensor  # [batch]
    sinr: Tensor  # [batch, users]
    sensitivity: Tensor  # [batch]: what the level `y·log SINR` gains as the log of the budget rises
    error: Tensor | None  # [batch, users]: the variance that, counted as noise, does as much as the error
    error_share: Tensor  # [batch]: the error's share in the noise that limits the level


def measure(job: Job, objective: Objective, outcome: Outcome, outage: Outage | None, tolerance: float) -> Measurement:
    """Under limits, more power goes to the cheapest antennas. A part of what it buys is lost to the error's noise."""
    found, system = outcome.scores, job.system()
    power, multipliers = found.power.double(), outcome.multipliers_or_even(job.problem.present)
    if job.error is None:
        reception = system.reception(found.precoder, found.reflection)
        received = reception.through(system.best_combiners(reception))
        signal, interference = (x.double() for x in signal_and_interference(received, system.own))
        interference_plus_noise, error, of_error = interference + 1, None, torch.zeros_like(power)
    else:
        appraisal = appraise(job, objective, outcome.scores, outage, roughness(job, tolerance))
        signal, interference_plus_noise, error = appraisal.signal, appraisal.interference_plus_noise, appraisal.error
        of_error = error_share(job, appraisal, outcome)
    sensitivity = (multipliers / interference_plus_noise).sum(-1)
    if outcome.prices is not None:
        sent = system.by_source(found.precoder, found.reflection).double()
        cheapest = outcome.prices.amin(-1) * power / ((outcome.prices * sent).sum(-1) + TINY**2)
        sensitivity = sensitivity * ((cheapest - of_error) / (1 - of_error)).clamp_min(TINY)
    return Measurement(power, signal / interference_plus_noise, sensitivity, error, of_error)
