"""The twin of `steps.surface`. Row `g · users + u` of a response is what user u receives of beam g."""

from risbf_torch.engine.kernels.simd import (
    Array,
    Sizes,
    add_product,
    conj,
    dot_rows,
    fma,
    gram_matrix,
    helper,
    lanes,
    pair,
    planes,
    product,
    sqrt,
    squared,
    total,
    zero,
)
from risbf_torch.engine.kernels.twins.beams import Beams, set_slope
from risbf_torch.engine.kernels.twins.dense import (
    System,
    back_substitute,
    cholesky,
    forward_substitute,
    matrix_of,
    right_of,
)
from risbf_torch.engine.kernels.twins.links import Links, add_combiner_light, illuminate
from risbf_torch.engine.kernels.twins.metric import takes_lean_step
from risbf_torch.engine.kernels.twins.sharing import (
    Carrier,
    Surroundings,
    add_blend,
    modelled_beams,
    solves_by_elements,
)
from risbf_torch.engine.kernels.twins.view import set_precoder
from risbf_torch.engine.steps.row import LEAST_VALUE, Row
from risbf_torch.engine.steps.surface import FLAT, gram_ridge

_CHUNK, _STRIP = 64, 16
"""The elements' system is summed over this many rows at a time, in strips this tall, to stay in the cache."""


class TurnSystem:
    """The double-precision part of (A9)."""

    def __init__(self, sizes: Sizes) -> None:
        self.by_elements = solves_by_elements(sizes)
        size, columns = (
            (sizes.elements, 0) if self.by_elements else (2 * sizes.users * modelled_beams(sizes), sizes.users + 1)
        )
        self.system = System(size, columns)
        self.blend = planes(1, size)
        self.ridge = gram_ridge(size, sizes.dtype)
        self.real_gram = planes(2 * sizes.users, 2 * sizes.users)


class LeanTurnModel:
    """What the lean step needs besides."""

    def __init__(self, sizes: Sizes) -> None:
        users, groups, _, elements, _, dtype, *_ = sizes
        self.direction = planes(1, groups, dtype=complex)
        self.dominant, self.by_power = planes(1, elements, dtype=dtype), planes(1, elements, dtype=dtype)
        self.slopes = planes(users, elements, dtype=dtype)
        self.gradients = planes(users + 1, elements, dtype=dtype.to_real())
        self.factors = planes(users, users, dtype=dtype)  # scratch, in the surface's precision
        self.multipliers = planes(1, users, dtype=dtype.to_real())


class TurnModel:
    def __init__(self, sizes: Sizes) -> None:
        users = sizes.users
        groups = sizes.groups
        elements = sizes.elements
        dtype = sizes.dtype
        real = sizes.dtype.to_real()
        self.turn_system = TurnSystem(sizes)
        self.free, self.scale = planes(1, elements, dtype=real), planes(1, elements, dtype=real)
        self.of_combiners = planes(1, elements, dtype=real)  # 1 for their elements, or 0
        self.turn = planes(1, elements, dtype=real)  # τ₀, and in the end τ
        self.curvature = planes(1, elements, dtype=real)  # what the lean step adds to each element's own
        self.pull, self.tangent = planes(1, elements, dtype=dtype), planes(1, elements, dtype=dtype)
        self.strength = planes(1, elements, dtype=real)  # a quarter of the squared curvature
        self.change = planes(1, elements, dtype=dtype)  # of the reflection
        self.precoder = planes(groups, sizes.antennas if sizes.model.rows else 0, dtype=complex)
        self.by_row = planes(groups, sizes.model.rows, dtype=complex)
        # The rest is scratch, which the channels of a band use in turn.
        self.slope = planes(groups, users, dtype=dtype)
        self.root = planes(users, users, dtype=dtype)
        self.coefficients = planes(1, 2 * modelled_beams(sizes) * users, dtype=real)
        self.received = planes(1, 2 * modelled_beams(sizes) * users)
        streams, width = (groups * users, elements) if self.turn_system.by_elements else (1, 1)
        self.sources = planes(streams, users, dtype=dtype)
        self.rows = planes(streams, width, dtype=dtype)
        self.gradients = planes(users, width, dtype=real)
        self.lean = LeanTurnModel(sizes if takes_lean_step(sizes) else sizes._replace(users=0, groups=0, elements=0))


@helper
def _add_pull(model: TurnModel, around: Surroundings, carrier: Carrier, beams: Beams, is_first: bool) -> None:
    """Light the surface with a channel's beams, and add its part of (A8)'s p."""
    links = around.links
    pull = model.pull
    groups = len(model.slope)
    set_slope(carrier.model, beams, carrier.users)
    set_precoder(links.beams, beams)
    for g in range(groups):
        for at in lanes(beams.mix):
            model.slope[g, at] = conj(carrier.model.slope[g, at]) * carrier.weight
    for feed in range(len(links.incident)):
        first = feed * links.listeners
        last = (feed + 1) * links.listeners
        received = links.reflected[:groups]
        illuminate(links, feed, groups)
        add_combiner_light(links)
        product(received, model.slope[:, first:last], links.outgoing[first:last])
        for at in lanes(pull):
            found = zero(pull) if is_first and feed == 0 else pull[0, at]
            for g in range(groups):
                found = fma(received[g, at], links.incident[feed, g, at], found)
            pull[0, at] = found


@helper
def _set_combiners_strength(model: TurnModel, beams: Beams, first: int, row: Row) -> None:
    """That of the elements from the `first` on, which hold their `|p|²`."""
    strength, each, mean = model.strength[0], 2 * beams.combiners.shape[1], 0.0
    for u in range(len(beams.combiners)):
        whole = squared(beams.multipliers[u] * beams.margins.noise_share[u])
        for k in range(each):
            whole += strength[first + u * each + k] / 2
        strength[first + u * each] = whole
        mean += whole / len(beams.combiners)
    for u in range(len(beams.combiners)):
        whole = strength[first + u * each] + row.phase_floor * mean + FLAT
        for k in range(each):
            strength[first + u * each + k] = whole / squared(max(row.combiner_step, LEAST_VALUE))


@helper
def set_scale(model: TurnModel, links: Links, beams: Beams, last_turn: Array, row: Row) -> None:
    """The scale and the momentum in τ. The pull gives way to `∂ reflection / ∂τ`."""
    pull, tangent, strength, own = model.pull, model.tangent, model.strength, links.own_elements
    summed = zero(model.scale)
    for at in lanes(pull):
        strength[0, at] = squared(pull[0, at] * tangent[0, at])
        summed += strength[0, at]
    floor = row.phase_floor * total(summed) / own + FLAT
    for at in lanes(pull):
        strength[0, at] += floor
    for k in range(own, pull.shape[1]):
        strength[0, k] = squared(pull[0, k])
    _set_combiners_strength(model, beams, own, row)
    length = max(row.phase_step, LEAST_VALUE) / 2
    for at in lanes(pull):
        slope = tangent[0, at] + model.of_combiners[0, at]
        inverse = sqrt(sqrt(strength[0, at]) * (1 / length) + model.curvature[0, at] * squared(slope))
        scale = model.free[0, at] / inverse
        model.turn[0, at], model.scale[0, at] = last_turn[0, at] * inverse * row.phase_momentum, scale
        pull[0, at] = slope * scale


@helper
def _respond(model: TurnModel, around: Surroundings) -> None:
    links, (groups, users) = around.links, model.slope.shape
    for feed in range(len(links.incident)):
        for at in lanes(model.pull):
            for g in range(groups):
                lit = links.incident[feed, g, at] * model.pull[0, at]
                for u in range(feed * links.listeners, (feed + 1) * links.listeners):
                    around.response[g * users + u, at] = links.outgoing[u, at] * lit


@helper
def set_real_gram(turn: TurnSystem, beams: Beams, factor: float) -> None:
    """The upper triangle of `factor · Γ`, as a real matrix."""
    gram = turn.real_gram
    for u in range(len(beams.gram)):
        for v in range(u, len(beams.gram)):
            real, imag = beams.gram[u, v].real * factor, beams.gram[u, v].imag * factor
            gram[2 * u, 2 * v], gram[2 * u, 2 * v + 1] = real, imag
            gram[2 * u + 1, 2 * v], gram[2 * u + 1, 2 * v + 1] = -imag, real


@helper
def add_beam_row(turn: TurnSystem, first: int, i: int, strength: float, inverse_load: float) -> None:
    """Add row i of a beam's `P⁻¹ / c` to its block, which begins at `first`. The last two are its diagonal's parts."""
    matrix, index = matrix_of(turn.system), first + i
    block = matrix[index, first:]
    diagonal = matrix[index, index]
    for at in lanes(turn.real_gram):
        block[at] += turn.real_gram[i, at]
    matrix[index, index] = diagonal + strength + max(inverse_load, turn.ridge * diagonal)


@helper
def _add_beam_systems(turn: TurnSystem, carrier: Carrier, beams: Beams, factor: float) -> None:
    """Complete the system in what the users receive: `P⁻¹ / c` on its diagonal, and `2 a / c` on its right."""
    right = right_of(turn.system)
    share = beams.margins.noise_share
    (groups, users), received, source = beams.mix.shape, beams.received.parts, carrier.model.own_source.parts
    set_real_gram(turn, beams, factor)
    for g in range(groups):
        for i in range(2 * users):
            u = i >> 1
            part = 2 * g + (i & 1)
            index = 2 * g * users + i
            add_beam_row(turn, 2 * g * users, i, beams.strength[u] * factor, beams.inverse_load[g, u] * factor)
            size = 2 * factor * received[part, u]
            momentum = right[index, users]
            for at in lanes(right):
                right[index, at] = share[at] * size
            right[index, u], right[index, users] = share[u] * size + 2 * factor * source[part, u], -momentum


@helper
def _add_to_elements_system(model: TurnModel, response: Array, carrier: Carrier, beams: Beams, weight: float) -> None:
    """Add `ω c Rᵀ P R`, and put the margins' gradients and the momentum in `carrier.solved`."""
    matrix = matrix_of(model.turn_system.system)
    groups, users = beams.mix.shape
    elements = response.shape[1]
    for g in range(groups):
        root = beams.metric.root[g, :, beams.metric.root.shape[2] - users :]
        for u in range(users):
            received = zero(root)
            for at in lanes(root):
                received = fma(conj(root[u, at]), beams.received[g, at], received)
            for at in lanes(root):
                source = conj(root[u, at]) * carrier.model.own_source[g, at] + beams.margins.noise_share[at] * total(
                    received
                )
                model.root[u, at] = conj(root[u, at]) * sqrt(weight)
                model.sources[g * users + u, at] = source * (2 / sqrt(weight))
        product(model.rows[g * users : (g + 1) * users], model.root, response[g * users : (g + 1) * users])
    rows = model.rows.parts
    product(model.gradients, model.sources.parts.T, rows)
    for m in range(elements):
        for u in range(users):
            carrier.solved[m, u] = model.gradients[u, m]
        carrier.solved[m, users] = model.turn[0, m]
    for first in range(0, len(rows), _CHUNK):
        chunk = rows[first : first + _CHUNK]
        for m in range(0, elements, _STRIP):
            add_product(matrix[m : m + _STRIP, m:], chunk[:, m : m + _STRIP].T, chunk[:, m:], carrier.weight)


@helper
def damping_weight(beams: Beams, row: Row) -> float:
    """c."""
    return 2 * max(row.phase_damping, LEAST_VALUE) * beams.sensitivity


@helper
def _solved_of(turn: TurnSystem, carrier: Carrier) -> Array:
    return carrier.solved if turn.by_elements else right_of(turn.system)


@helper
def couple(turn: TurnSystem, carriers: list[Carrier], beams: list[Beams], row: Row) -> None:
    """Factor the system, and add the surface's part to each channel's program."""
    matrix = turn.system.both
    for m in range(len(matrix) if turn.by_elements else 0):
        matrix[m, m] += max(1.0, turn.ridge * matrix[m, m])
    cholesky(matrix)
    for s in range(len(carriers)):
        carrier = carriers[s]
        program = carriers[s].program
        squares = carriers[s].squares
        forward_substitute(matrix, carrier.solved)
        solved = _solved_of(turn, carrier)
        users = len(squares)
        product(squares, solved[:, :users].T, solved)
        sign = 1.0 if turn.by_elements else -1.0
        factor = 0.0 if turn.by_elements or beams[s].metric.is_lean else 4 / damping_weight(beams[s], row)
        for u in range(users):
            program.value[u] += sign * squares[u, users]
            for at in lanes(program.coupling):
                program.coupling[u, at] += carrier.model.overlap[u, at] * factor + squares[u, at] * (
                    sign * carrier.weight
                )


@helper
def turn_model(
    model: TurnModel,
    around: list[Surroundings],
    carriers: list[Carrier],
    beams: list[Beams],
    last_turn: Array,
    row: Row,
) -> None:
    """Set up the system, which `couple` then factors."""
    for s in range(len(carriers)):
        _add_pull(model, around[s], carriers[s], beams[s], s == 0)
    set_scale(model, around[0].links, beams[0], last_turn, row)
    turn = model.turn_system
    matrix = matrix_of(model.turn_system.system)
    for m in range(len(matrix) if turn.by_elements else 0):
        for at in lanes(matrix):
            matrix[m, at] = 0.0
    for s in range(len(carriers)):
        _respond(model, around[s])
        response = around[s].response
        weight = damping_weight(beams[s], row)
        if turn.by_elements:
            _add_to_elements_system(model, response, carriers[s], beams[s], weight)
        else:
            gram_matrix(matrix, response.parts)
            dot_rows(right_of(turn.system)[:, model.slope.shape[1] :].T, model.turn, response.parts)
            _add_beam_systems(turn, carriers[s], beams[s], 1 / weight)


@helper
def blend(model: TurnModel, carriers: list[Carrier], beams: list[Beams]) -> None:
    """Solve for the multipliers of `beams`. That gives τ if it is in the elements, or else `coefficients`."""
    turn = model.turn_system
    solved = _solved_of(turn, carriers[0])
    for i in range(len(solved)):
        turn.blend[0, i] = solved[i, solved.shape[1] - 1]
    for s in range(len(carriers)):
        add_blend(turn.blend, _solved_of(turn, carriers[s]), beams[s].multipliers, carriers[s].weight)
    back_substitute(turn.system.both, turn.blend[0])
    found = model.turn if turn.by_elements else model.coefficients
    for at in lanes(turn.blend):
        found[0, at] = turn.blend[0, at]


@helper
def blended_turn(model: TurnModel, around: list[Surroundings], carriers: list[Carrier]) -> None:
    """After `blend`: the turn τ, and what each channel's users receive of it."""
    groups, users = model.slope.shape
    if not model.turn_system.by_elements:
        add_product(model.turn, model.coefficients, around[0].response.parts, 1.0)
    for s in range(len(carriers)):
        dot_rows(model.received, model.turn, around[s].response.parts)
        for g in range(groups):
            for u in range(users):
                index = 2 * (g * users + u)
                carriers[s].model.turn_received[g, u] = complex(model.received[0, index], model.received[0, index + 1])


@helper
def rotate(after: Array, turn: Array, before: Array, model: TurnModel) -> None:
    for at in lanes(before):
        angle = model.turn[0, at] * model.scale[0, at]
        half = squared(angle) * 0.25
        turn[0, at], after[0, at] = angle, before[0, at] * pair(1 - half, angle) * (1 / (1 + half))
