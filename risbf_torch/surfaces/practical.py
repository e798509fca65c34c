"""Elements whose amplitude follows their phase."""

import dataclasses
import math
import numbers

import torch
from torch import Tensor

from risbf_torch.model.surface import Surface
from risbf_torch.support.arguments import positive
from risbf_torch.surfaces.common import LEEWAY


@dataclasses.dataclass(frozen=True)
class Practical(Surface):
    """A lossy surface, in which an element's amplitude depends on its phase.

    The phase θ has the amplitude `least + (1 - least) · ((sin(θ - offset) + 1) / 2)^steepness`. `offset` is in
    radians. The model and its defaults are those of Abeywickrama, Zhang, Wu and Yuen (2020).
    """

    least: float = 0.2
    steepness: float = 1.6
    offset: float = 0.43 * math.pi

    def __post_init__(self) -> None:
        if positive("least", self.least, zero=True) > 1:
            raise ValueError(f"least: expected an amplitude from 0 to 1, got {self.least}")
        positive("steepness", self.steepness, zero=True)
        if not isinstance(self.offset, numbers.Real) or not abs(self.offset) <= 2 * math.pi:
            raise ValueError(f"offset: expected radians from -2π to 2π, got {self.offset!r}")

    def amplitude(self, phase: Tensor) -> Tensor:
        height = ((phase - self.offset).sin() + 1) / 2
        height = height.clamp_min(1e-30) if self.steepness < 1 else height  # whose slope at 0 would be infinite
        return self.least + (1 - self.least) * height**self.steepness

    def start(self, ideal: Tensor) -> Tensor:
        return ideal.angle()

    def variants(self, parameters: Tensor) -> list[Tensor]:
        """Each element at the phase that reaches furthest in its present direction, of those on a grid around it."""
        turns = torch.arange(-8, 9, dtype=parameters.dtype, device=parameters.device) * (math.pi / 18)
        reach = self.amplitude(parameters[..., None] + turns) * turns.cos()
        return [parameters + turns[reach.argmax(-1)]]

    def reflection(self, parameters: Tensor) -> Tensor:
        return torch.polar(self.amplitude(parameters), parameters)

    def holds(self, reflection: Tensor) -> Tensor:
        is_on_curve = (reflection.abs() - self.amplitude(reflection.angle())).abs() <= LEEWAY
        is_dark = reflection.abs() + self.least <= LEEWAY  # and so has no phase to go by
        return (is_on_curve | is_dark).all(-1)
