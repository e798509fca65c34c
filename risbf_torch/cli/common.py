"""Flags and output that several commands share."""

import argparse
import dataclasses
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

_NAMING = (
    "A VARIABLE is NAME, FILE:NAME, or a FILE with only one. A field is a.b or a/b; one cell is a{1}, or a[0]. "
    "Every flag that takes a power or a noise takes a VARIABLE too."
)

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


def level(text: str) -> float:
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
    notes = {
        "direct": "or `none`, or the cascade's `last-element`",
        "bs_ris": "or `none`, for no surface",
        "cascade": "in the place of --bs-ris and --ris-user",
    }
    for link, axes in LINK_AXES.items():
        extra = "parts" + " or user_antennas" * (link != "bs_ris")
        group.add_argument(flag(link), metavar="VARIABLE", help=notes.get(link))
        group.add_argument(f"{flag(link)}-imag", metavar="VARIABLE", help="its imaginary part, if stored apart")
        group.add_argument(
            f"{flag(link)}-axes",
            metavar="AXES",
            help=f"its stored order, as {','.join(axes)},samples; maybe with {extra}",
        )
    links = listed(lambda word: word.replace("-", "_"))
    group.add_argument(
        "--conjugate", type=links, action="extend", default=[], metavar="LINKS", help="as direct,ris-user"
    )
    group.add_argument("--groups", type=or_variable(listed(int)), help="labels as 1,1,2,2; a VARIABLE; or `unicast`")
    group.add_argument("--present", metavar="VARIABLE", help="1 or 0 for each sample and user")
    group.add_argument("--drop-unreachable", action="store_true", help="leave out the users who have no path")
    some = group.add_mutually_exclusive_group()
    some.add_argument("--count", type=int, help="take the first samples; or simulate this many (default 64)")
    some.add_argument("--samples", metavar="START:STOP", help="take a range, counted from 0 and without STOP")
    noise = group.add_mutually_exclusive_group()
    noise.add_argument(
        "--noise-dbm", type=or_variable(level), help="the noise power, for channels that are amplitude gains"
    )
    noise.add_argument(
        "--noise-power", type=or_variable(float), help="the same, linear and in the unit of the power; or a VARIABLE"
    )
    group = parser.add_argument_group("channels from files, or simulated")
    group.add_argument("--streams", type=int, help="for each group, where users have several antennas (default 1)")
    error = group.add_mutually_exclusive_group()
    error.add_argument(
        "--error-variance",
        type=or_variable(float),
        help="the channels are an estimate, with this variance in each entry of a user's row; or a VARIABLE",
    )
    error.add_argument("--error-db", type=level, help="the same, over the mean square of that user's channel")


def add_power_arguments(parser: argparse.ArgumentParser, meaning: str) -> None:
    power = parser.add_mutually_exclusive_group()
    power.add_argument("--power-dbm", type=or_variable(level), help=f"{meaning} (default 10)")
    power.add_argument(
        "--power", type=or_variable(float), help="the same, linear and in the unit of --noise-power; or a VARIABLE"
    )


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


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    table = Table(*header, box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for column in table.columns:
        column.overflow = "fold"
    for row in rows:
        table.add_row(*row)
    Console(markup=False, emoji=False, highlight=False, width=max(100, Console().width)).print(table)
