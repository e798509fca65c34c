"""E of (A8): how what the streams receive follows a turn of the surface, at a fixed precoder."""

import torch
from torch import Tensor

from risbf_torch.engine.problem import Problem
from risbf_torch.engine.steps.iterate import Iterate
from risbf_torch.engine.steps.row import Row
from risbf_torch.engine.steps.view import LEAST_ROOM, View, drawn_by, falling, receivers_for
from risbf_torch.model.metrics import by_feed, exact_product, squared
from risbf_torch.model.system import combined


def tangent_of(problem: Problem, setting: Tensor, row: Row) -> Tensor:
    """The reflection's derivative in each element's own angle."""
    harmonics = problem.model.harmonics
    return 1j * setting if harmonics is None else harmonics.tangent(setting, row.smoothing)


def response_of(problem: Problem, now: Iterate, precoder: Tensor, row: Row) -> Tensor:
    """`[batch, groups, streams, parameters]`, for the iterate's precoder."""
    setting, view = now.setting, now.view
    if problem.model.has_parameters:
        return _by_autograd(problem, setting, view, precoder, now.inverse_power)
    if problem.model.held is not None:
        return problem.outgoing.new_zeros(*problem.own.mT.shape, 1)
    receivers = None if view.receivers is None else view.receivers[:, None]
    return combined(receivers, problem.through(precoder)) * tangent_of(problem, setting, row)[..., None, None, :]


def _by_autograd(problem: Problem, parameters: Tensor, view: View, precoder: Tensor, inverse_power: Tensor) -> Tensor:
    """One backward pass through the surface's own code, mapped over all that is received.

    An amplifying surface also changes the streams' noise, and the power that is left for the beams.
    """
    sent = precoder.to(problem.incoming.dtype)
    incident = exact_product(problem.incoming, sent[:, None])
    direct = exact_product(problem.direct, sent)

    def received(parameters: Tensor) -> Tensor:
        reflection = problem.reflection_at(parameters)
        leaving = problem.leaving(reflection)
        found = combined(receivers_for(problem, leaving, view.combiners), direct + by_feed(leaving, incident))
        if view.drawn is not None:
            found = found * _affordable(problem, view, drawn_by(problem, reflection), precoder, inverse_power).to(
                found.dtype
            )
        return torch.view_as_real(found.mT.contiguous())

    parts, pull_back, *_ = torch.func.vjp(received, parameters)
    count, shape = parts[0].numel(), parts.shape[1:]
    each = torch.eye(count, dtype=parts.dtype, device=parts.device).view(count, 1, *shape).expand(-1, *parts.shape)
    (rows,) = torch.func.vmap(pull_back)(each)
    return torch.complex(*rows.unflatten(0, shape).movedim(3, 0).unbind(3))


def _affordable(problem: Problem, view: View, drawn: Tensor, precoder: Tensor, inverse_power: Tensor) -> Tensor:
    """The factor `[batch, 1, 1]` on the precoder that keeps its cost, to first order in what the surface has drawn."""
    assert view.drawn is not None
    assert problem.model.element_noise is not None
    lit = falling(problem, precoder).sum(-1)
    by_antenna = squared(precoder).sum(-1)
    cost = (by_antenna if view.prices is None else by_antenna * view.prices[:, :-1]).sum(-1)
    cost = (cost + view.surface_price * (view.drawn * lit).sum(-1)).clamp_min(LEAST_ROOM)
    added_cost = ((drawn - view.drawn) * (lit + (problem.model.element_noise * inverse_power)[:, None])).sum(-1)
    return (1 - view.surface_price * added_cost / (2 * cost))[:, None, None]
