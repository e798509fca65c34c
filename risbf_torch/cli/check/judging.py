"""Whether an answer is right, instance by instance."""

from typing import NamedTuple

import torch

from risbf_torch.model.channels import Channels
from risbf_torch.model.solution import Solution
from risbf_torch.model.system import sinr
from risbf_torch.solvers.base import Solver


class Leeway(NamedTuple):
    """How far in dB or bit/s/Hz an answer may lie from another: the median instance, and any."""

    median: float
    worst: float


CLOSE, NEAR, CHAOTIC = Leeway(0.005, 0.05), Leeway(0.02, 0.5), Leeway(0.15, 1.0)
"""For a few steps; for a whole solve; and for paper mode, whose subgradient steps part at any rounding."""

SINR_TOLERANCE = 1e-3


class Verdict(NamedTuple):
    found: str
    holds: bool


def judged(solver: Solver, channels: Channels, found: Solution, expected: Solution | None, leeway: Leeway) -> Verdict:
    """Each instance must be solved, have the SINRs that it reports, and lie within `leeway` of any `expected` one."""
    is_wrong = ~found.solved
    if solver.outage is None:  # whose SINR is a quantile
        true = sinr(channels.to(torch.cdouble), found.precoder, found.reflection, surface=solver.surface)
        is_wrong = is_wrong | ~((found.sinr - true).abs() <= SINR_TOLERANCE * true + 1e-9).all(-1)
    if expected is None:
        return _verdict("all are sound", is_wrong, True)
    objective = solver.objective
    apart = (objective.shown(found.objective) - objective.shown(expected.objective)).abs()
    text = f"at most {apart.max():.4f} {objective.unit.removesuffix('m')} apart"
    return _verdict(text, is_wrong | ~(apart <= leeway.worst), bool(apart.median() <= leeway.median))


def _verdict(text: str, is_wrong: torch.Tensor, is_typical: bool) -> Verdict:
    """Name the wrong instances, since their places in a block are the best clue to a fault."""
    places = is_wrong.flatten().nonzero()[:, 0].tolist()
    if places:
        return Verdict(f"{len(places)} wrong, as at {', '.join(map(str, places[:6]))}", False)
    return Verdict(text, is_typical)
