"""Compile the Triton kernels for real GPUs, with none present, and report registers and spills.

python benchmarks/triton_registers.py [ELEMENTS ...]
"""

import itertools
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from risbf_torch.engine.kernels.cuda.apsa import apsa_kernel
from risbf_torch.engine.kernels.cuda.surface import surface_kernel
from risbf_torch.engine.kernels.tiles import Tile, tile_shape

SURFACE_SIZED = {"tile", "start", "best", "directs", "bs_riss", "ris_users"}
POINTERS = {"membership": "*i8", "steps": "*i64", "idle_steps": "*i64"}


def resources(loop: str, tile: Tile, precision: str, architecture: int) -> tuple[int, int]:
    """Registers a thread, and bytes spilled, as ptxas reports them."""
    kernel = surface_kernel if loop == "surface" else apsa_kernel
    known = dict(zip("UGNM", tile, strict=False)) | {"MOVE_SURFACE": True, "REFRESH": True}
    constants = {name: value for name, value in known.items() if name in kernel.arg_names}
    signature = {
        name: f"*{precision}" if name in SURFACE_SIZED else POINTERS.get(name, "*fp64") for name in kernel.arg_names
    }
    signature |= dict.fromkeys(kernel.do_not_specialize, "i32") | dict.fromkeys(constants, "constexpr")
    target = GPUTarget("cuda", architecture, 32)
    ptx = triton.compile(ASTSource(kernel, signature, constants), target, {"num_warps": tile.warps}).asm["ptx"]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        name = re.findall(r"\.target (\w+)", ptx)[0]
        command = [triton.knobs.nvidia.ptxas.path, "-v", f"--gpu-name={name}", "kernel.ptx"]
        report = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
    return int(re.findall(r"Used (\d+) registers", report)[0]), int(re.findall(r"(\d+) bytes spill stores", report)[0])


def main() -> None:
    print("| loop | M | precision | target | warps | registers | bytes spilled |\n|---|---|---|---|---|---|---|")
    sizes = [int(size) for size in sys.argv[1:]] or [100]
    for loop, size, precision, architecture in itertools.product(
        ("surface", "apsa"), sizes, ("fp32", "fp64"), (80, 90)
    ):
        if tile := tile_shape(loop, 6, 2, 32, size, precision == "fp64"):
            cells = (
                loop,
                size,
                precision,
                f"sm_{architecture}",
                tile.warps,
                *resources(loop, tile, precision, architecture),
            )
            print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
