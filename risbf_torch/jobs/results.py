"""From a method's end to what a call returns, with a status for each instance."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from risbf_torch.engine.curves import delayed
from risbf_torch.engine.problem import Point, Run
from risbf_torch.engine.steps.scaling import Scored
from risbf_torch.model.solution import Status
from risbf_torch.support.batches import finite, keep, known_finite, known_true
from risbf_torch.support.transforms import is_differentiated

UNMOVED = 1e-2
"""A surface has kept its phases if none has turned by this many radians."""


class Outcome(NamedTuple):
    """All that is known of a chunk once it is solved, in the caller's units."""

    scores: Scored
    status: Tensor
    steps: Tensor
    multipliers: Tensor | None  # [batch, users]: where the accelerated step ended
    residual: Tensor | None
    curves: dict[str, Tensor]
    prices: Tensor | None = None  # of any limits
    memory: Any = None  # of the round that found it, for its gradients

    @property
    def is_sound(self) -> Tensor:
        """Whether each instance is feasible, and has no fault."""
        return self.status < Status.INFEASIBLE

    @property
    def fault(self) -> Tensor:
        return self.status * (self.status > Status.INFEASIBLE)

    @property
    def point(self) -> Point:
        """The answer as a warm start."""
        return Point(self.scores.reflection, self.scores.precoder, self.multipliers, prices=self.prices)

    def after(self, steps: Tensor) -> "Outcome":
        """The outcome as if this many steps had gone before it."""
        return self._replace(steps=self.steps + steps, curves=delayed(self.curves, steps))

    def multipliers_or_even(self, present: Tensor) -> Tensor:
        """The multipliers, or even ones after a method that has none."""
        return present.double() / present.sum(-1, keepdim=True) if self.multipliers is None else self.multipliers


def blanked(run: Run[Point], fault: Tensor) -> tuple[Run[Point], Tensor]:
    """Flag the instances on which the method broke down, and blank the results of all that have a fault."""
    reflection, precoder, multipliers, _, prices, _ = run.state
    assert precoder is not None
    if known_finite(precoder, reflection) and known_true(fault == 0):
        return run, fault
    fault = torch.where(finite(precoder, reflection) | (fault > 0), fault, int(Status.SOLVER_FAILED))
    usable = fault == 0
    reflection = keep(finite(reflection), reflection, 1)  # a faulty channel of a band still shows its surface
    multipliers, prices = (
        None if x is None else keep(usable, x, blank) for x, blank in ((multipliers, 0), (prices, 1))
    )
    blank = run._replace(
        state=Point(reflection, keep(usable, precoder, 0), multipliers, prices=prices),
        steps=keep(usable, run.steps, 0),
        curves={name: keep(usable, curve, torch.nan) for name, curve in run.curves.items()},
        residual=None if run.residual is None else keep(usable, run.residual, torch.inf),
    )
    return blank, fault


def concluded(run: Run[Point], scores: Scored, fault: Tensor) -> Outcome:
    """Set each instance's status. One that is infeasible, or has a fault, passes back no gradient."""
    status = torch.where(scores.feasible, ~run.done, int(Status.INFEASIBLE))  # CONVERGED is 0, and ITERATION_LIMIT 1
    is_faultless = fault == 0
    if not known_true(is_faultless):
        status = torch.where(is_faultless, status, fault)
        may_be_feasible = is_faultless | (fault == Status.NO_PATH)  # whose zero precoder is within any budget
        scores = scores._replace(feasible=scores.feasible & may_be_feasible)
    if is_differentiated(scores.sinr) or is_differentiated(scores.objective):
        is_sound = status < Status.INFEASIBLE
        scores = tree_map_only(Tensor, lambda values: keep(is_sound, values, values.detach()), scores)
    return Outcome(scores, status, run.steps, run.state.multipliers, run.residual, run.curves, run.state.prices)


def with_stalls_flagged(outcome: Outcome, start: Tensor) -> Outcome:
    """The outcome, in which an instance that has converged at the phases of its `start` is `STALLED`."""
    is_unmoved = (outcome.scores.reflection.detach() - start.detach()).abs().amax(-1) < UNMOVED
    has_stalled = is_unmoved & (outcome.status == Status.CONVERGED)
    return outcome._replace(status=torch.where(has_stalled, int(Status.STALLED), outcome.status))


def without_element(scores: Scored) -> Scored:
    """The scores of channels with no surface, less the element that stood in for one."""
    return scores._replace(reflection=scores.reflection[:, :0])
