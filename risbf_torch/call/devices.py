"""What a call must arrange on its device."""

import contextlib
import threading
from collections.abc import Iterator

import torch


@contextlib.contextmanager
def exact_arithmetic(device: torch.device) -> Iterator[None]:
    """Turn off autocast, and the factorisations by MAGMA, which synchronise and cannot be captured."""
    with contextlib.ExitStack() as stack:
        if device.type != "meta" and torch.is_autocast_enabled(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        if device.type == "cuda" and _may_take_magma():
            stack.enter_context(_cusolver)
        yield


def _may_take_magma() -> bool:
    """Whether this torch may factorise by MAGMA. Later ones do not, and asking for cuSOLVER prints a warning."""
    return torch.cuda.has_magma and torch.__version__ < "2.11"


class _Preference:
    """Prefers cuSOLVER. torch's choice of library is global, so the last call to leave puts the user's back."""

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
