"""Lets a long loop show that it is alive, to whoever has asked."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator

_listener: contextvars.ContextVar[Callable[[], None] | None] = contextvars.ContextVar("listener", default=None)


@contextlib.contextmanager
def listening(listener: Callable[[], None]) -> Iterator[None]:
    """Within this, and in this thread, `listener` is called after each step of an outer loop."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def report() -> None:
    if (listener := _listener.get()) is not None:
        listener()
