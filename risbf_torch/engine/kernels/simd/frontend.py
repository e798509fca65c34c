"""From a kernel's Python to one LLVM module. numba finds the types and translates; it optimises and runs nothing.

This file and `extending.Unit` are where we lean on numba's private parts.
"""

import contextlib
import functools
import gc
import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import llvmlite.binding as llvm
from llvmlite import ir
from numba import types
from numba.core import cgutils, compiler, typed_passes, untyped_passes
from numba.core.compiler_lock import global_compiler_lock
from numba.core.compiler_machinery import PassManager
from numba.core.registry import cpu_target
from numba.extending import models, register_model

from risbf_torch.engine.kernels.simd.extending import Unit, builtin, define
from risbf_torch.engine.kernels.simd.layout import Outline, Sizes
from risbf_torch.engine.kernels.simd.machines import BYTE, WORD, Machine
from risbf_torch.engine.kernels.simd.records import type_of

INSTANCE = "instance"
"""The function `(call's table, workspace's table, workspace, its bytes, index, stop flag)` of a translated kernel."""

# NaN and infinity keep their meaning. Without numba's runtime, code that would allocate does not compile.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"contract", "nsz"},
    "error_model": "numpy",
    "nopython": True,
    "_nrt": False,
    "no_cfunc_wrapper": True,
    "no_cpython_wrapper": True,
    "no_rewrites": True,
}

_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.IRProcessing,
    untyped_passes.ReconstructSSA,
    typed_passes.NopythonTypeInference,
    typed_passes.PreLowerStripPhis,
    typed_passes.NativeLowering,
    typed_passes.NoPythonBackend,
)
"""The rest of numba's pipeline is for closures, literals, rewrites and freeing memory, which kernels do without."""


class _Translator(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        passes = PassManager("kernel")
        for step in _PASSES:
            passes.add_pass(step)
        passes.finalize()
        return [passes]


@functools.cache
def _translated(function: Callable[..., Any], *kinds: Any) -> Any:
    flags = compiler.Flags()
    context = cpu_target.target_context
    cpu_target.options.parse_as_flags(flags, _OPTIONS)
    flags.no_compile = True
    unit = Unit(context.codegen(), function.__name__)
    translator = _Translator(cpu_target.typing_context, context, unit, kinds, None, flags, {})
    return translator.compile_extra(function)


def _call(context: Any, builder: Any, found: Any, arguments: Sequence[Any]) -> Any:
    return context.call_internal_no_propagate(builder, found.fndesc, found.signature, arguments)[1]


def helper(function: Callable[..., Any]) -> Any:
    """A function that kernels call, with arguments by position."""

    def call(context: Any, builder: Any, signature: Any, arguments: Sequence[Any]) -> Any:
        found = _translated(function, *signature.args)
        context.add_linking_libs([found.library])
        return _call(context, builder, found, arguments)

    pattern = (types.Type,) * len(inspect.signature(function).parameters)
    return define(function, lambda *kinds: _translated(function, *kinds).signature.return_type, call, [pattern])


class Kernel(NamedTuple):
    """`function(call, work, index, stop)` solves one instance of the record `call`, in a `workspace` of zeros."""

    function: Callable[..., None]
    workspace: Callable[[Sizes], Any]


def kernel(workspace: Callable[[Sizes], Any]) -> Callable[[Callable[..., None]], Kernel]:
    return lambda function: Kernel(function, workspace)


Stop: TypeAlias = Any
"""In a kernel, the flag that Ctrl-C raises. A loop that can be long ends once it is `interrupted`."""


class _StopType(types.Type):
    def __init__(self, machine: Machine) -> None:
        self.machine = machine
        super().__init__(f"stop({machine})")


register_model(_StopType)(lambda manager, kind: models.PrimitiveModel(manager, kind, BYTE.as_pointer()))

interrupted = define(
    builtin("interrupted"),
    lambda _: types.boolean,
    lambda context, builder, signature, arguments: signature.args[0].machine.is_raised(builder, *arguments),
    [(_StopType,)],
)


@global_compiler_lock
def translate(kernel: Kernel, call: Outline, work: Outline, machine: Machine) -> Any:
    """A module that is not yet optimised, and whose only outer function is `INSTANCE`."""
    kinds = type_of(call, machine), type_of(work, machine), types.int64, _StopType(machine)
    with _no_collection():
        found = _translated(kernel.function, *kinds)
    module = llvm.parse_assembly(str(_instance(found, machine)))
    for text in dict.fromkeys(library.get_llvm_str() for library in _reached(found.library, {})):
        part = llvm.parse_assembly(cgutils.normalize_ir_text(text))
        part.triple, part.data_layout = module.triple, module.data_layout
        module.link_in(part)
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != INSTANCE:
            value.linkage = "internal"
    module.verify()
    return module


@contextlib.contextmanager
def _no_collection() -> Iterator[None]:
    """Translating makes millions of objects that stay, and Python would spend a sixth of the time looking them over."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _reached(library: Any, seen: dict[Any, None]) -> dict[Any, None]:
    """A library and all that it calls. One of numba's own already holds its callees."""
    if library not in seen:
        seen[library] = None
        for callee in getattr(library, "callees", ()):
            _reached(callee, seen)
    return seen


def _instance(found: Any, machine: Machine) -> Any:
    """It clears the workspace, so that nothing of one instance, such as NaN in the padding, reaches the next."""
    table = WORD.as_pointer()
    memory = BYTE.as_pointer()
    module = ir.Module(INSTANCE)
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [table, table, memory, WORD, WORD, memory]), INSTANCE)
    call_table, work_table, workspace, size, index, stop = function.args
    builder = ir.IRBuilder(function.append_basic_block())
    machine.fill_zero(builder, workspace, size)
    call, work = (cgutils.make_anonymous_struct(builder, [words, workspace]) for words in (call_table, work_table))
    _call(cpu_target.target_context, builder, found, [call, work, index, stop])
    builder.ret_void()
    return module
