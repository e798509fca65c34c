"""Compiling a kernel and its helpers.

numba would optimise each helper and make machine code of it, and do both again inside each of its callers: two
thirds of the time. Here a helper is only translated, and LLVM sees it once, within a kernel.
"""

import contextlib
import functools
import hashlib
import inspect
import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba
from numba import types
from numba.core import compiler, event
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target

from risbf_torch.engine.kernels.cpu.simd.vectors import VECTOR_BITS, define

# NaN and infinity keep their meaning. Without numba's runtime, code that would allocate does not compile.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"contract", "nsz"},
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
    "no_rewrites": True,
}


class _KernelLibrary(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization = tuning.loop_unrolling = tuning.loop_interleaving = False  # the source does both
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class _HelperLibrary(_KernelLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _KernelCompiler(compiler.Compiler):
    def __init__(self, typing: Any, target: Any, _: Any, *rest: Any) -> None:
        library = _KernelLibrary(target.codegen(), "kernel")
        library.enable_object_caching()
        super().__init__(typing, target, library, *rest)


def helper(function: Callable[..., Any]) -> Any:
    """A function that kernels call, with arguments by position."""

    @functools.cache
    def translated(*kinds: Any) -> Any:
        flags, contexts = compiler.Flags(), (cpu_target.typing_context, cpu_target.target_context)
        cpu_target.options.parse_as_flags(flags, {**_OPTIONS, "nopython": True, "no_cpython_wrapper": True})
        flags.no_compile, library = True, _HelperLibrary(contexts[1].codegen(), function.__name__)
        return compiler.compile_extra(*contexts, function, kinds, None, flags, {}, library)

    def call(context: Any, builder: Any, signature: Any, arguments: Sequence[Any]) -> Any:
        found = translated(*signature.args)
        context.add_linking_libs([found.library])
        return context.call_internal_no_propagate(builder, found.fndesc, found.signature, arguments)[1]

    pattern = (types.Type,) * len(inspect.signature(function).parameters)
    return define(function, lambda *kinds: translated(*kinds).signature.return_type, call, [pattern])


@functools.cache
def _cache_key() -> str:
    """numba notices edits to a kernel's own file only, so the key covers all the engine, and the vector width."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[3].rglob("*.py")))
    return f"{VECTOR_BITS}_{hashlib.sha256(sources).hexdigest()[:8]}"


def kernel(function: Callable[..., None]) -> Any:
    """A function `(call, work, first, last)` that solves those instances of the record `call` in the workspace `work`.

    It is serial: `parallel=True` would change torch's thread count and kill forked workers.
    """
    function.__qualname__ += f"_{_cache_key()}"
    compiled = numba.njit(nogil=True, pipeline_class=_KernelCompiler, **_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # no folder can be written, so each process compiles for itself
        compiled.enable_caching()
    _announcer.kernels.append(compiled)
    return compiled


class _Announcer(event.Listener):
    """Says once in a process that it is compiling."""

    def __init__(self) -> None:
        self.kernels: list[Any] = []
        self.announced = False

    def on_start(self, compiling: Any) -> None:
        compiled = compiling.data["dispatcher"]
        if compiled in self.kernels and not self.announced:
            self.announced, folder = True, compiled.stats.cache_path
            kept = (
                "They are kept for later runs." if folder else "To keep them, set NUMBA_CACHE_DIR to a writable folder."
            )
            logging.getLogger("risbf_torch").warning("Compiling the CPU kernels, which takes some 20 s. %s", kept)

    def on_end(self, compiling: Any) -> None:
        pass


event.register("numba:compile", _announcer := _Announcer())
