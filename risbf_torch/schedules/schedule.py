"""Per-iteration values as data: constant in paper mode, and learnable in an unrolled layer."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeGuard

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, pad

from risbf_torch.engine.settings import TINY
from risbf_torch.engine.steps.row import UNTRAINED
from risbf_torch.support.arguments import Values, as_not_negative, within

Columns = dict[str, list[float]]
"""A table by the names of its columns."""


ADDED_COLUMNS = "price_step", "combiner_step", "smoothing"
"""The accelerated step's last columns. A schedule from up to release 0.4 gets their untrained values."""

FIRST_SMOOTHING = 0.5


class Schedule(nn.Module):
    """The values that a solver's layers use: a row for each layer, and a column for each value of the step.

    The table is `initial · exp(log_gain)`, and only `log_gain` learns. So learning cannot change a sign. With more
    layers than rows, the rows are evenly spaced *knots*. The logarithms are linear between the knots.

    Attributes:
        names: the columns' names. `len(schedule)` is the number of layers.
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
        return "log_gain" not in self._buffers  # under `functional_call` it is no `Parameter`

    def rows(self) -> Tensor:
        """The table as it is learned and stored, in double precision."""
        return self.initial.double() * self.log_gain.double().exp()

    def forward(self) -> Tensor:
        """The table with a row for each layer."""
        rows = self.rows()
        return rows if self.layers == len(self.initial) else self._between_knots(rows.mT).mT

    def columns(self) -> Columns:
        """Return each column by its name, with a value for each layer."""
        return dict(zip(self.names, self().detach().T.tolist(), strict=True))

    def for_call(self, given: Mapping[str, Values], device: torch.device) -> dict[int, Tensor]:
        """Check a call's own columns. Returns each as `[..., layers]`, by its place in the table."""
        if not isinstance(given, Mapping):
            raise TypeError(f"schedule: expected a dict such as {{'rho': values}}, got {type(given).__name__}")
        columns = {}
        for name, value in given.items():
            place, values = self._checked(name, value, device)
            length = values.shape[-1] if values.ndim else 1
            if length in (1, self.layers):
                columns[place] = values.expand(*values.shape[:-1], self.layers)
            elif length == len(self.initial):
                columns[place] = self._between_knots(values)
            else:
                knots = f" or {len(self.initial)} knots" * (len(self.initial) != self.layers)
                raise ValueError(
                    f"{name}: expected a last axis of {self.layers} layers{knots}, or of 1 for a value that holds in "
                    f"all of them; got {list(values.shape)}"
                )
        return columns

    def for_layer(self, given: Mapping[str, Values], batch: Sequence[int], device: torch.device) -> dict[int, Tensor]:
        """Check one layer's own values. Returns each on the whole `batch`, by its place in the table."""
        checked = {name: self._checked(name, value, device) for name, value in given.items()}
        return {place: within(name, values, batch) for name, (place, values) in checked.items()}

    def shrink(self, rows: int, columns: int) -> None:
        """Keep only the first rows and columns, so that a smaller table can be loaded. An optimiser stays attached."""
        self.names = self.names[:columns]
        self.initial = self.initial[:rows, :columns].clone()
        self.log_gain.data = self.log_gain.data[:rows, :columns].clone()
        self.log_gain.grad = None

    def add_columns(self) -> None:
        """Give an accelerated step's table from up to release 0.4 the `ADDED_COLUMNS`."""
        if widened := with_added_columns(self.state_dict(), ""):
            self.names += ADDED_COLUMNS
            self.initial, self.log_gain.data, self.log_gain.grad = widened["initial"], widened["log_gain"], None

    def _checked(self, name: str, value: Values, device: torch.device) -> tuple[int, Tensor]:
        """A column's place and its values."""
        if name not in self.names:
            raise ValueError(f"{name}: this schedule has no such column; it has {', '.join(self.names)}")
        return self.names.index(name), as_not_negative(name, value, device)

    def _between_knots(self, values: Tensor) -> Tensor:
        """From a last axis of knots to one of layers."""
        logs = values.clamp_min(TINY).log().reshape(-1, 1, values.shape[-1])
        spread = interpolate(logs, self.layers, mode="linear", align_corners=True)
        return spread.exp().reshape(*values.shape[:-1], self.layers)

    def extra_repr(self) -> str:
        return f"{len(self)} × ({', '.join(self.names)})"


def with_added_columns(state: Mapping[str, Any], prefix: str) -> dict[str, Tensor]:
    """The tables of an accelerated step in a `state_dict` from up to release 0.4, with the `ADDED_COLUMNS`."""
    found = {}
    if lacks_added_columns(initial := state.get(f"{prefix}initial")):
        added = initial.new_tensor(list(added_columns(len(initial)).values()))
        found[f"{prefix}initial"] = torch.cat([initial, added.T], -1)
    if lacks_added_columns(log_gain := state.get(f"{prefix}log_gain")):
        found[f"{prefix}log_gain"] = pad(log_gain, (0, len(ADDED_COLUMNS)))
    return found


def added_columns(rows: int) -> Columns:
    return {name: column for name, column in untrained_columns(rows).items() if name in ADDED_COLUMNS}


def lacks_added_columns(table: object) -> TypeGuard[Tensor]:
    return isinstance(table, Tensor) and table.ndim == 2 and table.shape[1] == len(UNTRAINED) - len(ADDED_COLUMNS)


def untrained_columns(layers: int) -> Columns:
    """Constants, with the phase step and the momenta fading over the last layers so that the beams can settle.

    The smoothing fades from the first layer on.
    """
    tail = min(4, layers // 2)
    fade = [0.4 ** max(0, layer + 1 + tail - layers) for layer in range(layers)]
    fading = ("phase_step", "phase_momentum", "beam_momentum")
    columns = {
        name: [value * (f if name in fading else 1) for f in fade] for name, value in UNTRAINED._asdict().items()
    }
    return columns | {"smoothing": [FIRST_SMOOTHING * (1 - layer / layers) ** 3 for layer in range(layers)]}
