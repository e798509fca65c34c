"""What importing the package loads, and which way its imports point."""

import ast

import pytest
from support import ROOT, run_python

import risbf_torch as rb

LAYERS = [
    {"support"},
    {"model"},
    {"engine", "surfaces"},
    {"outages", "utilities"},
    {"objectives"},
    {"jobs"},
    {"gradients"},
    {"methods"},
    {"rounds", "custom"},
    {"call", "schedules"},
    {"solvers"},
]
"""From the bottom. Each may import itself and those before it."""


def test_heavy_modules_load_on_first_use():
    program = """
import sys, risbf_torch as rb
lazy = ("baselines", "board", "io", "sweeps", "training")
print([name for name in lazy if f"risbf_torch.{name}" in sys.modules or name not in dir(rb)])
print([getattr(rb, name).__name__ for name in lazy] == [f"risbf_torch.{name}" for name in lazy])
"""
    assert run_python(program).stdout.split() == ["[]", "True"]
    with pytest.raises(AttributeError, match="no attribute 'trainer'"):
        _ = rb.trainer


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("risbf_torch."):
            yield node.module.split(".")[1]


@pytest.mark.parametrize("depth", range(len(LAYERS)), ids=lambda depth: "-".join(sorted(LAYERS[depth])))
def test_imports_point_down(depth):
    allowed = set().union(*LAYERS[: depth + 1])
    package = ROOT / "risbf_torch"
    paths = [
        path for path in package.rglob("*.py") if path.relative_to(package).with_suffix("").parts[0] in LAYERS[depth]
    ]
    assert paths
    assert [(path.name, part) for path in paths for part in imported_parts(path) if part not in allowed] == []
