"""The calls of `loops`, served by the kernels of one target, which pass no gradients. A model with none gets torch."""

import functools
import math
import threading
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from risbf_torch.engine import loops
from risbf_torch.engine.kernels import DeviceLostError, KernelError, driver
from risbf_torch.engine.kernels.simd import Kernel, ModelSizes, Sizes
from risbf_torch.engine.kernels.simd.layout import CallTable
from risbf_torch.engine.kernels.twins import accelerated, ambf, apsa, prices, psa, scaling, whole_call
from risbf_torch.engine.problem import Aim, Goal, Job, Mode, Model, Point, Problem, Run, Slopes
from risbf_torch.engine.settings import LAYERS_HEADROOM, ROUNDING, Alternation, Rule, joint_headroom
from risbf_torch.engine.steps.combiners import element_count
from risbf_torch.engine.steps.iterate import Memory
from risbf_torch.engine.steps.row import JOINT
from risbf_torch.engine.steps.scaling import Scored, rounding_of
from risbf_torch.model.limits import UNLIMITED
from risbf_torch.support.constants import constant
from risbf_torch.support.transforms import outside_transforms

_loading = threading.Lock()
"""So that threads which start together compile a program once, and all get the same one."""


class WholeCall(NamedTuple):
    """A launch, the tensors that it reads, and those that it fills. It may be repeated on new values of the first."""

    launch: Callable[[], None]
    given: scaling.Given
    run: Run[Point]
    scores: Scored
    sound: Tensor  # [batch]: the others' results mean nothing


class Kernels:
    """`target` is `targets.cpu` or `targets.gpu`. `approve(program, kernel, sizes, device)` may veto each launch."""

    def __init__(self, target: ModuleType, approve: Callable[..., None] | None = None) -> None:
        self.target, self._approve = target, approve

    def normalise(self, job: Job) -> tuple[Problem, Tensor, Tensor]:
        if job.problem.model.user_antennas > 1:
            return loops.normalise(job)
        given = _in_double(job)
        count = len(job.noise)
        empty = _maker(job.problem)
        call = scaling.Inward(
            given,
            direct=empty(job.problem.direct.shape, job.problem.direct.dtype),
            outgoing=empty(job.problem.outgoing.shape, job.problem.outgoing.dtype),
            unit=empty([count]),
            sound=empty([count], torch.bool),
        )
        self._launch(scaling.normalise_kernel, call, job.problem._replace(model=Model()))
        scaled = job.problem._replace(direct=call.direct, outgoing=call.outgoing, target=given.problem.target)
        return scaled, call.unit, call.sound

    def denormalise(self, job: Job, reflection: Tensor, precoder: Tensor, unit: Tensor, goal: Goal) -> Scored:
        call = _outward_call(job, reflection.to(torch.cdouble), precoder.to(torch.cdouble), unit, goal)
        self._launch(scaling.denormalise_kernel, call, job.problem)
        return call.scored

    def whole_call(self, job: Job, start: Tensor, goal: Goal) -> "WholeCall":
        """`normalise`, the job's layers from these phases, and `denormalise`, ready to be launched as one."""
        assert job.schedule is not None
        layers, empty, given = job.schedule.shape[1], _maker(job.problem), _in_double(job)
        problem = job.problem._replace(target=given.problem.target)
        free = _all_free(problem)
        steps = _accelerated_call(problem, Point(start), free, job.schedule, Aim(goal), layers, 0.0, Mode())
        outward = _outward_call(job, steps.end.reflection, steps.end.precoder, empty([len(start)]), goal)
        call = whole_call.Call(steps, outward._replace(given=given), empty([len(start)], torch.bool))
        launch = functools.partial(self._run, whole_call.whole_call_kernel, CallTable(call), job.problem, layers)
        return WholeCall(
            launch, given, Run(_point(steps, job.problem), steps.steps, steps.done, {}), outward.scored, call.sound
        )

    def surface_loop(
        self, problem: Problem, precoder: Tensor, reflection: Tensor, schedule: Tensor, rule: Rule, mode: Mode
    ) -> Run[Tensor]:
        best = _maker(problem)(reflection.shape, reflection.dtype)
        steps, done, curve = _ends(problem, mode, rule.max_steps, 2)
        score, last = _room_to_resume(problem, mode, reflection)
        call = psa.Call(_links(problem), precoder, reflection, schedule, rule, best, steps, done, curve, score, last)
        self._launch(psa.surface_kernel, call, problem, rule.max_steps, rule.stops)
        run = Run(best, steps, done, _psa_curves(curve, mode))
        return run._replace(score=score, memory=last) if mode.resumable else run

    def ambf_loop(
        self,
        problem: Problem,
        precoder: Tensor,
        reflection: Tensor,
        schedule: Tensor,
        rule: Rule,
        limits: Alternation,
        mode: Mode,
    ) -> Run[Point]:
        empty = _maker(problem)
        best = Point(empty(reflection.shape, reflection.dtype), empty(precoder.shape, precoder.dtype))
        steps, done, curve = _ends(problem, mode, limits.max_rounds, 2)
        call = ambf.Call(_links(problem), precoder, reflection, schedule, rule, limits, best, steps, done, curve)
        self._launch(ambf.ambf_kernel, call, problem, rule.max_steps * limits.max_rounds, limits.round_tolerance > 0)
        return Run(best, steps, done, {"objective": curve[..., 0], "steps": curve[..., 1]} if mode.trace else {})

    def apsa_pass(
        self,
        problem: Problem,
        reflection: Tensor,
        weights: Tensor,
        basis: Tensor,
        schedule: Tensor,
        rule: Rule,
        move_surface: bool,
        refresh: bool,
        mode: Mode,
    ) -> Run[tuple[Tensor, ...]]:
        empty = _maker(problem)
        phases = empty(reflection.shape, reflection.dtype)
        best = empty(weights.shape, weights.dtype)
        steps, done, curve = _ends(problem, mode, rule.max_steps, 2)
        score, *last = _room_to_resume(problem, mode, reflection, weights, basis)
        given = _links(problem), reflection, weights, basis, schedule, rule, move_surface, refresh
        call = apsa.Call(*given, phases, best, steps, done, curve, score, *last)
        self._launch(apsa.apsa_kernel, call, problem, rule.max_steps, rule.stops)
        run: Run[tuple[Tensor, ...]] = Run((phases, best), steps, done, _psa_curves(curve, mode))
        return run._replace(score=score, memory=tuple(last)) if mode.resumable else run

    def layers_loop(
        self,
        problem: Problem,
        start: Point,
        schedule: Tensor,
        aim: Aim,
        mode: Mode,
        memory: Memory | None = None,
        layers: int | None = None,
    ) -> Run[Point]:
        if not problem.has_kernel(aim.band):
            return loops.layers_loop(problem, start, schedule, aim, mode, memory, layers)
        layers = schedule.shape[1] if layers is None else layers
        call = _accelerated_call(problem, start, _all_free(problem), schedule, aim, layers, 0.0, mode, memory)
        return self._accelerated(call, problem, aim.band, mode)

    def joint_loop(
        self,
        problem: Problem,
        start: Point,
        free: Tensor,
        aim: Aim,
        max_steps: int,
        tolerance: float,
        mode: Mode,
        before: Tensor | None = None,
    ) -> Run[Point]:
        if not problem.has_kernel(aim.band):
            return loops.joint_loop(problem, start, free, aim, max_steps, tolerance, mode, before)
        schedule = constant(JOINT, torch.float64, free.device).expand(len(free), 1, -1)
        call = _accelerated_call(problem, start, free, schedule, aim, max_steps, tolerance, mode, before=before)
        return self._accelerated(call, problem, aim.band, mode)

    def _accelerated(self, call: accelerated.Call, problem: Problem, band: int, mode: Mode) -> Run[Point]:
        self._launch(accelerated.accelerated_kernel, call, problem, call.max_steps, call.tolerance > 0, band)
        curves = {"objective": call.curve} if mode.trace else {}
        residual = call.residual if call.tolerance else None
        kept = call.end_memory if mode.resumable else call.slopes if mode.slopes else None
        return Run(_point(call, problem), call.steps, call.done, curves, call.score, residual, kept)

    def _launch(
        self, kernel: Kernel, call: Any, problem: Problem, steps: int = 1, stops: bool = False, band: int = 1
    ) -> None:
        """Run a kernel of at most that many steps, which may be one that `stops` by itself."""
        self._run(kernel, CallTable(call), problem, steps, stops, band)

    def _run(
        self, kernel: Kernel, table: CallTable, problem: Problem, steps: int, stops: bool = False, band: int = 1
    ) -> None:
        sizes = _sizes(problem, band)
        device = problem.direct.device
        try:
            with _loading:
                program = self.target.program(kernel, table.outline, sizes)
            if self._approve is not None:
                self._approve(program, kernel, sizes, device)
            program.run(table, sizes, len(problem.direct) // band, device, max(steps, 1), stops)
        except (KernelError, DeviceLostError, MemoryError, torch.OutOfMemoryError):
            raise
        except Exception as error:  # numba, LLVM and the driver raise kinds of their own
            cause = f"{type(error).__name__}: {str(error).strip()[:300]}"
            if driver.is_fatal(error):
                raise DeviceLostError(
                    f"CUDA cannot be used again in this process ({cause}). The fault may be that of an earlier launch. "
                    "Start anew with backend='torch', and report what `risbf check --device cuda` prints"
                ) from error
            if "CUDA error: out of memory" in cause:
                raise torch.OutOfMemoryError(cause) from error
            raise KernelError(f"{kernel.function.__name__} failed to compile or run ({cause})") from error


def _accelerated_call(
    problem: Problem,
    start: Point,
    free: Tensor,
    schedule: Tensor,
    aim: Aim,
    max_steps: int,
    tolerance: float,
    mode: Mode,
    memory: Memory | None = None,
    before: Tensor | None = None,
) -> accelerated.Call:
    count = len(free)
    sizes = _sizes(problem)
    empty = _maker(problem)
    given = accelerated.Arrays(
        start.reflection,
        empty([count, 0, sizes.groups], torch.cdouble) if start.precoder is None else start.precoder,
        empty([count, 0]) if start.multipliers is None else start.multipliers,
        empty([count, 0]) if start.prices is None else start.prices,
        empty([count, 0, 0], torch.cdouble) if start.combiners is None else start.combiners.flatten(1, 2),
    )
    end = accelerated.Arrays(
        reflection=empty(start.reflection.shape, sizes.dtype),
        precoder=empty([count, sizes.antennas, sizes.groups], torch.cdouble),
        multipliers=empty([count, sizes.users]),
        prices=given.prices if start.prices is None else empty(given.prices.shape),
        combiners=given.combiners if start.combiners is None else empty(given.combiners.shape, torch.cdouble),
    )
    harmonics = problem.model.harmonics
    user_phases = empty([count, 0], torch.cdouble) if start.user_phases is None else start.user_phases
    steps, done, curve = _ends(problem, mode, max_steps)
    no_memory = _no_memory(sizes.dtype)
    return accelerated.Call(
        _links(problem),
        base_weight=empty([0]) if problem.base_weight is None else problem.base_weight,
        limits=_no_limits() if problem.model.limits is None else _limits(problem.model, given.prices),
        harmonics=empty([0], torch.cdouble) if harmonics is None else harmonics.table(free.device),
        bend=1.0 if harmonics is None else harmonics.bend,
        start=given,
        user_phases=user_phases.to(torch.cdouble),
        before=empty([count, 0, sizes.groups], torch.cdouble) if before is None else before,
        memory=no_memory if memory is None else memory,
        free=free,
        schedule=schedule,
        goal=int(aim.goal),
        max_steps=max_steps,
        tolerance=tolerance,
        headroom=joint_headroom(tolerance) if tolerance else LAYERS_HEADROOM,
        rounding=ROUNDING[sizes.dtype],
        end=end,
        steps=steps,
        done=done,
        curve=curve,
        score=empty([count]),
        residual=empty([count]),
        end_memory=_room_for_memory(count, sizes, empty) if mode.resumable else no_memory,
        slopes=_room_for_slopes(count, sizes, empty) if mode.slopes else _no_slopes(),
    )


def _links(problem: Problem) -> Any:
    """The fields of a problem that every kernel takes."""
    return problem._replace(base_weight=None, model=None)  # type: ignore[arg-type]


def _limits(model: Model, like: Tensor) -> prices.Limits:
    assert model.limits is not None
    antenna, site, _, sites = model.limits
    members, unlimited = sites.members(like).T, constant((UNLIMITED,), like.dtype, like.device)
    antenna = unlimited.expand_as(like) if antenna is None else antenna
    site = unlimited.expand(len(like), len(members)) if site is None else site
    return prices.Limits(antenna, site, members, model.least_price)


@functools.cache
@outside_transforms()
def _no_limits() -> Any:
    table = _empty(torch.device("cpu"), [0, 0])
    return CallTable(prices.Limits(table, table, table, table.flatten()))


def _point(call: accelerated.Call, problem: Problem) -> Point:
    """Where a call of the accelerated kernel has ended."""
    end, model = call.end, problem.model
    users = problem.direct.shape[-2] // model.user_antennas
    combiners = end.combiners.unflatten(1, (users, -1)) if model.user_antennas > 1 else None
    return Point(*end[:3], prices=None if model.limits is None else end.prices, combiners=combiners)


def _outward_call(job: Job, reflection: Tensor, precoder: Tensor, unit: Tensor, goal: Goal) -> scaling.Outward:
    dtype = job.problem.direct.dtype
    empty = _maker(job.problem)
    scored = Scored(
        precoder=empty(precoder.shape, dtype),
        reflection=empty(reflection.shape, dtype),
        sinr=empty(job.noise.shape, dtype.to_real()),
        power=empty(unit.shape, dtype.to_real()),
        objective=empty(unit.shape, dtype.to_real()),
        feasible=empty(unit.shape, torch.bool),
    )
    project = job.reflection is None
    return scaling.Outward(_in_double(job), reflection, precoder, unit, project, int(goal), rounding_of(dtype), scored)


def _all_free(problem: Problem) -> Tensor:
    count, _, elements = problem.outgoing.shape
    return constant((1,), problem.direct.dtype.to_real(), problem.direct.device).expand(count, elements)


def _sizes(problem: Problem, band: int = 1) -> Sizes:
    _, users, groups = problem.own.shape
    _, feeds, elements, antennas = problem.incoming.shape
    user_antennas, _, harmonics, _, _, limits, _ = problem.model
    model = ModelSizes(
        rows=problem.direct.shape[-2] * (user_antennas > 1),
        user_antennas=user_antennas * (user_antennas > 1),
        sites=0 if limits is None else limits.sites.count,
        harmonics=0 if harmonics is None else len(harmonics.coefficients),
    )
    return Sizes(users, groups, antennas, elements + element_count(problem), feeds, problem.incoming.dtype, band, model)


def _empty(device: torch.device, shape: Any, dtype: torch.dtype = torch.float64) -> Tensor:
    return torch.empty(shape, dtype=dtype, device=device)


def _maker(problem: Problem) -> Callable[..., Tensor]:
    """`empty(shape, dtype)` on the problem's device."""
    return functools.partial(_empty, problem.direct.device)


def _ends(problem: Problem, mode: Mode, max_steps: int, *values: int) -> tuple[Tensor, Tensor, Tensor]:
    """Room for a run's `steps` and `done`, and for a curve with that many values a step, if it is traced."""
    count = len(problem.direct)
    empty = _maker(problem)
    curve = empty([count, max_steps + 1, *values]).fill_(math.nan) if mode.trace else empty([count, 0, *values])
    return empty([count], torch.int64), empty([count], torch.bool), curve


def _room_to_resume(problem: Problem, mode: Mode, *iterate: Tensor) -> list[Tensor]:
    """Room for a PSA run's score and its last iterate, which is empty unless the run is resumable."""
    count = len(problem.direct) * mode.resumable
    empty = _maker(problem)
    return [empty([count]), *(empty([count, *part.shape[1:]], part.dtype) for part in iterate)]


def _room_for_memory(count: int, sizes: Sizes, empty: Callable[..., Tensor]) -> Memory:
    by_beam = count, sizes.groups, sizes.users
    return Memory(
        rows=empty([count, sizes.model.rows or sizes.users, sizes.antennas], torch.cdouble),
        mix=empty(by_beam, torch.cdouble),
        inverse_load=empty(by_beam),
        sensitivity=empty([count]),
        inverse_power=empty([count]),
        last_turn=empty([count, sizes.elements], sizes.dtype.to_real()),
        last_move=empty(by_beam, torch.cdouble),
        signal=empty([count, sizes.users]),
        interference_plus_noise=empty([count, sizes.users]),
    )


@functools.cache
@outside_transforms()
def _no_memory(dtype: torch.dtype) -> CallTable:
    """An empty `Memory`. Nothing of it is read, so it serves every device."""
    return CallTable(_room_for_memory(0, Sizes(0, 0, 0, 0, 0, dtype), functools.partial(_empty, torch.device("cpu"))))


def _room_for_slopes(count: int, sizes: Sizes, empty: Callable[..., Tensor]) -> Slopes:
    by_beam = count, sizes.users, sizes.groups
    return Slopes(empty(by_beam, torch.cdouble), empty(by_beam, torch.cdouble), empty([count]))


@functools.cache
@outside_transforms()
def _no_slopes() -> CallTable:
    no_sizes = Sizes(0, 0, 0, 0, 0, torch.cdouble)
    return CallTable(_room_for_slopes(0, no_sizes, functools.partial(_empty, torch.device("cpu"))))


def _psa_curves(curve: Tensor, mode: Mode) -> dict[str, Tensor]:
    return {"objective": curve[..., 0], "psa_objective": curve[..., 1]} if mode.trace else {}


def _in_double(job: Job) -> scaling.Given:
    """A job's real numbers in one precision, so that a kernel is compiled once."""
    problem = _links(job.problem)._replace(target=job.problem.target.double())
    power = _maker(problem)([0]) if job.power is None else job.power.double()
    return scaling.Given(problem, job.noise.double(), power)
