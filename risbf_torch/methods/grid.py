"""The search for phases on a grid."""

from collections.abc import Callable

import torch
from torch import Tensor

from risbf_torch.engine.phases import round_phases
from risbf_torch.engine.problem import Aim, Point, Problem, Run
from risbf_torch.engine.starts import idle_setting
from risbf_torch.engine.steps.balance import log_margins, pools_of
from risbf_torch.engine.steps.sharing import weigh_channels
from risbf_torch.methods.method import better_run
from risbf_torch.model.metrics import total_power

FIXED_SHARES = (0.3, 0.5, 0.65, 0.8, 0.9, 0.96)
"""The share of the surface that is on the grid after each stage of the gradual rounding."""

SEARCH_ROUNDS = 16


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

    def on_grid(run: Run[Point], reflection: Tensor) -> Run[Point]:
        return with_fixed_surface(refine, problem, run.state._replace(reflection=round_phases(reflection, bits)))

    run = smooth
    spent = smooth.steps
    elements = smooth.state.reflection.shape[-1]
    for count in sorted({int(share * elements) for share in FIXED_SHARES} - {0}):
        reflection = run.state.reflection
        rounded = round_phases(reflection, bits)
        free = (rounded - reflection).abs().argsort(stable=True).argsort() >= count
        run = refine(problem, run.state._replace(reflection=torch.where(free, reflection, rounded)), free)
        spent = spent + run.steps
    best = better_run(on_grid(smooth, smooth.state.reflection), on_grid(run, run.state.reflection))

    misses = torch.zeros_like(spent)
    for _ in range(SEARCH_ROUNDS):
        before = best.state.reflection
        best = better_run(best, on_grid(best, _proposal(problem, best.state, bits, aim, misses)))
        misses = torch.where((best.state.reflection == before).all(-1), misses + 1, 0)
    return best._replace(steps=best.steps + spent, curves=smooth.curves)


def _proposal(problem: Problem, point: Point, bits: int, aim: Aim, misses: Tensor) -> Tensor:
    """Move elements one place on the grid: all that promise a gain; after a miss, one at a time by their promise."""
    reflection, precoder, multipliers, *_ = point
    problem = problem.by_streams(point.combiners)
    assert precoder is not None
    assert multipliers is not None
    received = (problem.effective(reflection) @ precoder).mT
    margins = log_margins(problem, received, torch.ones_like(multipliers[..., 0]))
    sensitivity = (multipliers * margins.noise_share).sum(-1)
    slope = margins.slope * multipliers[..., None, :]
    band = weigh_channels(problem, aim, total_power(precoder), sensitivity, pools_of(problem, aim.goal, margins))
    pull = band.mean((slope.conj()[..., None] * problem.through(precoder)).sum((-3, -2))) * reflection
    turn = torch.exp(2j * torch.pi / 2**bits * torch.where(pull.imag > 0, -1, 1).double())
    promise = (pull * (turn - 1)).real
    rank = promise.argsort(descending=True, stable=True).argsort()
    moves = torch.where(misses[..., None] == 0, (promise > 0) | (rank == 0), rank == misses[..., None] - 1)
    return torch.where(moves, reflection * turn.to(reflection.dtype), reflection)
