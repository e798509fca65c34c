"""The Triton back end for the paper's step: the calls of `loops`, with no gradients.

AMBF's outer loop and base-station subproblem stay in torch.
"""

import functools
import warnings
from typing import Any

import torch
from torch import Tensor

from risbf_torch.engine import loops
from risbf_torch.engine.kernels.cuda.ops import apsa_op, surface_op
from risbf_torch.engine.loops import denormalise, normalise
from risbf_torch.engine.phases import random_phases
from risbf_torch.engine.problem import Mode, Problem, Run
from risbf_torch.engine.settings import Rule
from risbf_torch.engine.steps.psa import budget_scale, surface_tile, weighted_precoder
from risbf_torch.engine.steps.structure import asymptotic_basis, equalised_weights

__all__ = ["ambf_loop", "apsa_pass", "denormalise", "normalise", "surface_loop", "trusted"]

_distrusted: set[str] = set()


def _psa_run(best: Any, steps: Tensor, idle: Tensor, curve: Tensor, rule: Rule) -> Run[Any]:
    curves = {"objective": curve[..., 0], "psa_objective": curve[..., 1]} if curve.shape[1] else {}
    return Run(best, steps, (idle >= rule.patience) & rule.stops, curves)


def surface_loop(
    problem: Problem, precoder: Tensor, reflection: Tensor, schedule: Tensor, rule: Rule, mode: Mode
) -> Run[Tensor]:
    tiles = surface_tile(problem, precoder)
    best, steps, idle, curve = surface_op(*tiles, problem.target, problem.own, reflection, schedule, *rule, mode.trace)
    return _psa_run(best, steps, idle, curve, rule)


ambf_loop = functools.partial(loops.ambf_loop, surface_loop=surface_loop)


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
    flags = mode.trace, move_surface, refresh
    *best, steps, idle, curve = apsa_op(*problem[:5], reflection, weights, basis, schedule, *rule, *flags)
    return _psa_run(tuple(best), steps, idle, curve, rule)


def trusted(loop: str, problem: Problem) -> bool:
    """Whether the kernel, compiled for these sizes, matches torch on two instances and three steps.

    One that does not, or that fails to compile, is reported once and never tried again.
    """
    if loop not in _distrusted:
        sizes = *problem.own.shape[-2:], *problem.incoming.shape[-3:]
        if fault := _fault(loop, sizes, problem.direct.device, problem.direct.dtype):
            _distrusted.add(loop)
            warnings.warn(f"the Triton {loop} kernel {fault}; using the torch back end", RuntimeWarning, stacklevel=2)
    return loop not in _distrusted


def _trial_problem(
    users: int, groups: int, feeds: int, elements: int, antennas: int, device: torch.device, dtype: torch.dtype
) -> Problem:
    generator = torch.Generator().manual_seed(0)

    def draw(*shape: int) -> Tensor:
        return torch.randn(2, *shape, generator=generator, dtype=dtype, device="cpu").to(device) / shape[-1] ** 0.5

    own = (torch.arange(users, device=device)[:, None] % groups == torch.arange(groups, device=device)).expand(
        2, -1, -1
    )
    links = draw(users, antennas), draw(feeds, elements, antennas), draw(users, elements)
    return Problem(*links, own.sum(-1).double(), own, own.any(-1))


@functools.cache
@torch.no_grad()
def _fault(loop: str, sizes: tuple[int, ...], device: torch.device, dtype: torch.dtype) -> str | None:
    problem = _trial_problem(*sizes, device=device, dtype=dtype)
    ones, reflection = torch.ones_like(problem.target), random_phases(sizes[3], 0, problem.direct).expand(2, -1)
    channel = problem.effective(reflection)
    basis = asymptotic_basis(channel, problem.present)
    weights = equalised_weights(channel, basis, problem._replace(target=ones.cumsum(-1)))
    weights = weights * budget_scale(basis, weights, problem.own)
    schedule, rule, mode = ones[:, :1, None].expand(2, 1, 3), Rule(3, 4, 0.0), Mode(trace=True)
    calls: list[tuple[Any, ...]] = [
        (problem, weighted_precoder(basis, weights, problem.own), reflection, schedule[..., :2], rule, mode)
    ]
    ours, theirs = (surface_loop, loops.surface_loop) if loop == "surface" else (apsa_pass, loops.apsa_pass)
    if loop == "apsa":
        variants = (False, False), (True, False), (True, True)
        calls = [(problem, reflection, weights, basis, schedule, rule, *flags, mode) for flags in variants]
    try:
        same = all(
            torch.allclose(ours(*call).curves["psa_objective"], theirs(*call).curves["psa_objective"], rtol=1e-3)
            for call in calls
        )
    except Exception as error:  # Triton raises kinds of its own, from the compiler down to the driver
        return f"failed to compile or run ({type(error).__name__}: {error})"
    return None if same else "does not match torch"
