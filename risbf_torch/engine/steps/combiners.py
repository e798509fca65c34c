"""The combiners of users with several antennas, as further elements of the surface. See (A22).

Each stream has two for each of its user's antennas: the real and the imaginary part of a change of its combiner.
"""

import torch
from torch import Tensor

from risbf_torch.engine.problem import Problem
from risbf_torch.engine.steps.view import View
from risbf_torch.model.metrics import squared
from risbf_torch.model.system import combined


def element_count(problem: Problem) -> int:
    """How many elements the combiners add."""
    user_antennas = problem.model.user_antennas
    return 0 if user_antennas == 1 else 2 * problem.own.shape[-2] * user_antennas


def combiner_links(problem: Problem, view: View, precoder: Tensor) -> tuple[Tensor, Tensor]:
    """What those elements pass on of each beam, `[batch, groups, n]`; and who receives each, `[batch, streams, n]`."""
    assert view.receivers is not None
    by_row = view.rows @ precoder
    received = combined(view.receivers, by_row).unflatten(1, view.receivers.shape[1:3])
    by_antenna = by_row.unflatten(1, (view.receivers.shape[1], 1, -1))
    aside = (by_antenna - view.noise_slope[..., None] * received[..., None, :]) * _length(view.receivers)[..., None]
    incident = torch.stack([aside, 1j * aside], -2).flatten(1, -2).mT
    streams = problem.own.shape[-2]
    who = torch.eye(streams, dtype=problem.outgoing.dtype, device=by_row.device)
    who = who.repeat_interleave(incident.shape[-1] // streams, -1)
    return incident.to(who.dtype), who.expand(len(incident), -1, -1)


def turned_combiners(view: View, turn: Tensor) -> Tensor:
    """The combiners after a turn of their elements."""
    assert view.receivers is not None
    change = torch.complex(*turn.double().view(*view.receivers.shape, 2).unbind(-1)) * _length(view.receivers)
    moved = view.receivers * (1 - (change * view.noise_slope).sum(-1, keepdim=True)) + change
    return moved / _length(moved)


def _length(combiners: Tensor) -> Tensor:
    return squared(combiners).sum(-1, keepdim=True).sqrt()
