"""Comparing candidate answers to the same instances."""

import torch

from risbf_torch.engine.batches import choose
from risbf_torch.engine.problem import Run, State


def better_run(held: Run[State], challenger: Run[State]) -> Run[State]:
    """Each instance's run with the higher score, with the steps of both."""
    assert held.score is not None
    assert challenger.score is not None
    wins = (challenger.score > held.score + 1e-9) | torch.isnan(held.score)
    return choose(wins, challenger, held)._replace(steps=held.steps + challenger.steps)
