"""What a solver needs to know of a kind of surface."""

import torch
from torch import Tensor

from risbf_torch.model.channels import Channels
from risbf_torch.model.metrics import phasor


class Surface:
    """The base class for a kind of surface. A subclass defines `start` and `reflection`.

    A solver moves the surface's real *parameters* freely. So every value of them must give a reflection that the
    surface can take. Each method must work on any batch axes `...`, and keep its argument's precision and device.

    >>> import risbf_torch as rb
    >>> class Pairs(rb.surfaces.Surface):
    ...     def start(self, ideal):
    ...         return ideal[..., ::2].angle()
    ...     def reflection(self, parameters):
    ...         return (1j * parameters).exp().repeat_interleave(2, -1)
    >>> found = rb.JointMMF(surface=Pairs())(rb.Scenario(ris=(4, 4)).sample(1), 0.01).reflection
    >>> bool((found[:, 0] == found[:, 1]).all())
    True
    """

    def start(self, ideal: Tensor) -> Tensor:
        """Return real parameters `[..., P]` that come near an ideal surface's reflection `[..., elements]`."""
        raise NotImplementedError(f"surface: {type(self).__name__} must define start(ideal)")

    def reflection(self, parameters: Tensor) -> Tensor:
        """Return the complex reflection `[..., *shape(elements)]` for these parameters. It must be differentiable."""
        raise NotImplementedError(f"surface: {type(self).__name__} must define reflection(parameters)")

    def shape(self, elements: int) -> tuple[int, ...]:
        """The shape of one reflection."""
        return (elements,)

    def check(self, channels: Channels) -> None:
        """Raise `ValueError` if this surface does not fit the channels."""

    def holds(self, reflection: Tensor) -> Tensor | bool:
        """Whether the surface can take a reflection, `[...]`. It is part of `Solution.feasible`."""
        return True

    def resume(self, reflection: Tensor) -> Tensor:
        """Return the parameters of one of this surface's own reflections, for a warm start."""
        return self.start(torch.exp(1j * reflection.angle()))

    def variants(self, parameters: Tensor) -> list[Tensor]:
        """Other parameters to try beside those of a start. A solver begins at the best."""
        return []

    def choices(self, reflection: Tensor) -> Tensor | None:
        """For a surface with a finite set of values: the values to try for each element, `[..., elements, choices]`.

        They must include the value nearest to the present one. `reflection(parameters)` may then lie between the
        values, and a solver ends on one of them.
        """
        return None

    def leaving(self, ris_user: Tensor, reflection: Tensor) -> Tensor:
        """What each receiving antenna receives of a signal that falls on each element, `[..., rows, elements]`.

        `ris_user` has that shape too. The antennas of one user are neighbouring rows.
        """
        return ris_user * reflection[..., None, :]

    def noise(self) -> float | None:
        """The power of the noise that each element adds to what falls on it."""
        return None

    def drawn(self, reflection: Tensor) -> Tensor | None:
        """The power that each element takes from the budget, over the power that falls on it: `[..., elements]`."""
        return None

    def _for_step(self) -> "Surface":
        """The same surface, in the parameters that suit the accelerated step."""
        return self


class Ideal(Surface):
    """Free phases at full amplitude; with `bits`, on the grid of `2**bits` phases."""

    def __init__(self, bits: int | None = None) -> None:
        self.bits = bits

    def start(self, ideal: Tensor) -> Tensor:
        return ideal.angle()

    def reflection(self, parameters: Tensor) -> Tensor:
        return phasor(parameters)

    def choices(self, reflection: Tensor) -> Tensor | None:
        if self.bits is None:
            return None
        spacing = 2 * torch.pi / 2**self.bits
        nearest = (reflection.angle().double() / spacing).round()
        places = nearest[..., None] + torch.arange(-1, 2, device=reflection.device)
        return self.reflection(places % 2**self.bits * spacing).to(reflection.dtype)


def nearest_choice(surface: Surface, reflection: Tensor) -> Tensor:
    """Each element at the nearest value that it has."""
    choices = surface.choices(reflection)
    if choices is None:
        return reflection
    nearest = (choices - reflection[..., None]).abs().argmin(-1, keepdim=True)
    return choices.gather(-1, nearest)[..., 0]


def imitation(surface: Surface, ideal: Tensor) -> Tensor:
    """The reflection that a surface gives when it is set as an ideal one would be."""
    return nearest_choice(surface, surface.reflection(surface.start(ideal)))


def amplified(reflection: Tensor, share: Tensor) -> Tensor:
    """The reflection at a `share` `[...]` of its power."""
    return reflection * share.sqrt().to(reflection.dtype).reshape(*share.shape, *[1] * (reflection.ndim - share.ndim))


def dimmed(surface: Surface, reflection: Tensor, share: Tensor) -> Tensor:
    """The same, as nearly as the surface can give that."""
    return nearest_choice(surface, surface.reflection(surface.resume(amplified(reflection, share))))


def is_amplifying(surface: Surface) -> bool:
    return surface.noise() is not None or type(surface).drawn is not Surface.drawn


def is_diagonal(surface: Surface) -> bool:
    """Whether each element only multiplies what falls on it."""
    return getattr(surface.leaving, "__func__", None) is Surface.leaving and not is_amplifying(surface)


def has_choices(surface: Surface) -> bool:
    return type(surface).choices is not Surface.choices


def require_elements(channels: Channels, surface: Surface) -> None:
    if channels.elements == 0:
        raise ValueError(f"surface={type(surface).__name__} and channels with no surface do not go together")


def require_surface(surface: object) -> Surface | None:
    if surface is not None and not isinstance(surface, Surface):
        got = f"the class {surface.__name__}, not one of it" if isinstance(surface, type) else type(surface).__name__
        raise TypeError(f"surface: expected a risbf_torch.surfaces.Surface, such as Practical(); got {got}")
    return surface
