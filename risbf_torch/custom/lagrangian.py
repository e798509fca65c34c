"""The augmented Lagrangian of the smallest term under constraints, and the scales that make it free of units."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from risbf_torch.custom.coordinates import Coordinates
from risbf_torch.custom.design import Design, Functions, refuse
from risbf_torch.engine.phases import random_phases
from risbf_torch.engine.problem import Job
from risbf_torch.model.limits import UNLIMITED
from risbf_torch.model.metrics import squared
from risbf_torch.support.batches import finite, known_finite

HUGE, FLAT = 1e60, 1e-60
"""They stand for an infinite value, so that differences are finite; and for the scale of a function that is flat."""

SKETCHES, NUDGE = 8, 1e-6
"""The random directions along which each function's slope is measured, and the length of the moves."""

DIFFERENCE_STEP = 0.3
"""The length of one more move, which shows the objective's scale where it has no slope."""


class Rows(NamedTuple):
    """A number for each term and each constraint: their values, their multipliers or their scales."""

    terms: Tensor  # [batch, terms]
    constraints: Tensor  # [batch, the user's constraints + the limits]

    def dot(self, other: "Rows") -> Tensor:
        return (self.terms * other.terms).sum(-1) + (self.constraints * other.constraints).sum(-1)

    def times(self, other: "Rows") -> "Rows":
        return Rows(self.terms * other.terms, self.constraints * other.constraints)

    def minus(self, other: "Rows") -> "Rows":
        return Rows(self.terms - other.terms, self.constraints - other.constraints)


def values_at(functions: Functions, job: Job, design: Design) -> Rows:
    """The terms; and the constraints, to which each limit adds the share of it that is left."""
    terms, constraints = functions.terms_at(design, job.data), functions.constraints_at(design, job.data)
    if not known_finite(terms, constraints):
        is_valid = finite(design.power, design.sinr)
        refuse("objective", is_valid & terms.isnan().any(-1), "is NaN", design)
        refuse("constraints", is_valid & constraints.isnan().any(-1), "is NaN", design)
    constraints = torch.cat([constraints, *_left_of_limits(job, design)], -1)
    return Rows(terms.clamp(-HUGE, HUGE), constraints.clamp(-HUGE, HUGE))


def limit_count(job: Job) -> int:
    """How many of the constraints stand for limits. They come last."""
    return sum(most[0].numel() for most in (job.limits or ())[:3] if most is not None)


def _left_of_limits(job: Job, design: Design) -> list[Tensor]:
    if job.limits is None:
        return []
    by_surface = job.system().radiated(design.precoder, design.reflection).total
    pairs = job.limits.beside(squared(design.precoder).sum(-1), by_surface).values()
    return [1 - used / torch.where(most > 0, most, UNLIMITED) for used, most in pairs]


class Scales(NamedTuple):
    """How much the functions change over a step of 1 in the coordinates."""

    whole: Tensor  # [batch]: that of the objective, together with the constraints at their multipliers
    rows: Rows  # the terms have one together
    by_log_power: Tensor  # [batch]: the Lagrangian's slope in the log of the power


def scales_at(functions: Functions, job: Job, coordinates: Coordinates, values: Rows, multipliers: Rows) -> Scales:
    """Measure the scales by finite differences, which give those of all functions at once.

    A constraint's scale includes its value, so that one with no slope here is not taken to be steep at its boundary.
    """
    centre, origin = coordinates.centre, coordinates.origin()

    def change(position: Tensor, drop: float = 0.0) -> Rows:
        lower = coordinates._replace(centre=centre._replace(log_power=centre.log_power - drop))
        return values_at(functions, job, lower.at(job, position)[1]).minus(values)

    surface, beams, _ = coordinates.sizes
    random = 2**0.5 * random_phases(SKETCHES * (surface + beams), 0, centre.beams).real.view(SKETCHES, -1)
    turns, shifts = pad(random[:, :surface], (0, beams + 1)), pad(random[:, surface:], (surface, 1))
    nudges = [change(origin + NUDGE * direction) for direction in surface**0.5 * turns + beams**0.5 * shifts]
    sketch = Rows(*(torch.stack(changes) / NUDGE for changes in zip(*nudges, strict=True)))  # [SKETCHES, batch, n]
    dimming = change(origin, NUDGE)
    slopes = Rows(*(_root_mean_square(x).hypot(y / NUDGE) for x, y in zip(sketch, dimming, strict=True)))

    slope = _root_mean_square((sketch.terms * multipliers.terms).sum(-1))
    bend = (change(origin + DIFFERENCE_STEP * shifts[0], DIFFERENCE_STEP).terms * multipliers.terms).sum(
        -1
    ) / DIFFERENCE_STEP
    pulls = multipliers.times(slopes)
    whole = slope.hypot(bend).hypot(pulls.constraints.norm(dim=-1)) + FLAT
    of_terms = pulls.terms.sum(-1).maximum(whole)[:, None]
    rows = Rows(of_terms, slopes.constraints + values.constraints.abs() + FLAT)
    return Scales(whole, rows, -dimming.dot(multipliers) / NUDGE)


def _root_mean_square(values: Tensor) -> Tensor:
    return values.square().mean(0).sqrt()


class Augmented(NamedTuple):
    """The augmented Lagrangian of one round, in the proximal form of Rockafellar (1976). It is to be raised.

    Its value is `min over m of m·values + Σ (m - multipliers)² / 2 penalties`, where the terms' m lie on the simplex
    and the constraints' are not negative.
    """

    multipliers: Rows
    penalties: Rows
    margins: Tensor  # [batch, constraints]: what each is to exceed

    def next_multipliers(self, values: Rows) -> Rows:
        """The m that gives the least. They are also the derivative in the values."""
        terms = values.terms - values.terms.amin(-1, keepdim=True)
        constraints = self.multipliers.constraints - self.penalties.constraints * (values.constraints - self.margins)
        return Rows(onto_simplex(self.multipliers.terms - self.penalties.terms * terms), constraints.clamp_min(0))

    def value(self, values: Rows, multipliers: Rows) -> Tensor:
        """At its `next_multipliers`."""
        moved = multipliers.minus(self.multipliers)
        proximal = moved.dot(Rows(*(part / penalty for part, penalty in zip(moved, self.penalties, strict=True))))
        return multipliers.dot(values._replace(constraints=values.constraints - self.margins)) + proximal / 2


def onto_simplex(values: Tensor) -> Tensor:
    """The nearest weights that are not negative and sum to 1 (Held, Wolfe and Crowder, 1974)."""
    if values.shape[-1] == 1:
        return torch.ones_like(values)
    counts = torch.arange(1, values.shape[-1] + 1, device=values.device)
    water = ((values.sort(-1, descending=True).values.cumsum(-1) - 1) / counts).amax(-1, keepdim=True)
    return (values - water).clamp_min(0)
