"""Warnings that point at the caller's own line."""

import sys
import warnings

_LIBRARIES = ("risbf_torch", "torch", "lightning")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Python shows a warning once for each line that it names, so that line must be the caller's and not ours."""
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
