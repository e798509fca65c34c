"""`Channels` and `Solution` in torch's transforms."""

import pytest
import torch
from support import as_cascade, bands, gaussian, mimo
from torch.utils._pytree import tree_flatten, tree_map, tree_unflatten

import risbf_torch as rb

KINDS = {
    "plain": gaussian(),
    "blocked": gaussian(direct=False),
    "shared-link": gaussian().replace(bs_ris=gaussian().bs_ris[0]),
    "cascade": as_cascade(gaussian()),
    "absent": gaussian().replace(present=[True, False, True]),
    "estimate": gaussian().replace(error_variance=0.01),
    "mimo": mimo(streams=2),
}
every_kind = pytest.mark.parametrize("channels", KINDS.values(), ids=KINDS)


@every_kind
def test_channels_come_back_whole(channels):
    back = tree_unflatten(*tree_flatten(channels))
    assert repr(back) == repr(channels)
    torch.testing.assert_close(back._tensors(), channels[...]._tensors(), rtol=0, atol=0)


@every_kind
def test_vmap_takes_channels_and_returns_a_solution(channels):
    solver = rb.JointMMF(openings=1)
    mapped = torch.func.vmap(lambda one: solver(one, 1.0))(channels)
    assert isinstance(mapped, rb.Solution)
    torch.testing.assert_close(mapped.tensors(), solver(channels, 1.0).tensors())


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_vmap_over_bands_whose_loops_stop_by_themselves(backend):
    channels, solver = bands(2, 2), rb.JointQoS(shared_surface=True, openings=1, max_steps=20, backend=backend)
    mapped = torch.func.vmap(lambda band: solver(band, 2.0))(channels)
    torch.testing.assert_close(mapped.tensors(), solver(channels, 2.0).tensors())


def test_the_gradient_in_channels_is_channels():
    channels, solver = gaussian(), rb.APSA.unrolled(2)
    gradient = torch.func.grad(lambda given: solver(given, 1.0).objective.sum())(channels)
    direct = channels.direct.clone().requires_grad_()
    solver(channels.replace(direct=direct), 1.0).objective.sum().backward()
    torch.testing.assert_close(gradient.direct, direct.grad)


def test_a_map_may_give_other_things_than_tensors():
    solution = rb.APSA.unrolled(2)(gaussian(), 1.0, trace=True)
    for record in (gaussian(), solution):
        ranks = tree_map(torch.Tensor.dim, record)
        assert tree_flatten(ranks) == ([leaf.ndim for leaf in tree_flatten(record)[0]], tree_flatten(record)[1])
    assert tree_map(torch.Tensor.dim, solution).trace == {"objective": 2, "steps": 2}


def test_detach_cuts_every_gradient_and_keeps_every_value():
    solution = rb.APSA.unrolled(2)(gaussian(), 1.0, trace=True)
    detached = solution.detach()
    assert solution.precoder.requires_grad
    assert not any(tensor.requires_grad for tensor in detached.tensors().values())
    torch.testing.assert_close(detached.tensors(), solution.tensors(), rtol=0, atol=0)
