"""What the rules that move the beamformers take and give."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from risbf_torch.engine.problem import Job, Problem
from risbf_torch.engine.steps.balance import Margins, log_margins
from risbf_torch.gradients.envelope import Optimum, objective_change
from risbf_torch.objectives import Objective


class UnitAnswer(NamedTuple):
    """An answer in the units in which its noise and power are 1. At first only `problem` and `budget` move."""

    problem: Problem
    budget: Tensor  # [batch]: 1
    reflection: Tensor
    beams: Tensor  # [batch, antennas, groups]
    shares: Tensor
    value: Tensor  # [batch]: the objective, as it is returned
    sound: Tensor  # [batch]: whether it passes back a gradient

    def margins(self) -> Margins:
        heard = self.problem.effective(self.reflection) @ self.beams
        return log_margins(self.problem, heard.mT, torch.ones_like(self.value))

    def change(self, objective: Objective) -> Tensor:
        """A tensor that has the objective's derivative, in these units."""
        job = Job(self.problem, torch.ones_like(self.shares), self.budget if objective.has_budget else None, None)
        optimum = Optimum(self.reflection, self.beams, self.shares, self.value)
        return objective_change(objective, job, self.problem.effective(self.reflection), optimum)


class Movement(NamedTuple):
    """Beamformers that have the answer's derivatives, and the `change` of its objective."""

    answer: UnitAnswer
    change: Tensor


Move: TypeAlias = Callable[[UnitAnswer, Objective, int], Movement]
"""`move(answer, objective, band)`, where `band` neighbours share a surface."""
