"""What a utility's rounds carry from one to the next, and how each sets the next one's targets."""

from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.problem import Job
from risbf_torch.engine.settings import TINY
from risbf_torch.objectives.utility import Slopes, Utility, least_by_group, refuse_utility
from risbf_torch.rounds.damping import Damped
from risbf_torch.rounds.measurement import Measurement
from risbf_torch.rounds.rprop import SHORTEST, SHORTEST_UNDER_LIMITS
from risbf_torch.rounds.targets import LONGEST_WANTED, Targets, off_sinr, tangent_plane
from risbf_torch.support.batches import keep

HEADROOM = 1e-3
"""The share by which the rounds aim over the floors, which no scaling of the answer can mend afterwards."""

RISING = 0.02
"""However little it costs so far, a group that wants to rise adds to the residual: this share of its wanted move."""


class DualState(NamedTuple):
    """All that a round's max-min job is made from, besides the job."""

    targets: Targets
    damped: Damped | None  # the variance that counts as noise
    error_power: Tensor  # [batch]: the power at which it does
    error_share: Tensor  # [batch]: its share in the noise that limits the level
    was_steady: Tensor  # in some round since the surface was held

    @staticmethod
    def first(job: Job, targets: Targets) -> "DualState":
        damped = None if job.error is None else Damped.first(job.error.double())
        return DualState(targets, damped, targets.power, torch.zeros_like(targets.power), targets.power < 0)

    @property
    def error(self) -> Tensor | None:
        return None if self.damped is None else self.damped.error

    def after(self, job: Job, targets: Targets, measured: Measurement) -> tuple["DualState", Tensor | float]:
        """The next round's dual state; and the largest share by which this round's noise was off."""
        following = self._replace(targets=targets, error_power=measured.power, error_share=measured.error_share)
        if self.damped is None or measured.error is None:
            return following, 0.0
        counted, met = self.damped.error * self.error_power[:, None], measured.error * measured.power[:, None]
        change = ((met - counted).abs() / (job.noise + counted)).amax(-1)
        return following._replace(damped=self.damped.toward(measured.error)), change


def next_targets(
    job: Job, utility: Utility, last: Targets, measured: Measurement, multipliers: Tensor, is_sound: Tensor
) -> tuple[Targets, Tensor]:
    """Set the power, and then the SINRs that use up what it allows. Also returns how far the last targets were off."""
    budget = job.most_power.double()
    slopes = _slopes(job, utility, measured.sinr.maximum(job.floors), measured.power, is_sound)
    plane = tangent_plane(job.problem, measured.sinr, job.floors * (1 + HEADROOM), multipliers, slopes.by_sinr)
    whole = plane.with_power(last.power, budget, measured.sensitivity, slopes.by_power * last.power / measured.power)
    log_rate = whole.log_rate(last.rprop.factor, plane.mean_log_ratio(last.rprop.factor[:, :-1]))
    rprop = last.rprop.after(whole.wanted(log_rate), SHORTEST if job.limits is None else SHORTEST_UNDER_LIMITS)
    log_rate = whole.log_rate(rprop.factor, log_rate)

    needed = plane.level_for_floors() / measured.sensitivity  # the log of the growth in power that meets the floors
    for_floors = last.power * needed.clamp_max(LONGEST_WANTED).exp()
    saving = whole.targets(log_rate, rprop.factor)[:, -1].minimum(-for_floors.log())
    power = torch.where(saving > whole.group_floor[:, -1], (-saving).exp(), budget)

    factor, growth = rprop.factor[:, :-1], (power / last.power).log()
    aimed = plane.targets(plane.log_rate(factor, log_rate, measured.sensitivity * growth), factor)
    sinr = torch.where(job.problem.present, aimed.exp(), 1)
    shift = (plane.multipliers * (sinr / last.sinr).log().abs()).sum(-1) + growth.abs()
    unspent = whole.by_group[:, -1] - whole.group_floor[:, -1]
    misses_needlessly = (shortfall(job, measured) > 0) & (needed < unspent + HEADROOM)
    residual = torch.where(misses_needlessly, 1, shift.maximum(RISING * rprop.wanted.amax(-1)))
    return Targets(sinr, power, log_rate.exp(), slopes, rprop), residual


def shortfall(job: Job, measured: Measurement) -> Tensor:
    """The log of the largest factor by which a user is under its floor, with some room for rounding; or 0."""
    return (job.floors * (1 + HEADROOM / 4) / (measured.sinr + TINY)).amax(-1).clamp_min(1).log()


def _slopes(job: Job, utility: Utility, sinr: Tensor, power: Tensor, is_sound: Tensor) -> Slopes:
    """The utility's slopes, taken no nearer to an SINR of 0 than a group that is off."""
    has_users, is_sound = job.problem.own.any(-2), is_sound & (power > 0)
    least = least_by_group(job.problem, sinr)
    least, power = keep(is_sound, least.maximum(off_sinr(least)) * has_users, 1.0), keep(is_sound, power, 1.0)
    by_sinr, by_power = utility.slopes(least, power)
    by_sinr = torch.where(has_users, by_sinr, 0)
    refuse_utility(is_sound & (by_sinr.sum(-1) + by_power).isnan(), "has a gradient that is NaN", least, power)
    falls = (by_sinr < -1e-6 * by_sinr.abs().sum(-1, keepdim=True)).any(-1)
    refuse_utility(is_sound & falls, "falls as an SINR rises", least, power)
    return Slopes(by_sinr.clamp_min(0), by_power)
