"""Solving on an estimate, by rounds of an ordinary solve in which each user has more noise.

A user with an error of variance e has the noise `σ² + e·P` at the power P. An outage acts as another variance, which
depends on the beams. So each round takes the power and that variance from the round before.
"""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine.problem import Beamformers, Job
from risbf_torch.engine.settings import TINY, UNSERVED
from risbf_torch.engine.steps.scaling import Scored
from risbf_torch.engine.steps.sharing import Band
from risbf_torch.gradients.attach import GradientRule
from risbf_torch.gradients.limits import planned_power, priced_at
from risbf_torch.jobs.results import Outcome
from risbf_torch.jobs.scoring import OUTAGE_HEADROOM, Outage, score
from risbf_torch.methods.method import StepLimit
from risbf_torch.model.metrics import signal_and_interference, squared, total_power
from risbf_torch.objectives.base import Objective
from risbf_torch.objectives.built_in import LEAST_POWER
from risbf_torch.outages.outage import SinrDistribution
from risbf_torch.rounds.damping import Damped
from risbf_torch.rounds.loop import Round, Rounds, SolvePlain, band_loss
from risbf_torch.support.batches import choose, finite, keep
from risbf_torch.support.derivatives import with_derivative_of

MOST_ROUNDS = 30

LEAP = 1e3
"""Where no power serves the present beams, the next round is for up to this many times theirs, at which nearly all
noise is error."""

CAPPED_ROUNDS = 3
"""If no power has served after this many rounds, the error caps the SINR under the target."""

SETTLED, ROUGH = 300, 3000
"""Multiples of the solver's tolerance: the change at which the rounds end, and the accuracy of their quantiles.

Each round's change is about a tenth of the one before.
"""

INSIDE = 2e-3
"""The share by which the least power's rounds aim inside any limits, since their answer is scaled once more."""


class Appraisal(NamedTuple):
    """What the error does to some beamformers."""

    error: Tensor  # [batch, users]: the variance that, counted as noise, does as much
    value: Tensor  # [batch]: the objective; for QoS the least power that serves in this direction, or infinity
    signal: Tensor  # [batch, users]: over the user's own noise, as is the next
    interference_plus_noise: Tensor  # [batch, users]: the error counts as noise


def with_error_as_noise(job: Job, error: Tensor, power: Tensor, share: Tensor | None = None) -> Job:
    """The job with no error, in which a variance of `error` at this power has become noise.

    Under limits, its `share` in the noise that limits the users says what the error makes all power cost.
    """
    return job._replace(noise=job.noise + error * power[:, None], error=None, error_share=share)


def error_share(job: Job, appraisal: Appraisal, outcome: Outcome) -> Tensor:
    """The error's share in the noise that limits the level."""
    by_noise = outcome.multipliers_or_even(job.problem.present) / appraisal.interference_plus_noise
    by_error = (by_noise * appraisal.error / job.noise).sum(-1) * total_power(outcome.scores.precoder)
    return by_error / (by_noise.sum(-1) + by_error + TINY)


def appraise(
    job: Job, objective: Objective, found: Beamformers | Scored, outage: Outage | None, rough: float | None = None
) -> Appraisal:
    """What a `cleaned` job's error does to some beamformers. `rough` is that of `outages.roots.reaching`."""
    system = job.system().double()
    target = job.problem.target.double()
    reflection, precoder = found.reflection.to(torch.cdouble), found.precoder.to(torch.cdouble)
    reception = system.reception(precoder, reflection)
    power = total_power(precoder)
    received = reception._replace(white=None).through(system.best_combiners(reception))
    signal, interference = signal_and_interference(received, system.own)
    assert system.error is not None
    backoff = system.error / system.noise * power[:, None]
    if job.power is None:
        if outage is not None:
            hint = outage.hint(system.noise, precoder, rough)
            distribution = SinrDistribution.of(system, precoder, reflection)
            tolerated = distribution.tolerated_noise(target, outage.probability, hint)
            backoff = torch.where(tolerated.isfinite(), signal / target - interference - tolerated, backoff)
        room = torch.where(job.problem.present, signal / target - interference - backoff, torch.inf).amin(-1)
        value = torch.where(room > 0, power / torch.where(room > 0, room, 1), torch.inf)
    elif outage is None:
        value = objective.value(job.problem, signal / (interference + 1 + backoff), power)
    else:
        hint = outage.hint(system.noise, precoder, rough)
        quantile = SinrDistribution.of(system, precoder, reflection).quantile(outage.probability, hint)
        backoff = torch.where(quantile > 0, signal / torch.where(quantile > 0, quantile, 1) - interference - 1, backoff)
        value = objective.value(job.problem, quantile, power)
    backoff = backoff.clamp_min(0)
    error = backoff * system.noise / (power[:, None] + TINY**2)
    return Appraisal(error, value, signal, interference + 1 + backoff)


def without_error(job: Job, objective: Objective, outcome: Outcome, outage: float | None) -> Job:
    """A job with no error that has the same answer, and the same derivatives there."""
    reflection = outcome.scores.reflection if job.reflection is None else job.reflection
    precoder = keep(outcome.is_sound, outcome.scores.precoder.to(torch.cdouble), 0)
    power = total_power(precoder)
    if job.power is not None:
        power = with_derivative_of(power, planned_power(job, outcome)) + TINY**2
        precoder = precoder * (power / power.detach()).sqrt()[:, None, None]
    appraisal = appraise(job, objective, Beamformers(reflection, precoder), None if outage is None else Outage(outage))
    if job.power is not None:
        return with_error_as_noise(job, appraisal.error, power, error_share(job, appraisal, outcome).detach())
    # The power moves so that the margins stay as they are.
    multipliers = outcome.multipliers_or_even(job.problem.present)
    margins = ((appraisal.signal + TINY) / (appraisal.interference_plus_noise * job.problem.target)).log()
    level = (multipliers * margins).sum(-1)
    by_noise = (multipliers / appraisal.interference_plus_noise.detach()).sum(-1)
    by_power = by_noise / (power + TINY**2)
    if (priced := priced_at(job, outcome)) is not None:
        of_error = error_share(job, appraisal, outcome).detach()
        per_cost = by_noise / (1 - of_error) / ((priced.prices * priced.allowed.detach()).sum(-1) + TINY**2)
        level, by_power = level + per_cost * priced.allowance, per_cost - by_power * of_error / (1 - of_error)
    return with_error_as_noise(job, appraisal.error, with_derivative_of(power, -level / (by_power + TINY)))


class _OnEstimate(Rounds):
    """Rounds in which the error counts as noise."""

    outage: float | None = None

    def with_gradients(self, rule: GradientRule, job: Job, outcome: Outcome, band: int) -> Scored:
        return super().with_gradients(rule, without_error(job, self.objective, outcome, self.outage), outcome, band)

    def _outage(self, error: Tensor | None = None) -> Outage | None:
        return None if self.outage is None else Outage(self.outage, error)


class TwoRounds(_OnEstimate):
    """The least power at a fixed cost, and differentiable: the first round only finds the power for the second."""

    objective, limit, has_curve = LEAST_POWER, 1, False

    def first(self, job: Job, fault: Tensor, solve: SolvePlain) -> Round:
        outcome = solve(job._replace(error=None), LEAST_POWER, fault, False)
        appraisal, tie = appraise(job, LEAST_POWER, outcome.scores, None), torch.zeros_like(fault)
        return Round(outcome, appraisal, tie == 0, appraisal.value, tie)

    def reduce(self, job: Job, last: Round, index: int) -> tuple[Job, Objective]:
        appraisal = last.memory
        power = torch.where(appraisal.value < torch.inf, appraisal.value, LEAP * last.outcome.scores.power)
        return with_error_as_noise(job, appraisal.error, power), LEAST_POWER

    def update(self, job: Job, last: Round, outcome: Outcome, index: int) -> Round:
        return last._replace(outcome=outcome)


class _ErrorState(NamedTuple):
    appraisal: Appraisal
    damped: Damped
    least: Tensor  # [batch]: the smallest value of any round so far, which for QoS is the least power that serves
    excess: Tensor  # [batch]: the log of the factor by which that scaling breaks a limit, or 0


@dataclasses.dataclass
class UntilSettled(_OnEstimate):
    """The joint solvers' rounds: warm starts, until the objective stays as it is."""

    objective: Objective
    band: int
    tolerance: float
    outage: float | None = None
    limit = MOST_ROUNDS
    stops = takes_error = True

    def first(self, job: Job, fault: Tensor, solve: SolvePlain) -> Round:
        """A warm start is only made valid, under the noise that it meets itself. So it can stay the best round."""
        assert job.error is not None
        error, power = job.error.double(), None if job.power is None else job.most_power
        if job.is_warm:
            error, power = self._met_by_start(job)
        plain = job._replace(error=None) if power is None else with_error_as_noise(job, error, power)
        outcome = solve(
            _inside_limits(plain), self.objective, fault, False, StepLimit(0, on_grid=True) if job.is_warm else None
        )
        found = self._appraised(job, outcome, None)
        return self._or_as_given(job, found) if job.is_warm and job.power is None else found

    def _or_as_given(self, job: Job, found: Round) -> Round:
        """The round, or the same with the start's own precoder. Near the error's cap, rescaling a beam costs much."""
        outcome = found.outcome
        precoder = keep(outcome.fault == 0, job.warm_start.precoder * job.problem.own.any(-2, keepdim=True), 0)
        scores = outcome.scores._replace(precoder=precoder, power=total_power(precoder))
        given = self._appraised(job, outcome._replace(scores=scores), None)
        return choose(given.loss < found.loss, given, found)

    def reduce(self, job: Job, last: Round, index: int) -> tuple[Job, Objective]:
        if job.power is None:
            plain = _at_next_power(job, last, self.band, gives_up=index + 1 >= CAPPED_ROUNDS)
            return _inside_limits(plain), self.objective
        plain = with_error_as_noise(job, last.memory.damped.error, job.power)
        if job.limits is not None:
            share = error_share(job, last.memory.appraisal, last.outcome)
            plain = with_error_as_noise(job, last.memory.damped.error, last.outcome.scores.power, share)
        return plain._replace(start=last.outcome.point), self.objective

    def update(self, job: Job, last: Round, outcome: Outcome, index: int) -> Round:
        now = self._appraised(job, outcome, last.memory)
        band = Band(self.band)
        is_unserved, was_never_served = now.value == torch.inf, now.memory.least == torch.inf
        short = band.repeated(band.total(was_never_served & (outcome.fault == 0)))
        has_relapsed = band.repeated(band.total(is_unserved & ~was_never_served)) > 0
        is_capped = (short == self.band) & (index + 2 >= CAPPED_ROUNDS)
        is_steady = ((now.loss - last.loss).abs() <= SETTLED * self.tolerance) & ~has_relapsed
        if job.limits is not None and job.power is None:  # the next round will be within them, if this one's job was
            is_steady = is_steady & band.all(~outcome.is_sound | ~(now.memory.excess > 0))
        return now._replace(is_settled=is_capped | (is_steady & ((short == 0) | (index + 1 >= CAPPED_ROUNDS))))

    def scores(self, job: Job, best: Round) -> Scored:
        found = best.outcome.scores
        return score(job, self.objective, found.reflection, found.precoder, self._outage(best.memory.appraisal.error))

    def _met_by_start(self, job: Job) -> tuple[Tensor, Tensor]:
        """The variance that a warm start meets, and the power at which it does."""
        assert job.error is not None
        start = job.warm_start if job.reflection is None else job.warm_start._replace(reflection=job.reflection)
        spent = total_power(start.precoder).double()
        if job.power is not None:
            start = start._replace(precoder=start.precoder * (job.most_power / (spent + TINY**2)).sqrt()[:, None, None])
        appraisal = appraise(job, self.objective, start, self._outage(), roughness(job, self.tolerance))
        error = keep(finite(appraisal.error) & (spent > 0), appraisal.error, job.error.double())
        if job.power is not None:
            return error, job.most_power
        return error, torch.where(appraisal.value < torch.inf, appraisal.value, spent)

    def _appraised(self, job: Job, outcome: Outcome, last: _ErrorState | None) -> Round:
        outage = self._outage(last and last.appraisal.error)
        is_limited = job.limits is not None and job.power is None
        aimed = _with_outage_headroom(job) if is_limited and outage is not None else job
        appraisal = appraise(aimed, self.objective, outcome.scores, outage, roughness(job, self.tolerance))
        damped = Damped.first(appraisal.error) if last is None else last.damped.toward(appraisal.error)
        loss = band_loss(self.objective, appraisal.value, outcome, self.band)
        least = appraisal.value if last is None else last.least.minimum(appraisal.value)
        excess = torch.zeros_like(loss)
        if is_limited:  # a round that breaks a limit may need less power than the answer will
            excess = _excess(job, outcome, appraisal.value)
            least = appraisal.value.where(appraisal.value < torch.inf, least)
            loss = loss + Band(self.band).repeated(Band(self.band).total((excess > 0) * UNSERVED / 2 + excess))
        is_settled = torch.zeros_like(loss, dtype=torch.bool)
        return Round(outcome, _ErrorState(appraisal, damped, least, excess), is_settled, appraisal.value, loss)


def _inside_limits(job: Job) -> Job:
    if job.limits is None or job.power is not None:
        return job
    return job._replace(limits=job.limits.scaled(torch.full_like(job.noise[:, 0], 1 - INSIDE, dtype=torch.double)))


def _excess(job: Job, outcome: Outcome, power: Tensor) -> Tensor:
    """The log of the factor by which a round's precoder breaks a limit at this power; 0 if it does not, or at none."""
    assert job.limits is not None
    by_antenna = squared(outcome.scores.precoder).sum(-1).double()
    fullest = job.limits.fullest(by_antenna) * power / (by_antenna.sum(-1) + TINY**2) / (1 - INSIDE / 4)
    return fullest.nan_to_num(0, 0).clamp_min(1).log()


def _with_outage_headroom(job: Job) -> Job:
    """The job with the targets that the answer will be scaled to. Near the error's cap they need much more power."""
    return job._replace(problem=job.problem._replace(target=job.problem.target * (1 + OUTAGE_HEADROOM)))


def roughness(job: Job, tolerance: float) -> float | None:
    """How roughly the rounds find their quantiles. Not at all for the least power, which near a cap hangs on them."""
    return None if job.power is None else min(max(ROUGH * tolerance, 1e-7), 0.1)


def _power_for_next_round(job: Job, appraisal: Appraisal, spent: Tensor) -> Tensor:
    """The power that the appraised beams need; or, if none serves, one far over what they have `spent`."""
    break_even = torch.where(job.problem.present, job.noise / (appraisal.error + TINY**2), torch.inf).amin(-1)
    return torch.where(appraisal.value < torch.inf, appraisal.value, (LEAP * break_even).clamp(spent, LEAP * spent))


def _at_next_power(job: Job, last: Round, band: int, gives_up: bool) -> Job:
    """The next round of the least power."""
    found, (appraisal, damped, least, _) = last.outcome.scores, last.memory
    is_served = least < torch.inf
    spent = found.power.double() + TINY**2
    power = torch.where(is_served, least, _power_for_next_round(job, appraisal, spent))
    noise = job.noise + damped.error * power[:, None]
    weight = torch.ones_like(power)
    if band > 1:
        # In the mean power, a channel counts more by what its error feeds back, and a capped one hardly at all.
        by_noise = last.outcome.multipliers / appraisal.interference_plus_noise
        weight = ((by_noise * noise / job.noise).sum(-1) + TINY) / (by_noise.sum(-1) + TINY)
        weight = torch.where(is_served, weight, spent / power / LEAP**gives_up)
    precoder = found.precoder * (weight * power / spent).sqrt().to(found.power)[:, None, None]
    start = last.outcome.point._replace(precoder=precoder)
    limits = job.limits and job.limits.scaled(weight)
    return job._replace(noise=noise * weight[:, None], error=None, start=start, limits=limits)
