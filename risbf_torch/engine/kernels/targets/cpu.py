"""A kernel as machine code for this processor, on torch's number of threads. One program serves every size."""

import contextlib
import ctypes
import functools
import math
import os
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import llvmlite.binding as llvm
import numpy as np
import torch

from risbf_torch.engine.kernels.simd import Kernel, ModelSizes, Sizes
from risbf_torch.engine.kernels.simd.frontend import INSTANCE, translate
from risbf_torch.engine.kernels.simd.layout import LINE, CallTable, Outline, WorkTable, aligned
from risbf_torch.engine.kernels.simd.machines import Registers
from risbf_torch.engine.kernels.targets.cache import cached
from risbf_torch.engine.kernels.targets.passes import ENTRY, optimise, with_entry

TRIAL_INSTANCES = 2
"""So that one follows another in the same workspace."""

_SHARE_BYTES = 2**21
"""A thread takes instances whose workspaces add up to about this at a time."""

_BRIEF = 2**28
"""A workspace's bytes times the most steps, up to which an instance is so quick that Ctrl-C can wait for it."""

_PAUSE = 0.1
"""Seconds of one wait for the threads. On Windows, Ctrl-C cannot break a wait."""

_ENTRY = f"""
declare void @{INSTANCE}(ptr, ptr, ptr, i64, i64, ptr)
define void @{ENTRY}(ptr %call, ptr %table, ptr %workspace, i64 %size, i64 %first, i64 %last, ptr %stop) {{
start:
  br label %next
next:
  %index = phi i64 [%first, %start], [%following, %next]
  call void @{INSTANCE}(ptr %call, ptr %table, ptr %workspace, i64 %size, i64 %index, ptr %stop)
  %following = add i64 %index, 1
  %more = icmp slt i64 %following, %last
  br i1 %more, label %next, label %end
end:
  ret void
}}
"""
_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, *[ctypes.c_int64] * 3, ctypes.c_void_p)


def _features() -> str:
    with contextlib.suppress(RuntimeError):  # LLVM cannot tell on every system
        return llvm.get_host_cpu_features().flatten()
    return ""


VECTOR_BITS = os.environ.get("RISBF_VECTOR_BITS") or ("512" if "+avx512f" in _features() else "256")
if VECTOR_BITS not in ("256", "512"):
    raise ValueError(f"RISBF_VECTOR_BITS: expected 256 or 512, got {VECTOR_BITS}")
MACHINE = Registers(int(VECTOR_BITS))


class Program:
    def __init__(self, kernel: Kernel, call: Outline, work: Outline) -> None:
        processor = llvm.get_process_triple(), llvm.get_host_cpu_name(), _features()

        def compiled() -> bytes:
            machine = _target_machine(*processor)
            module = with_entry(translate(kernel, call, work, MACHINE), _ENTRY, machine)
            optimise(module, machine, level=1)  # level 2 takes twice as long, and its code is no faster
            return machine.emit_object(module)

        notice = "Compiling the CPU kernels, which takes some 20 s."
        code = cached(kernel, (call, work, MACHINE, processor), compiled, notice)
        self.kernel = kernel
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine(*processor))
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self._solve = _SIGNATURE(self._engine.get_function_address(ENTRY))

    def run(self, call: CallTable, sizes: Sizes, count: int, device: torch.device, steps: int, stops: bool) -> None:
        """Solve `count` instances or bands, of at most `steps` steps.

        Python acts on Ctrl-C between two shares of them. Where one may be long, this thread stays out of the work,
        and ends the others' by a flag.
        """
        table, words = _work_table(self.kernel, sizes)
        threads = min(count, torch.get_num_threads())
        even_share = count if threads == 1 else math.ceil(count / threads / 16)
        share = max(1, min(even_share, _SHARE_BYTES // table.size, _BRIEF // (table.size * steps)))
        firsts = iter(range(0, count, share))
        stop = ctypes.c_bool(False)

        def work() -> None:
            memory = np.empty(table.size + LINE, np.uint8)
            workspace = aligned(memory.__array_interface__["data"][0], LINE)
            given = call.words.buffer_info()[0], words, workspace, table.size
            for first in firsts:
                if stop:
                    break
                self._solve(*given, first, min(first + share, count), ctypes.addressof(stop))

        is_brief = table.size * steps <= _BRIEF
        if is_brief and threads == 1:
            return work()
        with ThreadPoolExecutor(threads) as pool:
            try:
                others = [pool.submit(work) for _ in range(threads - is_brief)]
                if is_brief:
                    work()
                while wait(others, _PAUSE).not_done:
                    pass
                for other in others:
                    other.result()
            finally:
                stop.value = True


_program = functools.cache(Program)


def program(kernel: Kernel, call: Outline, sizes: Sizes) -> Program:
    return _program(kernel, call, _work_table(kernel, sizes)[0].outline)


def smallest_alike(sizes: Sizes) -> Sizes:
    """Small sizes that the same programs serve. Any model stands for all of them together."""
    model = sizes.model if sizes.model == ModelSizes() else ModelSizes(rows=6, user_antennas=2, sites=2, harmonics=5)
    return Sizes(3, 2, 5, 19, 1, sizes.dtype, model=model)


@functools.lru_cache(256)
def _work_table(kernel: Kernel, sizes: Sizes) -> tuple[WorkTable, Any]:
    table = WorkTable(kernel.workspace(sizes), MACHINE.bits // 32)
    return table, (ctypes.c_int64 * len(table.words))(*table.words)


def _target_machine(triple: str, name: str, features: str) -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(triple)
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(name, features, opt=3, reloc=relocation, codemodel="jitdefault", jit=True)
