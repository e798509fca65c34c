"""Teaching numba new functions, and gathering the LLVM modules that they need."""

import functools
import hashlib
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.codegen import CodeLibrary
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin


def define(function: Any, result: Callable[..., Any], emit: Callable[..., Any], patterns: Sequence[Any]) -> Any:
    """Teach numba `function`: its `result` type for given types or `None`, and how to `emit` it for each pattern."""

    class Typing(AbstractTemplate):
        key = staticmethod(function)

        def generic(self, kinds: Sequence[Any], _: Any) -> Any:
            kinds = [types.unliteral(kind) for kind in kinds]
            known = any(len(p) == len(kinds) and all(map(isinstance, kinds, p)) for p in patterns)
            found = result(*kinds) if known else None
            return None if found is None else found(*kinds)

    infer_global(function, types.Function(Typing))
    for pattern in patterns:
        lower_builtin(function, *pattern)(emit)
    return function


def builtin(name: str) -> Any:
    """A name that has a meaning only inside a kernel."""

    def function(*_: Any) -> Any:
        raise NotImplementedError(f"{name} exists only in compiled code")

    function.__name__ = function.__qualname__ = name
    return function


class Unit(CodeLibrary):
    """A function as LLVM's text, and the libraries that it calls.

    numba's own libraries would optimise each function and make machine code of it, and do both again inside each of
    its callers.
    """

    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(codegen, name)
        self.text = ""
        self.callees: list[Any] = []

    def add_ir_module(self, module: Any) -> None:
        self.text = str(module)

    def add_linking_library(self, library: Any) -> None:
        self.callees.append(library)

    def finalize(self) -> None:
        pass

    def get_llvm_str(self) -> str:
        return self.text

    def get_function(self, name: str) -> Any:
        raise NotImplementedError("a unit is only text")

    def get_asm_str(self) -> str:
        raise NotImplementedError("a unit is only text")


def call_shared(
    context: Any, builder: Any, emit: Callable[..., Any], key: tuple[Any, ...], result: Any, *arguments: Any
) -> Any:
    """Call a function that is emitted once for each `key`, as `emit(context, builder, *key, arguments)`.

    A call is less for Python to emit than the body, and LLVM can still inline it.
    """
    given = tuple(argument.type for argument in arguments)
    unit = _shared(context, emit, key, result, given)
    context.add_linking_libs([unit])
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(result, given), unit.name)
    return builder.call(function, arguments)


@functools.cache
def _shared(context: Any, emit: Callable[..., Any], key: tuple[Any, ...], result: Any, given: tuple[Any, ...]) -> Unit:
    name = f"{emit.__name__.strip('_')}.{hashlib.sha256(repr(key).encode()).hexdigest()[:12]}"
    module = ir.Module(name)
    function = ir.Function(module, ir.FunctionType(result, given), name)
    builder = ir.IRBuilder(function.append_basic_block())
    value = emit(context, builder, *key, function.args)
    if value is None:
        builder.ret_void()
    else:
        builder.ret(value)
    unit = Unit(context.codegen(), name)
    unit.add_ir_module(module)
    return unit
