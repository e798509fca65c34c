"""The check of a kernel against torch at its first use for a size."""

import functools
import warnings
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from risbf_torch.engine import loops
from risbf_torch.engine.batches import leaves
from risbf_torch.engine.phases import random_phases
from risbf_torch.engine.problem import Aim, Goal, Mode, Point, Problem
from risbf_torch.engine.settings import Rule
from risbf_torch.engine.steps.psa import budget_scale, weighted_precoder
from risbf_torch.engine.steps.row import UNTRAINED
from risbf_torch.engine.steps.structure import asymptotic_basis, equalised_weights
from risbf_torch.model.metrics import has_fast_products

_distrusted: set[str] = set()


def trusted(backend: ModuleType, loop: str, problem: Problem) -> bool:
    """Whether the kernel, compiled for these sizes, matches torch on two instances and three steps.

    One that does not, or that fails to compile, is reported once and never tried again.
    """
    if loop not in _distrusted:
        sizes = *problem.own.shape[-2:], *problem.incoming.shape[-3:]
        if fault := _fault(backend, loop, sizes, problem.direct.device, problem.direct.dtype):
            _distrusted.add(loop)
            warnings.warn(f"the Triton {loop} kernel {fault}; using the torch back end", RuntimeWarning, stacklevel=2)
    return loop not in _distrusted


@functools.cache
@torch.no_grad()
def _fault(
    backend: ModuleType, loop: str, sizes: tuple[int, ...], device: torch.device, dtype: torch.dtype
) -> str | None:
    problem = _trial_problem(sizes, device, dtype)
    try:
        ours = _curves(backend, loop, problem)
        theirs = _curves(loops, loop, problem.double() if has_fast_products() else problem)
    except Exception as error:  # Triton raises kinds of its own, from the compiler down to the driver
        return f"failed to compile or run ({type(error).__name__}: {error})"
    return (
        None
        if all(torch.allclose(*pair, rtol=2e-3, equal_nan=True) for pair in zip(ours, theirs, strict=True))
        else "does not match torch"
    )


def _trial_problem(sizes: tuple[int, ...], device: torch.device, dtype: torch.dtype) -> Problem:
    (users, groups, feeds, elements, antennas), generator = sizes, torch.Generator().manual_seed(0)

    def draw(*shape: int) -> Tensor:
        return torch.randn(2, *shape, generator=generator, dtype=dtype, device="cpu").to(device) / shape[-1] ** 0.5

    own = torch.arange(users, device=device)[:, None] % groups == torch.arange(groups, device=device)
    links, own = (draw(users, antennas), draw(feeds, elements, antennas), draw(users, elements)), own.expand(2, -1, -1)
    return Problem(*links, own.sum(-1).double() / users, own, own.any(-1))


def _curves(backend: ModuleType, loop: str, problem: Problem) -> list[Tensor]:
    reflection, mode = random_phases(problem.outgoing.shape[-1], 0, problem.direct).expand(2, -1), Mode(trace=True)
    if loop in ("layers", "joint"):
        runs: list[Any] = []
        for aim in (Aim(Goal.POWER), Aim(Goal.MARGIN)):
            if loop == "layers":
                schedule = problem.target.new_tensor(UNTRAINED).expand(2, 3, -1)
                runs.append(backend.layers_loop(problem, Point(reflection), schedule, aim, mode))
            else:
                runs.append(
                    backend.joint_loop(
                        problem, Point(reflection), torch.ones_like(reflection.real), aim, 3, 1e-12, mode
                    )
                )
        return leaves(tuple(run.curves for run in runs))

    channel = problem.effective(reflection)
    basis = asymptotic_basis(channel, problem.present)
    weights = equalised_weights(channel, basis, problem._replace(target=problem.target.cumsum(-1)))
    weights = weights * budget_scale(basis, weights, problem.own)
    schedule, rules = problem.target.new_full((2, 1, 3), 0.1), [Rule(3, 4, 0.0, relative) for relative in (False, True)]
    if loop == "surface":
        precoder = weighted_precoder(basis, weights, problem.own)
        runs = [backend.surface_loop(problem, precoder, reflection, schedule[..., :2], rule, mode) for rule in rules]
    else:
        variants = (rules[0], False, False), (rules[0], True, False), (rules[1], True, True)
        runs = [
            backend.apsa_pass(problem, reflection, weights, basis, schedule, *variant, mode) for variant in variants
        ]
    return leaves(tuple(run.curves for run in runs))
