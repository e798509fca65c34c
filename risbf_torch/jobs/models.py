"""A job's surface, limits and user antennas as the `Model` of a loop's problem, and a warm start under that."""

import torch
from torch import Tensor

from risbf_torch.engine.backends import Backend
from risbf_torch.engine.problem import BUDGET, Goal, Job, Model, Point, Problem
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.algebra import diagonal, solve_definite
from risbf_torch.engine.steps.prices import LEAST_PRICE
from risbf_torch.engine.steps.sharing import Band
from risbf_torch.engine.steps.view import view_of
from risbf_torch.jobs.amplification import as_passive
from risbf_torch.model.metrics import squared
from risbf_torch.model.surface import dimmed, is_amplifying
from risbf_torch.support.batches import finite, keep

SWITCHED_OFF = 1e-16 * BUDGET
"""Stands for a limit of 0, whose price would be infinite. The answer's rows for such antennas are set to 0."""

PRICE_FITS = 8
"""The steps that find a warm start's prices."""


def normalised(job: Job, backend: Backend) -> tuple[Problem, Tensor, Tensor]:
    """As `steps.scaling.normalise`, under the job's model. A fixed reflection becomes part of the direct path."""
    if job.is_papers_model:
        problem = job.problem if job.reflection is None else job.problem.under(job.reflection)
        return backend.normalise(job._replace(problem=problem))
    job = job if job.power is None else job._replace(power=job.most_power)
    model = Model(job.user_antennas)
    if job.surface is not None:
        model = model._replace(surface=job.surface._for_step(), harmonics=job.harmonics)
    job = job._replace(problem=job.problem._replace(model=model))
    if job.surface is not None and is_amplifying(job.surface):
        problem, unit, has_paths = _with_element_noise(job, backend)
        problem = problem if job.reflection is None else problem.under(job.reflection)
    else:
        problem = job.problem if job.reflection is None else job.problem.under(job.reflection)
        problem, unit, has_paths = backend.normalise(job._replace(problem=problem))
    return with_limits(problem, job, unit**-2 if job.power is None else BUDGET / job.power), unit, has_paths


def _with_element_noise(job: Job, backend: Backend) -> tuple[Problem, Tensor, Tensor]:
    """An amplifying surface's problem, in the unit that suits its likely gain."""
    assert job.surface is not None
    _, unit, has_paths = backend.normalise(as_passive(job))
    problem = job.problem.scaled(unit[:, None] * job.noise.double().rsqrt())
    model = problem.model._replace(element_noise=(job.surface.noise() or 0.0) / unit**2)
    return problem._replace(target=problem.target.double(), model=model), unit, has_paths


def with_limits(problem: Problem, job: Job, factor: Tensor) -> Problem:
    """The problem under any limits of the job, which this `factor` brings to its unit."""
    if job.limits is None:
        return problem
    least = torch.full_like(factor, LEAST_PRICE, dtype=torch.double)
    least = least if job.error_share is None else least.maximum(job.error_share)
    limits = job.limits.scaled(factor).at_least(SWITCHED_OFF)
    return problem._replace(model=problem.model._replace(limits=limits, least_price=least))


def within_surface_limit(job: Job, reflection: Tensor, precoder: Tensor, band: int) -> Tensor:
    """The reflection, turned down where its own noise breaks the surface's limit. No precoder could mend that."""
    if job.limits is None or job.limits.surface is None or not job.turns_surface:
        return reflection
    system, most = job.system(), job.limits.surface
    radiated = system.radiated(precoder, reflection)
    is_over = radiated.idle > most
    share = torch.where(is_over, most / torch.where(is_over, radiated.total, 1), 1).detach()
    share = Band(band).smallest(share)
    return keep(share < 1, dimmed(system.surface, reflection.detach(), share), reflection)


def best_combiners(job: Job, start: Point, otherwise: Tensor) -> Tensor:
    """The MMSE combiners for a warm start in the job's units. A stream that it does not send gets the `otherwise`."""
    assert start.precoder is not None
    system, dtype = job.system(), job.problem.direct.dtype
    reflection = start.reflection if job.reflection is None else job.reflection
    best = system.best_combiners(system.reception(start.precoder.to(dtype), reflection.to(dtype)))
    assert best is not None
    size = squared(best.to(torch.cdouble)).sum(-1, keepdim=True)
    return torch.where(size > TINY, best * (size + TINY**2).rsqrt(), otherwise)


def fitted_prices(problem: Problem, start: Point) -> Tensor:
    """Prices under which the start's precoder is the cheapest that gives the users what they receive.

    The step keeps its beams among those cheapest ones. Where users outnumber antennas, all precoders are.
    """
    assert start.precoder is not None
    assert start.prices is not None
    prices, rows = start.prices, problem.effective(problem.reflection_at(start.reflection))
    for _ in range(PRICE_FITS):
        view = view_of(problem, Goal.POWER, start.reflection, rows, start.combiners, prices)
        channel, gram = view.channel, view.channel @ view.channel.mH
        ridge = torch.diag_embed(1e-10 * diagonal(gram) + TINY)
        cheapest = channel.mH @ solve_definite(gram + ridge, channel @ view.beams(start.precoder))
        wanted, found = (view.powers(problem, x).sum(-1) for x in (start.precoder, view.precoder(cheapest)))
        faint = LEAST_PRICE**4 * wanted.amax(-1, keepdim=True) + TINY
        moved = prices * ((found + faint) / (wanted + faint)).sqrt().clamp(0.5, 2)
        prices = moved * ((prices * (wanted + faint)).sum(-1) / (moved * (wanted + faint)).sum(-1))[:, None]
    return keep(finite(prices), prices, start.prices)
