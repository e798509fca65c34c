"""What a sweep's YAML says."""

import dataclasses
from pathlib import Path
from typing import Any, Literal, NamedTuple

import jsonargparse

from risbf_torch.estimates.outage import require_outage
from risbf_torch.experiments.methods import METHODS, ON_ANY_SURFACE
from risbf_torch.io.config import as_yaml, read_config
from risbf_torch.model.scenario import Scenario
from risbf_torch.model.surface import Surface
from risbf_torch.support.arguments import whole
from risbf_torch.support.files import FileError
from risbf_torch.surfaces.records import from_record, label

AXES = {
    "elements": "RIS elements M",
    "antennas": "BS antennas N",
    "users_per_group": "Users a group K",
    "target_db": "SINR target γ (dB)",
    "power_dbm": "Power budget (dBm)",
    "direct_loss_db": "Further loss on the direct path (dB)",
    "error_db": "Error variance over the channel's mean square (dB)",
}

NAIVE = "naive"
"""A method of sweeps alone: the joint solver, given the estimate as if it were exact."""


@dataclasses.dataclass(frozen=True)
class Setting:
    """One point of a sweep."""

    scenario: Scenario
    target_db: float
    power_dbm: float


class Line(NamedTuple):
    """One line of a figure."""

    method: str
    surface: Surface | None = None
    outage: float | None = None

    @property
    def solver_name(self) -> str:
        return "joint" if self.method == NAIVE else self.method

    @property
    def options(self) -> dict[str, Any]:
        return {name: value for name in ("surface", "outage") if (value := getattr(self, name)) is not None}


@dataclasses.dataclass
class Sweep:
    """One figure: some methods against one quantity, or the convergence of single instances.

    Attributes:
        methods: the number of instances for each method. A smaller number takes the first of a larger one's.
        vary, values: the quantity on the x axis.
        curve: in their place, the name of a traced curve to draw against the iteration.
        slow_methods: more methods, run only on request.
        up_to: the largest value at which a method runs.
        surfaces: each a kind, or a `kind` with its arguments. A method that takes a surface has a line for each.
        outages: the joint solver has one more line for each of these.
    """

    problem: Literal["qos", "mmf", "rate"]
    methods: dict[str, int]
    vary: str | None = None
    values: list[float] = dataclasses.field(default_factory=list)
    curve: Literal["objective", "psa_objective"] | None = None
    slow_methods: dict[str, int] = dataclasses.field(default_factory=dict)
    up_to: dict[str, float] = dataclasses.field(default_factory=dict)
    scenario: Scenario = dataclasses.field(default_factory=Scenario)
    target_db: float = 10.0
    power_dbm: float = 10.0
    seed: int = 0
    title: str = ""
    surfaces: list[Any] = dataclasses.field(default_factory=lambda: ["ideal"])
    outages: list[float] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        known = [name for name, method in METHODS.items() if getattr(method, self.problem)] + [NAIVE]
        for name in (*self.methods, *self.slow_methods, *self.up_to):
            if name not in known:
                raise ValueError(f"methods: {name!r} is no method for {self.problem}; there are {', '.join(known)}")
        for name, count in (self.methods | self.slow_methods).items():
            whole(f"the instances of {name}", count)
        if self.problem == "rate" and (self.vary == "target_db" or self.target_db != 10):
            raise ValueError("target_db: the sum rate has no targets")
        if not self.methods:
            raise ValueError("methods: expected at least one")
        if (self.curve is None) == (self.vary is None) or bool(self.values) != (self.vary in AXES):
            raise ValueError(f"expected either `curve`, or `values` and `vary` (one of {', '.join(AXES)})")
        for value in self.values:
            self.at(value)
        self._check_lines()

    def _check_lines(self) -> None:
        methods = self.methods | self.slow_methods
        if not self.surfaces or not all(isinstance(record, str | dict) for record in self.surfaces):
            raise ValueError("surfaces: expected a list such as [ideal, {kind: connected, size: 4}]")
        if self.compares_surfaces and not methods.keys() & {*ON_ANY_SURFACE, NAIVE}:
            raise ValueError(f"surfaces: only the methods {', '.join(ON_ANY_SURFACE)} take one")
        if idle := [name for name in methods if not self.lines(name)]:
            raise ValueError(f"methods: {idle[0]} needs a surface that is not ideal, under `surfaces`")
        if self.outages and "joint" not in methods:
            raise ValueError("outages: they are for the method joint")
        if (self.outages or NAIVE in methods) and self.vary != "error_db" and self.scenario.error_db is None:
            raise ValueError("outages and the naive method need an error: vary error_db, or give it in the scenario")

    @property
    def compares_surfaces(self) -> bool:
        return any(map(from_record, self.surfaces))

    def name_of(self, line: Line) -> str:
        parts = ["Estimate taken as exact" if line.method == NAIVE else METHODS[line.method].label]
        if self.compares_surfaces and line.solver_name in ON_ANY_SURFACE:
            parts.append(label(line.surface))
        if line.outage is not None:
            parts.append(f"outage {100 * line.outage:g}%")
        return ", ".join(parts)

    def lines(self, method: str) -> list[Line]:
        surfaces = (
            list(dict.fromkeys(map(from_record, self.surfaces))) if method in (*ON_ANY_SURFACE, NAIVE) else [None]
        )
        surfaces = [surface for surface in surfaces if surface is not None or method != "ideal-design"]
        outages = [None, *map(require_outage, self.outages)] if method == "joint" else [None]
        return [Line(method, surface, outage) for surface in surfaces for outage in outages]

    def at(self, value: float | None) -> Setting:
        scenario, target, power = self.scenario, self.target_db, self.power_dbm
        if value is None:
            return Setting(scenario, target, power)
        if self.vary in ("target_db", "power_dbm"):
            return Setting(scenario, *((value, power) if self.vary == "target_db" else (target, value)))
        if self.vary in ("direct_loss_db", "error_db"):
            change: dict[str, Any] = {self.vary: value}
            return Setting(dataclasses.replace(scenario, **change), target, power)
        size = whole("values", int(value) if value % 1 == 0 else value)
        if self.vary == "users_per_group":
            return Setting(
                dataclasses.replace(scenario, group_sizes=(size,) * len(scenario.group_sizes)), target, power
            )
        changed = (
            scenario.with_elements(size) if self.vary == "elements" else dataclasses.replace(scenario, antennas=size)
        )
        return Setting(changed, target, power)


def read_sweep(path: Path) -> Sweep:
    parser = jsonargparse.ArgumentParser(exit_on_error=False)
    parser.add_class_arguments(Sweep)
    settings = read_config(path)
    if empty := [key for key, value in settings.items() if value is None]:
        raise FileError(f"{path}: {empty[0]} has no value")
    try:
        return Sweep(**parser.instantiate(parser.parse_string(as_yaml(settings))).as_dict())
    except (jsonargparse.ArgumentError, ValueError) as error:
        raise FileError(f"{path}: {error}") from None
