"""Solving one large set on several processes, as under `torchrun`."""

import contextlib
import os
from typing import Any

import torch
import torch.distributed as dist
from torch.utils._pytree import tree_map_only

from risbf_torch.call import solve as path
from risbf_torch.call.route import band_size
from risbf_torch.jobs.arguments import in_bands, rows
from risbf_torch.model.channels import Channels
from risbf_torch.model.solution import Solution
from risbf_torch.solvers.base import Solver

__all__ = ["solve"]


@torch.no_grad()
def solve(
    solver: Solver, channels: Channels, *values: Any, device: torch.device | str | None = None, **named: Any
) -> Solution:
    """Solve as `solver(channels, ...)` does, with each process solving one slice on its `device`.

    It uses torch's default process group. Every process passes the whole set, which may stay on the CPU. Every process
    gets the whole solution on the CPU, in the input's order.
    """
    trace = named.pop("trace", False)
    job = solver._job(channels, *values, **named)
    recipe = solver._recipe()
    band = band_size(recipe, job)
    rank = dist.get_rank()
    ranks = dist.get_world_size()
    start, stop = (job.batch.numel() // band * index // ranks * band for index in (rank, rank + 1))
    parts: list[Any] = [None] * ranks
    mine = None
    place = torch.device(channels.device if device is None else device)
    if start < stop:
        part = tree_map_only(torch.Tensor, lambda tensor: tensor.to(place), in_bands(rows(job, start, stop), band))
        mine = path.solve(recipe, solver._ready(part, trace), trace).to("cpu")
    with _gathering_on(place, rank):
        dist.all_gather_object(parts, mine)
    return Solution.cat([part for part in parts if part is not None]).reshape(job.batch)


def _gathering_on(device: torch.device, rank: int) -> contextlib.AbstractContextManager[object]:
    """NCCL gathers through the current GPU, which is the first one in every process unless another is selected."""
    if "nccl" not in dist.get_backend_config() or not torch.cuda.is_available():  # `get_backend` may say "undefined"
        return contextlib.nullcontext()
    local = int(os.environ.get("LOCAL_RANK", rank % torch.cuda.device_count()))
    return torch.cuda.device(device if device.type == "cuda" else local)
