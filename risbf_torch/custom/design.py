"""What a user's functions get, and calling them so that a mistake in one gets a message."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.problem import Job
from risbf_torch.engine.products import times_constant
from risbf_torch.model.system import Reception
from risbf_torch.support.transforms import is_differentiated, is_mapped, may_be_forward


class Design(NamedTuple):
    """Beamformers and what they achieve, as the functions of a `JointCustom` get them.

    The tensors have one flat batch axis, double precision and the caller's units.

    Attributes:
        precoder: `[batch, antennas, groups]`.
        reflection: `[batch, elements]`, or the shape of the solver's `surface`.
        channel: end to end, `[batch, users, antennas]`, or `[batch, users, user_antennas, antennas]`.
        sinr: linear, `[batch, users]`, or `[batch, users · streams]`.
        power: the transmit power, `[batch]`.
        present: whether each user is there, in the shape of `sinr`. An absent user's channel and SINR are 0.
    """

    precoder: Tensor
    reflection: Tensor
    channel: Tensor
    sinr: Tensor
    power: Tensor
    present: Tensor


Function = Callable[..., Tensor]


class Link(NamedTuple):
    """What a reflection makes of a job's links."""

    reflection: Tensor
    channel: Tensor  # [batch, rows, antennas]
    rows: Tensor  # the same, over the amplitude of the noise
    element_noise: Tensor | None

    @staticmethod
    def under(job: Job, reflection: Tensor) -> "Link":
        system = job.system()
        leaving = system.leaving(reflection)
        if is_differentiated(system.incoming) or may_be_forward():
            channel = system.channel(leaving)
        else:  # the same, with a quicker backward pass
            by_feed = leaving.unflatten(1, (system.incoming.shape[1], -1))
            channel = system.direct + times_constant(by_feed, system.incoming).flatten(1, 2)
        return Link(reflection, channel, system.over_noise(channel), system.element_noise(leaving))

    def reception(self, job: Job, precoder: Tensor) -> Reception:
        return Reception(self.rows @ precoder, job.system().white(precoder), self.element_noise)

    def design(self, job: Job, precoder: Tensor) -> Design:
        system, present = job.system(), job.problem.present
        reception = self.reception(job, precoder)
        sinr = torch.where(present, system.sinr(reception, system.best_combiners(reception)), 0)
        power = system.spent(precoder, self.reflection).total
        reflection = self.reflection if job.has_surface else self.reflection[:, :0]
        channel = self.channel if job.user_antennas == 1 else self.channel.unflatten(1, (system.users, -1))
        return Design(precoder, reflection, channel, sinr, power, present)


@dataclasses.dataclass(frozen=True)
class Functions:
    """The smallest term of `objective(design, **data)` is to be raised while `constraints(design, **data) >= 0`."""

    objective: Function
    constraints: Function | None

    def terms_at(self, design: Design, data: dict[str, Tensor] | None) -> Tensor:
        """`[batch, terms]`."""
        return _called("objective", self.objective, design, data or {})

    def constraints_at(self, design: Design, data: dict[str, Tensor] | None) -> Tensor:
        """`[batch, constraints]`, which may be none."""
        if self.constraints is None:
            return design.power.new_zeros(len(design.power), 0)
        return _called("constraints", self.constraints, design, data or {})


def _called(name: str, function: Function, design: Design, data: dict[str, Tensor]) -> Tensor:
    """The function's values `[batch, n]`."""
    count = len(design.power)
    try:
        values: Any = function(design, **data)
    except (TypeError, IndexError, AttributeError, RuntimeError) as error:
        if isinstance(error, torch.OutOfMemoryError):
            raise
        raise ValueError(
            f"{name}: it failed on a design of {count} instances ({error}). It is called as "
            f"{name}(design{''.join(f', {key}=...' for key in data)}), in double precision, on any part of the batch. "
            "So it must be torch code, and take what differs between instances from the call's `data`"
        ) from error
    if not (isinstance(values, Tensor) and values.is_floating_point()):
        got = values.dtype if isinstance(values, Tensor) else type(values).__name__
        raise ValueError(f"{name}: expected a real tensor, got {got}")
    if values.ndim not in (1, 2) or len(values) != count or values.numel() == 0:
        raise ValueError(
            f"{name}: expected the shape [{count}] or [{count}, n] for a design of {count} instances, got "
            f"{list(values.shape)}"
        )
    return values.double().reshape(count, -1)


def refuse(name: str, is_wrong: Tensor, fault: str, design: Design) -> None:
    """Raise if a function is wrong at any instance's design, and say where."""
    if is_mapped(is_wrong) or not is_wrong.any():
        return
    index = int(is_wrong.int().argmax())
    sinrs = ", ".join(f"{sinr:.3g}" for sinr in design.sinr[index].tolist())
    hint = "It must be defined for every design within the budget, also one that breaks a constraint"
    if not design.present[index].all():
        hint = "An absent user has an SINR of 0: leave it out with torch.where(design.present, ...)"
    raise ValueError(f"{name}: it {fault} at the SINRs [{sinrs}] and the power {design.power[index]:.3g}. {hint}")
