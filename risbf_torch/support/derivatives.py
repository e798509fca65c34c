"""Identities that watch over the derivatives which pass them, in every mode of differentiation."""

from typing import Any

import torch
from torch import Tensor

from risbf_torch.support.batches import finite, keep
from risbf_torch.support.transforms import is_differentiated


def guarded(tensor: Tensor) -> Tensor:
    """`tensor`, through which an instance passes back no gradient unless all of its gradient is finite."""
    return _Guarded.apply(tensor) if is_differentiated(tensor) else tensor


def first_order(tensor: Tensor) -> Tensor:
    """`tensor`, through which a second derivative raises."""
    return _FirstOrder.apply(tensor) if is_differentiated(tensor) else tensor


def without_derivative(value: Tensor, beside: Tensor, message: str) -> Tensor:
    """`value`, which moves with the inputs of `beside` in a way that is not known.

    A backward pass through it raises the `message`. Forward mode cannot tell what will be used, so its tangent is NaN.
    """
    return _Unknown.apply(value.detach(), beside, message)


def with_derivative_of(value: Tensor, other: Tensor) -> Tensor:
    """`value`, to whose derivative that of `other` is added. `other` must be finite."""
    return value + (other - other.detach()).to(value.dtype)


class _Identity(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(tensor: Tensor) -> Tensor:
        return tensor.view_as(tensor)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        pass


class _Guarded(_Identity):
    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        return keep(finite(gradient), gradient, 0)

    @staticmethod
    def jvp(context: Any, tangent: Tensor) -> Tensor:
        return tangent.view_as(tangent)


class _FirstOrder(_Identity):
    """A first derivative gains a zero that depends on the input, and that cannot be differentiated."""

    @staticmethod
    def forward(tensor: Tensor) -> Tensor:
        return tensor.clone()

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        context.save_for_backward(*inputs)
        context.save_for_forward(*inputs)

    @staticmethod
    def backward(context: Any, derivative: Tensor) -> Tensor:
        (tensor,) = context.saved_tensors
        return derivative + _Refusal.apply(tensor)

    jvp = backward  # type: ignore[assignment]


class _Refusal(_Identity):
    @staticmethod
    def forward(tensor: Tensor) -> Tensor:
        return tensor.new_zeros(())

    @staticmethod
    def backward(context: Any, derivative: Tensor) -> Tensor:
        raise NotImplementedError(
            "a joint solver, or a solver with gradient_steps, has first derivatives only. For second derivatives, "
            "use unrolled or pretrained layers without gradient_steps"
        )

    jvp = backward  # type: ignore[assignment]


class _Unknown(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor, beside: Tensor, message: str) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Tensor, Tensor, str], output: Tensor) -> None:
        value, _, context.message = inputs
        context.save_for_forward(value)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> None:
        raise RuntimeError(context.message)

    @staticmethod
    def jvp(context: Any, *_: Tensor) -> Tensor:
        (value,) = context.saved_tensors
        return value * torch.nan
