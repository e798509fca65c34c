import pytest
import torch
from hypothesis import settings

torch.set_num_threads(1)
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.register_profile("long", settings.get_profile("quick"), max_examples=300)
settings.load_profile("quick")


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")


def pytest_collection_modifyitems(items):
    """The GPU's kernels come first and stay together, so that one worker compiles them while another does the CPU's."""
    items.sort(key=lambda item: item.path.name != "test_gpu_kernels.py")
