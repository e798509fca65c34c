"""The RIS loop of AMBF in Triton: one program an instance, with the tile in registers."""

import triton
import triton.language as tl
from triton.language import tensor as Block

from risbf_torch.engine.kernels.cuda.shared import (
    load_complex,
    load_users,
    multiply,
    record_point,
    reflection_step,
    relaxed_objective,
    store_complex,
    weakest_user,
)


@triton.jit
def _heard(
    offset_re: Block, offset_im: Block, tile_re: Block, tile_im: Block, e_re: Block, e_im: Block
) -> tuple[Block, Block]:
    real, imag = multiply(tile_re, tile_im, e_re[None, None, :], e_im[None, None, :])
    return offset_re + tl.sum(real, 2).to(tl.float64), offset_im + tl.sum(imag, 2).to(tl.float64)


@triton.jit(do_not_specialize=["users", "groups", "elements", "rows", "max_steps", "patience", "length", "relative"])
def surface_kernel(
    offset: Block,
    tile: Block,
    targets: Block,
    membership: Block,
    start: Block,
    schedule: Block,
    tolerance: Block,
    best: Block,
    steps: Block,
    idle_steps: Block,
    curve: Block,
    users: Block,
    groups: Block,
    elements: Block,
    rows: Block,
    max_steps: Block,
    patience: Block,
    length: Block,
    relative: Block,
    U: tl.constexpr,
    G: tl.constexpr,
    M: tl.constexpr,
) -> None:
    b, u, g, m = tl.program_id(0).to(tl.int64), tl.arange(0, U), tl.arange(0, G), tl.arange(0, M)
    stream, present = (b * users + u[:, None]) * groups + g[None, :], (u < users)[:, None] & (g < groups)[None, :]
    own, target = load_users(membership, targets, b, u, g, users, groups)
    offset_re, offset_im = load_complex(offset, stream, present)
    cell, inside = stream[:, :, None] * elements + m[None, None, :], present[:, :, None] & (m < elements)[None, None, :]
    tile_re, tile_im = load_complex(tile, cell, inside)
    e_re, e_im = load_complex(start, b * elements + m, m < elements)
    table, least_gain = schedule + b * rows * 2, tl.load(tolerance)
    last_rho = tl.load(table + rows * 2 - 1) * (1 - relative)

    heard_re, heard_im = _heard(offset_re, offset_im, tile_re, tile_im, e_re, e_im)
    margin, chosen, slope_re, slope_im = weakest_user(heard_re, heard_im, own, target, u, users)
    record = relaxed_objective(margin, e_re, e_im, last_rho, elements)
    store_complex(best, b * elements + m, e_re, e_im, m < elements)
    step, idle = rows * 0, rows * 0
    record_point(curve, b, length, step, margin, record)
    while (step < max_steps) & (idle < patience):
        row = table + tl.minimum(step, rows - 1) * 2
        factor_re = tl.where(chosen[:, None], slope_re[None, :], 0.0).to(e_re.dtype)[:, :, None]
        factor_im = tl.where(chosen[:, None], -slope_im[None, :], 0.0).to(e_re.dtype)[:, :, None]
        pull_re, pull_im = multiply(tile_re, tile_im, factor_re, factor_im)
        pull_re, pull_im = tl.sum(tl.sum(pull_re, 0), 0), tl.sum(tl.sum(pull_im, 0), 0)
        e_re, e_im = reflection_step(e_re, e_im, pull_re, pull_im, tl.load(row), tl.load(row + 1), elements, relative)

        heard_re, heard_im = _heard(offset_re, offset_im, tile_re, tile_im, e_re, e_im)
        margin, chosen, slope_re, slope_im = weakest_user(heard_re, heard_im, own, target, u, users)
        value = relaxed_objective(margin, e_re, e_im, last_rho, elements)
        idle, step, better = tl.where(value > record + least_gain, 0, idle + 1), step + 1, value > record
        if better | (relative != 0):  # a relative schedule hands on its last iterate
            store_complex(best, b * elements + m, e_re, e_im, m < elements)
        record = tl.where(better, value, record)
        record_point(curve, b, length, step, margin, value)
    tl.store(steps + b, step)
    tl.store(idle_steps + b, idle)
