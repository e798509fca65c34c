"""The SINRs and the power that a utility's rounds begin with."""

import torch
from torch import Tensor

from risbf_torch.engine.phases import random_phases
from risbf_torch.engine.problem import Job
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.algebra import times
from risbf_torch.jobs.high_snr import peak_snrs
from risbf_torch.jobs.scoring import by_slices
from risbf_torch.objectives.utility import Slopes, Utility, least_by_group
from risbf_torch.rounds.rprop import Rprop
from risbf_torch.rounds.targets import OFF, Targets
from risbf_torch.support.batches import keep

LOWEST_DB, HIGHEST_DB, POWERS = -40, 200, 81
"""The powers among which the first is chosen, by the SNR that they give the strongest user."""

GENEROSITY = 3.0
"""The first power is this multiple of the guess, which leaves out the interference."""

FAVOUR = 2.5
"""A later start multiplies each group's weight by up to e to this power, or divides it so."""


def first_targets(job: Job, utility: Utility, seed: int | None) -> Targets:
    """A warm start's own SINRs and power. Without one, even weights over any floors, or random ones from a `seed`."""
    own, budget = job.problem.own, job.most_power.double()
    sinr = job.floors.clamp_min(1)
    if seed is not None:
        favour = FAVOUR * random_phases(own.shape[-1], seed, job.problem.direct).real.double()
        sinr = sinr * times(own, favour.expand(len(own), -1)).exp()
    power = budget.minimum(GENEROSITY * _likely_power(job, utility))
    if job.is_warm:
        received, spent = _of_warm_start(job)
        sinr = keep(spent > 0, times(own, received).maximum(job.floors).clamp_min(OFF), sinr)
        power = keep(spent > 0, spent.minimum(budget), power)
    rprop = Rprop.first(power.new_ones(len(power), own.shape[-1] + 1))
    unknown = Slopes(torch.zeros_like(rprop.factor[:, :-1]), torch.zeros_like(power))
    return Targets(sinr, power, torch.ones_like(power), unknown, rprop)


def _likely_power(job: Job, utility: Utility) -> Tensor:
    """The best power if the groups shared it evenly, and none disturbed another.

    The openings choose which groups to serve, and that depends on the power. So a budget that is far too large to
    spend must have no say in them.
    """
    problem, budget = job.problem, job.most_power.double()
    gains = by_slices(peak_snrs, job) / (budget * problem.own.any(-2).sum(-1))[:, None]
    snrs = torch.logspace(HIGHEST_DB / 10, LOWEST_DB / 10, POWERS, dtype=torch.double, device=budget.device)
    powers = (snrs[:, None] / (gains.amax(-1) + TINY**2)).minimum(budget)  # [powers, batch], from the highest down
    sinr = powers[..., None] * gains
    values = utility.at(least_by_group(problem, sinr).flatten(0, 1), powers.flatten()).view_as(powers)
    values = torch.where((sinr >= job.floors).all(-1) & ~values.isnan(), values, -torch.inf)
    return powers.gather(0, values.argmax(0, keepdim=True))[0]


def _of_warm_start(job: Job) -> tuple[Tensor, Tensor]:
    """Each group's smallest SINR under the start, and its power."""
    reflection, precoder = job.warm_start
    system = job.system()
    reception = system.reception(precoder, reflection)
    sinr = system.sinr(reception, system.best_combiners(reception))
    return least_by_group(job.problem, sinr.double()), system.spent(precoder, reflection).total.double()
