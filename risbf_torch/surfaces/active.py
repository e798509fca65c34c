"""A surface that amplifies."""

import dataclasses
import math

import torch
from torch import Tensor

from risbf_torch.model.channels import Channels
from risbf_torch.model.metrics import phasor, squared
from risbf_torch.model.surface import Surface
from risbf_torch.support.arguments import positive
from risbf_torch.surfaces.common import LEEWAY, as_parameters, as_values, require_links

STRETCH = 2.5
"""The factor on the polar amplitudes. At its top, one then bends the objective no more than a phase does."""


@dataclasses.dataclass(frozen=True)
class Active(Surface):
    """A surface whose elements amplify, and add noise of their own.

    It is the model of Zhang, Dai, Chen and others (2023), with one budget for the base station and the surface. A
    solution's `power` is what the two radiate together.

    Args:
        noise_power: the noise that each element adds before it amplifies, linear.
        most_gain: the largest amplitude of an element. By default there is no limit.
    """

    noise_power: float
    most_gain: float | None = None

    def __post_init__(self) -> None:
        positive("noise_power", self.noise_power, zero=True)
        if self.most_gain is not None:
            positive("most_gain", self.most_gain)

    def check(self, channels: Channels) -> None:
        require_links(self, channels)

    def start(self, ideal: Tensor) -> Tensor:
        return self.resume(ideal * min(1.0, 0.9 * (self.most_gain or math.inf)))

    def resume(self, reflection: Tensor) -> Tensor:
        if self.most_gain is not None:
            share = (reflection.abs() / self.most_gain).clamp_max(1)
            reflection = reflection.sgn() * share.asin() * self.most_gain
        gain_parameter, size = _common_gain(squared(reflection))
        return torch.cat([gain_parameter, as_parameters(reflection / size, 1)], -1)

    def reflection(self, parameters: Tensor) -> Tensor:
        """The parameters are a common level, and each element's value on that scale."""
        values = as_values(parameters[..., 1:], -1)
        values = values * (parameters[..., :1] / values.shape[-1] ** 0.5).exp()
        if self.most_gain is None:
            return values
        return values * torch.sinc(values.abs() / (torch.pi * self.most_gain))  # the amplitude is a sine, up to its top

    def noise(self) -> float:
        return self.noise_power

    def drawn(self, reflection: Tensor) -> Tensor:
        return squared(reflection)

    def holds(self, reflection: Tensor) -> Tensor:
        return (reflection.abs() <= (self.most_gain or math.inf) * (1 + LEEWAY)).all(-1)

    def _for_step(self) -> Surface:
        return _Polar(self.noise_power, self.most_gain) if type(self) is Active else self


class _Polar(Active):
    """The same surface, by amplitudes and phases. The accelerated step needs those; L-BFGS takes longer on them."""

    def resume(self, reflection: Tensor) -> Tensor:
        amplitude = reflection.abs()
        if self.most_gain is not None:
            amplitude = (amplitude / self.most_gain).clamp_max(1).asin() * self.most_gain
        gain_parameter, size = _common_gain(amplitude.square())
        return torch.cat([STRETCH * gain_parameter, STRETCH * amplitude / size, reflection.angle()], -1)

    def reflection(self, parameters: Tensor) -> Tensor:
        """The parameters are a common level, each element's amplitude on that scale, and each one's phase."""
        amplitude, phase = parameters[..., 1:].chunk(2, -1)
        amplitude = amplitude / STRETCH * (parameters[..., :1] / (STRETCH * phase.shape[-1] ** 0.5)).exp()
        if self.most_gain is not None:
            amplitude = (amplitude / self.most_gain).sin() * self.most_gain
        return amplitude * phasor(phase)


def _common_gain(gains: Tensor) -> tuple[Tensor, Tensor]:
    """The parameter for the common level of these power gains, and the amplitude that it stands for."""
    size = gains.mean(-1, keepdim=True).sqrt()
    size = torch.where(size > 0, size, 1)
    return size.log() * gains.shape[-1] ** 0.5, size
