"""The records that pass between a call and its loop: what to solve, a point, and how a loop ended."""

from __future__ import annotations

import enum
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from risbf_torch.engine.harmonics import Harmonics
from risbf_torch.model.limits import LimitTable
from risbf_torch.model.metrics import by_feed, exact_product
from risbf_torch.model.surface import Ideal, Surface, is_amplifying
from risbf_torch.model.system import System, combined
from risbf_torch.support.transforms import is_differentiated

BUDGET = 10.0
"""The paper's 10 mW. APSA's step on the weights depends on the unit of power, so every problem is put in this one."""

State = TypeVar("State")
Other = TypeVar("Other")


class Goal(enum.IntEnum):
    """What the steps optimise. `risbf_torch.objectives.built_in` has all else that differs between these."""

    POWER = 0  # the least power that meets the targets
    MARGIN = 1  # the largest smallest SINR / weight within the budget
    RATE = 2  # the largest weighted sum of the groups' rates within the budget


class Aim(NamedTuple):
    """What the accelerated step optimises, and for how many channels at once."""

    goal: Goal
    band: int = 1  # this many neighbours in the batch share one surface


class Model(NamedTuple):
    """What a loop's problem has beyond the paper's model. Powers are in the loop's unit.

    A loop moves the surface's *setting*. That is the reflection of an ideal surface, `exp(jθ)` for the parameters θ of
    one with `harmonics`, and the real parameters of any other.
    """

    user_antennas: int = 1
    surface: Surface | None = None
    harmonics: Harmonics | None = None
    held: Tensor | None = None  # the reflection of an amplifying surface that does not move; the setting is then idle
    element_noise: Tensor | None = None  # [batch]: of an amplifying surface
    limits: LimitTable | None = None
    least_price: Tensor | None = None  # [batch]: the lowest price under those limits, over the mean one

    @property
    def has_parameters(self) -> bool:
        """Whether the setting is real parameters."""
        return self.surface is not None and self.harmonics is None and self.held is None

    @property
    def calls_surface(self) -> bool:
        """Whether a step runs the surface's own code."""
        return self.surface is not None and self.harmonics is None


class Problem(NamedTuple):
    """A batch of links and users. Loops get it normalised: noise 1, and a transmit power near `BUDGET`.

    User u receives `direct[u] + (outgoing[u] · reflection) @ incoming[its feed]`. Three links have one feed, `bs_ris`,
    for all users. A cascade has a feed for each user, and `outgoing` is then only a scale. Surface-sized arrays keep
    the caller's precision, and user-sized ones are double. An absent user's links are zero.

    Where users have several antennas, the links have a row for each, and all else is for each stream.
    """

    direct: Tensor  # [batch, users, antennas]
    incoming: Tensor  # [batch, feeds, elements, antennas]
    outgoing: Tensor  # [batch, users, elements]
    target: Tensor  # [batch, users]: SINR targets, max-min weights, or the weight of the user's group in the rate
    own: Tensor  # [batch, users, groups]: true at the group of a user who is present
    present: Tensor  # [batch, users]
    base_weight: Tensor | None = None  # [batch]: in a band, the unit of the channel's objective; 0 leaves it out
    model: Model = Model()

    def has_kernel(self, band: int) -> bool:
        """Whether a kernel can take the accelerated step. Its combiners need three links and a surface of their own."""
        is_combined_alone = self.model.user_antennas == 1 or (band == 1 and self.incoming.shape[-3] == 1)
        return is_combined_alone and not self.model.calls_surface

    def reflection_at(self, setting: Tensor) -> Tensor:
        """The reflection that a loop counts on. It is the setting itself for an ideal surface."""
        model = self.model
        if model.held is not None:
            return model.held
        if model.harmonics is not None:
            return model.harmonics.at(setting)
        return setting if model.surface is None else model.surface.reflection(setting).to(self.outgoing.dtype)

    def leaving(self, reflection: Tensor) -> Tensor:
        """What each row receives of a signal that falls on each element."""
        surface = self.model.surface
        return (
            self.outgoing * reflection[..., None, :] if surface is None else surface.leaving(self.outgoing, reflection)
        )

    def reflected(self, reflection: Tensor) -> Tensor:
        """The paths by way of the surface, `[batch, users, antennas]`, in double precision."""
        return by_feed(self.leaving(reflection.to(self.outgoing.dtype)), self.incoming).to(torch.cdouble)

    def effective(self, reflection: Tensor) -> Tensor:
        """The end-to-end channel H."""
        return self.reflected(reflection) + self.direct

    def through(self, precoder: Tensor) -> Tensor:
        """What each user receives of each beam by way of each element, `[batch, groups, users, elements]`."""
        incident = exact_product(precoder.to(self.incoming.dtype).mT[..., None, :, :], self.incoming.mT)
        return incident.transpose(-3, -2) * self.outgoing[..., None, :, :]

    def under(self, reflection: Tensor) -> Problem:
        """The problem that is left once the surface is fixed: all is direct, beside one element that does nothing.

        An amplifying surface stays, since it adds noise and takes power.
        """
        model = self.model
        if model.element_noise is not None:
            return self._replace(model=model._replace(held=reflection))
        *batch, users, antennas = self.direct.shape
        nothing = self.outgoing.new_zeros(())
        return self._replace(
            direct=self.effective(reflection).to(nothing.dtype),
            incoming=nothing.expand(*batch, 1, 1, antennas),
            outgoing=nothing.expand(*batch, users, 1),
            model=model._replace(surface=None, harmonics=None),
        )

    def scaled(self, gain: Tensor) -> Problem:
        """Multiply each user's channel by `gain` `[batch, streams]`. `incoming`, the largest array, is not copied."""
        if (count := self.model.user_antennas) > 1:
            gain = gain.unflatten(-1, (self.direct.shape[-2] // count, -1))[..., 0].repeat_interleave(count, -1)
        factor = gain.to(self.direct.real.dtype)[..., None]
        return self._replace(direct=self.direct * factor, outgoing=self.outgoing * factor)

    def by_streams(self, combiners: Tensor | None) -> Problem:
        """The paper's model, in which each stream is a user who listens through its combiner, on an ideal surface."""
        direct, incoming, outgoing = combined(combiners, self.direct), self.incoming, self.outgoing
        if combiners is not None and incoming.shape[-3] > 1:
            paths = outgoing[..., None] * incoming
            incoming = combined(combiners, paths.flatten(-2)).unflatten(-1, paths.shape[-2:])
            outgoing = incoming.new_ones(()).expand(incoming.shape[:-1])
        else:
            outgoing = combined(combiners, outgoing)
        return self._replace(direct=direct, incoming=incoming, outgoing=outgoing, model=Model())

    def double(self) -> Problem:
        return self._replace(
            direct=self.direct.to(torch.cdouble),
            incoming=self.incoming.to(torch.cdouble),
            outgoing=self.outgoing.to(torch.cdouble),
        )


class Beamformers(NamedTuple):
    """A reflection with its precoder, as a loop ends with."""

    reflection: Tensor
    precoder: Tensor


class Point(NamedTuple):
    """Where a loop starts or ends."""

    reflection: Tensor  # [batch, elements]; in a loop, the surface's setting
    precoder: Tensor | None = None  # [batch, antennas, groups]; an all-zero one counts as none
    multipliers: Tensor | None = None  # [batch, users]: the multipliers y
    user_phases: Tensor | None = None  # [batch, users]: with no precoder, what each should receive of its beam
    prices: Tensor | None = None  # [batch, antennas], and last that of an amplifying surface: the limits' multipliers
    combiners: Tensor | None = None  # [batch, users, streams a user, user_antennas], of length 1

    @property
    def beamformers(self) -> Beamformers:
        """Of a point that has a precoder."""
        assert self.precoder is not None
        return Beamformers(self.reflection, self.precoder)


class Job(NamedTuple):
    """A call's arguments in the caller's units, as views that are broadcast to its batch.

    The engine solves a job with no `error` or `least_sinr`; the others are reduced to that. Its `surface`, `limits` and
    `user_antennas` become the `Model` of a loop's problem.
    """

    problem: Problem
    noise: Tensor  # [batch, users]
    power: Tensor | None  # [batch]: the budget; None for QoS
    start: Point | None
    reflection: Tensor | None = None  # [batch, elements]: a surface that is given, and not optimised
    error: Tensor | None = None  # [batch, users]: the variance of the channel's error
    surface: Surface | None = None
    user_antennas: int = 1
    schedule: Tensor | None = None  # [batch, layers, columns]: the values for each layer, if the method takes any
    columns: dict[int, Tensor] | None = None  # [batch, layers] each: the call's own values for the schedule's columns
    has_surface: bool = True  # if not, the problem has one element that does nothing
    limits: LimitTable | None = None
    least_sinr: Tensor | None = None  # [batch, users]: a floor under each user, beside a utility
    importance: Tensor | None = None  # [batch]: in a band, the weight of the channel's objective
    group_pairs: int = 0  # the ordered pairs of users that are in one group, absent ones included
    harmonics: Harmonics | None = None  # of the `surface`, if it has any
    error_share: Tensor | None = None  # [batch]: of the noise that stands for an error, and so grows with the power
    serving: Tensor | None = None  # [batch, antennas, groups]: false where the precoder must be 0
    data: dict[str, Tensor] | None = None  # [batch, ...] each: for a user's own functions

    @property
    def is_papers_model(self) -> bool:
        """Whether the surface is ideal, each user has one antenna, and only the total power counts."""
        return self.surface is None and self.user_antennas == 1 and self.limits is None

    @property
    def turns_surface(self) -> bool:
        return self.has_surface and self.reflection is None

    @property
    def calls_surface(self) -> bool:
        """Whether the surface has no `harmonics`, so that only its own code can say what it does."""
        return self.surface is not None and self.harmonics is None

    @property
    def budget(self) -> Tensor:
        """The `power` of a job that has one."""
        assert self.power is not None
        return self.power

    @property
    def floors(self) -> Tensor:
        """The `least_sinr` of a utility's job."""
        assert self.least_sinr is not None
        return self.least_sinr

    @property
    def most_power(self) -> Tensor:
        """The budget, or all that the limits allow if that is less but not nothing."""
        if self.limits is None:
            return self.budget
        total = self.limits.total(self.surface is not None and is_amplifying(self.surface))
        return torch.where((total < self.budget) & (total > 0), total, self.budget)

    @property
    def batch(self) -> torch.Size:
        return self.noise.shape[:-1]

    @property
    def is_warm(self) -> bool:
        """Whether the start has a precoder, so that a joint solver needs no openings."""
        return self.start is not None and self.start.precoder is not None

    @property
    def warm_start(self) -> Beamformers:
        """The start of a job that `is_warm`."""
        assert self.start is not None
        return self.start.beamformers

    def tensors(self) -> list[Tensor]:
        """The job's tensors. Every call asks several times, and walking a pytree would take a tenth of its time."""
        nested = *self.problem, *(self.start or ()), *(self.columns or {}).values(), *(self.limits or ())
        nested = *nested, *(self.data or {}).values()
        return [x for x in (*nested, *self[1:]) if isinstance(x, Tensor)]

    def needs_derivatives(self) -> bool:
        """Whether a derivative may be taken in any of them."""
        return any(map(is_differentiated, self.tensors()))

    def system(self) -> System:
        """The job's links under the whole signal model."""
        given = self.problem
        surface = self.surface or Ideal()
        links = given.direct, given.incoming, given.outgoing
        return System(*links, given.own, self.noise, self.error, surface, self.user_antennas)


class Run(NamedTuple, Generic[State]):
    """What every loop returns."""

    state: State
    steps: Tensor  # [batch]
    done: Tensor  # [batch]: false where the limit ended the loop
    curves: dict[str, Tensor]  # [batch, steps + 1] each, NaN after an instance's end; empty unless traced
    score: Tensor | None = None  # [batch]: ranks runs on one instance, and higher is better
    residual: Tensor | None = None  # [batch]: the distance from stationarity
    memory: Any = None  # what the loop needs to carry on from its end, if the `Mode` is resumable

    def at(self, state: Other) -> Run[Other]:
        """The same run, with its end in another form."""
        return Run(state, *self[1:])


class Mode(NamedTuple):
    """What a caller wants of a loop besides the result."""

    trace: bool = False
    checkpointing: bool = False
    score: bool = False  # of the layers; the joint loop always gives it
    resumable: bool = False  # keep the `memory` that a later call carries on from
    slopes: bool = False  # of the joint loop on single channels: give its `Slopes` as the `memory`


class Slopes(NamedTuple):
    """How a run's score follows its problem, as the best precoder does too. They are for the precoder at its end."""

    received: Tensor  # [batch, users, groups]: what each user receives of each beam
    by_received: Tensor  # [batch, users, groups]: the score's derivative in the conjugate of that
    by_power: Tensor  # [batch]: and in the log of a factor on every channel's power gain
