"""Solving on an estimate, by rounds of an ordinary solve in which each user has more noise.

A user with an error of variance e has the noise `σ² + e·P` at the power P. An outage acts as another variance, which
depends on the beams. So each round takes the power and that variance from the round before.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from risbf_torch.call.finish import without_faulty_gradients
from risbf_torch.call.job import in_bands
from risbf_torch.call.prepare import cleaned
from risbf_torch.call.settle import Outage, objective_of, settle
from risbf_torch.engine.batches import choose, each, keep
from risbf_torch.engine.derivatives import needs_derivatives, with_derivative_of
from risbf_torch.engine.loops.driver import iterate
from risbf_torch.engine.problem import Aim, Goal, Job, Point
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.accelerated import UNSERVED
from risbf_torch.estimates.outage import Hearing
from risbf_torch.model.metrics import signal_and_interference, total_power
from risbf_torch.model.solution import Solution, Status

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


class Appraisal(NamedTuple):
    """What the error does to some beamformers."""

    error: Tensor  # [batch, users]: the variance that, counted as noise, does as much
    objective: Tensor  # [batch]: for QoS the least power that serves in this direction, or infinity
    signal: Tensor  # [batch, users]: over the user's own noise, as is the next
    rest: Tensor  # [batch, users]: interference, noise and error


def with_error_in_noise(job: Job) -> Job:
    """Under a budget the power is known, and no rounds are needed. A bad variance becomes a noise that is flagged."""
    assert job.error is not None
    assert job.power is not None
    is_sound = (job.error >= 0) & (job.error + job.power[..., None]).isfinite()
    more = torch.where(is_sound, job.error, 0) * torch.where(job.power.isfinite(), job.power, 0)[..., None]
    return job._replace(noise=torch.where(is_sound & (job.noise > 0), job.noise + more, torch.nan), error=None)


def appraise(
    job: Job, goal: Goal, reflection: Tensor, precoder: Tensor, outage: Outage | None, rough: float | None = None
) -> Appraisal:
    """The job is `cleaned`. `rough` is that of `estimates.roots.reaching`."""
    system = job.system().double()
    target = job.problem.target.double()
    reflection, precoder = reflection.to(torch.cdouble), precoder.to(torch.cdouble)
    reception = system.reception(precoder, reflection)
    power = total_power(precoder)
    heard = reception._replace(white=None).through(system.best_combiners(reception))
    signal, interference = signal_and_interference(heard, system.own)
    assert system.error is not None
    backoff = system.error / system.noise * power[:, None]
    if goal == Goal.POWER:
        if outage is not None:
            hint = outage.hint(system.noise, precoder, rough)
            tolerated = Hearing.of(system, precoder, reflection).tolerated_noise(target, outage.probability, hint)
            backoff = torch.where(tolerated.isfinite(), signal / target - interference - tolerated, backoff)
        room = torch.where(job.problem.present, signal / target - interference - backoff, torch.inf).amin(-1)
        objective = torch.where(room > 0, power / torch.where(room > 0, room, 1), torch.inf)
    else:
        assert outage is not None
        hint = outage.hint(system.noise, precoder, rough)
        level = Hearing.of(system, precoder, reflection).level(outage.probability, hint)
        backoff = torch.where(level > 0, signal / torch.where(level > 0, level, 1) - interference - 1, backoff)
        objective = objective_of(job, goal, level, power)
    backoff = backoff.clamp_min(0)
    error = backoff * system.noise / (power[:, None] + TINY**2)
    return Appraisal(error, objective, signal, interference + 1 + backoff)


def in_two_rounds(solve: Callable[[Job, bool], Solution], job: Job, trace: bool) -> Solution:
    """The least power at a fixed cost, and differentiable: the first round only finds the power for the second."""
    clean, fault = cleaned(job)
    first = solve(_with_noise(job, clean.noise, fault), False)
    appraisal = appraise(clean, Goal.POWER, first.reflection, first.precoder, None)
    power = torch.where(appraisal.objective < torch.inf, appraisal.objective, LEAP * first.power)
    second = solve(_with_noise(job, clean.noise + appraisal.error * power[:, None], fault), trace)
    return _rescored(clean, Goal.POWER, dataclasses.replace(second, iterations=first.iterations + second.iterations))


class _Round(NamedTuple):
    """With the batch `[bands, band]`."""

    solution: dict[str, Tensor]  # the tensors of the ordinary solve
    appraisal: Appraisal
    loss: Tensor  # [bands]: the logarithm of what the surface serves; less is better


class _Rounds(NamedTuple):
    last: _Round
    best: _Round
    iterations: Tensor
    is_settled: Tensor


def until_settled(
    solve: Callable[[Job], Solution], job: Job, aim: Aim, outage: float | None, tolerance: float, trace: bool
) -> Solution:
    """For the joint solvers, whose later rounds are warm starts. Each instance ends by itself, with its best round."""
    rough = min(max(ROUGH * tolerance, 1e-7), 0.1)

    def wanted(error: Tensor | None) -> Outage | None:
        return None if outage is None else Outage(outage, error)

    def one_round(job: Job, clean: Job, noise: Tensor, fault: Tensor, error: Tensor | None) -> _Round:
        solution = solve(_with_noise(job, noise, fault))
        appraisal = appraise(clean, aim.goal, solution.reflection, solution.precoder, wanted(error), rough)
        tensors = in_bands(solution.tensors(), aim.band)
        appraisal = in_bands(appraisal, aim.band)
        return _Round(tensors, appraisal, _loss(aim.goal, appraisal.objective, tensors["status"]))

    def step(given: tuple[Job, Job, Tensor], rounds: _Rounds, index: int) -> _Rounds:
        job, clean, fault = _flat(given)
        last = Solution.from_tensors(_flat(rounds.last.solution))
        appraisal = _flat(rounds.last.appraisal)
        rounds_done = index + 1
        gives_up = rounds_done >= CAPPED_ROUNDS
        noise, start = _next_round(clean, aim, last, appraisal, gives_up)
        now = one_round(job._replace(start=start), clean, noise, fault, appraisal.error)

        is_short = (now.appraisal.objective == torch.inf) & (now.solution["status"] <= Status.INFEASIBLE)
        is_capped = is_short.all(-1) & (rounds_done + 1 >= CAPPED_ROUNDS)
        is_calm = (now.loss - rounds.last.loss).abs() <= SETTLED * tolerance
        is_settled = is_capped | (is_calm & (gives_up | ~is_short.any(-1)))
        best = choose(now.loss <= rounds.best.loss, now, rounds.best)
        return _Rounds(now, best, rounds.iterations + now.solution["iterations"], is_settled)

    clean, fault = cleaned(job)
    assert clean.error is not None
    noise = clean.noise if clean.power is None else clean.noise + clean.error * clean.power[:, None]
    first = one_round(job, clean, noise, fault, None)
    run = iterate(
        step,
        in_bands((job, clean, fault), aim.band),
        _Rounds(first, first, first.solution["iterations"], torch.zeros_like(first.loss, dtype=torch.bool)),
        MOST_ROUNDS,
        finished=lambda rounds: rounds.is_settled,
        measure=(lambda _, rounds: {"objective": rounds.best.appraisal.objective}) if trace else None,
        look_every=1,
    )
    tensors = run.state.best.solution | {"iterations": run.state.iterations}
    tensors["status"] = torch.maximum(tensors["status"], (~run.done[:, None]).long())
    for name, curve in run.curves.items():
        whole = torch.nn.functional.pad(curve, (0, MOST_ROUNDS + 1 - curve.shape[-1]), value=torch.nan)
        tensors[f"trace_{name}"] = keep(tensors["status"] <= Status.INFEASIBLE, whole, torch.nan).to(tensors["power"])
    solution = Solution.from_tensors(_flat(tensors))
    return _rescored(clean, aim.goal, solution, wanted(_flat(run.state.best.appraisal.error)))


def _flat(record: Any) -> Any:
    return each(lambda tensor: tensor.flatten(0, 1), record)


def _with_noise(job: Job, noise: Tensor, fault: Tensor) -> Job:
    return job._replace(noise=keep(fault != Status.NON_FINITE, noise, torch.nan), error=None)


def _loss(goal: Goal, objective: Tensor, status: Tensor) -> Tensor:
    counts = status <= Status.INFEASIBLE
    served = counts & (objective < torch.inf)
    values = (objective + TINY).log() if goal == Goal.MARGIN else objective
    mean = torch.where(served, values, 0).sum(-1) / served.sum(-1).clamp_min(1)
    if goal == Goal.POWER:
        return (mean + TINY).log() + UNSERVED * (counts & ~served).sum(-1)
    return -mean if goal == Goal.MARGIN else -(mean + TINY).log()


def _next_round(job: Job, aim: Aim, last: Solution, appraisal: Appraisal, gives_up: bool) -> tuple[Tensor, Point]:
    """Its noise, and its warm start."""
    if job.power is not None:
        noise = job.noise + appraisal.error * job.power[:, None]
        return noise, Point(last.reflection, last.precoder, last.multipliers)
    is_served = appraisal.objective < torch.inf
    spent = last.power.double() + TINY**2
    break_even = torch.where(job.problem.present, job.noise / (appraisal.error + TINY**2), torch.inf).amin(-1)
    leapt = (LEAP * break_even).clamp(spent, LEAP * spent)
    power = torch.where(is_served, appraisal.objective, leapt)
    noise = job.noise + appraisal.error * power[:, None]
    weight = torch.ones_like(power)
    if aim.band > 1:
        # In the mean power, a channel counts more by what its error feeds back, and a capped one hardly at all.
        assert last.multipliers is not None
        pressure = last.multipliers / appraisal.rest
        weight = ((pressure * noise / job.noise).sum(-1) + TINY) / (pressure.sum(-1) + TINY)
        weight = torch.where(is_served, weight, spent / power / LEAP**gives_up)
    precoder = last.precoder * (weight * power / spent).sqrt().to(last.power)[:, None, None]
    return noise * weight[:, None], Point(last.reflection, precoder, last.multipliers)


def _rescored(job: Job, goal: Goal, solution: Solution, outage: Outage | None = None) -> Solution:
    """With the power that the true model needs, and its SINR."""
    scored, combiners = settle(job, goal, solution.reflection, solution.precoder, outage)
    has_fault = solution.status > Status.INFEASIBLE
    status = torch.where(scored.feasible, solution.status.clamp_max(Status.ITERATION_LIMIT), int(Status.INFEASIBLE))
    status = torch.where(has_fault, solution.status, status)
    scored = scored._replace(feasible=torch.where(has_fault, solution.feasible, scored.feasible))
    if needs_derivatives(scored):
        scored = without_faulty_gradients(scored, status)
    return dataclasses.replace(solution, **scored._asdict(), status=status, combiners=combiners)


def as_ordinary(job: Job, goal: Goal, solution: Solution, shares: Tensor, sound: Tensor, outage: float | None) -> Job:
    """The job with no error that `solution` solves, with a noise that has the right derivatives. It is `cleaned`."""
    reflection = solution.reflection if job.reflection is None else job.reflection
    precoder = keep(sound, solution.precoder.to(torch.cdouble), 0)
    wanted = None if outage is None else Outage(outage)
    if job.power is not None:
        power = job.power.double()
        appraisal = appraise(job, goal, reflection, precoder * (power / power.detach()).sqrt()[:, None, None], wanted)
    else:
        appraisal = appraise(job, goal, reflection, precoder, wanted)
        power = total_power(precoder)
        margins = ((appraisal.signal + TINY) / (appraisal.rest * job.problem.target)).log()
        sensitivity = (shares / appraisal.rest.detach()).sum(-1)
        power = with_derivative_of(power, -power * (shares * margins).sum(-1) / (sensitivity + TINY))
    return job._replace(noise=job.noise + appraisal.error * power[:, None], error=None)
