"""Rician fading, which may follow a first-order Gauss-Markov process over time."""

import itertools
import numbers
from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.support.arguments import whole


class Fading(NamedTuple):
    """Draws links for a batch `[count]`, with any axes for the slots and for further draws after that."""

    batch: tuple[int, ...]
    correlation: float | None  # of neighbouring slots
    generator: torch.Generator
    dtype: torch.dtype

    @staticmethod
    def of(
        count: int,
        slots: int | None,
        correlation: float | None,
        fadings: int | None,
        generator: torch.Generator,
        dtype: torch.dtype,
    ) -> "Fading":
        if (slots is None) != (correlation is None):
            raise ValueError("slots and correlation go together: give both, or neither")
        if correlation is not None and not (isinstance(correlation, numbers.Real) and abs(correlation) <= 1):
            raise ValueError(f"correlation: expected a number from -1 to 1, got {correlation!r}")
        later = (whole(name, size) for name, size in (("slots", slots), ("fadings", fadings)) if size is not None)
        return Fading((whole("count", count), *later), correlation, generator, dtype)

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(*shape, generator=self.generator, dtype=torch.float, device=self.generator.device)

    def link(self, sight: Tensor, rician: float, amplitude: Tensor) -> Tensor:
        """A link with this line of sight, which is a matrix, or one for each of the `count`. So is the `amplitude`."""
        later = [None] * (len(self.batch) - 1)
        sight, amplitude = (x[:, *later] if x.ndim == 3 else x for x in (sight, amplitude))
        scattered = 1 / (1 + rician)
        link = self._scatter(sight.shape[-2:]).mul_(scattered**0.5).add_(sight, alpha=(1 - scattered) ** 0.5)
        return link.mul_(amplitude)

    def _scatter(self, shape: torch.Size) -> Tensor:
        """Standard complex normal entries. They are drawn in single precision, so that both precisions agree."""
        device = self.generator.device
        scatter = torch.randn(*self.batch, *shape, generator=self.generator, dtype=torch.cfloat, device=device)
        scatter = scatter.to(self.dtype)
        if self.correlation is not None:
            for before, now in itertools.pairwise(scatter.unbind(1)):
                now.mul_((1 - self.correlation**2) ** 0.5).add_(before, alpha=self.correlation)
        return scatter
