"""Flags and output that several commands share."""

import argparse
import dataclasses
import shlex
import subprocess
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from rich import box
from rich.console import Console
from rich.table import Table

from risbf_torch.io import ChannelSource
from risbf_torch.io.naming import Finder, files_named
from risbf_torch.model.channels import LINK_AXES, Channels
from risbf_torch.model.units import from_dbm, to_db
from risbf_torch.support.arguments import flag, positive
from risbf_torch.support.files import FileError

_NAMING = """\
A VARIABLE is NAME, FILE:NAME, or a FILE that holds only one array.
A struct's field is a.b or a/b. One cell is a{1}, or a[0] if counted from 0.
Every flag that takes a power or a noise also takes a VARIABLE.
A file that this library saved needs none of these flags."""

_LINKS = {
    "direct": "the channel from the base station to the users. Or: none, or the cascade's last-element",
    "bs_ris": "the channel from the base station to the surface, or none for no surface",
    "ris_user": "the channel from the surface to the users",
    "cascade": "each user's channel by way of each element, in place of --bs-ris and --ris-user",
}

_MAY_BE_VARIABLES = (
    "power",
    "power_dbm",
    "noise_dbm",
    "surface_noise_power",
    "surface_noise_dbm",
    "antenna_power",
    "site_power",
    "sites",
    "surface_power",
    "circuit_power",
)
"""The options beside those of a `ChannelSource` that may name a variable."""


def listed(kind: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    """The type of a flag with values between commas."""

    def comma_separated(text: str) -> list[Any]:
        return [kind(word) for word in text.replace(",", " ").split()]

    return comma_separated


def decibels(text: str) -> float:
    """The type of a flag in dB."""
    value = float(text)
    if not abs(value) <= 300:
        raise argparse.ArgumentTypeError(f"expected decibels from -300 to 300, got {text}")
    return value


def or_variable(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    def value_or_variable(text: str) -> Any:
        try:
            return parse(text)
        except ValueError:
            return text

    return value_or_variable


def add_source_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("channels from files", _NAMING)
    add = group.add_argument
    for link, axes in LINK_AXES.items():
        others = "parts (real and imaginary)" + " or user_antennas" * (link != "bs_ris")
        order = f"the order of its axes, as in {','.join(axes)},samples. An axis may also be {others}"
        add(flag(link), metavar="VARIABLE", help=_LINKS[link])
        add(f"{flag(link)}-imag", metavar="VARIABLE", help="its imaginary part, if that is stored apart")
        add(f"{flag(link)}-axes", metavar="AXES", help=order)
    links = listed(lambda word: word.replace("-", "_"))
    add(
        "--conjugate",
        type=links,
        action="extend",
        default=[],
        metavar="LINKS",
        help="the links that your model writes as h' (conjugated), as in direct,ris-user",
    )
    add(
        "--groups",
        type=or_variable(listed(int)),
        metavar="LABELS",
        help="each user's group, as in 1,1,2,2. Or: a VARIABLE, unicast (one user a group) or multicast (one group)",
    )
    add("--present", metavar="VARIABLE", help="for each sample and user, 1 if the user is there and 0 if not")
    add("--drop-unreachable", action="store_true", help="leave out the users whose channel is zero on every path")

    group = parser.add_argument_group("channels from files, or simulated")
    some = group.add_mutually_exclusive_group().add_argument
    some("--count", type=int, metavar="N", help="take a file's first N samples, or simulate N (default 64)")
    some(
        "--samples", metavar="START:STOP", help="take a range of a file's samples, as in Python: 0:10 is the first ten"
    )
    noise = group.add_mutually_exclusive_group().add_argument
    noise("--noise-dbm", type=or_variable(decibels), metavar="DBM", help="the noise power (simulated: default -100)")
    noise(
        "--noise-power",
        type=or_variable(float),
        metavar="POWER",
        help="the noise power, linear. Give 1 for channels that are already divided by the noise",
    )
    group.add_argument(
        "--streams",
        type=int,
        metavar="N",
        help="the signals for each group, if users have several antennas (default 1)",
    )
    error = group.add_mutually_exclusive_group().add_argument
    error(
        "--error-variance",
        type=or_variable(float),
        metavar="POWER",
        help="treat the channels as an estimate, with this error variance in each entry of a user's channel",
    )
    error(
        "--error-db",
        type=decibels,
        metavar="DB",
        help="that variance, relative to the mean square of the user's channel",
    )


def add_power_arguments(parser: argparse._ActionsContainer, meaning: str) -> None:
    add = parser.add_mutually_exclusive_group().add_argument
    add("--power-dbm", type=or_variable(decibels), metavar="DBM", help=f"{meaning} (default 10)")
    add("--power", type=or_variable(float), metavar="POWER", help=f"{meaning}, linear and in the unit of the noise")


def add_device_argument(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("--device", default="cpu", help="cpu (the default), or a GPU such as cuda or cuda:1")


def input_files(options: argparse.Namespace) -> list[str]:
    """Every file that a flag names."""
    names = [getattr(options, name, None) for name in _MAY_BE_VARIABLES]
    return list(dict.fromkeys(_source_as_typed(options).files() + files_named(options.file, names)))


def values_of(options: argparse.Namespace, name: str) -> np.ndarray | None:
    """An option's numbers, or those of the variable that it names, with no axes of length 1; `None` if not given."""
    if (value := getattr(options, name)) is None:
        return None
    stored = Finder(options.file, input_files(options)).values(name, value).squeeze()
    if np.iscomplexobj(stored):
        raise FileError(f"{name}: expected real numbers, but {value} is complex")
    return stored


def number_of(options: argparse.Namespace, name: str) -> float | None:
    """As `values_of`, for an option that is one number."""
    stored = values_of(options, name)
    if stored is not None and stored.shape != ():
        raise FileError(f"{name}: expected one value, but {getattr(options, name)} has the shape {stored.shape}")
    return None if stored is None else float(stored)


def power_of(options: argparse.Namespace) -> float:
    if options.power is not None:
        return positive("--power", number_of(options, "power"))
    in_dbm = number_of(options, "power_dbm")
    return from_dbm(10.0 if in_dbm is None else in_dbm)


def power_over_noise(options: argparse.Namespace, power: float, channels: Channels) -> list[str]:
    """A line that shows a slip of units, where the noise was not given in dBm."""
    if options.noise_dbm is not None:
        return []
    line = f"The power is {to_db(power / channels.noise_power.nanmedian().item()):.1f} dB over the noise."
    if options.power is None and options.noise_power is not None:
        line += " That takes the noise to be in watts; for channels that are divided by it, give a linear --power."
    return [line]


def source_of(options: argparse.Namespace) -> ChannelSource:
    source, in_dbm = _source_as_typed(options), number_of(options, "noise_dbm")
    return source if in_dbm is None else dataclasses.replace(source, noise_power=from_dbm(in_dbm))


def _source_as_typed(options: argparse.Namespace) -> ChannelSource:
    return ChannelSource(**{field.name: getattr(options, field.name) for field in dataclasses.fields(ChannelSource)})


def usable_device(name: str) -> torch.device:
    device = torch.device(name)
    if device.type != "cpu" and (device.type != "cuda" or (device.index or 0) >= torch.cuda.device_count()):
        raise ValueError(
            f"--device {name}: expected cpu, or one of this machine's {torch.cuda.device_count()} CUDA devices"
        )
    return device


def quoted(word: object) -> str:
    """A word of a command, as this system's shell takes it."""
    return subprocess.list2cmdline([str(word)]) if sys.platform == "win32" else shlex.quote(str(word))


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    table = Table(*header, box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for column in table.columns:
        column.overflow = "fold"
    for row in rows:
        table.add_row(*row)
    Console(markup=False, emoji=False, highlight=False, width=max(100, Console().width)).print(table)
