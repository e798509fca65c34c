"""Choosing among the torch loops and their compiled twins."""

import functools
import importlib
import os
from collections.abc import Sequence
from types import ModuleType

import torch

from risbf_torch.engine import loops
from risbf_torch.engine.kernels.tiles import tile_shape
from risbf_torch.engine.problem import Problem

BACKENDS = ("auto", "torch", "numba", "triton")

OLDEST_TRITON = (3, 7)


def select(backend: str, problem: Problem, gradients: bool, needed: Sequence[str]) -> ModuleType:
    """The back end that serves this call. `needed` names the loops that the solver runs."""
    if backend == "torch":
        return loops
    device = problem.direct.device
    name = backend if backend != "auto" else "triton" if device.type == "cuda" else "numba"
    if gradients:
        obstacle: str | None = "gradients are needed; call it under torch.no_grad(), or use backend='torch'"
    else:
        obstacle = _numba_obstacle(device) if name == "numba" else _triton_obstacle(problem, needed)
    if obstacle is not None:
        if backend == "auto":
            return loops
        raise RuntimeError(f"backend={backend!r} cannot serve this call: {obstacle}")
    module = importlib.import_module(f"risbf_torch.engine.kernels.{'cpu' if name == 'numba' else 'cuda'}")
    if backend == "auto" and name == "triton" and not all(module.trusted(module, loop, problem) for loop in needed):
        return loops
    return module


def _numba_obstacle(device: torch.device) -> str | None:
    return None if device.type == "cpu" else f"it runs on the CPU, and the channels are on {device}"


@functools.cache
def triton_unusable() -> str | None:
    """Why the kernels cannot be imported. torch brings a Triton of its own, which may be too old."""
    try:
        version = importlib.import_module("triton").__version__
        if tuple(map(int, version.split(".")[:2])) < OLDEST_TRITON:
            return "the kernels need Triton {}.{} or later, and this is {}".format(*OLDEST_TRITON, version)
        importlib.import_module("risbf_torch.engine.kernels.cuda")
    except Exception as error:  # a broken installation can raise anything
        return f"Triton cannot be imported ({type(error).__name__}: {error}); try pip install triton"
    return None


def _triton_obstacle(problem: Problem, needed: Sequence[str]) -> str | None:
    if not needed or {"band", "rate"} & set(needed):
        return "there is no Triton kernel for the sum rate, a shared surface or an external solver"
    if (device := problem.direct.device).type not in ("cuda", "meta") and os.environ.get("TRITON_INTERPRET") != "1":
        return f"it runs on CUDA, and the channels are on {device}"
    if obstacle := triton_unusable():
        return obstacle
    (users, groups), (elements, antennas) = problem.own.shape[-2:], problem.incoming.shape[-2:]
    sizes = users, groups, antennas, elements
    if any(tile_shape(loop, *sizes, problem.direct.dtype == torch.cdouble) is None for loop in needed):
        return "{} users, {} groups, {} antennas and {} elements do not fit in registers".format(*sizes)
    return None
