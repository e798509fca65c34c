"""The output of every solver."""

from __future__ import annotations

import dataclasses
import enum
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor


class Status(enum.IntEnum):
    """Why a solver stopped on an instance. `Solution.status` holds these as integers."""

    CONVERGED = 0
    ITERATION_LIMIT = 1
    INFEASIBLE = 2
    NON_FINITE = 3
    NO_PATH = 4
    SOLVER_FAILED = 5
    NO_USER = 6

    @property
    def advice(self) -> str:
        """What happened, and what may help."""
        return (
            "converged",
            "stopped at the iteration limit or the last layer",
            "no feasible point found: lower the targets or floors, loosen any limits, or give a joint solver more "
            "starts. An error_variance caps the "
            "SINR at any power, and a fixed reflection must be one that the surface has",
            "input that is NaN, infinite or not positive where it must be",
            "a user whose channel is zero on every path: leave that user out, with `present` or --drop-unreachable",
            "a breakdown of the arithmetic or of an external solver",
            "no user present",
        )[self]


@dataclasses.dataclass(eq=False)
class Solution:
    """Beamformers for a batch of channels, and what they achieve. It is a pytree of its `tensors`.

    Attributes:
        precoder: `[..., antennas, groups]`, or a column for each stream of each group.
        reflection: `[..., elements]`, of unit modulus unless the call fixed it; or as the solver's `surface` has it.
        sinr: `[..., users]`, or `[..., users · streams]`; linear, and 0 for an absent user.
        power: `[...]`, the transmit power, in the unit of the noise power.
        objective: `[...]`, the power (QoS), the smallest SINR / weight (max-min), the sum rate, or the utility.
        feasible: `[...]`, whether the returned tensors meet every target or the budget, and any limits and floors.
        status: `[...]`, a `Status` each.
        iterations: `[...]`, the steps taken.
        multipliers: `[..., users]`, each user's share in limiting the objective; sums to 1. Joint solvers only.
        residual: `[...]`, the distance from stationarity. Joint solvers only.
        trace: curves `[..., iterations]` by name, NaN after an instance's end. Only with `trace=True`.
        combiners: `[..., users, streams, user_antennas]`: `combiners[u] @ y_u` is user u's MMSE estimate of its
            streams. Only for users with several antennas.
    """

    precoder: Tensor
    reflection: Tensor
    sinr: Tensor
    power: Tensor
    objective: Tensor
    feasible: Tensor
    status: Tensor
    iterations: Tensor
    multipliers: Tensor | None = None
    residual: Tensor | None = None
    trace: dict[str, Tensor] | None = None
    combiners: Tensor | None = None

    @property
    def solved(self) -> Tensor:
        """`[...]`: feasible, and with no fault. An instance with no path is within any budget, and is not solved."""
        return self.feasible & (self.status < Status.INFEASIBLE)

    def tensors(self) -> dict[str, Tensor]:
        """Every tensor that is present, by name; a curve is named `trace_<name>`."""
        curves = {f"trace_{name}": curve for name, curve in (self.trace or {}).items()}
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)} | curves

    @classmethod
    def from_tensors(cls, tensors: dict[str, Tensor]) -> Solution:
        """The inverse of `tensors`."""
        trace = {name.removeprefix("trace_"): value for name, value in tensors.items() if name.startswith("trace_")}
        return cls(**{name: x for name, x in tensors.items() if not name.startswith("trace_")}, trace=trace or None)

    @classmethod
    def cat(cls, parts: Sequence[Solution]) -> Solution:
        """Join solutions along their first batch axis."""
        joined = {}
        tables = [part.tensors() for part in parts]
        for name in tables[0]:
            pieces = [table[name] for table in tables]
            if name.startswith("trace_"):
                length = max(piece.shape[-1] for piece in pieces)
                pieces = [torch.nn.functional.pad(x, (0, length - x.shape[-1]), value=math.nan) for x in pieces]
            joined[name] = torch.cat(pieces)
        return cls.from_tensors(joined)

    def map(self, change: Callable[[Tensor], Tensor]) -> Solution:
        """Apply a function to every tensor."""
        return self.from_tensors({name: change(value) for name, value in self.tensors().items()})

    def to(self, device: torch.device | str, non_blocking: bool = False) -> Solution:
        """The same solution on another device."""
        return self.map(lambda tensor: tensor.to(device=device, non_blocking=non_blocking))

    def detach(self) -> Solution:
        """The same solution, cut from the autograd graph."""
        return self.map(Tensor.detach)

    def reshape(self, batch: Sequence[int]) -> Solution:
        """The same solution with other batch axes."""
        return self.map(lambda tensor: tensor.reshape((*batch, *tensor.shape[self.power.ndim :])))

    def __getitem__(self, index: Any) -> Solution:
        """Index the batch axes."""
        index = index if isinstance(index, tuple) else (index,)
        return self.map(lambda tensor: tensor[(*index, *[slice(None)] * (tensor.ndim - self.power.ndim))])
