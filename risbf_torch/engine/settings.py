"""The stopping rules and constants that every back end reads."""

from typing import NamedTuple

import torch

from risbf_torch.engine.steps.control import StepControl


class Rule(NamedTuple):
    """A PSA loop ends after `patience` steps with no gain above `tolerance`, or after `max_steps`.

    With `relative`, its schedule holds the lengths of steps and not α and ρ themselves; see `steps.psa`.
    """

    max_steps: int
    patience: int
    tolerance: float
    relative: bool = False

    @property
    def stops(self) -> bool:
        """Whether the loop can end early."""
        return self.patience < self.max_steps


class Alternation(NamedTuple):
    """Limits of AMBF's outer loop and of its base-station subproblem. A tolerance of 0 runs every step."""

    max_rounds: int
    round_tolerance: float
    multiplier_steps: int
    sca_steps: int
    admm_steps: int
    precoder_tolerance: float


TINY = 1e-30
"""Added to denominators that are zero only on degenerate input."""


class Ceiling(NamedTuple):
    """How the users' peak SNRs are brought down for a loop, if one of them is over `highest`.

    The power is lowered, but takes no user under `lowest`. Whoever is still over `highest` then gets more noise.
    """

    highest: float
    lowest: float


CEILING = Ceiling(highest=1e11, lowest=1e7)
"""The engine's. From about a hundred times `highest`, the noise is lost in the rounding of a Gram matrix."""

UNMET = 1e15
"""AMBF ranks rounds by power. One that misses its targets counts as `UNMET` over its smallest margin."""

UNSERVED = 1e3
"""Taken from a score for each channel that no power makes feasible, so that it ranks below all that are."""

ADMM_PENALTY = 2.0
"""ADMM's penalty on user u is this times `λ_u √(1 + γ_u)`."""

SHORTEST_STEP = 1e-4
"""A joint solver gives up once it has shortened its step by this factor."""

SLACK, SLACK_STEPS = 0.5, 100.0
"""Step n of a joint solver may lower the smallest log margin by `SLACK / (1 + (n / SLACK_STEPS)³)`. Early steps need
that room for their second-order errors, and its shrinking ends any cycle."""

DUAL_TOLERANCE_FACTOR = 30.0
"""A joint solver ends once the prices' dual residual is this multiple of its tolerance. It costs about its square."""

SWING = 1.2
"""The growth of that dual residual in one step from which the prices swing."""

PRICE_CONTROL = StepControl(growth=1.2, shrinkage=0.5, shortest=1.0, longest=100.0)
"""Rprop on each price's step in a joint solver. Where users outnumber antennas, a power hardly follows its price."""

JOINT_CONTROL = StepControl(growth=1.1, shrinkage=0.9, shortest=0.0, longest=1.0)
"""The bold driver of a joint solver's step."""

BACKTRACKING = 0.5
"""Its shrinkage where a step has failed that had no momentum to blame."""

LAYERS_HEADROOM, LEAST_HEADROOM = 0.02, 1e-5
"""The share by which the least power aims inside its limits: in layers, and at least in a joint solver."""

ROUNDING = {torch.complex64: 1e-9, torch.complex128: 1e-12}
"""A joint solver takes a fall in its Lagrangian this small for rounding error."""

FINEST_SINGLE_TOLERANCE = 5e-6
"""For a tolerance below this, a joint solver takes its steps in double precision, whatever its channels have."""


def joint_headroom(tolerance: float) -> float:
    """A joint solver's headroom, which is twice the dual residual that it may end with."""
    return min(max(2 * DUAL_TOLERANCE_FACTOR * tolerance, LEAST_HEADROOM), LAYERS_HEADROOM)
