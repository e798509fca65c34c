"""Trying a surface's methods once, so that a mistake in them gets a message and not a wrong answer."""

import torch
from torch import Tensor

from risbf_torch.engine.phases import random_phases
from risbf_torch.model.surface import Surface
from risbf_torch.support.transforms import outside_transforms

_BATCH = 3, 1


def parameter_count(surface: Surface, elements: int, dtype: torch.dtype, device: torch.device, may_read: bool) -> int:
    """How many real parameters a surface has. Raises if it gives a wrong shape or no gradient.

    If it `may_read` from the device, it raises for NaN and for a gradient of zero too.
    """
    name = f"surface: {type(surface).__name__}"

    def require_finite(what: str, values: Tensor) -> None:
        if may_read and not values.isfinite().all():
            raise ValueError(f"{name}.{what} gave NaN or infinity")

    with outside_transforms(), torch.enable_grad():
        like = torch.empty(0, dtype=dtype, device=device)
        ideal = random_phases(_BATCH[0] * elements, 0, like).reshape(*_BATCH, elements)
        parameters = surface.start(ideal.clone())
        if not (isinstance(parameters, Tensor) and parameters.is_floating_point()):
            raise TypeError(f"{name}.start must give a real tensor, got {_kind(parameters)}")
        if parameters.shape[:-1] != _BATCH or parameters.shape[-1] == 0:
            shapes = f"{list(parameters.shape)} for an ideal reflection of {[*_BATCH, elements]}"
            raise ValueError(f"{name}.start must give the shape [..., P] with the same batch axes, got {shapes}")
        require_finite("start", parameters)

        leaf = torch.zeros_like(parameters, requires_grad=True)  # `requires_grad_` is refused inside `torch.func`
        parameters = parameters.detach() + leaf
        reflection = surface.reflection(parameters)
        shape = [*_BATCH, *surface.shape(elements)]
        if not (isinstance(reflection, Tensor) and reflection.is_complex()):
            raise TypeError(f"{name}.reflection must give a complex tensor, got {_kind(reflection)}")
        if list(reflection.shape) != shape:
            shapes = f"{list(reflection.shape)} for parameters of {list(parameters.shape)}"
            raise ValueError(f"{name}.reflection must give the shape {shape}, got {shapes}")
        require_finite("reflection", reflection)

        gradient = None
        if reflection.requires_grad:
            weights = random_phases(reflection.numel(), 1, reflection).reshape(shape)
            (gradient,) = torch.autograd.grad(reflection, parameters, weights, allow_unused=True)
        if gradient is None or (may_read and not gradient.any()):
            raise ValueError(
                f"{name}.reflection passes no gradient to its parameters. Write it in torch, with no `detach`, NumPy "
                "or rounding; for a finite set of values, see surfaces.States"
            )
        require_finite("reflection's gradient", gradient)
    return parameters.shape[-1]


def _kind(value: object) -> str:
    return str(value.dtype) if isinstance(value, Tensor) else type(value).__name__
