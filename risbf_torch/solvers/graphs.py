"""Unrolled layers as a CUDA graph: one launch in the place of thousands."""

from collections.abc import Sequence

import torch
from torch import Tensor

from risbf_torch.model.channels import Channels
from risbf_torch.model.limits import Limits
from risbf_torch.model.solution import Solution
from risbf_torch.solvers.base import Solver
from risbf_torch.support.arguments import Values, as_tensor


class Captured:
    """A solver's call, recorded on buffers of its own. Calling it copies new inputs in and replays it."""

    def __init__(
        self, solver: Solver, channels: Channels, values: Sequence[Values], limits: Limits | None = None
    ) -> None:
        _require_one_gpu(solver, channels.device)
        self._buffers = GraphInputs(channels, values, limits)
        self._device = channels.device
        # The graph reads the schedule at these addresses, even if the solver is dropped or moved.
        self._held = solver, [tensor.detach() for tensor in (*solver.parameters(), *solver.buffers())]
        self._graph = torch.cuda.CUDAGraph()
        side = torch.cuda.Stream(channels.device)
        with torch.no_grad(), torch.cuda.device(channels.device):
            side.wait_stream(torch.cuda.current_stream())
            with torch.cuda.stream(side):  # libraries and kernels load on first use, which must not be recorded
                for _ in range(2):
                    solver(self._buffers.channels, *self._buffers.values, limits=self._buffers.limits)
            torch.cuda.current_stream().wait_stream(side)
            with torch.cuda.graph(self._graph, stream=side):
                self._solution = solver(self._buffers.channels, *self._buffers.values, limits=self._buffers.limits)

    def __call__(self, channels: Channels, *values: Values, limits: Limits | None = None) -> Solution:
        with torch.cuda.device(self._device):
            self._buffers.load(channels, values, limits)
            self._graph.replay()
            return self._solution.map(Tensor.clone)


def _require_one_gpu(solver: Solver, device: torch.device) -> None:
    if device.type != "cuda":
        raise ValueError(f"channels: capture needs them on a CUDA device or the CPU, got {device}")
    if any(parameter.device != device for parameter in solver.parameters()):
        raise ValueError(f"move the solver to {device} first: a graph cannot copy from the host")


class GraphInputs:
    """Copies of a call's inputs at fixed addresses."""

    def __init__(self, channels: Channels, values: Sequence[Values], limits: Limits | None = None) -> None:
        def copied(value: Values) -> Tensor:
            return as_tensor("values", value).detach().to(channels.device, torch.float64, copy=True)

        def spread(tensor: Tensor, tail: Sequence[int]) -> Tensor:
            return tensor.detach().expand(*channels.batch_shape, *tail).clone(memory_format=torch.contiguous_format)

        self.channels = channels._map(spread)
        self.values = [copied(value) for value in values]
        self.limits, self._first_limits = (limits and limits._map(copied) for _ in range(2))

    @torch.no_grad()
    def load(self, channels: Channels, values: Sequence[Values], limits: Limits | None = None) -> None:
        """With no `limits`, it loads those that were captured."""
        limits = limits or self._first_limits
        held, given = _by_name(self.channels, self.values, self.limits), _by_name(channels, values, limits)
        require_alike(signature_of(self.channels, self.values, self.limits), channels, values, limits)
        for name, buffer in held.items():
            buffer.copy_(given[name])


Signature = tuple[Sequence[int], dict[str, list[int]]]


def signature_of(channels: Channels, values: Sequence[Values], limits: Limits | None) -> Signature:
    """The groups; and each input's shape, with the labels of any sites. The channels count as broadcast."""
    shapes = {name: list(tensor.shape) for name, tensor in _by_name(channels, values, limits).items()}
    shapes |= {name: [*channels.batch_shape, *channels._tail(name)] for name in channels._tensors()}
    sites = {} if limits is None or limits.sites is None else {"sites": as_tensor("sites", limits.sites).tolist()}
    return channels.groups, shapes | sites


def require_alike(captured: Signature, channels: Channels, values: Sequence[Values], limits: Limits | None) -> None:
    if (given := signature_of(channels, values, limits)) != captured:
        raise ValueError(
            f"expected the captured groups and shapes, {captured[0]} and {captured[1]}; got {given[0]} and {given[1]}"
        )


def _by_name(channels: Channels, values: Sequence[Values], limits: Limits | None) -> dict[str, Tensor]:
    named = {f"argument {index + 2}": value for index, value in enumerate(values)} | (limits._given() if limits else {})
    return channels._tensors() | {name: as_tensor("values", value) for name, value in named.items()}
