"""What each round of a solve under prices may do: how many steps it takes, and whether the surface moves.

A surface turns toward the cheap antennas. If it goes far between two changes of the prices, they swing for ever. So
its steps get fewer from round to round, and then it is held still.
"""

from typing import NamedTuple

from risbf_torch.engine.problem import Job
from risbf_torch.methods.method import Brief
from risbf_torch.rounds.pace import FASTEST, Stride

MOVING_ROUNDS, HELD_ROUNDS = 24, 20
"""The rounds in which the surface moves, and the most that follow with the surface held. Twice as many are held where a
round can miss a target or a floor, and so be no answer at all."""

WARM_ROUNDS = 5
"""After a warm start the surface waits this many rounds, so that prices which are still wrong do not spoil it."""

RACE_ROUNDS, RACE_STEPS = 8, 8
"""With several openings, the rounds that each takes before they are compared; and their steps under limits."""

EARLY = -1
"""The index of the openings, and of their races."""

LONG_STEPS, SHORT_STEPS = 12, 4
"""The steps of a round. Under limits, those that move the surface fall from the first number to 1."""

FINENESS = 1e-3
"""The share of the solver's tolerance to which a round under a held surface goes on. An error in an antenna's power
costs the objective only its square, so at the whole tolerance a small change of the prices would move nothing."""

LATE_ROUNDS = 16
"""The last rounds, in which any design that meets the targets or floors is worth more than a close aim."""

MOVING_PACE = 2.0
"""The most that a price's step is lengthened while the surface moves."""

DAMPING = 0.5
"""Of the prices, where no surface moves. Without it they chase multicast beams between local optima."""


class Timetable(NamedTuple):
    """Its methods take the job and a round's index."""

    has_grid: bool  # whether the reflection is to be chosen from a finite set
    can_miss: bool  # whether there are targets or floors

    @property
    def rounds(self) -> int:
        return MOVING_ROUNDS + HELD_ROUNDS * (1 + self.can_miss)

    def holds_surface(self, job: Job, index: int) -> bool:
        return job.reflection is not None or index >= MOVING_ROUNDS or self._waits(job, index)

    def brief(self, job: Job, index: int) -> Brief:
        if self.has_grid and index == MOVING_ROUNDS - 1:
            return Brief(LONG_STEPS, on_grid=True)
        if self.holds_surface(job, index):
            return Brief(SHORT_STEPS, fineness=FINENESS)
        if job.limits is None:
            return Brief(LONG_STEPS)
        return Brief(RACE_STEPS if index == EARLY else round(LONG_STEPS ** (1 - index / MOVING_ROUNDS)))

    def stride(self, job: Job, index: int) -> Stride:
        """For the prices that this round sets."""
        if self.holds_surface(job, index + 1):
            return Stride(FASTEST, DAMPING)
        return Stride(MOVING_PACE, 0.0 if job.has_surface else DAMPING)

    def is_off_grid(self, index: int) -> bool:
        """Whether the reflection may lie between the surface's values, so that the round cannot be the answer."""
        return self.has_grid and index < MOVING_ROUNDS - 1

    def is_late(self, index: int) -> bool:
        return index >= self.rounds - LATE_ROUNDS

    def may_end(self, job: Job, index: int) -> bool:
        return not (self.is_off_grid(index) or self._waits(job, index))

    def _waits(self, job: Job, index: int) -> bool:
        return job.is_warm and job.reflection is None and index < WARM_ROUNDS
