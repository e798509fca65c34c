"""The Triton kernels as torch custom ops."""

import contextlib
from typing import Any

import torch
from torch import Tensor

from risbf_torch.engine.kernels.cuda.apsa import apsa_kernel
from risbf_torch.engine.kernels.cuda.surface import surface_kernel
from risbf_torch.engine.kernels.tiles import Tile, tile_shape


def _records(reflection: Tensor, max_steps: int, trace: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Empty steps, idle steps and curve."""
    count = reflection.shape[0]
    curve = reflection.new_full((count, (max_steps + 1) * trace, 2), torch.nan, dtype=torch.float64)
    return reflection.new_empty(count, dtype=torch.int64), reflection.new_empty(count, dtype=torch.int64), curve


def _tile(loop: str, own: Tensor, antennas: int, reflection: Tensor) -> Tile:
    tile = tile_shape(
        loop, own.shape[1], own.shape[2], antennas, reflection.shape[1], reflection.dtype == torch.cdouble
    )
    if tile is None:
        raise ValueError(f"these sizes do not fit the {loop} kernel")
    return tile


def _launch(
    kernel: Any, tile: Tile, inputs: tuple[Tensor, ...], tolerance: float, outputs: tuple[Tensor, ...], *rest: Any
) -> None:
    first = inputs[0]
    dense = [x.to(torch.int8) if x.dtype == torch.bool else x.resolve_conj() for x in inputs]
    arrays = [*(x.contiguous() for x in dense), first.new_full((1,), tolerance, dtype=torch.float64), *outputs]
    if outputs[-1].numel() == 0:  # no curve is wanted, but the kernel needs a pointer
        arrays[-1] = outputs[-1].new_empty(2)
    with torch.cuda.device(first.device) if first.is_cuda else contextlib.nullcontext():
        kernel[(len(first),)](
            *(torch.view_as_real(x) if x.is_complex() else x for x in arrays), *rest, num_warps=tile.warps
        )


@torch.library.custom_op("risbf::surface_loop", mutates_args=())
def surface_op(
    offset: Tensor,
    tile: Tensor,
    target: Tensor,
    own: Tensor,
    reflection: Tensor,
    schedule: Tensor,
    max_steps: int,
    patience: int,
    tolerance: float,
    trace: bool,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The best reflection, the steps, the steps since the last gain, and the curve."""
    shape = _tile("surface", own, 1, reflection)
    outputs = reflection.new_empty(reflection.shape), *_records(reflection, max_steps, trace)
    sizes = *tile.shape[1:], schedule.shape[1], max_steps, patience, outputs[-1].shape[1]
    inputs = offset, tile, target, own, reflection, schedule
    _launch(surface_kernel, shape, inputs, tolerance, outputs, *sizes, shape.users, shape.groups, shape.elements)
    return outputs


@surface_op.register_fake
def _(*arguments: Any) -> tuple[Tensor, ...]:
    reflection, _, max_steps, _, _, trace = arguments[4:]
    return reflection.new_empty(reflection.shape), *_records(reflection, max_steps, trace)


@torch.library.custom_op("risbf::apsa_pass", mutates_args=())
def apsa_op(
    direct: Tensor,
    incoming: Tensor,
    outgoing: Tensor,
    target: Tensor,
    own: Tensor,
    reflection: Tensor,
    weights: Tensor,
    basis: Tensor,
    schedule: Tensor,
    max_steps: int,
    patience: int,
    tolerance: float,
    trace: bool,
    move_surface: bool,
    refresh: bool,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """The best reflection and weights, the steps, the steps since the last gain, and the curve."""
    elements, antennas = incoming.shape[2:]
    shape = _tile("apsa", own, antennas, reflection)
    outputs = (
        reflection.new_empty(reflection.shape),
        weights.new_empty(weights.shape),
        *_records(reflection, max_steps, trace),
    )
    sizes = *own.shape[1:], antennas, elements, schedule.shape[1], max_steps, patience, outputs[-1].shape[1]
    inputs = direct, incoming, outgoing, target, own, reflection, weights, basis.mH, schedule
    _launch(apsa_kernel, shape, inputs, tolerance, outputs, *sizes, *shape[:4], move_surface, refresh)
    return outputs


@apsa_op.register_fake
def _(*arguments: Any) -> tuple[Tensor, ...]:
    reflection, weights, _, _, max_steps, _, _, trace, _, _ = arguments[5:]
    return (
        reflection.new_empty(reflection.shape),
        weights.new_empty(weights.shape),
        *_records(reflection, max_steps, trace),
    )
