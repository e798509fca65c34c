"""The beamformers that a caller passes: their checks, and warnings of the slips that have a valid shape."""

from collections.abc import Sequence

import torch
from torch import Tensor

from risbf_torch.model.channels import Channels
from risbf_torch.model.surface import Surface, is_amplifying
from risbf_torch.support.arguments import Array, as_tensor, widened
from risbf_torch.support.transforms import is_mapped
from risbf_torch.support.warning import warn

_LARGEST_REAL = 1 + 1e-5
"""The real value, with room for rounding, beyond which a passive element's reflection looks like an angle."""


def as_reflection(channels: Channels, surface: Surface, value: Array | None, dtype: torch.dtype) -> Tensor:
    """Check a reflection, and bring it to the channels' device. Real values are taken as they are."""
    if value is None and channels.elements:
        raise TypeError(f"reflection: these channels have a surface of {channels.elements} elements, so they need one")
    reflection = torch.zeros(0, dtype=dtype) if value is None else as_tensor("reflection", value)
    shape = tuple(surface.shape(channels.elements))
    if tuple(reflection.shape[-len(shape) :]) != shape:
        expected = ", ".join(map(str, shape))
        raise ValueError(f"reflection: expected shape [..., {expected}], got {list(reflection.shape)}")
    warn_of_slips("reflection", reflection, channels, surface)
    widened("reflection", reflection, channels.batch_shape, *shape)
    return reflection.to(channels.device, dtype)


def as_beamformers(
    channels: Channels, surface: Surface, precoder: Array, reflection: Array | None, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """The precoder and the reflection, whose batch axes must broadcast with the channels' and with each other."""
    beams = as_tensor("precoder", precoder)
    columns = channels.group_count * channels.streams
    if beams.shape[-2:] != (channels.antennas, columns):
        expected = f"[..., antennas={channels.antennas}, groups{' · streams' * (channels.streams > 1)}={columns}]"
        raise ValueError(f"precoder: expected shape {expected}, got {list(beams.shape)}")
    values = as_reflection(channels, surface, reflection, dtype)
    batch = widened("reflection", values, channels.batch_shape, *surface.shape(channels.elements))
    widened("precoder", beams, batch, channels.antennas, columns)
    return beams.to(channels.device, dtype), values


def warn_of_slips(name: str, reflection: Tensor, channels: Channels, surface: Surface | None) -> None:
    """Warn of angles in the place of a reflection, and of the matrix `diag(reflection)` in that of its diagonal."""
    elements = channels.elements
    is_vector = surface is None or tuple(surface.shape(elements)) == (elements,)
    is_square = is_vector and elements > 1 and reflection.shape[-2:] == (elements, elements)
    has_odd_form = not reflection.is_complex() or (is_square and _widens(reflection, channels.batch_shape))
    if not _may_read(reflection, has_odd_form):
        return
    values = reflection.detach()
    if is_square and _is_diagonal(values):
        warn(
            f"{name}: this {elements} × {elements} matrix is diagonal, and is taken for a batch of {elements} surfaces "
            "with one element on in each. Pass the vector theta, and not diag(theta)"
        )
    if _looks_like_angles(values) and (surface is None or not is_amplifying(surface)):
        warn(f"{name}: its values are real, and some lie beyond ±1. If they are angles, pass exp(1j * angles)")


def _widens(reflection: Tensor, batch: Sequence[int]) -> bool:
    return not batch or batch[-1] != reflection.shape[-2]


def _may_read(tensor: Tensor, has_odd_form: bool) -> bool:
    """Reading stalls a GPU, so there the shape or the dtype must have raised the doubt."""
    if torch.compiler.is_compiling() or is_mapped(tensor):
        return False
    return tensor.is_cpu or (has_odd_form and tensor.is_cuda and not torch.cuda.is_current_stream_capturing())


def _is_diagonal(matrices: Tensor) -> bool:
    on_diagonal = matrices.diagonal(dim1=-2, dim2=-1).count_nonzero()
    return bool(on_diagonal > 0) and bool(on_diagonal == matrices.count_nonzero())


def _looks_like_angles(values: Tensor) -> bool:
    if values.is_complex() and values.imag.any():
        return False
    return bool((values.real.abs() > _LARGEST_REAL).any()) if values.dtype != torch.bool else False
