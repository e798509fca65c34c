"""All that talks to CUDA, through NVIDIA's bindings. It works in torch's context, and on torch's current stream."""

import array
import contextlib
import functools
import importlib
import re
import time
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

OLDEST_CARD = (7, 5)

_NO_MEMORY = "CUDA_ERROR_OUT_OF_MEMORY"

_PAUSE = 1e-4
"""Seconds between two looks at a running kernel."""

_FATAL = re.compile(
    r"illegal|misaligned|launch.(fail|timeout|timed)|device-side.assert|invalid.(pc|address)|ecc.(error|uncorr)", re.I
)
"""The errors that break a context for good, in the words of the driver and of torch."""


def is_fatal(error: BaseException) -> bool:
    """Whether CUDA has given up on the device for this process."""
    return "CUDA" in str(error) and _FATAL.search(str(error)) is not None


def version() -> str:
    """The latest CUDA that the driver serves."""
    try:
        number = _call("cuDriverGetVersion")
    except Exception:  # as in `_unusable`
        return "unknown"
    return f"{number // 1000}.{number % 1000 // 10}"


def unusable(device: torch.device) -> str | None:
    """Why kernels cannot run there."""
    if device.type != "cuda":
        return f"it runs on CUDA, and the channels are on {device}"
    return _unusable(_index(device))


def launch(
    ptx: str, entry: str, blocks: int, threads: int, shared_bytes: int, parameters: list[int], device: torch.device
) -> None:
    """Start a kernel whose parameters all have 64 bits. The driver copies them before it returns."""
    index = _index(device)
    values = array.array("q", parameters)
    first, _ = values.buffer_info()
    pointers = array.array("Q", range(first, first + 8 * len(values), 8))
    function = _function(ptx, entry, index)
    stream = _bindings().CUstream(torch.cuda.current_stream(index).cuda_stream)
    with _current(index):
        _call(
            "cuLaunchKernel", function, blocks, 1, 1, threads, 1, 1, shared_bytes, stream, pointers.buffer_info()[0], 0
        )


def wait(stop: Tensor) -> None:
    """Wait for the current stream in Python, where Ctrl-C can act. That sets `stop`, which a running kernel reads."""
    if not stop.is_cuda:
        return
    done = torch.cuda.current_stream(stop.device).record_event()
    try:
        while not done.query():
            time.sleep(_PAUSE)
    finally:
        while not done.query():
            with torch.cuda.stream(torch.cuda.Stream(stop.device)):
                stop.copy_(torch.ones((), dtype=torch.float32, device="cpu"))  # a fill would queue for room
            time.sleep(_PAUSE)


def prefetching(ptx: str) -> str:
    """Add the hint that each load bring its whole line into the L2 cache. It needs PTX 7.4, and changes no value.

    On an H100, a full batch then takes a tenth less time.
    """
    return ptx.replace(".version 7.0", ".version 7.4").replace("ld.global.", "ld.global.L2::128B.")


def _index(device: torch.device) -> int:
    return torch.cuda.current_device() if device.index is None else device.index


@functools.cache
def _unusable(index: int) -> str | None:
    if torch.version.hip is not None:
        return "it needs an NVIDIA GPU, and this torch is built for ROCm"
    if (card := torch.cuda.get_device_capability(index)) < OLDEST_CARD:
        return "it needs a GPU of sm_{}{} or later, and this is sm_{}{}".format(*OLDEST_CARD, *card)
    try:
        _context(index)
    except torch.OutOfMemoryError:  # which passes, and so is not kept as the answer
        raise
    except ImportError as error:
        return f"NVIDIA's bindings cannot be imported ({error}); try pip install cuda-bindings"
    except Exception as error:  # each release of the bindings has its own kind for a missing driver
        return f"the CUDA driver cannot be used ({type(error).__name__}: {error})"
    return None


def _bindings() -> Any:
    return importlib.import_module("cuda.bindings.driver")


def _call(name: str, *arguments: Any) -> Any:
    """The bindings return a status, and then the result if there is one."""
    status, *results = getattr(_bindings(), name)(*arguments)
    if status.name == _NO_MEMORY:  # torch may hold memory that it does not use
        torch.cuda.empty_cache()
        status, *results = getattr(_bindings(), name)(*arguments)
    if status.name == _NO_MEMORY:
        raise torch.OutOfMemoryError(f"{name} found too little memory on the GPU; free some, and call again")
    if status != _bindings().CUresult.CUDA_SUCCESS:
        raise RuntimeError(f"{name} returned {status.name}")
    return results[0] if results else None


@functools.cache
def _context(index: int) -> Any:
    """The device's primary context, which torch uses too. It is held until the process ends."""
    _call("cuInit", 0)
    return _call("cuDevicePrimaryCtxRetain", _call("cuDeviceGet", index))


@contextlib.contextmanager
def _current(index: int) -> Iterator[None]:
    """This thread may have another device's context, or none yet."""
    _call("cuCtxPushCurrent", _context(index))
    try:
        yield
    finally:
        _call("cuCtxPopCurrent")


@functools.cache
def _function(ptx: str, entry: str, index: int) -> Any:
    """The driver compiles the PTX, and keeps the result in its own cache. The module stays, for graphs that use it."""
    with _current(index):
        module = _call("cuModuleLoadData", prefetching(ptx).encode() + b"\0")
        return _call("cuModuleGetFunction", module, entry.encode())
