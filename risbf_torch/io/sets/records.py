"""Channels and their solutions as the records of a structured NumPy array."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from risbf_torch.model.channels import LINK_AXES, Channels
from risbf_torch.model.solution import Solution
from risbf_torch.model.surface import Surface
from risbf_torch.model.system import System

_OF_CHANNELS = (*LINK_AXES, "noise_power", "present", "error_variance")


def as_records(channels: Channels, solution: Solution) -> np.ndarray:
    """A record for each entry of the first batch axis. A link that all share is in every one."""
    tensors = channels[...]._tensors() | solution.tensors()
    arrays = {name: tensor.numpy(force=True) for name, tensor in tensors.items()}
    records = np.empty(len(channels), [(name, array.dtype, array.shape[1:]) for name, array in arrays.items()])
    for name, array in arrays.items():
        records[name] = array
    return records


def from_records(records: np.ndarray, groups: Sequence[int], streams: int | None) -> tuple[Channels, Solution]:
    """The inverse of `as_records`. `streams` is `None` for users with one antenna."""
    tensors = {name: torch.from_numpy(records[name].copy()) for name in records.dtype.names or ()}
    links = {name: tensors.pop(name) for name in _OF_CHANNELS if name in tensors}
    return Channels(**links, groups=groups, streams=streams), Solution.from_tensors(tensors)


def with_fixed_phases(channels: Channels, solution: Solution, surface: Surface | None) -> Solution:
    """Turn each beam so that the first present user of its group gets a real, positive signal at its first antenna.

    That changes no SINR, and one more rounding is within the headroom that a solver leaves.
    """
    system = System.of(channels, surface).double()
    precoder = solution.precoder.to(torch.cdouble)
    received = system.channel(system.leaving(solution.reflection.to(torch.cdouble))) @ precoder
    listens = channels.membership if channels.present is None else channels.membership & channels.present[..., None]
    first = listens.int().argmax(-2, keepdim=True).repeat_interleave(channels.streams, -1) * channels.user_antennas
    turn = _phase_of(received.gather(-2, first.expand(*received.shape[:-2], 1, -1)))

    turned = solution.tensors() | {"precoder": (precoder * turn.conj()).to(solution.precoder)}
    if solution.combiners is not None:
        by_stream = (system.own * turn).sum(-1).unflatten(-1, (channels.users, -1))
        turned["combiners"] = (solution.combiners * by_stream[..., None]).to(solution.combiners)
    return Solution.from_tensors(turned)


def _phase_of(values: Tensor) -> Tensor:
    """1 where there is none, as for a beam that is off."""
    return torch.where((values != 0) & values.isfinite(), values.sgn(), 1)
