"""A chunk's way through the outer loop: from a job to a `Solution`, and the gradients of its objective."""

import torch
from torch import Tensor

from risbf_torch.call.finish import end_status, with_faults
from risbf_torch.call.high_snr import under_outer_ceiling
from risbf_torch.call.job import in_bands
from risbf_torch.call.prepare import cleaned, first_sound
from risbf_torch.call.settle import settle
from risbf_torch.engine.batches import certain, each, finite, keep
from risbf_torch.engine.derivatives import with_derivative_of
from risbf_torch.engine.phases import random_phases
from risbf_torch.engine.problem import Goal, Job, Run
from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.balance import sum_rate
from risbf_torch.model.solution import Solution, Status
from risbf_torch.model.system import Reception
from risbf_torch.outer.beams import Beams
from risbf_torch.outer.descent import Probe
from risbf_torch.outer.loss import objective_change
from risbf_torch.outer.search import Search
from risbf_torch.outer.task import make_task
from risbf_torch.support.transforms import lasting


def solve_outer(search: Search, job: Job, band: int) -> Solution:
    """With no derivatives. The loop takes gradients of its own, so it steps out of inference mode."""
    with lasting(), torch.no_grad():
        return _solve(search, each(lambda tensor: tensor.clone() if tensor.is_inference() else tensor, job), band)


def _solve(search: Search, job: Job, band: int) -> Solution:
    job, fault = cleaned(job)
    fault = torch.where((fault == 0) & ~_is_reached(job), int(Status.NO_PATH), fault)
    sound = fault == 0
    harmless = _with_stand_ins(under_outer_ceiling(job), sound, band)
    task = make_task(in_bands(harmless, band), sound.unflatten(0, (-1, band)))
    run = search.run(task)
    return _finish(job, search.engine.goal, run, fault, band)


def _is_reached(job: Job) -> Tensor:
    """Whether every user who is present has some path."""
    system = job.system()
    if job.reflection is None:
        by_surface = (system.outgoing != 0) & system.incoming.any(-1)
        has_path = system.direct.any(-1) | by_surface.any(-1)
    else:
        has_path = system.channel(system.leaving(job.reflection)).any(-1)
    is_present = job.problem.present.unflatten(-1, (system.users, -1))[..., 0]
    return (has_path.unflatten(-1, (system.users, -1)).any(-1) | ~is_present).all(-1)


def _with_stand_ins(job: Job, sound: Tensor, band: int) -> Job:
    """A channel with a fault gets a harmless direct path, and a band's warm start is that of its first sound one."""
    if certain(sound):
        return job
    system = job.system()
    phases = random_phases(system.direct[0].numel(), 0, system.direct).reshape(system.direct.shape[1:])
    stand_in = phases / system.over_noise(torch.ones_like(system.direct))
    job = job._replace(problem=job.problem._replace(direct=keep(sound, system.direct, stand_in)))
    if job.start is None:
        return job
    return job._replace(start=job.start._replace(reflection=job.start.reflection[first_sound(sound, band)]))


def _finish(job: Job, goal: Goal, run: Run[Probe], fault: Tensor, band: int) -> Solution:
    design, beams = run.state.found
    reflection = design.reflection[:, 0].repeat_interleave(band, 0)
    precoder = beams.precoder.flatten(0, 1)
    shares = beams.shares.flatten(0, 1)
    curves = {name: curve.flatten(0, 1) for name, curve in run.curves.items()}
    steps, done, residual = each(lambda tensor: tensor.repeat_interleave(band), (run.steps, run.done, run.residual))
    solved = finite(precoder, reflection) & run.state.loss.isfinite().repeat_interleave(band)
    usable = solved & (fault == 0)
    scored, combiners = settle(job, goal, keep(finite(reflection), reflection, 1), keep(usable, precoder, 0))

    status, feasible = with_faults(end_status(done, scored.feasible), scored.feasible, solved, fault)
    real = scored.sinr.dtype
    return Solution(
        **scored._replace(feasible=feasible)._asdict(),
        status=status,
        iterations=keep(usable, steps, 0),
        multipliers=keep(usable, shares, 0).to(real),
        residual=keep(usable, residual, torch.inf).to(real),
        trace={name: keep(usable, curve, torch.nan).to(real) for name, curve in curves.items()} or None,
        combiners=combiners,
    )


def attach_envelope(solution: Solution, sound: Tensor, job: Job, goal: Goal) -> None:
    """Give `objective` and `power` their gradients where `sound`. The job is `cleaned`, and no value changes."""
    assert solution.multipliers is not None
    system = job.system()
    reflection = (solution.reflection if job.reflection is None else job.reflection).to(torch.cdouble)
    precoder = keep(sound, solution.precoder.to(torch.cdouble), 0)
    leaving = system.leaving(reflection)
    reception = Reception(system.over_noise(system.channel(leaving)), None, system.hiss(leaving))
    combiners = each(lambda values: values / values.norm(dim=-1, keepdim=True).clamp_min(TINY), solution.combiners)
    value = keep(sound, solution.objective.double(), 1.0)
    shares = keep(sound, solution.multipliers.double(), 0.0)
    beams = Beams(precoder, shares, value, value)
    moved = objective_change(goal, job, reception.through(combiners), reflection, beams)
    if goal == Goal.RATE:
        moved = moved + sum_rate(job.problem, solution.sinr.double())  # for the weights
    else:
        moved = -moved if goal == Goal.POWER else moved * value
    solution.objective = with_derivative_of(solution.objective, keep(sound, moved, 0))
    if job.power is None:
        solution.power = solution.objective
    else:
        solution.power = with_derivative_of(solution.power, keep(sound, job.power, 0))
