"""What a pair of beamformers achieves on given channels."""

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


def combine_paths(direct: Tensor | None, bs_ris: Tensor, ris_user: Tensor, reflection: Tensor) -> Tensor:
    """`direct + ris_user @ diag(reflection) @ bs_ris`."""
    reflected = (ris_user * reflection[..., None, :]) @ bs_ris
    return reflected if direct is None else direct + reflected


def effective_channel(channels: Channels, reflection: Tensor) -> Tensor:
    """The end-to-end channel `[..., users, antennas]` under `reflection` `[..., elements]`."""
    if reflection.shape[-1:] != (channels.elements,):
        raise ValueError(f"reflection: expected shape [..., {channels.elements}], got {list(reflection.shape)}")
    return combine_paths(channels.direct, channels.bs_ris, channels.ris_user, reflection)


def sinr(channels: Channels, precoder: Tensor, reflection: Tensor) -> Tensor:
    """Every user's linear SINR, `[..., users]`: equation (1). Differentiable in all that it takes."""
    if precoder.shape[-2:] != (channels.antennas, channels.group_count):
        expected = f"[..., antennas={channels.antennas}, groups={channels.group_count}]"
        raise ValueError(f"precoder: expected shape {expected}, got {list(precoder.shape)}")
    amplitude = channels.noise_power.sqrt().to(channels.bs_ris.real.dtype)
    heard = (effective_channel(channels, reflection) / amplitude[..., None]) @ precoder
    signal, interference = signal_and_interference(heard, channels.membership)
    return signal / (interference + 1)
