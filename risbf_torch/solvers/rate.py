"""Unrolled layers for the weighted sum rate."""

from risbf_torch.methods.layers import OPENING_SHARE, OpenedLayers
from risbf_torch.methods.method import Method
from risbf_torch.schedules.schedule import untrained_columns
from risbf_torch.solvers.base import RateSolver
from risbf_torch.solvers.scheduled import ScheduledSolver


class RateLayers(RateSolver, ScheduledSolver[None]):
    """Maximises the weighted sum of the groups' rates within a budget, in a fixed number of accelerated layers.

    The best answer may switch some groups off. So the first fifth of the layers run from three starting points, which
    favour different groups. From six groups on, a few more aim the surface at one user each. The other layers carry on
    from the best of them. A warm start with a precoder replaces them all. Make one with `unrolled` or `pretrained`.

    >>> import risbf_torch as rb
    >>> solution = rb.RateLayers.unrolled()(rb.Scenario().sample(2), power=0.01, weights=[1.0, 2.0])
    >>> solution.feasible.tolist()
    [True, True]
    """

    _NAME = "RateLayers"
    _DEPTH = 16
    _STEPS = ("accelerated",)

    @classmethod
    def _untrained(cls, rows: int) -> dict[str, list[float]]:
        """The first schedule. Its steps fade at the end of the openings too, so that those can be compared."""
        opening = untrained_columns(rows // OPENING_SHARE)
        return {name: opening[name] + rest for name, rest in untrained_columns(rows - rows // OPENING_SHARE).items()}

    def _method(self) -> Method:
        return OpenedLayers(self.phase_bits, self.seed)
