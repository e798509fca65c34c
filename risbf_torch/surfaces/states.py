"""Elements that switch between a few measured values."""

import dataclasses
from collections.abc import Sequence

import torch
from torch import Tensor

from risbf_torch.model.surface import Surface
from risbf_torch.support.arguments import Array, as_tensor
from risbf_torch.support.constants import constant
from risbf_torch.surfaces.common import LEEWAY

MOST_STATES = 256

ALIKE = 1e-6
"""The relative distance within which single precision cannot tell two states apart."""


@dataclasses.dataclass(frozen=True)
class States(Surface):
    """A surface whose elements each take one of these complex `values`, such as those measured on a real element."""

    values: Sequence[complex] | Array

    def __post_init__(self) -> None:
        values = as_tensor("values", self.values).to(torch.cdouble)
        if values.ndim != 1 or not 2 <= len(values) <= MOST_STATES:
            raise ValueError(f"values: expected a list of 2 to {MOST_STATES} reflections, got {list(values.shape)}")
        if not values.isfinite().all():
            raise ValueError(f"values: expected finite numbers, got {values.tolist()}")
        if (values - values[0]).abs().max() <= ALIKE * values.abs().max():
            raise ValueError(
                f"values: expected at least two that differ, got {values.tolist()}. For a surface with one setting, "
                "give a solver that as its fixed `reflection`"
            )
        object.__setattr__(self, "values", tuple(values.tolist()))

    def _table(self, like: Tensor) -> Tensor:
        return constant(tuple(self.values), like.dtype.to_complex(), like.device)

    def start(self, ideal: Tensor) -> Tensor:
        states = self._table(ideal)
        agreement = (ideal[..., None].conj() * states).real / states.abs().max()
        return (3 * agreement).softmax(-1).sqrt().flatten(-2)

    def resume(self, reflection: Tensor) -> Tensor:
        distance = (reflection[..., None] - self._table(reflection)).abs()
        is_nearest = distance == distance.amin(-1, keepdim=True)
        return (is_nearest.to(distance.dtype) + 0.1 / len(self.values)).flatten(-2)

    def reflection(self, parameters: Tensor) -> Tensor:
        """The parameters mix the states, so that an element can pass between them. A solver ends on the `choices`."""
        weights = parameters.unflatten(-1, (-1, len(self.values))).square()
        return (weights * self._table(parameters)).sum(-1) / weights.sum(-1)

    def choices(self, reflection: Tensor) -> Tensor:
        return self._table(reflection).expand(*reflection.shape, -1)

    def holds(self, reflection: Tensor) -> Tensor:
        distance = (reflection[..., None] - self._table(reflection)).abs()
        return (distance.amin(-1) <= LEEWAY).all(-1)
