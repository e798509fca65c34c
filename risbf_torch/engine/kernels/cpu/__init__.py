"""The numba back end: the calls of `loops`, on CPU tensors and with no gradients."""

import math

import torch
from torch import Tensor

from risbf_torch.engine.kernels.cpu import accelerated, ambf, apsa, psa, scaling
from risbf_torch.engine.kernels.cpu.simd import Sizes, launch
from risbf_torch.engine.problem import Aim, Goal, Job, Mode, Point, Problem, Run
from risbf_torch.engine.settings import ROUNDING, Alternation, Rule
from risbf_torch.engine.steps.row import JOINT
from risbf_torch.engine.steps.scaling import Scored, rounding_of


def _sizes(problem: Problem) -> Sizes:
    (_, users, groups), (_, feeds, elements, antennas) = problem.own.shape, problem.incoming.shape
    return Sizes(users, groups, antennas, elements, feeds, problem.incoming.dtype)


def _empty(*shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
    return torch.empty(shape, dtype=dtype, device="cpu")


def _curve(count: int, limit: int, mode: Mode, *values: int) -> Tensor:
    return _empty(count, limit + 1, *values).fill_(math.nan) if mode.trace else _empty(count, 0, *values)


def _psa_curves(curve: Tensor, mode: Mode) -> dict[str, Tensor]:
    return {"objective": curve[..., 0], "psa_objective": curve[..., 1]} if mode.trace else {}


def _levels(job: Job) -> tuple[Problem, Tensor, Tensor]:
    """A job's real numbers in one precision, so that a kernel is compiled once."""
    problem = job.problem._replace(target=job.problem.target.double())
    return problem, job.noise.double(), _empty(0) if job.power is None else job.power.double()


def normalise(job: Job) -> tuple[Problem, Tensor, Tensor]:
    (given, noise, power), count = _levels(job), len(job.noise)
    direct, outgoing = (_empty(*link.shape, dtype=link.dtype) for link in (given.direct, given.outgoing))
    call = scaling.Inward(given, noise, power, direct, outgoing, _empty(count), _empty(count, dtype=torch.bool))
    launch(scaling.normalise_kernel, call, scaling.InwardWork, _sizes(given), count)
    return given._replace(direct=direct, outgoing=outgoing), call.unit, call.sound


def denormalise(job: Job, reflection: Tensor, precoder: Tensor, unit: Tensor, goal: Goal) -> Scored:
    count, dtype = len(unit), job.problem.direct.dtype
    beamformers = (_empty(*x.shape, dtype=dtype) for x in (precoder, reflection))
    levels = (_empty(*shape, dtype=dtype.to_real()) for shape in (job.noise.shape, [count], [count]))
    scored = Scored(*beamformers, *levels, _empty(count, dtype=torch.bool))  # type: ignore[call-arg]
    call = scaling.Outward(
        *_levels(job),
        reflection.to(torch.cdouble),
        precoder,
        unit,
        job.reflection is None,
        int(goal),
        rounding_of(dtype),
        scored,
    )
    launch(scaling.denormalise_kernel, call, scaling.OutwardWork, _sizes(job.problem), count)
    return scored


def surface_loop(
    problem: Problem, precoder: Tensor, reflection: Tensor, schedule: Tensor, rule: Rule, mode: Mode
) -> Run[Tensor]:
    count = len(reflection)
    ends = (
        _empty(*reflection.shape, dtype=reflection.dtype),
        _empty(count, dtype=torch.int64),
        _empty(count, dtype=torch.bool),
    )
    call = psa.Call(problem, precoder, reflection, schedule, rule, *ends, _curve(count, rule.max_steps, mode, 2))
    launch(psa.surface_kernel, call, psa.Work, _sizes(problem), count)
    return Run(*ends, _psa_curves(call.curve, mode))


def ambf_loop(
    problem: Problem,
    precoder: Tensor,
    reflection: Tensor,
    schedule: Tensor,
    rule: Rule,
    limits: Alternation,
    mode: Mode,
) -> Run[Point]:
    count, best = len(reflection), Point(*(_empty(*x.shape, dtype=x.dtype) for x in (reflection, precoder)))
    ends = best, _empty(count, dtype=torch.int64), _empty(count, dtype=torch.bool)
    call = ambf.Call(
        problem, precoder, reflection, schedule, rule, limits, *ends, _curve(count, limits.max_rounds, mode)
    )
    launch(ambf.ambf_kernel, call, ambf.Work, _sizes(problem), count)
    return Run(*ends, {"objective": call.curve} if mode.trace else {})


def apsa_pass(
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
    count, best = len(reflection), tuple(_empty(*x.shape, dtype=x.dtype) for x in (reflection, weights))
    ends = _empty(count, dtype=torch.int64), _empty(count, dtype=torch.bool)
    given = problem, reflection, weights, basis, schedule, rule, move_surface, refresh
    call = apsa.Call(*given, best[0], best[1], *ends, _curve(count, rule.max_steps, mode, 2))
    launch(apsa.apsa_kernel, call, apsa.Work, _sizes(problem), count)
    return Run(best, *ends, _psa_curves(call.curve, mode))


def _accelerated(
    problem: Problem, start: Point, free: Tensor, schedule: Tensor, aim: Aim, limit: int, tolerance: float, mode: Mode
) -> Run[Point]:
    count, sizes = len(free), _sizes(problem)._replace(band=aim.band)
    precoder = _empty(count, sizes.antennas, sizes.groups, dtype=torch.cdouble)
    end = accelerated.Arrays(_empty(count, sizes.elements, dtype=sizes.dtype), precoder, _empty(count, sizes.users))
    call = accelerated.Call(
        problem._replace(worth=None),
        _empty(0) if problem.worth is None else problem.worth,
        accelerated.Arrays(
            start.reflection,
            precoder[:, :0] if start.precoder is None else start.precoder,
            end.shares[:, :0] if start.shares is None else start.shares,
        ),
        precoder[:, :0, 0] if start.user_phases is None else start.user_phases.to(torch.cdouble),
        *(free, schedule, int(aim.goal), limit, tolerance, ROUNDING[sizes.dtype]),
        *(end, _empty(count, dtype=torch.int64), _curve(count, limit, mode), _empty(count), _empty(count)),
    )
    launch(accelerated.accelerated_kernel, call, accelerated.Work, sizes, count // aim.band)
    curves = {"objective": call.curve} if mode.trace else {}
    return Run(
        Point(*end), call.steps, call.residual <= tolerance, curves, call.score, call.residual if tolerance else None
    )


def layers_loop(problem: Problem, start: Point, schedule: Tensor, aim: Aim, mode: Mode) -> Run[Point]:
    free = torch.ones((), dtype=start.reflection.dtype.to_real(), device="cpu").expand(start.reflection.shape)
    return _accelerated(problem, start, free, schedule, aim, schedule.shape[1], 0.0, mode)


def joint_loop(
    problem: Problem, start: Point, free: Tensor, aim: Aim, max_steps: int, tolerance: float, mode: Mode
) -> Run[Point]:
    return _accelerated(
        problem,
        start,
        free,
        problem.target.new_tensor(JOINT).expand(len(free), 1, -1),
        aim,
        max_steps,
        tolerance,
        mode,
    )
