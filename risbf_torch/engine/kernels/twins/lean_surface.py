"""The twin of `steps.lean_surface`."""

from risbf_torch.engine.kernels.simd import (
    Array,
    add_product,
    conj,
    dot_rows,
    fma,
    gram_matrix,
    helper,
    lanes,
    maximum,
    product,
    sqrt,
    squared,
    zero,
)
from risbf_torch.engine.kernels.twins.beams import Beams
from risbf_torch.engine.kernels.twins.dense import conjugate, inner, matrix_of, right_of, scale_rows
from risbf_torch.engine.kernels.twins.links import Links, add_combiner_light, illuminate
from risbf_torch.engine.kernels.twins.sharing import Carrier, Surroundings
from risbf_torch.engine.kernels.twins.surface import (
    LeanTurnModel,
    TurnModel,
    add_beam_row,
    damping_weight,
    set_real_gram,
    set_scale,
)
from risbf_torch.engine.kernels.twins.view import set_precoder
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.row import Row


@helper
def _light_along_direction(lean: LeanTurnModel, incident: Array) -> None:
    """Scale the direction to a length of 1, and set the `dominant` light."""
    direction = lean.direction
    for g in range(len(incident)):
        direction[0, g] += TINY * TINY
    scale_rows(direction, direction, 1 / sqrt(inner(direction.parts, direction.parts)))
    product(lean.dominant, direction.H.T, incident)


@helper
def _set_dominant(lean: LeanTurnModel, links: Links) -> None:
    """The direction is that of the surface's own elements."""
    incident = links.incident[0]
    for g in range(len(incident)):
        lean.direction[0, g] = incident[g, 0]
    _light_along_direction(lean, incident)
    conjugate(lean.dominant)
    dot_rows(lean.direction, lean.dominant, incident)
    add_combiner_light(links)
    _light_along_direction(lean, incident)


@helper
def _set_slopes(model: TurnModel, links: Links, carrier: Carrier, beams: Beams, weight: float) -> None:
    """(A17), without the tangent; the pull; and the curvature of the light that is not `dominant`."""
    lean, incident, resisted = model.lean, links.incident[0], links.reflected[: len(links.outgoing)]
    slopes, factors, groups = lean.slopes, lean.factors, len(links.incident[0])
    scale_rows(factors, carrier.model.echo, 1.0)
    product(slopes[:groups], factors[:groups].H.T, links.outgoing)
    scale_rows(factors, beams.metric.inverse[0], 1.0)
    product(resisted, factors.T, links.outgoing)
    for at in lanes(slopes):
        by_power, light, resistance = zero(slopes), -squared(lean.dominant[0, at]), zero(model.curvature)
        for g in range(groups):
            by_power = fma(slopes[g, at], incident[g, at], by_power)
            light += squared(incident[g, at])
        for u in range(len(slopes)):
            resistance += (conj(links.outgoing[u, at]) * resisted[u, at]).real
        lean.by_power[0, at] = by_power
        model.curvature[0, at] = maximum(light, 0.0) * maximum(resistance, 0.0) * weight

    scale_rows(factors, carrier.model.own_source, 1.0)
    product(slopes, factors[:groups].H, incident)
    for u in range(len(slopes)):
        g, share = max(carrier.users.group[u], 0), beams.margins.noise_share[u]
        for at in lanes(slopes):
            slopes[u, at] = fma(slopes[u, at], resisted[u, at], lean.by_power[0, at] * share)
            resisted[u, at] *= incident[g, at]
    scale_rows(factors, carrier.model.between.mixing, 1.0)
    add_product(slopes, factors.H, resisted, 1.0)
    for at in lanes(beams.multipliers):
        lean.multipliers[0, at] = beams.multipliers[at]
    for at in lanes(slopes):
        pull = zero(slopes)
        for u in range(len(slopes)):
            pull = fma(slopes[u, at], lean.multipliers[0, u], pull)
        model.pull[0, at] = pull


@helper
def lean_turn_model(
    model: TurnModel,
    around: Surroundings,
    carrier: Carrier,
    beams: Beams,
    last_turn: Array,
    row: Row,
) -> None:
    """Set up the system, which `couple` then factors, and add `Jᵀ J` and `Jᵀ τ₀` to the users' program."""
    lean, links, turn, program = model.lean, around.links, model.turn_system, carrier.program
    gradients, rows, users = lean.gradients, around.response, len(lean.slopes)
    weight = damping_weight(beams, row)
    set_precoder(links.beams, beams)
    illuminate(links, 0, len(links.beams))
    _set_dominant(lean, links)
    _set_slopes(model, links, carrier, beams, weight)
    set_scale(model, links, beams, last_turn, row)
    for at in lanes(rows):
        lean.dominant[0, at] *= model.pull[0, at]
        gradients[users, at] = model.turn[0, at]
    for u in range(users):
        for at in lanes(rows):
            gradients[u, at] = (lean.slopes[u, at] * model.pull[0, at]).real * 2
            rows[u, at] = links.outgoing[u, at] * lean.dominant[0, at]

    gram_matrix(matrix_of(turn.system), rows.parts)
    dot_rows(right_of(turn.system), rows.parts, gradients)
    set_real_gram(turn, beams, 1 / weight)
    for u in range(users):
        load = 0.0
        for g in range(len(beams.mix)):
            load += squared(lean.direction[0, g]) / beams.inverse_load[g, u]
        for i in range(2 * u, 2 * u + 2):
            add_beam_row(turn, 0, i, beams.strength[u] / weight, 1 / (load * weight))
    dot_rows(carrier.squares, gradients[:users], gradients)
    for u in range(users):
        program.value[u] += carrier.squares[u, users]
        carrier.squares[u, users] = 0.0  # which may lie in the coupling's padding
        for at in lanes(program.coupling):
            program.coupling[u, at] += carrier.squares[u, at]


@helper
def lean_turn(model: TurnModel, around: Surroundings, carrier: Carrier, multipliers: Array) -> None:
    """After `blend`: the turn τ for these multipliers, and what the users receive of it."""
    lean, incident = model.lean, around.links.incident[0]
    for at in lanes(multipliers):
        lean.multipliers[0, at] = multipliers[at]
    add_product(model.turn, lean.multipliers, lean.gradients[: len(multipliers)], 1.0)
    add_product(model.turn, model.coefficients, around.response.parts, -1.0)
    for at in lanes(incident):
        model.pull[0, at] *= model.turn[0, at]
    for g in range(len(incident)):
        for at in lanes(incident):
            incident[g, at] *= model.pull[0, at]
    dot_rows(carrier.model.turn_received, incident, around.links.outgoing)
