"""The one controller of a step's length: it grows by a factor after a good step, and shrinks after a bad one.

Where the objective judges the step, that is the *bold driver* (Vogl and others, 1988). Where each coordinate is judged
by whether its direction has stayed, it is *Rprop* (Riedmiller and Braun, 1993).
"""

from typing import Any, NamedTuple


class StepControl(NamedTuple):
    """Two factors, and the range of the lengths. It works on tensors and on NumPy arrays."""

    growth: float
    shrinkage: Any
    shortest: float
    longest: float

    def after(self, length: Any, is_good: Any, is_bad: Any) -> Any:
        """The next length. It stays where a step was neither good nor bad."""
        change = length * is_good * (self.growth - 1) + length * is_bad * (self.shrinkage - 1)
        return (length + change).clip(self.shortest, self.longest)

    def rprop(self, length: Any, move: Any, last_move: Any) -> Any:
        """The next length of each coordinate, by whether its two moves agree."""
        return self.after(length, move * last_move > 0, move * last_move < 0)
