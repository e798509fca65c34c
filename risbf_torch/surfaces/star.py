"""A surface that reflects and transmits at once."""

import dataclasses
from collections.abc import Sequence

import torch
from torch import Tensor

from risbf_torch.model.channels import Channels
from risbf_torch.model.metrics import squared
from risbf_torch.model.surface import Surface
from risbf_torch.support.arguments import Array, as_mask
from risbf_torch.support.constants import constant
from risbf_torch.surfaces.common import LEEWAY, as_parameters, as_values


@dataclasses.dataclass(frozen=True)
class STAR(Surface):
    """A surface that simultaneously transmits and reflects (STAR).

    Each element reflects r and transmits t, with `|r|² + |t|² = 1` and free phases. It is the energy-splitting model
    of Mu, Liu, Guo, Lin and Schober (2022). Its reflection is `[..., 2, elements]`: first r, then t.

    Args:
        transmitted: a boolean for each user. It is true for those behind the surface, who receive t.
    """

    transmitted: Sequence[bool] | Array

    def __post_init__(self) -> None:
        mask = as_mask("transmitted", self.transmitted)
        if mask.ndim != 1:
            raise ValueError(f"transmitted: expected one boolean for each user, got shape {list(mask.shape)}")
        object.__setattr__(self, "transmitted", tuple(mask.tolist()))

    def check(self, channels: Channels) -> None:
        if len(self.transmitted) != channels.users:
            got = len(self.transmitted)
            raise ValueError(f"transmitted: expected one boolean for each of {channels.users} users, got {got}")

    def shape(self, elements: int) -> tuple[int, ...]:
        return 2, elements

    def start(self, ideal: Tensor) -> Tensor:
        behind = sum(map(int, self.transmitted)) / len(self.transmitted)
        return self.resume(torch.stack([(1 - behind) ** 0.5 * ideal, behind**0.5 * ideal], -2))

    def resume(self, reflection: Tensor) -> Tensor:
        """Scaled so that each parameter bends the objective no more than an angle does."""
        return 3 * as_parameters(reflection, 2)

    def reflection(self, parameters: Tensor) -> Tensor:
        sides = as_values(parameters, 2, -1)
        return sides * squared(sides).sum(-2, keepdim=True).rsqrt()

    def leaving(self, ris_user: Tensor, reflection: Tensor) -> Tensor:
        user_antennas = ris_user.shape[-2] // len(self.transmitted)
        sides = tuple(int(is_behind) for is_behind in self.transmitted for _ in range(user_antennas))
        return ris_user * reflection.index_select(-2, constant(sides, torch.long, reflection.device))

    def holds(self, reflection: Tensor) -> Tensor:
        return ((squared(reflection).sum(-2) - 1).abs() <= LEEWAY).all(-1)
