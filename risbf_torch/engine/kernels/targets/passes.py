"""LLVM's optimiser, as both targets use it."""

from typing import Any

import llvmlite.binding as llvm

ENTRY = "solve"
"""The function of a compiled kernel that is called from outside."""


def run_passes(module: Any, machine: Any, *names: str) -> None:
    manager = llvm.create_new_module_pass_manager()
    for name in names:
        getattr(manager, f"add_{name}_pass")()
    manager.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))


def optimise(module: Any, machine: Any, level: int) -> None:
    """The usual pipeline of this level, less what the source does by itself. What is left must call nothing outside."""
    tuning = llvm.create_pipeline_tuning_options(speed_level=level)
    tuning.loop_vectorization = tuning.slp_vectorization = tuning.loop_interleaving = tuning.loop_unrolling = False
    builder = llvm.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)
    outside = [x.name for x in (*module.functions, *module.global_variables) if x.is_declaration]
    if missing := [name for name in outside if not name.startswith("llvm.")]:  # linking would abort the process
        raise NotImplementedError(f"a kernel needs {', '.join(missing)}, which it cannot link")


def with_entry(module: Any, entry: str, machine: Any) -> Any:
    """A translated kernel for this machine, joined with the text of an `ENTRY` that calls it."""
    outer = llvm.parse_assembly(entry)
    for part in (module, outer):
        part.triple, part.data_layout = machine.triple, str(machine.target_data)
    module.link_in(outer)
    for function in module.functions:
        if not function.is_declaration and function.name != ENTRY:
            function.linkage = "internal"
    return module
