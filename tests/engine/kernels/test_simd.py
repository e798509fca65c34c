"""The kernels' language against NumPy and torch, on both targets."""

import contextlib
import math
from typing import NamedTuple

import emulator
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from risbf_torch.engine.kernels import simd
from risbf_torch.engine.kernels.simd.layout import CallTable
from risbf_torch.engine.kernels.targets import cpu, gpu
from risbf_torch.engine.kernels.twins.dense import copy

both_targets = pytest.mark.parametrize("target", [cpu, gpu], ids=["cpu", "gpu"])


class Call(NamedTuple):
    left: simd.Array
    right: simd.Array
    out: simd.Array


def run(target, kernel, call, sizes, stops=False):
    table = CallTable(call)
    with emulator.as_driver() if target is gpu else contextlib.nullcontext():
        target.program(kernel, table.outline, sizes).run(table, sizes, 1, torch.device("cpu"), 1, stops)
    return call.out


class Values:
    def __init__(self, sizes):
        self.row = simd.planes(1, sizes.elements)


@simd.kernel(Values)
def elementary(call, work, index, stop):
    copy(work.row, call.left)
    for at in simd.lanes(work.row):
        work.row[0, at] = simd.log(work.row[0, at])
    copy(call.out, work.row)
    for i in range(call.left.shape[1]):
        x = call.left[0, i]
        call.out[1, i], call.out[2, i], call.out[3, i] = simd.exp(x), simd.log1p(x), simd.tanh(x)


@both_targets
def test_elementary_functions(target):
    sizes = np.concatenate(
        [np.geomspace(1e-300, 1e300, 41), np.geomspace(1e-3, 700, 60), 1 + np.geomspace(1e-15, 0.1, 9)]
    )
    x = torch.tensor([[*sizes, *-sizes, 0.0, 1.0, math.inf, -math.inf, math.nan]])
    found = run(target, elementary, Call(x, x, x.repeat(4, 1)), simd.Sizes(1, 1, 1, x.shape[1], 1, torch.cdouble))
    expected = torch.cat([x.log(), x.clamp(-708, 708).exp(), x.log1p()])
    torch.testing.assert_close(found[:3], expected, rtol=1e-15, atol=0, equal_nan=True)
    torch.testing.assert_close(found[3:], x.tanh(), rtol=0, atol=5e-16, equal_nan=True)


class Matrices:
    def __init__(self, sizes):
        rows, columns, length, dtype = sizes.users, sizes.antennas, sizes.elements, sizes.dtype
        self.left, self.right = simd.planes(rows, length, dtype=dtype), simd.planes(columns, length, dtype=dtype)
        self.dots, self.gram = simd.planes(rows, columns, dtype=complex), simd.planes(columns, columns, dtype=complex)


@simd.kernel(Matrices)
def products(call, work, index, stop):
    """`out` becomes `left + 2 left rightᵀ right`, and the Gram matrix of `right` is written over it."""
    copy(work.left, call.left)
    copy(work.right, call.right)
    simd.dot_rows(work.dots, work.left, work.right)
    simd.gram_matrix(work.gram, work.right)
    simd.add_product(work.left, work.dots, work.right, 2.0)
    copy(call.out, work.left)
    copy(call.right, work.gram)


def check_products(target, rows, columns, length):
    generator = torch.Generator().manual_seed(0)
    left, right = (torch.randn(n, length, dtype=torch.cfloat, generator=generator) for n in (rows, columns))
    both = torch.cat([right, right.new_zeros(columns, columns)], 1)
    expected = left + 2 * left @ right.T @ right, right.conj() @ right.T
    call = Call(left, both[:, :length], torch.empty_like(left))
    found = run(target, products, call, simd.Sizes(rows, 1, columns, length, 1, torch.cfloat)), both[:, :columns]
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-3)


@given(st.integers(1, 9), st.integers(1, 19), st.integers(1, 70))
def test_products_of_any_shape_on_the_cpu(rows, columns, length):
    check_products(cpu, rows, columns, length)


@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 9, 41), (7, 5, 27), (7, 10, 16), (6, 3, 17)], ids=str)
def test_products_with_overhanging_tiles_on_a_gpu(shape):
    check_products(gpu, *shape)


@simd.kernel(Values)
def counting(call, work, index, stop):
    while call.out[0, 0] < 3 and not simd.interrupted(stop):
        call.out[0, 0] += 1


@pytest.mark.parametrize(("flag", "steps"), [(None, 3), (0.0, 3), (1.0, 0)])
def test_a_gpus_loop_ends_once_its_flag_is_raised(flag, steps, monkeypatch):
    x = torch.zeros(1, 1)
    monkeypatch.setattr(torch, "zeros", lambda *_, **__: torch.tensor(flag))
    assert run(gpu, counting, Call(x, x, x), simd.Sizes(1, 1, 1, 1, 1, torch.cfloat), flag is not None) == steps


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (lambda call, work, index, stop: np.zeros(3).sum(), "NRT|runtime"),
        (lambda call, work, index, stop: print(index), "cannot link"),
    ],
    ids=["allocates", "calls-out"],
)
def test_a_kernel_that_needs_more_than_itself_does_not_compile(body, message):
    x = torch.zeros(1, 1)
    with pytest.raises(Exception, match=message):
        run(cpu, simd.kernel(Values)(body), Call(x, x, x), simd.Sizes(1, 1, 1, 1, 1, torch.cfloat))
