"""The search for phases on a grid."""

from collections.abc import Callable

import torch
from torch import Tensor

from risbf_torch.engine.problem import Problem, Run, Start
from risbf_torch.engine.steps.algebra import round_phases
from risbf_torch.engine.steps.balance import log_margins
from risbf_torch.engine.steps.psa import surface_tile
from risbf_torch.model.metrics import total_power
from risbf_torch.solvers.ranking import better_run

FIXED_SHARES = (0.3, 0.5, 0.65, 0.8, 0.9, 0.96)
"""The share of the surface that is on the grid after each stage of the gradual rounding."""

SEARCH_ROUNDS = 16


def search_grid(problem: Problem, smooth: Run, bits: int, qos: bool, refine: Callable[[Start, Tensor], Run]) -> Run:
    """The best of plain rounding, gradual rounding and a local search from them.

    `smooth` has free phases, and `refine(start, free)` optimises the beams and the elements where `free` is 1.
    """
    elements = smooth.reflection.shape[-1]
    none_free = torch.zeros_like(smooth.reflection.real)

    def settle(run: Run, reflection: Tensor) -> Run:
        return refine(run.as_start()._replace(reflection=round_phases(reflection, bits)), none_free)

    run, spent = smooth, smooth.iterations
    for count in sorted({int(share * elements) for share in FIXED_SHARES} - {0}):
        rounded = round_phases(run.reflection, bits)
        free = (rounded - run.reflection).abs().argsort(stable=True).argsort() >= count
        start = run.as_start()._replace(reflection=torch.where(free, run.reflection, rounded))
        run = refine(start, free.to(none_free.dtype))
        spent = spent + run.iterations
    best = better_run(problem, settle(smooth, smooth.reflection), settle(run, run.reflection), qos)

    misses = torch.zeros_like(spent)
    for _ in range(SEARCH_ROUNDS):
        before = best.reflection
        best = better_run(problem, best, settle(best, _proposal(problem, best, bits, misses)), qos)
        misses = torch.where((best.reflection == before).all(-1), misses + 1, 0)
    return best._replace(iterations=best.iterations + spent, curves=smooth.curves)


def _proposal(problem: Problem, run: Run, bits: int, misses: Tensor) -> Tensor:
    """Move elements one place on the grid: all that promise a gain; after a miss, one at a time by their promise."""
    assert run.shares is not None
    offset, tile = surface_tile(problem, run.precoder)
    tile = tile * run.reflection[:, None, None]
    heard, noise = offset + tile.sum(-1), torch.ones_like(total_power(run.precoder))
    slope = log_margins(heard.mT, problem, noise).slope.mT * run.shares[..., None]
    pull = (slope.conj()[..., None] * tile).sum((1, 2))
    turn = torch.exp(2j * torch.pi / 2**bits * torch.where(pull.imag > 0, -1, 1).double())
    promise = (pull * (turn - 1)).real
    rank = promise.argsort(descending=True, stable=True).argsort()
    moves = torch.where(misses[:, None] == 0, (promise > 0) | (rank == 0), rank == misses[:, None] - 1)
    return torch.where(moves, run.reflection * turn, run.reflection)
