"""The twin of `steps.surface`. Row `g · users + u` of the response is what user u hears of beam g."""

from risbf_torch.engine.kernels.cpu.balance import Balance
from risbf_torch.engine.kernels.cpu.beams import BeamModel, Beams
from risbf_torch.engine.kernels.cpu.dense import System, back_substitute, cholesky, matrix_of, right_of
from risbf_torch.engine.kernels.cpu.links import Links, illuminate
from risbf_torch.engine.kernels.cpu.simd import (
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
from risbf_torch.engine.steps.row import LEAST_VALUE, Row
from risbf_torch.engine.steps.surface import FLAT, by_elements, gram_ridge

_CHUNK = 64
"""Rows of the response that are summed into the elements' system at a time, so that they stay in the cache."""


class TurnSystem:
    """The double-precision part of (A9)."""

    def __init__(self, sizes: Sizes) -> None:
        users, groups, _, elements, _, dtype = sizes
        self.by_elements = by_elements(users, groups, elements)
        size = elements if self.by_elements else 2 * users * groups
        self.system, self.blend, self.ridge = System(size, users + 1), planes(1, size), gram_ridge(size, dtype)
        self.real_gram, self.squares = planes(2 * users, 2 * users), planes(users, users + 1)
        self.weight = 0.0  # c


class TurnModel:
    def __init__(self, sizes: Sizes) -> None:
        users, groups, _, elements, _, dtype = sizes
        real, self.turn_system = dtype.to_real(), TurnSystem(sizes)
        self.free, self.scale = planes(1, elements, dtype=real), planes(1, elements, dtype=real)
        self.turn = planes(1, elements, dtype=real)  # τ₀, and in the end τ
        self.change = planes(1, elements, dtype=dtype)  # of the reflection
        self.slope = planes(groups, users, dtype=dtype)
        self.response = planes(groups * users, elements, dtype=dtype)
        self.coefficients, self.heard = planes(1, 2 * groups * users, dtype=real), planes(1, 2 * groups * users)
        streams, width = (groups * users, elements) if self.turn_system.by_elements else (1, 1)
        self.root, self.sources = planes(users, users, dtype=dtype), planes(streams, users, dtype=dtype)
        self.rows, self.sums = planes(streams, width, dtype=dtype), planes(max(width, users), width, dtype=real)


@helper
def turn_response(model: TurnModel, links: Links, reflection: Array, last_turn: Array, row: Row) -> None:
    """The scale, the response in τ and the momentum, for `links.beams` and the conjugate slope `model.slope`."""
    (groups, users), feeds, outgoing, incident = model.slope.shape, len(links.incident), links.outgoing, links.incident
    pull, heard, strength = model.response[:1], links.reflected[:groups], zero(model.scale)
    for feed in range(feeds):
        first, last = feed * links.listeners, (feed + 1) * links.listeners
        illuminate(links, feed, groups)
        product(heard, model.slope[:, first:last], outgoing[first:last])
        for at in lanes(reflection):
            found = pull[0, at] if feed else zero(pull)
            for g in range(groups):
                found = fma(heard[g, at], incident[feed, g, at], found)
            pull[0, at] = found
    for at in lanes(reflection):
        model.scale[0, at], strength = squared(pull[0, at]), strength + squared(pull[0, at])
    floor, length = row.phase_floor * total(strength) / reflection.shape[1] + FLAT, max(row.phase_step, LEAST_VALUE) / 2
    for at in lanes(reflection):
        inverse = sqrt(sqrt(model.scale[0, at] + floor) * (1 / length))
        model.turn[0, at], model.scale[0, at] = (
            last_turn[0, at] * inverse * row.phase_momentum,
            model.free[0, at] / inverse,
        )
    for g in range(groups):
        for feed in range(feeds):
            lit = incident[feed, g]
            for at in lanes(reflection):
                lit[at] *= pair(-reflection[0, at].imag, reflection[0, at].real) * model.scale[0, at]
            for u in range(feed * links.listeners, (feed + 1) * links.listeners):
                for at in lanes(reflection):
                    model.response[g * users + u, at] = outgoing[u, at] * lit[at]


@helper
def _add_beam_systems(turn: TurnSystem, beams: Beams, model: BeamModel) -> None:
    """Complete the system in what the users hear: `P⁻¹ / c` on its diagonal, and `2 a / c` on its right."""
    matrix, right, gram, factor = matrix_of(turn.system), right_of(turn.system), turn.real_gram, 1 / turn.weight
    groups, users = beams.mix.shape
    for u in range(users):
        for v in range(u, users):
            value = beams.gram[u, v]
            gram[2 * u, 2 * v] = gram[2 * u + 1, 2 * v + 1] = value.real * factor
            gram[2 * u, 2 * v + 1], gram[2 * u + 1, 2 * v] = value.imag * factor, -value.imag * factor
    heard, source = beams.heard.parts, model.own_source.parts
    for g in range(groups):
        for i in range(2 * users):
            u, part, index = i >> 1, 2 * g + (i & 1), 2 * g * users + i
            block, diagonal = matrix[index, 2 * g * users :], matrix[index, index]
            for at in lanes(gram):
                block[at] += gram[i, at]
            matrix[index, index] = (
                diagonal + beams.strength[u] * factor + max(beams.inverse_load[g, u] * factor, turn.ridge * diagonal)
            )
            size, momentum = 2 * factor * heard[part, u], right[index, users]
            for at in lanes(right):
                right[index, at] = beams.margins.noise_share[at] * size
            right[index, u], right[index, users] = (
                beams.margins.noise_share[u] * size + 2 * factor * source[part, u],
                -momentum,
            )


@helper
def _elements_system(model: TurnModel, beams: Beams, beam_model: BeamModel) -> None:
    """`I + c Rᵀ P R`, with the margins' gradients and the momentum on its right."""
    turn, (groups, users) = model.turn_system, beams.mix.shape
    matrix, right, elements, factor = (
        matrix_of(turn.system),
        right_of(turn.system),
        model.turn.shape[1],
        sqrt(turn.weight),
    )
    for g in range(groups):
        root = beams.root[g, :, beams.root.shape[2] - users :]
        for u in range(users):
            heard = zero(root)
            for at in lanes(root):
                heard = fma(conj(root[u, at]), beams.heard[g, at], heard)
            for at in lanes(root):
                source = conj(root[u, at]) * beam_model.own_source[g, at] + beams.margins.noise_share[at] * total(heard)
                model.root[u, at], model.sources[g * users + u, at] = conj(root[u, at]) * factor, source * (2 / factor)
        product(model.rows[g * users : (g + 1) * users], model.root, model.response[g * users : (g + 1) * users])
    rows, sums = model.rows.parts, model.sums
    product(sums[:users], model.sources.parts.T, rows)
    for m in range(elements):
        for u in range(users):
            right[m, u] = sums[u, m]
        right[m, users] = model.turn[0, m]
        for at in lanes(matrix):
            matrix[m, at] = 0.0
    for first in range(0, len(rows), _CHUNK):
        chunk = rows[first : first + _CHUNK]
        for m in range(0, elements, 16):
            add_product(matrix[m : m + 16, m:], chunk[:, m : m + 16].T, chunk[:, m:], 1.0)
    for m in range(elements):
        matrix[m, m] += max(1.0, turn.ridge * matrix[m, m])


@helper
def _couple(program: Balance, turn: TurnSystem, overlap: Array) -> None:
    cholesky(turn.system.both)
    right, users = right_of(turn.system), len(overlap)
    product(turn.squares, right[:, :users].T, right)
    sign, factor = (1.0, 0.0) if turn.by_elements else (-1.0, 4 / turn.weight)
    for u in range(users):
        program.value[u] += sign * turn.squares[u, users]
        turn.squares[u, users] = 0.0
        for at in lanes(overlap):
            program.coupling[u, at] += overlap[u, at] * factor + turn.squares[u, at] * sign


@helper
def turn_model(program: Balance, model: TurnModel, beams: Beams, beam_model: BeamModel, row: Row) -> None:
    """Factor (A9), and add the surface's part to the users' program."""
    turn, rows = model.turn_system, model.response.parts
    turn.weight = 2 * max(row.phase_damping, LEAST_VALUE) * beams.sensitivity
    if turn.by_elements:
        _elements_system(model, beams, beam_model)
    else:
        gram_matrix(matrix_of(turn.system), rows)
        dot_rows(right_of(turn.system)[:, len(program.value) :].T, model.turn, rows)
        _add_beam_systems(turn, beams, beam_model)
    _couple(program, turn, beam_model.overlap)


@helper
def _blend(turn: TurnSystem, shares: Array) -> None:
    right, users = right_of(turn.system), len(shares)
    for i in range(len(right)):
        found = zero(shares)
        for at in lanes(shares):
            found = fma(right[i, at], shares[at], found)
        turn.blend[0, i] = total(found) + right[i, users]
    back_substitute(turn.system.both, turn.blend[0])


@helper
def turn_surface(after: Array, turn: Array, before: Array, model: TurnModel, shares: Array, heard: Array) -> None:
    """The turn for these shares, the reflection `after` it, and what it adds to what is `heard`."""
    system, rows, users = model.turn_system, model.response.parts, len(shares)
    _blend(system, shares)
    blend = model.turn if system.by_elements else model.coefficients
    for at in lanes(system.blend):
        blend[0, at] = system.blend[0, at]
    if not system.by_elements:
        add_product(model.turn, blend, rows, 1.0)
    dot_rows(model.heard, model.turn, rows)
    for g in range(len(heard)):
        for u in range(users):
            heard[g, u] = complex(model.heard[0, 2 * (g * users + u)], model.heard[0, 2 * (g * users + u) + 1])
    for at in lanes(before):
        angle = model.turn[0, at] * model.scale[0, at]
        turn[0, at] = angle
        half = squared(angle) * 0.25
        after[0, at] = before[0, at] * pair(1 - half, angle) * (1 / (1 + half))
        model.change[0, at] = after[0, at] - before[0, at]
