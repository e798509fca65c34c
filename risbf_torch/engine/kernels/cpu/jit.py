"""How the CPU kernels are compiled and launched."""

import functools
import hashlib
import itertools
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from numba.core import event
from torch import Tensor

# Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract", "reassoc", "nsz", "arcp"}, "error_model": "numpy"}
_NO_WRAPPERS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}

helper: Any = functools.partial(numba.njit, **_OPTIONS, **_NO_WRAPPERS)
"""A function that kernels call."""


@functools.cache
def _sources_digest() -> str:
    package = Path(__file__).parents[2]
    files = [
        *package.glob("kernels/cpu/*.py"),
        *package.glob("steps/*.py"),
        package / "settings.py",
        package / "problem.py",
    ]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(files))).hexdigest()[:8]


def kernel(function: Callable[..., None]) -> Any:
    """A serial loop over instances. `parallel=True` would change torch's thread count and kill forked workers.

    numba notices edits to a kernel's own file only, so the name of its cache carries a digest of all that it calls.
    """
    function.__qualname__ += f"_{_sources_digest()}"
    return numba.njit(cache=True, nogil=True, **_OPTIONS)(function)


_BLOCK_VALUES = 2**16
"""Channel coefficients in a block of instances: small enough for Ctrl-C to act between two blocks at once."""


class _Announcer(event.Listener):
    def __init__(self, function: Any) -> None:
        self.function = function

    def on_start(self, compiling: Any) -> None:
        if compiling.data["dispatcher"] is self.function:
            message = "Compiling the CPU kernel %s. This takes up to a minute, once: it is cached on disk."
            logging.getLogger("risbf_torch").warning(message, self.function.__name__)

    def on_end(self, compiling: Any) -> None:
        pass


def launch(function: Callable[..., None], inputs: tuple[Tensor, ...], outputs: tuple[Tensor, ...], *rest: Any) -> None:
    """Call `function(inputs, outputs, *rest)` on blocks of the batch, from as many threads as torch uses."""
    sources = tuple(np.ascontiguousarray(x.detach().resolve_conj().resolve_neg().numpy()) for x in inputs)
    sinks = tuple(x.numpy() for x in outputs)

    def run(start: int, stop: int) -> None:
        function(tuple(x[start:stop] for x in sources), tuple(x[start:stop] for x in sinks), *rest)

    with event.install_listener("numba:compile", _Announcer(function)):
        run(0, 0)
    count, threads = len(sources[0]), torch.get_num_threads()
    size = max(1, min(_BLOCK_VALUES // max(x[0].size for x in sources), count // (8 * threads)))
    blocks = list(itertools.pairwise([*range(0, count, size), count]))
    if threads == 1 or count == 1:
        for block in blocks:
            run(*block)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        list(pool.map(lambda block: run(*block), blocks))
    finally:
        pool.shutdown(cancel_futures=True)
