"""Show a file's variables, how they are read, each link's SNR, and likely slips."""

import argparse
import dataclasses
import json
import math
from pathlib import Path

from risbf_torch.cli import common
from risbf_torch.io.diagnosis import diagnose
from risbf_torch.io.formats import list_variables
from risbf_torch.io.native import native_kind, purpose_of
from risbf_torch.model.units import from_dbm, to_dbm
from risbf_torch.support.files import FileError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", nargs="?", help="a file of channels")
    common.add_power_arguments(parser, "the transmit power of the SNRs")
    common.add_source_arguments(parser)


def run(options: argparse.Namespace) -> None:
    source = common.source_of(options)
    if not source.files():
        raise FileError("name a file to inspect")
    files = {file: list_variables(file) for file in source.files()}
    rows = [[file, x.name, str(x.shape), x.kind] for file, variables in files.items() for x in variables.values()]
    common.print_table(["file", "variable", "shape", "type"], rows)
    if source.file and native_kind(Path(source.file), files[source.file]) == "solution":
        surface, outage = purpose_of(Path(source.file), files[source.file])
        print(f"A solution for the surface {json.dumps(surface)}" + f", at an outage of {outage}" * bool(outage))
        return

    stored, assumed = files.get(source.file or "", {}), []
    if source.groups is None and "groups" not in stored:
        source = dataclasses.replace(source, groups="unicast")
        assumed.append("No groups given: assuming one user a group.")
    if source.noise_power is None and "noise_power" not in stored:
        source = dataclasses.replace(source, noise_power=from_dbm(-100.0))
        assumed.append("No noise given: assuming -100 dBm.")
    channels, lines = source.read()
    print("", *assumed, *lines, *common.power_over_noise(options, channels), "", sep="\n")
    snrs, slips = diagnose(channels, power := common.power_of(options))
    level = f"{to_dbm(power):g} dBm" if options.power is None else f"a power of {power:g}"
    common.print_table(
        [f"SNR at {level}, one user at a time", "lowest", "median", "highest"],
        [[name, *(f"{x:.1f} dB" if math.isfinite(x) else "none" for x in values)] for name, values in snrs.items()],
    )
    print(*(f"Warning: {slip}" for slip in slips), sep="\n")
