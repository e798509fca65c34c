"""The flags that state the problem: its objective, its targets or budget, and its limits."""

import argparse
from typing import Any, NamedTuple

import numpy as np

from risbf_torch.catalogue.problems import PROBLEMS, SETTINGS, described, objective_for
from risbf_torch.cli import common
from risbf_torch.model.channels import Channels
from risbf_torch.model.limits import Limits
from risbf_torch.model.units import from_db, to_dbm
from risbf_torch.objectives.base import Objective
from risbf_torch.objectives.utility import Utility
from risbf_torch.support.arguments import flag


class Call(NamedTuple):
    """What a solver takes after the channels."""

    values: tuple[Any, ...]
    limits: Limits | None
    line: str  # that says what the values are


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the problem", "A list has commas, as in 10,10,5. One value holds for all.")
    add = group.add_argument
    in_db = common.listed(common.decibels)
    add(
        "--problem",
        type=str.lower,
        choices=PROBLEMS,
        default="qos",
        metavar="NAME",
        help="qos (the default): the least power that meets SINR targets. Within a budget, mmf maximises the smallest "
        "SINR, rate the sum rate, efficiency the rate per watt, and fairness an alpha-fair mean of the rates",
    )
    add(
        "--target-db",
        type=in_db,
        metavar="DB",
        help="qos: each user's SINR target (default 10). mmf: each user's weight (default 0)",
    )
    common.add_power_arguments(group, "the power budget")
    add(
        "--weights",
        type=common.listed(float),
        metavar="LIST",
        help="rate, efficiency: each group's weight in the sum rate (default 1)",
    )
    add(
        "--least-sinr-db",
        type=in_db,
        metavar="DB",
        help="rate, efficiency, fairness: the least SINR that each user must get",
    )
    add(
        "--circuit-power",
        type=common.or_variable(float),
        metavar="POWER",
        help="efficiency: the power drawn beside the amplifiers (default 0.1)",
    )
    add(
        "--amplifier-efficiency",
        type=float,
        metavar="SHARE",
        help="efficiency: the radiated share of the amplifiers' power (default 0.4)",
    )
    add("--alpha", type=float, help="fairness: 0 gives the mean rate, and 1 (the default) proportional fairness")

    add = parser.add_argument_group("power limits", "They are linear, and apply as well as the budget.").add_argument
    several = common.or_variable(common.listed(float))
    add("--antenna-power", type=several, metavar="POWER", help="the most power of each antenna: one value, or a list")
    add(
        "--site-power",
        type=several,
        metavar="POWER",
        help="the most power of each site (a set of antennas, such as an access point): one value, or a list",
    )
    add(
        "--sites",
        type=several,
        metavar="LABELS",
        help="each antenna's site, as in 1,1,2,2. A file with two antennas axes gives them by its second",
    )
    add(
        "--surface-power",
        type=common.or_variable(float),
        metavar="POWER",
        help="the most power that an active surface radiates",
    )


def objective_of(options: argparse.Namespace) -> Objective:
    settings = {name: getattr(options, name) for name in ("weights", *SETTINGS)}
    return objective_for(
        options.problem, settings | {"circuit_power": common.number_of(options, "circuit_power")}, flag
    )


def call_of(options: argparse.Namespace, objective: Objective, channels: Channels, sites: list[int] | None) -> Call:
    """The call that the flags state. `sites` are those that the file shows."""
    limits = _limits(options, channels.antennas, sites)
    if not objective.has_budget:
        if (options.power_dbm, options.power) != (None, None):
            typed = flag("power_dbm" if options.power is None else "power")
            raise ValueError(
                f"{typed} is the budget of a problem such as --problem mmf. The problem qos has no budget: it finds "
                "the least power for --target-db"
            )
        in_db = _one_or_each(options, "target_db", channels.users, "users") or [10.0]
        return Call(([from_db(value) for value in in_db],), limits, f"The SINR target is {_listed(in_db)} dB.")

    power = common.power_of(options)
    line = f"The budget is {power:g}." if options.power is not None else f"The budget is {to_dbm(power):g} dBm."
    if options.problem == "mmf":
        in_db = _one_or_each(options, "target_db", channels.users, "users") or [0.0]
        return Call((power, [from_db(value) for value in in_db]), limits, line)
    if options.target_db:
        remedy = "use --weights to favour groups, or --least-sinr-db for the least SINR of each user"
        raise ValueError(f"--target-db: the {objective.heading} has no targets; {remedy}")
    if not isinstance(objective, Utility):
        return Call((power, _one_or_each(options, "weights", channels.group_count, "groups") or [1.0]), limits, line)
    _one_or_each(options, "weights", channels.group_count * channels.streams, "groups' streams")
    floors = _one_or_each(options, "least_sinr_db", channels.users, "users")
    line += f" The utility is {described(objective)}." + (f" No SINR is under {_listed(floors)} dB." if floors else "")
    return Call((power, [from_db(value) for value in floors] if floors else 0.0), limits, line)


def _one_or_each(options: argparse.Namespace, name: str, count: int, items: str) -> list[float] | None:
    _require_one_or_each(name, values := getattr(options, name), count, items)
    return values


def _require_one_or_each(name: str, values: list[float] | np.ndarray | None, count: int, items: str) -> None:
    if values is not None and np.size(values) not in (1, count):
        raise ValueError(f"{flag(name)}: expected one value, or one for each of {count} {items}; got {np.size(values)}")


def _limits(options: argparse.Namespace, antennas: int, sites: list[int] | None) -> Limits | None:
    antenna, site, labels = (_vector(options, name) for name in ("antenna_power", "site_power", "sites"))
    surface = common.number_of(options, "surface_power")
    if labels is not None and site is None:
        raise ValueError("--sites goes with --site-power")
    if antenna is None and site is None and surface is None:
        return None
    if labels is not None:
        sites = (labels - 1 if labels.min() == 1 else labels).reshape(-1).tolist()
    if site is not None and site.size > 1 and sites is None:
        raise ValueError(f"--site-power: it has {site.size} values, so give each antenna's site with --sites")
    _require_one_or_each("antenna_power", antenna, antennas, "antennas")
    _require_one_or_each("site_power", site, len(set(sites or [0])), "sites")
    return Limits(antenna=antenna, site=site, sites=None if site is None else sites, surface=surface)


def _vector(options: argparse.Namespace, name: str) -> np.ndarray | None:
    values = common.values_of(options, name)
    if values is not None and (values.ndim > 1 or values.size == 0):
        raise ValueError(f"{flag(name)}: expected one value or a list of them, got the shape {values.shape}")
    return values


def _listed(in_db: list[float]) -> str:
    return ", ".join(f"{value:g}" for value in in_db)
