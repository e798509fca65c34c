"""Choosing between the torch loops and the kernels."""

import functools
import importlib
import warnings
from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor

from risbf_torch.engine import loops
from risbf_torch.engine.kernels import driver
from risbf_torch.engine.problem import Point, Problem, Run
from risbf_torch.engine.steps.scaling import Scored

BACKENDS = ("auto", "torch", "numba", "cuda")

LARGEST_GPU_BAND = 2**21
"""Channels × elements² of a shared surface, up to which `auto` takes the kernels on a GPU. They give a band no more
threads than a single channel, while torch spreads its large products over the whole device."""

_TARGETS = {"cpu": "cpu", "cuda": "gpu"}
"""The kernels' target for each type of device."""

_NO_GRADIENTS = "gradients are needed; give gradient_steps, call it under torch.no_grad(), or use backend='torch'"

_abandoned: set[torch.device] = set()


class Backend(Protocol):
    """`loops`, or the kernels of a target."""

    @property
    def normalise(self) -> Callable[..., tuple[Problem, Tensor, Tensor]]: ...
    @property
    def denormalise(self) -> Callable[..., Scored]: ...
    @property
    def surface_loop(self) -> Callable[..., Run[Tensor]]: ...
    @property
    def ambf_loop(self) -> Callable[..., Run[Any]]: ...
    @property
    def apsa_pass(self) -> Callable[..., Run[tuple[Tensor, ...]]]: ...
    @property
    def layers_loop(self) -> Callable[..., Run[Point]]: ...
    @property
    def joint_loop(self) -> Callable[..., Run[Point]]: ...


def stored_name(name: str) -> str:
    """Today's name for a back end in a pickled solver or a stored sweep. Up to release 0.4, `cuda` had a second one."""
    return "cuda" if name == "triton" else name


def select(name: str, problem: Problem, band: int, gradients: bool) -> Backend:
    """The back end that serves this call. One that is asked for by name, and cannot, raises."""
    device = problem.direct.device
    if name == "torch" or (name == "auto" and gradients):
        return loops
    if name == "auto":
        return _fastest(device, band * problem.outgoing.shape[-1] ** 2 if band > 1 else 0)
    target = "cpu" if name == "numba" else "gpu"
    cause = _NO_GRADIENTS if gradients else obstacle(target, device)
    if cause is not None:
        raise RuntimeError(f"backend={name!r} cannot serve this call: {cause}")
    return _kernels(target, guarded=False)


def _fastest(device: torch.device, band_size: int) -> Backend:
    target = _TARGETS.get(device.type)
    if target is None or device in _abandoned or (target == "gpu" and band_size > LARGEST_GPU_BAND):
        return loops
    if cause := obstacle(target, device):
        abandon(device, cause)
        return loops
    return _kernels(target, guarded=True)


def abandon(device: torch.device, cause: str) -> None:
    """Make `auto` take torch on this device from now on, and warn once."""
    if device not in _abandoned:
        _abandoned.add(device)
        warnings.warn(f"using the slower torch back end on {device}, and not the kernels: {cause}", RuntimeWarning, 2)


def obstacle(target: str, device: torch.device) -> str | None:
    """Why a target's kernels cannot run on a device."""
    if target == "cpu" and device.type != "cpu":
        return f"it runs on the CPU, and the channels are on {device}"
    return (driver.unusable(device) if target == "gpu" else None) or _import_obstacle(target)


@functools.cache
def _import_obstacle(target: str) -> str | None:
    try:
        if importlib.import_module("numba").config.DISABLE_JIT:
            return "NUMBA_DISABLE_JIT is set"
        _kernels(target, guarded=True)
    except Exception as error:  # a broken or a newer numba can raise anything
        return f"they cannot be imported ({type(error).__name__}: {error})"
    return None


@functools.cache
def _kernels(target: str, guarded: bool) -> Backend:
    """Load a target's kernels. Only here is numba imported."""
    from risbf_torch.engine.kernels.backend import Kernels
    from risbf_torch.engine.kernels.trust import Guard

    module = importlib.import_module(f"risbf_torch.engine.kernels.targets.{target}")
    return Kernels(module, Guard(module) if guarded else None)
