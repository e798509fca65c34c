"""Where a loop starts under its problem's `Model`; and from a surface's setting to its reflection, and back."""

import torch
from torch import Tensor

from risbf_torch.engine.phases import random_phases, round_phases, unit_modulus
from risbf_torch.engine.problem import BUDGET, Point, Problem
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.sharing import Band
from risbf_torch.engine.steps.view import drawn_by
from risbf_torch.model.metrics import phasor, total_power
from risbf_torch.model.surface import dimmed, has_choices, nearest_choice
from risbf_torch.support.constants import made_once
from risbf_torch.support.derivatives import with_derivative_of

UNDER_TOP = 0.9
"""An amplifying surface starts at this share of an amplitude, since one that is at its top has no gradient."""

NEAR_BRIGHTEST = 0.3
"""Elements on a curve start within this share of half a circle from their brightest phase. At a dark one they stick."""


def cold_start(problem: Problem, phases: Tensor, band: int, number: int = 0) -> Point:
    """A random point with no precoder, from an ideal surface's random `phases`. The `number` picks its combiners."""
    model = problem.model
    prices = None if model.limits is None else _first_prices(problem)
    combiners = None if model.user_antennas == 1 else first_combiners(problem, number)
    if model.harmonics is None:
        return Point(imitating(problem, phases, band), prices=prices, combiners=combiners)
    setting = phasor(NEAR_BRIGHTEST * phases.angle() + model.harmonics.brightest)
    return Point(setting, prices=prices, combiners=combiners)


def imitating(problem: Problem, phases: Tensor, band: int) -> Tensor:
    """The setting that is nearest to an ideal surface's reflection."""
    model = problem.model
    if model.held is not None:
        return idle_setting(problem)
    if model.surface is None:
        return phases
    parameters = model.surface.start(phases.clone())
    if model.harmonics is not None:
        return phasor(parameters)
    return parameters if model.element_noise is None else _at_even_gain(problem, parameters, band)


def _at_even_gain(problem: Problem, parameters: Tensor, band: int) -> Tensor:
    """The parameters at which an amplifying surface radiates about as much as the base station, or its limit."""
    _, surface, _, _, element_noise, limits, _ = problem.model
    assert surface is not None
    assert element_noise is not None
    reflection, bs_ris = surface.reflection(parameters), problem.incoming[:, 0]
    falling = total_power(bs_ris.to(torch.cdouble)) + 2 * bs_ris.shape[-2] * element_noise / BUDGET
    growth = 1 / (falling * drawn_by(problem, reflection).mean(-1) + TINY**0.5)
    if limits is not None and limits.surface is not None:
        growth = growth * (limits.surface / BUDGET).clamp_max(1)
    growth = Band(band).smallest(growth)
    return surface.resume(UNDER_TOP * dimmed(surface, reflection, growth))


def _first_prices(problem: Problem) -> Tensor:
    """Those at which even demands would keep each antenna's limit, and its share of its site's."""
    limits = problem.model.limits
    assert limits is not None
    allowed = problem.target.new_full(problem.direct[:, 0].shape, BUDGET / problem.direct.shape[-1])
    if limits.antenna is not None:
        allowed = allowed.minimum(limits.antenna)
    if limits.site is not None:
        members = limits.sites.members(allowed)
        allowed = allowed.minimum((limits.site / members.sum(0)) @ members.T)
    prices = allowed.rsqrt() * (allowed.sum(-1) / allowed.sqrt().sum(-1))[:, None]
    return prices if problem.model.element_noise is None else torch.nn.functional.pad(prices, (0, 1), value=1)


def first_combiners(problem: Problem, number: int) -> Tensor:
    """Orthogonal, even mixtures of each user's antennas, at random phases."""
    count, rows, _ = problem.direct.shape
    user_antennas = problem.model.user_antennas
    users = rows // user_antennas
    sizes = users, problem.own.shape[-2] // users, user_antennas
    return made_once(_even_mixtures, *sizes, number, device=problem.direct.device).expand(count, *sizes)


def _even_mixtures(users: int, streams: int, user_antennas: int, number: int, device: torch.device) -> Tensor:
    place = torch.arange(user_antennas, dtype=torch.double, device=device)
    fourier = phasor(place[:streams, None] * place * (2 * torch.pi / user_antennas)) / user_antennas**0.5
    return fourier * random_phases(users * user_antennas, number + 1, fourier).view(users, 1, -1)


def idle_setting(problem: Problem) -> Tensor:
    """The setting of a problem whose surface is fixed."""
    return torch.ones_like(problem.direct[:, 0, :1])


def setting_of(problem: Problem, reflection: Tensor) -> Tensor:
    """The setting that is nearest to a reflection."""
    model, reflection = problem.model, reflection.to(problem.outgoing.dtype)
    if model.surface is None:
        return unit_modulus(reflection)
    parameters = model.surface.resume(reflection)
    return parameters if model.harmonics is None else phasor(parameters)


def reflection_of(problem: Problem, setting: Tensor) -> Tensor:
    """The surface's own reflection at a setting. It may lie between a finite set of values."""
    model = problem.model
    if model.surface is None or model.harmonics is None:
        return problem.reflection_at(setting)
    return model.surface.reflection(setting.angle()).to(setting.dtype)


def is_on_grid(problem: Problem, bits: int | None) -> bool:
    """Whether the reflection must end on a finite set of values."""
    model = problem.model
    return bits is not None or (model.has_parameters and model.surface is not None and has_choices(model.surface))


def rounded(problem: Problem, reflection: Tensor, bits: int | None) -> Tensor:
    """The nearest of those values, with the gradient of the value that was rounded."""
    surface = problem.model.surface
    if surface is None:
        return round_phases(reflection, bits)
    return with_derivative_of(nearest_choice(surface, reflection.detach()), reflection)
