"""Compile the Triton kernels for real GPUs, with none present, and report registers and spills.

python benchmarks/triton_registers.py [--elements 100 400] [--loops layers] [--cascade]
"""

import argparse
import itertools
import re
import subprocess
import tempfile
from pathlib import Path

import triton
from triton.backends.compiler import GPUTarget
from triton.backends.nvidia.compiler import get_ptxas
from triton.compiler import ASTSource

from risbf_torch.engine.kernels.cuda.accelerated import accelerated_kernel
from risbf_torch.engine.kernels.cuda.apsa import apsa_kernel
from risbf_torch.engine.kernels.cuda.surface import surface_kernel
from risbf_torch.engine.kernels.tiles import Tile, tile_shape

KERNELS = {"layers": accelerated_kernel, "surface": surface_kernel, "apsa": apsa_kernel}
SURFACE_SIZED = {"tile", "start", "best", "end", "directs", "incomings", "outgoings", "frees", "scratch"}
POINTERS = {"membership": "*i8", "steps": "*i64", "idle_steps": "*i64"}


def resources(loop: str, tile: Tile, precision: str, architecture: int, cascade: bool) -> tuple[int, int, int]:
    """Registers a thread and bytes spilled, as ptxas reports them; and bytes of shared memory."""
    kernel, flags = KERNELS[loop], {"MOVE_SURFACE": True, "REFRESH": True, "CASCADE": cascade}
    known = dict(zip("UGNM", tile, strict=False)) | {"ROWS": tile.groups} | flags
    constants = {name: value for name, value in known.items() if name in kernel.arg_names}
    signature = {
        name: f"*{precision}" if name in SURFACE_SIZED else POINTERS.get(name, "*fp64") for name in kernel.arg_names
    }
    signature |= dict.fromkeys(kernel.do_not_specialize, "i32") | dict.fromkeys(constants, "constexpr")
    target = GPUTarget("cuda", architecture, 32)
    compiled = triton.compile(ASTSource(kernel, signature, constants), target, {"num_warps": tile.warps})
    ptx = compiled.asm["ptx"]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        name = re.findall(r"\.target (\w+)", ptx)[0]
        command = [get_ptxas(architecture).path, "-v", f"--gpu-name={name}", "kernel.ptx"]
        report = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
    registers, spilled = (int(re.findall(x, report)[0]) for x in (r"Used (\d+) registers", r"(\d+) bytes spill stores"))
    return registers, spilled, compiled.metadata.shared


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    choices = {
        "loops": list(KERNELS),
        "elements": [100],
        "antennas": [32],
        "precisions": ["fp32", "fp64"],
        "targets": [80, 90],
    }
    for name, default in choices.items():
        parser.add_argument(f"--{name}", nargs="+", type=type(default[0]), default=default)
    parser.add_argument("--cascade", action="store_true")
    given = parser.parse_args()
    print("| loop | M | N | precision | target | registers | bytes spilled | bytes shared |\n" + "|---" * 8 + "|")
    for loop, elements, antennas, precision, target in itertools.product(*(getattr(given, name) for name in choices)):
        if tile := tile_shape(loop, 6, 2, antennas, elements, precision == "fp64"):
            cells = (
                loop,
                elements,
                antennas,
                precision,
                f"sm_{target}",
                *resources(loop, tile, precision, target, given.cascade),
            )
            print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
