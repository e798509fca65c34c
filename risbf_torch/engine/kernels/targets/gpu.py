"""A kernel as PTX, which a driver turns into its GPU's code. A group of threads solves an instance, four to a warp.

A program is compiled for a precision and a number of users and of groups, so that the user-sized algebra has constant
loops and addresses. It takes all else, the call's table too, as parameters. Those are copied at the launch, so nothing
is sent to the device, and a CUDA graph keeps its own copy.
"""

import functools
import math
import re
from typing import NamedTuple

import llvmlite
import llvmlite.binding as llvm
import torch

from risbf_torch.engine.kernels import KernelError, driver
from risbf_torch.engine.kernels.simd import Kernel, Sizes
from risbf_torch.engine.kernels.simd.frontend import INSTANCE, translate
from risbf_torch.engine.kernels.simd.layout import CallTable, Outline, Varying, WorkTable
from risbf_torch.engine.kernels.simd.machines import WARP, Threads
from risbf_torch.engine.kernels.simd.products import is_product
from risbf_torch.engine.kernels.simd.records import type_of
from risbf_torch.engine.kernels.targets.cache import cached
from risbf_torch.engine.kernels.targets.passes import ENTRY, optimise, run_passes, with_entry
from risbf_torch.engine.kernels.targets.syncs import without_needless_syncs

MACHINE = Threads(8)
"""More threads would idle in the user-sized algebra, and fewer would make a small batch slower still."""

INSTANCES = WARP // MACHINE.count
"""Of a block."""

TRIAL_INSTANCES = INSTANCES + 1
"""A whole warp, and a second block that is not full."""

MOST_UNWATCHED_STEPS = 2**20
"""A run that may take more is waited for, even if it never stops by itself. Layers take far fewer."""

_TRIPLE, _OLDEST_CARD, _PTX_VERSION = "nvptx64-nvidia-cuda", "sm_75", "+ptx70"

_TIDY = "sroa", "instruction_combine", "simplify_cfg"

_ENTRY = """
declare void @{instance}(ptr, ptr, ptr, i64, i64, ptr)
declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
define ptx_kernel void @{entry}(ptr addrspace(1) %arena, i64 %size, i64 %count, ptr addrspace(1) %flag, {parameters})
    "nvvm.reqntid"="{warp}" "nvvm.minctasm"="16" {{
  %call = alloca i64, i32 {call_words}
  %table = alloca i64, i32 {table_words}
  {stores}
  %thread = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
  %block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
  %group = udiv i32 %thread, {lanes}
  %before = mul i32 %block, {instances}
  %narrow = add i32 %before, %group
  %index = zext i32 %narrow to i64
  %exists = icmp slt i64 %index, %count
  br i1 %exists, label %work, label %end
work:
  %offset = mul i64 %index, %size
  %own = getelementptr i8, ptr addrspace(1) %arena, i64 %offset
  %workspace = addrspacecast ptr addrspace(1) %own to ptr
  %stop = addrspacecast ptr addrspace(1) %flag to ptr
  call void @{instance}(ptr %call, ptr %table, ptr %workspace, i64 %size, i64 %index, ptr %stop)
  br label %end
end:
  ret void
}}
"""
"""The tables vanish once all is inlined. `minctasm` gives a thread 128 registers.

On an H100, that is a tenth faster for a full batch than 255 registers, although it spills more.
"""


class _Workspace(NamedTuple):
    outline: Outline
    size: int
    pattern: tuple[str, ...]  # each word of its table: a constant, or the name of a parameter
    parameters: list[int]


class Program:
    def __init__(
        self, kernel: Kernel, call: Outline, work: Outline, pattern: tuple[str, ...], users: int, groups: int
    ) -> None:
        notice = f"Compiling the GPU kernels for {users} users in {groups} groups, which can take half a minute."

        def translated() -> bytes:
            module = translate(kernel, call, work, MACHINE)
            run_passes(module, _target_machine(), *_TIDY)
            return module.as_bitcode()

        def compiled() -> bytes:
            module = llvm.parse_bitcode(cached(kernel, (call, work, MACHINE), translated, notice))
            return _ptx(module, _entry(type_of(call, MACHINE).words, pattern)).encode()

        self.kernel = kernel
        self.ptx = cached(kernel, (call, work, MACHINE, pattern), compiled, notice).decode()

    def run(self, call: CallTable, sizes: Sizes, count: int, device: torch.device, steps: int, stops: bool) -> None:
        """Launch on the current stream. A loop that `stops` by itself is waited for, so that Ctrl-C can end it."""
        work = _workspace(self.kernel, sizes)
        arena = torch.empty(count * work.size, dtype=torch.uint8, device=device)
        stop = torch.zeros((), dtype=torch.float32, device=device) if stops or steps > MOST_UNWATCHED_STEPS else None
        head = arena.data_ptr(), work.size, count, 0 if stop is None else stop.data_ptr()
        parameters = [*head, *call.words, *work.parameters]
        driver.launch(self.ptx, ENTRY, math.ceil(count / INSTANCES), WARP, 0, parameters, device)
        if stop is not None:
            driver.wait(stop)


_program = functools.cache(Program)


def program(kernel: Kernel, call: Outline, sizes: Sizes) -> Program:
    work = _workspace(kernel, sizes)
    return _program(kernel, call, work.outline, work.pattern, sizes.users, sizes.groups)


def smallest_alike(sizes: Sizes) -> Sizes:
    """Small sizes that the same programs serve: a step keeps its way of solving, and a band stays one."""
    elements = min(sizes.elements, max(2 * sizes.users * sizes.groups, sizes.combiner_elements) + 3)
    antennas = min(sizes.antennas, max(sizes.users + 2, sizes.model.sites))
    return sizes._replace(antennas=antennas, elements=elements, band=min(sizes.band, 2))


def workspace_bytes(kernel: Kernel, sizes: Sizes) -> int:
    return _workspace(kernel, sizes).size


@functools.lru_cache(256)
def _workspace(kernel: Kernel, sizes: Sizes) -> _Workspace:
    varying = {name: Varying(getattr(sizes, name), name) for name in ("antennas", "elements")}
    if sizes.band > 1:
        varying["band"] = Varying(sizes.band, "band")
    table = WorkTable(kernel.workspace(sizes._replace(**varying)), MACHINE.count)  # type: ignore[arg-type]
    values = {word.formula: int(word) for word in table.words if isinstance(word, Varying)}
    names = {formula: f"%work.{index}" for index, formula in enumerate(values)}
    pattern = tuple(names[word.formula] if isinstance(word, Varying) else str(int(word)) for word in table.words)
    return _Workspace(table.outline, int(table.size), pattern, list(values.values()))


def _entry(call_words: int, pattern: tuple[str, ...]) -> str:
    tables = {"call": [f"%call.{place}" for place in range(call_words)], "table": pattern}
    parameters = dict.fromkeys(word for words in tables.values() for word in words if word.startswith("%"))
    stores = (
        f"%{table}.at.{place} = getelementptr i64, ptr %{table}, i64 {place}\n"
        f"  store i64 {word}, ptr %{table}.at.{place}"
        for table, words in tables.items()
        for place, word in enumerate(words)
    )
    return _ENTRY.format(
        instance=INSTANCE,
        entry=ENTRY,
        parameters=", ".join(f"i64 {name}" for name in parameters),
        call_words=call_words,
        table_words=len(pattern),
        stores="\n  ".join(stores),
        warp=WARP,
        lanes=MACHINE.count,
        instances=INSTANCES,
    )


def _ptx(module: llvm.ModuleRef, entry: str) -> str:
    """Everything is inlined. The products come last, when their sizes are known and most of their code falls away."""
    machine = _target_machine()
    module = with_entry(module, entry, machine)
    for products in (False, True):
        for function in module.functions:
            if not function.is_declaration and function.name != ENTRY and is_product(function) == products:
                function.add_function_attribute("alwaysinline")
        run_passes(module, machine, "always_inliner", "global_dead_code_eliminate", *_TIDY, *_TIDY)
    optimise(module, machine, level=2)
    return without_needless_syncs(_with_no_call(machine.emit_assembly(module)))


def _with_no_call(ptx: str) -> str:
    """Refuse code that LLVM has not inlined whole, since the syncs that a call needs cannot be seen."""
    if re.search(r"^\s*(@\S+\s+)?call\b", ptx, re.MULTILINE):
        raise KernelError(f"llvmlite {llvmlite.__version__} has left a call in a GPU kernel; install 0.48 or later")
    return ptx


def _target_machine() -> llvm.TargetMachine:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return llvm.Target.from_triple(_TRIPLE).create_target_machine(_OLDEST_CARD, _PTX_VERSION, opt=2)
