"""The method of multipliers (Hestenes and Powell, 1969) on a chunk: openings, a race, and rounds until they settle."""

import dataclasses
import functools
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils._pytree import tree_map_only

from risbf_torch.custom.answers import Answer, answer_at, better_answer, in_double
from risbf_torch.custom.coordinates import Variables, beamformers_of, reflection_of
from risbf_torch.custom.design import Functions, Link
from risbf_torch.custom.examine import examined
from risbf_torch.custom.lagrangian import Rows, limit_count
from risbf_torch.custom.rounds import MOST_PENALTY, Iterate, next_round
from risbf_torch.custom.starts import opening
from risbf_torch.engine.curves import Curves
from risbf_torch.engine.loops.iterate import iterate
from risbf_torch.engine.problem import Job, Point, Run
from risbf_torch.jobs.inputs import has_paths
from risbf_torch.jobs.results import Outcome, concluded
from risbf_torch.jobs.scoring import score
from risbf_torch.methods.local_search import nearest_share
from risbf_torch.methods.method import Method
from risbf_torch.methods.outer.choices import HELD_SHARES
from risbf_torch.methods.outer.loop import with_own_gradients
from risbf_torch.model.solution import Status
from risbf_torch.model.surface import Ideal, nearest_choice
from risbf_torch.objectives.built_in import MAX_MIN
from risbf_torch.support.batches import joined, keep, replaced, taken
from risbf_torch.support.constants import constant

STARTS, OPENINGS_A_START = 2, 4
"""The default starts, and the openings that race for each."""

RACE_STEPS = 30
"""The steps that each opening takes before they are compared."""

MOST_ROUNDS = 60
"""Of a start after the race. Rounds that end early take few steps, so `max_steps` would hardly bound them."""

STAGES = (0.0, *HELD_SHARES, 1.0)
"""The share of the elements that is held on the surface's choices, where those are a finite set."""


class _Progress(NamedTuple):
    now: Iterate
    best: Answer
    stages_left: Tensor  # [batch]


@dataclasses.dataclass(frozen=True)
class MethodOfMultipliers(Method):
    """Solves a user's own problem. All the starts of a chunk run side by side, in one batch."""

    functions: Functions
    starts: int | None  # by default `STARTS`, or a warm start alone
    tolerance: float
    max_steps: int
    seed: int
    phase_bits: int | None

    def openings(self, job: Job) -> int:
        if job.is_warm and self.starts in (None, 1):
            return 1
        return OPENINGS_A_START * (self.starts or STARTS)

    @with_own_gradients()
    def solved(self, job: Job, fault: Tensor, trace: bool) -> Outcome:
        """Solve a `cleaned` job. An instance with a fault gets a zero precoder."""
        job = tree_map_only(Tensor, lambda x: x.clone() if x.is_inference() else x.detach(), job)
        dtype, job = job.problem.direct.dtype, in_double(job)
        job = job if self.phase_bits is None else job._replace(surface=Ideal(self.phase_bits))
        openings = [opening(job, number, self.seed) for number in range(self.openings(job))]
        even, fault = self._examined(job, openings, fault)

        run = self._blank(job, openings[0], even, dtype, trace)
        if len(places := (fault == 0).nonzero()[:, 0]):
            firsts = joined([Iterate.first(variables, even) for variables in taken(tuple(openings), places)])
            run = replaced(run, places, self._run(taken(job, places), firsts, dtype, trace))
        scores, multipliers, *_ = run.state
        shown = torch.cat(multipliers, -1)[:, : sum(x.shape[1] for x in multipliers) - limit_count(job)]
        outcome = concluded(run.at(Point(scores.reflection, scores.precoder, shown)), scores, fault)
        return outcome._replace(memory=multipliers)

    def _examined(self, job: Job, openings: list[Variables], fault: Tensor) -> tuple[Rows, Tensor]:
        """The first multipliers `[1, n]`; and the faults, with `NO_PATH` where the functions need a missing path."""
        count = len(openings)
        copies, is_sound, is_reached = joined([(job, fault == 0, has_paths(job))] * count)
        reflection, precoder = beamformers_of(copies, joined(openings))
        design = Link.under(copies, reflection).design(copies, precoder)
        (terms, constraints), is_taken = examined(self.functions, copies, design, is_sound, is_reached)
        even = Rows(design.power.new_ones(1, terms) / terms, design.power.new_zeros(1, constraints + limit_count(job)))
        return even, torch.where((fault > 0) | is_taken.view(count, -1).all(0), fault, int(Status.NO_PATH))

    def _blank(self, job: Job, variables: Variables, even: Rows, dtype: torch.dtype, trace: bool) -> Run[Answer]:
        reflection, precoder = beamformers_of(job, variables)
        scores = score(job, MAX_MIN, reflection.nan_to_num(1), torch.zeros_like(precoder), dtype=dtype)
        zero = torch.zeros_like(variables.log_power)
        multipliers = Rows(*(zero[:, None] * x for x in even))
        answer = Answer(scores._replace(feasible=zero > 0), multipliers, zero + torch.inf, zero)
        curves = dict.fromkeys(("objective", "steps") * trace, zero.new_full((len(zero), MOST_ROUNDS + 2), torch.nan))
        return Run(answer, zero.long(), zero > 0, curves, residual=answer.residual)

    def _run(self, job: Job, firsts: Iterate, dtype: torch.dtype, trace: bool) -> Run[Answer]:
        """`firsts` holds the whole batch for one opening after another."""
        count = len(job.noise)
        first = answer_at(self.functions, job, taken(firsts, slice(count)), dtype, self.tolerance)
        job, now, race_steps = self._raced(job, firsts)
        starts = len(job.noise) // count
        progress = self._with_stages(job, now, answer_at(self.functions, job, now, dtype, self.tolerance))

        def measure(_: Job, progress: _Progress) -> Curves:
            return {"objective": _objective_if_feasible(progress.best), "steps": progress.now.steps.double()}

        step = functools.partial(self._next, dtype)
        run = iterate(
            step,
            job,
            progress,
            MOST_ROUNDS * (self.max_steps > RACE_STEPS),
            finished=self._has_ended,
            measure=measure if trace else None,
            look_every=1,
        )
        answers = (taken(run.state.best, slice(start * count, (start + 1) * count)) for start in range(starts))
        best = functools.reduce(better_answer, answers, first)
        steps = race_steps + run.state.now.steps.view(starts, count).sum(0)
        curves = self._of_all_starts(run.curves, first, race_steps) if trace else {}
        return Run(best, steps, best.residual <= self.tolerance, curves, residual=best.residual)

    def _raced(self, job: Job, firsts: Iterate) -> tuple[Job, Iterate, Tensor]:
        """The openings that are ahead after a few steps, with their job; and the steps that the others have taken.

        A warm start is always among them.
        """
        count, openings = len(job.noise), self.openings(job)
        job = joined([job] * openings)
        steps = min(RACE_STEPS, self.max_steps)
        now = iterate(
            lambda job, last, _: next_round(self.functions, job, last, steps, self.tolerance),
            job,
            firsts,
            steps,
            finished=lambda now: (now.steps >= steps) | (now.residual <= self.tolerance),
            look_every=1,
        ).state
        merit = now.merit.nan_to_num(-torch.inf).view(openings, count)
        if job.is_warm:
            merit[0] = torch.inf
        order = merit.argsort(dim=0, descending=True, stable=True)
        ahead, behind = order.tensor_split([max(openings // OPENINGS_A_START, 1)])
        places = (ahead * count + torch.arange(count, device=order.device)).flatten()
        return *taken((job, now), places), now.steps.view(openings, count).gather(0, behind).sum(0)

    def _with_stages(self, job: Job, now: Iterate, best: Answer) -> _Progress:
        reflection = best.scores.reflection.to(torch.cdouble)
        if not job.turns_surface or job.system().surface.choices(reflection) is None:
            return _Progress(now, best, torch.zeros_like(now.steps))
        free = now.variables._replace(held=torch.full_like(reflection, torch.nan))
        unsettled = best._replace(residual=best.residual + torch.inf)
        return _Progress(now._replace(variables=free), unsettled, torch.full_like(now.steps, len(STAGES) - 1))

    def _next(self, dtype: torch.dtype, job: Job, progress: _Progress, _: int) -> _Progress:
        last, best, stages_left = progress
        if last.variables.held is not None:
            last, stages_left = self._with_more_held(job, last, stages_left)
        now = next_round(self.functions, job, last, self.max_steps, self.tolerance)
        judged = now._replace(residual=keep(stages_left == 0, now.residual, torch.inf))
        answer = answer_at(self.functions, job, judged, dtype, self.tolerance)
        return _Progress(now, better_answer(best, answer), stages_left)

    def _with_more_held(self, job: Job, last: Iterate, stages_left: Tensor) -> tuple[Iterate, Tensor]:
        """Gradual rounding, a stage a round. It begins once the free design has settled, or after half the steps."""
        has_begun = (
            (stages_left < len(STAGES) - 1) | (last.residual <= self.tolerance) | (2 * last.steps >= self.max_steps)
        )
        stages_left = (stages_left - has_begun.long()).clamp_min(0)
        setting, _, log_power, held = last.variables
        fractions = constant(STAGES[::-1], log_power.dtype, log_power.device)[stages_left, None]
        reflection = reflection_of(job, setting, held)
        held = nearest_share(reflection, nearest_choice(job.system().surface, reflection), fractions)
        return last._replace(variables=last.variables._replace(held=held)), stages_left

    def _has_ended(self, progress: _Progress) -> Tensor:
        """Rounding may break a constraint by a hair. The rounds then go on, and may end with one that holds."""
        now, best, stages_left = progress
        has_converged = (now.residual <= self.tolerance) & best.scores.feasible & (stages_left == 0)
        return has_converged | (now.penalty > MOST_PENALTY) | now.residual.isinf() | (now.steps >= self.max_steps)

    def _of_all_starts(self, curves: Curves, first: Answer, race_steps: Tensor) -> Curves:
        """The best of the starts after each round, against the steps of all."""
        count = len(race_steps)
        objective, steps = (curves[name].unflatten(0, (-1, count)) for name in ("objective", "steps"))
        goes_on = pad(~steps.isnan().all(0), (1, 0), value=True)
        objective = objective.nan_to_num(-torch.inf, torch.inf, -torch.inf).amax(0)
        objective = torch.cat([_objective_if_feasible(first)[:, None], objective], -1).cummax(-1).values
        steps = pad(steps.nan_to_num(0).cummax(-1).values.sum(0) + race_steps[:, None], (1, 0))
        missing = 0, MOST_ROUNDS + 2 - steps.shape[-1]
        curves = {"objective": objective, "steps": steps}
        return {name: pad(torch.where(goes_on, x, torch.nan), missing, value=torch.nan) for name, x in curves.items()}


def _objective_if_feasible(answer: Answer) -> Tensor:
    return torch.where(answer.scores.feasible, answer.scores.objective.double(), -torch.inf)
