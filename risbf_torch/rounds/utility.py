"""Any utility of the SINRs and the power, by rounds of max-min whose weights and budget climb it.

Max-min with the right weights reaches every design that no other beats in all SINRs at its power. A weighted sum rate
does not, where interference bends that boundary inward; but it is quick to choose groups to switch off. So there are
openings of each kind.
"""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.problem import Beamformers, Job
from risbf_torch.engine.settings import TINY, UNSERVED
from risbf_torch.engine.steps.algebra import times
from risbf_torch.engine.steps.scaling import Scored
from risbf_torch.engine.steps.sharing import Band
from risbf_torch.gradients.attach import GradientRule, with_gradients
from risbf_torch.gradients.limits import planned_power
from risbf_torch.jobs.results import Outcome
from risbf_torch.jobs.scoring import Outage, score
from risbf_torch.methods.method import StepLimit
from risbf_torch.model.solution import Status
from risbf_torch.objectives.base import Objective
from risbf_torch.objectives.built_in import MAX_MIN, SUM_RATE
from risbf_torch.objectives.utility import Utility, least_by_group, refuse_utility
from risbf_torch.rounds.ascent import HEADROOM, DualState, next_targets, shortfall
from risbf_torch.rounds.estimates import appraise, with_error_as_noise
from risbf_torch.rounds.first_targets import first_targets
from risbf_torch.rounds.loop import Round, Rounds, SolvePlain, band_loss, better_round, next_round
from risbf_torch.rounds.measurement import measure
from risbf_torch.rounds.rprop import Rprop
from risbf_torch.rounds.targets import OFF
from risbf_torch.support.batches import choose, finite, keep
from risbf_torch.support.derivatives import with_derivative_of

MOVING_ROUNDS, HELD_ROUNDS = 24, 40
"""The rounds in which the surface moves, and the most that follow with it held. A grid is searched between them."""

STEPS, PRICED_STEPS = 12, 100
"""The most steps of a round; and under limits, where an answer that is cut short loses what it is over them."""

RACE_ROUNDS, RACING = 8, -1
"""The rounds that each opening takes before they are compared, and their index."""

SETTLED = 200
"""The multiple of the solver's tolerance by which the targets may be off at the end."""


class _Ascent(NamedTuple):
    """What a round leaves for the next one, and for the gradients."""

    dual: DualState  # of this round
    found: Outcome  # under them
    following: DualState
    penalty: Tensor  # for floors that it misses


@dataclasses.dataclass
class ForUtility(Rounds):
    """The rounds for a utility, with any floors under the SINRs, and any error."""

    objective: Utility
    band: int
    tolerance: float
    outage: float | None
    has_grid: bool  # whether the reflection is to be chosen from a finite set
    reopens: bool  # whether the sum rate gives a second opening
    starts: int
    seed: int
    attempt: int = 0  # which of the starts these rounds are
    limit = MOVING_ROUNDS + HELD_ROUNDS
    stops = takes_error = True

    def later_starts(self) -> list[Rounds]:
        """The targets decide which local optimum is the best, so each start takes all the rounds."""
        return [dataclasses.replace(self, attempt=attempt, reopens=True) for attempt in range(1, self.starts)]

    def first(self, job: Job, fault: Tensor, solve: SolvePlain) -> Round:
        """The best that the openings' races lead to. A warm start is only made valid."""
        self.objective.require_slope(job.problem.own.shape[-1], job.most_power[0])
        seed = self.seed + (self.attempt << 48) if self.attempt else None
        dual = DualState.first(job, first_targets(job, self.objective, seed))
        outcome = solve(
            self._plain(job, dual), MAX_MIN, fault, False, StepLimit(1) if job.is_warm else None, self.attempt
        )
        opened = self._judged(job, outcome, dual, RACING)
        if self.reopens and not job.is_warm:
            opened = self._reopened(job, self._raced(job, opened, solve), solve)
        return self._unranked(opened) if self.has_grid else opened

    def _reopened(self, job: Job, held: Round, solve: SolvePlain) -> Round:
        """The better of a round, and of the race from the sum rate that has the utility's slopes at its targets."""
        targets = held.memory.following.targets
        dual = held.memory.following._replace(targets=targets._replace(rprop=Rprop.first(targets.rprop.factor)))
        least = least_by_group(job.problem, targets.sinr)
        weights = self.objective.slopes(least, targets.power).by_sinr.nan_to_num(0, 0, 0) * (1 + 1 / (least + TINY))
        weights = times(job.problem.own, weights / (weights.amax(-1, keepdim=True) + TINY)).clamp_min(OFF)
        plain = self._plain(job, dual)._replace(problem=job.problem._replace(target=weights), importance=None)
        outcome = solve(plain, SUM_RATE, held.outcome.fault, False, self.step_limit(job, RACING), self.attempt)
        before = held._replace(memory=held.memory._replace(following=dual))
        challenger = self._raced(job, self.update(job, before, outcome, RACING), solve)
        best = better_round(challenger, held)
        return best._replace(outcome=best.outcome._replace(steps=held.outcome.steps + challenger.outcome.steps))

    def _raced(self, job: Job, now: Round, solve: SolvePlain) -> Round:
        """The best round that an opening leads to, with the steps of all."""
        best, steps = now, now.outcome.steps
        for _ in range(RACE_ROUNDS):
            now = next_round(self, solve, job, now.outcome.fault, now, RACING)
            best, steps = better_round(best, now), steps + now.outcome.steps
        return best._replace(outcome=best.outcome._replace(steps=steps))

    def reduce(self, job: Job, last: Round, index: int) -> tuple[Job, Objective]:
        plain, start = self._plain(job, last.memory.following), last.outcome.point
        reflection = start.reflection if index >= MOVING_ROUNDS else job.reflection
        return plain._replace(start=start, reflection=reflection), MAX_MIN

    def step_limit(self, job: Job, index: int) -> StepLimit:
        return StepLimit(STEPS if job.limits is None else PRICED_STEPS, on_grid=index == MOVING_ROUNDS - 1)

    def update(self, job: Job, last: Round, outcome: Outcome, index: int) -> Round:
        """A round that broke down ends its instance, which keeps its best round."""
        now = self._judged(job, outcome, last.memory.following, index)
        now = self._unranked(now) if self._is_off_grid(index) and index != RACING else now
        is_whole = Band(self.band).all(outcome.fault == last.outcome.fault)
        return choose(is_whole, now, self._unranked(last)._replace(is_settled=~is_whole))

    def best_of(self, best: Round, now: Round, index: int) -> Round:
        """Under a band's last surface, each channel keeps its own best round. They would seldom all be in one."""
        if self.band == 1 or index < MOVING_ROUNDS:
            return better_round(best, now)
        is_alike = (best.outcome.scores.reflection == now.outcome.scores.reflection).flatten(1).all(1)
        mixed = choose(Band(self.band).all(is_alike) & (self._loss(best, 1) < self._loss(now, 1)), best, now)
        return choose(now.loss < torch.inf, mixed._replace(loss=self._loss(mixed, self.band)), best)

    def scores(self, job: Job, best: Round) -> Scored:
        found, memory = best.outcome.scores, best.memory
        outage = self._outage(memory.following)
        scores = score(self._targeted(job, memory.dual), self.objective, found.reflection, found.precoder, outage)
        is_off_grid = (best.loss == torch.inf) & self.has_grid  # after a breakdown
        return scores._replace(feasible=scores.feasible & ~is_off_grid)

    def memory_for_gradients(self, best: Round, last: Round) -> _Ascent:
        """That of the last round, if it is as good and its multipliers fit the utility's slopes better.

        The targets can be right long before the exchange rate is. At a kink, like answers have very unlike multipliers.
        """
        is_as_good = (last.value - best.value).abs() <= SETTLED * self.tolerance * best.value.abs()
        band = Band(self.band)
        misfits = [band.total(x.memory.following.targets.rprop.wanted.abs().sum(-1)) for x in (last, best)]
        return choose(band.all(is_as_good) & band.repeated(misfits[0] <= misfits[1]), last.memory, best.memory)

    def with_gradients(self, rule: GradientRule, job: Job, outcome: Outcome, band: int) -> Scored:
        """The gradient is what max-min's level gains, at the exchange rate, and what the moving targets are worth."""
        dual, found, following, _ = outcome.memory
        found, aimed = found._replace(status=outcome.status), self._targeted(job, dual)
        power = planned_power(aimed, found)
        if dual.damped is not None:
            damped = dual.damped._replace(error=with_derivative_of(dual.damped.error, self._error(job, outcome)))
            dual = dual._replace(damped=damped, error_power=with_derivative_of(dual.error_power, power))
        level = with_gradients(rule, self._plain(job, dual), MAX_MIN, found, band).objective
        sinr, (_, _, rate, slopes, _) = least_by_group(job.problem, aimed.problem.target), following.targets
        by_targets = (slopes.by_sinr * (sinr + TINY).log()).sum(-1) + slopes.by_power * (power + TINY**2).log()
        change = keep(outcome.is_sound, rate * (level + TINY).log() + by_targets, 0)
        return outcome.scores._replace(objective=with_derivative_of(outcome.scores.objective, change))

    def _error(self, job: Job, outcome: Outcome) -> Tensor:
        """The variance that counts as noise at the answer."""
        assert job.error is not None
        if self.outage is None:
            return job.error
        point = Beamformers(outcome.scores.reflection, keep(outcome.is_sound, outcome.scores.precoder, 0))
        return appraise(job, self.objective, point, Outage(self.outage)).error

    def _targeted(self, job: Job, dual: DualState) -> Job:
        """The job with this round's weights and budget. A floor or a budget that binds passes its derivative on."""
        sinr, power, rate, *_ = dual.targets
        if job.needs_derivatives():
            sinr = with_derivative_of(sinr, job.floors * (sinr <= job.floors * (1 + 2 * HEADROOM)))
            power = with_derivative_of(power, job.most_power * (power >= job.most_power))
        importance = rate if self.band > 1 else None
        return job._replace(problem=job.problem._replace(target=sinr), power=power, importance=importance)

    def _plain(self, job: Job, dual: DualState) -> Job:
        """The job with no floor and no error that this dual state makes of it."""
        job = self._targeted(job, dual)._replace(error=None, least_sinr=None)
        if dual.error is None:
            return job
        return with_error_as_noise(job, dual.error, dual.error_power, dual.error_share)

    def _judged(self, job: Job, outcome: Outcome, dual: DualState, index: int) -> Round:
        """Score a round's beamformers, and set the next round's dual state. Rounds that miss a floor rank last."""
        is_sound = outcome.fault == 0
        measured = measure(self._targeted(job, dual), self.objective, outcome, self._outage(dual), self.tolerance)
        value = self.objective.value(job.problem, measured.sinr, measured.power)
        missed = shortfall(job, measured) * is_sound
        is_wrong = value.isnan() & is_sound & (missed == 0)
        refuse_utility(is_wrong, "is NaN", least_by_group(job.problem, measured.sinr), measured.power)

        multipliers = outcome.multipliers_or_even(job.problem.present)
        targets, residual = next_targets(job, self.objective, dual.targets, measured, multipliers, is_sound)
        following, noise_change = dual.after(job, targets, measured)
        is_usable = is_sound & finite(residual)
        is_steady = (residual <= SETTLED * self.tolerance) & (noise_change <= SETTLED * self.tolerance)
        is_steady = (is_steady & (outcome.status == Status.CONVERGED)) | dual.was_steady
        following = choose(is_usable, following, dual)._replace(was_steady=is_steady & (index >= MOVING_ROUNDS))
        is_settled = Band(self.band).all(is_steady | ~is_usable) & (not self._is_off_grid(index))
        outcome = outcome._replace(status=outcome.fault)  # the rounds decide whether it has converged
        memory = _Ascent(dual, outcome, following, (missed > 0) * UNSERVED + missed)
        judged = Round(outcome, memory, is_settled, value, memory.penalty)
        return judged._replace(loss=self._loss(judged, self.band))

    def _loss(self, now: Round, band: int) -> Tensor:
        penalty = now.memory.penalty
        loss = band_loss(self.objective, torch.where(penalty > 0, 0, now.value), now.outcome, band)
        return loss + Band(band).repeated(Band(band).total(penalty))

    def _unranked(self, now: Round) -> Round:
        """The round, which cannot be the answer."""
        return now._replace(loss=torch.full_like(now.memory.penalty, torch.inf))

    def _is_off_grid(self, index: int) -> bool:
        return self.has_grid and index < MOVING_ROUNDS - 1

    def _outage(self, dual: DualState) -> Outage | None:
        return None if self.outage is None else Outage(self.outage, dual.error)
