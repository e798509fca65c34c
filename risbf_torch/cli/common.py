"""Flags and output that several commands share."""

import argparse
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import torch
from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table

from risbf_torch.io import ChannelSource
from risbf_torch.model.channels import LINK_AXES
from risbf_torch.model.units import from_dbm


def listed(kind: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    """The type of a flag with values between commas."""

    def comma_separated(text: str) -> list[Any]:
        return [kind(word) for word in text.replace(",", " ").split()]

    return comma_separated


def level(text: str) -> float:
    """The type of a flag in dB."""
    if not abs(value := float(text)) <= 300:
        raise argparse.ArgumentTypeError(f"expected decibels from -300 to 300, got {text}")
    return value


def _or_variable(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    def value_or_variable(text: str) -> Any:
        try:
            return parse(text)
        except ValueError:
            return text

    return value_or_variable


def add_source_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("channels from files", "A VARIABLE is NAME, FILE:NAME, or a FILE with only one.")
    for link, axes in LINK_AXES.items():
        flag = link.replace("_", "-")
        group.add_argument(f"--{flag}", metavar="VARIABLE", help="or `none`" if link == "direct" else None)
        group.add_argument(f"--{flag}-imag", metavar="VARIABLE", help="its imaginary part, if stored apart")
        group.add_argument(f"--{flag}-axes", metavar="AXES", help=f"its stored order, as {','.join(axes)},samples")
    links = listed(lambda word: word.replace("-", "_"))
    group.add_argument(
        "--conjugate", type=links, action="extend", default=[], metavar="LINKS", help="as direct,ris-user"
    )
    group.add_argument("--groups", type=_or_variable(listed(int)), help="labels as 1,1,2,2; a VARIABLE; or `unicast`")
    noise = group.add_mutually_exclusive_group()
    noise.add_argument("--noise-dbm", type=level, help="the noise power, for channels that are amplitude gains")
    noise.add_argument("--noise-power", type=_or_variable(float), help="the same in watts, or a VARIABLE")


def source_of(options: argparse.Namespace) -> ChannelSource:
    source = ChannelSource(**{field.name: getattr(options, field.name) for field in dataclasses.fields(ChannelSource)})
    return source if options.noise_dbm is None else dataclasses.replace(source, noise_power=from_dbm(options.noise_dbm))


def usable_device(name: str) -> torch.device:
    device = torch.device(name)
    if device.type != "cpu" and (device.type != "cuda" or (device.index or 0) >= torch.cuda.device_count()):
        raise ValueError(
            f"--device {name}: expected cpu, or one of this machine's {torch.cuda.device_count()} CUDA devices"
        )
    return device


def progress_bar(shown: bool = True) -> Progress:
    console = Console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    return Progress(*columns, console=console, transient=True, disable=not (shown and console.is_terminal))


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    table = Table(*header, box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for column in table.columns:
        column.overflow = "fold"
    for row in rows:
        table.add_row(*row)
    Console(markup=False, emoji=False, highlight=False, width=max(100, Console().width)).print(table)
