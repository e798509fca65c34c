"""Solvers that take phases and precoder together to a stationary point."""

import functools
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from risbf_torch.call.estimates import until_settled
from risbf_torch.call.footprint import Loops, outer_bytes
from risbf_torch.call.high_snr import OUTER_CEILING
from risbf_torch.call.implicit import implicitly
from risbf_torch.call.job import batch_shape
from risbf_torch.call.layer import LayerSolver
from risbf_torch.call.outer import solve_outer
from risbf_torch.call.solver import MaxMinSolver, QoSSolver, RateSolver, Result
from risbf_torch.engine.backends import Backend
from risbf_torch.engine.batches import each, taken
from risbf_torch.engine.discrete import search_grid
from risbf_torch.engine.phases import random_phases, unit_modulus
from risbf_torch.engine.problem import Aim, Goal, Job, Mode, Point, Problem, Run
from risbf_torch.engine.ranking import better_run, with_reruns
from risbf_torch.engine.settings import FINEST_SINGLE_TOLERANCE, Ceiling
from risbf_torch.engine.steps.power import group_powers
from risbf_torch.engine.steps.sharing import Band
from risbf_torch.engine.unwrapped import on_plain_tensors
from risbf_torch.estimates.outage import require_outage
from risbf_torch.model.metrics import squared
from risbf_torch.model.solution import Solution
from risbf_torch.model.surface import Ideal, Surface, require_surface
from risbf_torch.outer.beams import Engine
from risbf_torch.outer.examine import parameter_count
from risbf_torch.outer.search import Search
from risbf_torch.solvers.ambf import AMBF
from risbf_torch.solvers.apsa import APSA
from risbf_torch.solvers.combinations import refuse_call, refuse_options
from risbf_torch.support.arguments import positive, whole
from risbf_torch.support.transforms import is_transforming

OPENING_LAYERS = 12

WIDE_BAND = 2**21
"""Channels × elements², from which a shared surface goes to the outer loop.

The band inside the step factors a matrix in the elements, on one thread. Below this size it is the faster of the two,
by 20 times for 16 channels of 64 elements, and it ends nearer to a stationary point. It also serves both kinds of
gradient that move the beamformers, which need that matrix anyway. The outer loop is linear in the elements, and uses
all threads.
"""

FAINT = 1e-3
"""The amplitude at which an opening of the sum rate starts a group that it leaves out. It can still grow from there."""


class JointSolver(LayerSolver):
    """The pretrained layers, then safeguarded Gauss-Newton steps until no gain is left.

    The solution carries `multipliers` and `residual`. Its `objective` and `power` are differentiable in the
    channels, the noise, the targets and the budget, by the envelope theorem.

    Args:
        starts: keep each instance's best of this many starts.
        openings: each start runs the layers from this many random points, and carries on from the best. A warm start
            that holds a precoder skips them. The default is 3, and 8 for the sum rate.
        tolerance: the `residual` at which to stop: the relative gain in SINR that one more step predicts.
        max_steps: the limit for each start.
        shared_surface: the last batch axis lists channels that share one reflection, such as subcarriers or fading
            draws. Each keeps its own precoder, targets and budget, and the surface serves their mean: of the power,
            of the smallest SINR / weight in dB, or of the sum rate.
        implicit_gradients: `precoder`, `reflection` and `sinr` are differentiable too, by the KKT system. An
            instance that is not converged, or is degenerate, then passes back no gradient.
        surface: one of `risbf_torch.surfaces`, or your own; by default the ideal one. This, users with several
            antennas, and a large shared surface go to the outer loop, which ends at ten times `tolerance`.
        outage: from 1e-5 to 0.5, for channels with an `error_variance`. `sinr` is then the level that each user's true
            SINR falls under with this probability, and targets and objectives are on that.
        options: those of `LayerSolver`. With `phase_bits`, the grid is searched and not only rounded to.
    """

    _opening: Tensor

    def __init__(
        self,
        starts: int = 1,
        *,
        openings: int | None = None,
        tolerance: float = 1e-5,
        max_steps: int = 1000,
        shared_surface: bool = False,
        implicit_gradients: bool = False,
        surface: Surface | None = None,
        outage: float | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self.starts, self.max_steps = whole("starts", starts), whole("max_steps", max_steps)
        self.openings = whole("openings", (8 if self.goal == Goal.RATE else 3) if openings is None else openings)
        self.tolerance = positive("tolerance", tolerance)
        self.shared_surface = bool(shared_surface)
        self.implicit_gradients = bool(implicit_gradients)
        if self.implicit_gradients and self.gradient_steps is not None:
            raise ValueError("implicit_gradients and gradient_steps are two kinds of gradient: give one of them")
        self.surface = require_surface(surface)
        self.outage = require_outage(outage)
        refuse_options(surface, outage, self.phase_bits, self._moving_gradients)
        layers = (AMBF if self.qos else APSA).pretrained(layers=OPENING_LAYERS)
        self.register_buffer("_opening", layers.schedule(), persistent=False)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        state.pop(f"{prefix}_opening.initial", None)  # release 0.1.0 saved its opening layers with a model's state
        super()._load_from_state_dict(state, prefix, *rest)

    @property
    def _loops(self) -> Loops:
        return Loops.ACCELERATED

    def _band(self, job: Job) -> int:
        if self.shared_surface and not batch_shape(job):
            raise ValueError(
                "shared_surface: expected a last batch axis of channels that share the surface, got one channel"
            )
        return batch_shape(job)[-1] if self.shared_surface and job.reflection is None else 1

    def _solve_chunk(self, job: Job, aim: Aim, trace: bool) -> Solution:
        if self.gradient_steps is not None:
            return super()._solve_chunk(job, aim, trace)
        move = implicitly if self.implicit_gradients else None
        return self._with_gradients_after(job, aim, trace, move, exact=True, only_converged=self.implicit_gradients)

    def _refuse(self, job: Job) -> None:
        refuse_call(job, self.outage, self._moving_gradients, self._band(job))

    @property
    def _moving_gradients(self) -> str | None:
        """The option that makes the beamformers differentiable, if one is set."""
        return "implicit_gradients" if self.implicit_gradients else "gradient_steps" if self.gradient_steps else None

    def _is_outer(self, job: Job, aim: Aim) -> bool:
        is_wide = aim.band > 1 and aim.band * job.problem.outgoing.shape[-1] ** 2 >= WIDE_BAND
        return job.surface is not None or job.user_antennas > 1 or (is_wide and self._moving_gradients is None)

    def _ceiling(self, job: Job, aim: Aim) -> Ceiling:
        return OUTER_CEILING if self._is_outer(job, aim) else super()._ceiling(job, aim)

    def _bytes_each(self, job: Job, aim: Aim) -> int:
        if not self._is_outer(job, aim):
            return super()._bytes_each(job, aim)
        links = job.problem.outgoing
        parameters = parameter_count(job.system().surface, links.shape[-1], links.dtype, links.device)
        return outer_bytes(job.problem, aim.band, parameters)

    def _result(self, job: Job, aim: Aim, trace: bool, derivatives: bool) -> Result:
        if job.error is None and not self._is_outer(job, aim):
            return self._ordinary_result(job, aim, trace, derivatives)

        def ordinary(job: Job, trace: bool = False) -> Solution:
            return self._ordinary_result(job, aim, trace, derivatives).solution

        def solve(job: Job) -> dict[str, Tensor]:
            if job.error is None:
                return ordinary(job, trace).tensors()
            return until_settled(ordinary, job, aim, self.outage, self.tolerance, trace).tensors()

        solution = Solution.from_tensors(on_plain_tensors(solve, job) if is_transforming() else solve(job))
        return Result(solution, solution.multipliers)

    def _backend(self, job: Job, aim: Aim, derivatives: bool) -> Backend:
        return super()._backend(job, Aim(aim.goal) if self._is_outer(job, aim) else aim, derivatives)

    def _result_on(self, backend: Backend, job: Job, aim: Aim, trace: bool) -> Result:
        if not self._is_outer(job, aim):
            return super()._result_on(backend, job, aim, trace)

        def opening(problem: Problem, reflection: Tensor | None, index: int, all_on: bool = False) -> Run[Point]:
            point = self._drawn(problem, index, all_on)
            point = point if reflection is None else point._replace(reflection=reflection)
            return self._layers(backend, Aim(aim.goal), problem, point)

        engine = Engine(aim.goal, backend, self.tolerance, self.openings, opening)
        job = self._on_grid(job)._replace(surface=job.surface or Ideal(self.phase_bits))
        solution = solve_outer(Search(engine, self.starts, self.max_steps, trace), job, aim.band)
        return Result(solution, solution.multipliers)

    def _run(self, problem: Problem, start: Point, aim: Aim, backend: Backend, trace: bool) -> Run[Point]:
        run = self._search(problem, start, aim, backend, trace)
        if problem.worth is None or aim.goal != Goal.POWER:
            return run
        # A channel whose targets cannot be met has drawn the surface to itself, so its band starts again without it.
        reflection, precoder, *_ = run.state
        assert precoder is not None
        heard = problem.effective(reflection.to(problem.direct.dtype)) @ precoder
        _, serves = group_powers(squared(heard), problem.own, problem.target)
        counted = problem.worth > 0
        band = Band(aim.band)
        again = band.repeated((band.total(counted & ~serves) > 0) & (band.total(counted & serves) > 0))
        without = problem._replace(worth=problem.worth * serves)

        def rerun(places: Tensor) -> Run[Point]:
            return self._search(taken(without, places), taken(start, places), aim, backend, trace)

        return with_reruns(run, again, rerun)

    def _search(self, problem: Problem, start: Point, aim: Aim, backend: Backend, trace: bool) -> Run[Point]:
        refine = functools.partial(self._refine, backend, aim)
        precise = problem.double() if self.tolerance < FINEST_SINGLE_TOLERANCE else problem

        def descend(attempt: int) -> Run[Point]:
            if attempt == 0 and start.precoder is not None:
                run = refine(precise, start, trace=trace)
            else:
                opening = self._open(backend, aim, problem, start, attempt)
                run = refine(precise, opening.state, trace=trace)
                run = run._replace(steps=run.steps + opening.steps)
            return run if self.phase_bits is None else search_grid(precise, run, self.phase_bits, aim, refine)

        return functools.reduce(better_run, map(descend, range(self.starts)))

    def _open(self, backend: Backend, aim: Aim, problem: Problem, start: Point, attempt: int) -> Run[Point]:
        """The best that the layers reach from this attempt's points, the very first of which is `start`."""
        indices = range(attempt * self.openings, (attempt + 1) * self.openings)
        points = (self._drawn(problem, index) if index else start for index in indices)
        return functools.reduce(better_run, (self._layers(backend, aim, problem, point) for point in points))

    def _layers(self, backend: Backend, aim: Aim, problem: Problem, start: Point) -> Run[Point]:
        schedule = self._opening.to(problem.target).expand(len(problem.target), -1, -1)
        return backend.layers_loop(problem, start, schedule, aim, Mode(score=True))

    def _drawn(self, problem: Problem, index: int, all_on: bool = False) -> Point:
        """The random point of an opening. In the very first, all users start in phase."""
        count, users, groups = problem.own.shape
        elements = problem.outgoing.shape[-1]
        phases = random_phases(elements + users, self.seed + (index << 32), problem.outgoing).expand(count, -1)
        reflection, heard = phases[:, :elements], phases[:, elements:]
        if self.goal == Goal.RATE and not all_on:
            is_on = (problem.own & _groups_on(index, groups, self.seed, heard)).any(-1)
            heard = heard * torch.where(is_on, 1, FAINT)
        return Point(reflection, user_phases=heard if index else None)

    def _refine(
        self,
        backend: Backend,
        aim: Aim,
        problem: Problem,
        start: Point,
        free: Tensor | None = None,
        trace: bool = False,
    ) -> Run[Point]:
        start = start._replace(reflection=unit_modulus(start.reflection.to(problem.direct.dtype)))
        free = torch.ones_like(start.reflection.real) if free is None else free.to(start.reflection.real.dtype)
        run = backend.joint_loop(problem, start, free, aim, self.max_steps, self.tolerance, Mode(trace))
        return run._replace(
            curves=each(lambda x: pad(x, (0, self.max_steps + 1 - x.shape[-1]), value=torch.nan), run.curves)
        )

    def extra_repr(self) -> str:
        chosen = (f", {name}={value}" for name in ("surface", "outage") if (value := getattr(self, name)) is not None)
        return f"starts={self.starts}, phase_bits={self.phase_bits}, backend={self.backend!r}{''.join(chosen)}"


def _groups_on(index: int, groups: int, seed: int, like: Tensor) -> Tensor:
    """Which groups an opening starts with, `[groups]`."""
    labels = torch.arange(groups, device=like.device)
    if index % 2 == 1:
        return labels != index // 2 % groups
    return (labels == index // 2 % groups) | (random_phases(groups, seed + (index << 40), like).real > 0.5)


class JointQoS(QoSSolver, JointSolver):
    """The least power that meets SINR targets, to a stationary point. See `JointSolver` for the options."""


class JointMMF(MaxMinSolver, JointSolver):
    """The largest smallest SINR / weight within a budget, to a stationary point. See `JointSolver` for the options."""


class JointRate(RateSolver, JointSolver):
    """The largest weighted sum of the groups' rates within a budget. See `JointSolver` for the options.

    Groups may be switched off, and which ones are decides the optimum, so its openings differ in that.

    >>> import risbf_torch as rb
    >>> solution = rb.JointRate()(rb.Scenario().sample(2), power=0.01, weights=[1.0, 0.0])
    >>> bool(solution.precoder[..., 1].any())
    False
    """
