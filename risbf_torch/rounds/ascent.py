"""What a utility's rounds carry from one to the next, and how each sets the next one's aims."""

from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.problem import Job
from risbf_torch.engine.settings import TINY
from risbf_torch.objectives.utility import Slopes, Utility, least_by_group, refuse_utility
from risbf_torch.rounds.damping import Damped
from risbf_torch.rounds.measurement import Reading
from risbf_torch.rounds.rprop import SLOWEST, SLOWEST_UNDER_LIMITS
from risbf_torch.rounds.targets import LONGEST_WANTED, Aims, off_level, plane_at
from risbf_torch.support.batches import keep

MARGIN = 1e-3
"""The share by which the rounds aim over the floors, which no scaling of the answer can mend afterwards."""

RISING = 0.02
"""However little it costs so far, a group that wants to rise counts as unrest: this share of its wanted move."""


class Terms(NamedTuple):
    """All that a round's max-min job is made from, besides the job."""

    aims: Aims
    damped: Damped | None  # the variance that counts as noise
    error_power: Tensor  # [batch]: the power at which it does
    error_share: Tensor  # [batch]: its share in the noise that limits the level
    was_calm: Tensor  # in some round since the surface was held

    @staticmethod
    def first(job: Job, aims: Aims) -> "Terms":
        damped = None if job.error is None else Damped.first(job.error.double())
        return Terms(aims, damped, aims.power, torch.zeros_like(aims.power), aims.power < 0)

    @property
    def error(self) -> Tensor | None:
        return None if self.damped is None else self.damped.error

    def after(self, job: Job, aims: Aims, reading: Reading) -> tuple["Terms", Tensor | float]:
        """The next round's terms; and the largest share by which this round's noise was off."""
        following = self._replace(aims=aims, error_power=reading.power, error_share=reading.error_share)
        if self.damped is None or reading.error is None:
            return following, 0.0
        counted, met = self.damped.error * self.error_power[:, None], reading.error * reading.power[:, None]
        change = ((met - counted).abs() / (job.noise + counted)).amax(-1)
        return following._replace(damped=self.damped.toward(reading.error)), change


def next_aims(
    job: Job, utility: Utility, last: Aims, reading: Reading, shares: Tensor, is_sound: Tensor
) -> tuple[Aims, Tensor]:
    """Set the power, and then the SINRs that use up what it allows. Also returns how far the last aims were off."""
    assert job.least_sinr is not None
    budget = job.most_power.double()
    slopes = _slopes(job, utility, reading.sinr.maximum(job.least_sinr), reading.power, is_sound)
    plane = plane_at(job.problem, reading.sinr, job.least_sinr * (1 + MARGIN), shares, slopes.by_sinr)
    whole = plane.with_power(last.power, budget, reading.sensitivity, slopes.by_power * last.power / reading.power)
    log_rate = whole.log_rate(last.pace.factor, plane.mean_log_ratio(last.pace.factor[:, :-1]))
    pace = last.pace.after(whole.wanted(log_rate), SLOWEST if job.limits is None else SLOWEST_UNDER_LIMITS)
    log_rate = whole.log_rate(pace.factor, log_rate)

    needed = plane.level_for_floors() / reading.sensitivity  # the log of the growth in power that meets the floors
    for_floors = last.power * needed.clamp_max(LONGEST_WANTED).exp()
    saving = whole.aims(log_rate, pace.factor)[:, -1].minimum(-for_floors.log())
    power = torch.where(saving > whole.group_floor[:, -1], (-saving).exp(), budget)

    factor, growth = pace.factor[:, :-1], (power / last.power).log()
    aimed = plane.aims(plane.log_rate(factor, log_rate, reading.sensitivity * growth), factor)
    sinr = torch.where(job.problem.present, aimed.exp(), 1)
    shift = (plane.shares * (sinr / last.sinr).log().abs()).sum(-1) + growth.abs()
    unspent = whole.by_group[:, -1] - whole.group_floor[:, -1]
    misses_needlessly = (shortfall(job, reading) > 0) & (needed < unspent + MARGIN)
    unrest = torch.where(misses_needlessly, 1, shift.maximum(RISING * pace.wanted.amax(-1)))
    return Aims(sinr, power, log_rate.exp(), slopes, pace), unrest


def shortfall(job: Job, reading: Reading) -> Tensor:
    """The log of the largest factor by which a user is under its floor, with some room for rounding; or 0."""
    assert job.least_sinr is not None
    return (job.least_sinr * (1 + MARGIN / 4) / (reading.sinr + TINY)).amax(-1).clamp_min(1).log()


def _slopes(job: Job, utility: Utility, sinr: Tensor, power: Tensor, is_sound: Tensor) -> Slopes:
    """The utility's slopes, taken no nearer to an SINR of 0 than a group that is off."""
    has_users, is_sound = job.problem.own.any(-2), is_sound & (power > 0)
    least = least_by_group(job.problem, sinr)
    least, power = keep(is_sound, least.maximum(off_level(least)) * has_users, 1.0), keep(is_sound, power, 1.0)
    by_sinr, by_power = utility.slopes(least, power)
    by_sinr = torch.where(has_users, by_sinr, 0)
    refuse_utility(is_sound & (by_sinr.sum(-1) + by_power).isnan(), "has a gradient that is NaN", least, power)
    falls = (by_sinr < -1e-6 * by_sinr.abs().sum(-1, keepdim=True)).any(-1)
    refuse_utility(is_sound & falls, "falls as an SINR rises", least, power)
    return Slopes(by_sinr.clamp_min(0), by_power)
