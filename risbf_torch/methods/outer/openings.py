"""Where a descent begins: at the engine's design for an ideal surface, or at a warm start."""

import functools

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from risbf_torch.engine.batches import keep
from risbf_torch.engine.phases import random_phases
from risbf_torch.engine.problem import Job, Problem
from risbf_torch.engine.steps.factors import eigen
from risbf_torch.methods.outer.descent import Probe, better_probe
from risbf_torch.methods.outer.loss import descend_on, probe
from risbf_torch.methods.outer.precoder import Engine, Precoding
from risbf_torch.methods.outer.task import Task, side_by_side
from risbf_torch.model.surface import amplified, dimmed, is_amplifying
from risbf_torch.model.system import System, combined
from risbf_torch.objectives import Objective
from risbf_torch.stages.amplification import MOST_GAIN, as_passive, even_gain, mean_gain
from risbf_torch.surfaces.common import as_parameters

RACE_STEPS = (3, 40)
RACE_WORK = 10**8
"""A band's openings descend before they are compared, since each was made for only one of its channels.

Each takes from 3 to 40 steps: as many as let all of them together read this many values of the links.
"""

GAIN_SHARES = (1.0, 1e-3, 1e-6)
"""The multiples of its even gain that an amplifying surface tries. Less is better where its noise outweighs its use."""

UNDER_TOP = 0.9
"""It starts at this share of such an amplitude, since one that is at its top has no gradient."""

ALTERNATIONS = 2
"""Turns that an opening takes between the combiners and the ideal surface."""


def opened(engine: Engine, task: Task, numbers: range) -> Probe:
    """The best of these openings. The very first is the call's `start`, if it has one."""
    if task.job.reflection is not None:
        return probe_surface(engine, task, _given_parameters(task), None)
    is_given = numbers[0] == 0 and task.job.start is not None
    firsts = [probe_surface(engine, task, _given_parameters(task), None)] if is_given else []
    return functools.reduce(better_probe, firsts + _drawn(engine, task, numbers[is_given:]))


def _drawn(engine: Engine, task: Task, numbers: range) -> list[Probe]:
    """The openings' candidates. In a band, each opening gives only its best, which has descended a little."""
    designs = [_ideal_design(engine, task, number) for number in numbers]
    cases = [(each, beams) for ideal, beams in designs for each in _candidates(task, ideal)]
    probes = side_by_side(task, cases, lambda task, case: probe_surface(engine, task, *case))
    race = _race_steps(engine, task)
    if not (race and probes):
        return probes
    each = len(probes) // len(designs)
    firsts = [functools.reduce(better_probe, probes[first : first + each]) for first in range(0, len(probes), each)]
    return side_by_side(task, firsts, lambda task, first: descend_on(engine, task, first, race).state)


def _candidates(task: Task, ideal: Tensor) -> list[Tensor]:
    """The surface's parameters for an ideal reflection, and their variants. An amplifying one tries some gains."""
    surface = task.surface
    parameters = surface.start(ideal)
    variants = surface.variants(parameters)
    if surface.drawn(reflection := surface.reflection(parameters)) is None:
        return [parameters, *variants]
    growth = _even_growth(task, reflection)
    reflections = (UNDER_TOP * dimmed(surface, reflection, share * growth) for share in GAIN_SHARES)
    return [*map(surface.resume, reflections), *variants]


def _even_growth(task: Task, reflection: Tensor) -> Tensor:
    """The factor `[instances, 1]` on a reflection's power that takes it to the even gain of its loudest channel."""
    even = torch.where(task.counts, even_gain(task.job), MOST_GAIN).amin(-1, keepdim=True)
    return even / mean_gain(task.job, reflection)


def probe_surface(engine: Engine, task: Task, surface_parameters: Tensor, near: Precoding | None) -> Probe:
    """Probe at the surface's parameters `[instances, 1, P]`, with combiners that suit them."""
    return probe(engine, task, _with_combiners(engine, task, surface_parameters), near)


def _race_steps(engine: Engine, task: Task) -> int:
    """How far each opening descends before they are compared. Those of a single stream lead to like optima."""
    band, streams = task.job.noise.shape[1:]
    if band == 1 or streams == 1:
        return 0
    fewest, most = RACE_STEPS
    return max(fewest, min(most, RACE_WORK // (engine.joint.openings * task.job.problem.incoming[0].numel())))


def resumed(engine: Engine, task: Task) -> Probe:
    """Probe at a warm start that holds a precoder."""
    users, start = task.job.problem, task.job.start
    assert start is not None
    assert start.precoder is not None
    precoder = start.precoder.to(torch.cdouble) * users.own.any(-2, keepdim=True)
    shares = users.present.double() if start.shares is None else (start.shares.clamp_min(0) + 1e-12) * users.present
    parameters = _with_combiners(engine, task, _given_parameters(task), precoder)
    return probe(engine, task, parameters, Precoding(precoder, shares.double()))


def _given_parameters(task: Task) -> Tensor:
    """The surface's parameters at the warm start; none where the call has fixed the reflection."""
    if task.job.reflection is not None:
        return task.job.problem.direct.real.new_zeros(len(task.shares), 1, 0)
    assert task.job.start is not None
    return within_budget(task, task.surface.resume(task.job.start.reflection[:, :1]))


def within_budget(task: Task, parameters: Tensor) -> Tensor:
    """The surface's parameters `[instances, 1, P]`, turned down where its own noise would take all of the budget."""
    if task.job.power is None or not is_amplifying(task.surface):
        return parameters
    reflection = task.surface.reflection(parameters)
    if (drawn := task.surface.drawn(reflection)) is None:
        return parameters
    is_too_loud = (task.job.system().idle_power(drawn) >= task.job.power).any(-1)
    return keep(is_too_loud, task.surface.resume(amplified(reflection, _even_growth(task, reflection))), parameters)


def _ideal_design(engine: Engine, task: Task, number: int) -> tuple[Tensor, Precoding]:
    """An ideal surface's reflection `[instances, 1, elements]` from one opening, and beams to start from.

    A band's opening is designed for one of its channels, and the beams are zero, which stands for none.
    """
    instances, band = task.shares.shape
    place = (2 * number + 1) * band // (2 * engine.joint.openings) % band
    chosen = (task.counts.roll(-place, 1).int().argmax(1) + place) % band
    everyone = torch.arange(instances, device=chosen.device)
    job = as_passive(task.job)._replace(surface=None, start=None)
    job = tree_map_only(Tensor, lambda tensor: tensor[:, 0] if band == 1 else tensor[everyone, chosen], job)
    reflection = None
    for _ in range(1 if job.user_antennas == 1 else ALTERNATIONS):
        problem, unit, _ = engine.inputs.backend.normalise(_by_streams(engine.objective, job, reflection, number))
        reflection, precoder, shares, _ = engine.opening(problem, reflection, number).state
    assert reflection is not None
    assert precoder is not None
    assert shares is not None
    precoder = (precoder * unit[:, None, None])[:, None]
    if band == 1:
        return reflection[:, None], Precoding(precoder, shares[:, None])
    nothing = torch.zeros_like(precoder).expand(-1, band, -1, -1)
    return reflection[:, None], Precoding(nothing, task.job.problem.present.double())


def _by_streams(objective: Objective, job: Job, reflection: Tensor | None, number: int) -> Job:
    """Each stream as a user with one antenna, who listens through its first combiner."""
    if job.user_antennas == 1:
        return job
    given = job.problem
    if reflection is None:
        reflection = random_phases(given.outgoing.shape[-1], number, given.outgoing)
    combiners = first_combiners(objective, job.system(), reflection)
    if given.incoming.shape[-3] == 1:
        incoming = given.incoming
        outgoing = combined(combiners, given.outgoing)
    else:
        paths = given.outgoing[..., None] * given.incoming
        incoming = combined(combiners, paths.flatten(-2)).unflatten(-1, paths.shape[-2:])
        outgoing = incoming.new_ones(()).expand(incoming.shape[:-1])
    problem = Problem(combined(combiners, given.direct), incoming, outgoing, given.target, given.own, given.present)
    return job._replace(problem=problem, user_antennas=1)


def first_combiners(objective: Objective, system: System, reflection: Tensor) -> Tensor:
    """Each user's strongest directions: for the sum rate one for each stream, and otherwise even mixtures of them.

    Where the weakest stream counts, one direction for each is a saddle point, and a dead antenna's has no gradient.
    """
    rows = system.channel(system.leaving(reflection)).to(torch.cdouble)
    by_user = rows.unflatten(-2, (system.users, -1))
    directions = eigen((by_user @ by_user.mH).nan_to_num(0, 0, 0))[1].flip(-1)
    strongest = directions[..., : system.own.shape[-2] // system.users]
    if not objective.by_group:
        strongest = torch.fft.fft(strongest, norm="ortho")
    return strongest.mH.to(system.direct.dtype)


def _with_combiners(engine: Engine, task: Task, surface_parameters: Tensor, precoder: Tensor | None = None) -> Tensor:
    """All the parameters: the surface's `[instances, 1, P]`, and combiners that suit them and any `precoder`."""
    job = task.job
    system = task.job.system()
    parameters = surface_parameters[:, 0]
    if job.user_antennas == 1:
        return parameters
    reflection = job.reflection
    if reflection is None:
        reflection = task.surface.reflection(surface_parameters).to(system.direct.dtype)
    combiners = first_combiners(engine.objective, system, reflection)
    if precoder is not None:
        best = system.best_combiners(system.reception(precoder.to(system.direct.dtype), reflection))
        assert best is not None
        size = best.norm(dim=-1, keepdim=True)
        combiners = torch.where(size > 1e-6, best / size, combiners)
    # At this size a combiner's entry bends the loss about as much as an element's phase does.
    size = (system.outgoing.shape[-1] / job.noise[0].numel()) ** 0.5
    parts = as_parameters(size * combiners, 4)
    return torch.cat([parameters, parts.to(parameters.dtype)], 1)
