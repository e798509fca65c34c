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
from risbf_torch.engine.loops.driver import Mode, Outcome
from risbf_torch.engine.problem import Problem, normalise, random_phases
from risbf_torch.engine.settings import Patience
from risbf_torch.engine.steps.psa import budget_scale, surface_tile, weighted_precoder
from risbf_torch.engine.steps.structure import asymptotic_basis, equalised_weights
from risbf_torch.model.channels import Channels
from risbf_torch.model.scenario import Scenario

_distrusted: set[str] = set()


def surface_loop(
    problem: Problem, precoder: Tensor, reflection: Tensor, schedule: Tensor, rule: Patience, mode: Mode
) -> Outcome[Tensor]:
    tiles = surface_tile(problem, precoder)
    best, steps, idle, curve = surface_op(*tiles, problem.target, problem.own, reflection, schedule, *rule, mode.trace)
    return Outcome(best, steps, (idle >= rule.patience) & rule.stops, curve)


ambf_loop = functools.partial(loops.ambf_loop, surface_loop=surface_loop)


def apsa_pass(
    problem: Problem,
    reflection: Tensor,
    weights: Tensor,
    basis: Tensor,
    schedule: Tensor,
    rule: Patience,
    move_surface: bool,
    refresh: bool,
    mode: Mode,
) -> Outcome[tuple[Tensor, ...]]:
    flags = mode.trace, move_surface, refresh
    *best, steps, idle, curve = apsa_op(*problem, reflection, weights, basis, schedule, *rule, *flags)
    return Outcome(tuple(best), steps, (idle >= rule.patience) & rule.stops, curve)


def trusted(loop: str, channels: Channels) -> bool:
    """Whether the kernel, compiled for these sizes, matches torch on two instances and three steps.

    One that does not, or that fails to compile, is reported once and never tried again.
    """
    if loop not in _distrusted:
        sizes = tuple(channels.groups.count(group) for group in range(channels.group_count))
        scenario = Scenario(antennas=channels.antennas, ris=(channels.elements, 1), group_sizes=sizes)
        if fault := _fault(loop, scenario, channels.device, channels.dtype):
            _distrusted.add(loop)
            warnings.warn(f"the Triton {loop} kernel {fault}; using the torch back end", RuntimeWarning, stacklevel=2)
    return loop not in _distrusted


@functools.cache
@torch.no_grad()
def _fault(loop: str, scenario: Scenario, device: torch.device, dtype: torch.dtype) -> str | None:
    channels = scenario.sample(2, dtype=dtype).to(device).rows(0, 2)
    ones = torch.ones(2, channels.users, dtype=torch.float64, device=device)
    problem, _, _ = normalise(channels, ones, None)
    reflection = random_phases(scenario.elements, 0, problem.bs_ris).expand(2, -1)
    channel = problem.effective(reflection)
    basis = asymptotic_basis(channel)
    weights = equalised_weights(channel, basis, torch.arange(1, channels.users + 1, device=device) * ones)
    weights = weights * budget_scale(basis, weights, problem.own)
    schedule, rule, mode = ones[:, :1, None].expand(2, 1, 3), Patience(3, 4, 0.0), Mode(trace=True)
    calls: list[tuple[Any, ...]] = [
        (problem, weighted_precoder(basis, weights, problem.own), reflection, schedule[..., :2], rule, mode)
    ]
    ours, theirs = (surface_loop, loops.surface_loop) if loop == "surface" else (apsa_pass, loops.apsa_pass)
    if loop == "apsa":
        variants = (False, False), (True, False), (True, True)
        calls = [(problem, reflection, weights, basis, schedule, rule, *flags, mode) for flags in variants]
    try:
        same = all(torch.allclose(ours(*call).curve, theirs(*call).curve, rtol=1e-3) for call in calls)
    except Exception as error:  # Triton raises kinds of its own, from the compiler down to the driver
        return f"failed to compile or run ({type(error).__name__}: {error})"
    return None if same else "does not match torch"
