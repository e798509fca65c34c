"""Every problem by the name that the command line and the sweeps use."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

from risbf_torch import utilities
from risbf_torch.objectives.base import Objective
from risbf_torch.objectives.built_in import CUSTOM, OBJECTIVES
from risbf_torch.objectives.utility import Utility

_UTILITIES: dict[str, tuple[Callable[..., Any], tuple[str, ...]]] = {
    "rate": (utilities.sum_rate, ("weights",)),
    "efficiency": (utilities.energy_efficiency, ("circuit_power", "amplifier_efficiency", "weights")),
    "fairness": (utilities.alpha_fairness, ("alpha",)),
}
"""Each problem that `JointUtility` can solve: its function, and that one's settings."""

PROBLEMS = tuple(dict.fromkeys([*OBJECTIVES, *_UTILITIES]))

SETTINGS = ("least_sinr_db", "circuit_power", "amplifier_efficiency", "alpha")
"""What only some problems take."""


def objective_for(problem: str, settings: Mapping[str, Any], spelled: Callable[[str], str] = str) -> Objective:
    """A problem's objective. The sum rate is a utility only where it has floors.

    `settings` are `SETTINGS` and `weights`, and `None` where they are not given. `spelled` names one in a message.
    """
    given = {name: value for name, value in settings.items() if value is not None}
    for name in given:
        owners = [other for other, (_, own) in _UTILITIES.items() if name in (*own, "least_sinr_db")]
        if problem not in owners:
            raise ValueError(f"{spelled(name)} goes with {spelled('problem')} {' or '.join(owners)}, not {problem}")
    if problem == CUSTOM.name:
        return CUSTOM
    if given.pop("least_sinr_db", None) is None and problem in OBJECTIVES:
        return OBJECTIVES[problem]
    return Utility(functools.partial(_UTILITIES[problem][0], **given))


def described(objective: Objective) -> str | None:
    """A utility from `objective_for` in words, with all its settings; `None` for another objective."""
    if not isinstance(objective, Utility):
        return None
    settings = list(inspect.signature(objective.function).parameters.values())[2:]
    name = _UTILITIES[objective.name][0].__name__
    return f"{name}({', '.join(f'{setting.name}={setting.default}' for setting in settings)})"
