"""The search for phases on a grid."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from risbf_torch.engine.phases import round_phases
from risbf_torch.engine.problem import Aim, Point, Problem, Run
from risbf_torch.engine.starts import idle_setting
from risbf_torch.engine.steps.balance import log_margins, pools_of
from risbf_torch.engine.steps.sharing import weigh_channels
from risbf_torch.methods.local_search import Neighbourhood, nearest_share, search_locally
from risbf_torch.methods.method import better_run
from risbf_torch.model.metrics import total_power

FIXED_SHARES = (0.3, 0.5, 0.65, 0.8, 0.9, 0.96)
"""The share of the surface that is on the grid after each stage of the gradual rounding."""

MOST_TRIALS = 16
"""Of the local search."""


def with_fixed_surface(loop: Callable[[Problem, Point], Run[Point]], problem: Problem, start: Point) -> Run[Point]:
    """Run a loop on the beams alone, under the start's reflection, at a cost that does not depend on the surface."""
    run = loop(problem.under(start.reflection), start._replace(reflection=idle_setting(problem)))
    return run._replace(state=run.state._replace(reflection=start.reflection))


def search_grid(
    problem: Problem, smooth: Run[Point], bits: int, aim: Aim, refine: Callable[..., Run[Point]]
) -> Run[Point]:
    """The best of plain rounding, gradual rounding and a local search from them.

    `smooth` has free phases, and `refine(problem, start, free)` optimises the beams and the elements where `free`.
    """

    def on_grid(problem: Problem, run: Run[Point], reflection: Tensor) -> Run[Point]:
        return with_fixed_surface(refine, problem, run.state._replace(reflection=round_phases(reflection, bits)))

    def challenge(problem: Problem, held: Run[Point], reflection: Tensor) -> tuple[Run[Point], Tensor]:
        best = better_run(held, on_grid(problem, held, reflection))
        return best, (best.state.reflection != held.state.reflection).any(-1)

    run, steps = smooth, smooth.steps
    for share in FIXED_SHARES:
        reflection = run.state.reflection
        held = nearest_share(reflection, round_phases(reflection, bits), share)
        run = refine(problem, run.state._replace(reflection=held.where(~held.isnan(), reflection)), held.isnan())
        steps = steps + run.steps
    first = better_run(*(on_grid(problem, x, x.state.reflection) for x in (smooth, run)))
    best = search_locally(functools.partial(_neighbourhood, bits, aim), challenge, problem, first, MOST_TRIALS).state
    return best._replace(steps=best.steps + steps, curves=smooth.curves)


def _neighbourhood(bits: int, aim: Aim, problem: Problem, run: Run[Point]) -> Neighbourhood:
    """Each element may move one place on the grid, in the direction that the Lagrangian favours."""
    point = run.state
    reflection, precoder, multipliers, *_ = point
    problem = problem.by_streams(point.combiners)
    assert precoder is not None
    assert multipliers is not None
    received = (problem.effective(reflection) @ precoder).mT
    margins = log_margins(problem, received, torch.ones_like(multipliers[..., 0]))
    sensitivity = (multipliers * margins.noise_share).sum(-1)
    slope = margins.slope * multipliers[..., None, :]
    band = weigh_channels(problem, aim, total_power(precoder), sensitivity, pools_of(problem, aim.goal, margins))
    gradient = -band.mean((slope[..., None] * problem.through(precoder).conj()).sum((-3, -2)))
    direction = torch.where((gradient * reflection.conj()).imag > 0, -1, 1).double()
    turned = reflection * torch.exp(2j * torch.pi / 2**bits * direction).to(reflection.dtype)
    return Neighbourhood(reflection, turned[..., None], gradient)
