"""Openings for the sum rate of many groups. They choose what random points seldom hit on: whom to serve, and favour."""

import torch
from torch import Tensor

from risbf_torch.engine.phases import unit_modulus
from risbf_torch.engine.problem import BUDGET, Goal, Point, Problem
from risbf_torch.engine.starts import imitating
from risbf_torch.engine.steps.algebra import diagonal, inverse_root
from risbf_torch.engine.steps.metric import MANY_GROUPS
from risbf_torch.engine.steps.view import view_at
from risbf_torch.model.metrics import by_feed, squared

AIMED, MOST_AIMED, USERS_AN_AIM = 3, 5, 6
"""How many users the surface is aimed at, one an opening: the least, the most, and between them one in this many."""

LEFT_OUT_AMPLITUDE = 1e-3
"""The amplitude at which an opening starts a group that it leaves out. It can still grow from there."""


def aimed_openings(problem: Problem, start: Point) -> list[Point]:
    """Openings with the surface aimed at one user and every group on; none unless groups are many."""
    if problem.own.shape[-1] < MANY_GROUPS or problem.outgoing.shape[-1] == 1 or problem.model.calls_surface:
        return []
    aimed = aimed_reflections(problem.by_streams(start.combiners), start.reflection, BUDGET)
    return [Point(imitating(problem, phases, 1), prices=start.prices, combiners=start.combiners) for phases in aimed]


def aimed_reflections(problem: Problem, reflection: Tensor, power: float) -> tuple[Tensor, ...]:
    """A reflection for each of the few users whose weighted rate gains most by one, at a noise of 1.

    Each puts all elements in phase for its user's matched beam, which at first is that under `reflection`.
    """
    channel = before = problem.effective(reflection).to(reflection.dtype)
    for _ in range(2):
        aimed = (problem.outgoing * by_feed(channel.conj(), problem.incoming.mT)).conj().sgn()
        channel = problem.direct + by_feed(problem.outgoing * aimed, problem.incoming)
    share = power / problem.present.sum(-1, keepdim=True)
    with_aim, without = ((share * squared(rows).sum(-1).double()).log1p() for rows in (channel, before))
    gain = torch.where(problem.present, problem.target * (with_aim - without), -torch.inf)
    count = min(max(gain.shape[-1] // USERS_AN_AIM, AIMED), MOST_AIMED)
    chosen = gain.argsort(dim=-1, descending=True, stable=True)[:, :count]
    return unit_modulus(aimed.take_along_dim(chosen[..., None], 1)).unbind(1)


def greedy_openings(problem: Problem, start: Point) -> list[Point]:
    """An opening with the users on that `greedy_selection` keeps; none unless unicast users `is_heavily_loaded`."""
    users, antennas = problem.own.shape[-2], problem.direct.shape[-1]
    if problem.own.shape[-1] < users or not is_heavily_loaded(users, antennas):
        return []
    channel = view_at(problem, Goal.RATE, start).channel
    is_kept = greedy_selection(channel * BUDGET**0.5, problem.target * problem.present)
    return [
        start._replace(
            precoder=None, multipliers=None, user_phases=torch.where(is_kept, 1, LEFT_OUT_AMPLITUDE).to(torch.cdouble)
        )
    ]


def is_heavily_loaded(streams: int, antennas: int) -> bool:
    """Whether it may pay to switch off some of this many streams at any SNR, in more ways than random points try."""
    return streams >= MANY_GROUPS and 2 * streams > antennas


def greedy_selection(channel: Tensor, weight: Tensor) -> Tensor:
    """Which streams to serve `[batch, streams]` at a noise and a budget of 1, by greedy backward selection.

    It drops the stream that is missed least, again and again, and takes the best set on the way. A set's rate is that
    of its dual uplink, `-Σ weight log E_ss` with `E = (I + X Xᴴ)⁻¹`, where the power is shared by weight.
    """
    gram = channel @ channel.mH
    is_on = best = weight > 0
    best_rate = torch.zeros_like(weight[:, 0])
    for _ in range(channel.shape[1] - min(channel.shape[1:]) // 2):
        counted = weight * is_on
        size = (counted / counted.sum(-1, keepdim=True)).sqrt()
        root = inverse_root(gram * size[..., None] * size[:, None], torch.ones_like(weight))
        errors = root.mH @ root
        own = diagonal(errors)
        rate = -(counted * own.log()).sum(-1)
        best, best_rate = torch.where((rate > best_rate)[:, None], is_on, best), rate.fmax(best_rate)
        without = (own[:, None] - squared(errors) / own[..., None]).diagonal_scatter(torch.ones_like(own), 0, -2, -1)
        rates = torch.where(is_on, -(counted[:, None] * without.log()).sum(-1), -torch.inf)
        is_on = is_on.scatter(-1, rates.argmax(-1, keepdim=True), False)
    return best
