"""The values that one accelerated step takes from its schedule."""

from typing import Any, NamedTuple


class Row(NamedTuple):
    """Numbers, or a tensor `[batch]` each. The letters are those of `docs/algorithms.md`."""

    phase_step: Any  # α_t
    phase_momentum: Any  # β_t
    phase_floor: Any  # φ: the share of the surface's mean curvature that is added to each element's
    phase_damping: Any  # δ: the weight of the interference that a turn causes and the beams cannot undo
    beam_step: Any  # α_w
    beam_momentum: Any  # β_w
    beam_stiffness: Any  # κ: how firmly a beam keeps what its own users receive
    rho: Any  # ρ: the penalty on moving the users' multipliers
    share_floor: Any  # ε: the multiplier that every user has in R(λ), even while it is not among the weakest
    price_step: Any  # α_d: the share of the way to the prices at which the antennas would just keep their limits
    combiner_step: Any  # α_c: the step size of the combiners, over that of the phases
    smoothing: Any  # μ: how much an element on a curve turns as an ideal one would, which leads it past dark phases


UNTRAINED = Row(1.0, 0.5, 0.3, 1.0, 0.7, 0.4, 0.6, 0.05, 0.2, 1.0, 1.0, 0.0)
"""The layers' values before training, and those of the steps that `gradient_steps` takes."""

JOINT = Row(2.2, 0.0, 0.15, 0.7, 0.7, 0.0, 1.1, 1e-3, 0.2, 1.0, 0.7, 0.0)
"""The joint solvers' values. Their loop shortens the steps and sets the momenta."""

LEAST_VALUE = 1e-6
"""The step divides by α_t, α_c, δ, κ and ε, so it takes no less than this for them."""
