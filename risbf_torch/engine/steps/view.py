"""The plain channel that the beams see under any model: one antenna a stream, a noise of 1, and a budget on `‖W‖²`."""

from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.problem import BUDGET, Goal, Point, Problem
from risbf_torch.engine.steps.algebra import cholesky, forward_substitute, identity
from risbf_torch.model.metrics import exact_product, squared
from risbf_torch.model.system import combined

LEAST_ROOM = 1e-3
"""The share of a budget that the beams count on where an amplifying surface's own noise takes it all."""


class View(NamedTuple):
    """`channel = receivers @ rows @ shaping`. What the model lacks is `None`, and counts as 1."""

    rows: Tensor  # [batch, rows, antennas]: from antennas to antennas
    combiners: Tensor | None = None
    prices: Tensor | None = None
    receivers: Tensor | None = None  # the combiners, over the amplitude of their noise
    shaping: Tensor | None = None  # [batch, 1, antennas] for a diagonal matrix, and otherwise its transpose
    drawn: Tensor | None = None  # [batch, elements]: an amplifying surface's power gains
    coloured: Tensor | None = None  # the covariance of the noise that it adds at a user, times the conjugate receivers

    @property
    def noise_slope(self) -> Tensor:
        """The derivative of each stream's noise in its receiver."""
        assert self.receivers is not None
        return self.receivers.conj() if self.coloured is None else self.receivers.conj() + self.coloured

    @property
    def channel(self) -> Tensor:
        streams = combined(self.receivers, self.rows)
        if self.shaping is None:
            return streams
        return streams * self.shaping if self.drawn is None else streams @ self.shaping.mT

    def precoder(self, beams: Tensor) -> Tensor:
        """What the antennas send for beams on the `channel`."""
        if self.shaping is None:
            return beams
        return self.shaping.mT * beams if self.drawn is None else self.shaping.mT @ beams

    def beams(self, precoder: Tensor) -> Tensor:
        """The inverse of `precoder`."""
        if self.shaping is None:
            return precoder
        if self.drawn is None:
            return precoder / self.shaping.mT
        return torch.linalg.solve_triangular(self.shaping.mT, precoder, upper=True)

    def powers(self, problem: Problem, precoder: Tensor) -> Tensor:
        """What each source sends of each beam, `[batch, sources, groups]`."""
        if self.drawn is None:
            return squared(precoder)
        amplified = self.drawn[:, None] @ falling(problem, precoder)
        return torch.cat([squared(precoder), amplified], -2)

    def idle(self, problem: Problem) -> Tensor | float:
        """What each source sends with no beam, `[batch, sources]`: an amplifying surface's own noise."""
        if self.drawn is None:
            return 0.0
        return torch.nn.functional.pad(_idle_power(problem, self.drawn)[:, None], (self.rows.shape[-1], 0))

    def idle_cost(self, problem: Problem) -> Tensor:
        assert self.drawn is not None
        return _idle_power(problem, self.drawn) * self.surface_price

    @property
    def surface_price(self) -> Tensor | float:
        return 1.0 if self.prices is None else self.prices[:, -1]


def view_at(problem: Problem, goal: Goal, point: Point) -> View:
    rows = problem.effective(problem.reflection_at(point.reflection))
    return view_of(problem, goal, point.reflection, rows, point.combiners, point.prices)


def view_of(
    problem: Problem, goal: Goal, setting: Tensor, rows: Tensor, combiners: Tensor | None, prices: Tensor | None
) -> View:
    """(A21) for an amplifying surface: its noise is part of the users', and what it radiates part of a beam's cost."""
    model = problem.model
    if model.element_noise is None:
        return View(rows, combiners, prices, combiners, None if prices is None else prices.rsqrt()[:, None])
    reflection = problem.reflection_at(setting)
    leaving, drawn = problem.leaving(reflection), drawn_by(problem, reflection)
    receivers = receivers_for(problem, leaving, combiners)
    view = View(rows, combiners, prices, receivers, None, drawn)
    if combiners is not None:
        by_user = leaving.to(torch.cdouble).unflatten(1, (combiners.shape[1], -1))
        coloured = (receivers @ by_user @ by_user.mH).conj() * model.element_noise[:, None, None, None]
        view = view._replace(coloured=coloured)
    bs_ris = problem.incoming[:, 0].to(torch.cdouble)
    cost = bs_ris.mH @ (drawn[..., None] * bs_ris)
    cost = cost + identity(cost) if prices is None else cost * prices[:, -1:, None] + torch.diag_embed(prices[:, :-1])
    shaping = forward_substitute(cholesky(cost), identity(cost)).conj()
    if goal != Goal.POWER:
        shaping = shaping * (1 - view.idle_cost(problem) / BUDGET).clamp_min(LEAST_ROOM).sqrt()[:, None, None]
    return view._replace(shaping=shaping)


def receivers_for(problem: Problem, leaving: Tensor, combiners: Tensor | None) -> Tensor | None:
    """The combiners over the amplitude of their noise, if an amplifying surface adds to that."""
    element_noise = problem.model.element_noise
    if element_noise is None:
        return combiners
    gain = squared(combined(combiners, leaving)).sum(-1).double()
    scale = (1 + element_noise[:, None] * gain).rsqrt()
    if combiners is None:
        return scale[..., None, None].to(torch.cdouble)
    return combiners * scale.unflatten(-1, combiners.shape[1:3])[..., None]


def drawn_by(problem: Problem, reflection: Tensor) -> Tensor:
    """The power gains for which an amplifying surface pays."""
    assert problem.model.surface is not None
    drawn = problem.model.surface.drawn(reflection)
    return torch.zeros_like(problem.outgoing[:, 0].real).double() if drawn is None else drawn.double()


def falling(problem: Problem, precoder: Tensor) -> Tensor:
    """The power that falls on each element from each beam, `[batch, elements, groups]`."""
    return squared(exact_product(problem.incoming[:, 0], precoder.to(problem.incoming.dtype))).double()


def _idle_power(problem: Problem, drawn: Tensor) -> Tensor:
    assert problem.model.element_noise is not None
    return drawn.sum(-1) * problem.model.element_noise
