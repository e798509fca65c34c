"""How each problem's objective is named and shown."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from risbf_torch.engine.problem import Goal
from risbf_torch.model.units import to_db, to_dbm


class Scale(NamedTuple):
    problem: str  # its name on the command line and in configs
    quantity: str
    unit: str
    sign: int  # 1 where more is better
    shown: Callable[[Tensor], Tensor]  # an objective in that unit

    @property
    def label(self) -> str:
        return f"{self.quantity} ({self.unit})"


SCALES = {
    Goal.POWER: Scale("qos", "Transmit power", "dBm", -1, to_dbm),
    Goal.MARGIN: Scale("mmf", "Smallest SINR / weight", "dB", 1, to_db),
    Goal.RATE: Scale("rate", "Sum rate", "bit/s/Hz", 1, lambda rate: rate),
}
PROBLEMS = {scale.problem: scale for scale in SCALES.values()}
