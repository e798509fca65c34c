"""What a call must arrange, or find out, on its device."""

import contextlib
import threading
from collections.abc import Iterator

import torch

from risbf_torch.support.memory import available_bytes

CPU_MEMORY_LIMIT = 2**29
"""The default `memory_limit` on the CPU. For a batch within it, a GPU is not asked what it has free."""


def memory_limit(given: int | None, wanted: int, device: torch.device) -> int:
    """The bytes that a chunk may take, of a batch that takes `wanted`. A GPU's default is half of what is free."""
    if given is not None:
        return given
    if device.type != "cuda" or wanted <= CPU_MEMORY_LIMIT:
        return CPU_MEMORY_LIMIT
    return max(available_bytes(device) // 2, 1)


@contextlib.contextmanager
def exact_arithmetic(device: torch.device) -> Iterator[None]:
    """No autocast; and no factorisation by MAGMA, which synchronises and cannot be captured."""
    with contextlib.ExitStack() as stack:
        if device.type != "meta" and torch.is_autocast_enabled(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        if device.type == "cuda" and _may_take_magma():
            stack.enter_context(_cusolver)
        yield


def _may_take_magma() -> bool:
    """Later releases of torch have no Cholesky factorisation by MAGMA. Asking for cuSOLVER prints a warning."""
    return torch.cuda.has_magma and torch.__version__ < "2.11"


class _Preference:
    """torch's choice of library is global, so the last call to leave puts the user's back."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.calls = 0
        self.before = "default"

    def __enter__(self) -> None:
        with self.lock:
            if self.calls == 0:
                self.before = torch.backends.cuda.preferred_linalg_library()  # type: ignore[assignment]
                with contextlib.suppress(RuntimeError):  # a build without it
                    torch.backends.cuda.preferred_linalg_library("cusolver")
            self.calls += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.calls -= 1
            if self.calls == 0:
                torch.backends.cuda.preferred_linalg_library(self.before)


_cusolver = _Preference()
