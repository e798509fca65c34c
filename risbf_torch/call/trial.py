"""One way to solve a chunk, and the contest between two of them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from risbf_torch.call.route import Route, route_for
from risbf_torch.call.run import run_method
from risbf_torch.engine.curves import begun_as
from risbf_torch.engine.problem import Job
from risbf_torch.engine.settings import UNSERVED
from risbf_torch.engine.steps.sharing import Band
from risbf_torch.jobs.results import Outcome
from risbf_torch.rounds.estimates import with_error_as_noise
from risbf_torch.rounds.loop import in_rounds
from risbf_torch.support.batches import choose, replaced, taken


class Trial(NamedTuple):
    """A `cleaned` chunk on a route."""

    route: Route
    job: Job
    fault: Tensor
    trace: bool = False

    def solved(self, derivatives: bool = False) -> Outcome:
        """Run the method: once, or in rounds."""
        route, job, fault, trace = self
        run = functools.partial(run_method, route, derivatives=derivatives)
        if route.rounds is None:
            return run(job, route.recipe.objective, fault, trace)
        return in_rounds(route.rounds, run, job, fault, trace)

    def with_job(self, **changes: Any) -> "Trial":
        return self._replace(job=self.job._replace(**changes))

    def with_recipe(self, **changes: Any) -> "Trial":
        """The trial on the route that the changed recipe takes."""
        route = route_for(self.route.recipe._replace(**changes), self.job, self.route.band)
        return self._replace(route=route, job=as_route_takes(route, self.job))


Find = Callable[[Trial, Outcome], Outcome]
"""Finds another answer for some instances, from their trial and the answer that they hold."""


def as_route_takes(route: Route, job: Job) -> Job:
    """The job, in which an error under a budget has become noise unless the rounds need it.

    It stays where the answer need not spend the budget.
    """
    if job.error is None or job.power is None or job.limits is not None or not route.spends_budget:
        return job
    if route.rounds and route.rounds.takes_error:
        return job
    return with_error_as_noise(job, job.error, job.power)


def mostly(trial: Trial, holds: Tensor) -> Tensor:
    """Whether it holds for at least half of each instance's band. A few channels are no reason for another surface."""
    band = Band(trial.route.band)
    return holds if band.size == 1 else band.repeated(2 * band.total(holds) >= band.size)


def redone(trial: Trial, held: Outcome, where: Tensor, find: Find) -> Outcome:
    """Put what `find` gives in the place of these instances' answers, and add the steps. It reads from the device.

    A band is redone as a whole.
    """
    band = Band(trial.route.band)
    (places,) = torch.nonzero(band.repeated(band.total(where & (trial.fault == 0))), as_tuple=True)
    if len(places) == 0:
        return held
    job, fault, before = taken((trial.job, trial.fault, held), places)
    found = find(trial._replace(job=job, fault=fault), before.after(-before.steps))
    return replaced(held, places, found.after(before.steps))


def challenged(trial: Trial, held: Outcome, where: Tensor, find: Find) -> Outcome:
    """As `redone`, but each instance keeps the better of its two answers."""

    def better(trial: Trial, held: Outcome) -> Outcome:
        challenger = find(trial, held)
        wins = loss_of(trial, challenger) < loss_of(trial, held) - 1e-6
        challenger = challenger._replace(curves=begun_as(held.curves, challenger.curves))
        return choose(wins, challenger, held)._replace(steps=challenger.steps)

    return redone(trial, held, where, better)


def loss_of(trial: Trial, outcome: Outcome) -> Tensor:
    """Ranks the answers of each instance's band, and less is better. What counts first is how many are sound."""
    band = trial.route.band
    is_sound, values = (x.unflatten(0, (-1, band)) for x in (outcome.is_sound, outcome.scores.objective.double()))
    loss = trial.route.recipe.objective.band_loss(values, is_sound) + UNSERVED * (~is_sound).sum(-1)
    return loss.repeat_interleave(band)
