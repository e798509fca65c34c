"""All that turns in the accelerated step: the surface's setting, and any combiners."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from risbf_torch.engine.problem import Goal, Problem
from risbf_torch.engine.steps.beams import Sources
from risbf_torch.engine.steps.combiners import combiner_links, element_count, turned_combiners
from risbf_torch.engine.steps.iterate import Iterate
from risbf_torch.engine.steps.lean_surface import LeanTurnModel, dominant_direction, lean_turn_model
from risbf_torch.engine.steps.metric import ForAllBeams
from risbf_torch.engine.steps.response import response_of, tangent_of
from risbf_torch.engine.steps.row import Row
from risbf_torch.engine.steps.sharing import Band
from risbf_torch.engine.steps.surface import Elements, TurnModel, rotate, turn_model
from risbf_torch.engine.steps.view import View, view_of
from risbf_torch.model.metrics import by_feed
from risbf_torch.model.system import combined


class Turning(NamedTuple):
    """The model of the turn. A band's channels share only their surface, so there the combiners have one apart."""

    shared: TurnModel | LeanTurnModel
    apart: TurnModel | None = None

    @property
    def coupling(self) -> Tensor:
        return self.shared.coupling if self.apart is None else self.shared.coupling + self.apart.coupling

    def turn(self, multipliers: Tensor, band: Band) -> tuple[Tensor, Tensor]:
        """The turn t for these multipliers, and what it adds to z."""
        turn, received = self.shared.turn(multipliers, band)
        if self.apart is None:
            return turn, received
        own_turn, own_received = self.apart.turn(multipliers, Band())
        return torch.cat([turn, own_turn], -1), received + own_received


def turning_of(
    problem: Problem, now: Iterate, free: Tensor, sources: Sources, overlap: Tensor, band: Band, row: Row
) -> Turning:
    """Only the surface's elements where `free` is 1 turn."""
    if (harmonics := problem.model.harmonics) is not None:
        row = row._replace(phase_step=row.phase_step / harmonics.bend)
    count, precoder = element_count(problem), now.precoder
    elements, added = Elements(now.last_turn, free, now.multipliers), None
    if count:
        noise_weight = now.multipliers * now.margins.noise_share
        elements = Elements(now.last_turn, pad(free, (0, count), value=1), now.multipliers, count, noise_weight)
        added = combiner_links(problem, now.view, precoder)
    if isinstance(now.beams.metric, ForAllBeams):
        return Turning(
            lean_turn_model(*_lean_links(problem, now, precoder, added, row), elements, now.beams, sources, row)
        )

    def model_of(response: Tensor, elements: Elements, band: Band) -> TurnModel:
        return turn_model(response, elements, now.beams, sources, overlap, band, row)

    response = response_of(problem, now, precoder, row)
    if added is None:
        return Turning(model_of(response, elements, band))
    of_combiners = added[0][:, :, None] * added[1][:, None]
    if band.size == 1:
        return Turning(model_of(torch.cat([response, of_combiners], -1), elements, band))
    shared = Elements(now.last_turn[:, :-count], free, now.multipliers)
    apart = elements._replace(last_turn=now.last_turn[:, -count:], free=elements.free[:, -count:])
    return Turning(model_of(response, shared, band), model_of(of_combiners, apart, Band()))


def _lean_links(
    problem: Problem, now: Iterate, precoder: Tensor, added: tuple[Tensor, Tensor] | None, row: Row
) -> tuple[Tensor, Tensor, Tensor]:
    """The two factors of the response, and the direction of the one beam that lights the surface most."""
    outgoing = combined(now.view.receivers, problem.outgoing)
    incident = precoder.to(outgoing.dtype).mT @ problem.incoming[..., 0, :, :].mT
    direction = dominant_direction(incident)
    incident = incident * tangent_of(problem, now.setting, row)[..., None, :]
    if added is not None:
        incident, outgoing = torch.cat([incident, added[0]], -1), torch.cat([outgoing, added[1]], -1)
    return incident, outgoing, direction


def turned(problem: Problem, goal: Goal, now: Iterate, turn: Tensor) -> tuple[Tensor, View]:
    """The setting and the view after a turn. The rows get only their change, so rounding shrinks with the step."""
    combiners = now.view.combiners
    if count := element_count(problem):
        turn, combiners = turn[:, :-count], turned_combiners(now.view, turn[:, -count:])
    if problem.model.has_parameters:
        setting = now.setting + turn * (1 + turn**2 / 4).rsqrt()  # bounded, as `rotate` is
    else:
        setting = rotate(now.setting, turn)
    before, after = problem.reflection_at(now.setting), problem.reflection_at(setting)
    if problem.model.calls_surface:
        change = by_feed(problem.leaving(after) - problem.leaving(before), problem.incoming)
    else:
        change = problem.reflected(after - before)
    return setting, view_of(problem, goal, setting, now.view.rows + change, combiners, now.view.prices)
