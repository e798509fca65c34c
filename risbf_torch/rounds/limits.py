"""Limits on antennas, sites and an active surface, by rounds of an ordinary solve under one weighted budget.

Each antenna has a price. On channels that are divided by the roots of the prices, the cost of a precoder is its plain
power. A round takes a few steps there, and then raises the prices of the antennas that take too much.
"""

import dataclasses

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from risbf_torch.engine.batches import choose, finite, keep
from risbf_torch.engine.derivatives import first_order, with_derivative_of
from risbf_torch.engine.problem import Job, Point
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.scaling import Scored
from risbf_torch.engine.steps.sharing import Band
from risbf_torch.gradients.attach import GradientRule, with_gradients
from risbf_torch.methods.method import Brief
from risbf_torch.model.solution import Status
from risbf_torch.model.surface import dimmed
from risbf_torch.objectives import Objective
from risbf_torch.rounds.estimates import appraise, with_error_as_noise
from risbf_torch.rounds.loop import Round, Rounds, SolvePlain, better_round, next_round
from risbf_torch.rounds.prices import Prices
from risbf_torch.rounds.reading import Reading, read
from risbf_torch.rounds.terms import MARGIN, Memory, Standing, Terms
from risbf_torch.rounds.timetable import EARLY, LONG_STEPS, MOVING_ROUNDS, RACE_ROUNDS, Timetable
from risbf_torch.stages.results import Outcome
from risbf_torch.stages.scoring import Outage, score

SETTLED = 200
"""The multiple of the solver's tolerance by which prices and powers may be off at the end."""

FAR_OVER = 10.0
"""An active surface that radiates this multiple of its limit is turned down at once."""

PATIENCE = 12
"""The rounds after which targets are given up that no power meets. So are those that the dearest prices do not bring
within the limits; but outside a band, only after as many rounds with the surface held."""


@dataclasses.dataclass
class WithinLimits(Rounds):
    """The rounds for one of the engine's objectives under limits, on channels with or without an error."""

    objective: Objective
    band: int
    tolerance: float
    outage: float | None
    timetable: Timetable
    reopens: bool
    starts: int
    seed: int
    attempt: int = 0  # which of the starts these rounds are
    stops = takes_error = True

    def __post_init__(self) -> None:
        self.limit = self.timetable.rounds

    def later_starts(self) -> list[Rounds]:
        """The prices decide which local optimum is the best, so each start takes all the rounds."""
        return [dataclasses.replace(self, attempt=attempt, reopens=True) for attempt in range(1, self.starts)]

    def first(self, job: Job, fault: Tensor, solve: SolvePlain) -> Round:
        opened = self._opened(job, fault, solve)
        assert opened.loss is not None
        return (
            opened._replace(loss=torch.full_like(opened.loss, torch.inf))
            if self.timetable.is_off_grid(EARLY)
            else opened
        )

    def _opened(self, job: Job, fault: Tensor, solve: SolvePlain) -> Round:
        """The answer under no limit, which stands if none binds. A warm start is only made valid.

        Which local optimum is the best depends on the prices, above all where groups can be switched off. So if it
        `reopens`, the method opens again once the prices are about known, and the better of the two goes on.
        """
        terms = self._first_terms(job, fault)
        plain = self._plain(job._replace(limits=None), terms)
        outcome = solve(plain, self.objective.plain, fault, False, Brief(1) if job.is_warm else None, self.attempt)
        free = self._judged(job, outcome, outcome.scores, terms, EARLY)
        is_answer = free.is_settled & (job.least_sinr is None)
        if job.is_warm or not self.reopens or is_answer.all():
            return free

        return choose(is_answer, free, self._challenged(job, self._raced(job, free, solve), solve))

    def _challenged(self, job: Job, held: Round, solve: SolvePlain) -> Round:
        """The best of the first opening's race, and of the further openings."""
        return self._reopened(job, held, held.memory.following.prices, solve)

    def _reopened(self, job: Job, held: Round, prices: Prices, solve: SolvePlain) -> Round:
        """The better of a round, and of the race from a new opening at these prices; with the steps of both."""
        terms = held.memory.following._replace(prices=prices).at_first_pace()
        before = held._replace(memory=held.memory._replace(following=terms))
        plain, objective = self._reopening(job, before)
        plain = plain._replace(start=job.start)
        outcome = solve(plain, objective, held.outcome.fault, False, Brief(LONG_STEPS), self.attempt)
        challenger = self._raced(job, self.update(job, before, outcome, EARLY), solve)
        best = better_round(challenger, held)
        return best._replace(outcome=best.outcome._replace(steps=held.outcome.steps + challenger.outcome.steps))

    def _raced(self, job: Job, now: Round, solve: SolvePlain) -> Round:
        """The best round that an opening leads to, with the steps of all."""
        best, steps = now, now.outcome.steps
        for _ in range(RACE_ROUNDS):
            now = next_round(self, solve, job, now.outcome.fault, now, EARLY)
            best, steps = better_round(best, now), steps + now.outcome.steps
        return best._replace(outcome=best.outcome._replace(steps=steps))

    def _reopening(self, job: Job, now: Round) -> tuple[Job, Objective]:
        """What a further opening solves."""
        return self.reduce(job, now, EARLY)

    def reduce(self, job: Job, last: Round, index: int) -> tuple[Job, Objective]:
        terms, found = last.memory.following, last.outcome.scores
        precoder = found.precoder
        if job.limits is not None:
            gains = terms.prices.gains(job.limits)
            precoder = precoder / torch.where(gains > 0, gains, torch.inf).to(found.power)[..., None]
        reflection = _dimmed(job, found, self.band)
        held = reflection if self.timetable.holds_surface(job, index) else None
        start = Point(reflection, precoder, last.outcome.shares)
        return self._plain(job, terms)._replace(start=start, reflection=held), self.objective.plain

    def brief(self, job: Job, index: int) -> Brief:
        return self.timetable.brief(job, index)

    def update(self, job: Job, last: Round, outcome: Outcome, index: int) -> Round:
        """A round that broke down ends its instance, which keeps its best round."""
        terms, plain = last.memory.following, outcome.scores
        if job.limits is not None:
            precoder = plain.precoder * terms.prices.gains(job.limits).to(plain.power)[..., None]
            outcome = outcome._replace(scores=plain._replace(precoder=precoder))
        now = self._judged(job, outcome, plain, terms, index)
        assert now.loss is not None
        is_whole = self._in_whole_band(outcome.fault == last.outcome.fault)
        return choose(is_whole, now, last._replace(is_settled=~is_whole, loss=torch.full_like(now.loss, torch.inf)))

    def best_of(self, best: Round, now: Round, index: int) -> Round:
        """Under a band's last surface, each channel keeps its own best round. They would seldom all be in one."""
        if self.band == 1 or index < MOVING_ROUNDS:
            return better_round(best, now)
        assert now.loss is not None
        is_alike = self._in_whole_band(
            (best.outcome.scores.reflection == now.outcome.scores.reflection).flatten(1).all(1)
        )
        earlier, later = (x.memory.standing.loss(self.objective, x.outcome, 1) for x in (best, now))
        mixed = choose(is_alike & (earlier < later), best, now)
        mixed = mixed._replace(loss=mixed.memory.standing.loss(self.objective, mixed.outcome, self.band))
        return choose(now.loss < torch.inf, mixed, best)

    def scores(self, job: Job, best: Round) -> Scored:
        found, terms = best.outcome.scores, best.memory.terms
        outage = None if self.outage is None else Outage(self.outage, best.memory.following.error)
        scores = score(self._aimed(job, terms), self.objective, found.reflection, found.precoder, outage)
        assert best.loss is not None
        is_off_grid = (best.loss == torch.inf) & self.timetable.has_grid  # after a breakdown
        return scores._replace(feasible=scores.feasible & ~is_off_grid)

    def with_gradients(self, rule: GradientRule, job: Job, outcome: Outcome, band: int) -> Scored:
        """Give the objective the gradient of the best round's plainer one, whose prices stand still."""
        found, (terms, plain, _, shares, _) = outcome.scores, outcome.memory
        if job.error is not None:
            terms = self._with_moving_error(job, outcome, terms)
        plain_outcome = outcome._replace(scores=plain, shares=shares, memory=None)
        plain_value = with_gradients(rule, self._plain(job, terms), self.objective.plain, plain_outcome, band).objective
        change = keep(outcome.is_sound, self._change(job, outcome, plain_value), 0)
        value = with_derivative_of(found.objective, change)
        return found._replace(objective=value, power=value if job.power is None else found.power)

    def _with_moving_error(self, job: Job, outcome: Outcome, terms: Terms) -> Terms:
        """The terms, whose error and its power have their derivatives."""
        error = job.error
        if self.outage is not None:
            point = Point(outcome.scores.reflection, keep(outcome.is_sound, outcome.scores.precoder, 0))
            error = appraise(job, self.objective, point, Outage(self.outage)).error
        assert terms.damped is not None
        assert error is not None
        damped = terms.damped._replace(error=with_derivative_of(terms.damped.error, error))
        power = terms.error_power
        if job.power is not None:
            power = with_derivative_of(power, self._planned_power(job, terms))
        return terms._replace(damped=damped, error_power=power)

    def _planned_power(self, job: Job, terms: Terms) -> Tensor:
        """The power that a round under a budget is to spend."""
        budget = self._aimed(job, terms).power
        assert budget is not None
        return budget if job.limits is None else terms.prices.allowance(job.limits, budget.double()).sum(-1)

    def _change(self, job: Job, outcome: Outcome, plain_value: Tensor) -> Tensor:
        """A tensor that has the objective's derivative, from one that has the plainer objective's.

        For the least power that is the cost, less what the limits' own prices make of it. With an error, a part of
        the price of 1 is that of the noise which more power brings, and only the rest is the objective's.
        """
        if job.power is not None:
            return plain_value
        assert job.limits is not None
        terms, following = outcome.memory.terms, outcome.memory.following
        prices = terms.prices
        allowance = prices.allowance(tree_map_only(Tensor, first_order, job.limits), None)
        cost = plain_value * prices.price[:, -1]
        of_noise = following.error_share * cost.detach() / (outcome.scores.power + TINY**2)
        return (cost - ((prices.price - 1) * allowance).sum(-1)) / keep(outcome.is_sound, 1 - of_noise, 1)

    def _first_terms(self, job: Job, fault: Tensor) -> Terms:
        return Terms.first(job, fault)

    def _aimed(self, job: Job, terms: Terms) -> Job:
        """The job with this round's targets and budget."""
        return job

    def _plain(self, job: Job, terms: Terms) -> Job:
        """The job with no limit and no error that these terms make of it."""
        job = self._aimed(job, terms)._replace(error=None, least_sinr=None)
        if terms.error is not None:
            job = with_error_as_noise(job, terms.error, terms.error_power)
        if job.limits is None:
            return job
        given, prices = job.problem, terms.prices
        gains = prices.gains(job.limits).to(given.direct.real)
        problem = given._replace(direct=given.direct * gains[:, None], incoming=given.incoming * gains[:, None, None])
        power = None if job.power is None else prices.cost(prices.allowance(job.limits, job.power.double()))
        return job._replace(problem=problem, power=power, limits=None)

    def _judged(self, job: Job, outcome: Outcome, plain: Scored, terms: Terms, index: int) -> Round:
        """Score a round's beamformers, which are in the job's units, and set the next round's terms."""
        reading = read(self._aimed(job, terms), self.objective, outcome, self.outage, terms.error, self.tolerance)
        value, standing = self._valued(job, reading, outcome)
        loss = standing.loss(self.objective, outcome, self.band)
        following, unrest = self._next_terms(job, terms, reading, outcome, index)
        following = following._replace(error_power=reading.error_power, error_share=reading.error_share)
        if terms.damped is not None and reading.error is not None:
            following = following._replace(damped=terms.damped.toward(reading.error))
        is_usable = (outcome.fault == 0) & finite(following.prices.price, following.prices.demand, unrest)
        following = choose(is_usable, following, terms)

        tolerance = SETTLED * self.tolerance
        is_calm = (unrest <= tolerance) & (outcome.status == Status.CONVERGED)
        if terms.error is not None:
            is_calm = is_calm & (reading.noise_change(job, terms.error * terms.error_power[:, None]) <= tolerance)
        is_calm = is_calm | terms.was_calm
        following = following._replace(was_calm=is_calm & (index >= MOVING_ROUNDS))
        is_settled = self._in_whole_band(is_calm | ~is_usable | terms.is_given_up) & self.timetable.may_end(job, index)
        if self.timetable.is_off_grid(index) and index != EARLY:
            loss = torch.full_like(loss, torch.inf)
        outcome = outcome._replace(status=outcome.fault)  # the rounds decide whether it has converged
        return Round(outcome, Memory(terms, plain, following, outcome.shares, standing), is_settled, value, loss)

    def _valued(self, job: Job, reading: Reading, outcome: Outcome) -> tuple[Tensor, Standing]:
        """The true objective of a round, and what ranks it."""
        value = self.objective.value(job.problem, reading.sinr, reading.power)
        if job.power is not None:
            return value, Standing(value, torch.zeros_like(value))
        value = torch.where(_is_within(reading), value, torch.inf)
        excess = (1 - reading.room).clamp_min(0).nan_to_num(0) + ~reading.is_served
        return value, Standing(value, excess)

    def _next_terms(
        self, job: Job, terms: Terms, reading: Reading, outcome: Outcome, index: int
    ) -> tuple[Terms, Tensor]:
        """The next round's prices, and how far this round is from the answer."""
        assert job.limits is not None
        stride = self.timetable.stride(job, index)
        if job.power is not None:
            prices, unrest = terms.prices.after(reading.taken, job.limits, job.power, reading.error_share, stride)
            return terms._replace(prices=prices), unrest.maximum(1 - reading.room)

        is_within = _is_within(reading)
        margin = terms.next_margin(~is_within, self.timetable.is_late(index))
        inside = job.limits.scaled(1 - margin)
        prices, unrest = terms.prices.after(reading.taken, inside, None, reading.error_share, stride)
        is_stuck = terms.prices.are_dearest(reading.taken, job.limits) & ~is_within
        patience = PATIENCE if self.band > 1 else MOVING_ROUNDS + PATIENCE
        is_given_up = terms.is_given_up | (is_stuck & (index >= patience)) | (~reading.is_served & (index >= PATIENCE))
        is_priced = reading.is_served & ~is_given_up  # in a band, a hopeless channel would draw the surface to itself
        prices = choose(is_priced, prices, Prices.even(unrest, job.problem.direct.shape[-1]))
        return terms._replace(prices=prices, is_given_up=is_given_up, margin=margin), torch.where(is_within, unrest, 1)

    def _in_whole_band(self, holds: Tensor) -> Tensor:
        band = Band(self.band)
        return band.repeated(band.total(~holds) == 0)


def _dimmed(job: Job, found: Scored, band: int) -> Tensor:
    """The reflection, turned down to its limit where the surface radiates far more, or its noise alone does.

    The prices would take many rounds to get there, and no precoder keeps a limit that the noise breaks.
    """
    if job.limits is None or job.limits.surface is None or job.reflection is not None:
        return found.reflection
    system, most = job.system(), job.limits.surface
    radiated = system.radiated(found.precoder, found.reflection)
    is_over = (radiated.total > FAR_OVER * most) | (radiated.idle > most)
    share = torch.where(is_over, most / radiated.total, 1).unflatten(0, (-1, band)).amin(-1).repeat_interleave(band)
    return keep(share < 1, dimmed(system.surface, found.reflection, share), found.reflection)


def _is_within(reading: Reading) -> Tensor:
    """Whether the least power that meets the targets keeps the limits, with some room for rounding."""
    return reading.is_served & (reading.room >= 1 + MARGIN / 4)
