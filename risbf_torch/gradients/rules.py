"""The ways in which a call can get its gradients."""

import functools
from typing import NamedTuple

from risbf_torch.engine.problem import Mode
from risbf_torch.gradients.closing import after_steps
from risbf_torch.gradients.implicit import implicitly
from risbf_torch.gradients.movement import Move


class GradientRule(NamedTuple):
    """Autograd goes `through` the method's steps; or the method runs without it, and gradients are `attached` after.

    Attached gradients cost the same however many steps found the answer. With neither, there are none.
    """

    through: bool = False
    attached: bool = False
    move: Move | None = None  # says how the beamformers move; without it only the objective and the power do
    option: str | None = None  # the solver's option that asks for that
    in_double: bool = True
    only_converged: bool = False


NO_GRADIENTS = GradientRule()
THROUGH_STEPS = GradientRule(through=True)
ENVELOPE = GradientRule(attached=True)
IMPLICIT = GradientRule(attached=True, move=implicitly, option="implicit_gradients", only_converged=True)


def closing_steps(steps: int, checkpointing: bool) -> GradientRule:
    """The rule that takes this many accelerated steps from the answer, with autograd."""
    move = functools.partial(after_steps, steps=steps, mode=Mode(checkpointing=checkpointing))
    return GradientRule(attached=True, move=move, option="gradient_steps", in_double=False)
