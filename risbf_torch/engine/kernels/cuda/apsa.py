"""The loop of APSA in Triton: one program an instance, with its channels in registers.

The basis is held as `B = C̃ᴴ` `[users, antennas]`, the channel as `h`, the weights as `a` and the reflection as `e`.
A cascade does not fit, so each user's feed is read where it is needed.
"""

import triton
import triton.language as tl
from triton.language import tensor as Block

from risbf_torch.engine import problem
from risbf_torch.engine.kernels.cuda.shared import (
    TINY,
    is_present,
    load_complex,
    load_users,
    multiply,
    record_point,
    reflection_step,
    relaxed_objective,
    row_of,
    store_complex,
    weakest_user,
)

BUDGET = tl.constexpr(problem.BUDGET)


@triton.jit
def _feed(held: tl.tuple, user: Block, CASCADE: tl.constexpr) -> tuple[Block, Block]:
    """`held` is the first feed, and the pointer, cells, mask and size from which to read another."""
    real, imag, pointer, cell, inside, size = held
    if CASCADE:
        real, imag = load_complex(pointer + 2 * user * size, cell, inside)
    return real, imag


@triton.jit
def _effective(
    direct: tl.tuple,
    incoming: tl.tuple,
    outgoing: tl.tuple,
    e_re: Block,
    e_im: Block,
    u: Block,
    users: Block,
    CASCADE: tl.constexpr,
) -> tuple[Block, Block]:
    h_re, h_im = direct
    scaled_re, scaled_im = multiply(outgoing[0], outgoing[1], e_re[None, :], e_im[None, :])
    user = users * 0
    while user < users:
        chosen = u == user
        feed_re, feed_im = _feed(incoming, user, CASCADE)
        real, imag = multiply(feed_re, feed_im, row_of(scaled_re, chosen)[:, None], row_of(scaled_im, chosen)[:, None])
        h_re += tl.where(chosen[:, None], tl.sum(real, 0)[None, :], 0.0)
        h_im += tl.where(chosen[:, None], tl.sum(imag, 0)[None, :], 0.0)
        user += 1
    return h_re.to(tl.float64), h_im.to(tl.float64)


@triton.jit
def _basis(h_re: Block, h_im: Block, own: Block, u: Block, users: Block) -> tuple[Block, Block]:
    """`B = (I + H Hᴴ diag(load))⁻¹ H`, by Gauss-Jordan elimination: equation (29)."""
    weakness = tl.where(is_present(own), 1 / (tl.sum(h_re * h_re + h_im * h_im, 1) + TINY), 0.0)
    load = weakness * BUDGET / tl.sum(weakness, 0)
    real, imag = multiply(h_re[:, None, :], h_im[:, None, :], h_re[None, :, :], -h_im[None, :, :])
    m_re, m_im = tl.sum(real, 2) * load[None, :] + (u[:, None] == u[None, :]), tl.sum(imag, 2) * load[None, :]
    user = users * 0
    while user < users:
        chosen = u == user
        column_re = tl.sum(tl.where(chosen[None, :], m_re, 0.0), 1)
        column_im = tl.sum(tl.where(chosen[None, :], m_im, 0.0), 1)
        pivot = tl.sum(tl.where(chosen, column_re, 0.0), 0)
        factor_re, factor_im = ((column_re - chosen) / pivot)[:, None], (column_im / pivot)[:, None]
        real_m, imag_m = multiply(factor_re, factor_im, row_of(m_re, chosen)[None, :], row_of(m_im, chosen)[None, :])
        real_h, imag_h = multiply(factor_re, factor_im, row_of(h_re, chosen)[None, :], row_of(h_im, chosen)[None, :])
        m_re, m_im, h_re, h_im = m_re - real_m, m_im - imag_m, h_re - real_h, h_im - imag_h
        user += 1
    return h_re, h_im


@triton.jit
def _beams(b_re: Block, b_im: Block, a_re: Block, a_im: Block, own: Block) -> tuple[Block, Block, Block]:
    """The beams `[groups, antennas]`, and the factor that would make them spend the budget."""
    real, imag = multiply(b_re, -b_im, a_re[:, None], a_im[:, None])
    w_re = tl.sum(tl.where(own[:, :, None], real[:, None, :], 0.0), 0)
    w_im = tl.sum(tl.where(own[:, :, None], imag[:, None, :], 0.0), 0)
    return w_re, w_im, 1 / tl.sqrt((tl.sum(tl.sum(w_re * w_re + w_im * w_im, 1), 0) + TINY) / BUDGET)


@triton.jit
def _weakest(
    h_re: Block, h_im: Block, w_re: Block, w_im: Block, own: Block, target: Block, u: Block, users: Block
) -> tuple[Block, Block, Block, Block]:
    real, imag = multiply(h_re[:, None, :], h_im[:, None, :], w_re[None, :, :], w_im[None, :, :])
    return weakest_user(tl.sum(real, 2), tl.sum(imag, 2), own, target, u, users)


@triton.jit(
    do_not_specialize=["users", "groups", "antennas", "elements", "rows", "max_steps", "patience", "length", "relative"]
)
def apsa_kernel(
    directs: Block,
    incomings: Block,
    outgoings: Block,
    targets: Block,
    membership: Block,
    start: Block,
    weights: Block,
    basis: Block,
    schedule: Block,
    tolerance: Block,
    best: Block,
    best_weights: Block,
    steps: Block,
    idle_steps: Block,
    curve: Block,
    users: Block,
    groups: Block,
    antennas: Block,
    elements: Block,
    rows: Block,
    max_steps: Block,
    patience: Block,
    length: Block,
    relative: Block,
    U: tl.constexpr,
    G: tl.constexpr,
    N: tl.constexpr,
    M: tl.constexpr,
    MOVE_SURFACE: tl.constexpr,
    REFRESH: tl.constexpr,
    CASCADE: tl.constexpr,
) -> None:
    b, u, g, n, m = tl.program_id(0).to(tl.int64), tl.arange(0, U), tl.arange(0, G), tl.arange(0, N), tl.arange(0, M)
    is_user, is_antenna, is_element = u < users, (n < antennas)[None, :], m < elements
    own, target = load_users(membership, targets, b, u, g, users, groups)
    user_row = (b * users + u)[:, None]
    cell = m[:, None] * antennas + n[None, :]
    inside = is_element[:, None] & is_antenna
    direct = load_complex(directs, user_row * antennas + n[None, :], is_user[:, None] & is_antenna)
    feeds = incomings + 2 * b * (users if CASCADE else 1) * elements * antennas
    first_re, first_im = load_complex(feeds, cell, inside)
    incoming = first_re, first_im, feeds, cell, inside, elements * antennas
    outgoing = load_complex(outgoings, user_row * elements + m[None, :], is_user[:, None] & is_element[None, :])
    b_re, b_im = load_complex(basis, user_row * antennas + n[None, :], is_user[:, None] & is_antenna)
    e_re, e_im = load_complex(start, b * elements + m, is_element)
    a_re, a_im = load_complex(weights, b * users + u, is_user)
    table, least_gain = schedule + b * rows * 3, tl.load(tolerance)
    last_rho = tl.load(table + rows * 3 - 1) * (1 - relative)

    h_re, h_im = _effective(direct, incoming, outgoing, e_re, e_im, u, users, CASCADE)
    w_re, w_im, scale = _beams(b_re, b_im, a_re, a_im, own)
    margin, chosen, slope_re, slope_im = _weakest(h_re, h_im, w_re, w_im, own, target, u, users)
    record, step, idle = relaxed_objective(margin, e_re, e_im, last_rho, elements), rows * 0, rows * 0
    store_complex(best, b * elements + m, e_re, e_im, is_element)
    store_complex(best_weights, b * users + u, a_re, a_im, is_user)
    record_point(curve, b, length, step, margin, record)
    while (step < max_steps) & (idle < patience):
        row = table + tl.minimum(step, rows - 1) * 3
        if MOVE_SURFACE:
            mixed_re, mixed_im = multiply(w_re, w_im, slope_re[:, None], -slope_im[:, None])
            beam_re, beam_im = tl.sum(mixed_re, 0).to(e_re.dtype), tl.sum(mixed_im, 0).to(e_re.dtype)
            feed_re, feed_im = _feed(incoming, tl.sum(tl.where(chosen, u, 0), 0), CASCADE)
            lit_re, lit_im = multiply(feed_re, feed_im, beam_re[None, :], beam_im[None, :])
            user_re, user_im = row_of(outgoing[0], chosen), row_of(outgoing[1], chosen)
            pull_re, pull_im = multiply(user_re, user_im, tl.sum(lit_re, 1), tl.sum(lit_im, 1))
            e_re, e_im = reflection_step(
                e_re, e_im, pull_re, pull_im, tl.load(row), tl.load(row + 2), elements, relative
            )
            h_re, h_im = _effective(direct, incoming, outgoing, e_re, e_im, u, users, CASCADE)
            if REFRESH:
                b_re, b_im = _basis(h_re, h_im, own, u, users)
                w_re, w_im, scale = _beams(b_re, b_im, a_re, a_im, own)
                a_re, a_im, w_re, w_im = a_re * scale, a_im * scale, w_re * scale, w_im * scale
            margin, chosen, slope_re, slope_im = _weakest(h_re, h_im, w_re, w_im, own, target, u, users)

        cross_re, cross_im = multiply(b_re, b_im, row_of(h_re, chosen)[None, :], -row_of(h_im, chosen)[None, :])
        own_re = tl.sum(tl.where(own, slope_re[None, :], 0.0), 1)
        own_im = tl.sum(tl.where(own, slope_im[None, :], 0.0), 1)
        gradient_re, gradient_im = multiply(tl.sum(cross_re, 1), tl.sum(cross_im, 1), own_re, own_im)
        sizes = tl.sum(a_re * a_re + a_im * a_im, 0), tl.sum(gradient_re * gradient_re + gradient_im * gradient_im, 0)
        alpha = tl.load(row + 1) * tl.where(relative != 0, tl.sqrt((sizes[0] + TINY) / (sizes[1] + TINY)), 1.0)
        a_re, a_im = a_re + alpha * gradient_re, a_im + alpha * gradient_im
        w_re, w_im, scale = _beams(b_re, b_im, a_re, a_im, own)
        scale = tl.minimum(scale, 1.0)
        a_re, a_im, w_re, w_im = a_re * scale, a_im * scale, w_re * scale, w_im * scale

        margin, chosen, slope_re, slope_im = _weakest(h_re, h_im, w_re, w_im, own, target, u, users)
        value = relaxed_objective(margin, e_re, e_im, last_rho, elements)
        idle, step, better = tl.where(value > record + least_gain, 0, idle + 1), step + 1, value > record
        store_complex(best, b * elements + m, e_re, e_im, m < tl.where(better, elements, 0))
        store_complex(best_weights, b * users + u, a_re, a_im, u < tl.where(better, users, 0))
        record = tl.where(better, value, record)
        record_point(curve, b, length, step, margin, value)
    tl.store(steps + b, step)
    tl.store(idle_steps + b, idle)
