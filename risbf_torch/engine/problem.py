"""The form in which loops see their input: one batch axis, noise 1, and a transmit power near `BUDGET`."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.model.channels import Channels
from risbf_torch.model.metrics import combine_paths, squared

BUDGET = 10.0
"""The paper's 10 mW. APSA's step on the weights depends on the unit of power, so every problem is put in this one."""


class Problem(NamedTuple):
    """A normalised batch. Surface-sized arrays keep the caller's precision, and user-sized ones are double."""

    direct: Tensor  # [batch, users, antennas]
    bs_ris: Tensor  # [batch, elements, antennas]
    ris_user: Tensor  # [batch, users, elements]
    target: Tensor  # [batch, users]: SINR targets, or max-min weights
    own: Tensor  # [batch, users, groups], true at the user's own group

    def effective(self, reflection: Tensor) -> Tensor:
        """The end-to-end channel H, `[batch, users, antennas]`, in double precision."""
        return combine_paths(self.direct, self.bs_ris, self.ris_user, reflection).to(torch.complex128)

    def take(self, index: Tensor | slice) -> Problem:
        return Problem(*(tensor[index] for tensor in self))


class Start(NamedTuple):
    """Where a loop begins, in the problem's units."""

    reflection: Tensor  # [batch, elements]
    precoder: Tensor | None = None  # [batch, antennas, groups]; an all-zero one counts as none
    shares: Tensor | None = None  # [batch, users]
    user_phases: Tensor | float = 1.0  # with no precoder: the phase at which each user should hear its beam


class Run(NamedTuple):
    """Where a loop ends, before the exact scaling of the precoder."""

    reflection: Tensor
    precoder: Tensor
    iterations: Tensor  # [batch]
    status: Tensor  # [batch]: CONVERGED, ITERATION_LIMIT or SOLVER_FAILED
    curves: dict[str, Tensor]
    shares: Tensor | None = None
    residual: Tensor | None = None

    def as_start(self) -> Start:
        return Start(self.reflection, self.precoder, self.shares)


def keep(mask: Tensor, kept: Tensor, other: Tensor | complex) -> Tensor:
    """`kept` for the instances in `mask` `[batch]`, and `other` for the rest."""
    return torch.where(mask.reshape(*mask.shape, *[1] * (kept.ndim - 1)), kept, other)


def finite(tensor: Tensor) -> Tensor:
    """Whether each instance is free of NaN and infinity, which its sum would carry."""
    return tensor.detach()[..., None].flatten(1).sum(1).isfinite()


def guarded(tensor: Tensor) -> Tensor:
    """`tensor`, through which an instance passes back no gradient unless all of its gradient is finite."""
    if tensor.requires_grad and torch.is_grad_enabled():
        tensor = tensor.view_as(tensor)
        tensor.register_hook(lambda gradient: None if gradient is None else keep(finite(gradient), gradient, 0))
    return tensor


def normalise(channels: Channels, target: Tensor, power: Tensor | None) -> tuple[Problem, Tensor, Tensor]:
    """Normalise a finite, flat batch with a direct path.

    Returns the problem; the unit `[batch]` that turns its precoders into the caller's; and whether every user can
    be reached `[batch]`. With no budget, the unit comes from the power that the users would need one by one.
    """
    assert channels.direct is not None
    amplitude = channels.noise_power.double().sqrt()
    parts = torch.view_as_real(channels.bs_ris.detach().resolve_conj()).flatten(1)
    peak = torch.maximum(parts.amax(1), -parts.amin(1)).double()
    bs_ris = _scaled(channels.bs_ris, torch.where(peak > 0, 1 / peak, 0)[:, None])
    direct, ris_user = _scaled(channels.direct, 1 / amplitude), _scaled(channels.ris_user, peak[:, None] / amplitude)
    through = squared(ris_user) * _row_power(bs_ris)[:, None]
    gain = (_row_power(direct) + through.sum(-1)).double()
    reachable = (gain > 0).all(-1)
    if power is None:
        power = (target / keep(reachable, gain, 1.0)).sum(-1)
    unit = (power / BUDGET).sqrt()
    direct = keep(reachable, _scaled(direct, unit[:, None]), stand_in(direct))
    own = channels.membership.expand(len(unit), -1, -1)
    return Problem(direct, bs_ris, _scaled(ris_user, unit[:, None]), target, own), unit, reachable


def _scaled(link: Tensor, factor: Tensor) -> Tensor:
    """Each row times a real factor. Real arithmetic is several times faster here than complex."""
    parts = torch.view_as_real(link.resolve_conj()).flatten(-2)
    return torch.view_as_complex((parts * factor.to(parts.dtype)[..., None]).unflatten(-1, (-1, 2)).contiguous())


def _row_power(link: Tensor) -> Tensor:
    return torch.linalg.vector_norm(torch.view_as_real(link).flatten(-2), dim=-1).square()


def stand_in(direct: Tensor) -> Tensor:
    """A harmless direct channel `[users, antennas]`, solved in the place of an instance that cannot be."""
    return random_phases(direct[0].numel(), 0, direct).reshape(direct.shape[1:])


def random_phases(count: int, seed: int, like: Tensor) -> Tensor:
    """Uniform points on the unit circle, hashed from their index: the same on every device, with no generator."""
    mask = 2**32 - 1
    bits = torch.arange(count, device=like.device)
    for key in (seed * 0x9E3779B9 + 1, (seed >> 32) + 0x7F4A7C15, 0x2545F491):
        bits = (bits + (key & mask)) & mask
        bits = ((bits ^ (bits >> 16)) * 0x45D9F3B) & mask
    return torch.exp(1j * (bits.double() * (2 * torch.pi / 2**32))).to(like.dtype)
