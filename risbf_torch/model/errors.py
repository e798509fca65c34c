"""The error of an estimate: its size beside the channel's, and draws of it."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from risbf_torch.support.memory import require_memory
from risbf_torch.support.seeds import seeded


def mean_square_gain(direct: Tensor, incoming: Tensor, outgoing: Tensor) -> Tensor:
    """The mean square of each end-to-end row's entries, over random phases of the surface: `[..., rows]`."""
    by_element = _mean_square(outgoing[..., None]) * _mean_square(incoming)
    return _mean_square(direct) + by_element.sum(-1)


def draw_errors(variance: Tensor, shape: Sequence[int], dtype: torch.dtype, seed: int) -> Tensor:
    """White Gaussian ones of the shape `[..., users, user_antennas, antennas]`, for a variance `[..., users]`."""
    require_memory(32 * math.prod(shape), f"{shape[0]} draws of these channels", variance.device)
    white = torch.randn(*shape, generator=seeded(seed, variance.device), dtype=dtype, device=variance.device)
    return white * variance.sqrt().to(dtype)[..., None, None]


def _mean_square(link: Tensor) -> Tensor:
    """The mean square over the last axis; in double, since the squares of small single-precision links vanish."""
    return torch.linalg.vector_norm(link, dim=-1, dtype=torch.cdouble).square() / link.shape[-1]
