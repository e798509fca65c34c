"""Per-iteration values as data: constant in paper mode, and learnable in an unrolled layer."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate

from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.row import UNTRAINED

Columns = dict[str, list[float]]
"""A table by the names of its columns."""


class Schedule(nn.Module):
    """A table `[rows, columns]` of `initial · exp(log_gain)`, so that learning cannot change a sign.

    With more `layers` than rows, the rows are evenly spaced knots, between which the logarithms are linear.
    """

    initial: Tensor
    log_gain: Tensor

    def __init__(self, columns: Mapping[str, Sequence[float]], learnable: bool, layers: int | None = None) -> None:
        super().__init__()
        initial = torch.tensor(list(columns.values()), dtype=torch.float64).T.contiguous()
        self.names = tuple(columns)
        self.layers = layers or len(initial)
        self.register_buffer("initial", initial)
        if learnable:
            self.log_gain = nn.Parameter(torch.zeros(initial.shape))
        else:
            self.register_buffer("log_gain", torch.zeros(initial.shape), persistent=False)

    def __len__(self) -> int:
        return self.layers

    @property
    def learnable(self) -> bool:
        """Whether these are layers, and not constants."""
        return isinstance(self.log_gain, nn.Parameter)

    def rows(self) -> Tensor:
        """The table as it is learned and stored, in double precision."""
        return self.initial.double() * self.log_gain.double().exp()

    def forward(self) -> Tensor:
        """The table with a row for each layer."""
        rows = self.rows()
        if self.layers == len(self.initial):
            return rows
        logs = rows.clamp_min(TINY).log().mT
        spread = interpolate(logs.reshape(-1, *logs.shape[-2:]), self.layers, mode="linear", align_corners=True)
        return spread.exp().mT.reshape(*rows.shape[:-2], self.layers, -1)

    def columns(self) -> Columns:
        """The current values by name, one a layer."""
        return dict(zip(self.names, self().detach().T.tolist(), strict=True))

    def shrink(self, rows: int, columns: int) -> None:
        """Keep only the first rows and columns, so that a smaller table can be loaded. An optimiser stays attached."""
        self.names = self.names[:columns]
        self.initial = self.initial[:rows, :columns].clone()
        self.log_gain.data = self.log_gain.data[:rows, :columns].clone()
        self.log_gain.grad = None

    def extra_repr(self) -> str:
        return f"{len(self)} × ({', '.join(self.names)})"


def untrained_columns(layers: int) -> Columns:
    """Constants, with the phase step and the momenta fading over the last layers so that the beams can settle."""
    tail = min(4, layers // 2)
    fade = [0.4 ** max(0, layer + 1 + tail - layers) for layer in range(layers)]
    fading = ("phase_step", "phase_momentum", "beam_momentum")
    return {name: [value * (f if name in fading else 1) for f in fade] for name, value in UNTRAINED._asdict().items()}
