"""The compiled back end: one source for each loop, which runs on a CPU or on a GPU.

| part | what |
|---|---|
| `twins/` | the kernels, each file the twin of the torch step or loop of that name |
| `simd/` | the language that they are written in, and its translation to LLVM's |
| `targets/` | from there to a CPU's or a GPU's code, which is kept on disk and launched |
| `backend.py` | the calls of `loops`, served by the kernels |
| `trust.py` | the comparison with torch at a kernel's first use |
| `driver.py` | all that talks to CUDA |
"""


class KernelError(RuntimeError):
    """A kernel failed to compile, to load, to start, or to match torch."""


class DeviceLostError(RuntimeError):
    """CUDA has met an error after which this process cannot use the device, with torch or with the kernels."""
