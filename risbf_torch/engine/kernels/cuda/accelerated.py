"""The unrolled layers and the joint loop in Triton, one program an instance: the twin of `loops.accelerated`.

The reflection, the last turn and the channel each have two places in memory: the iterate's `side`, and the trial's.
"""

import triton
import triton.language as tl
from triton.language import tensor as Block

from risbf_torch.engine import settings
from risbf_torch.engine.kernels.cuda.algebra import as_diagonal, diagonal, dot, solve, times
from risbf_torch.engine.kernels.cuda.beams import (
    BUDGET,
    LEAST_VALUE,
    TINY,
    balance_users,
    by_row,
    by_user,
    fit_beams,
    log_margins,
    steer_power,
    unit_power,
)
from risbf_torch.engine.kernels.cuda.shared import load_complex, store_complex
from risbf_torch.engine.kernels.cuda.streaming import (
    copy_reflection,
    load_rows,
    reflected,
    respond,
    response_gram,
    turn_surface,
)

SHORTEST_STEP = tl.constexpr(settings.SHORTEST_STEP)
SLACK, SLACK_STEPS = tl.constexpr(settings.SLACK), tl.constexpr(settings.SLACK_STEPS)


@triton.jit
def _keep_channel(place: Block, cell: Block, h_re: Block, h_im: Block, group: Block) -> Block:
    """Store a channel, and return its Γ."""
    store_complex(place, cell, h_re, h_im, cell >= 0)
    tl.debug_barrier()
    gram = dot(h_re, tl.trans(h_re)) + dot(h_im, tl.trans(h_im))
    return tl.where(group[:, None] == group[None, :], gram, 0.0)


@triton.jit
def _row_beams(place: Block, cell: Block, mix: Block, group: Block) -> tuple[Block, Block]:
    """For each row, its group's beam `Hᴴ x`."""
    h_re, h_im = load_complex(place, cell, cell >= 0)
    weights = tl.where(group[:, None] == group[None, :], mix[None, :], 0.0)
    return dot(weights, h_re), -dot(weights, h_im)


@triton.jit
def _first_mix(gram: Block, wanted: Block, given: Block, power: Block, layout: tl.tuple) -> tuple[Block, Block]:
    """From what the users hear of a `given` precoder of this power, or else by regularised zero forcing."""
    _, own, present, _, rows = layout
    users, strength = tl.sum(present.to(tl.float64), 0), diagonal(gram)
    cold = users / BUDGET + 1e-5 * tl.min(tl.where(own, strength, float("inf")), 0)
    warm = 1e-10 * tl.sum(tl.where(own, strength, 0.0), 0) / (2 * users) + TINY
    system = gram + as_diagonal(tl.where(power > 0, warm, cold) + 1e-15 * strength)
    wanted = tl.where(power > 0, given, wanted)
    _, mix = solve(system, wanted[:, None], wanted, rows)
    mix, heard, _ = unit_power(gram, mix)
    return mix, heard


@triton.jit
def _beam_momentum(
    beams: tl.tuple, gram: Block, carried: Block, slope: Block, noise_share: Block, layout: tl.tuple
) -> tuple[Block, Block]:
    mix, _, sensitivity, inverse_load, inverse = beams
    moved = times(inverse, inverse_load * carried)
    heard = times(gram, moved)
    bound = 1 / tl.sqrt(1 + tl.abs(tl.sum(moved * heard, 0)) + sensitivity * tl.sum(heard * heard / inverse_load, 0))
    return bound * carried, 2 * bound * (by_user(slope * heard, layout) - noise_share * tl.sum(mix * heard, 0))


@triton.jit
def _record(records: Block, i: Block, rows: Block, mix: Block, heard: Block, wanted: Block) -> None:
    tl.store(records + i, mix, i < tl.where(wanted, rows, 0))
    tl.store(records + rows + i, heard, i < tl.where(wanted, rows, 0))


@triton.jit(
    do_not_specialize=["users", "groups", "antennas", "elements", "feeds", "layers", "max_steps", "length", "qos"]
)
def accelerated_kernel(
    directs: Block,
    incomings: Block,
    outgoings: Block,
    targets: Block,
    membership: Block,
    start: Block,
    start_precoder: Block,
    start_shares: Block,
    user_phases: Block,
    frees: Block,
    schedule: Block,
    limits: Block,  # the tolerance, which is 0 for the layers; the rounding of the Lagrangian; the Gram matrix's ridge
    scratch: Block,  # [batch, ROWS + 7, elements], zero
    channels: Block,  # [batch, 2, ROWS, N], complex
    end: Block,
    end_precoder: Block,
    end_shares: Block,
    steps: Block,
    residuals: Block,
    noises: Block,
    records: Block,  # [batch, length + 1, 2, rows]: the mix and what is heard, at each step if traced, and at the end
    users: Block,
    groups: Block,
    antennas: Block,
    elements: Block,
    feeds: Block,
    layers: Block,
    max_steps: Block,
    length: Block,
    qos: Block,
    ROWS: tl.constexpr,
    U: tl.constexpr,
    N: tl.constexpr,
) -> None:
    b, rows = tl.program_id(0).to(tl.int64), 2 * users * groups
    i, u, n = tl.arange(0, ROWS), tl.arange(0, U), tl.arange(0, N)
    user, group, is_row = i // 2 % users, i // (2 * users), i < rows
    own = tl.load(membership + (b * users + user) * groups + group, is_row, other=0)
    # The sum changes nothing, but Triton 3.7 cannot compile a float64 product that it traces to a load of bytes.
    own = tl.sum(own[:, None].to(tl.int32), 1) != 0
    of_user = (u[:, None] == user[None, :]) & is_row[None, :]
    present = tl.sum((of_user & own[None, :]).to(tl.int32), 1) > 0
    layout = of_user, own, present, tl.load(targets + b * users + u, u < users, other=1.0), rows
    incoming, outgoing = incomings + 2 * b * feeds * elements * antennas, outgoings + 2 * b * users * elements
    links = incoming, outgoing, user, i % 2 == 1, is_row, feeds, elements, antennas
    reflections, places = scratch + b * (ROWS + 7) * elements, channels + b * 4 * ROWS * N
    turns, strength, response = reflections + 4 * elements, reflections + 6 * elements, reflections + 7 * elements
    tolerance, rounding, ridge = tl.load(limits), tl.load(limits + 1), tl.load(limits + 2)
    guarded, least_power = tolerance > 0, qos != 0
    table, record = schedule + b * layers * 9, records + b * (length + 1) * 2 * rows
    cell, beam_cell = i[:, None] * N + n[None, :], (b * antennas + n[None, :]) * groups + group[:, None]
    is_beam = is_row[:, None] & (n < antennas)[None, :]

    copy_reflection(reflections, start + 2 * b * elements, elements)
    h_re, h_im = reflected(reflections, reflections, n, links, False)
    direct_re, direct_im = load_rows(directs + 2 * b * users * antennas, n, antennas, links)
    h_re, h_im = h_re + direct_re, h_im + direct_im
    gram = _keep_channel(places, cell, h_re, h_im, group)
    w_re, w_im = load_complex(start_precoder, beam_cell, is_beam)
    power = tl.sum(tl.sum(w_re * w_re + w_im * w_im, 1), 0) / (2 * users)
    wanted = tl.load(user_phases + 2 * (b * users + user) + i % 2, own, other=0.0) * tl.sqrt(by_row(layout[3], layout))
    mix, heard = _first_mix(gram, wanted, tl.sum(h_re * w_re - h_im * w_im, 1), power, layout)
    noise = 1 / tl.where(least_power & (power > 0), power, BUDGET)
    shares = tl.load(start_shares + b * users + u, u < users, other=0.0)
    shares = shares / tl.sum(shares, 0)
    mix, heard, sensitivity, inverse_load, inverse = fit_beams(
        gram, mix, heard, shares, noise, tl.load(table + 6), tl.load(table + 8), layout
    )

    last_move, step, side = tl.zeros_like(mix), layers * 0, layers * 0
    size, streak, residual = tolerance * 0 + 1, tolerance * 0, tolerance * 0 + float("inf")
    _record(record, i, rows, mix, heard, length > 0)
    while (step < max_steps) & ~(residual <= tolerance) & (size >= SHORTEST_STEP):
        row, nesterov = table + tl.minimum(step, layers - 1) * 9, streak / (streak + 3)
        beam_step, trial = tl.load(row + 4) * size / sensitivity, 1 - side
        noise, unmet = steer_power(heard, shares, noise, layout, least_power)
        value, noise_share, level = log_margins(heard, noise, layout)
        slope = tl.where(own, heard, -heard) / level

        # (A5) to (A7): the beams' side.
        sources = (
            tl.where(tl.trans(of_user), (slope * inverse_load)[:, None], 0.0) + heard[:, None] * noise_share[None, :]
        )
        slopes = dot(inverse, sources)
        overlap = dot(tl.trans(sources), slopes)
        alone = as_diagonal(by_user(slope * slope * inverse_load, layout))
        coupling = 2 * beam_step * (alone + noise_share[:, None] * noise_share[None, :] - overlap)
        beams = mix, heard, sensitivity, inverse_load, inverse
        carried = tl.where(guarded, nesterov, tl.load(row + 5)) * last_move
        carried, by_momentum = _beam_momentum(beams, gram, carried, slope, noise_share, layout)

        # (A8) and (A9): the surface's side.
        reflection, place = reflections + side * 2 * elements, places + side * 2 * ROWS * N
        w_re, w_im = _row_beams(place, cell, mix, group)
        floor = tl.load(row + 2) * respond(response, strength, reflection, w_re, w_im, times(slopes, shares), n, links)
        phase_step = tl.maximum(tl.load(row) * size * size, LEAST_VALUE)
        momentum = tl.where(guarded, nesterov, tl.load(row + 1))
        model = response, strength, frees + b * elements, turns + side * elements, floor, phase_step, momentum
        system, carried_heard = response_gram(model, links)
        weight = 2 * tl.maximum(tl.load(row + 3), LEAST_VALUE) * sensitivity
        system += gram / weight + as_diagonal(tl.maximum(inverse_load / weight, ridge * diagonal(system)))
        sources = 2 * sources / weight
        solved, solved_carried = solve(system, sources, -carried_heard, rows)
        coupling += 4 * overlap / weight - dot(tl.trans(sources), solved)
        shifted = value + by_momentum - tl.sum(sources * solved_carried[:, None], 0)

        # (A10) to (A12): the step.
        new_shares = balance_users(shifted, coupling, shares, tl.load(row + 7), present, users)
        gain = tl.sum(new_shares * (value + times(coupling, new_shares) / 2), 0) - tl.min(value, 0)
        turned = reflections + trial * 2 * elements
        turn_heard = turn_surface(
            turned, turns + trial * elements, reflection, times(solved, new_shares) + solved_carried, model, links
        )
        move = carried + beam_step * (slope * by_row(new_shares, layout) - tl.sum(new_shares * noise_share, 0) * mix)
        new_mix, new_heard, scale = unit_power(gram, mix + times(inverse, inverse_load * move - turn_heard))
        d_re, d_im = reflected(turned, reflection, n, links, True)
        h_re, h_im = load_complex(place, cell, cell >= 0)
        new_gram = _keep_channel(places + trial * 2 * ROWS * N, cell, h_re + d_re, h_im + d_im, group)
        fit = fit_beams(
            new_gram,
            new_mix,
            new_heard + scale * turn_heard,
            new_shares,
            noise,
            tl.load(row + 6),
            tl.load(row + 8),
            layout,
        )

        # The joint loop's safeguard.
        after, _, _ = log_margins(fit[1], noise, layout)
        age, left = step.to(tl.float64) / SLACK_STEPS, tl.abs(gain) / (size * size) + unmet
        rise = tl.sum(new_shares * (after - value), 0)
        sound = (rise >= -rounding) & (left > tolerance)
        accept = ~guarded | (sound & ((tl.min(value, 0) - tl.min(after, 0)) * (1 + age * age * age) < SLACK))
        size = tl.where(accept, tl.minimum(1.1 * size, 1.0), tl.where(streak > 0, 0.9 * size, 0.5 * size))
        streak, residual = tl.where(accept & (rise > 0), streak + 1, 0.0), tl.where(guarded, left, residual)
        shares = tl.where(accept | (left < float("inf")), new_shares, shares)
        if accept:
            mix, heard, sensitivity, inverse_load, inverse = fit
            gram, last_move, side = new_gram, scale * move, trial
        step += 1
        _record(record + step * 2 * rows, i, rows, mix, heard, step < length)

    w_re, w_im = _row_beams(places + side * 2 * ROWS * N, cell, mix / tl.sqrt(noise), group)
    store_complex(end_precoder, beam_cell, w_re, w_im, is_beam & (i % (2 * users) == 0)[:, None])
    copy_reflection(end + 2 * b * elements, reflections + side * 2 * elements, elements)
    _record(record + length * 2 * rows, i, rows, mix, heard, length >= 0)
    tl.store(end_shares + b * users + u, shares, u < users)
    tl.store(steps + b, step)
    tl.store(residuals + b, residual)
    tl.store(noises + b, noise)
