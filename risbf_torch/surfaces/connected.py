"""A beyond-diagonal surface, whose elements pass signals to their neighbours."""

import dataclasses

import torch
from torch import Tensor

from risbf_torch.engine.steps.factors import orthonormal
from risbf_torch.model.channels import Channels
from risbf_torch.model.metrics import exact_product
from risbf_torch.model.surface import Surface
from risbf_torch.support.arguments import whole
from risbf_torch.surfaces.common import LEEWAY, as_parameters, as_values, require_links


@dataclasses.dataclass(frozen=True)
class Connected(Surface):
    """A beyond-diagonal surface, whose elements are connected in blocks.

    A unitary matrix for each block takes the place of `diag(reflection)`. It is the group-connected model of Shen,
    Clerckx and Murch (2022). One block gives a fully connected surface. Its reflection is `[..., blocks, size, size]`.

    Args:
        size: the number of neighbouring elements in a block.
        reciprocal: whether each block must also be symmetric.
    """

    size: int
    reciprocal: bool = True

    def __post_init__(self) -> None:
        whole("size", self.size)
        if not isinstance(self.reciprocal, bool):
            raise TypeError(f"reciprocal: expected True or False, got {self.reciprocal!r}")

    def check(self, channels: Channels) -> None:
        require_links(self, channels)
        if channels.elements % self.size:
            raise ValueError(f"size: expected a divisor of the {channels.elements} elements, got {self.size}")

    def shape(self, elements: int) -> tuple[int, ...]:
        return elements // self.size, self.size, self.size

    def start(self, ideal: Tensor) -> Tensor:
        diagonal = ideal.sqrt() if self.reciprocal else ideal
        return self._parameters_of(torch.diag_embed(diagonal.unflatten(-1, (-1, self.size))))

    def resume(self, reflection: Tensor) -> Tensor:
        """A symmetric unitary Θ is `Q Qᵀ` for the unitary factor of `a I + conj(a) Θ`, with nearly any number a."""
        if not self.reciprocal:
            return self._parameters_of(reflection)
        number = 0.8 + 0.6j
        identity = torch.eye(self.size, device=reflection.device)
        root = orthonormal(number * identity.double() + number.conjugate() * reflection.to(torch.cdouble), 1e-14)
        return self._parameters_of(root.to(reflection.dtype))

    def _parameters_of(self, unitary: Tensor) -> Tensor:
        """Scaled to entries of about 3, at which each bends the objective no more than an angle does."""
        return as_parameters(unitary * 3 * self.size**0.5, 3)

    def reflection(self, parameters: Tensor) -> Tensor:
        """The parameters are free matrices. A block is the unitary factor Q of one, or `Q Qᵀ` if reciprocal."""
        unitary = orthonormal(as_values(parameters, -1, self.size, self.size))
        return exact_product(unitary, unitary.mT) if self.reciprocal else unitary

    def leaving(self, ris_user: Tensor, reflection: Tensor) -> Tensor:
        by_block = ris_user.unflatten(-1, (-1, self.size)).transpose(-3, -2)
        return exact_product(by_block, reflection).transpose(-3, -2).flatten(-2)

    def holds(self, reflection: Tensor) -> Tensor:
        miss = (exact_product(reflection, reflection.mH) - torch.eye(self.size, device=reflection.device)).abs()
        if self.reciprocal:
            miss = miss + (reflection - reflection.mT).abs()
        return miss.amax((-3, -2, -1)) <= LEEWAY
