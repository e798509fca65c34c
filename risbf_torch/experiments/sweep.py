"""What a sweep's YAML says."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

import jsonargparse
from ruamel.yaml.representer import RepresenterError

from risbf_torch.estimates.outage import require_outage
from risbf_torch.experiments.methods import METHODS, ON_ANY_SURFACE, WITH_LAYERS, make_solver
from risbf_torch.io.config import as_yaml, read_config
from risbf_torch.model.scenario import Scenario
from risbf_torch.model.solution import Solution
from risbf_torch.model.surface import Surface
from risbf_torch.solvers.base import Solver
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
    "layers": "Layers",
}

NAIVE = "naive"
"""A method of sweeps alone: the joint solver, given the estimate as if it were exact."""

CALLABLE = "a callable"

_SET_BY = {"surface": "surfaces", "outage": "outages"}


@dataclasses.dataclass(frozen=True)
class Setting:
    """One point of a sweep."""

    scenario: Scenario
    target_db: float
    power_dbm: float


class Line(NamedTuple):
    """One line of a figure."""

    method: str  # a key of `Sweep.methods`
    surface: Surface | None = None
    outage: float | None = None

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
        solvers: names of your own for `methods`. Each has a `method`, and options of its solver. A `checkpoint` is a
            learned schedule, in whose path `{layers}` stands for the depth. From Python, each may be a callable.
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
    solvers: dict[str, Any] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        known = [name for name, method in METHODS.items() if getattr(method, self.problem)] + [NAIVE]
        self._check_solvers(known)
        known += self.solvers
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

    def _check_solvers(self, known: list[str]) -> None:
        for name, entry in self.solvers.items():
            if name in (*METHODS, NAIVE):
                raise ValueError(f"solvers: {name} is a built-in method; choose another name")
            if name not in self.methods | self.slow_methods:
                raise ValueError(f"solvers: {name} is not among the `methods`, which give its number of instances")
            if callable(entry):
                continue
            if not isinstance(entry, dict) or self.kind_of(name) not in known:
                raise ValueError(f"solvers: {name}: expected a `checkpoint`, or a `method` of {', '.join(known)}")
            if "checkpoint" in entry and self.kind_of(name) != "learned":
                raise ValueError(f"solvers: {name}: a checkpoint goes with the method learned")
            for option in entry.keys() & {"surface", "outage"} | entry.keys() & {self.vary}:
                raise ValueError(f"solvers: {name}: `{option}` is set by the sweep's `{_SET_BY.get(option, 'vary')}`")

    def _check_lines(self) -> None:
        methods = self.methods | self.slow_methods
        kinds = set(map(self.kind_of, methods))
        if not self.surfaces or not all(isinstance(record, str | dict) for record in self.surfaces):
            raise ValueError("surfaces: expected a list such as [ideal, {kind: connected, size: 4}]")
        if self.compares_surfaces and not kinds & {*ON_ANY_SURFACE, NAIVE}:
            raise ValueError(f"surfaces: only the methods {', '.join(ON_ANY_SURFACE)} take one")
        if idle := [name for name in methods if not self.lines(name)]:
            raise ValueError(f"methods: {idle[0]} needs a surface that is not ideal, under `surfaces`")
        if self.outages and "joint" not in kinds:
            raise ValueError("outages: they are for the method joint")
        if (self.outages or NAIVE in kinds) and self.vary != "error_db" and self.scenario.error_db is None:
            raise ValueError("outages and the naive method need an error: vary error_db, or give it in the scenario")
        if self.vary == "layers" and not kinds & {*WITH_LAYERS, CALLABLE}:
            raise ValueError(f"vary: only the methods {', '.join(WITH_LAYERS)} have layers")

    @property
    def compares_surfaces(self) -> bool:
        return any(map(from_record, self.surfaces))

    def kind_of(self, method: str) -> str:
        """The built-in method behind a key of `methods`, or `CALLABLE`."""
        entry = self.solvers.get(method, {"method": method})
        return CALLABLE if callable(entry) else str(entry.get("method", "learned" * ("checkpoint" in entry)))

    def options_of(self, line: Line, value: float | None) -> dict[str, Any]:
        """The arguments that make a line's solver at this value; for a callable, its further arguments."""
        kind, entry = self.kind_of(line.method), self.solvers.get(line.method, {})
        options = {} if callable(entry) else {name: x for name, x in entry.items() if name != "method"}
        if self.vary == "layers" and value is not None and kind in (*WITH_LAYERS, CALLABLE):
            options["layers"] = int(value)
        if "checkpoint" in options:
            options["source"] = Path(str(options.pop("checkpoint")).replace("{layers}", str(options.get("layers"))))
        return options | line.options

    def solver_of(self, line: Line, value: float | None) -> Callable[..., Solution]:
        """What solves a line's instances at this value."""
        kind, options = self.kind_of(line.method), self.options_of(line, value)
        if kind == CALLABLE:
            own = self.solvers[line.method]
            return own if isinstance(own, Solver) or not options else functools.partial(own, **options)
        try:
            return make_solver("joint" if kind == NAIVE else kind, self.problem, **options)
        except TypeError as error:
            raise ValueError(f"solvers: {line.method}: {error}") from None

    def name_of(self, line: Line) -> str:
        if line.method in self.solvers:
            parts = [line.method]
        else:
            parts = ["Estimate taken as exact" if line.method == NAIVE else METHODS[line.method].label]
        if self.compares_surfaces and self.kind_of(line.method) in (*ON_ANY_SURFACE, NAIVE):
            parts.append(label(line.surface))
        if line.outage is not None:
            parts.append(f"outage {100 * line.outage:g}%")
        return ", ".join(parts)

    def lines(self, method: str) -> list[Line]:
        kind = self.kind_of(method)
        surfaces = list(dict.fromkeys(map(from_record, self.surfaces))) if kind in (*ON_ANY_SURFACE, NAIVE) else [None]
        surfaces = [surface for surface in surfaces if surface is not None or kind != "ideal-design"]
        outages = [None, *map(require_outage, self.outages)] if kind == "joint" else [None]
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
        if self.vary == "layers":
            return Setting(scenario, target, power)
        if self.vary == "users_per_group":
            return Setting(
                dataclasses.replace(scenario, group_sizes=(size,) * len(scenario.group_sizes)), target, power
            )
        changed = (
            scenario.with_elements(size) if self.vary == "elements" else dataclasses.replace(scenario, antennas=size)
        )
        return Setting(changed, target, power)


def read_sweep(source: Path | Mapping[str, Any], solvers: Mapping[str, Any] | None = None) -> Sweep:
    """A sweep from its YAML file, or from the same settings as a dict. `solvers` are added to its own."""
    settings = read_config(source) if isinstance(source, Path) else dict(source)
    try:
        if empty := [key for key, value in settings.items() if value is None]:
            raise ValueError(f"{empty[0]} has no value")
        named = settings.pop("solvers", {})
        if not isinstance(named, Mapping) or not all(isinstance(name, str) for name in named):
            raise ValueError("solvers: expected names, each with its settings, as `mine: {method: joint, starts: 4}`")
        if isinstance(scenario := settings.get("scenario"), Scenario):
            settings["scenario"] = dataclasses.asdict(scenario)
        parser = jsonargparse.ArgumentParser(exit_on_error=False)
        parser.add_class_arguments(Sweep, skip={"solvers"})
        fields = parser.instantiate(parser.parse_string(as_yaml(settings))).as_dict()
        return Sweep(**fields, solvers={**named, **(solvers or {})})
    except (jsonargparse.ArgumentError, ValueError, RepresenterError) as error:
        raise (FileError(f"{source}: {error}") if isinstance(source, Path) else ValueError(str(error))) from None
