"""What several surfaces, and the outer loop, use."""

import torch
from torch import Tensor

from risbf_torch.model.channels import Channels
from risbf_torch.model.surface import Surface

LEEWAY = 1e-4
"""How far rounding may take a reflection from one that its surface has."""


def as_parameters(values: Tensor, axes: int) -> Tensor:
    """The real and imaginary parts of the last `axes` of complex values, in one row."""
    return torch.view_as_real(values.resolve_conj()).flatten(-axes - 1)


def as_values(parameters: Tensor, *shape: int) -> Tensor:
    """The inverse of `as_parameters`."""
    return torch.complex(*parameters.unflatten(-1, (*shape, 2)).unbind(-1))


def require_links(surface: Surface, channels: Channels) -> None:
    if channels.cascade is not None:
        raise ValueError(f"surface: {type(surface).__name__} needs bs_ris and ris_user, which a cascade does not hold")
