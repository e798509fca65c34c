"""The flags that choose a surface."""

import argparse

from risbf_torch.cli import common
from risbf_torch.model.surface import Surface
from risbf_torch.model.units import from_dbm
from risbf_torch.support.arguments import flag
from risbf_torch.surfaces.records import NAMES, from_record

_FLAGS = {
    "least": ("practical", "least"),
    "steepness": ("practical", "steepness"),
    "offset": ("practical", "offset"),
    "states": ("states", "values"),
    "transmitted": ("star", "transmitted"),
    "block_size": ("connected", "size"),
    "non_reciprocal": ("connected", "reciprocal"),
    "surface_noise_dbm": ("active", "noise_power"),
    "surface_noise_power": ("active", "noise_power"),
    "most_gain": ("active", "most_gain"),
}
"""Each one's kind of surface, and the argument that it sets."""

_NEEDED = {"states": "values", "star": "transmitted", "connected": "size", "active": "noise_power"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the surface")
    add = group.add_argument
    add(
        "--surface",
        type=str.lower,
        choices=NAMES,
        metavar="NAME",
        help="ideal (the default) takes any phase with no loss. practical has a loss that depends on the phase. states "
        "takes listed values. star reflects and transmits. connected is beyond-diagonal. active amplifies",
    )
    add("--least", type=float, metavar="AMPLITUDE", help="practical: the smallest amplitude (default 0.2)")
    add(
        "--steepness",
        type=float,
        metavar="EXPONENT",
        help="practical: the exponent of the amplitude's curve (default 1.6)",
    )
    add("--offset", type=float, metavar="RADIANS", help="practical: the shift of that curve (default 0.43 pi)")
    add(
        "--states",
        type=lambda text: text.split(","),
        metavar="LIST",
        help="states: the complex values, as in --states=0.9,-0.1+0.7j",
    )
    add(
        "--transmitted",
        type=common.listed(str),
        metavar="LIST",
        help="star: 1 for each user behind the surface, and 0 for each in front",
    )
    add("--block-size", type=int, metavar="N", help="connected: the elements in each connected block")
    add("--non-reciprocal", action="store_const", const=False, help="connected: blocks need not be symmetric")
    noise = group.add_mutually_exclusive_group().add_argument
    noise(
        "--surface-noise-dbm",
        type=common.or_variable(common.decibels),
        metavar="DBM",
        help="active: each element's noise",
    )
    noise(
        "--surface-noise-power",
        type=common.or_variable(float),
        metavar="POWER",
        help="active: each element's noise, linear",
    )
    add("--most-gain", type=float, metavar="AMPLITUDE", help="active: the largest amplitude (default: no limit)")


def surface_of(options: argparse.Namespace) -> Surface | None:
    kind = options.surface or "ideal"
    arguments = {}
    for option, (owner, argument) in _FLAGS.items():
        if (value := getattr(options, option)) is not None:
            if kind != owner:
                raise ValueError(f"{flag(option)} goes with --surface {owner}, not {kind}")
            if argument == "noise_power":
                value = common.number_of(options, option)
            arguments[argument] = from_dbm(value) if option.endswith("_dbm") else value
    if kind in _NEEDED and _NEEDED[kind] not in arguments:
        flags = (flag(option) for option, use in _FLAGS.items() if use == (kind, _NEEDED[kind]))
        raise ValueError(f"--surface {kind} needs {' or '.join(flags)}")
    return from_record({"kind": kind, **arguments})
