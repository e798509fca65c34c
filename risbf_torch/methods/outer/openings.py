"""Where a descent begins: at the engine's design for an ideal surface, or at a warm start."""

import functools

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from risbf_torch.engine.starts import UNDER_TOP
from risbf_torch.jobs.amplification import MOST_GAIN, as_passive, even_gain, mean_gain
from risbf_torch.jobs.models import normalised
from risbf_torch.methods.outer.descent import Evaluation, better_evaluation
from risbf_torch.methods.outer.loss import descend_on, evaluate
from risbf_torch.methods.outer.precoder import Engine, Precoding
from risbf_torch.methods.outer.task import Task, side_by_side
from risbf_torch.model.surface import amplified, dimmed, is_amplifying
from risbf_torch.support.batches import keep

RACE_STEPS = (3, 40)
RACE_WORK = 10**8
"""A band's openings descend before they are compared, since each was made for only one of its channels.

Each takes from 3 to 40 steps: as many as let all of them together read this many values of the links.
"""

GAIN_SHARES = (1.0, 1e-3, 1e-6)
"""The multiples of its even gain that an amplifying surface tries. Less is better where its noise outweighs its use."""


def opened(engine: Engine, task: Task, numbers: range) -> Evaluation:
    """The best of these openings. The very first is the call's `start`, if it has one."""
    is_given = numbers[0] == 0 and task.job.start is not None
    firsts = [evaluate_surface(engine, task, _given_parameters(task), None)] if is_given else []
    return functools.reduce(better_evaluation, firsts + _drawn(engine, task, numbers[is_given:]))


def _drawn(engine: Engine, task: Task, numbers: range) -> list[Evaluation]:
    """The openings' candidates. In a band, each opening gives only its best, which has descended a little."""
    designs = [_ideal_design(engine, task, number) for number in numbers]
    cases = [(each, beams) for ideal, beams in designs for each in _candidates(task, ideal)]
    evaluations = side_by_side(task, cases, lambda task, case: evaluate_surface(engine, task, *case))
    race = _race_steps(engine, task)
    if not (race and evaluations):
        return evaluations
    each = len(evaluations) // len(designs)
    firsts = [
        functools.reduce(better_evaluation, evaluations[first : first + each])
        for first in range(0, len(evaluations), each)
    ]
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
    """The factor `[instances, 1]` on a reflection's power that takes it to the even gain of its strongest channel."""
    even = torch.where(task.counts, even_gain(task.job), MOST_GAIN).amin(-1, keepdim=True)
    return even / mean_gain(task.job, reflection)


def evaluate_surface(engine: Engine, task: Task, parameters: Tensor, near: Precoding | None) -> Evaluation:
    """Evaluate at the surface's parameters `[instances, 1, P]`."""
    return evaluate(engine, task, parameters[:, 0], near)


def _race_steps(engine: Engine, task: Task) -> int:
    """How far each opening descends before they are compared. Those of a single stream lead to like optima."""
    band, streams = task.job.noise.shape[1:]
    if band == 1 or streams == 1:
        return 0
    fewest, most = RACE_STEPS
    return max(fewest, min(most, RACE_WORK // (engine.joint.openings * task.job.problem.incoming[0].numel())))


def resumed(engine: Engine, task: Task) -> Evaluation:
    """Evaluate at a warm start that holds a precoder."""
    users, start = task.job.problem, task.job.start
    assert start is not None
    assert start.precoder is not None
    precoder = start.precoder.to(torch.cdouble) * users.own.any(-2, keepdim=True)
    multipliers = (
        users.present.double()
        if start.multipliers is None
        else (start.multipliers.clamp_min(0) + 1e-12) * users.present
    )
    prices = None if task.job.limits is None else start.prices
    return evaluate_surface(engine, task, _given_parameters(task), Precoding(precoder, multipliers.double(), prices))


def _given_parameters(task: Task) -> Tensor:
    """The surface's parameters at the warm start."""
    assert task.job.start is not None
    return within_budget(task, task.surface.resume(task.job.start.reflection[:, :1]))


def within_budget(task: Task, parameters: Tensor) -> Tensor:
    """The surface's parameters `[instances, 1, P]`, turned down where its own noise would take all of the budget."""
    if task.job.power is None or not is_amplifying(task.surface):
        return parameters
    reflection = task.surface.reflection(parameters)
    if (drawn := task.surface.drawn(reflection)) is None:
        return parameters
    is_over_budget = (task.job.system().idle_power(drawn) >= task.job.power).any(-1)
    return keep(is_over_budget, task.surface.resume(amplified(reflection, _even_growth(task, reflection))), parameters)


def _ideal_design(engine: Engine, task: Task, number: int) -> tuple[Tensor, Precoding]:
    """An ideal surface's reflection `[instances, 1, elements]` from one opening, and beams to start from.

    A band's opening is designed for one of its channels, and the beams are zero, which stands for none.
    """
    instances, band = task.band_weights.shape
    place = (2 * number + 1) * band // (2 * engine.joint.openings) % band
    chosen = (task.counts.roll(-place, 1).int().argmax(1) + place) % band
    everyone = torch.arange(instances, device=chosen.device)
    job = as_passive(task.job)._replace(surface=None, start=None)
    job = tree_map_only(Tensor, lambda tensor: tensor[:, 0] if band == 1 else tensor[everyone, chosen], job)
    problem, unit, _ = normalised(job, engine.inputs.backend)
    reflection, precoder, multipliers, _, prices, combiners = tree_map_only(
        Tensor, lambda tensor: tensor[:, None], engine.opening(problem, number).state
    )
    precoder = precoder * unit[:, None, None, None]
    if band == 1:
        return reflection, Precoding(precoder, multipliers, prices, combiners)
    nothing = torch.zeros_like(precoder).expand(-1, band, -1, -1)
    return reflection, Precoding(nothing, task.job.problem.present.double())
