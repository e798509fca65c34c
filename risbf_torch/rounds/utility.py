"""Any utility of the SINRs and the power, by rounds of max-min whose weights and budget climb it.

Max-min with the right weights reaches every design that no other beats in all SINRs at its power. A weighted sum rate
does not, where interference bends that boundary inward; but it is quick to choose groups to switch off. So there are
openings of each kind.
"""

import dataclasses

import torch
from torch import Tensor
from torch.nn.functional import pad

from risbf_torch.engine.batches import choose, keep
from risbf_torch.engine.derivatives import with_derivative_of
from risbf_torch.engine.problem import Job
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.accelerated import UNSERVED
from risbf_torch.engine.steps.algebra import times
from risbf_torch.model.metrics import squared
from risbf_torch.objectives import SUM_RATE, Objective
from risbf_torch.rounds.aims import LONGEST_WANTED, OFF, Aims, Plane, off_level, plane_at
from risbf_torch.rounds.first_aims import first_aims
from risbf_torch.rounds.limits import SETTLED, WithinLimits
from risbf_torch.rounds.loop import Round, SolvePlain
from risbf_torch.rounds.pace import FASTEST
from risbf_torch.rounds.prices import Prices
from risbf_torch.rounds.reading import Reading
from risbf_torch.rounds.terms import MARGIN, Memory, Standing, Terms
from risbf_torch.rounds.timetable import MOVING_PACE
from risbf_torch.stages.results import Outcome
from risbf_torch.utility import Slopes, Utility, least_by_group, refuse_utility

FORESIGHT = 2.0
"""Under limits, the aims and the prices chase each other. As in Chambolle and Pock's primal-dual method, the aims count
on this multiple of the prices' latest change, and neither lengthens its steps freely."""

PACE_UNDER_LIMITS = 1.0
"""The most that the aims then lengthen theirs."""

RISING = 0.02
"""However little it costs so far, a group that wants to rise counts as unrest: this share of its wanted move."""


@dataclasses.dataclass
class ForUtility(WithinLimits):
    """The rounds for a utility, with any floors under the SINRs, limits and error."""

    objective: Utility

    def first(self, job: Job, fault: Tensor, solve: SolvePlain) -> Round:
        assert job.power is not None
        self.objective.require_slope(job.problem.own.shape[-1], job.power[0])
        return super().first(job, fault, solve)

    def memory_for_gradients(self, best: Round, last: Round) -> Memory:
        """That of the last round, if it is as good. The aims can be right long before the prices are."""
        assert best.value is not None
        assert last.value is not None
        is_as_good = (last.value - best.value).abs() <= SETTLED * self.tolerance * best.value.abs()
        return choose(self._in_whole_band(is_as_good), last.memory, best.memory)

    def _challenged(self, job: Job, held: Round, solve: SolvePlain) -> Round:
        """Under limits the sum rate opens at even prices too, since max-min's suit only the groups that it serves."""
        if job.limits is not None:
            even = Prices.even(held.outcome.fault, job.problem.direct.shape[-1])
            held = self._reopened(job, held, even, solve)
        return super()._challenged(job, held, solve)

    def _reopening(self, job: Job, now: Round) -> tuple[Job, Objective]:
        """The sum rate that has the utility's slopes at the SINRs and the power that are aimed at."""
        (plain, _), terms = super()._reopening(job, now), now.memory.following
        problem = plain.problem
        least = least_by_group(problem, terms.aims.sinr)
        weights = self.objective.slopes(least, terms.aims.power).by_sinr.nan_to_num(0, 0, 0) * (1 + 1 / (least + TINY))
        weights = weights / (weights.amax(-1, keepdim=True) + TINY)
        problem = problem._replace(target=times(problem.own, weights).clamp_min(OFF))
        return plain._replace(problem=problem, importance=None), SUM_RATE

    def _first_terms(self, job: Job, fault: Tensor) -> Terms:
        aims = first_aims(job, self.objective, self.seed + (self.attempt << 48) if self.attempt else None)
        return super()._first_terms(job, fault)._replace(aims=aims, error_power=aims.power)

    def _aimed(self, job: Job, terms: Terms) -> Job:
        """A floor or a budget that binds passes its derivative on."""
        assert job.power is not None
        assert job.least_sinr is not None
        sinr, power, rate, *_ = terms.aims
        if job.needs_derivatives():
            sinr = with_derivative_of(
                sinr, job.least_sinr * (sinr <= job.least_sinr * (1 + MARGIN + terms.margin[:, None]))
            )
            power = with_derivative_of(power, job.power * (power >= job.power))
        importance = rate if self.band > 1 else None
        return job._replace(problem=job.problem._replace(target=sinr), power=power, importance=importance)

    def _change(self, job: Job, outcome: Outcome, plain_value: Tensor) -> Tensor:
        """What the level gains, at the exchange rate; and what the floors and the power that move are worth."""
        terms, following = outcome.memory.terms, outcome.memory.following
        sinr = least_by_group(job.problem, self._aimed(job, terms).problem.target)
        power = self._planned_power(job, terms)
        slopes = following.aims.slopes
        by_aims = (slopes.by_sinr * (sinr + TINY).log()).sum(-1) + slopes.by_power * (power + TINY**2).log()
        return following.aims.rate * (plain_value + TINY).log() + by_aims

    def _valued(self, job: Job, reading: Reading, outcome: Outcome) -> tuple[Tensor, Standing]:
        """Rounds that miss a floor rank behind all others, by how far they miss it."""
        value = self.objective.value(job.problem, reading.sinr, reading.power)
        missed = _shortfall(job, reading) * (outcome.fault == 0)
        is_wrong = value.isnan() & (outcome.fault == 0) & (missed == 0)
        refuse_utility(is_wrong, "is NaN", least_by_group(job.problem, reading.sinr), reading.power)
        return value, Standing(torch.where(missed > 0, 0, value), (missed > 0) * UNSERVED + missed)

    def _next_terms(
        self, job: Job, terms: Terms, reading: Reading, outcome: Outcome, index: int
    ) -> tuple[Terms, Tensor]:
        """Set the power, then any prices for that power, and then the SINRs that use up what those allow."""
        assert job.power is not None
        assert job.least_sinr is not None
        last: Aims = terms.aims
        misses = _shortfall(job, reading) > 0
        terms = terms._replace(margin=terms.next_margin(misses, self.timetable.is_late(index)))
        slopes = self._slopes(job, reading.sinr.maximum(job.least_sinr), reading.power, outcome.fault == 0)
        plane, whole = self._planes(job, terms, reading, outcome, slopes)
        log_rate = whole.log_rate(last.pace.factor, plane.mean_log_ratio(last.pace.factor[:, :-1]))
        pace = last.pace.after(whole.wanted(log_rate), FASTEST if job.limits is None else PACE_UNDER_LIMITS)
        log_rate = whole.log_rate(pace.factor, log_rate)

        needed = plane.level_for_floors() / reading.sensitivity  # the log of the growth in power that meets the floors
        for_floors = reading.power * needed.clamp_max(LONGEST_WANTED).exp()
        saving = whole.aims(log_rate, pace.factor)[:, -1].minimum(-for_floors.log())
        power = torch.where(saving > whole.group_floor[:, -1], (-saving).exp(), job.power)

        prices, unrest, growth = terms.prices, torch.zeros_like(power), power / reading.power
        if job.limits is not None:
            used = squared(outcome.scores.precoder).double()
            surplus = plane.surplus(log_rate)
            asked = reading.taken + pad(times(used, surplus.expm1()), (0, 1))
            stride = self.timetable.stride(job, index)._replace(fastest=MOVING_PACE)
            prices, unrest = prices.after(asked, job.limits, power, reading.error_share, stride)
            unrest = unrest.maximum((plane.cost * surplus).sum(-1))  # which shows an exchange rate that is too low
            growth = prices.cost(prices.allowance(job.limits, power)) / prices.cost(reading.taken) / reading.room
            dearer = (prices.of_beams(used) / terms.prices.of_beams(used)).log()
            plane = plane._replace(log_ratio=plane.log_ratio - FORESIGHT * dearer)

        factor, gain = pace.factor[:, :-1], reading.sensitivity * growth.log()
        sinr = torch.where(job.problem.present, plane.aims(plane.log_rate(factor, log_rate, gain), factor).exp(), 1)
        shift = (plane.shares * (sinr / last.sinr).log().abs()).sum(-1) + growth.log().abs()
        unrest = unrest.maximum(shift).maximum(RISING * pace.wanted.amax(-1))
        unspent = whole.by_group[:, -1] - whole.group_floor[:, -1]
        misses_needlessly = misses & (needed < unspent + MARGIN)
        aims = Aims(sinr, power, log_rate.exp(), slopes, pace)
        return terms._replace(prices=prices, aims=aims), torch.where(misses_needlessly, 1, unrest)

    def _planes(
        self, job: Job, terms: Terms, reading: Reading, outcome: Outcome, slopes: Slopes
    ) -> tuple[Plane, Plane]:
        """What this round's answer shows can be had: at its power, and with the power free to move."""
        assert job.power is not None
        assert job.least_sinr is not None
        floor, most = job.least_sinr * (1 + terms.margin[:, None]), job.power.double()
        plane = plane_at(job.problem, reading.sinr, floor, outcome.shares_or_even(job.problem.present), slopes.by_sinr)
        if job.limits is not None:
            used = squared(outcome.scores.precoder) * reading.room[:, None, None]
            plane = plane.under(terms.prices.headroom(used, job.limits))
            most = terms.prices.allowance(job.limits, most).sum(-1)

        # More power goes to the cheapest outlet, and a part of what it buys is lost to the error's noise.
        share = (terms.prices.base_share(reading.taken) - reading.error_share) / (1 - reading.error_share)
        return plane, plane.with_power(reading.power, most, reading.sensitivity * share.clamp_min(0), slopes.by_power)

    def _slopes(self, job: Job, sinr: Tensor, power: Tensor, is_sound: Tensor) -> Slopes:
        """The utility's slopes, taken no nearer to an SINR of 0 than a group that is off."""
        has_users, is_sound = job.problem.own.any(-2), is_sound & (power > 0)
        least = least_by_group(job.problem, sinr)
        least, power = keep(is_sound, least.maximum(off_level(least)) * has_users, 1.0), keep(is_sound, power, 1.0)
        by_sinr, by_power = self.objective.slopes(least, power)
        by_sinr = torch.where(has_users, by_sinr, 0)
        refuse_utility(is_sound & (by_sinr.sum(-1) + by_power).isnan(), "has a gradient that is NaN", least, power)
        falls = (by_sinr < -1e-6 * by_sinr.abs().sum(-1, keepdim=True)).any(-1)
        refuse_utility(is_sound & falls, "falls as an SINR rises", least, power)
        return Slopes(by_sinr.clamp_min(0), by_power)


def _shortfall(job: Job, reading: Reading) -> Tensor:
    """The log of the largest factor by which a user is under its floor, with some room for rounding; or 0."""
    assert job.least_sinr is not None
    return (job.least_sinr * (1 + MARGIN / 4) / (reading.sinr + TINY)).amax(-1).clamp_min(1).log()
