"""Points on the unit circle."""

import torch
from torch import Tensor

from risbf_torch.engine.settings import TINY
from risbf_torch.model.metrics import squared
from risbf_torch.support.constants import made_once
from risbf_torch.support.derivatives import with_derivative_of
from risbf_torch.support.transforms import is_differentiated


def unit_modulus(values: Tensor) -> Tensor:
    """`exp(j∠values)`, and 1 at zero."""
    values = torch.where(squared(values) > TINY, values, 1)
    return values * squared(values).rsqrt()


def round_phases(values: Tensor, bits: int | None) -> Tensor:
    """The nearest of the `2**bits` phases `exp(2πj k / 2**bits)`; with no bits, the nearest of any phase.

    A rounded phase turns as the one that was rounded does, which is the straight-through estimator.
    """
    if bits is None:
        return unit_modulus(values)
    spacing = 2 * torch.pi / 2**bits
    rounded = torch.exp(1j * (values.detach().angle().double() / spacing).round() * spacing).to(values.dtype)
    if not is_differentiated(values):
        return rounded
    smooth = unit_modulus(values)
    return with_derivative_of(rounded, smooth * (rounded * smooth.detach().conj()))


def random_phases(count: int, seed: int, like: Tensor) -> Tensor:
    """Uniform points, hashed from their index: the same on every device, with no generator. Never write to them."""
    return made_once(_hashed, count, seed, like.dtype, device=like.device)


def _hashed(count: int, seed: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    mask = 2**32 - 1
    bits = torch.arange(count, device=device)
    for key in (seed * 0x9E3779B9 + 1, (seed >> 32) + 0x7F4A7C15, 0x2545F491):
        bits = (bits + (key & mask)) & mask
        bits = ((bits ^ (bits >> 16)) * 0x45D9F3B) & mask
    return torch.exp(1j * (bits.double() * (2 * torch.pi / 2**32))).to(dtype)
