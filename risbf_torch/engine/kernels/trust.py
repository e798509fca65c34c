"""The comparison of a compiled kernel with torch, before its first launch on a device."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize
from torch.utils._pytree import tree_map_only

from risbf_torch.engine import loops
from risbf_torch.engine.harmonics import Harmonics
from risbf_torch.engine.kernels import KernelError
from risbf_torch.engine.kernels.backend import Kernels
from risbf_torch.engine.kernels.simd import Kernel, ModelSizes, Sizes
from risbf_torch.engine.kernels.twins import accelerated, ambf, apsa, psa, scaling, whole_call
from risbf_torch.engine.phases import random_phases
from risbf_torch.engine.problem import BUDGET, Aim, Goal, Job, Mode, Model, Point, Problem
from risbf_torch.engine.settings import Alternation, Rule
from risbf_torch.engine.steps.prices import LEAST_PRICE
from risbf_torch.engine.steps.psa import budget_scale, weighted_precoder
from risbf_torch.engine.steps.row import UNTRAINED
from risbf_torch.engine.steps.scaling import Scored
from risbf_torch.engine.steps.structure import asymptotic_basis, equalised_weights
from risbf_torch.model.limits import LimitTable, Sites
from risbf_torch.model.surface import Ideal
from risbf_torch.model.system import combined
from risbf_torch.support.transforms import tensors_in

_STEPS = 2

_TOLERANCE = 2e-3
"""Relative to the largest entry of a result. Rounding in single precision stays far below it."""

_TRACED = Mode(trace=True)
_RESUMABLE = Mode(trace=True, resumable=True)


class Guard:
    """Approves a program once a trial has launched that very program, and has found what torch finds on the CPU."""

    def __init__(self, target: ModuleType) -> None:
        self._target = target
        self._trusted: set[tuple[object, torch.device, bool]] = set()

    def __call__(self, program: object, kernel: Kernel, sizes: Sizes, device: torch.device) -> None:
        use = program, device, sizes.model == ModelSizes()
        if use in self._trusted:
            return
        launched = set()
        tried = Kernels(self._target, lambda program, *_: launched.add(program))
        error = mismatch(tried, kernel, self._target.smallest_alike(sizes), device)
        if not error <= _TOLERANCE:
            raise KernelError(f"{kernel.function.__name__} does not match torch (it is off by {error:.1e})")
        if program not in launched:
            raise KernelError(f"{kernel.function.__name__} has no trial for these arguments")
        self._trusted.add(use)


@torch.no_grad()
def mismatch(backend: Kernels, kernel: Kernel, sizes: Sizes, device: torch.device) -> float:
    """The largest relative error of a few steps on made-up instances, against torch in double precision."""
    exact = _case(sizes, backend.target.TRIAL_INSTANCES)

    def in_precision(dtype: torch.dtype) -> _Case:
        problem = exact.problem
        links = {name: getattr(problem, name).to(dtype) for name in ("direct", "incoming", "outgoing")}
        return exact._replace(problem=problem._replace(**links), reflection=exact.reflection.to(dtype))

    expected = _TRIALS[kernel](loops, exact, sizes.band)
    case = tree_map_only(Tensor, lambda tensor: tensor.to(device), in_precision(sizes.dtype))
    found = _TRIALS[kernel](backend, case, sizes.band)
    errors = [_error(ours.cpu(), theirs) for ours, theirs in zip(tensors_in(found), tensors_in(expected), strict=True)]
    return float(torch.stack(errors).max())


def _error(found: Tensor, expected: Tensor) -> Tensor:
    """NaN where only one of them is."""
    found, expected = found.to(torch.cdouble), expected.to(torch.cdouble)
    apart = torch.where(found == expected, 0, found - expected).abs()
    return apart.max() / expected.abs().nan_to_num(0, 0).max().clamp_min(1e-30)


class _Case(NamedTuple):
    problem: Problem
    reflection: Tensor
    basis: Tensor
    weights: Tensor
    precoder: Tensor
    prices: Tensor | None = None
    combiners: Tensor | None = None


def _case(sizes: Sizes, instances: int) -> _Case:
    """Targets that are easy to meet, and that differ so that no two users tie."""
    users, groups, antennas, elements, feeds, _, band, (rows, user_antennas, sites, harmonics) = sizes
    count, elements = instances * band, elements - sizes.combiner_elements
    generator = torch.Generator().manual_seed(0)

    def draw(*shape: int) -> Tensor:
        return torch.randn(count, *shape, generator=generator, dtype=torch.cdouble, device="cpu") / shape[-1] ** 0.5

    labels = torch.arange(users, device="cpu")
    own = (labels[:, None] % groups == labels[:groups]).expand(count, -1, -1)
    target = (1 + labels.double() / users).expand(count, -1) / users
    links = draw(users, antennas), draw(feeds, elements, antennas), draw(users, elements)
    problem = Problem(*links, target, own, own.any(-1))
    reflection = random_phases(elements, 0, problem.direct).expand(count, -1)
    channel = problem.effective(reflection)
    basis = asymptotic_basis(channel, problem.present)
    weights = equalised_weights(channel, basis, problem._replace(target=target.cumsum(-1)))
    weights = weights * budget_scale(basis, weights, own)
    case, model = _Case(problem, reflection, basis, weights, weighted_precoder(basis, weights, own)), Model()
    if rows:
        problem = problem._replace(direct=draw(rows, antennas), outgoing=draw(rows, elements))
        combiners = draw(users, user_antennas).unflatten(1, (rows // user_antennas, -1))
        case, model = case._replace(combiners=normalize(combiners, dim=-1)), Model(user_antennas)
    if sites:
        most = BUDGET * (0.5 + draw(antennas).abs()) / antennas
        labelled = Sites(tuple(antenna % sites for antenna in range(antennas)))
        limits = LimitTable(2 * most, 1.5 * most @ labelled.members(most), None, labelled)
        model = model._replace(limits=limits, least_price=torch.full_like(most[:, 0], LEAST_PRICE))
        case = case._replace(prices=(antennas * most / BUDGET).rsqrt())
    if harmonics:
        series = Harmonics(tuple(0.2j ** abs(k - 1 - harmonics // 2) for k in range(harmonics)))
        model = model._replace(surface=Ideal(), harmonics=series)
    return case._replace(problem=problem._replace(model=model))


def _jobs(case: _Case) -> dict[Goal, Job]:
    noise = case.problem.target
    return {goal: Job(case.problem, noise, None if goal == Goal.POWER else noise[:, 0], None) for goal in Goal}


def _normalise(backend: Any, case: _Case, _: int) -> tuple[Any, ...]:
    return tuple(backend.normalise(job) for job in _jobs(case).values())


def _denormalise(backend: Any, case: _Case, _: int) -> tuple[Any, ...]:
    given = case.reflection, case.precoder, case.problem.target[:, 0]
    return tuple(backend.denormalise(job, *given, goal) for goal, job in _jobs(case).items())


def _accelerated(backend: Any, case: _Case, band: int) -> tuple[Any, ...]:
    problem = case.problem
    start = Point(case.reflection, prices=case.prices, combiners=case.combiners)
    if band > 1:
        problem = problem._replace(base_weight=torch.ones_like(problem.target[:, 0]))
    schedule = problem.target.new_tensor(UNTRAINED._replace(smoothing=0.5)).expand(len(problem.target), _STEPS, -1)
    runs = [backend.layers_loop(problem, start, schedule, Aim(Goal.POWER, band), _TRACED)]
    first = backend.layers_loop(problem, start, schedule[:, :1], Aim(Goal.RATE, band), _RESUMABLE)
    runs.append(backend.layers_loop(problem, first.state, schedule[:, 1:], Aim(Goal.RATE, band), _TRACED, first.memory))
    warm = start._replace(precoder=case.precoder)
    free = torch.ones_like(case.reflection.real)
    runs.append(backend.joint_loop(problem, warm, free, Aim(Goal.MARGIN, band), _STEPS, 1e-12, _TRACED))
    found = tuple((run.state, run.steps, run.curves) for run in runs)
    if band > 1:
        return found
    before = combined(case.combiners, case.problem.direct.to(torch.cdouble)) @ case.precoder
    return *found, backend.joint_loop(problem, warm, free, Aim(Goal.RATE), 1, 1e-12, Mode(slopes=True), before).memory


def _whole_call(backend: Any, case: _Case, _: int) -> tuple[Any, ...]:
    schedule = case.problem.target.new_tensor(UNTRAINED).expand(len(case.reflection), _STEPS, -1)

    def scored(goal: Goal, job: Job) -> Scored:
        if backend is not loops:
            whole = backend.whole_call(job._replace(schedule=schedule), case.reflection, goal)
            whole.launch()
            return whole.scores
        problem, unit, _ = loops.normalise(job)
        end = loops.layers_loop(problem, Point(case.reflection), schedule, Aim(goal), Mode()).state
        assert end.precoder is not None
        return loops.denormalise(job, end.reflection, end.precoder, unit, goal)

    return tuple(scored(goal, job) for goal, job in _jobs(case).items())


def _paper_schedule(case: _Case, columns: int) -> Tensor:
    return case.problem.target.new_full((len(case.problem.target), 1, columns), 0.1)


def _rule(relative: bool) -> Rule:
    return Rule(_STEPS, _STEPS + 1, 0.0, relative)


def _surface(backend: Any, case: _Case, _: int) -> tuple[Any, ...]:
    given = case.problem, case.precoder, case.reflection, _paper_schedule(case, 2)
    return tuple(backend.surface_loop(*given, _rule(relative), _RESUMABLE) for relative in (False, True))


def _ambf(backend: Any, case: _Case, _: int) -> tuple[Any, ...]:
    given = case.problem, case.precoder, case.reflection, _paper_schedule(case, 2)
    return backend.ambf_loop(*given, _rule(True), Alternation(1, 0.0, _STEPS, _STEPS, _STEPS, 0.0), _TRACED)


def _apsa(backend: Any, case: _Case, _: int) -> tuple[Any, ...]:
    given = case.problem, case.reflection, case.weights, case.basis, _paper_schedule(case, 3)
    return (
        backend.apsa_pass(*given, _rule(False), move_surface=True, refresh=False, mode=_TRACED),
        backend.apsa_pass(*given, _rule(True), move_surface=True, refresh=True, mode=_RESUMABLE),
    )


_TRIALS: dict[Kernel, Callable[[Any, _Case, int], tuple[Any, ...]]] = {
    scaling.normalise_kernel: _normalise,
    scaling.denormalise_kernel: _denormalise,
    accelerated.accelerated_kernel: _accelerated,
    whole_call.whole_call_kernel: _whole_call,
    psa.surface_kernel: _surface,
    ambf.ambf_kernel: _ambf,
    apsa.apsa_kernel: _apsa,
}
