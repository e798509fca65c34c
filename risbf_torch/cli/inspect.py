"""`risbf inspect`."""

import argparse
import dataclasses
import json
import math
from collections.abc import Collection
from pathlib import Path

from risbf_torch.cli import common
from risbf_torch.io import ChannelSource, SolvedSet
from risbf_torch.io.diagnosis import diagnose
from risbf_torch.io.formats import list_variables
from risbf_torch.io.native import HEADER, native_kind, purpose_of
from risbf_torch.io.variables import Variable
from risbf_torch.model.channels import Channels
from risbf_torch.model.units import from_dbm, to_dbm
from risbf_torch.support.files import FileError

DESCRIPTION = """\
Show what a file of channels holds, before you solve it.

It lists the variables, says how they are read, and gives each path's SNR.
It warns of likely mistakes, such as a noise in the wrong unit.

Example:

  risbf inspect mine.mat --bs-ris G --ris-user Hr --direct Hd --noise-dbm -100
"""

_SHOWN = 256
"""The instances of a set that are looked at."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [FILE] [flags]"
    parser.add_argument("file", nargs="?", metavar="FILE", help="a file of channels, a saved solution, or a solved set")
    common.add_power_arguments(parser, "the transmit power at which to give the SNRs")
    common.add_source_arguments(parser)


def run(options: argparse.Namespace) -> None:
    source = common.source_of(options)
    if not source.files():
        raise FileError("name a file to inspect")
    if source._names_set():
        return _inspect_set(source, common.power_of(options))
    files = {file: list_variables(file) for file in common.input_files(options)}
    rows = [[file, *_columns(variable)] for file, variables in files.items() for variable in variables.values()]
    common.print_table(["file", "variable", "shape", "type"], rows)
    if source.file and native_kind(Path(source.file), files[source.file]) == "solution":
        surface, outage, utility = purpose_of(Path(source.file), files[source.file])
        print(f"A solution for the surface {json.dumps(surface)}" + f", at an outage of {outage}" * bool(outage))
        if utility:
            print(f"Its objective is the utility {utility}")
        return

    stored = [variable.name for variable in files[source.file].arrays] if source.file else []
    source, assumed = _with_assumptions(source, stored)
    channels, lines = source.read()
    power = common.power_of(options)
    print("", *assumed, *lines, *common.power_over_noise(options, power, channels), "", sep="\n")
    _print_diagnosis(channels, power, f"{to_dbm(power):g} dBm" if options.power is None else f"a power of {power:g}")


def _inspect_set(source: ChannelSource, power: float) -> None:
    solved = SolvedSet(str(source.file), partial=True)
    print(solved, f"It was made with {json.dumps(solved.settings)}", f"Its first {min(len(solved), _SHOWN)}:", sep="\n")
    channels, _, lines = source._finished(source._of_ours(solved[:_SHOWN].channels), None, [])
    print(*lines, "", sep="\n")
    _print_diagnosis(channels, power, f"{to_dbm(power):g} dBm")


def _columns(variable: Variable) -> list[str]:
    if variable.is_skipped and variable.name != HEADER:
        return [variable.name, "", f"skipped: {variable.kind}"]
    return [variable.name, str(variable.shape), variable.kind]


def _with_assumptions(source: ChannelSource, stored: Collection[str]) -> tuple[ChannelSource, list[str]]:
    """Assume groups and a noise if neither the flags nor the `stored` variables have them. The lines say so."""
    assumed = []
    if source.groups is None and "groups" not in stored:
        source = dataclasses.replace(source, groups="unicast")
        assumed.append("No groups given: assuming one user a group.")
    if source.noise_power is None and "noise_power" not in stored:
        source = dataclasses.replace(source, noise_power=from_dbm(-100.0))
        assumed.append("No noise given: assuming -100 dBm.")
    return source, assumed


def _print_diagnosis(channels: Channels, power: float, power_text: str) -> None:
    snrs, slips = diagnose(channels, power)
    common.print_table(
        [f"SNR at {power_text}, one user at a time", "lowest", "median", "highest"],
        [[name, *(f"{x:.1f} dB" if math.isfinite(x) else "none" for x in values)] for name, values in snrs.items()],
    )
    print(*(f"Warning: {slip}" for slip in slips), sep="\n")
