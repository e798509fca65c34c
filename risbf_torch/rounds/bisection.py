"""Max-min fairness through its inverse problem, the least power: the paper's Proposition 1."""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine import loops
from risbf_torch.engine.phases import round_phases
from risbf_torch.engine.problem import BUDGET, Job
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.psa import weakest_user, weighted_precoder
from risbf_torch.engine.steps.structure import asymptotic_basis, equalised_weights
from risbf_torch.jobs.inputs import for_engine, sharing_surface
from risbf_torch.jobs.results import Outcome
from risbf_torch.jobs.scoring import score
from risbf_torch.model.metrics import total_power
from risbf_torch.model.solution import Status
from risbf_torch.objectives.base import Objective
from risbf_torch.objectives.built_in import LEAST_POWER, MAX_MIN
from risbf_torch.rounds.loop import Round, Rounds, SolvePlain, band_loss

CLOSED = 0.025
"""The width, in the logarithm of the SINR, at which the bisection has converged: about 0.1 dB."""


class _Bracket(NamedTuple):
    """Logarithms of the targets' common factor."""

    job: Job  # normalised
    low: Tensor  # the budget reaches this one
    high: Tensor

    @property
    def middle(self) -> Tensor:
        return (self.low + self.high).detach() / 2


@dataclasses.dataclass
class Bisection(Rounds):
    """Each round finds the least power for the weights times the middle of each channel's bracket."""

    limit: int
    band: int
    seed: int
    phase_bits: int | None
    objective = MAX_MIN

    def first(self, job: Job, fault: Tensor, solve: SolvePlain) -> Round:
        """Equalised beams under the first phases bound the factor from below, and perfect alignment from above."""
        job, unit, fault = for_engine(job, fault, loops, self.seed)
        start = sharing_surface(job, unit, fault, self.band).start
        assert start is not None
        problem = job.problem
        job = job._replace(noise=torch.ones_like(problem.target), power=torch.full_like(unit, BUDGET), start=start)

        reflection = round_phases(start.reflection, self.phase_bits)
        channel = problem.effective(reflection)
        basis = asymptotic_basis(channel, problem.present)
        precoder = weighted_precoder(basis, equalised_weights(channel, basis, problem), problem.own)
        scores = score(job, MAX_MIN, reflection, precoder * (fault == 0)[:, None, None])
        outcome = Outcome(scores, fault.clamp_min(Status.ITERATION_LIMIT), torch.zeros_like(fault), None, None, {})

        aligned = problem.direct.norm(dim=-1) + (problem.outgoing.abs() * problem.incoming.norm(dim=-1)).sum(-1)
        high = torch.where(problem.present, BUDGET * aligned**2 / problem.target, torch.inf).amin(-1).log()
        return self._round(outcome, _Bracket(job, (scores.objective.double() + TINY).log(), high))

    def reduce(self, job: Job, last: Round, index: int) -> tuple[Job, Objective]:
        bracket = last.memory
        problem = bracket.job.problem
        scaled = problem._replace(target=problem.target * bracket.middle.exp()[:, None])
        return bracket.job._replace(problem=scaled, power=None), LEAST_POWER

    def update(self, job: Job, last: Round, outcome: Outcome, index: int) -> Round:
        normalised, low, high = last.memory
        middle = last.memory.middle
        is_within = outcome.scores.feasible & (outcome.scores.power <= BUDGET)
        bracket = _Bracket(normalised, torch.where(is_within, middle, low), torch.where(is_within, high, middle))
        return self._round(outcome, bracket, last.outcome.fault)

    def _round(self, outcome: Outcome, bracket: _Bracket, fault: Tensor | None = None) -> Round:
        """Judge beamformers by their smallest SINR / weight at the budget. A solve that broke down only loses."""
        if fault is not None:
            status = torch.maximum(fault, outcome.status.clamp_max(Status.INFEASIBLE))
            outcome = outcome._replace(status=status)
        problem = bracket.job.problem
        precoder = outcome.scores.precoder.to(torch.cdouble)
        to_budget = (BUDGET / (total_power(precoder) + TINY)).sqrt()[:, None, None]
        received = problem.effective(outcome.scores.reflection) @ precoder * to_budget
        value = weakest_user(received, problem.own, problem.target)[0]
        outcome = outcome._replace(multipliers=outcome.multipliers_or_even(problem.present), residual=None)
        is_closed = bracket.high - bracket.low <= CLOSED
        return Round(outcome, bracket, is_closed, value, band_loss(MAX_MIN, value, outcome, self.band))
