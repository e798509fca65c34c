"""Power control for a utility under limits, where its rounds have stalled.

If a group has antennas to itself, the boundary of what can be had has a kink where they reach their limit. A round sees
only the plane on one side of it. With the beams' directions fixed, the SINRs and the limits are known on both.
"""

import itertools

import torch
from torch import Tensor

from risbf_torch.call.retries.feasibility import or_as_started
from risbf_torch.call.trial import Trial, redone
from risbf_torch.engine.problem import Job, Point
from risbf_torch.jobs.results import Outcome
from risbf_torch.model.metrics import squared
from risbf_torch.model.solution import Status
from risbf_torch.objectives.utility import Utility, least_by_group

SWEEPS = 5
"""Of coordinate ascent, over the groups."""


def with_power_control(trial: Trial, held: Outcome) -> Outcome:
    """Where the rounds have not settled, give the groups their best powers."""

    def at_best_powers(trial: Trial, held: Outcome) -> Outcome:
        utility, start = trial.route.recipe.objective, held.point
        assert isinstance(utility, Utility)
        assert start.precoder is not None
        amplitudes = _best_factors(trial.job, utility, start).sqrt().to(start.precoder)
        return or_as_started(trial.with_job(start=start._replace(precoder=start.precoder * amplitudes[:, None])), held)

    return redone(trial, held, held.status == Status.ITERATION_LIMIT, at_best_powers)


def _best_factors(job: Job, utility: Utility, start: Point) -> Tensor:
    """The factors `[batch, groups]` on the beams' powers. Each in turn takes the best on a grid around it."""
    assert start.precoder is not None
    assert job.limits is not None
    system, own, precoder = job.system(), job.problem.own, start.precoder
    reception = system.reception(precoder, start.reflection)
    gains = squared(reception._replace(white=None).through(system.best_combiners(reception))).double()
    each = torch.eye(own.shape[-1], dtype=torch.double, device=own.device)
    idle = system.by_source(0 * precoder, start.reflection).double()
    sent = torch.stack([system.by_source(precoder * one.to(precoder), start.reflection) - idle for one in each], -1)
    backoff = 0 if job.error is None else job.error / job.noise

    grid = (1e-3 * torch.linspace(-10, 10, 81, dtype=torch.double, device=own.device).sinh()).exp()
    factors = torch.ones_like(sent[:, 0])
    for _, one in itertools.product(range(SWEEPS), each):
        tried = factors * grid[:, None, None] ** one  # [grid, batch, groups]
        by_source = _summed(sent, tried) + idle
        power = by_source.sum(-1)
        sinr = _summed(gains * own, tried) / (_summed(gains * ~own, tried) + 1 + backoff * power[..., None])
        is_valid = (job.limits.fullest(by_source) <= 1) & (power <= job.most_power) & (sinr >= job.floors).all(-1)
        least = least_by_group(job.problem, sinr.clamp_min(torch.finfo(sinr.dtype).tiny))
        values = utility.at(least.flatten(0, 1), power.flatten()).view_as(power)
        best, place = torch.where(is_valid & ~values.isnan(), values, -torch.inf).max(0)
        factors = factors * torch.where(best > -torch.inf, grid[place], 1)[:, None] ** one
    return factors


def _summed(by_beam: Tensor, tried: Tensor) -> Tensor:
    """Sum `[batch, n, groups]` over the groups, with each of the factors that are tried."""
    return torch.einsum("bng,kbg->kbn", by_beam, tried)
