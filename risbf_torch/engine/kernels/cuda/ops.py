"""The Triton kernels as torch custom ops."""

import contextlib
from typing import Any

import torch
from torch import Tensor

from risbf_torch.engine.kernels.cuda.accelerated import accelerated_kernel
from risbf_torch.engine.kernels.cuda.apsa import apsa_kernel
from risbf_torch.engine.kernels.cuda.surface import surface_kernel
from risbf_torch.engine.kernels.tiles import Tile, tile_shape
from risbf_torch.engine.settings import ROUNDING
from risbf_torch.engine.steps.surface import gram_ridge
from risbf_torch.support.arguments import on_device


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
    kernel: Any, tile: Tile, inputs: tuple[Tensor, ...], numbers: list[float], outputs: tuple[Tensor, ...], *rest: Any
) -> None:
    """The `numbers` go in a tensor between the inputs and the outputs, since a launch would round them to float32."""
    first = inputs[0]
    dense = [(x.view(torch.int8) if x.dtype == torch.bool else x.resolve_conj()).contiguous() for x in inputs]
    pointers = [x if x.numel() else x.new_empty(2) for x in outputs]  # a curve that is not wanted still needs one
    arrays = [*dense, on_device(numbers, torch.float64, first.device), *pointers]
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
    relative: bool,
    trace: bool,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The best reflection, the steps, the steps since the last gain, and the curve."""
    shape = _tile("surface", own, 1, reflection)
    outputs = reflection.new_empty(reflection.shape), *_records(reflection, max_steps, trace)
    sizes = *tile.shape[1:], schedule.shape[1], max_steps, patience, outputs[-1].shape[1], int(relative)
    inputs = offset, tile, target, own, reflection, schedule
    _launch(surface_kernel, shape, inputs, [tolerance], outputs, *sizes, shape.users, shape.groups, shape.elements)
    return outputs


@surface_op.register_fake
def _(*arguments: Any) -> tuple[Tensor, ...]:
    reflection, _, max_steps, _, _, _, trace = arguments[4:]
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
    relative: bool,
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
    sizes = (
        *own.shape[1:],
        antennas,
        elements,
        schedule.shape[1],
        max_steps,
        patience,
        outputs[-1].shape[1],
        int(relative),
    )
    inputs = direct, incoming, outgoing, target, own, reflection, weights, basis.mH, schedule
    _launch(
        apsa_kernel,
        shape,
        inputs,
        [tolerance],
        outputs,
        *sizes,
        *shape[:4],
        move_surface,
        refresh,
        incoming.shape[1] > 1,
    )
    return outputs


@apsa_op.register_fake
def _(*arguments: Any) -> tuple[Tensor, ...]:
    reflection, weights, _, _, max_steps, _, _, _, trace, _, _ = arguments[5:]
    return (
        reflection.new_empty(reflection.shape),
        weights.new_empty(weights.shape),
        *_records(reflection, max_steps, trace),
    )


def _accelerated_outputs(
    reflection: Tensor, precoder: Tensor, shares: Tensor, max_steps: int, trace: bool
) -> tuple[Any, ...]:
    (count, users), groups = shares.shape, precoder.shape[-1]
    point = (x.new_empty(x.shape) for x in (reflection, precoder, shares))
    ends = shares.new_empty(count, dtype=torch.int64), shares.new_empty(count), shares.new_empty(count)
    return *point, *ends, precoder.new_full((count, (max_steps + 1) * trace + 1, 2, groups, users), torch.nan)


@torch.library.custom_op("risbf::accelerated_loop", mutates_args=())
def accelerated_op(
    direct: Tensor,
    incoming: Tensor,
    outgoing: Tensor,
    target: Tensor,
    own: Tensor,
    reflection: Tensor,
    precoder: Tensor,
    shares: Tensor,
    user_phases: Tensor,
    free: Tensor,
    schedule: Tensor,
    qos: bool,
    max_steps: int,
    tolerance: float,
    trace: bool,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
    """The layers, or with a tolerance the joint loop.

    Returns the reflection, precoder and shares; the steps, residual and noise; and the mix and what is heard of it, at
    each step if traced and then at the end.
    """
    (count, feeds, elements, antennas), (users, groups) = incoming.shape, own.shape[1:]
    shape = _tile("layers", own, antennas, reflection)
    outputs = _accelerated_outputs(reflection, precoder, shares, max_steps, trace)
    scratch = (
        free.new_zeros(count, shape.groups + 7, elements),
        precoder.new_empty(count, 2, shape.groups, shape.antennas),
    )
    inputs = direct, incoming, outgoing, target, own, reflection, precoder, shares, user_phases, free, schedule
    numbers = [tolerance, ROUNDING[direct.dtype], gram_ridge(2 * users * groups, direct.dtype)]
    sizes = users, groups, antennas, elements, feeds, schedule.shape[1], max_steps, outputs[-1].shape[1] - 1, int(qos)
    _launch(
        accelerated_kernel,
        shape,
        inputs,
        numbers,
        (*scratch, *outputs),
        *sizes,
        shape.groups,
        shape.users,
        shape.antennas,
    )
    return outputs


@accelerated_op.register_fake
def _(*arguments: Any) -> tuple[Tensor, ...]:
    reflection, precoder, shares, _, _, _, _, max_steps, _, trace = arguments[5:]
    return _accelerated_outputs(reflection, precoder, shares, max_steps, trace)
