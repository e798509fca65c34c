"""The one loop for rounds: reduce the job to a plainer one, solve that, and update."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import torch
from torch import Tensor

from risbf_torch.engine.curves import delayed
from risbf_torch.engine.loops.iterate import iterate
from risbf_torch.engine.problem import Job, Point, Run
from risbf_torch.engine.settings import UNSERVED
from risbf_torch.engine.steps.scaling import Scored
from risbf_torch.gradients.attach import GradientRule, with_gradients
from risbf_torch.jobs.results import Outcome, concluded
from risbf_torch.jobs.scoring import score
from risbf_torch.methods.method import StepLimit, at_full_length, better_run
from risbf_torch.model.solution import Status
from risbf_torch.objectives.base import Objective
from risbf_torch.support.batches import choose, keep, known_true


class SolvePlain(Protocol):
    """Runs the call's method on a job that it can take: in full, or within a `step_limit`.

    It takes the best of the solver's starts, or only the `attempt` of that number.
    """

    def __call__(
        self,
        job: Job,
        objective: Objective,
        fault: Tensor,
        trace: bool,
        step_limit: StepLimit | None = None,
        attempt: int | None = None,
    ) -> Outcome: ...


class Round(NamedTuple):
    """What one round has found. What belongs to a band is repeated for each of its channels."""

    outcome: Outcome  # of the plainer job
    memory: Any  # whatever else the next round is made from
    is_settled: Tensor  # whether more rounds would change little
    value: Tensor  # the true job's objective under these beamformers, for the curve
    loss: Tensor  # ranks the rounds, and less is better


class Rounds:
    """A way to solve a `cleaned` job through plainer ones. It holds its options, and keeps nothing of a batch."""

    objective: Objective
    """Of the true job."""
    limit: int
    """The most rounds after the first."""
    stops: ClassVar[bool] = False
    """Whether an instance ends once it is settled. Looking for that waits for the device."""
    takes_error: ClassVar[bool] = False
    """Whether these rounds need an error under a budget as it is. Otherwise it has become noise before them."""
    has_curve: ClassVar[bool] = True
    """Whether a trace has a point for each round. Otherwise it is that of the last round's method."""

    def later_starts(self) -> Sequence["Rounds"]:
        """The rounds of a solver's further starts. With none, each plainer job is solved from all of them."""
        return ()

    def first(self, job: Job, fault: Tensor, solve: SolvePlain) -> Round:
        """The round that the others start from."""
        raise NotImplementedError

    def reduce(self, job: Job, last: Round, index: int) -> tuple[Job, Objective]:
        """The plainer job of the next round, with its warm start; and what to optimise in it."""
        raise NotImplementedError

    def step_limit(self, job: Job, index: int) -> StepLimit | None:
        """The limit on the method's steps in that round. With `None` it runs in full."""
        return None

    def update(self, job: Job, last: Round, outcome: Outcome, index: int) -> Round:
        """Judge the plainer job's outcome by the true job."""
        raise NotImplementedError

    def best_of(self, best: Round, now: Round, index: int) -> Round:
        """The best round so far, once that of this index is known."""
        return better_round(best, now)

    def scores(self, job: Job, best: Round) -> Scored:
        """Scale and score the best round's beamformers for the true job."""
        found = best.outcome.scores
        return score(job, self.objective, found.reflection, found.precoder)

    def memory_for_gradients(self, best: Round, last: Round) -> Any:
        """What `with_gradients` finds in its outcome's `memory`."""
        return best.memory

    def with_gradients(self, rule: GradientRule, job: Job, outcome: Outcome, band: int) -> Scored:
        """The answer's scores with their gradients, which come from a plainer job that has the same answer."""
        return with_gradients(rule, job, self.objective, outcome, band)


class _Progress(NamedTuple):
    last: Round
    best: Round
    steps: Tensor


def in_rounds(rounds: Rounds, solve: SolvePlain, job: Job, fault: Tensor, trace: bool) -> Outcome:
    """Solve a job in rounds. Each instance gets its best round of any start, and the steps of all."""
    best = _from_one_start(rounds, solve, job, fault, trace)
    for later in rounds.later_starts():
        best = better_run(best, _from_one_start(later, solve, job._replace(start=None), fault, trace))
    return best.state._replace(steps=best.steps, curves=best.curves)


def _from_one_start(rounds: Rounds, solve: SolvePlain, job: Job, fault: Tensor, trace: bool) -> Run[Outcome]:
    """The outcome of one start, whose score is minus the loss of its best round."""

    def one_round(given: tuple[Job, Tensor], progress: _Progress, index: int) -> _Progress:
        (job, fault), (last, best, steps) = given, progress
        now = next_round(rounds, solve, job, fault, last, index, trace and not rounds.has_curve)
        return _Progress(now, rounds.best_of(best, now, index), steps + now.outcome.steps)

    def measure(_: object, progress: _Progress) -> dict[str, Tensor]:
        point = {"objective": progress.best.value, "steps": progress.steps.double()}
        return {name: keep(progress.best.outcome.fault == 0, x, torch.nan) for name, x in point.items()}

    first = rounds.first(job, fault, solve)
    run = iterate(
        one_round,
        (job, first.outcome.fault),
        _Progress(first, first, first.outcome.steps),
        rounds.limit,
        finished=(lambda progress: progress.last.is_settled) if rounds.stops else None,
        measure=measure if trace and rounds.has_curve else None,
        look_every=1,
    )
    last, best, steps = run.state
    found, scores = best.outcome, rounds.scores(job, best)
    done = last.is_settled & (found.status == Status.CONVERGED)
    curves = (
        at_full_length(run, rounds.limit).curves if rounds.has_curve else delayed(found.curves, steps - found.steps)
    )
    point = Point(scores.reflection, scores.precoder, found.multipliers, prices=found.prices)
    outcome = concluded(Run(point, steps, done, {}, residual=found.residual), scores, found.fault)
    outcome = outcome._replace(memory=rounds.memory_for_gradients(best, last))
    return Run(outcome, steps, done, curves, -best.loss)


def next_round(
    rounds: Rounds, solve: SolvePlain, job: Job, fault: Tensor, last: Round, index: int, trace: bool = False
) -> Round:
    """Reduce, solve and update."""
    step_limit = rounds.step_limit(job, index)
    outcome = solve(*rounds.reduce(job, last, index), fault, trace, step_limit, None if step_limit is None else 0)
    return rounds.update(job, last, outcome, index)


def better_round(earlier: Round, later: Round) -> Round:
    """Each instance's round with the lower loss; the later one where they tie."""
    wins = later.loss <= earlier.loss
    return earlier if known_true(~wins) else choose(wins, later, earlier)


def band_loss(objective: Objective, values: Tensor, outcome: Outcome, band: int) -> Tensor:
    """The `loss` of a round whose channels have these objectives. A fault is worse than any of them."""
    counts = (outcome.fault == 0).unflatten(0, (-1, band))
    loss = objective.band_loss(values.unflatten(0, (-1, band)), counts) + 2 * UNSERVED * (~counts).sum(-1)
    return loss.repeat_interleave(band)
