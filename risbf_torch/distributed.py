"""Solving one large set on several processes, as under `torchrun`."""

import inspect
import math
from typing import Any

import torch
import torch.distributed as dist

from risbf_torch.call.job import batch_shape, make_job, rows
from risbf_torch.call.solver import Solver
from risbf_torch.engine.batches import each
from risbf_torch.model.channels import Channels
from risbf_torch.model.solution import Solution

__all__ = ["solve"]


@torch.no_grad()
def solve(
    solver: Solver, channels: Channels, *values: Any, device: torch.device | str | None = None, **named: Any
) -> Solution:
    """`solver(channels, ...)`, with each rank of the default process group solving one slice on `device`.

    Every rank passes the whole set, which may stay on the CPU, and gets the whole solution on the CPU, in order.
    """
    call = inspect.signature(solver.forward).bind(channels, *values, **named)
    call.apply_defaults()
    given = call.arguments
    target = given["target_sinr" if solver.qos else "weights"]
    job = make_job(channels, target, given.get("power"), given["start"], given["reflection"])
    count, rank, ranks = math.prod(batch_shape(job)), dist.get_rank(), dist.get_world_size()
    start, stop, mine = count * rank // ranks, count * (rank + 1) // ranks, None
    if start < stop:
        part = each(lambda tensor: tensor.to(device), rows(job, start, stop))
        mine = solver._solve(part, given["trace"]).to("cpu")
    parts: list[Any] = [None] * ranks
    dist.all_gather_object(parts, mine)
    return Solution.cat([part for part in parts if part is not None]).reshape(batch_shape(job))
