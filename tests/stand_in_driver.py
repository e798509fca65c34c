"""A program that solves through NVIDIA's real bindings, with a stand-in for `libcuda` that runs the emulator.

It holds the driver's documented rules: initialise first, work in a current context, and use a function in its own.
"""

import ctypes
import json
import subprocess
import sys
import types
from ctypes import CFUNCTYPE, POINTER, c_char_p, c_int, c_int64, c_uint, c_void_p
from pathlib import Path
from unittest import mock

import emulator
import torch
from support import gaussian, problem_of

from risbf_torch.engine.kernels import KernelError, driver
from risbf_torch.engine.kernels.backend import Kernels
from risbf_torch.engine.kernels.targets import gpu
from risbf_torch.jobs.arguments import make_job

SHIM = """
void *(*find)(const char *);
int cuGetProcAddress_v2(const char *name, void **function, int version, long long flags, int *status) {
    *function = find(name);
    return 0;
}
"""
NOT_INITIALISED, INVALID_CONTEXT, INVALID_PTX, NOT_FOUND = 3, 201, 218, 500

functions, events, stack, modules, entries = {}, [], [], [], []


def exported(*arguments):
    def register(function):
        def checked(*given):
            events.append(function.__name__)
            return NOT_INITIALISED if "cuInit" not in events else function(*given) or 0

        functions[function.__name__.encode()] = CFUNCTYPE(c_int, *arguments)(checked)

    return register


@exported(c_uint)
def cuInit(flags):
    return flags


@exported(POINTER(c_int), c_int)
def cuDeviceGet(device, ordinal):
    device[0] = 10 + ordinal


@exported(POINTER(c_void_p), c_int)
def cuDevicePrimaryCtxRetain(context, device):
    context[0] = 100 + device


@exported(c_void_p)
def cuCtxPushCurrent(context):
    stack.append(context)


@exported(POINTER(c_void_p))
def cuCtxPopCurrent(context):
    context[0] = stack.pop()


@exported(POINTER(c_void_p), c_char_p)
def cuModuleLoadData(module, image):
    if not stack or b".entry" not in image:
        return INVALID_PTX if stack else INVALID_CONTEXT
    modules.append((stack[-1], image.decode()))
    module[0] = len(modules)


@exported(POINTER(c_void_p), c_void_p, c_char_p)
def cuModuleGetFunction(function, module, name):
    context, ptx = modules[module - 1]
    if f".entry {name.decode()}(" not in ptx:
        return NOT_FOUND
    entries.append((context, ptx, name.decode()))
    function[0] = len(entries)


@exported(c_void_p, *[c_uint] * 7, c_void_p, POINTER(POINTER(c_int64)), c_void_p)
def cuLaunchKernel(function, x, y, z, block_x, block_y, block_z, shared_bytes, stream, parameters, extra):
    context, ptx, entry = entries[function - 1]
    if stack[-1:] != [context] or extra:
        return INVALID_CONTEXT
    values = [parameters[index][0] for index in range(len(emulator.parsed(ptx, entry).parameters))]
    emulator.run(ptx, entry, x * y * z, block_x * block_y * block_z, shared_bytes, values)
    events.append(f"context {context}, stream {stream}")


def main(folder):
    library = Path(folder, "libcuda.so.1")
    command = ["cc", "-shared", "-fPIC", "-Wl,-soname,libcuda.so.1", "-o", library, "-xc", "-"]
    subprocess.run(command, input=SHIM, text=True, check=True)
    find = CFUNCTYPE(c_void_p, c_char_p)(lambda name: ctypes.cast(functions.get(name), c_void_p).value)
    c_void_p.in_dll(ctypes.CDLL(str(library)), "find").value = ctypes.cast(find, c_void_p).value

    torch.cuda.get_device_capability = lambda index: (8, 9)
    torch.cuda.current_stream = lambda index: types.SimpleNamespace(cuda_stream=0x7F00_0000_0000 + index)
    assert driver.unusable(torch.device("cuda:1")) is None
    channels, launch = gaussian(5), driver.launch
    for index in (1, 1, 0):
        with mock.patch.object(driver, "launch", lambda *given, i=index: launch(*given[:-1], torch.device("cuda", i))):
            problem, _, _ = Kernels(gpu).normalise(make_job(channels, 2.0, 7.0))
        torch.testing.assert_close(problem.outgoing, problem_of(channels, 2.0, 7.0).outgoing)
    with mock.patch.object(driver, "launch", lambda _, *given: launch("junk", *given[:-1], torch.device("cuda:0"))):
        try:
            Kernels(gpu).normalise(make_job(channels, 2.0, 7.0))
        except KernelError as error:
            events.append(str(error))
    print(json.dumps({"events": events, "contexts left": stack}))


if __name__ == "__main__":
    main(sys.argv[1])
