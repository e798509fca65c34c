"""The arithmetic of powers and paths that the model and the engine share."""

import torch
from torch import Tensor


def squared(values: Tensor) -> Tensor:
    """`|values|²`, with a finite gradient at zero."""
    return (values * values.conj()).real


def phasor(angle: Tensor) -> Tensor:
    """`exp(j·angle)`."""
    return torch.complex(angle.cos(), angle.sin())


def total_power(precoder: Tensor) -> Tensor:
    """`Σ ‖w_i‖²`, `[...]`."""
    return squared(precoder).sum((-2, -1))


def signal_and_interference(received: Tensor, own: Tensor) -> tuple[Tensor, Tensor]:
    """Each user's power from its own group's beam and from all the others; `received` is `[..., users, groups]`."""
    gain = squared(received)
    return (gain * own).sum(-1), (gain * ~own).sum(-1)


def has_fast_products() -> bool:
    """Whether torch may round the factors of single-precision products, as to TF32. That can cost several dB."""
    try:
        return torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:  # it was set for one back end only
        return True


def exact_product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right` for complex tensors, to their own precision whatever torch's setting, which is left as it is."""
    if left.dtype == right.dtype == torch.cfloat and has_fast_products():
        return (left.to(torch.cdouble) @ right.to(torch.cdouble)).to(torch.cfloat)
    return left @ right


def by_feed(leaving: Tensor, incoming: Tensor) -> Tensor:
    """`leaving[u] @ incoming[the feed of u]` for every row u: there is one feed, or one a row."""
    return exact_product(leaving.unflatten(-2, (incoming.shape[-3], -1)), incoming).flatten(-3, -2)


def without_absent(
    direct: Tensor, incoming: Tensor, outgoing: Tensor, present: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The links with zeros for the absent users, so that what they held reaches neither a result nor a gradient.

    `present` is `[..., users]`, and a user may have several rows.
    """
    if (user_antennas := outgoing.shape[-2] // present.shape[-1]) > 1:
        present = present.repeat_interleave(user_antennas, -1)
    if incoming.shape[-3] == outgoing.shape[-2]:
        incoming = torch.where(present[..., None, None], incoming, 0)
    return torch.where(present[..., None], direct, 0), incoming, torch.where(present[..., None], outgoing, 0)
