"""What a sweep's YAML says."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

import jsonargparse

from risbf_torch.catalogue.methods import METHODS, ON_ANY_SURFACE, WITH_LAYERS, make_solver, methods_for
from risbf_torch.catalogue.problems import SETTINGS, objective_for
from risbf_torch.engine.backends import stored_name
from risbf_torch.io.config import in_lower_case, read_config, renamed
from risbf_torch.io.config_errors import in_plain_words
from risbf_torch.model.limits import Limits
from risbf_torch.model.scenario import Scenario
from risbf_torch.model.solution import Solution
from risbf_torch.model.surface import Surface
from risbf_torch.model.units import from_db
from risbf_torch.objectives.base import Objective
from risbf_torch.objectives.built_in import CUSTOM
from risbf_torch.objectives.utility import Utility
from risbf_torch.outages.outage import require_outage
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
    "antenna_power": "Limit on each antenna (W)",
    "site_power": "Limit on each site (W)",
    "surface_power": "Limit on the surface (W)",
    "least_sinr_db": "Floor under each SINR (dB)",
}

NAIVE = "naive"
"""A method of sweeps alone: the joint solver, given the estimate as if it were exact."""

SCALED = "scaled"
"""Another: the joint solver's design under no limit, scaled down into the limits."""

_OWN_LABELS = {NAIVE: "Estimate taken as exact", SCALED: "Scaled into the limits"}

_LIMITS = {"antenna_power": "antenna", "site_power": "site", "surface_power": "surface"}

CALLABLE = "a callable"

_SET_BY = {"surface": "surfaces", "outage": "outages"}


@dataclasses.dataclass(frozen=True)
class Setting:
    """One point of a sweep."""

    scenario: Scenario
    target_db: float
    power_dbm: float
    bounds: dict[str, Any]  # the limits and the floor that are given, by the names of a sweep's fields

    @property
    def limits(self) -> Limits | None:
        given = {name: self.bounds[field] for field, name in _LIMITS.items() if field in self.bounds}
        if "site" in given or "sites" in self.bounds:
            given["sites"] = self.bounds.get("sites", self.scenario.sites)
        return Limits(**given) if given else None

    def target(self, objective: Objective) -> float:
        """What the objective's solver takes as its targets, weights or floors."""
        if isinstance(objective, Utility):
            return from_db(self.bounds["least_sinr_db"]) if "least_sinr_db" in self.bounds else 0.0
        return 1.0 if objective.by_group else from_db(self.target_db)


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
        problem: `custom` is for solvers of your own that are called as `JointCustom` is.
        methods: the number of instances for each method. A smaller number takes the first of a larger one's.
        vary, values: the quantity on the x axis.
        curve: in their place, the name of a traced curve to draw against the steps taken.
        slow_methods: more methods, run only on request.
        up_to: the largest value at which a method runs.
        surfaces: each a kind, or a `kind` with its arguments. A method that takes a surface has a line for each.
        outages: the joint solver has one more line for each of these.
        solvers: names of your own for `methods`. Each has a `method`, and options of its solver. A `checkpoint` is a
            learned schedule, in whose path `{layers}` stands for the depth. From Python, each may be a callable.
        antenna_power, site_power, sites, surface_power: the `Limits`, in watts. `sites` defaults to the scenario's.
        least_sinr_db: a floor under every SINR, for the rate, efficiency and fairness.
        circuit_power, amplifier_efficiency, alpha: as in `risbf_torch.utilities`.
    """

    problem: Literal["qos", "mmf", "rate", "efficiency", "fairness", "custom"]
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
    antenna_power: float | list[float] | None = None
    site_power: float | list[float] | None = None
    sites: list[int] | None = None
    surface_power: float | None = None
    least_sinr_db: float | None = None
    circuit_power: float | None = None
    amplifier_efficiency: float | None = None
    alpha: float | None = None

    def __post_init__(self) -> None:
        known = [] if self.objective is CUSTOM else [*methods_for(self.objective), *_OWN_LABELS]
        if not known and not (self.solvers and all(map(callable, self.solvers.values()))):
            raise ValueError(
                "problem: custom takes only solvers of your own, as sweeps.run(..., solvers={name: solver})"
            )
        self._check_solvers(known)
        known += self.solvers
        for name in (*self.methods, *self.slow_methods, *self.up_to):
            if name not in known:
                raise ValueError(f"methods: {name!r} is no method for {self.problem}; there are {', '.join(known)}")
        for name, count in (self.methods | self.slow_methods).items():
            whole(f"the instances of {name}", count)
        if self.problem not in ("qos", "mmf") and (self.vary == "target_db" or self.target_db != 10):
            raise ValueError(f"target_db: the {self.objective.heading} has no targets")
        if self.vary in (*_LIMITS, "least_sinr_db") and getattr(self, self.vary) is not None:
            raise ValueError(f"{self.vary}: the sweep varies this, so set it under `values` and nowhere else")
        if not self.methods:
            raise ValueError("methods: expected at least one")
        if (self.curve is None) == (self.vary is None) or bool(self.values) != (self.vary in AXES):
            raise ValueError(f"expected either `curve`, or `values` and `vary` (one of {', '.join(AXES)})")
        for value in self.values:
            self.at(value)
        self._check_lines()

    def _check_solvers(self, known: list[str]) -> None:
        for name, entry in self.solvers.items():
            if name in (*METHODS, *_OWN_LABELS):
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
        if self.compares_surfaces and not kinds & {*ON_ANY_SURFACE, *_OWN_LABELS}:
            raise ValueError(f"surfaces: only the methods {', '.join(ON_ANY_SURFACE)} take a surface")
        if idle := [name for name in methods if not self.lines(name)]:
            raise ValueError(f"methods: {idle[0]} needs a surface that is not ideal, under `surfaces`")
        if self.outages and "joint" not in kinds:
            raise ValueError("outages: only the method joint takes an outage, so add it to `methods`")
        if (self.outages or NAIVE in kinds) and self.vary != "error_db" and self.scenario.error_db is None:
            raise ValueError("outages and the naive method need an error: vary error_db, or give it in the scenario")
        has_limits = self.at(self.values[0] if self.values else None).limits is not None
        if SCALED in kinds and not (has_limits and self.objective.has_budget and self.curve is None):
            raise ValueError("methods: scaled needs limits, a problem with a budget, and `vary`")
        if self.vary == "layers" and not kinds & {*WITH_LAYERS, CALLABLE}:
            raise ValueError(f"vary: only the methods {', '.join(WITH_LAYERS)} have layers")

    @property
    def objective(self) -> Objective:
        settings = {name: getattr(self, name) for name in SETTINGS}
        return objective_for(
            self.problem, settings | {"least_sinr_db": self.values} if self.vary == "least_sinr_db" else settings
        )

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
        if "backend" in options:
            options["backend"] = stored_name(options["backend"])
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
            return make_solver("joint" if kind in _OWN_LABELS else kind, self.objective, **options)
        except TypeError as error:
            raise ValueError(f"solvers: {line.method}: {error}") from None

    def name_of(self, line: Line) -> str:
        if line.method in self.solvers:
            parts = [line.method]
        else:
            parts = [_OWN_LABELS.get(line.method) or METHODS[line.method].label]
        if self.compares_surfaces and self.kind_of(line.method) in (*ON_ANY_SURFACE, *_OWN_LABELS):
            parts.append(self._label_of(line.surface))
        if line.outage is not None:
            parts.append(f"outage {100 * line.outage:g}%")
        return ", ".join(parts)

    def _label_of(self, surface: Surface | None) -> str:
        """A surface's label, with its place among the `surfaces` if another one has the same."""
        surfaces = list(map(from_record, self.surfaces))
        is_shared = any(other != surface and label(other) == label(surface) for other in surfaces)
        return label(surface) + f" no. {surfaces.index(surface) + 1}" * is_shared

    def lines(self, method: str) -> list[Line]:
        kind = self.kind_of(method)
        surfaces = (
            list(dict.fromkeys(map(from_record, self.surfaces))) if kind in (*ON_ANY_SURFACE, *_OWN_LABELS) else [None]
        )
        surfaces = [surface for surface in surfaces if surface is not None or kind != "ideal-design"]
        outages = [None, *map(require_outage, self.outages)] if kind == "joint" else [None]
        return [Line(method, surface, outage) for surface in surfaces for outage in outages]

    def at(self, value: float | None) -> Setting:
        """The setting at one of the `values`."""
        fields = vars(self) | ({} if value is None or self.vary is None else {self.vary: value})
        bounds = {name: fields[name] for name in (*_LIMITS, "sites", "least_sinr_db") if fields[name] is not None}
        scenario = self.scenario if value is None else self._scenario_at(value)
        return Setting(scenario, fields["target_db"], fields["power_dbm"], bounds)

    def _scenario_at(self, value: float) -> Scenario:
        scenario = self.scenario
        if self.vary in ("direct_loss_db", "error_db"):
            change: dict[str, Any] = {self.vary: value}
            return dataclasses.replace(scenario, **change)
        if self.vary not in ("elements", "antennas", "users_per_group", "layers"):
            return scenario
        size = whole("values", int(value) if value % 1 == 0 else value)
        if self.vary == "users_per_group":
            return dataclasses.replace(scenario, group_sizes=(size,) * len(scenario.group_sizes))
        if self.vary == "antennas":
            return dataclasses.replace(scenario, antennas=size)
        return scenario.with_elements(size) if self.vary == "elements" else scenario


def _method_name(own: Mapping[str, Any], name: Any) -> Any:
    """A built-in method's name in lower case. Any other stays as it is."""
    is_built_in = isinstance(name, str) and name not in own and name.lower() in (*METHODS, *_OWN_LABELS)
    return name.lower() if is_built_in else name


def read_sweep(source: Path | Mapping[str, Any], solvers: Mapping[str, Any] | None = None) -> Sweep:
    """A sweep from its YAML file, or from the same settings as a dict. `solvers` are added to its own."""
    settings = read_config(source) if isinstance(source, Path) else in_lower_case(dict(source))
    try:
        if empty := [key for key, value in settings.items() if value is None]:
            raise ValueError(f"{empty[0]} has no value")
        named = settings.pop("solvers", {})
        if not isinstance(named, Mapping) or not all(isinstance(name, str) for name in named):
            raise ValueError("solvers: expected names, each with its settings, as `mine: {method: joint, starts: 4}`")
        named = {**named, **(solvers or {})}
        for field in ("methods", "slow_methods", "up_to"):
            if isinstance(settings.get(field), dict):
                settings[field] = renamed(settings[field], functools.partial(_method_name, named))
        if isinstance(scenario := settings.get("scenario"), Scenario):
            settings["scenario"] = dataclasses.asdict(scenario)
        parser = jsonargparse.ArgumentParser(exit_on_error=False)
        parser.add_class_arguments(Sweep, skip={"solvers"})
        fields = parser.instantiate(parser.parse_object(settings)).as_dict()
        return Sweep(**fields, solvers=named)
    except (jsonargparse.ArgumentError, ValueError) as error:
        cause = in_plain_words(error)
        raise (FileError(f"{source}: {cause}") if isinstance(source, Path) else ValueError(cause)) from None
