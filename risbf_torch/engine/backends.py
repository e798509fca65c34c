"""Choosing among the torch loops and their compiled twins."""

import importlib
import importlib.util
import os
from types import ModuleType

import torch

from risbf_torch.engine import loops
from risbf_torch.engine.kernels.tiles import tile_shape
from risbf_torch.model.channels import Channels

BACKENDS = ("auto", "torch", "numba", "triton")


def select(backend: str, channels: Channels, gradients: bool, triton_loop: str | None) -> ModuleType:
    """The module whose loops serve this call. `triton_loop` names the Triton kernel that the solver would need."""
    if backend == "torch":
        return loops
    name = backend if backend != "auto" else "triton" if channels.device.type == "cuda" else "numba"
    obstacle = _numba_obstacle(channels) if name == "numba" else _triton_obstacle(channels, triton_loop)
    if gradients:
        obstacle = "gradients are needed; call it under torch.no_grad(), or use backend='torch'"
    if obstacle is not None:
        if backend == "auto":
            return loops
        raise RuntimeError(f"backend={backend!r} cannot serve this call: {obstacle}")
    module = importlib.import_module(f"risbf_torch.engine.kernels.{'cpu' if name == 'numba' else 'cuda'}")
    if backend == "auto" and name == "triton" and not module.trusted(triton_loop, channels):
        return loops
    return module


def _numba_obstacle(channels: Channels) -> str | None:
    return None if channels.device.type == "cpu" else f"it runs on the CPU, and the channels are on {channels.device}"


def _triton_obstacle(channels: Channels, loop: str | None) -> str | None:
    if loop is None:
        return "Triton kernels exist only for the paper's step"
    if channels.device.type != "cuda" and os.environ.get("TRITON_INTERPRET") != "1":
        return f"it runs on CUDA, and the channels are on {channels.device}"
    if importlib.util.find_spec("triton") is None:
        return "Triton is not installed (pip install triton)"
    sizes = channels.users, channels.group_count, channels.antennas, channels.elements
    if tile_shape(loop, *sizes, double=channels.dtype == torch.complex128) is None:
        return "{} users, {} groups, {} antennas and {} elements do not fit in registers".format(*sizes)
    return None
