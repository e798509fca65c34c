"""The calls to CUDA, against stand-ins."""

import contextlib
import functools
import json
import shutil
import sys
import types
from unittest import mock

import pytest
import torch
from support import TESTS, run_python

from risbf_torch.engine.kernels import driver

with_no_gpu = pytest.mark.skipif(torch.cuda.is_available(), reason="the real driver would answer")


@with_no_gpu
@pytest.mark.skipif(sys.platform != "linux" or shutil.which("cc") is None, reason="builds a library for Linux")
def test_a_launch_through_the_real_bindings_is_on_its_own_device_and_stream(tmp_path):
    found = json.loads(run_python(None, TESTS / "stand_in_driver.py", tmp_path).stdout)
    events = found["events"]
    launches = [event for event in events if event.startswith("context")]
    assert launches == [f"context {110 + index}, stream {0x7F00_0000_0000 + index}" for index in (1, 1, 0)]
    assert (events.count("cuDevicePrimaryCtxRetain"), events.count("cuModuleGetFunction")) == (2, 2)
    assert "cuModuleLoadData returned CUDA_ERROR_INVALID_PTX" in events[-1]
    assert found["contexts left"] == []


@with_no_gpu
@pytest.mark.parametrize(
    ("fault", "message"),
    [("card", "this is sm_70"), ("rocm", "ROCm"), ("bindings", "pip install cuda-bindings"), ("none", "driver cannot")],
)
def test_it_says_why_a_gpu_is_unusable(fault, message, monkeypatch):
    monkeypatch.setattr(driver, "_unusable", driver._unusable.__wrapped__)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (7, 0) if fault == "card" else (7, 5))
    monkeypatch.setattr(torch.version, "hip", "6.4" if fault == "rocm" else None)
    if fault == "bindings":
        monkeypatch.setitem(sys.modules, "cuda.bindings.driver", None)
    assert message in driver.unusable(torch.device("cuda:0"))


@pytest.mark.parametrize("failures", [1, 2])
def test_a_lack_of_memory_frees_torchs_cache_and_does_not_end_the_kernels(failures, monkeypatch):
    full, fine = (types.SimpleNamespace(name=f"CUDA_{x}") for x in ("ERROR_OUT_OF_MEMORY", "SUCCESS"))
    bindings = mock.Mock(**{"cuInit.side_effect": [(full,)] * failures + [(fine,)], "CUresult.CUDA_SUCCESS": fine})
    bindings.cuDeviceGet.return_value = bindings.cuDevicePrimaryCtxRetain.return_value = fine, 1
    monkeypatch.setattr(driver, "_bindings", lambda: bindings)
    for name in ("_context", "_unusable"):
        monkeypatch.setattr(driver, name, functools.cache(getattr(driver, name).__wrapped__))
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (8, 0))
    monkeypatch.setattr(torch.cuda, "empty_cache", freed := mock.Mock())
    if failures == 2:
        with pytest.raises(torch.OutOfMemoryError, match="call again"):
            driver.unusable(torch.device("cuda:0"))
    assert driver.unusable(torch.device("cuda:0")) is None
    assert freed.call_count == 1


def test_ctrl_c_raises_a_running_kernels_flag_from_another_stream(monkeypatch):
    streams, raised_on = ["main"], []
    stop = mock.Mock(is_cuda=True, copy_=lambda one: raised_on.append((streams[-1], float(one))))
    kernel = types.SimpleNamespace(query=lambda: bool(raised_on))
    monkeypatch.setattr(torch.cuda, "current_stream", lambda _: types.SimpleNamespace(record_event=lambda: kernel))
    monkeypatch.setattr(torch.cuda, "Stream", lambda _: "side")
    monkeypatch.setattr(torch.cuda, "stream", lambda stream: contextlib.nullcontext(streams.append(stream)))
    monkeypatch.setattr(driver.time, "sleep", mock.Mock(side_effect=[None, KeyboardInterrupt, None]))
    with pytest.raises(KeyboardInterrupt):
        driver.wait(stop)
    assert raised_on == [("side", 1.0)]
