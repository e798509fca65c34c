"""The pretrained layers with which the joint solvers open."""

import functools

import torch
from torch import Tensor

from risbf_torch.schedules.checkpoint import read_record, read_shipped
from risbf_torch.support.transforms import outside_transforms

OPENING_LAYERS = 12


@functools.cache
@outside_transforms()
def opening_table(solver: str) -> Tensor:
    """That solver's shipped schedule of this depth, or the last rows of the sum rate's. Never write to it."""
    is_rate = solver == "RateLayers"
    record = read_record("accelerated", solver) if is_rate else read_shipped("accelerated", solver, OPENING_LAYERS)
    table = torch.tensor(list(record["schedule"].values()), dtype=torch.float64, device="cpu")
    return table.T[-OPENING_LAYERS:].contiguous()
