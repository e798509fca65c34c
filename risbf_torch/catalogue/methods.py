"""Every method by the name that the command line, the sweeps and the benchmarks use."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from risbf_torch import baselines
from risbf_torch.objectives.base import Objective
from risbf_torch.objectives.built_in import OBJECTIVES
from risbf_torch.objectives.utility import Utility
from risbf_torch.solvers.ambf import AMBF
from risbf_torch.solvers.apsa import APSA
from risbf_torch.solvers.base import Solver
from risbf_torch.solvers.joint import JointMMF, JointQoS, JointRate, JointUtility
from risbf_torch.solvers.rate import RateLayers
from risbf_torch.support.arguments import one_of


class Entry(NamedTuple):
    """A method's label, and what makes its solver for each problem."""

    label: str
    qos: Callable[..., Solver] | None
    mmf: Callable[..., Solver] | None
    rate: Callable[..., Solver] | None = None


def _both(label: str, qos: Callable[..., Solver], mmf: Callable[..., Solver], first: str) -> Entry:
    return Entry(label, functools.partial(qos, first), functools.partial(mmf, first))


METHODS = {
    "joint": Entry("Joint", JointQoS, JointMMF, JointRate),
    "learned": Entry("Learned layers", AMBF.pretrained, APSA.pretrained, RateLayers.pretrained),
    "paper": Entry("Paper mode", AMBF.paper, APSA.paper),
    "learned-paper": _both("Learned α and ρ", AMBF.pretrained, APSA.pretrained, "paper"),
    "slsqp": _both("SLSQP", baselines.NonlinearQoS, baselines.NonlinearMMF, "slsqp")._replace(
        rate=baselines.NonlinearRate
    ),
    "trust-constr": _both("Interior point", baselines.NonlinearQoS, baselines.NonlinearMMF, "trust-constr"),
    "direct-sca": Entry("DirectSCA", baselines.DirectSCA, None),
    "random-ris": Entry("Random RIS", baselines.RandomRISQoS, baselines.RandomRISMMF, baselines.RandomRISRate),
    "direct-ao": Entry("DirectAO", baselines.DirectAO, None),
    "qos2mmf": Entry("QoS2MMF", None, baselines.QoS2MMF),
    "no-ris": Entry("No RIS", baselines.NoRISQoS, baselines.NoRISMMF, baselines.NoRISRate),
    "ideal-design": Entry(
        "Ideal design", baselines.IdealDesignQoS, baselines.IdealDesignMMF, baselines.IdealDesignRate
    ),
    "unrolled": Entry("Untrained layers", AMBF.unrolled, APSA.unrolled, RateLayers.unrolled),
}

WITH_LAYERS = ("learned", "learned-paper", "unrolled")
"""The methods that take `layers`."""

ON_ANY_SURFACE = ("joint", "learned", "unrolled", "random-ris", "ideal-design")
"""The methods that take a `surface`."""


def methods_for(objective: Objective) -> list[str]:
    """The names of the methods that can optimise it."""
    if isinstance(objective, Utility):
        return ["joint"]
    return [name for name, method in METHODS.items() if getattr(method, objective.name, None)]


def make_solver(name: str, problem: Objective | str, **options: Any) -> Solver:
    """The method `name` for an objective, or for the problem `"qos"`, `"mmf"` or `"rate"`."""
    objective = OBJECTIVES[one_of("problem", problem, list(OBJECTIVES))] if isinstance(problem, str) else problem
    if one_of("method", name, list(METHODS)) not in methods_for(objective):
        floors = " with floors" * (isinstance(objective, Utility) and objective.name in OBJECTIVES)
        raise ValueError(
            f"method: {name} does not solve the {objective.name} problem{floors}. These do: "
            f"{', '.join(methods_for(objective))}"
        )
    if isinstance(objective, Utility):
        return JointUtility(objective.function, **options)
    return getattr(METHODS[name], objective.name)(**options)
