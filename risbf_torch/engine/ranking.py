"""Comparing candidate answers to the same instances."""

from collections.abc import Callable

import torch
from torch import Tensor

from risbf_torch.engine.batches import choose, each
from risbf_torch.engine.problem import Run, State


def better_run(held: Run[State], challenger: Run[State]) -> Run[State]:
    """Each instance's run with the higher score, with the steps of both."""
    assert held.score is not None
    assert challenger.score is not None
    wins = (challenger.score > held.score + 1e-9) | torch.isnan(held.score)
    return choose(wins, challenger, held)._replace(steps=held.steps + challenger.steps)


def with_reruns(run: Run[State], again: Tensor, rerun: Callable[[Tensor], Run[State]]) -> Run[State]:
    """Where the mask `again` holds, the run that `rerun` gives for those places, with the steps of both."""
    places = again.nonzero()[:, 0]
    if len(places) == 0:
        return run
    second = rerun(places)
    second = second._replace(steps=second.steps + run.steps[places])
    return each(lambda whole, part: whole.index_copy(0, places, part), run, second)
