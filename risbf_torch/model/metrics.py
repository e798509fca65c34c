"""What a pair of beamformers achieves on given channels."""

import torch
from torch import Tensor

from risbf_torch.model.channels import Channels


def squared(values: Tensor) -> Tensor:
    """`|values|²`, with a finite gradient at zero."""
    return (values * values.conj()).real


def total_power(precoder: Tensor) -> Tensor:
    """`Σ ‖w_i‖²`, `[...]`."""
    return squared(precoder).sum((-2, -1))


def signal_and_interference(heard: Tensor, own: Tensor) -> tuple[Tensor, Tensor]:
    """Each user's power from its own group's beam and from all the others; `heard` is `[..., users, groups]`."""
    gain = squared(heard)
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


def reflected_paths(incoming: Tensor, outgoing: Tensor, reflection: Tensor) -> Tensor:
    """`(outgoing[u] · reflection) @ incoming[the feed of u]` for every user u: there is one feed, or one a user."""
    scaled = (outgoing * reflection[..., None, :]).unflatten(-2, (incoming.shape[-3], -1))
    return exact_product(scaled, incoming).flatten(-3, -2)


def without_absent(
    direct: Tensor, incoming: Tensor, outgoing: Tensor, present: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The links with zeros for the absent users, so that what they held reaches neither a result nor a gradient."""
    if incoming.shape[-3] == outgoing.shape[-2]:
        incoming = torch.where(present[..., None, None], incoming, 0)
    return torch.where(present[..., None], direct, 0), incoming, torch.where(present[..., None], outgoing, 0)


def effective_channel(channels: Channels, reflection: Tensor) -> Tensor:
    """The end-to-end channel `[..., users, antennas]` under `reflection` `[..., elements]`; 0 for absent users."""
    if reflection.shape[-1:] != (channels.elements,):
        raise ValueError(f"reflection: expected shape [..., {channels.elements}], got {list(reflection.shape)}")
    paths = channels._paths()
    direct, incoming, outgoing = paths if channels.present is None else without_absent(*paths, channels.present)
    return direct + reflected_paths(incoming, outgoing, reflection)


def sinr(channels: Channels, precoder: Tensor, reflection: Tensor) -> Tensor:
    """Every user's linear SINR, `[..., users]`: equation (1). Differentiable in all that it takes."""
    if precoder.shape[-2:] != (channels.antennas, channels.group_count):
        expected = f"[..., antennas={channels.antennas}, groups={channels.group_count}]"
        raise ValueError(f"precoder: expected shape {expected}, got {list(precoder.shape)}")
    noise = channels.noise_power if channels.present is None else torch.where(channels.present, channels.noise_power, 1)
    amplitude = noise.sqrt().to(channels.dtype.to_real())
    heard = exact_product(effective_channel(channels, reflection) / amplitude[..., None], precoder)
    signal, interference = signal_and_interference(heard, channels.membership)
    return signal / (interference + 1)
