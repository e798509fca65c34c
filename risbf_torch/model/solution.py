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
    """Why a solver stopped on an instance. `Solution.status` holds these as integers.

    Those under `INFEASIBLE` come with a valid answer. The others are *faults*.

    Attributes:
        STALLED: paper mode met its stopping rule with the phases that it began with. Only the precoder is optimised.
        CONVERGED: the stopping rule was met.
        ITERATION_LIMIT: the last allowed step was taken. Unrolled layers always end so. A joint solver also ends so
            if its step shrinks to nothing.
        INFEASIBLE: no point was found that meets the targets or floors within the limits. Or the surface cannot take
            the fixed `reflection`.
        NON_FINITE: the input holds NaN or infinity. On a GPU, a target, budget or noise that is not positive also
            ends so.
        NO_PATH: a user's channel is zero on every path.
        SOLVER_FAILED: the arithmetic or an external solver broke down.
        NO_USER: no user is `present`.
    """

    STALLED = -1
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
            "a valid answer that keeps its starting phases, since the paper's step sizes do not suit this set-up: use "
            "pretrained layers or a joint solver, or another phase_step",
            "converged",
            "stopped at the iteration limit or the last layer, with a valid answer",
            "no feasible point: lower the targets or floors, loosen any limits, or give a joint solver more starts. "
            "An error_variance caps the SINR at any power. A fixed reflection must be one that the surface can take",
            "input that is NaN or infinite, or a target, budget or noise that is not positive",
            "a user whose channel is zero on every path: leave that user out, with `present` or --drop-unreachable",
            "a breakdown of the arithmetic or of an external solver",
            "no user present",
        )[self - Status.STALLED]


@dataclasses.dataclass(eq=False)
class Solution:
    """What a solver returns: the beamformers for a batch of channels, and what they achieve.

    You can index its batch axes `...`, batch it in a `DataLoader`, and return it from a function under `torch.func`.

    Attributes:
        precoder: the beams, `[..., antennas, groups]`. With several streams, each stream has a column.
        reflection: the surface, `[..., elements]`. Its amplitudes are 1, unless the call fixed it. Another kind of
            `surface` has its own amplitudes and shape.
        sinr: linear, `[..., users]`, or `[..., users · streams]`. It is 0 for an absent user.
        power: the transmit power, `[...]`, in the unit of the noise power.
        objective: what was optimised, `[...]`: the power, the smallest SINR / weight, the sum rate or the utility.
        feasible: whether these tensors meet the targets or the budget, and any limits and floors, `[...]`.
        status: why the solver stopped, `[...]`. Each is a `Status`.
        iterations: the steps taken, `[...]`. Paper mode counts its subgradient steps. A joint solver adds up the
            layers and steps of all its starts. Where its outer loop runs, it counts that loop's steps.
        multipliers: how much each user limits the objective, `[..., users]`. They sum to 1. Joint solvers only.
        residual: the relative gain that one more step predicts, `[...]`. Joint solvers only.
        trace: with `trace=True`, curves `[..., points]` by name. A curve is NaN after its instance has stopped.
            `steps` says how many of the `iterations` had been taken at each point of `objective`.
        combiners: for users with several antennas, `[..., users, streams, user_antennas]`. `combiners[u] @ y_u` is
            user u's minimum mean square error (MMSE) estimate of its streams.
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
        """Whether each instance is `feasible` and has no fault, `[...]`. Take means over these instances."""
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

    def pin_memory(self) -> Solution:
        """What `DataLoader(pin_memory=True)` calls."""
        return self.map(lambda tensor: tensor.contiguous().pin_memory())

    def __len__(self) -> int:
        if self.power.ndim == 0:
            raise TypeError("this solution is of one instance, with no batch axis")
        return len(self.power)

    def __bool__(self) -> bool:
        return True  # where `__len__` would raise for one instance

    def __getitem__(self, index: Any) -> Solution:
        """Index the batch axes."""
        index = index if isinstance(index, tuple) else (index,)
        return self.map(lambda tensor: tensor[(*index, *[slice(None)] * (tensor.ndim - self.power.ndim))])
