"""Solving one large set on several processes, as under `torchrun`."""

import inspect
import math
from typing import Any

import torch
import torch.distributed as dist

from risbf_torch.call.job import Job
from risbf_torch.call.solver import Solver, solve_either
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
    job = Job.checked(channels, given["target_sinr" if solver.qos else "weights"], given.get("power"), given["start"])
    count, rank, ranks = math.prod(channels.batch_shape), dist.get_rank(), dist.get_world_size()
    start, stop, mine = count * rank // ranks, count * (rank + 1) // ranks, None
    if start < stop:
        part = job.rows(start, stop)
        warm: Any = part.reflection if part.precoder is None else (part.reflection, part.precoder)
        if isinstance(given["start"], Solution) and given["start"].power.shape == channels.batch_shape:
            warm = given["start"].reshape([count])[start:stop]
        local = part.channels if device is None else part.channels.to(device)
        mine = solve_either(solver, local, part.target, part.power, start=warm, trace=given["trace"]).to("cpu")
    parts: list[Any] = [None] * ranks
    dist.all_gather_object(parts, mine)
    return Solution.cat([part for part in parts if part is not None]).reshape(channels.batch_shape)
