"""Any utility of the SINRs and the power, by rounds of max-min whose weights and budget climb it.

Max-min with the right weights reaches every design that no other beats in all SINRs at its power. A weighted sum rate
does not, where interference bends that boundary inward; but it is quick to choose groups to switch off. So one opening
is of each kind.
"""

import dataclasses

import torch
from torch import Tensor

from risbf_torch.engine.batches import choose, keep
from risbf_torch.engine.derivatives import with_derivative_of
from risbf_torch.engine.problem import Job
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.accelerated import UNSERVED
from risbf_torch.engine.steps.algebra import times
from risbf_torch.engine.steps.sharing import Band
from risbf_torch.methods.method import Brief
from risbf_torch.objectives import MAX_MIN, SUM_RATE, smallest_margin
from risbf_torch.rounds.aims import CLEAREST, OFF, Aims, plane_at
from risbf_torch.rounds.limits import LONG_STEPS, MARGIN, Terms, WithinLimits
from risbf_torch.rounds.loop import Round, SolvePlain, band_loss, next_round
from risbf_torch.rounds.pace import Pace
from risbf_torch.rounds.reading import Reading
from risbf_torch.stages.results import Outcome
from risbf_torch.utility import Slopes, Utility, least_by_group

RACE_ROUNDS = 6
"""The rounds that each opening takes before they are compared."""

FIRST_PACE = 1.0

LATER_ROUNDS = 16
"""The rounds after that in which the surface moves."""


@dataclasses.dataclass
class ForUtility(WithinLimits):
    """The rounds for a utility, with any floors under the SINRs, limits and error."""

    objective: Utility

    @property
    def moving_rounds(self) -> int:
        return LATER_ROUNDS

    def first(self, job: Job, fault: Tensor, solve: SolvePlain) -> Round:
        """The better of two openings: max-min, and a sum rate with the slopes and the power that the first leads to."""
        _require_slope(self.objective, job)
        terms = self._first_terms(job, fault)
        plain = self._plain(job._replace(limits=None), terms)
        outcome = solve(plain, MAX_MIN, fault, False, Brief(1 if job.is_warm else LONG_STEPS))
        fair = self._judged(job, outcome, outcome.scores, terms, -1)
        if job.is_warm:
            return fair
        fair = self._raced(job, fair, solve)
        if job.problem.own.shape[-1] == 1:
            return fair

        plain, _ = self.reduce(job, fair, -1)
        problem = plain.problem._replace(target=self._rate_weights(job, fair.memory.following.aims))
        plain = plain._replace(problem=problem, start=job.start, importance=None)
        outcome = solve(plain, SUM_RATE, fair.outcome.fault, False, Brief(LONG_STEPS))
        greedy = self.update(job, _at_first_pace(fair), outcome._replace(steps=outcome.steps + fair.outcome.steps), -1)
        greedy = self._raced(job, greedy, solve)
        assert fair.loss is not None
        assert greedy.loss is not None
        best = choose(greedy.loss < fair.loss, greedy, fair)
        return best._replace(outcome=best.outcome._replace(steps=greedy.outcome.steps))

    def _raced(self, job: Job, now: Round, solve: SolvePlain) -> Round:
        """The round that an opening leads to, with the steps of all."""
        steps = now.outcome.steps
        for _ in range(RACE_ROUNDS):
            now = next_round(self, solve, job, now.outcome.fault, now, -1)
            steps = steps + now.outcome.steps
        return now._replace(outcome=now.outcome._replace(steps=steps))

    def _rate_weights(self, job: Job, aims: Aims) -> Tensor:
        """Each user's group's weight in a sum rate that has the utility's slopes at these aims."""
        least = least_by_group(job.problem, aims.sinr)
        weights = self.objective.slopes(least, aims.power).by_sinr.nan_to_num(0, 0, 0) * (1 + 1 / (least + TINY))
        weights = weights / (weights.amax(-1, keepdim=True) + TINY)
        return times(job.problem.own, weights).clamp_min(OFF)

    def _first_terms(self, job: Job, fault: Tensor) -> Terms:
        """A warm start's own SINRs and power; or the floors, or even weights, at the whole budget."""
        assert job.power is not None
        assert job.least_sinr is not None
        sinr, power = job.least_sinr.clamp_min(1), job.power.double()
        if job.start is not None and job.start.precoder is not None:
            system = job.system()
            reception = system.reception(job.start.precoder, job.start.reflection)
            heard = least_by_group(job.problem, system.sinr(reception, system.best_combiners(reception)).double())
            spent = sum(system.spent(job.start.precoder, job.start.reflection)).double()
            sinr = keep(spent > 0, times(job.problem.own, heard).maximum(job.least_sinr).clamp_min(OFF), sinr)
            power = torch.where(spent > 0, spent.minimum(power), power)
        groups = job.problem.own[:, 0].double()
        aims = Aims(sinr, power, torch.ones_like(power), Pace.first(groups, FIRST_PACE), Pace.first(power, FIRST_PACE))
        return super()._first_terms(job, fault)._replace(aims=aims, error_power=power)

    def _aimed(self, job: Job, terms: Terms) -> Job:
        """A floor or a budget that binds passes its derivative on."""
        assert job.power is not None
        assert job.least_sinr is not None
        sinr, power, rate, *_ = terms.aims
        if job.needs_derivatives():
            sinr = with_derivative_of(sinr, job.least_sinr * (sinr <= job.least_sinr * (1 + 2 * MARGIN)))
            power = with_derivative_of(power, job.power * (power >= job.power))
        importance = rate if self.band > 1 else None
        return job._replace(problem=job.problem._replace(target=sinr), power=power, importance=importance)

    def _change(self, job: Job, outcome: Outcome, plain_value: Tensor) -> Tensor:
        return outcome.memory.following.aims.rate * plain_value / (plain_value.detach() + TINY)

    def _valued(self, job: Job, reading: Reading, outcome: Outcome) -> tuple[Tensor, Tensor]:
        """Rounds that miss a floor rank behind all others, by how far they miss it."""
        assert job.least_sinr is not None
        value = self.objective.value(job.problem, reading.sinr, reading.power)
        floors = job.problem._replace(target=job.least_sinr * (1 + MARGIN / 4) + TINY**2)
        missed = -(smallest_margin(floors, reading.sinr + TINY**2)).log().clamp_max(0) * (outcome.fault == 0)
        _require_numbers(
            value, (outcome.fault == 0) & (missed == 0), "is", least_by_group(job.problem, reading.sinr), reading.power
        )
        band = Band(self.band)
        shortfall = band.repeated(band.total((missed > 0) * UNSERVED + missed))
        return value, shortfall + band_loss(self.objective, torch.where(missed > 0, 0, value), outcome, self.band)

    def _next_terms(
        self, job: Job, terms: Terms, reading: Reading, outcome: Outcome, fastest: float, index: int
    ) -> tuple[Terms, Tensor]:
        assert job.power is not None
        assert job.least_sinr is not None
        last: Aims = terms.aims
        floor = job.least_sinr * (1 + MARGIN)
        least = least_by_group(job.problem, reading.sinr)
        slopes = self._slopes(job, least_by_group(job.problem, reading.sinr.maximum(floor)), reading.power, outcome)
        plane = plane_at(
            job.problem, reading.sinr, least, floor, outcome.shares_or_even(job.problem.present), slopes.by_sinr
        )

        # The power rises while what it buys is worth more than it costs, and until the floors are met.
        log_rate = plane.log_rate(last.sinr_pace.factor, torch.zeros_like(reading.power))
        sinr_pace = last.sinr_pace.after(plane.aims(log_rate[:, None], last.sinr_pace.factor)[0][:, 0])
        best_ratio = torch.where(job.problem.own.any(-2), plane.log_ratio, -torch.inf).amax(-1)
        worth = log_rate.minimum(best_ratio).exp() * reading.sensitivity
        dearness = (-slopes.by_power).clamp_min(0) / (worth + TINY)
        wanted = -(dearness + TINY).log().clamp(-CLEAREST, CLEAREST)
        is_stuck = (wanted > 0) & (last.power >= job.power)
        power_pace = last.power_pace.after(wanted * ~is_stuck)
        move = torch.where(is_stuck, CLEAREST, power_pace.move())
        at_floors = torch.maximum(plane.group_floor[:, None] @ plane.own.mT, plane.user_floor[:, None])
        needed = (plane.level_change(at_floors)[:, 0] / reading.sensitivity).clamp_max(CLEAREST)
        power = (reading.power * move.maximum(needed).exp()).minimum(job.power.double())

        prices, unrest, growth = terms.prices, torch.zeros_like(power), power / reading.power
        if job.limits is not None:
            own_share = reading.error_share + (1 - reading.error_share) * dearness * (move > needed)
            prices, unrest = prices.after(reading.taken, job.limits, power, own_share, fastest)
            growth = prices.cost(prices.allowance(job.limits, power)) / prices.cost(
                reading.taken * reading.room[:, None]
            )

        log_rate = plane.log_rate(sinr_pace.factor, reading.sensitivity * growth.log())
        moves, logs = (x[:, 0] for x in plane.aims(log_rate[:, None], sinr_pace.factor))
        sinr = torch.where(job.problem.present, logs.exp(), 1)
        shift = (plane.shares * (logs - plane.by_user).abs()).sum(-1) + growth.log().abs()
        unrest = unrest.maximum(shift).maximum((plane.cost * moves.abs()).sum(-1) / SLACK)
        misses = (reading.sinr < job.least_sinr * (1 + MARGIN / 4)).any(-1)
        unrest = torch.where(misses & (needed < MARGIN), 1, unrest)
        is_hopeless = misses & (needed >= MARGIN) & (power >= job.power) & (growth.log().abs() <= MARGIN)
        unrest = torch.where(is_hopeless, terms.prices.price.new_zeros(()), unrest)
        aims = Aims(sinr, power, log_rate.exp(), sinr_pace, power_pace)
        return terms._replace(prices=prices, aims=aims), unrest

    def _slopes(self, job: Job, least: Tensor, power: Tensor, outcome: Outcome) -> Slopes:
        """The utility's slopes, taken no nearer to an SINR of 0 than a group that is off."""
        has_users = job.problem.own.any(-2)
        is_sound = (outcome.fault == 0) & (power > 0)
        least = keep(is_sound, least.maximum(OFF * least.amax(-1, keepdim=True).clamp_max(1)) * has_users, 1.0)
        power = keep(is_sound, power, 1.0)
        by_sinr, by_power = self.objective.slopes(least, power)
        by_sinr = torch.where(has_users, by_sinr, 0)
        _require_numbers(by_sinr.sum(-1) + by_power, is_sound, "has a gradient that is", least, power)
        if (falls := is_sound & (by_sinr < -1e-6 * by_sinr.abs().sum(-1, keepdim=True)).any(-1)).any():
            raise ValueError(f"utility: it must not fall as an SINR rises, but does {_place(falls, least, power)}")
        return Slopes(by_sinr.clamp_min(0), by_power)


SLACK = 10


def _at_first_pace(now: Round) -> Round:
    """The round with its next steps at their first lengths."""
    terms = now.memory.following
    aims = terms.aims
    aims = aims._replace(
        sinr_pace=Pace.first(aims.sinr_pace.factor, FIRST_PACE), power_pace=Pace.first(aims.power, FIRST_PACE)
    )
    return now._replace(memory=now.memory._replace(following=terms._replace(aims=aims)))


def _require_slope(utility: Utility, job: Job) -> None:
    """Raise if the utility has a wrong shape, or is flat at SINRs from -40 to 80 dB."""
    assert job.power is not None
    groups = job.problem.own.shape[-1]
    levels = torch.logspace(-4, 8, 49 + (groups == 49), dtype=torch.double, device=job.power.device)
    slopes = utility.slopes(levels[:, None].expand(-1, groups), job.power[:1].double().expand(len(levels)))
    if not slopes.by_sinr.any():
        raise ValueError("utility: its gradient in the SINRs is zero, so nothing tells which way to go; smooth it")


def _require_numbers(values: Tensor, counts: Tensor, verb: str, least: Tensor, power: Tensor) -> None:
    if (is_nan := counts & values.isnan()).any():
        raise ValueError(
            f"utility: it {verb} NaN {_place(is_nan, least, power)}. A group with no user has an SINR of 0"
        )


def _place(where: Tensor, least: Tensor, power: Tensor) -> str:
    index = int(where.int().argmax())
    return f"at the SINRs [{', '.join(f'{x:.3g}' for x in least[index].tolist())}] and the power {power[index]:.3g}"
